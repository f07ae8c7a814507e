"""numba's cache only saves time, so the loops must work where it cannot be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pmcheck

SCRIPT = """
import os, numpy as np, pymc
os.environ["HOME"] = os.environ["XDG_CACHE_HOME"] = os.path.abspath("blocked")
from pmcheck import check, fit
from pmcheck.integration import loops
total = np.zeros((1, 1, 1))
loops.weighted_sums(np.array([0, 2]), np.ones((2, 1)), np.array([[1.0], [2.0]]), total)
print(os.path.relpath(loops.__file__).split(os.sep)[0], total.item())
"""


@pytest.mark.processes
def test_the_loops_run_where_no_cache_can_be_written(tmp_path):
    """A file is put in the place of each folder, which stops even a user whom permissions do not."""
    copy = shutil.copytree(Path(pmcheck.__file__).parent, tmp_path / "pmcheck", ignore=lambda *_: ["__pycache__"])
    for module in list(copy.rglob("*.py")):
        (module.parent / "__pycache__").touch()
    (tmp_path / "blocked").touch()
    environment = os.environ.copy()
    environment.pop("NUMBA_CACHE_DIR", None)
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["pmcheck", "3.0"], done.stderr
