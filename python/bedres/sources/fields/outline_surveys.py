"""Keeps the newest of the outlines that lie on one another."""

from __future__ import annotations

import numpy as np
import shapely

from bedres.sources.fields.outline import Outline, Polygons
from bedres.sources.notes import Notes, listing

# Few glaciers have shrunk to less than this share of an outline that an inventory holds.
_REMNANT = 0.2
# The share of all the ice that may lie in outlines around others, and be no ice.
_USUAL_DOUBT = 0.05


def newest(polygons: Polygons, outline: Outline, notes: Notes) -> Polygons:
    """Drop each survey, which is one glacier on one date, that a later one has replaced.

    The later one lies on it, and is of the same glacier or covers a fifth of it.
    """
    shapes, glacier, date = polygons
    first, second, shared = _overlaps(shapes)
    if not len(first):
        return polygons
    _, survey = np.unique([glacier, np.nan_to_num(date)], axis=1, return_inverse=True)
    area = shapely.area(shapes)
    whole, older = np.bincount(survey, area), date[first] < date[second]
    replaced = np.bincount(survey[first], shared * older, len(whole)) > _REMNANT * whole
    replaced[survey[first[older & (glacier[first] == glacier[second])]]] = True
    kept = ~replaced[survey]
    if not kept.all():
        years = listing(np.unique(date[~kept].astype(int)), 6)
        notes.warn(
            f"[mask] has outlines of several dates. The newest are the ice, and {replaced.sum():,} "
            f"from {years} are left out. If [surface] is older, give only those of its year."
        )
    both, is_own = kept[first] & kept[second], glacier[first] == glacier[second]
    overlapped = np.bincount(survey[first], shared * (both & ~is_own), len(whole)) > 0.5 * whole
    doubled = both & ~is_own & (shared > 0.5 * area[first]) & overlapped[survey[first]]
    if doubled.any():
        names = [outline.ids[number] for number in np.unique(glacier[first[doubled]])]
        covered = np.bincount(second[doubled], shared[doubled], len(area))
        doubtful = np.maximum(area - covered, 0)[covered > 0].sum()
        line = f"[mask] the outlines {listing(names, 3)} overlap others by more than half"
        if doubtful > _USUAL_DOUBT * area[kept].sum() and outline.spec.where is None:
            notes.refuse(
                f"{line}. If they are of several years, or are not all glaciers, keep one set with "
                'where = { FIELD = "..." }. If all are ice, set where = {}.'
            )
        else:
            notes.warn(f"{line}, and all count as ice.")
    return _counted_once(polygons.select(kept), np.unique(glacier[first[both & is_own]]))


def _counted_once(polygons: Polygons, repeated: np.ndarray) -> Polygons:
    """Join the polygons of each glacier that is `repeated`, as by two analysts on one day."""
    parts = [polygons.select(~np.isin(polygons.glacier, repeated))]
    for number in repeated:
        own = polygons.select(polygons.glacier == number)
        joined = shapely.get_parts(shapely.union_all(own.shapes))
        parts.append(own.select(np.zeros(len(joined), int))._replace(shapes=joined))
    return Polygons(*map(np.concatenate, zip(*parts, strict=True)))


def _overlaps(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs, both ways round, of which one has its middle in the other, and the area
    that they share. Neighbours that only touch are too many to intersect.
    """
    pairs = shapely.STRtree(shapely.point_on_surface(shapes)).query(shapes, "contains")
    pairs = pairs[:, pairs[0] != pairs[1]]
    first, second = np.unique(np.hstack([pairs, pairs[::-1]]), axis=1)
    return first, second, shapely.area(shapely.intersection(shapes[first], shapes[second]))
