"""The tutorials' commands, run as written with short training, on stand-ins and on real data."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from nbclient import NotebookClient

from bedres.cli import commands
from benchmarks.cases import Case
from benchmarks.mountain_range import generate
from glaciers import QUICK, read_table, valley_glacier
from sources.builders import MANIFESTS, write_csv
from workflows.test_merge import GRID, scene, write_product

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(MANIFESTS, tmp_path / "data-manifests")


def follow(page):
    """Run every line of the page's shell blocks, and return what they printed."""
    blocks = re.findall(r"```sh\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.S)
    printed = ""
    for line in "".join(blocks).splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "cp":
            shutil.copy(*words)
            continue
        if program == "python":
            subprocess.run([sys.executable, ROOT / words[0], *words[1:]], check=True)
            continue
        assert program == "bedres"
        if words[0] in ("train", "run"):
            words += [f"--set={key}={value}" for key, value in QUICK.items()]
        result = CliRunner().invoke(commands, words)
        assert result.exit_code == 0, (line, result.output, result.exception)
        printed += result.output
    return printed


def real(name):
    if not (found := list(Path(os.environ.get("BEDRES_DATA", ".")).rglob(name))):
        pytest.skip(f"BEDRES_DATA does not hold {name}")
    return found[0]


@pytest.mark.parametrize("data", ["generated", "real"])
def test_the_outlet_tutorial(clone, data):
    product = Path("BedMachineGreenland-v6.nc")
    if data == "real":
        product.symlink_to(real("bedmachine-greenland-v6.nc"))
    else:
        write_product(product)
        rows, cols = (cells.ravel() for cells in np.mgrid[22:88, 10:70:12])
        thickness = scene(GRID)["thickness"][rows, cols] + 40 * np.sin(rows / 9)
        write_csv(Path("picks.csv"), {"x": GRID.x[cols], "y": GRID.y[rows], "thickness": thickness})
        text = f"[bedmachine]\npath = '{product}'\n[[picks]]\npath = 'picks.csv'\ncrs = 3413\n"
        (clone / "outlet.toml").write_text(text)
    printed = follow("tutorial-outlet.md")
    assert "Validated RMSE" in printed and "outlet/model is already complete" in printed
    assert all(Path(name).exists() for name in ("report/report.html", "seam.png", "outlet/beds.nc"))
    assert abs(xr.load_dataset("new.nc").bed - xr.load_dataset(product).bed).max() > 10


def test_twenty_picks_that_bedmachine_has_seen_do_not_spoil_it(clone):
    """They are too few to test it by. Taken for interpolated, it would be 2.6 times as wrong."""
    Path("BedMachineGreenland-v6.nc").symlink_to(real("bedmachine-greenland-v6.nc"))
    whole = Case.whole(Path(shutil.copy(clone / "outlet.toml", ".")).resolve())
    kept = np.random.default_rng(0).choice(len(whole.picks), 20, replace=False)
    case = whole.keeping(np.isin(np.arange(len(whole.picks)), kept))
    assert case.run().rmse < 1.2 * case.prior_rmse


def test_the_valley_tutorial():
    follow("tutorial-valley.md")
    truth = valley_glacier()
    volume = (truth.fields["surface"] - truth.bed).sum() * truth.grid.spacing**2 / 1e9
    assert xr.load_dataset("beds.nc").volume_km3_p50 == pytest.approx(volume, rel=0.2)
    assert {"thk", "usurf", "icemask", "thkobs"} <= set(xr.load_dataset("igm.nc"))


def test_the_range_tutorial_on_the_oetztal():
    real("rgi_oetztal.shp")
    follow("tutorial-range.md")
    table = read_table(Path("beds.glaciers.csv"))
    # Farinotti et al. 2019 have 6.71 km3.
    assert len(table["id"]) == 20
    assert table["volume_km3_p05"].sum() < 6.71 < table["volume_km3_p95"].sum()


def test_the_notebook(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(Path.cwd()))
    notebook = nbformat.read(ROOT / "examples" / "arrays.ipynb", 4)
    slow = "from bedres.runtime import console; import time\n"
    slow += (
        "bar = console.progress('<Slow>', 2); advance = bar.__enter__(); time.sleep(0.3); advance()"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(slow))
    NotebookClient(notebook).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert '&lt;Slow&gt; <progress value="1" max="2">' in outputs[-1].data["text/html"]
    printed = "".join(output.get("text", "") for output in outputs)
    own, prior = map(int, re.search(r"RMSE: (\d+) m. The prior's: (\d+) m", printed).groups())
    assert own < prior / 2 and "Volume: " in printed


def test_the_job_array_and_the_gathering_of_its_summaries():
    page = (DOCS / "hpc.md").read_text().partition("## A job array")[2]
    script, gather = re.findall(r"```\w+\n(.*?)```", page, re.S)[:2]
    Path("a range.toml").write_text('[surface]\npath = "dem.tif"\n[mask]\npath = "inventory.gpkg"')
    Path("manifests.txt").write_text("other.toml\na range.toml\n")
    generate(3).write(Path.cwd())
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = os.environ | {"SLURM_ARRAY_TASK_ID": "2", "PATH": path}
    subprocess.run(["bash", "-c", script], check=True, env=variables)
    exec(gather, {})
    row = pd.read_parquet("summaries.parquet").loc["a range"]
    assert row.volume_km3_p05 < row.ice_volume_km3 < row.volume_km3_p95


def test_the_range_tutorial(clone):
    (clone / "mountain-range.toml").replace(clone / "oetztal.toml")
    truth = generate(4)
    truth.write(Path.cwd())
    printed = follow("tutorial-range.md")
    assert "no radar checks this model" in printed and "No radar checked this bed" in printed
    assert "Volume above flotation (km3)" in printed
    with rasterio.open("bed.tif") as bed:
        assert [bed.descriptions[band] for band in (0, 1, 3)] == ["bed", "thickness", "errbed"]
    table, ranges = (read_table(Path(f"{name}.glaciers.csv")) for name in ("bed", "beds"))
    assert table["id"] == ranges["id"] == truth.ids
    assert (ranges["volume_km3_p05"] < table["volume_km3"]).all()
    assert (ranges["volume_km3_p95"] > table["volume_km3"]).all()
    assert table["volume_km3"].sum() == pytest.approx(truth.thickness.sum() * 2500 / 1e9, rel=0.35)
