"""Small synthetic regions, and settings that train on them in seconds."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyproj
import xarray as xr
from scipy.interpolate import RBFInterpolator

import bedres
from bedres.fitting.train import working_region
from bedres.fitting.training_data import build_training_data
from bedres.sources.synthetic import glacier
from examples.valley import valley_glacier as valley_glacier

QUICK = {
    "train.epochs": 1,
    "train.warmup_steps": 100,
    "train.folds": 3,
    "train.tile": 32,
    "train.border": 0,
    "train.batch": 2,
}
# The trend models are fitted as by default, for tests of how good the map is.
FITTED = {key: value for key, value in QUICK.items() if key != "train.warmup_steps"}
# A model of release 0.1, whose networks correct the prior.
BANDPASS_MODEL = Path(__file__).parent / "stored" / "v1" / "model"
QUICK_PAPER = {
    "model.encoder": "resnet18",
    "model.channels": 16,
    "train.epochs": 1,
    "train.tile": 64,
    "train.border": 16,
    "train.stride": 32,
    "train.batch": 4,
    "train.split_buffer": 4,
    "predict.tta": False,
}
TINY_PAPER = QUICK_PAPER | {"model.encoder": "tu-test_resnet", "train.mixed_precision": False}


def small_glacier(seed=0, rows=72, cols=90, without=(), **options):
    truth = glacier(seed, rows, cols, **options)
    return replace(truth, fields={k: v for k, v in truth.fields.items() if k not in without})


def with_fields(truth, **changed):
    """Change some fields of a glacier, and drop those given as None."""
    fields = {name: f for name, f in (truth.fields | changed).items() if f is not None}
    return replace(truth, fields={name: f.astype("f4") for name, f in fields.items()})


def with_prior_from(truth, picks):
    """Give a glacier a prior that is a spline through some picks, as a compilation of radar is."""
    points = np.column_stack(truth.grid.locate(picks[:, 0], picks[:, 1]))
    spline = RBFInterpolator(points[::2], picks[::2, 2], kernel="linear", smoothing=0.2)
    thickness = spline(np.indices(truth.grid.shape).reshape(2, -1).T).reshape(truth.grid.shape)
    prior = truth.fields["surface"] - thickness
    return with_fields(truth, prior=np.where(truth.fields["mask"] > 0, prior, truth.bed))


def densely_flown(truth, apart=10):
    """Give a glacier picks along rows and columns that lie so many cells apart."""
    rows, cols = np.indices(truth.grid.shape)
    flown = (truth.fields["mask"] > 0) & ((rows % apart == 1) | (cols % apart == 1))
    thickness = (truth.fields["surface"] - truth.bed)[flown]
    thickness += np.random.default_rng(0).normal(0, 10, len(thickness))
    places = truth.grid.coordinates(rows[flown], cols[flown])
    return replace(truth, picks=np.column_stack([*places, thickness]))


def beside_unlike_ice(own, other, strip=70):
    """South of a glacier, beyond a strip without data, lay ice that is four times as thick and
    slow, with a smoother surface.
    """
    changed = {name: other.fields[name] / 4 for name in ("vx", "vy")}
    added = other.fields | changed | {"surface": other.fields["surface"] / 4 + 3500}
    nothing = np.full((strip, own.grid.cols), np.nan, "f4")
    fields = {name: np.vstack([own.fields[name], nothing, added[name]]) for name in own.fields}
    fields["mask"] = np.nan_to_num(fields["mask"])
    moved = other.picks * [1, 1, 4] - [0, (own.grid.rows + strip) * own.grid.spacing, 0]
    return replace(
        own,
        grid=replace(own.grid, rows=len(fields["mask"])),
        fields=fields,
        bed=np.vstack([own.bed, nothing, other.bed]),
        picks=np.vstack([own.picks, moved]),
    )


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def scored(bed, truth, where=True):
    """Return the RMSE on the ice, and the share of it inside the 90% interval.

    Any wide interval covers, so errbed must also be under four times the error. Where a map happens
    to be nearly exact, a fifth of the thickness is allowed.
    """
    ice = (truth.fields["mask"] > 0) & where
    error = (bed.bed.values - truth.bed)[ice]
    thickness = (truth.fields["surface"] - truth.bed)[ice]
    assert rms(bed.errbed.values[ice]) < max(4 * rms(error), rms(thickness) / 5)
    return rms(error), float(np.mean(np.abs(error) <= 1.645 * bed.errbed.values[ice]))


def true_areas(bed):
    """Return the area of each cell on the ground, in m2."""
    projection = pyproj.Proj(bed.mapping.crs_wkt)
    lon, lat = projection(*np.meshgrid(bed.x, bed.y), inverse=True)
    return bed.spacing**2 / projection.get_factors(lon, lat).areal_scale


def make_region(folder, truth=None, *, unearthly=False):
    """The manifest of an `unearthly` glacier states what `prepare` would otherwise doubt."""
    folder.mkdir(exist_ok=True)
    manifest = (truth or small_glacier()).write(folder)
    if unearthly:
        text = manifest.read_text().replace("[surface]", "[surface]\nnodata = nan")
        text = text.replace("[prior]", '[prior]\nnodata = nan\nquantity = "bed"')
        manifest.write_text(text.replace("[[picks]]", '[[picks]]\nunits = "m"'))
    return bedres.prepare(manifest, folder / "region.nc")


def working_data(region, settings, split):
    working, _ = working_region(region, settings, split)
    return build_training_data(working, settings, working.split(split), working.length)


def without_picks(folder, truth):
    folder.mkdir(exist_ok=True)
    manifest = truth.write(folder)
    manifest.write_text(manifest.read_text().split("[[picks]]")[0])
    return bedres.prepare(manifest, folder / "region.nc")


def predicted(model, region, path, layout="bedmachine", **settings):
    chosen = {f"predict.{key}": value for key, value in settings.items()}
    return xr.load_dataset(bedres.predict(model, region, path, settings=chosen, layout=layout))


def weights(model):
    return (model / "weights.safetensors").read_bytes()


def read_table(path):
    """Return the columns of a table of glaciers: text as lists, and numbers as arrays."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        columns = {name: values for name, *values in zip(*csv.reader(file), strict=True)}
    return {
        name: values
        if name in ("id", "name", "note")
        else np.array([float(value or "nan") for value in values])
        for name, values in columns.items()
    }


def range_region(folder, truth, picks=None, mask="", grid=""):
    """Prepare a generated range, whose files are written unless they are there."""
    folder.mkdir(exist_ok=True)
    if not (folder / "dem.tif").exists():
        truth.write(folder)
    text = f'[surface]\npath = "dem.tif"\n[mask]\npath = "inventory.gpkg"\n{mask}\n[grid]\n'
    text += grid or f"bounds = {list(truth.grid.bounds)}\nspacing = {truth.grid.spacing}\n"
    if picks is not None:
        np.savetxt(folder / "picks.csv", picks, "%.1f", ",", header="x,y,thickness", comments="")
        text += f"\n[[picks]]\npath = 'picks.csv'\ncrs = '{truth.grid.crs}'\n"
    (folder / "manifest.toml").write_text(text)
    return bedres.prepare(folder / "manifest.toml", folder / "region.nc", overwrite=True)


def mapped(region, settings=FITTED):
    """Train on a region and map it, in its own folder."""
    model = bedres.train(region, region.with_name("model"), settings=settings, overwrite=True)
    return xr.load_dataset(
        bedres.predict(model, region, region.with_name("bed.nc"), overwrite=True)
    )
