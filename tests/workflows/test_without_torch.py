"""Importing PyTorch takes longer than mapping a small glacier does."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from glaciers import valley_glacier

STORED = Path(__file__).parents[1] / "stored" / "v4"


def run_without_torch(call):
    program = f"import sys, bedres; bedres.{call}; assert 'torch' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_glacier_without_radar_needs_none(tmp_path):
    truth = valley_glacier()
    manifest = replace(truth, picks=truth.picks[:0]).write(tmp_path)
    manifest.write_text(manifest.read_text().split("[[picks]]")[0])
    run_without_torch(f"run({str(manifest)!r}, {str(tmp_path / 'result')!r}, members=2)")
    assert (tmp_path / "result" / "beds.nc").exists()


def test_a_stored_model_with_a_cnn_maps_without_it(tmp_path):
    paths = STORED / "model", STORED / "region.nc", tmp_path / "bed.nc"
    run_without_torch(f"predict{tuple(map(str, paths))}")
    assert paths[2].exists()
