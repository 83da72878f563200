"""Cuts a real region into a case: inputs for bedres, and radar that is withheld to score it by."""

from __future__ import annotations

import contextlib
import io
import json
import logging
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import netCDF4
import numpy as np
from scipy.interpolate import RBFInterpolator

import bedres
from bedres.constants import GROUNDED, Z90
from bedres.evaluation.metrics import crps
from bedres.evaluation.rebuilt_prior import RebuiltPrior
from bedres.files import netcdf
from bedres.fitting.start import start_without
from bedres.grids.grid import Grid, nearest_cell, sample
from bedres.grids.physics import rms
from bedres.grids.tiling import square_numbers
from bedres.kernels.filters import smooth
from bedres.kernels.kdtree import KDTree
from bedres.region.file import RegionFile
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks
from bedres.region.splits import Split
from bedres.sources.synthetic import UNITS

Item = TypeVar("Item")
Result = TypeVar("Result")

_FIELDS = ("surface", "prior", "prior_error", "vx", "vy", "smb", "dhdt")
_APART = 20_000.0  # m between two regions on one grid
# For each side, the (east, north) direction in which it lies.
SIDES = {"west": (-1, 0), "east": (1, 0), "north": (0, 1), "south": (0, -1)}


class Score(NamedTuple):
    """The RMSE and the CRPS in metres, and the share of cells inside the 90% interval."""

    rmse: float
    coverage: float
    crps: float


class Radar(NamedTuple):
    """Withheld picks. Errors are averaged in each `cell` of the region's own grid."""

    x: np.ndarray
    y: np.ndarray
    bed: np.ndarray
    cell: np.ndarray

    def at(self, grid: Grid, field: np.ndarray) -> np.ndarray:
        """Return the cells' means of a field, or of each of a stack of them, at the picks."""
        return self.means(sample(field, *grid.locate(self.x, self.y)))

    def means(self, values: np.ndarray) -> np.ndarray:
        _, cell, count = np.unique(self.cell, return_inverse=True, return_counts=True)
        return np.apply_along_axis(lambda row: np.bincount(cell, row), -1, values) / count


@dataclass(frozen=True)
class Case:
    """bedres gets the `fields` and `picks`, and maps on cells of `spacing` if that is given. The
    `start` has not seen the region. Given a depth `at_least`, the withheld picks are known to be
    so thick.
    """

    grid: Grid
    fields: dict[str, np.ndarray]
    picks: Picks
    withheld: Radar
    spacing: float | None = None
    start: str = "all"
    at_least: float | None = None

    @classmethod
    def whole(cls, manifest: Path) -> Case:
        """Return a region with all its picks, and none withheld."""
        with (
            scratch() as folder,
            RegionFile(bedres.prepare(manifest, folder / "region.nc")) as region,
        ):
            names = [name for name in _FIELDS if name in region.fields]
            fields = region.read_all(names, region.grid.window)
            fields["mask"] = (region.read("cover") == GROUNDED).astype(np.float32)
            case = cls(region.grid, fields, region.picks(), Radar(*np.empty((4, 0))))
            case = replace(case, start=start_without(manifest.parent.name))
            return case if region.has_prior else case.without_prior()

    @property
    def settings(self) -> dict[str, object]:
        return {"train.start": self.start}

    @property
    def points(self) -> np.ndarray:
        return np.column_stack(self.grid.locate(self.picks.x, self.picks.y))

    def keeping(self, kept: np.ndarray, tested: np.ndarray | None = None) -> Case:
        """Withhold the `tested` picks, which are by default all that are not kept."""
        grid, picks = self.grid, self.picks[~kept if tested is None else tested]
        rows, cols = grid.locate(picks.x, picks.y)
        bed = sample(self.fields["surface"], rows, cols) - picks.thickness
        cell = nearest_cell(rows, grid.rows) * grid.cols + nearest_cell(cols, grid.cols)
        return replace(self, picks=self.picks[kept], withheld=Radar(picks.x, picks.y, bed, cell))

    def in_blocks(self, side: int) -> Case:
        """Withhold the first of three sets of blocks, as `bedres compare` does."""
        return self.keeping(Split("blocks", *self.grid.shape, block=side).trains(*self.points.T))

    def thinned(self, seed: int = 0) -> Case:
        """Keep about 250 cells of picks in scattered blocks of 16 x 16, and no prior. Test within
        40 cells of them.
        """
        block, cell = (square_numbers(self.grid, self.points, side) for side in (16, 1))
        order = np.random.default_rng(seed).permutation(block.max() + 1)
        cells = np.bincount(block[np.unique(cell, return_index=True)[1]])
        kept = np.isin(block, order[: 1 + np.searchsorted(np.cumsum(cells[order]), 250)])
        near = KDTree(self.points[kept]).query(self.points, 1)[0][:, 0] < 40
        return self.keeping(kept, near & ~kept).without_prior()

    def on_one_side(self, side: str) -> Case:
        """Keep the 4% of the picks that lie furthest that way. Test beyond 8 cells from them."""
        east, north = SIDES[side]
        outward = (east * self.picks.x + north * self.picks.y) / self.grid.spacing
        cut = np.percentile(outward, 96)
        return self.keeping(outward >= cut, outward < cut - 8)

    def on_slow_ice(self) -> Case:
        """Keep the picks on the slowest quarter of the ice, and test on the faster half.

        They are changed smoothly by a tenth, so that a prior misfits them as it does new radar.
        """
        speed = sample(smooth(np.hypot(self.fields["vx"], self.fields["vy"]), 1), *self.points.T)
        slow, median = np.nanpercentile(speed, [25, 50])
        case = self.keeping(speed < slow, speed > median)
        noise = smooth(np.random.default_rng(0).standard_normal(self.grid.shape), 3)
        factor = 1 + 0.1 * sample(noise / noise.std(), *case.points.T)
        return replace(case, picks=replace(case.picks, thickness=case.picks.thickness * factor))

    def without_deep_echoes(self) -> Case:
        """Withhold the picks of the thickest quarter, as if the radar had not reached that bed."""
        return self.keeping(self.picks.thickness < np.percentile(self.picks.thickness, 75))

    def with_lost_echoes(self) -> Case:
        """As `without_deep_echoes`, but give those picks as least thicknesses."""
        case = self.without_deep_echoes()
        return replace(case, at_least=float(case.picks.thickness.max()))

    def without_prior(self) -> Case:
        fields = {name: one for name, one in self.fields.items() if not name.startswith("prior")}
        return replace(self, fields=fields)

    def with_prior(self, thickness: np.ndarray) -> Case:
        """Give the ice a prior of this thickness, which states no error."""
        surface, ice = self.fields["surface"], self.fields["mask"] > 0
        prior = np.where(ice, surface - np.maximum(thickness, 0), self.fields.get("prior", surface))
        return replace(self, fields=self.without_prior().fields | {"prior": prior})

    def kriged(self) -> Case:
        """Make the prior from the kept picks, so that it has surely not seen the others."""
        with scratch() as folder, RegionFile(self.prepare(folder)) as region:
            kriged = RebuiltPrior(region, LocatedPicks.locate(region, region.picks()).per_cell())
            return self.with_prior(self.fields["surface"] - kriged.read("prior"))

    def splined(self) -> Case:
        """Make the prior a thin-plate spline through at most 2,000 of the kept picks."""
        some = slice(None, None, 1 + len(self.picks) // 2000)
        spline = RBFInterpolator(self.points[some], self.picks.thickness[some], smoothing=10)
        nodes = np.mgrid[0 : self.grid.rows + 2 : 3, 0 : self.grid.cols + 2 : 3]
        coarse = spline(nodes.reshape(2, -1).T).reshape(nodes[0].shape)
        return self.with_prior(smooth(sample(coarse, *np.indices(self.grid.shape) / 3), 1))

    def blurred(self, cells: float) -> Case:
        thickness = self.fields["surface"] - self.fields["prior"]
        return self.with_prior(smooth(np.where(self.fields["mask"] > 0, thickness, np.nan), cells))

    def noisy(self, metres: float) -> Case:
        noise = np.random.default_rng(0).normal(0, metres, self.grid.shape)
        return replace(self, fields=self.fields | {"surface": self.fields["surface"] + noise})

    def finer(self, times: int) -> Case:
        return replace(self, spacing=self.grid.spacing / times)

    def beside(self, other: Case) -> Case:
        """Lay another case south of this one, on one grid of the finer spacing."""
        spacing, (west, south, east, north) = (
            min(self.grid.spacing, other.grid.spacing),
            self.grid.bounds,
        )
        moved = replace(other.grid, west=west, north=south - _APART)
        rows = round((north - moved.bounds[1]) / spacing)
        cols = round((max(east, moved.bounds[2]) - west) / spacing)
        grid = Grid(self.grid.crs, spacing, west, north, rows, cols)
        fields = {name: np.full(grid.shape, np.nan, np.float32) for name in self.fields}
        for source, layers in ((self.grid, self.fields), (moved, other.fields)):
            down, across = source.locate(*np.meshgrid(grid.x, grid.y))
            on = (np.minimum(down, across) > -0.5) & (down < source.rows - 0.5)
            on &= across < source.cols - 0.5
            for name in fields.keys() & layers.keys():
                fields[name][on] = sample(layers[name], down[on], across[on])
        fields["mask"] = (fields["mask"] > 0.5).astype(np.float32)
        x, y = moved.coordinates(*other.points.T)
        theirs = replace(other.picks, x=x, y=y)
        both = zip(vars(self.picks).values(), vars(theirs).values(), strict=True)
        picks = Picks(*map(np.concatenate, both))
        return Case(grid, fields, picks, self.withheld, start=self.start)

    def prepare(self, folder: Path) -> Path:
        """Write the files that a user would have, and return the region made of them."""
        sections = [] if self.spacing is None else [f"[grid]\nspacing = {self.spacing}"]
        with netcdf.create(folder / "grids.nc", self.grid, "A case") as file:
            for name, values in self.fields.items():
                netcdf.add_field(file, name, {"units": UNITS.get(name, "m")})[:] = values
                codes = "\nice = [1]" if name == "mask" else ""
                sections.append(f'[{name}]\npath = "grids.nc"\nvariable = "{name}"{codes}')
        if len(self.picks):
            columns = {name: getattr(self.picks, name) for name in ("x", "y", "thickness", "error")}
            if np.isnan(self.picks.error).all():
                del columns["error"]
            table = np.column_stack(list(columns.values()))
            np.savetxt(
                folder / "picks.csv", table, "%.2f", ",", header=",".join(columns), comments=""
            )
            keys = {"path": "picks.csv", "crs": self.grid.crs} | {name: name for name in columns}
            sections.append(
                "\n".join(["[[picks]]", *(f"{k} = {json.dumps(v)}" for k, v in keys.items())])
            )
        if self.at_least:
            places = self.withheld.x, self.withheld.y
            table = np.column_stack([*places, np.full(len(places[0]), self.at_least)])
            np.savetxt(folder / "lost.csv", table, "%.2f", ",", header="x,y,thickness", comments="")
            crs = json.dumps(self.grid.crs)
            sections.append(f'[[picks]]\npath = "lost.csv"\ncrs = {crs}\nat_least = true')
        (folder / "manifest.toml").write_text("\n\n".join(sections))
        return bedres.prepare(folder / "manifest.toml", folder / "region.nc")

    @property
    def prior_rmse(self) -> float:
        radar = self.withheld
        return rms(radar.at(self.grid, self.fields["prior"]) - radar.means(radar.bed))

    def score(
        self, model: Path, region: Path, settings: Mapping[str, object] | None = None
    ) -> Score:
        """Map the prepared `region`, into bed.nc beside it, and score that."""
        bed = bedres.predict(
            model, region, region.with_name("bed.nc"), settings=settings, overwrite=True
        )
        grid, radar = grid_of(region), self.withheld
        found, sigma = (radar.at(grid, read(bed, name)) for name in ("bed", "errbed"))
        error = found - radar.means(radar.bed)
        return Score(rms(error), float(np.mean(np.abs(error) <= Z90 * sigma)), crps(error, sigma))

    def run(self) -> Score:
        with scratch() as folder:
            region = self.prepare(folder)
            return self.score(
                bedres.train(region, folder / "model", settings=self.settings), region
            )


def rebuilt(manifest: Path) -> Case:
    """Return the first fold of the `rebuilt` protocol of accuracy.py."""
    return Case.whole(manifest).in_blocks(32).kriged()


def grid_of(path: Path) -> Grid:
    with RegionFile(path) as region:
        return region.grid


def read(path: Path, name: str) -> np.ndarray:
    with netCDF4.Dataset(path) as file:
        return file[name][:].filled(np.nan)


def manifest_in(folder: str) -> Path:
    return Path(folder).resolve() / "manifest.toml"


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    """Yield a temporary folder, and keep bedres quiet meanwhile."""
    logger = logging.getLogger("bedres")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
            yield Path(name)
    finally:
        logger.setLevel(level)


def each(work: Callable[[Item], Result], items: Sequence[Item], jobs: int) -> Iterator[Result]:
    """Yield the results in order, from so many processes."""
    if jobs == 1:
        yield from map(work, items)
        return
    with ProcessPoolExecutor(jobs) as pool:
        yield from pool.map(work, items)


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_head(*titles: str) -> None:
    print_row(*titles)
    print_row("---", *["---:"] * (len(titles) - 1))
