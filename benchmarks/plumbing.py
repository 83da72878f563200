"""Time the code that stands in for a library, beside that library, and check that they agree.

python -m benchmarks.plumbing
"""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import netCDF4
import numpy as np
import pandas as pd
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS

from bedres.files import chunks, netcdf
from bedres.files.chunk_reader import ChunkReader
from bedres.geostats.kriging import AnisotropicCovariance, PickTree
from bedres.grids.grid import Grid
from bedres.kernels import tables
from bedres.kernels.filters import smooth
from bedres.sources.manifest.schema import PicksSpec
from bedres.sources.notes import Notes
from bedres.sources.picks.columns import plan_columns
from bedres.sources.picks.delimited import read_text
from benchmarks.timing import Row, compare, print_table

GRID = Grid(CRS("EPSG:3413").to_wkt(), 150.0, 0.0, 0.0, 4096, 4096)
RANDOM = np.random.default_rng(0)
CELLS, CHANNELS = 2**18, 100
CLOSE = partial(assert_allclose, rtol=1e-3, atol=1e-3)


def compressed_fields(folder: Path) -> Iterator[Row]:
    field = 1000 + 1e4 * smooth(RANDOM.standard_normal(GRID.shape), 4)

    def write(by_chunks: bool) -> Path:
        path = folder / f"{by_chunks}.nc"
        with netcdf.create(path, GRID, "A field") as file:
            variable = netcdf.add_field(file, "bed", {})
            if not by_chunks:
                variable[:] = field
                return path
        with chunks.ChunkFile(path) as file:
            file.store(chunks.pack_block(GRID, GRID.window, {"bed": field}))
        return path

    def read(path: Path) -> np.ndarray:
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            return file["bed"][:]

    def read_chunks() -> np.ndarray:
        reader = ChunkReader(folder / "True.nc", lambda name: name == "bed")
        values = reader.read("bed", GRID.window)
        reader.close()
        return values

    yield compare(
        "`files/chunks.py`: writing 4096² cells",
        partial(write, True),
        {"netCDF4": partial(write, False)},
        lambda ours, theirs: assert_array_equal(read(ours), read(theirs)),
    )
    peer = {"netCDF4": partial(read, folder / "True.nc")}
    yield compare("`files/chunk_reader.py`: reading them", read_chunks, peer, assert_array_equal)


def pick_table(folder: Path) -> Row:
    path, names = folder / "picks.csv", ["x", "y", "thickness"]
    np.savetxt(
        path, RANDOM.uniform(0, 1e5, (10**6, 3)), "%.2f", ",", header=",".join(names), comments=""
    )
    planner = partial(plan_columns, spec=PicksSpec(path=path.name), section="", projected=True)

    def ours() -> np.ndarray:
        _, batches = read_text(path, planner, [], Notes(silent=True))
        return np.concatenate([batch["thickness"] for batch in batches])

    peer = {"pandas": lambda: pd.read_csv(path).thickness.to_numpy()}
    return compare("`picks/rows.py`: a million picks", ours, peer, CLOSE)


def first_step() -> Row:
    def in_a_process(optimiser: str) -> bytes:
        code = (
            f"import torch; w = torch.ones(9, requires_grad=True); w.sum().backward(); {optimiser}"
        )
        return subprocess.check_output([sys.executable, "-c", f"{code}; print(w[0].item())"])

    ours = "from bedres.learning.optimiser import AdamW; AdamW([w]).step(0.1)"
    theirs = "torch.optim.AdamW([w], 0.1, weight_decay=0, fused=True).step()"
    return compare(
        "`learning/optimiser.py`: a process up to its first step",
        partial(in_a_process, ours),
        {"PyTorch": partial(in_a_process, theirs)},
        assert_array_equal,
    )


def table_kernels() -> Iterator[Row]:
    """Each takes 262,144 cells of 100 features, in pieces that stay in the cache."""
    table = RANDOM.standard_normal((CHANNELS, 2**14), np.float32)
    pieces = range(CELLS // table.shape[1])
    shapes = (1, CHANNELS, 32), (1, 32), (1, 32, 2), (1, CHANNELS, 2)
    weights = [0.1 * RANDOM.standard_normal(shape, np.float32) for shape in shapes]

    def torch_mlp() -> np.ndarray:
        x, hidden, bias, output, linear = map(torch.from_numpy, (table, *weights))
        sums = torch.addmm(bias.T, hidden[0].T, x)
        return torch.addmm(linear[0].T @ x, output[0].T, torch.nn.functional.silu(sums))[
            None
        ].numpy()

    nodes, tents = RANDOM.integers(9, size=(128, 4)), RANDOM.random((4, 2**14), np.float32)
    runs, local = np.full(128, 128), RANDOM.standard_normal((9, CHANNELS), np.float32)

    def numpy_terms() -> np.ndarray:
        return np.sum(tents * np.take_along_axis(local @ table, nodes.repeat(runs, 0).T, 0), axis=0)

    scaled = np.empty_like(table)

    def standardised() -> np.ndarray:
        tables.standardise(table, [0.5], [2.0], [], scaled, squash=True)
        return scaled

    for name, ours, peer, theirs in (
        ("perceptron.rs", partial(tables.perceptrons, table, *weights), "PyTorch", torch_mlp),
        (
            "local_terms.rs",
            partial(tables.local_terms, table, local, runs, nodes, tents),
            "NumPy",
            numpy_terms,
        ),
        ("scaling.rs", standardised, "NumPy", lambda: np.arcsinh(np.nan_to_num((table - 0.5) / 2))),
    ):
        yield compare(
            f"`{name}`: 262,144 cells of 100 features",
            lambda ours=ours: [ours() for _ in pieces][-1],
            {peer: lambda theirs=theirs: [theirs() for _ in pieces][-1]},
            CLOSE,
        )


def gap_kriging() -> Row:
    points = RANDOM.uniform(0, 400, (5000, 2))
    values, noise = np.sin(points[:, 0] / 9), np.zeros(len(points))
    targets = np.argwhere(np.ones((400, 400))).astype(float)
    tree, flow = PickTree(points, GRID), np.tile([0.6, 0.8], (len(targets), 1))
    covariance = AnisotropicCovariance(0.05, (0.4, 1.0), (4.0, 30.0), stretch=1.6)

    def in_two_steps() -> np.ndarray:
        return covariance.weights(points, noise, targets, flow, tree.query(targets, 32)).apply(
            values
        )

    return compare(
        "The kernel of gap kriging: 400² cells from 32 picks",
        lambda: tree.krige([covariance.field(values, noise)], targets, flow, 32)[1],
        {"our KD-tree, then our kriging weights": in_two_steps},
        CLOSE,
    )


def rows() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        yield from compressed_fields(Path(name))
        yield pick_table(Path(name))
    yield first_step()
    yield from table_kernels()
    yield gap_kriging()


if __name__ == "__main__":
    print_table(rows())
