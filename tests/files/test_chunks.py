import zlib

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

from bedres import BedresError
from bedres.files import chunks, netcdf
from bedres.grids.grid import Grid, Window
from bedres.region.file import RegionFile
from glaciers import make_region


@pytest.mark.parametrize("shape", [(1, 1), (40, 300), (520, 257)])
def test_the_library_reads_packed_chunks_which_are_no_larger_than_its_own(tmp_path, shape):
    grid, rng = Grid("EPSG:3413", 100.0, 0.0, 0.0, *shape), np.random.default_rng(0)
    bed = np.cumsum(rng.normal(size=shape), axis=1).astype(np.float32) + 1000
    bed[:, 270:] = np.nan
    fields, path = (
        {"bed": bed, "whole": bed.round(), "mask": (bed > 1000).astype("i1")},
        tmp_path / "a.nc",
    )
    with netcdf.create(path, grid, "") as file:
        for name, values in fields.items():
            netcdf.add_field(file, name, {}, values.dtype.str[1:], fill=None)
            netcdf.add_field(file, f"own_{name}", {}, values.dtype.str[1:], fill=None)[:] = values
    with chunks.ChunkFile(path) as file:
        file.store(chunks.pack_block(grid, grid.window, fields))
    with netCDF4.Dataset(path) as file, h5py.File(path) as raw:
        for name, values in fields.items():
            np.testing.assert_array_equal(np.asarray(file[name][:]), values, strict=True)
            ours, own = (raw[one].id.get_storage_size() for one in (name, f"own_{name}"))
            assert ours < 1.1 * own + 500


def test_bytes_of_noise_are_left_as_they_are_and_the_rest_is_compressed():
    grid = Grid("EPSG:3413", 100.0, 0.0, 0.0, 256, 256)
    values = np.random.default_rng(0).uniform(1024, 1030, grid.shape).astype("<f4")
    planes, packed = values.view(np.uint8).reshape(-1, 4).T, chunks.pack(values, grid)
    assert zlib.decompress(packed) == planes.tobytes()
    assert planes[0, :1000].tobytes() in packed
    assert len(packed) < 0.51 * values.nbytes


@pytest.mark.parametrize(
    ("saved", "direct"),
    [
        ({"chunksizes": (7, 20), "zlib": True, "shuffle": True}, True),
        ({"chunksizes": (7, 20), "zlib": True, "shuffle": True, "dtype": "f8"}, True),
        ({"chunksizes": (7, 20), "zlib": True, "shuffle": False}, False),
        ({"zlib": True, "shuffle": True, "fletcher32": True}, False),
        ({"contiguous": True}, False),
    ],
)
def test_a_region_reads_alike_however_it_was_saved(small_region, tmp_path, saved, direct):
    data = xr.load_dataset(small_region)
    data.to_netcdf(tmp_path / "a.nc", encoding={"vx": saved, "mask": saved})
    window = Window(5, 19, 72, 85)
    with RegionFile(tmp_path / "a.nc") as region:
        assert ("vx" in region._chunks.fields) == direct
        for name in ("vx", "mask"):
            np.testing.assert_array_equal(region.read(name, window), data[name][window.slices])


def test_a_chunk_that_was_left_out_is_holes_and_a_damaged_one_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "CHUNK", 8)
    path = make_region(tmp_path)
    with h5py.File(path) as file:
        velocity, start = file["vx"][:], file["surface"].id.get_chunk_info(0).byte_offset
        assert file["vx"].id.get_num_chunks() < file["surface"].id.get_num_chunks()
    with path.open("rb+") as file:
        file.seek(start + 20)
        file.write(bytes(9))
    with RegionFile(path) as region:
        np.testing.assert_array_equal(region.read("vx"), velocity)
        with pytest.raises(BedresError, match=r"region\.nc: surface is damaged"):
            region.read("surface")
