"""The user's own layers, from the manifest to the map."""

import numpy as np
import pytest

import bedres
from bedres import BedresError
from bedres.files import netcdf
from bedres.kernels.filters import smooth
from bedres.region.file import RegionFile
from glaciers import FITTED, make_region, predicted, scored, small_glacier, with_fields

TRUTH = with_fields(small_glacier(), prior=None, vx=None, vy=None, smb=None, dhdt=None)
GRAVITY = smooth(TRUTH.bed, 1.5)
SECTION = '[[covariates]]\nname = "Gravity"\npath = "layer.nc"\n'


def with_layer(folder, layer, units="m", section=SECTION):
    folder.mkdir(exist_ok=True)
    with netcdf.create(folder / "layer.nc", TRUTH.grid, "A layer") as file:
        netcdf.add_field(file, "z", {"units": units})[:] = layer
    manifest = TRUTH.write(folder)
    manifest.write_text(manifest.read_text() + section)
    return bedres.prepare(manifest, folder / "region.nc")


def trained(region):
    model = bedres.train(region, region.with_name("model"), settings=FITTED)
    return model, predicted(model, region, region.with_name("bed.nc"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return trained(make_region(tmp_path_factory.mktemp("plain"), TRUTH))[1]


@pytest.fixture(scope="module")
def informed(tmp_path_factory):
    return trained(with_layer(tmp_path_factory.mktemp("informed"), GRAVITY))


def test_a_layer_that_knows_the_bed_helps(plain, informed):
    error, covered = scored(informed[1], TRUTH)
    assert error < 0.85 * scored(plain, TRUTH)[0] and covered > 0.8


def test_a_layer_of_noise_costs_little(plain, tmp_path):
    noise = smooth(np.random.default_rng(0).normal(size=TRUTH.grid.shape), 6)
    _, bed = trained(with_layer(tmp_path, noise, "mGal"))
    assert scored(bed, TRUTH)[0] < 1.1 * scored(plain, TRUTH)[0]


def test_its_datum_and_its_unit_of_length_do_not_matter(informed, tmp_path):
    model, bed = informed
    region = with_layer(tmp_path, (GRAVITY + 50) / 1000, "km")
    np.testing.assert_allclose(predicted(model, region, tmp_path / "b.nc").bed, bed.bed, atol=0.1)


def test_its_edge_leaves_no_wall(informed, tmp_path):
    model, whole = informed
    layer = np.where(np.arange(TRUTH.grid.cols) < 55, GRAVITY, np.nan)
    bed = predicted(model, with_layer(tmp_path, layer), tmp_path / "bed.nc")
    cut, usual = (np.abs(np.diff(one.bed.values[:, 50:61])).mean(axis=0) for one in (bed, whole))
    assert cut.max() < 1.3 * usual.max()


def test_a_model_names_the_layer_that_a_region_lacks(informed, tmp_path):
    with pytest.raises(BedresError, match=r"lacks \[\[covariates\]\] gravity, which the model"):
        bedres.predict(informed[0], make_region(tmp_path, TRUTH), tmp_path / "bed.nc")


def test_a_region_holds_it_and_changes_with_it(tmp_path, caplog):
    paths = [with_layer(tmp_path / str(n), GRAVITY * n, "mGal") for n in (1, 2)]
    with RegionFile(paths[0]) as first, RegionFile(paths[1]) as second:
        np.testing.assert_allclose(first.read("covariate_gravity"), GRAVITY, atol=1e-3)
        assert first.fingerprint != second.fingerprint
        assert "layer.nc" in [one.name for one in first.provenance.inputs]
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('[[covariates]]\npath = "layer.nc"\n', r"covariates\]\] number 1: give it a name"),
        (SECTION.replace("Gravity", "a/b"), "letters, digits and underscores"),
        (SECTION + SECTION.lower(), "have the same name"),
        (SECTION.replace("layer", "later"), r"no such file, for \[\[covariates\]\] gravity"),
    ],
)
def test_a_bad_section_is_refused(tmp_path, section, message):
    with pytest.raises(BedresError, match=message):
        with_layer(tmp_path, GRAVITY, section=section)
