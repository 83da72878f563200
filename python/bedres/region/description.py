"""A region in a line of words."""

from __future__ import annotations

from bedres.region.region import COVARIATE, OPTIONAL_FIELDS, Region


def describe(region: Region) -> str:
    grid, names = region.grid, ["surface", *["prior"] * region.has_prior]
    names += [one for one in region.fields if one in OPTIONAL_FIELDS or one.startswith(COVARIATE)]
    return (
        f"{grid.cols} x {grid.rows} cells of {grid.spacing:g} m, with {', '.join(names)} and "
        f"{len(region.picks()):,} picks"
    )
