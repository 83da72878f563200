"""Tells what became of a section's picks, and warns where they disagree with the grids."""

from __future__ import annotations

import numpy as np

from bedres.sources.fields.checks import like_geoid
from bedres.sources.notes import Notes, listing
from bedres.sources.picks.groups import DISAGREEING, DOUBTS, Group, causes

# At each pick: the prior's thickness, the geoid, the survey's own surface less the region's, and
# the slope of the surface, which is left at 0 if there is a prior to judge by.
COMPARISON = np.dtype([(name, "f4") for name in ("prior", "geoid", "surface_gap", "slope")])
# Few glaciers have thinned by more metres than this since they were sounded.
FARTHEST_SURFACE = 150.0

_LEAST_TO_JUDGE = 10  # picks
_THINNEST = 1.0  # m
# Thickness times slope, in metres, at a driving stress of about 900 kPa. Glaciers bear 50 to 300.
_MOST_LOAD = 100.0
# The metres, and the share of the thickness, by which a map of thickness is commonly off.
_USUAL_BIAS = 25.0  # m
_USUAL_BIAS_SHARE = 0.15  # of the thickness
_USUAL_THINNING = 40.0  # m
# Two surfaces of one year differ by more than this at only a small share of the picks.
_SAME_SURFACE = 15.0  # m
_USUAL_FAR = 0.15
_USUAL_BARE = 0.05  # of the picks: those along the margin


def report(
    group: Group, rows: np.ndarray, compared: np.ndarray, prior_is_bed: bool, notes: Notes
) -> None:
    """`rows` are the picks that were kept, and `compared` holds a COMPARISON for each."""
    _count(group, rows, notes)
    if not len(rows):
        notes.warn(f"{group.section} gave no usable picks.")
        return
    by_bed = np.isfinite(rows["bed"])
    _check_thinning(group, compared["surface_gap"][~by_bed], notes)
    compared["surface_gap"][~by_bed] = np.nan
    known = np.isfinite(compared["prior"])
    if known.any():
        error = (rows["thickness"] - compared["prior"])[known]
        notes.say(
            f"{group.section} prior less picked bed: bias {error.mean():+.1f} m, median "
            f"{np.median(error):+.1f} m, RMSE {np.sqrt(np.mean(error**2)):.1f} m"
        )
    if far := np.count_nonzero(np.abs(compared["surface_gap"]) > FARTHEST_SURFACE):
        notes.warn(
            f"{group.section} at {far:,} picks the survey's own surface is over "
            f"{FARTHEST_SURFACE:g} m from [surface]. Their bed is used; to use their thickness, "
            'set thickness = "...".'
        )
    if len(rows) >= _LEAST_TO_JUDGE:
        _check_size(group.section, rows["thickness"], compared, notes)
        _check_datum(group, rows, compared, prior_is_bed, notes)


def report_bare(group: Group, bare: int, kept: int, notes: Notes) -> None:
    """`bare` counts the rows that lie on the ice, and find none."""
    if bare > max(_USUAL_BARE * (bare + kept), 2):
        notes.warn(
            f"{group.section} {bare:,} rows on the ice have a thickness of 0, or a bed at or above "
            "[surface]. They are dropped, since 0 often means no echo, and ice is mapped there. If "
            "the ice has gone, give [mask] a newer outline."
        )


def _check_thinning(group: Group, gap: np.ndarray, notes: Notes) -> None:
    """A thickness that was measured under another surface puts the bed off by the `gap`."""
    gap = gap[np.isfinite(gap)]
    if not len(gap):
        return
    far = gap[np.abs(gap) > _SAME_SURFACE]
    if len(far) < _USUAL_FAR * len(gap):
        notes.say(f"{group.section} its own surface lies {np.median(gap):+.0f} m from [surface]")
        return
    notes.warn(
        f"{group.section} at {len(far):,} picks the survey's own surface lies about "
        f"{np.median(far):+.0f} m from [surface], and its thickness is used as it is. If the ice "
        'has thinned or thickened since, name that column with surface = "...": the bed is then '
        "that surface less the thickness."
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


def _check_size(section: str, thickness: np.ndarray, compared: np.ndarray, notes: Notes) -> None:
    picked, prior = np.median(thickness), compared["prior"][np.isfinite(compared["prior"])]
    too_heavy = np.mean(thickness * compared["slope"] > _MOST_LOAD) > 0.5
    if len(prior) and not (expected := np.median(prior)) / 2.8 < picked < expected * 2.8:
        notes.warn(
            f"{section} the picks' median thickness is {picked:.4g} m, and the prior's there is "
            f"{expected:.4g} m. Check the units of both, and which of bed and thickness each holds."
        )
    elif picked < _THINNEST or too_heavy:
        notes.warn(
            f"{section} the picks' median thickness is {picked:.4g} m, which no glacier of this "
            "slope has. Check the units, and which of bed and thickness the file holds."
        )


def _check_datum(
    group: Group, rows: np.ndarray, compared: np.ndarray, prior_is_bed: bool, notes: Notes
) -> None:
    """Look for a geoid's height between the picks and the best thing to hold them against."""
    geoid, gap = compared["geoid"], compared["surface_gap"]
    has_geoid = np.isfinite(geoid).any()
    by_bed = np.isfinite(rows["bed"]).mean() > 0.5
    has_surface = np.isfinite(gap).mean() > 0.5
    if has_surface:
        offset = float(np.nanmedian(gap))
        line = f"{group.section} the survey's own surface lies {offset:+.0f} m from [surface]"
        doubted = has_geoid or abs(offset) > _USUAL_THINNING
        doubted |= group.datum_assumed and not prior_is_bed
        if doubted and (like := like_geoid(offset, geoid)):
            notes.warn(
                f"{line}, {like}. Unless the ice has changed so much since, one is on the "
                "ellipsoid: check datum under [[picks]] and [surface]."
            )
        else:
            notes.say(line)
    if np.isnan(compared["prior"]).all() or not (has_geoid or (by_bed and group.datum_assumed)):
        return
    offset = float(np.nanmedian(compared["prior"] - rows["thickness"]))
    if not prior_is_bed:
        # A thickness has no datum. Only picked beds can be off, and their surface tells it better.
        usual = max(_USUAL_BIAS, _USUAL_BIAS_SHARE * np.nanmedian(compared["prior"]))
        if has_surface or not by_bed or (abs(offset) < usual and not has_geoid):
            return
    if like := like_geoid(offset, geoid):
        notes.warn(
            f"{group.section} the picks lie {offset:+.0f} m from the prior, {like}, so one may be "
            "on the ellipsoid. Check datum under [[picks]], [surface] and [prior]."
        )
