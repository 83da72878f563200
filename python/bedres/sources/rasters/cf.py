"""A variable of a NetCDF or bare HDF5 file, as a raster."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.sources import crs, units
from bedres.sources.formats.kinds import reading
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import Notes, listing
from bedres.sources.quantities import Quantity
from bedres.sources.rasters import hdf, products
from bedres.sources.rasters.coordinates import crs_attributes, place
from bedres.sources.rasters.hdf import Container
from bedres.sources.rasters.raster import Raster, Read, fill_values
from bedres.sources.rasters.series import Series
from bedres.sources.rasters.timeline import Timeline, is_time, read_timeline

_CACHE_BYTES = 2**26


def open_variable(
    file: Container,
    spec: FieldSpec,
    section: str,
    quantity: Quantity,
    lender: Container | None,
    notes: Notes,
    files: int,
) -> Series:
    """`files` counts those of the section, which share one file's worth of cache."""
    name = file.named(spec.variable, section) if spec.variable else _usual(file, quantity, section)
    variable = file.variables[name]
    if variable.ndim < 2 or not hdf.is_numeric(variable):
        grids = listing(key for key, other in file.variables.items() if other.ndim > 1)
        raise BedresError(
            f"{file.path}: {name} is not a grid. Under {section}, set variable to one of: {grids}."
        )
    attributes = products.corrected(file, name, section, notes)
    layout, row_axis, col_axis, unit = place(file, name, spec, section, lender, notes)
    indices, timeline = _time_steps(file, name, (row_axis, col_axis), spec, section, notes)
    declared = hdf.declared_fills(attributes) + hdf.declared_fills(file.attributes)
    fills, zero_is_fill = fill_values(declared, spec.nodata)
    if isinstance(chunks := variable.chunking(), list):
        size = max(_CACHE_BYTES, math.prod(chunks) * variable.dtype.itemsize)
        variable.set_var_chunk_cache(size=size // files, nelems=20011)

    def read_slice(index: list[int], window: Window) -> np.ndarray:
        where: list[int | slice] = list(index)
        where[row_axis], where[col_axis] = window.slices
        with reading(file.path):
            values = hdf.decode(np.asarray(variable[tuple(where)]), attributes, fills)
        return values if row_axis < col_axis else values.T

    storage = {
        "x first": col_axis < row_axis,
        f"coordinates in {unit}": units.length(unit) not in (None, 1),
        "packed": "scale_factor" in attributes or "add_offset" in attributes,
    }
    steps: list[Read] = [partial(read_slice, index) for index in indices]
    raster = Raster(
        file.path,
        section,
        name,
        layout,
        steps[0],
        attributes,
        zero_is_fill,
        remarks=tuple(remark for remark, holds in storage.items() if holds),
        file_attributes=file.attributes | hdf.attributes_of(variable.group()),
        vertical=crs.vertical(spec.crs, *crs.named_in(*crs_attributes(file, name))),
        in_bytes=variable.dtype.itemsize == 1 and not storage["packed"],
    )
    return Series(raster, steps, timeline)


def _usual(file: Container, quantity: Quantity, section: str) -> str:
    """Find the variable of a section that names none."""
    found, rarer = (
        [key for name in names.split() for key in file.matching(name)]
        for names in (quantity.names, quantity.rarer_names)
    )
    found = found or rarer
    placing = {
        name
        for variable in file.variables.values()
        for key in ("coordinates", "bounds")
        for name in hdf.names_in(variable, key)
    }
    grids = [key for key, v in file.variables.items() if v.ndim > 1 and v.name not in placing]
    for choice in (found, grids):
        if len(choice) == 1:
            return choice[0]
    raise BedresError(
        f'{file.path}: which variable is meant? Under {section}, add variable = "..." with one of: '
        f"{listing(found or grids)}."
    )


def _time_steps(
    file: Container, name: str, plane: tuple[int, int], spec: FieldSpec, section: str, notes: Notes
) -> tuple[list[list[int]], Timeline | None]:
    """Return each time step's index along every dimension, with `band` settling any other."""
    variable, around = file.variables[name], file.around(name)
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
    if time is None:
        return [index], None
    if time in layered:
        return [index], timeline and timeline.select([index[time]])
    return [[*index[:time], step, *index[time + 1 :]] for step in range(shape[time])], timeline
