"""Refuses inputs that are possible, but look like a mistake that would move the bed."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from bedres.constants import (
    FLOATING,
    GROUNDED,
    HIGHEST_GEOID,
    ICE_DENSITY,
    LAND,
    OCEAN,
    SEA_DENSITY,
)
from bedres.geometry import erode
from bedres.grids.physics import gradient
from bedres.kernels.filters import blur
from bedres.region.region import THICKNESS_OFF_GROUNDED
from bedres.sources.fields.cover import LEAST_THICKNESS, afloat
from bedres.sources.fields.heights import Heights
from bedres.sources.fields.sections import GridSection
from bedres.sources.impossible_values import fill_or_true
from bedres.sources.notes import Notes

Sections = dict[str, GridSection]
Fields = dict[str, np.ndarray]

# The 90th percentile of a field's size on the ice, beyond which its units are in doubt.
_USUAL_SIZES = {"vx": (0.3, 15000.0), "smb": (0.005, 20.0), "dhdt": (0.0, 30.0)}
_SLOW = 10.0  # m/yr; an unlabelled speed below this may well be in metres a day
_NOISY = 20.0  # m/yr
_LEAST_CELLS = 50
# Thickness times slope, in metres, at a driving stress of about 900 kPa. Glaciers bear 50 to 300.
MOST_LOAD = 100.0

_MIX_UPS = {
    "[vy] has its sign reversed": lambda vx, vy: (vx, -vy),
    "[vx] has its sign reversed": lambda vx, vy: (-vx, vy),
    "both signs are reversed": lambda vx, vy: (-vx, -vy),
    "[vx] and [vy] are swapped": lambda vx, vy: (vy, vx),
    "[vx] and [vy] are swapped and both reversed": lambda vx, vy: (-vy, -vx),
    "[vx] and [vy] are swapped and [vx] is reversed": lambda vx, vy: (vy, -vx),
    "[vx] and [vy] are swapped and [vy] is reversed": lambda vx, vy: (-vy, vx),
}


def check(fields: Fields, spacing: float, given: Sections, heights: Heights, notes: Notes) -> None:
    """`fields` are the region's, thinned to cells of this `spacing` in metres."""
    if not (fields["mask"] == 1).any():
        return
    _check_sizes(fields, given, notes)
    _check_zeros(fields, given, notes)
    _check_flow(fields, given, notes)
    _check_flotation(fields, heights, notes)
    if heights.prior_is_bed:
        _check_bed(fields, spacing, given["prior"], notes)
        _check_datums(fields, heights, notes)
    if heights.prior_is_bed and not heights.legend:
        _check_ice_without_mask(fields, notes)


def _doubt(name: str, given: Sections, notes: Notes) -> Callable[[str], None]:
    """The size of the speed moves the bed only through mass conservation, which needs all rates."""
    return notes.warn if name == "vx" and not {"smb", "dhdt"} <= set(given) else notes.refuse


def _check_sizes(fields: Fields, given: Sections, notes: Notes) -> None:
    for name, (least, most) in _USUAL_SIZES.items():
        if name not in given or given[name].spec.units:
            continue
        values = np.hypot(fields["vx"], fields["vy"]) if name == "vx" else np.abs(fields[name])
        if not len(values := values[(fields["mask"] == 1) & (values > 0)]):
            continue
        least = _SLOW if name == "vx" and not given[name].raster.units else least
        if not least <= (size := float(np.percentile(values, 90))) <= most:
            _doubt(name, given, notes)(
                f"[{name}]{' and [vy]' * (name == 'vx')} values of about {size:.3g} m/yr are "
                f"unusually {'small' if size < least else 'large'}. Say what they are in with "
                'units = "...".'
            )


def _check_flow(fields: Fields, given: Sections, notes: Notes) -> None:
    """Ice flows down its smoothed surface. See whether undoing a mix-up would make it do so."""
    if "vx" not in fields or min(fields["mask"].shape) < 3:
        return
    ice = fields["mask"] == 1
    by_row, by_col = np.gradient(np.where(ice, fields["surface"], np.nan))
    downhill = blur([-by_col, by_row], sigma=3, radius=9).astype(float)
    flow = np.array([fields["vx"], fields["vy"]], float)
    slope, speed = np.hypot(*downhill), np.hypot(*flow)
    usable = ice & (slope > 0) & (speed > 0)
    if np.count_nonzero(usable) < _LEAST_CELLS:
        return
    # Slow ice has the noisier direction, so it counts for less.
    weight = np.minimum(speed[usable], np.percentile(speed[usable], 75))
    downhill, flow = downhill[:, usable] / slope[usable], flow[:, usable] / speed[usable]

    def agreement(vx: np.ndarray, vy: np.ndarray) -> float:
        return float(np.average(vx * downhill[0] + vy * downhill[1], weights=weight))

    scores = {cause: agreement(*undo(*flow)) for cause, undo in _MIX_UPS.items()}
    cause, now = max(scores, key=scores.__getitem__), agreement(*flow)
    best = scores[cause]
    # In slow ice the direction can be mostly noise, which is no mistake of the user's.
    astray = now < 0.2 and (best > 0.4 or weight.max() > _NOISY)
    if astray or (best > max(0.65, now + 0.1) and 1 - best < 0.6 * (1 - now)):
        guess = cause if best > 0.4 else "a grid is misplaced"
        stated = [given[name].key("reversed") for name in ("vx", "vy")]
        notes.refuse(
            f"The ice flows uphill or across the slope (mean cosine with downhill {now:.2f}). "
            f"Perhaps {guess}. Positive [vy] must point to larger y: reversed = true turns a "
            "component round. If both are right as they are, set reversed = false under both.",
            unless=None if None in stated else stated,
        )


def _check_flotation(fields: Fields, heights: Heights, notes: Notes) -> None:
    """Without a mask that tells floating ice, heights above sea level must."""
    if heights.legend and heights.legend.means_grounded:
        return
    surface, bed, cover, ice = (
        fields["surface"],
        fields["prior"],
        fields["cover"],
        fields["mask"] == 1,
    )
    if heights.datums.region == "ellipsoid":
        if np.mean(afloat(surface - HIGHEST_GEOID, bed - HIGHEST_GEOID)[cover != LAND]) > 0.02:
            notes.refuse("Floating ice is told by heights above sea level. Add [geoid] for them.")
        return
    if heights.legend and not heights.prior_is_bed:
        floats = afloat(surface - 5, bed - 5) & ~afloat(surface + 5, bed + 5)
        if (share := floats[ice].mean()) > 0.05:
            notes.refuse(
                f"{share:.0%} of the ice in [mask] is just as thick as if it floated. Give [mask] "
                "the grounded ice alone or, if all of it is, set ice = [1]."
            )
    lowest = np.sort(surface[cover == FLOATING])[: np.count_nonzero(cover == FLOATING) // 4]
    is_level = len(lowest) > _LEAST_CELLS and np.ptp(np.percentile(lowest, [10, 100])) < 2
    if is_level and not heights.datums.are_stated and not (cover == OCEAN).any():
        notes.refuse(
            f"What would be floating ice is dead level at {np.median(lowest):.0f} m, as the sea is "
            "on the ellipsoid. Set datum under [surface] and [prior]."
        )


def _check_bed(fields: Fields, spacing: float, prior: GridSection, notes: Notes) -> None:
    """A thickness that is taken for a bed gives ice that no slope bears, or a cliff all round."""
    ice, surface, bed = fields["mask"] == 1, fields["surface"], fields["prior"]
    if (share := np.mean(bed[ice] > surface[ice] + 1)) > 0.1:
        notes.refuse(
            f"The prior lies above the surface on {share:.0%} of the ice. Check its quantity, and "
            'the units and datum of both. If they are right, set units = "m" under [prior].',
            unless=prior.spec.units,
        )
    slope = np.hypot(*blur(gradient(surface), sigma=3, radius=9)) / spacing
    is_heavy = np.mean(((surface - bed) * slope)[ice] > MOST_LOAD) > 0.5
    rim = ice & ~erode(ice, 1)
    tapers = (
        rim.any() and np.median(bed[rim]) < min(np.median(bed[ice]), np.median(surface[rim])) / 2
    )
    is_unnamed = prior.raster.name.startswith("band ")
    is_named = re.search("thick|thk", prior.raster.path.name.lower())
    if is_heavy or (is_unnamed and (is_named or (tapers and bed[ice].min() >= 0))):
        notes.refuse(
            "[prior] is a bed unless it says otherwise, but its name or its values suggest a "
            'thickness. Add quantity = "thickness" or quantity = "bed".',
            unless=prior.key("quantity"),
        )


def _check_datums(fields: Fields, heights: Heights, notes: Notes) -> None:
    """Look for a geoid's height between the surface and what it should lie on."""
    surface, cover = fields["surface"], fields["cover"]
    geoid = fields.get("geoid", np.full(cover.shape, np.nan))
    gaps = {}
    if not heights.datums.are_stated:
        gaps["On bare land the surface is {} from the prior"] = surface - fields["prior"], LAND
    if "geoid" in fields and THICKNESS_OFF_GROUNDED in fields and not heights.datum_is_in_manifest:
        freeboard = fields[THICKNESS_OFF_GROUNDED] * (1 - ICE_DENSITY / SEA_DENSITY)
        gaps["Floating ice stands {} from its flotation"] = surface - freeboard, FLOATING
    for line, (gap, kind) in gaps.items():
        if np.count_nonzero(here := (cover == kind) & np.isfinite(gap)) >= _LEAST_CELLS:
            low, usual, high = np.percentile(gap[here], [25, 50, 75])
            # Ice outside the mask makes a gap too, but not so even a one.
            if (like := like_geoid(usual, geoid[here])) and high - low < 0.5 * abs(usual):
                remedy = "Set datum under [surface] and [prior]"
                notes.refuse(f"{line.format(f'{usual:+.0f} m')}, {like}. {remedy}.")


def _check_zeros(fields: Fields, given: Sections, notes: Notes) -> None:
    """On ice, next to nothing is exactly 0 unless a gap was filled with it."""
    ice = fields["mask"] == 1
    # Each with its section, and the share of the ice that may truly be 0.
    zeros = [
        (f"[{name}]", name, fields[name] == 0, usual)
        for name, usual in (("surface", 0.005), ("prior", 0.02), ("smb", 0.1), ("dhdt", 0.1))
        if name in given
    ]
    if "prior" in given:
        zeros.append(
            ("the thickness of [prior]", "prior", fields["surface"] == fields["prior"], 0.1)
        )
    if "vx" in given:
        zeros.append(("the velocity", "vx", (fields["vx"] == 0) & (fields["vy"] == 0), 0.02))
    for words, name, zero, usual in zeros:
        is_many = np.count_nonzero(zero & ice) > 4 and (share := zero[ice].mean()) > usual
        if is_many and given[name].spec.nodata is None:
            line = f"On {share:.0%} of the ice, {words} is exactly 0. {fill_or_true(0)}"
            _doubt(name, given, notes)(line)


def _check_ice_without_mask(fields: Fields, notes: Notes) -> None:
    """A bed tells ice from rock only under the surface that it was made with."""
    land = np.isin(fields["cover"], (LAND, GROUNDED))
    gap = (fields["surface"] - fields["prior"])[land]
    ice = gap[gap > LEAST_THICKNESS]
    if len(ice) < _LEAST_CELLS:
        return
    bare = int(np.count_nonzero(np.abs(gap) <= LEAST_THICKNESS))
    # Where the two differ on rock, the bed rises above the surface, or the rock has an even coat.
    above = np.count_nonzero(gap < -1)
    thinnest = np.percentile(ice, 10)
    coated = np.count_nonzero(ice < thinnest + 10) if thinnest < 110 else 0
    if above > max(0.01 * len(ice), 0.1 * bare) or coated > max(0.25 * len(ice), bare):
        notes.refuse(
            "The surface and the prior bed do not meet on bare land, so rock would be "
            "taken for ice. Add [mask], such as an outline of the glacier."
        )


def like_geoid(offset: float, geoid: np.ndarray) -> str | None:
    """Say how an offset resembles the geoid's heights, or any geoid's if none are known."""
    if not np.isfinite(geoid).any():
        return "which could be the geoid's height" if 15 < abs(offset) < HIGHEST_GEOID else None
    height = float(np.nanmedian(geoid))
    alike = abs(height) > 8 and abs(abs(offset) - abs(height)) < 0.35 * abs(height)
    return f"about the geoid's height ({height:.0f} m)" if alike else None
