"""Reads compressed fields without the NetCDF library: faster, and on any number of threads."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from isal import isal_zlib

from bedres.grids.grid import Window

# Enough for a block of every field, with its halo.
_CACHED = 256  # chunks
_FILTERS = [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]


class _Field(NamedTuple):
    """`places` holds the offset and size in the file of the chunk at each corner that has one."""

    chunk: tuple[int, int]
    dtype: np.dtype
    fill: float
    places: dict[tuple[int, int], tuple[int, int]]


class ChunkReader:
    """Its `fields` are those of the `wanted` variables that are stored as `netcdf.add_field` stores
    them. It keeps chunks at hand for so many `readers`.

    Another program may have saved them in another way, and then the library must read them.
    """

    def __init__(self, path: Path, wanted: Callable[[str], bool], readers: int = 2) -> None:
        self.fields: dict[str, _Field] = {}
        with suppress(OSError, RuntimeError, KeyError), h5py.File(path) as file:
            found = {name: _index(file[name]) for name in file if wanted(name)}
            self.fields = {name: field for name, field in found.items() if field}
        self._file = path.open("rb")
        self._chunk = lru_cache(_CACHED * readers)(self._unpack)

    def read(self, name: str, window: Window) -> np.ndarray:
        """Return a window inside the grid as float32. Damage raises ValueError."""
        field, values = self.fields[name], np.empty(window.shape, np.float32)
        rows, cols = field.chunk
        for top in range(window.top // rows * rows, window.bottom, rows):
            for left in range(window.left // cols * cols, window.right, cols):
                chunk = Window(top, left, top + rows, left + cols)
                part = chunk.clip(window)
                if (top, left) in field.places:
                    values[part.within(window)] = self._chunk(name, top, left)[part.within(chunk)]
                else:
                    values[part.within(window)] = field.fill
        return values

    def _unpack(self, name: str, top: int, left: int) -> np.ndarray:
        field = self.fields[name]
        offset, size = field.places[top, left]
        values = np.empty(field.chunk, field.dtype)
        packed = os.pread(self._file.fileno(), size, offset)
        try:
            data = isal_zlib.decompress(packed, bufsize=values.nbytes)
        except isal_zlib.error as error:  # type: ignore[misc]
            raise ValueError(str(error)) from None
        planes = np.frombuffer(data, np.uint8).reshape(values.itemsize, values.size)
        for target, plane in zip(
            values.view(np.uint8).reshape(-1, len(planes)).T, planes, strict=True
        ):
            target[:] = plane
        return values

    def checksums(self, name: str) -> list[tuple[tuple[int, int], bytes]]:
        """Return each chunk's corner, and the checksum of its values that deflate ends with."""
        return [
            (corner, os.pread(self._file.fileno(), 4, offset + size - 4))
            for corner, (offset, size) in sorted(self.fields[name].places.items())
        ]

    def close(self) -> None:
        self._chunk.cache_clear()
        self._file.close()


def _index(field: h5py.Dataset) -> _Field | None:
    properties = field.id.get_create_plist()
    filters = [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]
    # An HDF5 from before 2023 cannot list the chunks.
    if (
        filters != _FILTERS
        or field.ndim != 2
        or field.file.userblock_size
        or not hasattr(field.id, "chunk_iter")
    ):
        return None
    chunks: list[h5py.h5d.StoreInfo] = []
    field.id.chunk_iter(chunks.append)
    if any(chunk.filter_mask for chunk in chunks):
        return None
    places = {chunk.chunk_offset: (chunk.byte_offset, chunk.size) for chunk in chunks}
    return _Field(field.chunks, field.dtype, field.fillvalue, places)
