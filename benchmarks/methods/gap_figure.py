"""Draw the figure of a gap in docs/method.md, from a synthetic glacier.

python -m benchmarks.methods.gap_figure docs/gap.png
"""

from __future__ import annotations

import sys

import numpy as np
from matplotlib.figure import Figure

import bedres
from bedres.constants import Z90
from bedres.grids.grid import sample
from bedres.sources.synthetic import glacier
from benchmarks.cases import Case, read, scratch

ROWS, COLS = (45, 95), (60, 110)  # of the square that is hidden


def draw() -> Figure:
    truth = glacier(0)
    with scratch() as folder:
        whole = Case.whole(truth.write(folder)).without_prior()
    rows, cols = whole.points.T
    hidden = (rows > ROWS[0]) & (rows < ROWS[1]) & (cols > COLS[0]) & (cols < COLS[1])
    case = whole.keeping(~hidden)
    with scratch() as folder:
        region = case.prepare(folder)
        path = bedres.predict(bedres.train(region, folder / "model"), region, folder / "bed.nc")
        bed, sigma = read(path, "bed"), read(path, "errbed")

    # Picks are stored line by line, so the one through the gap is a run of them.
    starts = np.flatnonzero(np.hypot(*np.diff(whole.points, axis=0).T) > 3) + 1
    line = max(
        np.split(np.arange(len(rows)), starts),
        key=lambda run: hidden[run].sum(),
    )
    at, km = whole.points[line].T, truth.grid.spacing / 1000
    figure = Figure((10, 3.2), layout="constrained")
    plan, profile = figure.subplots(1, 2, width_ratios=[1, 2])
    picked = sample(whole.fields["surface"], *at) - whole.picks.thickness[line]
    middle, error, along = (
        sample(bed, *at),
        Z90 * sample(sigma, *at),
        km * (truth.grid.rows - at[0]),
    )
    profile.fill_between(along, middle - error, middle + error, alpha=0.25, label="90% interval")
    profile.plot(along, middle, label="bedres")
    profile.plot(
        along, sample(case.kriged().fields["prior"], *at), "--", color="0.4", label="Kriging alone"
    )
    for chosen, colour, label in ((~hidden, "black", "Picks"), (hidden, "crimson", "Hidden picks")):
        plan.plot(km * cols[chosen], km * (truth.grid.rows - rows[chosen]), ".", ms=1.5, c=colour)
        profile.plot(along[chosen[line]], picked[chosen[line]], ".", ms=3, c=colour, label=label)
    plan.set(aspect="equal", xlabel="x (km)", ylabel="y (km)", title="A square of picks is hidden")
    profile.set(xlabel="y (km)", ylabel="Bed (m)", title="Along a line through it")
    profile.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    draw().savefig(sys.argv[1], dpi=90)
