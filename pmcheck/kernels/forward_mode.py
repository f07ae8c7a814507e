"""Derivatives of a map whose outputs all depend on many variables, by carrying them forward through its operations.

Written out as expressions, the second derivatives of a mixture with twenty points take minutes to build. So pytensor
differentiates each kind of operation once, and those partial derivatives are multiplied together as numbers.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from pmcheck.kernels.derivative import with_derivatives
from pmcheck.kernels.expr import ZERO, Node, apply, substitute, var, walk
from pmcheck.kernels.jit import compiled
from pmcheck.kernels.native import Kernel, SmoothMap, compile_kernel

_SLOTS = var("operand", 0), var("operand", 1)


@compiled
def _forward(operands: np.ndarray, partials: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Fill in each step's gradient and Hessian from those of its operands, a and b. The variables come first."""
    n_variables = first.shape[1]
    for step in range(len(operands)):
        at = n_variables + step
        a = operands[step, 0]
        b = operands[step, 1]
        in_a, in_b, in_aa, in_ab, in_bb = partials[step]
        for i in range(n_variables):
            first[at, i] = in_a * first[a, i] + in_b * first[b, i]
            left = in_aa * first[a, i] + in_ab * first[b, i]
            right = in_ab * first[a, i] + in_bb * first[b, i]
            for j in range(n_variables):
                bent = left * first[a, j] + right * first[b, j]
                second[at, i, j] = in_a * second[a, i, j] + in_b * second[b, i, j] + bent


@functools.cache
def _partials(op: Any, pattern: tuple[Node, ...]) -> list[Node]:
    return with_derivatives(apply(op, *pattern), _SLOTS)[1:]


class ForwardModeMap(SmoothMap):
    """A `SmoothMap` that is quicker to build and slower to evaluate."""

    @functools.cached_property
    def _tape(self) -> tuple[Kernel, np.ndarray, np.ndarray] | None:
        """None if some operation has more than two operands."""
        steps = [node for node in walk(self.outputs) if node.args]
        if any(len(node.args) > 2 for node in steps):
            return None
        place = {node: k for k, node in enumerate([*self.variables, *steps])}  # constants get the last row, of zeros
        operands = np.full((len(steps), 2), len(place))
        partials = []
        for k, node in enumerate(steps):
            operands[k, : len(node.args)] = [place.get(a, len(place)) for a in node.args]
            pattern = tuple(slot if a.variables else a for slot, a in zip(_SLOTS, node.args, strict=False))
            partials += substitute(_partials(node.op, pattern), dict(zip(_SLOTS, [*node.args, ZERO], strict=False)))
        rows = np.array([place.get(node, len(place)) for node in self.outputs])
        return compile_kernel((*self.outputs, *partials), self.variables), operands, rows

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._tape is None:
            return super().derivatives(x)
        kernel, operands, rows = self._tape
        p = len(self.variables)
        numbers = kernel.at(x)
        size = p + len(operands) + 1
        first = np.eye(size, p)
        second = np.zeros((size, p, p))
        _forward(operands, numbers[len(rows) :].reshape(-1, 5), first, second)
        return numbers[: len(rows)], first[rows], second[rows]
