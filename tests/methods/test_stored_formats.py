"""Files of every released format version go on opening, and giving the same bed.

stored/v1 was written by release fd1efb7 and stored/v2 by c3abef4, from synthetic glaciers.
stored/v3 holds version 3 of the region and the model. Never regenerate those of a release.
A case that lacks a model or a region takes that of the folder above.

    .             the default preset, with the CNN's shrinkage weight raised so that it counts
    paper         the paper's DeepLabV3+. Its large tensors repeat 61 values, so that they compress
    seen-prior    the prior is a spline through the picks, and through one line that the user lacks.
                  In v2 the picks state errors, and ten of them are on a wrong reflector
    no-prior      a valley glacier with a DEM and an outline alone
    no-picks      four glaciers of an inventory, with no radar
    regimes       two surveys of unlike ice, on one grid
    bandpass      release 0.1's default, in a model of version 2
    other-region  the model of seen-prior, on a region that it was not trained on

BEDRES_RELEASED may name a folder of more such cases, made from real data.
"""

import json
import lzma
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bedres
from bedres import settings
from bedres.methods import model_folder
from bedres.simulation.ensemble_file import read_volumes
from glaciers import predicted, true_areas

STORED = Path(__file__).parents[1] / "stored"
CASES = [
    *("v1", "v1/paper", "v1/seen-prior"),
    *("v2", "v2/paper", "v2/seen-prior", "v2/no-prior", "v2/bandpass", "v2/other-region"),
    *("v3", "v3/no-picks", "v3/regimes"),
]
# In metres. Release 0.1 hardly changes a prior that has seen the picks.
SMALL_CORRECTIONS = {STORED / "v1" / "seen-prior": 2, STORED / "v1" / "paper": 9}


def inputs(folder, tmp_path):
    """Return a case's model, with its weights unpacked, and its region."""
    owner = folder.with_name("seen-prior") if folder.name == "other-region" else folder
    model, region = owner / "model", folder / "region.nc"
    if (packed := model / "weights.safetensors.xz").exists():
        model = shutil.copytree(model, tmp_path / "unpacked")
        (model / packed.stem).write_bytes(lzma.decompress(packed.read_bytes()))
    return model, region if region.exists() else folder.parent / "region.nc"


def assert_gives_its_bed(folder, tmp_path):
    bed = predicted(*inputs(folder, tmp_path), tmp_path / f"{folder.name}.nc")
    stored = xr.load_dataset(folder / "bed.nc")
    # Far more than the tolerance of the bed is the model's own work.
    own_work = stored.correction.fillna(stored.thickness).where(stored.mask == 2)
    assert own_work.std() > SMALL_CORRECTIONS.get(folder, 10)
    xr.testing.assert_allclose(bed[list(stored)], stored, rtol=0, atol=0.05)


@pytest.mark.parametrize("case", CASES)
def test_a_stored_model_and_region_give_their_stored_bed(tmp_path, case):
    assert_gives_its_bed(STORED / case, tmp_path)


def test_released_files_of_a_real_glacier_give_their_stored_bed(tmp_path):
    if "BEDRES_RELEASED" not in os.environ:
        pytest.skip("BEDRES_RELEASED does not name a folder of released files")
    releases = [path.parent for path in Path(os.environ["BEDRES_RELEASED"]).rglob("bed.nc")]
    assert releases
    for folder in releases:
        assert_gives_its_bed(folder, tmp_path)


def test_a_setting_that_a_model_lacks_takes_the_value_it_was_made_under(tmp_path):
    folder = shutil.copytree(STORED / "v1", tmp_path / "lacking")
    path = folder / "model" / "model.json"
    record = json.loads(path.read_text())
    del record["settings"]["predict"], record["settings"]["loss"]["velocity_factor"]
    path.write_text(json.dumps(record))
    assert model_folder.read(folder / "model") == model_folder.read(STORED / "v1" / "model")
    assert_gives_its_bed(folder, tmp_path)


@pytest.mark.parametrize("stack", ["bandpass", "paper"])
def test_every_setting_has_a_value_for_models_that_lack_it(stack):
    made_under = settings.completed({"features": {"stack": stack}})
    assert settings.validate(made_under, "test").flat().keys() == settings.load().flat().keys()


@pytest.mark.parametrize("case", ["v2", "v2/seen-prior", "v3"])
def test_a_stored_ensemble_opens_and_its_seed_gives_its_members(tmp_path, case):
    folder = STORED / case
    stored = xr.load_dataset(folder / "beds.nc")
    again = bedres.simulate(folder / "model", folder / "region.nc", tmp_path / "beds.nc", count=2)
    assert stored.bedres_ensemble_version == 1
    assert (stored.bed[0] - stored.bed[1]).std() > 10
    np.testing.assert_array_equal(read_volumes(folder / "beds.nc")[:, 0], stored.volume)
    # Release c3abef4 stored the volumes on the map, and not those on the ground.
    for name in ("volume", "volume_above_flotation") if case.startswith("v2") else ():
        stored[name] *= true_areas(stored).mean() / stored.spacing**2
    xr.testing.assert_allclose(xr.load_dataset(again), stored, rtol=0, atol=0.05)
