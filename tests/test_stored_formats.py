"""Files of every released format version go on opening, and giving the same bed.

Each folder in stored/ was written by that version from a synthetic glacier, with the trust in the
deep branch raised so that it counts. Never regenerate one. BEDRES_RELEASED may name a folder
of more such folders, made from real data.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bedres
from bedres import settings
from bedres.learning import model_folder
from bedres.simulation.ensemble_file import read_volumes
from glaciers import predicted

STORED = Path(__file__).with_name("stored")


def assert_gives_its_bed(folder, tmp_path):
    bed = predicted(folder / "model", folder / "region.nc", tmp_path / f"{folder.name}.nc")
    stored = xr.load_dataset(folder / "bed.nc")
    assert stored.correction.std() > 10
    xr.testing.assert_allclose(bed[list(stored)], stored, rtol=0, atol=0.05)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_stored_model_and_region_give_their_stored_bed(tmp_path, version):
    assert_gives_its_bed(STORED / version, tmp_path)


def test_released_files_of_a_real_glacier_give_their_stored_bed(tmp_path):
    if "BEDRES_RELEASED" not in os.environ:
        pytest.skip("BEDRES_RELEASED does not name a folder of released files")
    releases = [path.parent for path in Path(os.environ["BEDRES_RELEASED"]).glob("*/bed.nc")]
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


def test_a_stored_ensemble_opens_and_its_seed_gives_its_members(tmp_path):
    folder = STORED / "v2"
    stored = xr.load_dataset(folder / "beds.nc")
    again = bedres.simulate(folder / "model", folder / "region.nc", tmp_path / "beds.nc", count=2)
    assert stored.bedres_ensemble_version == 1
    assert (stored.bed[0] - stored.bed[1]).std() > 10
    xr.testing.assert_allclose(xr.load_dataset(again), stored, rtol=0, atol=0.05)
    np.testing.assert_array_equal(read_volumes(folder / "beds.nc")[:, 0], stored.volume)
