"""Print how an ensemble compares with radar that neither bedres nor the prior has seen.

    python -m benchmarks.simulation.at_radar REGION...

Each REGION is a folder with a manifest.toml. docs/ensembles.md describes the columns.
"""

from __future__ import annotations

import argparse

import numpy as np
from scipy.spatial import KDTree

import bedres
from bedres.grids.physics import MASS_FIELDS, mass_residual
from benchmarks.cases import Case, manifest_in, print_head, print_row, read, rebuilt, scratch

MEMBERS = 100
_NEAR = 3  # cells between the picks whose difference measures roughness


def measure(case: Case) -> list[str]:
    grid, radar, ice = case.grid, case.withheld, case.fields["mask"] > 0
    with scratch() as folder:
        region = case.prepare(folder)
        model = bedres.train(region, folder / "model", settings=case.settings)
        path = bedres.predict(model, region, folder / "bed.nc")
        bed, errbed = read(path, "bed"), read(path, "errbed")
        members = read(bedres.simulate(model, region, folder / "beds.nc", count=MEMBERS), "bed")
    places = np.column_stack([radar.means(radar.x), radar.means(radar.y)])
    first, second = KDTree(places).query_pairs(_NEAR * grid.spacing, output_type="ndarray").T
    true, mapped, drawn = radar.means(radar.bed), radar.at(grid, bed), radar.at(grid, members)

    def roughness(beds: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.square(beds[..., first] - beds[..., second]))))

    def imbalance(beds: np.ndarray) -> str:
        if not set(MASS_FIELDS) <= case.fields.keys():
            return ""
        thickness = np.maximum(case.fields["surface"] - beds, 0).reshape(-1, *grid.shape)
        found = [mass_residual(one, case.fields, grid.spacing, 1.0)[ice] for one in thickness]
        return f"{np.sqrt(np.nanmean(np.square(found))):.1f}"

    low, high = np.percentile(drawn, [5, 95], axis=0)
    return [
        *(f"{roughness(one) / roughness(true):.2f}" for one in (mapped, drawn)),
        f"{np.mean((low <= true) & (true <= high)):.0%}",
        f"{np.nanmedian((members.std(axis=0, ddof=1) / errbed)[ice]):.2f}",
        *map(imbalance, (case.fields["prior"], bed, members[:10])),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("regions", nargs="+", type=manifest_in)
    manifests = parser.parse_args().regions
    print_head(
        "Region",
        "Roughness: map",
        "Members",
        "Radar inside the members' 5 to 95%",
        "Median spread over `errbed`",
        "Mass residual (m/yr): prior",
        "Map",
        "Members",
    )
    for manifest in manifests:
        print_row(manifest.parent.name, *measure(rebuilt(manifest)))


if __name__ == "__main__":
    main()
