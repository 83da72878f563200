"""Warnings about inputs that are possible, but look like a mistake."""

from __future__ import annotations

import numpy as np

from bedres.constants import GROUNDED, LAND
from bedres.kernels.filters import blur
from bedres.sources.fields.cover import LEAST_THICKNESS, afloat
from bedres.sources.notes import Notes

Fields = dict[str, np.ndarray]

# The 90th percentile of a field's size on the ice, beyond which its units are in doubt.
_USUAL_SIZES = {"speed": (0.3, 15000.0), "smb": (0.005, 20.0), "dhdt": (0.0, 30.0)}
_SLOW = 10.0  # m/yr; an unlabelled speed below this may well be in metres a day
_NOISY = 20.0  # m/yr
_LEAST_CELLS = 50

_MIX_UPS = {
    "[vy] has its sign reversed": lambda vx, vy: (vx, -vy),
    "[vx] has its sign reversed": lambda vx, vy: (-vx, vy),
    "both signs are reversed": lambda vx, vy: (-vx, -vy),
    "[vx] and [vy] are swapped": lambda vx, vy: (vy, vx),
    "[vx] and [vy] are swapped and both reversed": lambda vx, vy: (-vy, -vx),
    "[vx] and [vy] are swapped and [vx] is reversed": lambda vx, vy: (vy, -vx),
    "[vx] and [vy] are swapped and [vy] is reversed": lambda vx, vy: (-vy, vx),
}


def check_sizes(fields: Fields, speed_has_units: bool, notes: Notes) -> None:
    ice = fields["mask"] == 1
    if "vx" in fields:
        fields = fields | {"speed": np.hypot(fields["vx"], fields["vy"])}
    for name, (least, most) in _USUAL_SIZES.items():
        values = fields[name][ice & np.isfinite(fields[name])] if name in fields else np.empty(0)
        if not values.any():
            continue
        size = float(np.percentile(np.abs(values[values != 0]), 90))
        if name == "speed" and not speed_has_units:
            least = _SLOW
        if not least <= size <= most:
            notes.warn(
                f"{'[vx] and [vy]' if name == 'speed' else f'[{name}]'} values of about {size:.3g} "
                f"m/yr are unusually {'small' if size < least else 'large'}. If the units are "
                'wrong, set units = "...".'
            )


def check_flow(fields: Fields, notes: Notes) -> None:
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
        notes.warn(
            f"The ice flows uphill or across the slope (mean cosine with downhill {now:.2f}). "
            f"Perhaps {guess}. Positive [vy] must point to larger y."
        )


def check_heights(fields: Fields, mask_tells_floating: bool, datum: str, notes: Notes) -> None:
    ice = fields["mask"] == 1
    surface, bed = fields["surface"], fields["prior"]
    if not ice.any():
        return
    if (share := np.mean(bed[ice] > surface[ice] + 1)) > 0.1:
        notes.warn(
            f"The prior lies above the surface on {share:.0%} of the ice. Check the units and "
            "datum of both, quantity under [prior] and ice under [mask]."
        )
    if not mask_tells_floating:
        if (share := np.mean(afloat(surface[ice] + 5, bed[ice]))) > 0.02:
            notes.warn(
                f"{share:.0%} of the ice in [mask] is thin enough to float. Under [mask], list "
                "only the codes of grounded ice in ice = [...]."
            )
        if datum == "ellipsoid" and (bed[ice] < 0).any():
            notes.warn("Floating ice is told by heights above sea level. Add [geoid] to give them.")
    bare = (fields["cover"] == LAND) & np.isfinite(surface - bed)
    if np.count_nonzero(bare) >= _LEAST_CELLS:
        low, gap, high = np.percentile((surface - bed)[bare], [25, 50, 75])
        like = like_geoid(gap, fields["geoid"][bare] if "geoid" in fields else np.empty(0))
        # Ice outside the mask makes a gap too, but not so even a one.
        if like and high - low < 0.5 * abs(gap):
            notes.warn(
                f"On bare land the surface is {gap:+.0f} m from the prior, {like}. Check datum "
                "under [surface] and [prior]."
            )


def check_zeros(fields: Fields, notes: Notes) -> None:
    """On ice, next to nothing is exactly 0 unless a gap was filled with it."""
    ice = fields["mask"] == 1
    # Each with the share of the ice that may truly be 0.
    zeros = [
        (f"[{name}]", fields[name] == 0, usual)
        for name, usual in (("surface", 0.005), ("prior", 0.02), ("smb", 0.1), ("dhdt", 0.1))
        if name in fields
    ]
    zeros.append(("the prior's thickness", fields["surface"] == fields["prior"], 0.1))
    if "vx" in fields:
        zeros.append(("the velocity", (fields["vx"] == 0) & (fields["vy"] == 0), 0.02))
    for name, zero, usual in zeros:
        if np.count_nonzero(zero & ice) > 4 and (share := zero[ice].mean()) > usual:
            section = "[vx] and [vy]" if name == "the velocity" else "its section"
            notes.warn(
                f"On {share:.0%} of the ice, {name} is exactly 0. If that stands for missing "
                f"values, set nodata = 0 under {section}."
            )


def check_ice_without_mask(fields: Fields, notes: Notes) -> None:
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
        notes.warn(
            "The surface and the prior bed do not meet on bare land, so rock is probably being "
            "taken for ice. Add [mask], such as an outline of the glacier."
        )


def like_geoid(offset: float, geoid: np.ndarray) -> str | None:
    """Say how an offset resembles the geoid's heights, or any geoid's if none are known."""
    if not np.isfinite(geoid).any():
        return "which could be the geoid's height" if 15 < abs(offset) < 110 else None
    height = float(np.nanmedian(geoid))
    alike = abs(height) > 8 and abs(abs(offset) - abs(height)) < 0.35 * abs(height)
    return f"about the geoid's height ({height:.0f} m)" if alike else None
