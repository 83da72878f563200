"""Compresses the chunks of a NetCDF field outside the library, which can only do one at a time.

The bytes are those that the shuffle and deflate filters of `netcdf.add_field` stand for, so every
reader understands them.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Self

import h5py
import numpy as np
from isal import isal_zlib

from bedres.files import netcdf
from bedres.grids.grid import Grid, Window

# A variable's name, and the row and column at which a chunk starts in it.
Key = tuple[str, int, int]
Chunks = Mapping[Key, bytes]

_CHUNKS_A_BLOCK = 4
_NOISE = 0.97  # of its size: bytes that shrink no further than this are not worth unpacking
# A zlib stream's header, and its last, empty block (RFC 1950 and 1951).
_HEADER, _END = b"\x78\x01", b"\x03\x00"


def windows(grid: Grid) -> list[Window]:
    """Cut a grid into blocks of whole chunks."""
    return list(grid.window.blocks(_CHUNKS_A_BLOCK * netcdf.CHUNK))


def cut(window: Window, values: np.ndarray) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield the chunks of one of the `windows`, each with its part of the values."""
    for chunk in window.blocks(netcdf.CHUNK):
        yield chunk, values[chunk.within(window)]


def pack(values: np.ndarray, grid: Grid) -> bytes:
    """Compress one chunk of a field on the grid. The last in a row or column may be cut short."""
    whole = np.zeros(netcdf.chunk_shape(grid.shape), values.dtype)
    whole[: values.shape[0], : values.shape[1]] = values
    planes = np.ascontiguousarray(whole.view(np.uint8).reshape(-1, whole.itemsize).T)
    checksum = isal_zlib.adler32(planes.data).to_bytes(4)
    return b"".join([_HEADER, *(_deflated(plane.data) for plane in planes), _END, checksum])


def _deflated(plane: memoryview) -> bytes:
    """Return blocks that hold one byte of each value.

    The last bytes of measured values are noise. Left as they are, they are far quicker to read.
    """
    tight = isal_zlib.compressobj(1, wbits=-15)
    blocks = tight.compress(plane) + tight.flush(isal_zlib.Z_FULL_FLUSH)
    if len(blocks) < _NOISE * len(plane):
        return blocks
    plain = zlib.compressobj(0, wbits=-15)
    return plain.compress(plane) + plain.flush(zlib.Z_FULL_FLUSH)


def pack_block(grid: Grid, window: Window, fields: Mapping[str, np.ndarray]) -> dict[Key, bytes]:
    return {
        (name, chunk.top, chunk.left): pack(part, grid)
        for name, values in fields.items()
        for chunk, part in cut(window, values)
    }


class ChunkFile:
    """A file whose fields the NetCDF library has declared, and which that library has closed."""

    def __init__(self, path: Path) -> None:
        self._file = h5py.File(path, "r+", rdcc_nbytes=2**24)
        self.fields = dict(self._file)

    def store(self, chunks: Chunks, layer: tuple[int, ...] = ()) -> None:
        """Write chunks, of fields or of one `layer` of stacked fields."""
        for (name, *corner), data in chunks.items():
            self.fields[name].id.write_direct_chunk((*layer, *corner), data)

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
