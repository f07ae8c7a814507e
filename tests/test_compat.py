"""The names that pmcheck takes from below other libraries' documented interfaces. A failure here names the one that
a release has moved."""

import ast
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytest

import pmcheck
from pmcheck import compat

LIBRARIES = ("pymc", "pytensor", "numba", "llvmlite", "scipy")


@pytest.mark.parametrize("name", compat.HOMES)
def test_the_library_still_has(name):
    assert getattr(compat, name) is not None


def test_a_name_that_has_moved_is_told_plainly(monkeypatch):
    monkeypatch.setitem(compat.HOMES, "support_point", "pymc.distributions:elsewhere")
    with pytest.raises(pmcheck.PmcheckError, match="this release of pymc does not have"):
        compat.support_point  # noqa: B018


def test_numba_still_takes_the_options():
    assert numba.njit(**compat.WITHOUT_REFERENCE_COUNTS, **compat.WITHOUT_C_WRAPPER)(lambda x: x + 1)(1) == 2
    inner = numba.njit(**compat.WITHOUT_PYTHON_WRAPPER)(lambda x: x + 1)
    assert numba.njit(lambda x: 2 * inner(x))(1) == 4


def test_nuts_still_calls_a_compiled_function_by_these_attributes():
    class Far(compat.CompiledLogp):
        def value_and_gradient(self, point):
            return -0.5 * ((point - 50) ** 2).sum(), 50 - point

    with pm.Model() as model:
        pm.Flat("u", shape=1)
    point = {"u": np.array([48.0])}
    nuts = pm.NUTS(model.value_vars, model=model, logp_dlogp_func=Far(), initial_point=point, rng=1)
    point, (statistics,) = nuts.step(point)
    assert statistics["model_logp"] == pytest.approx(-0.5 * (point["u"].item() - 50) ** 2)


def test_no_other_file_imports_a_private_name_or_one_of_these():
    homes = {home.replace(":", ".").strip(".") for home in compat.HOMES.values()}
    found = []
    for path in Path(pmcheck.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(LIBRARIES):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                found += [(path.name, name) for name in names if "._" in name or name in homes]
    assert found == []
