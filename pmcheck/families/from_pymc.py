"""A PyMC distribution that the user hands in as a family, evaluated with NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.errors import DataError
from pmcheck.graph.evaluate.program import Program


def is_pymc_law(given: Any) -> bool:
    return isinstance(given, Variable)


class ScalarLaw:
    def __init__(self, law: Variable) -> None:
        if law.owner is None or not hasattr(law.owner.op, "ndim_supp") or law.ndim or "float" not in law.dtype:
            raise DataError("A PyMC family must be one continuous scalar distribution, such as pm.Laplace.dist(0, 1).")
        if named := [v.name for v in ancestors(law.owner.inputs) if v.name and v.owner]:
            raise DataError(f"A PyMC family needs numbers as its parameters, but this one depends on `{named[0]}`.")
        self.law = law
        value = pt.vector("value")
        try:
            self._logp = Program([value], [pm.logp(law, value)])
        except NotImplementedError as error:
            raise DataError(f"The PyMC family has no density: {error}") from None

    def logp(self, x: np.ndarray) -> np.ndarray:
        return self._logp(x)[0]

    def draws(self, n: int) -> np.ndarray:
        """Always the same ones."""
        try:
            return Program([], [change_dist_size(self.law, (n,))])()[0]
        except (NotImplementedError, ValueError) as error:
            raise DataError(f"The PyMC family cannot be drawn from: {error}") from None

    def spelling(self) -> tuple[str, list[str]]:
        node = self.law.owner
        name = type(node.op).__name__.strip("_").removesuffix("RV")
        values = Program([], node.op.dist_params(node))() if hasattr(node.op, "rng_fn") else []
        return name, [f"{float(value):g}" for value in values if np.ndim(value) == 0]
