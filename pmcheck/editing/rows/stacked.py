"""The rows of several observed variables as one vector, so that a change need not know that there are several."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmcheck.errors import NotApplicable
from pmcheck.graph.variables import Variables, arguments_of

_SEVERAL = "pmcheck makes this change only to one observed variable, and the model has several"


class Stacked:
    """With one observed variable, everything stays as it is."""

    def __init__(self, variables: Variables) -> None:
        self.laws = [v.law for v in variables.observed]
        self._shapes = [v.start.shape for v in variables.observed]
        ends = np.cumsum([0, *(v.start.size for v in variables.observed)]).tolist()
        self._parts = list(map(slice, ends, ends[1:]))

    @property
    def only_law(self) -> Variable:
        if len(self.laws) > 1:
            raise NotApplicable(_SEVERAL)
        return self.laws[0]

    def joined(self, parts: Iterable[Variable]) -> Variable:
        """From a graph for each variable, which may broadcast."""
        if len(self.laws) == 1:
            return next(iter(parts))
        return pt.concatenate([pt.broadcast_to(v, shape).ravel() for v, shape in zip(parts, self._shapes, strict=True)])

    def split(self, graph: Any) -> list[Any]:
        """The way back. What is the same for all rows stays whole."""
        if len(self.laws) == 1 or all(pt.as_tensor(graph).type.broadcastable[:1]):
            return [graph] * len(self.laws)
        parts = zip(self._parts, self._shapes, strict=True)
        return [graph[part] if len(shape) == 1 else graph[part].reshape(shape) for part, shape in parts]

    def split_law(self, law: Variable) -> list[Variable]:
        if len(self.laws) == 1:
            return [law]
        if not hasattr(law.owner.op, "rng_fn"):
            raise NotApplicable(_SEVERAL)
        return [law.owner.op(*own) for own in zip(*map(self.split, arguments_of(law)), strict=True)]
