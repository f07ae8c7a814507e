"""A model's parameters: the vector θ that is maximised, and the views of it that users see."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from pmcheck.kernels.expr import Node, evaluate, var
from pmcheck.kernels.native import SmoothMap


def thetas(n: int) -> list[Node]:
    """The variables that stand for the unconstrained parameters."""
    return [var("theta", j) for j in range(n)]


@dataclass(frozen=True, eq=False)
class ParameterBlock:
    """The part of θ that belongs to one free variable of the user's model, and that variable's value."""

    name: str
    positions: slice
    raw_shape: tuple[int, ...]
    value: np.ndarray
    """Expressions in θ, shaped like the variable."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """θ is unconstrained, as PyMC's samplers see it, unless `origins.py` has centred a covariate. The other views are
    expressions in it."""

    names: list[str]
    start: np.ndarray
    bounded: np.ndarray
    """Whether each θ stands for something whose range has an edge."""
    blocks: tuple[ParameterBlock, ...]
    reported: dict[str, Node]
    """What `Fit.params` shows."""
    canonical: dict[str, Node]
    """One for each θ: the user's scale, with variances and covariances in place of scales where that is one to one."""
    log_prior: Node | str
    """Without Jacobians; or why it cannot be evaluated."""
    log_jacobian: Node | str = "The parameters have no priors."
    """What makes that prior a density of θ; or why no such density is known."""
    natural: tuple[Node, ...] = ()
    """Where θ is centred: the counterparts of `canonical` at the centre, whose scores are far from collinear."""
    declared: tuple[Node, ...] = ()
    """Where θ is centred: what PyMC's samplers see."""
    inverse: tuple[Node, ...] = ()
    """And θ from that."""

    def __len__(self) -> int:
        return len(self.start)

    @functools.cached_property
    def to_reported(self) -> SmoothMap:
        return SmoothMap(list(self.reported.values()), thetas(len(self)))

    @functools.cached_property
    def to_log_prior(self) -> SmoothMap:
        assert not isinstance(self.log_prior, str)
        return SmoothMap([self.log_prior], thetas(len(self)))

    @functools.cached_property
    def to_canonical(self) -> SmoothMap:
        return SmoothMap(list(self.canonical.values()), thetas(len(self)))

    @functools.cached_property
    def to_natural(self) -> SmoothMap:
        return SmoothMap(self.natural, thetas(len(self))) if self.natural else self.to_canonical

    @functools.cached_property
    def to_declared(self) -> SmoothMap:
        return SmoothMap(self.declared or thetas(len(self)), thetas(len(self)))

    def from_declared(self, declared: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        if not self.inverse:
            return declared
        return np.array(evaluate(self.inverse, dict(zip(thetas(len(self)), declared.T, strict=True)))).T

    def as_declared(self, theta: np.ndarray) -> np.ndarray:
        return self.to_declared(theta) if self.declared else theta[: len(self)]
