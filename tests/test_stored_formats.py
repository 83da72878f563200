"""Files of every released format version go on opening, and giving the same bed.

Each folder in stored/ was written by that version from a synthetic glacier, with the trust in the
deep branch raised so that it counts. Never regenerate one.
"""

from pathlib import Path

import pytest
import xarray as xr

from glaciers import predicted


@pytest.mark.parametrize("version", ["v1"])
def test_a_stored_model_and_region_give_their_stored_bed(tmp_path, version):
    folder = Path(__file__).with_name("stored") / version
    bed = predicted(folder / "model", folder / "region.nc", tmp_path / "bed.nc")
    stored = xr.load_dataset(folder / "bed.nc")
    assert stored.correction.std() > 10
    xr.testing.assert_allclose(bed[list(stored)], stored, rtol=0, atol=0.05)
