import os
import shutil
import subprocess
import sys

import pytest

from benchmarks.harness.running import ROOT

CODE = "import numpy; from torchbnp.kernels import scans; print(scans.pick(numpy.ones(4), 0.6), scans.__file__)"


@pytest.mark.parametrize("writable", [False, pytest.param(True, marks=pytest.mark.soak)])
def test_compiled_code_runs_with_nowhere_to_cache(tmp_path, writable):
    shutil.copytree(ROOT / "torchbnp", tmp_path / "torchbnp", ignore=shutil.ignore_patterns("__pycache__"))
    # Files where the folders would be, since permissions do not bind every user.
    (home := tmp_path / "home").touch()
    if not writable:
        (tmp_path / "torchbnp/kernels/__pycache__").touch()
    environment = {**os.environ, "HOME": str(home), "XDG_CACHE_HOME": str(home), "PYTHONPATH": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)
    printed = subprocess.check_output([sys.executable, "-c", CODE], cwd=tmp_path, env=environment, text=True)
    assert printed.strip() == f"2 {tmp_path / 'torchbnp/kernels/scans.py'}"
    assert any(tmp_path.rglob("*.nbi")) == writable
