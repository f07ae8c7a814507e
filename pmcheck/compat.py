"""Every name that pmcheck takes from below the documented interface of PyMC, pytensor, numba or SciPy.

A release may move any of them, and `tests/test_compat.py` then says which. Each is imported on first use. Operators
are recognised elsewhere by their class names, which needs no entry here: one that is renamed is not understood, and
every reading is verified.
"""

from __future__ import annotations

import functools
import importlib
import sys
from typing import Any

import numpy as np

from pmcheck.errors import PmcheckError

HOMES = {
    "CheckParameterValue": "pymc.logprob.utils:CheckParameterValue",
    "MeasurableOp": "pymc.logprob.abstract:MeasurableOp",
    "MinibatchRandomVariable": "pymc.variational.minibatch_rv:MinibatchRandomVariable",
    "QuadPotentialDiag": "pymc.step_methods.hmc.quadpotential:QuadPotentialDiag",
    "default_transform": "pymc.distributions.transforms:_default_transform",
    "find_constants": "pymc.backends.arviz:find_constants",
    "law_mean": "pymc.distributions.moments.means:mean",
    "support_point": "pymc.distributions.distribution:support_point",
    "MethodNotDefined": "pytensor.graph.utils:MethodNotDefined",
    "ScalarInnerGraphOp": "pytensor.scalar.basic:ScalarInnerGraphOp",
    "core_node": "pytensor.tensor.blockwise:Blockwise._create_dummy_core_node",
    "numba_events": "numba.core.event:",
    "special_capsules": "scipy.special.cython_special:__pyx_capi__",
}
"""For each name here, its module and its attribute there."""
WITHOUT_REFERENCE_COUNTS = {"_nrt": False}
WITHOUT_C_WRAPPER = {"no_cfunc_wrapper": True}
WITHOUT_PYTHON_WRAPPER = {"no_cpython_wrapper": True}
"""Options of `numba.njit`."""


def __getattr__(name: str) -> Any:
    if name not in HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, _, path = HOMES[name].partition(":")
    try:
        return functools.reduce(getattr, filter(None, path.split(".")), importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        library = module.partition(".")[0]
        raise PmcheckError(
            f"pmcheck needs `{module}.{path}`, which this release of {library} does not have. Update pmcheck, or "
            f"install an earlier {library}."
        ) from error


def numba_is_loaded() -> bool:
    return HOMES["numba_events"].partition(":")[0] in sys.modules


class CompiledLogp:
    """The attributes by which `pm.NUTS` calls a model's compiled function, so that any function can stand for one."""

    dtype = "float64"
    _raveled_inputs = True

    @property
    def _extra_vars_shared(self) -> dict[str, Any]:
        return {}

    def _pytensor_function(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return self.value_and_gradient(point)

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        raise NotImplementedError


class OptionalStarts(dict):
    """For a model's `rvs_to_initial_values`. PyMC's samplers look each start up by its variable, and find it.

    `copy`, `do`, `observe` and `compute_log_likelihood` refuse a model if `values()` holds a start, since they would
    lose it. These starts only save time, so none is listed there.
    """

    def values(self) -> Any:
        return dict.fromkeys(self).values()
