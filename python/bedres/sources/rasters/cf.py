"""A variable of a NetCDF or bare HDF5 file, as a raster."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from bedres.errors import BedresError
from bedres.grid import Window
from bedres.sources import units
from bedres.sources.formats import reading
from bedres.sources.manifest import FieldSpec
from bedres.sources.notes import Notes, listing
from bedres.sources.quantities import Quantity
from bedres.sources.rasters import hdf, products
from bedres.sources.rasters.coordinates import place
from bedres.sources.rasters.hdf import Container
from bedres.sources.rasters.raster import Raster, fill_values
from bedres.sources.rasters.timeline import is_time, read_timeline

_CACHE_BYTES = 2**26


@dataclass
class _Slices:
    """The index along each dimension, for each of the slices that are averaged."""

    indices: list[list[int]]
    steps_a_year: float | None = None


def open_variable(
    file: Container,
    spec: FieldSpec,
    section: str,
    quantity: Quantity,
    lender: Container | None,
    notes: Notes,
) -> Raster:
    name = file.named(spec.variable, section) if spec.variable else _usual(file, quantity, section)
    variable = file.variables[name]
    if variable.ndim < 2 or not hdf.is_numeric(variable):
        grids = listing(key for key, other in file.variables.items() if other.ndim > 1)
        raise BedresError(
            f"{file.path}: {name} is not a grid. Under {section}, set variable to one of: {grids}."
        )
    attributes = products.corrected(file, name, section, notes)
    layout, row_axis, col_axis, unit = place(file, name, spec, section, lender, notes)
    slices = _choose_slices(file, name, (row_axis, col_axis), spec, section, quantity, notes)
    declared = hdf.declared_fills(attributes) + hdf.declared_fills(file.attributes)
    fills, zero_is_fill = fill_values(declared, spec.nodata)
    if isinstance(chunks := variable.chunking(), list):
        size = max(_CACHE_BYTES, math.prod(chunks) * variable.dtype.itemsize)
        variable.set_var_chunk_cache(size=size, nelems=20011)

    def read_slice(index: list[int], window: Window) -> np.ndarray:
        where: list[int | slice] = list(index)
        where[row_axis], where[col_axis] = window.slices
        with reading(file.path):
            values = hdf.decode(np.asarray(variable[tuple(where)]), attributes, fills)
        return values if row_axis < col_axis else values.T

    def read(window: Window) -> np.ndarray:
        if len(slices.indices) == 1:
            return read_slice(slices.indices[0], window)
        total, count = np.zeros(window.shape), np.zeros(window.shape, np.int32)
        for index in slices.indices:
            values = read_slice(index, window)
            known = np.isfinite(values)
            np.add(total, values, out=total, where=known)
            count += known
        # A mass balance that lacks a season is not a smaller sample but another number.
        needed = len(slices.indices) if quantity.kind == "balance" else 1
        return np.divide(total, count, out=np.full_like(total, np.nan), where=count >= needed)

    storage = {
        "x first": col_axis < row_axis,
        f"coordinates in {unit}": units.length(unit) not in (None, 1),
        "packed": "scale_factor" in attributes or "add_offset" in attributes,
    }
    raster = Raster(file.path, section, name, layout, read, attributes, zero_is_fill)
    remarks = tuple(remark for remark, holds in storage.items() if holds)
    return replace(
        raster, steps=len(slices.indices), steps_a_year=slices.steps_a_year, remarks=remarks
    )


def _usual(file: Container, quantity: Quantity, section: str) -> str:
    """Find the variable of a section that names none."""
    found = [key for name in quantity.names.split() for key in file.matching(name)]
    grids = [key for key, variable in file.variables.items() if variable.ndim > 1]
    for choice in (found, grids):
        if len(choice) == 1:
            return choice[0]
    raise BedresError(
        f'{file.path}: which variable is meant? Under {section}, add variable = "..." with one of: '
        f"{listing(found or grids)}."
    )


def _choose_slices(
    file: Container,
    name: str,
    plane: tuple[int, int],
    spec: FieldSpec,
    section: str,
    quantity: Quantity,
    notes: Notes,
) -> _Slices:
    """Settle each dimension beyond the two of the map: by `band`, or as a mean over time."""
    variable, around, where = file.variables[name], file.around(name), f"{file.path}: {section}"
    dimensions, shape = variable.dimensions, variable.shape
    others = [axis for axis in range(variable.ndim) if axis not in plane]
    time = next((a for a in others if is_time(dimensions[a], around.get(dimensions[a]))), None)
    layered = [axis for axis in others if axis != time and shape[axis] > 1]
    if time is not None and spec.band and not layered and not spec.period:
        layered = [time]
    index = [0] * variable.ndim
    if 0 in shape or len(layered) > 1:
        sizes = listing(f"{d} = {size}" for d, size in zip(dimensions, shape, strict=True))
        raise BedresError(f"{file.path}: {name} has dimensions {sizes}. Save one map of it.")
    for axis in layered:
        if not spec.band or spec.band > shape[axis]:
            raise BedresError(
                f"{file.path}: {name} has {shape[axis]} layers along {dimensions[axis]}. Under "
                f"{section}, choose one with band = 1 (up to {shape[axis]})."
            )
        index[axis] = spec.band - 1
        notes.say(f"{section} layer {spec.band} of {shape[axis]} along {dimensions[axis]}")
    if not layered and (spec.band or 1) > 1:
        raise BedresError(f"{file.path}: {name} has one layer. Remove band from {section}.")

    timeline = None if time is None else read_timeline(around.get(dimensions[time]), around)
    if spec.period and timeline is None:
        raise BedresError(f"{where} has a period, but {name} has no dated time axis. Remove it.")
    per_year = timeline.steps_a_year if timeline else None
    if time is None or time in layered:
        return _Slices([index], per_year)
    steps = timeline.within(spec.period, where) if timeline and spec.period else None
    if steps is None:
        steps = np.arange(shape[time])
    if len(steps) > 1 and (
        quantity.kind == "class" or (quantity.kind == "length" and not spec.period)
    ):
        raise BedresError(
            f"{file.path}: {name} has {len(steps)} time steps. Under {section}, choose one with "
            "band = 1"
            + ("." if quantity.kind == "class" else ", or a mean with period = [first, last].")
        )
    if shape[time] > 1:
        span = f", {timeline.span(steps)}" if timeline else ""
        notes.say(f"{section} mean of {len(steps)} of its {shape[time]} time steps{span}")
    if quantity.kind == "balance" and timeline and (cause := timeline.seasonal_bias(len(steps))):
        notes.warn(
            f"{section} {cause}, so some seasons may count more than others. Average whole years, "
            "as with period = [first, last]."
        )
    return _Slices([[*index[:time], int(step), *index[time + 1 :]] for step in steps], per_year)
