import subprocess
import sys
from pathlib import Path

import bedres


def test_the_stub_matches_the_extension(tmp_path):
    # Only the stub is copied, so that mypy does not follow the package's imports into torch.
    stubs = tmp_path / "stubs" / "bedres"
    stubs.mkdir(parents=True)
    (stubs / "__init__.pyi").touch()
    (stubs / "_core.pyi").write_text(Path(bedres.__file__).with_name("_core.pyi").read_text())
    (tmp_path / "mypy.ini").write_text("[mypy]\nmypy_path = stubs\n")
    arguments = "-m", "mypy.stubtest", "bedres._core", "--mypy-config-file", "mypy.ini"
    assert "Success" in subprocess.check_output(
        [sys.executable, *arguments], cwd=tmp_path, text=True
    )
