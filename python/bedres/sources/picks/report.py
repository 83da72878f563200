"""Tells what became of a section's picks, and refuses those that disagree with the grids."""

from __future__ import annotations

import numpy as np

from bedres.sources.datum import UNKNOWN, Datums
from bedres.sources.fields.checks import MOST_LOAD, like_geoid
from bedres.sources.notes import Notes, listing
from bedres.sources.picks.groups import DISAGREEING, DOUBTS, OFF_GRID, Group, causes

# At each pick: the prior's thickness, the geoid, the survey's own surface less the region's, and
# the slope of the surface, which is left at 0 if there is a prior to judge by.
COMPARISON = np.dtype([(name, "f4") for name in ("prior", "geoid", "surface_gap", "slope")])
# Few glaciers have thinned by more metres than this since they were sounded.
FARTHEST_SURFACE = 150.0

_LEAST_TO_JUDGE = 10  # picks
_THINNEST = 1.0  # m
# The metres, and the share of the thickness, by which a map of thickness is commonly off.
_USUAL_BIAS = 25.0  # m
_USUAL_BIAS_SHARE = 0.15  # of the thickness
_USUAL_THINNING = 40.0  # m
# Two surfaces of one year differ by more than this at only a small share of the picks.
_SAME_SURFACE = 15.0  # m
_USUAL_FAR = 0.15
_USUAL_BARE = 0.05  # of the picks
# Soundings this many years apart differ by about as many metres, which counts on thin ice.
_MANY_YEARS = 15
_USUAL_CHANGE = 0.1  # of the thickness


def report(
    group: Group,
    rows: np.ndarray,
    compared: np.ndarray,
    datums: Datums,
    prior_is_bed: bool,
    notes: Notes,
) -> None:
    """`rows` are the picks that were kept, and `compared` holds a COMPARISON for each."""
    _count(group, rows, notes)
    if not len(rows):
        line = f"{group.section} gave no usable picks"
        if group.may_miss_grid and group.dropped[OFF_GRID]:
            notes.warn(f"{line} within the bounds.")
        else:
            notes.refuse(f"{line}. Check its crs, x, y and where, or remove it.")
        return
    by_bed = np.isfinite(rows["bed"])
    _check_thinning(group, compared["surface_gap"][~by_bed], notes)
    _check_years(group, rows[~by_bed], notes)
    compared["surface_gap"][~by_bed] = np.nan
    if group.spec.at_least:
        _check_least(group, rows["thickness"], compared, notes)
        return
    known = np.isfinite(compared["prior"])
    if known.any():
        error = (rows["thickness"] - compared["prior"])[known]
        notes.say(
            f"{group.section} prior less picked bed: bias {error.mean():+.1f} m, median "
            f"{np.median(error):+.1f} m, RMSE {np.sqrt(np.mean(error**2)):.1f} m"
        )
    if far := np.count_nonzero(np.abs(compared["surface_gap"]) > FARTHEST_SURFACE):
        line = (
            f"{group.section} at {far:,} picks the survey's own surface is over "
            f"{FARTHEST_SURFACE:g} m from [surface]"
        )
        if far > _USUAL_FAR * len(rows) and not group.spec.bed:
            notes.refuse(
                f'{line}. Name the column to go by, with bed = "..." or thickness = "...".'
            )
        else:
            notes.warn(f"{line}. Their bed is used.")
    if len(rows) >= _LEAST_TO_JUDGE:
        check_size(group, rows["thickness"], compared["prior"], compared["slope"], notes)
        _check_datum(group, rows, compared, datums, prior_is_bed, notes)


def report_bare(group: Group, bare: int, kept: int, notes: Notes) -> None:
    """`bare` counts the rows that lie well within the ice, and find none."""
    if bare > max(_USUAL_BARE * (bare + kept), 2):
        notes.refuse(
            f"{group.section} {bare:,} rows on the ice have a thickness of 0, or a bed at or above "
            "[surface]. If that means no echo, set nodata = 0. If the ice has gone, give [mask] a "
            "newer outline, or set nodata = nan to keep them as picks.",
            unless=group.spec.nodata,
        )


def _check_thinning(group: Group, gap: np.ndarray, notes: Notes) -> None:
    """A thickness that was measured under another surface puts the bed off by the `gap`."""
    gap = gap[np.isfinite(gap)]
    if len(gap):
        notes.say(f"{group.section} its own surface lies {np.median(gap):+.0f} m from [surface]")
    if len(far := gap[np.abs(gap) > _SAME_SURFACE]) > _USUAL_FAR * len(gap):
        notes.refuse(
            f"{group.section} at {len(far):,} picks the survey's own surface lies about "
            f"{np.median(far):+.0f} m from [surface]. If the ice has thinned or thickened since, "
            'name that column with surface = "...": the bed is then that surface less the '
            "thickness. To use the thickness as it is, set surface = false.",
            unless=group.spec.surface,
        )


def _check_years(group: Group, rows: np.ndarray, notes: Notes) -> None:
    """`rows` give only a thickness, each under the surface of its year."""
    if len(dated := rows[rows["year"] > 0]):
        first, last = np.percentile(dated["year"], [5, 95], method="nearest").tolist()
        if last - first >= max(_MANY_YEARS, _USUAL_CHANGE * np.median(dated["thickness"])):
            notes.refuse(
                f"{group.section} has thicknesses from {first} to {last}, and no elevation to tell "
                "how the ice has changed. Choose the years near that of [surface], as in where = "
                f"{{ date = [{last - 1}, {last}] }}. To use them all, set where = {{}}.",
                unless=group.spec.where,
            )


def _count(group: Group, rows: np.ndarray, notes: Notes) -> None:
    section, total = group.section, len(rows) + group.dropped.total()
    beds = np.count_nonzero(np.isfinite(rows["bed"]))
    notes.say(
        f"{section} {group}: kept {len(rows):,} of {total:,}"
        + (f", {beds:,} of them by their bed elevation" if beds else "")
        + f"; dropped {causes(group.dropped)}"
    )
    doubts = np.bincount(rows["doubt"], minlength=len(DOUBTS))
    if reasons := [f"{n:,} {why}" for n, why in zip(doubts, DOUBTS, strict=True) if n and why]:
        (notes.warn if doubts[DISAGREEING] else notes.say)(
            f"{section} the measured thickness is used, in place of a bed, for "
            f"{listing(reasons, width=100)}. It is off by any thinning since the survey."
        )
    stated = rows["error"][np.isfinite(rows["error"])]
    if len(stated):
        notes.say(f"{section} {len(stated):,} state an error, of median {np.median(stated):.3g} m")
    elif len(rows) and group.spec.error:
        notes.warn(f"{section} no pick has an error above 0 in {group.spec.error!r}. Check error.")


def check_size(
    group: Group, thickness: np.ndarray, expected: np.ndarray, slope: np.ndarray, notes: Notes
) -> None:
    """Hold the picks against the thickness `expected` there, or else against the slope."""
    picked, expected = np.median(thickness), expected[np.isfinite(expected)]
    if len(expected) and not (usual := np.median(expected)) / 2.8 < picked < usual * 2.8:
        doubt = f"and the region's there is {usual:.4g} m"
    elif picked < _THINNEST or np.mean(thickness * slope > MOST_LOAD) > 0.5:
        doubt = "which no glacier of this slope has"
    else:
        return
    (notes.warn if group.spec.units or group.is_product else notes.refuse)(
        f"{group.section} the picks' median thickness is {picked:.4g} m, {doubt}. Check which of "
        'bed and thickness the file holds, and say what it is in with units = "...".'
    )


def _check_least(group: Group, least: np.ndarray, compared: np.ndarray, notes: Notes) -> None:
    """A least thickness may be any amount too thin, so only one that is too thick is in doubt."""
    line = f"{group.section} these are least thicknesses, of median {np.median(least):.4g} m"
    if not np.isnan(compared["prior"]).all():
        line += f". The prior is thinner at {np.mean(least > compared['prior']):.0%} of them"
    notes.say(line)
    if len(least) >= _LEAST_TO_JUDGE and np.median(least) > _THINNEST:
        expected = np.minimum(compared["prior"], np.median(least))
        check_size(group, least, expected, compared["slope"], notes)


def _check_datum(
    group: Group,
    rows: np.ndarray,
    compared: np.ndarray,
    datums: Datums,
    prior_is_bed: bool,
    notes: Notes,
) -> None:
    """Look for a geoid's height between the picks and the best thing to hold them against."""
    geoid, gap = compared["geoid"], compared["surface_gap"]
    has_geoid, has_surface = np.isfinite(geoid).any(), np.isfinite(gap).mean() > 0.5
    by_bed = np.isfinite(rows["bed"]).mean() > 0.5
    is_assumed = by_bed and group.datum_assumed and not group.spec.datum
    is_open = is_assumed or not (datums.are_stated or datums.region == UNKNOWN)
    remedy = "One may be on the ellipsoid: set datum under [[picks]], [surface] and any prior bed."
    if has_surface:
        offset = float(np.nanmedian(gap))
        line = f"{group.section} the survey's own surface lies {offset:+.0f} m from [surface]"
        notes.say(line)
        # Whoever names the surface has said that the ice has changed.
        is_much = abs(offset) > _USUAL_THINNING or not prior_is_bed
        doubted = has_geoid or (is_much and not group.spec.surface)
        if is_open and doubted and (like := like_geoid(offset, geoid)):
            notes.refuse(f"{line}, {like}. {remedy}")
    if np.isnan(compared["prior"]).all() or not (is_open and (has_geoid or is_assumed)):
        return
    offset = float(np.nanmedian(compared["prior"] - rows["thickness"]))
    if not prior_is_bed:
        # A thickness has no datum. Only picked beds can be off, and their surface tells it better.
        usual = max(_USUAL_BIAS, _USUAL_BIAS_SHARE * np.nanmedian(compared["prior"]))
        if has_surface or not by_bed or (abs(offset) < usual and not has_geoid):
            return
    if like := like_geoid(offset, geoid):
        line = f"{group.section} the picks lie {offset:+.0f} m from the prior"
        notes.refuse(f"{line}, {like}. {remedy}")
