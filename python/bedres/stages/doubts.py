"""Warns of what the making of a map has shown, and whoever uses that map should know."""

from __future__ import annotations

import numpy as np

from bedres.grids.grid import Window
from bedres.runtime.console import warn
from bedres.runtime.workers import side_by_side
from bedres.stages.learned import Learned
from bedres.stages.refinement import WorkingMap

_MUCH = 0.1  # of the ice: a share that is worth a warning
_MUCH_INFLATION = 1.2
_SUSPECT = "{thickness:.0f} m where {expected:.0f} m was expected, at x {x:.0f}, y {y:.0f}"


def warn_of_doubts(mapped: WorkingMap, *, is_training_region: bool) -> None:
    """`train` has told of the errors and the suspect picks of its own region."""
    conditioning, learned = mapped.conditioning, mapped.conditioning.learned
    if not len(conditioning.picks.cells):
        _warn_of_no_picks(learned)
    _warn_if_cut(learned)
    _warn_if_unlike(mapped)
    inflation = max(conditioning.inflation.values())
    if inflation > _MUCH_INFLATION and not is_training_region:
        warn(
            "In gaps cut into this region's picks, the model errs %.1f times as much as where "
            "it was trained. errbed allows for that. Training on this region should do better.",
            inflation,
        )
    if len(afloat := mapped.edges.afloat):
        x, y = learned.region.source.grid.coordinates(afloat.rows[0], afloat.cols[0])
        warn(
            "%d cell(s) of picks are too thick to rest on the bed by PISM's densities, as at "
            "x %.0f, y %.0f. The map meets them, and its mask calls that ice floating.",
            len(afloat),
            x,
            y,
        )
    if not is_training_region:
        _warn_of(conditioning.picks.outliers.rows(learned.region), "outliers, and hardly count")
        surprises = conditioning.picks.surprises.rows(learned.region)
        _warn_of(surprises, "a great surprise, and the map follows them with a wider errbed")


def _warn_of(rows: list[dict[str, float]], what: str) -> None:
    if rows:
        wildest = "; ".join(_SUSPECT.format(**row) for row in rows[:5])
        warn("%d cell(s) of picks are %s: %s.", len(rows), what, wildest)


def _warn_of_no_picks(learned: Learned) -> None:
    region = learned.region
    if not learned.calibration.reach.soundings:
        warn(
            "No radar checked this bed: %s has no picks. It is %s.",
            region.path,
            "the prior, and errbed follows its stated error or else its thickness"
            if region.has_prior
            else "a first guess, and errbed is what such a guess errs by on other glaciers",
        )
    elif learned.settings.predict.condition and not region.has_prior:
        warn("No radar checked this bed: %s has no picks.", region.path)
    elif learned.settings.predict.condition:
        warn(
            "%s has no picks to test the model by, so the bed stays with the prior. "
            "predict.condition=false applies the model all the same.",
            region.path,
        )


def _warn_if_unlike(mapped: WorkingMap) -> None:
    def count(block: Window) -> tuple[int, int]:
        extrapolation = mapped.conditioning.sounded.by_surface(mapped.trend.stored(block))
        return int((extrapolation > 1).sum()), int(np.isfinite(extrapolation).sum())

    unlike, ice = np.reshape(side_by_side(count, mapped.trend.blocks), (-1, 2)).sum(axis=0)
    if unlike > _MUCH * ice:
        warn(
            "On %.0f%% of the ice the inputs are unlike those at any training pick. There "
            "errbed is wide, and the bed stays near the prior if there is one.",
            100 * unlike / ice,
        )


def _warn_if_cut(learned: Learned) -> None:
    flux = learned.region.flux
    cut = learned.transform.guessed(flux.whole) - flux.whole > 0.5
    share = flux.cells[cut].sum() / max(flux.cells.sum(), 1)
    if share > _MUCH and not learned.region.has_prior:
        warn(
            "%.0f%% of the ice is in glaciers that the edge of the data cuts, and has next to "
            "no radar. Its first guess misses the ice that flows in, and may be far too thin. "
            "errbed is very wide there. Give whole glaciers, a prior or picks.",
            100 * share,
        )
