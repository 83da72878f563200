"""Joins tiles whose cells line up into one raster, so that resampling leaves no seam."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bedres.grids.grid import Window
from bedres.sources.rasters.joining import Overlaps, Stack
from bedres.sources.rasters.layouts import Axes, Axis, Layout
from bedres.sources.rasters.raster import Raster

_TOLERANCE = 2e-3  # of a cell


def lattices(tiles: Sequence[Raster]) -> list[list[Raster]]:
    """Sort tiles into sets whose cells line up."""
    found: list[list[Raster]] = []
    for tile in tiles:
        for members in found:
            if _alike(members[0], tile) and position(members[0], tile):
                members.append(tile)
                break
        else:
            found.append([tile])
    return found


def position(first: Raster, tile: Raster) -> Window | None:
    """Return where a tile lies among the cells of `first`, or None if they do not line up."""
    base, own = first.layout, tile.layout
    if not (isinstance(base, Axes) and isinstance(own, Axes) and base.crs == own.crs):
        return None
    x = own.x
    if base.crs.is_geographic:
        turns = round(float(x.centres.mean() - base.x.centres.mean()) / 360)
        x = replace(x, centres=x.centres - 360 * turns)
    top, left = _offset(base.y, own.y), _offset(base.x, x)
    if top is None or left is None:
        return None
    return Window(top, left, top + own.shape[0], left + own.shape[1])


def _offset(base: Axis, axis: Axis) -> int | None:
    if not (base.step and axis.step):
        return None
    index = base.index(axis.centres)
    first = round(float(index[0]))
    misfit = np.abs(index - first - np.arange(len(index))).max()
    return first if misfit <= _TOLERANCE else None


def _alike(first: Raster, tile: Raster) -> bool:
    """Tell whether the values of two tiles are converted in the same way."""
    keys = ("units", "vertical", "steps_a_year", "zero_is_fill")
    return all(getattr(first, key) == getattr(tile, key) for key in keys)


def layout_of(tiles: list[Raster]) -> Layout:
    """Return the cells around the tiles of one lattice."""
    axes = tiles[0].layout
    if len(tiles) == 1 or not isinstance(axes, Axes):
        return axes
    edges = np.array([position(tiles[0], tile) for tile in tiles])
    top, left = edges[:, :2].min(axis=0)
    bottom, right = edges[:, 2:].max(axis=0)
    return Axes(axes.crs, _extended(axes.x, left, right), _extended(axes.y, top, bottom))


def join(tiles: list[Raster], overlaps: Overlaps, factor: float) -> Raster:
    """Join the tiles of one lattice by the rule of `joining`. `factor` converts their units."""
    first = tiles[0]
    if len(tiles) == 1:
        return first
    edges = np.array([position(first, tile) for tile in tiles])
    places = [Window(*place) for place in (edges - np.tile(edges[:, :2].min(axis=0), 2)).tolist()]

    def read(window: Window) -> np.ndarray:
        stack = Stack(window.shape, greatest=overlaps.quantity.zero_off_ice)
        for tile, place in zip(tiles, places, strict=True):
            shared = window.clip(place)
            if not shared.empty:
                values, part = tile.read(shared.counted_from(place)), shared.within(window)
                overlaps.compare(tile, factor * values, factor * stack.values(part))
                stack.add(values, part=part)
        overlaps.zeros_replaced += stack.zeros_replaced
        return stack.values()

    remarks = (*first.remarks, f"joined with {len(tiles) - 1} more tiles")
    return replace(first, layout=layout_of(tiles), read=read, remarks=remarks)


def _extended(axis: Axis, start: int, stop: int) -> Axis:
    return Axis(axis.value(np.arange(start, stop)), axis.step, axis.slack)
