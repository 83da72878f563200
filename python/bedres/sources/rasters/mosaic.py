"""Joins tiles whose cells line up into one raster, so that resampling leaves no seam."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bedres.grids.grid import Window
from bedres.sources.rasters.layouts import Axes, Axis
from bedres.sources.rasters.raster import Raster

_TOLERANCE = 2e-3  # of a cell


def join(tiles: Sequence[Raster], *, greatest: bool) -> list[Raster]:
    """Return a raster for each lattice. Overlaps take the `greatest` value, or else the mean."""
    lattices: list[list[Raster]] = []
    for tile in tiles:
        for members in lattices:
            if _alike(members[0], tile) and position(members[0], tile):
                members.append(tile)
                break
        else:
            lattices.append([tile])
    return [_mosaic(members, greatest) if members[1:] else members[0] for members in lattices]


def position(first: Raster, tile: Raster) -> Window | None:
    """Return where a tile lies among the cells of `first`, or None if they do not line up."""
    base, own = first.layout, tile.layout
    if not (isinstance(base, Axes) and isinstance(own, Axes) and base.crs == own.crs):
        return None
    top, left = _offset(base.y, own.y), _offset(base.x, own.x)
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


def _mosaic(tiles: list[Raster], greatest: bool) -> Raster:
    first, axes = tiles[0], tiles[0].layout
    assert isinstance(axes, Axes)
    edges = np.array([position(first, tile) for tile in tiles])
    top, left = edges[:, :2].min(axis=0)
    bottom, right = edges[:, 2:].max(axis=0)
    places = [Window(*place) for place in (edges - [top, left, top, left]).tolist()]

    def read(window: Window) -> np.ndarray:
        values, count = np.zeros(window.shape), np.zeros(window.shape, np.int32)
        for tile, place in zip(tiles, places, strict=True):
            shared = window.clip(place)
            if shared.empty:
                continue
            rows, cols = shared.within(place)
            new = tile.read(Window(rows.start, cols.start, rows.stop, cols.stop))
            known = np.isfinite(new)
            part = shared.within(window)
            merge = np.maximum if greatest else np.add
            merge(values[part], new, out=values[part], where=known)
            count[part] += known
        return np.where(count > 0, values if greatest else values / np.maximum(count, 1), np.nan)

    layout = Axes(axes.crs, _extended(axes.x, left, right), _extended(axes.y, top, bottom))
    remarks = (*first.remarks, f"joined with {len(tiles) - 1} more tiles")
    return replace(first, layout=layout, read=read, remarks=remarks)


def _extended(axis: Axis, start: int, stop: int) -> Axis:
    return Axis(axis.value(np.arange(start, stop)), axis.step, axis.slack)
