"""A row's density and its derivatives as compiled kernels, and any function of a row at nodes of its effects."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmcheck.errors import UnsupportedModelError
from pmcheck.hierarchy.normal_form import Effect, Hierarchy
from pmcheck.integration import loops
from pmcheck.integration.sample import Sample
from pmcheck.kernels.derivative import across_kinks, gradient, has_branches, with_derivatives
from pmcheck.kernels.expr import Node, apply, switch
from pmcheck.kernels.native import Kernel, compile_kernel, padded

OVERFLOWED = 1e100
"""A derivative beyond this counts as infinite: products of three such numbers must still be finite."""


def _finite(value: Node) -> Node:
    """It overflows only at a node without weight. There it counts as zero, so that it cannot spoil a sum."""
    return switch(apply("lt", apply("abs", value), OVERFLOWED), value, 0)


def guarded(outputs: Sequence[Node]) -> tuple[Node, ...]:
    """A log density and its derivatives. An undefined density counts as impossible."""
    value, *rest = outputs
    return switch(apply("lt", value, math.inf), value, -math.inf), *map(_finite, rest)


@functools.lru_cache(maxsize=256)
def finite_kernel(expressions: tuple[Node, ...], fixed: tuple[Node, ...], latent: tuple[Node, ...]) -> Kernel:
    return compile_kernel(tuple(map(_finite, expressions)), fixed, latent)


class Channels(NamedTuple):
    """A sample's rows at some coefficients."""

    inputs: np.ndarray
    """(channels + data, rows): the channels without the effects, and then the data. Zeros pad it for kernels."""
    loading: np.ndarray
    """(latent channels, slots, rows): what each effect adds to a channel."""

    def room(self, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """For a kernel's fixed and varying inputs at one row."""
        return np.empty(len(self.inputs) - len(self.loading)), np.empty((len(self.loading), n_nodes))

    def at_nodes(
        self, kernel: Kernel, start: np.ndarray, stop: np.ndarray, z: np.ndarray, by_row: bool = False
    ) -> np.ndarray:
        """Sums of the first output over the rows from each start to its stop, (units, nodes); or `by_row` all outputs,
        (rows, outputs, nodes). `z` is (units or 1, slots, nodes)."""
        n = z.shape[2]
        nodes = np.ascontiguousarray(z if n == padded(n) else np.pad(z, ((0, 0), (0, 0), (0, padded(n) - n))), float)
        out = np.empty((self.loading.shape[2] if by_row else 1, kernel.n_outputs, padded(n)))
        totals = np.zeros((len(start), padded(n)))
        loops.at_nodes(kernel.address, start, stop, *self, nodes, *self.room(padded(n)), out, totals)
        return (out if by_row else totals)[..., :n]


class CompiledDensity:
    """Each kernel is compiled when first used. Second derivatives come as a lower triangle, row by row.

    With `widths`, one for each latent channel, derivatives at nodes are differences where the tail has a branch.
    """

    def __init__(self, hierarchy: Hierarchy, widths: Sequence[float] = ()) -> None:
        pairs = zip(hierarchy.channels, widths, strict=False)
        self._widths = {channel: width for channel, width in pairs if has_branches(hierarchy.tail, [channel])}
        self.hierarchy = hierarchy
        self._tail = hierarchy.tail
        self._channels = hierarchy.channels
        self._predictor = hierarchy.predictor
        self._latent = tuple(hierarchy.channels[: hierarchy.n_latent_channels])
        self._fixed = (*hierarchy.channels[hierarchy.n_latent_channels :], *hierarchy.data_variables)
        q, n_latent = hierarchy.n_slots, hierarchy.n_latent_channels
        places = np.r_[hierarchy.channel * (q + 1) + hierarchy.slot % (q + 1), np.arange(n_latent) * (q + 1) + q]
        groups, self.group_of = np.unique(places, return_inverse=True)
        self.groups = np.array(np.divmod(groups, q + 1))
        """Terms with the same channel and slot form a group. These are each group's, with q for no slot. `group_of`
        has each term's group, and then that of each latent channel's fixed terms."""

    def channels(self, coefficients: np.ndarray, sample: Sample) -> Channels:
        n, hierarchy = len(sample.rows), self.hierarchy
        inputs = np.zeros((len(self._latent) + len(self._fixed), padded(n)))
        loading = np.zeros((len(self._latent), hierarchy.n_slots, n))
        loops.add_terms(sample.design, sample.data, coefficients, self.groups, self.group_of, inputs, loading)
        return Channels(inputs, loading)

    def _over_nodes(self, variables: Sequence[Node]) -> Kernel:
        derive = functools.partial(across_kinks, widths=self._widths) if self._widths else with_derivatives
        return compile_kernel(guarded(derive(self._tail, variables)), self._fixed, self._latent)

    def _over_rows(self, outputs: Sequence[Node]) -> Kernel:
        return compile_kernel(guarded(outputs), (), self._latent + self._fixed)

    @functools.cached_property
    def value(self) -> Kernel:
        """For one row at many nodes: the log density."""
        return self._over_nodes([])

    @functools.cached_property
    def predictor(self) -> Kernel:
        """For one row at many nodes: with two derivatives in the linear predictor."""
        return self._over_nodes([self._channels[self._predictor]])

    @functools.cached_property
    def full(self) -> Kernel:
        """For one row at many nodes: with two derivatives in every channel."""
        return self._over_nodes(self._channels)

    @functools.cached_property
    def newton(self) -> Kernel:
        """For many rows: with two derivatives in the latent channels."""
        return self._over_rows(with_derivatives(self._tail, self._latent))

    @functools.cached_property
    def laplace(self) -> Kernel:
        """For many rows: the value, then arrays of the derivatives ∂c, ∂l∂c and ∂l∂m∂c, with l and m latent."""
        first = gradient(self._tail, self._channels)
        n_latent = len(self._latent)
        second = [gradient(slope, self._channels) for slope in first[:n_latent]]
        pairs = [(max(i, j), min(i, j)) for i in range(n_latent) for j in range(n_latent)]
        third = [gradient(second[i][j], self._channels) for i, j in pairs]
        return self._over_rows([self._tail, *first, *itertools.chain(*second, *third)])

    def of_expressions(self, expressions: Sequence[Node]) -> Kernel:
        """For one row at many nodes: functions of the channels and the data."""
        return finite_kernel(tuple(expressions), self._fixed, self._latent)

    def at_nodes(
        self, kernel: Kernel, coefficients: np.ndarray, sample: Sample, z: np.ndarray,
        stop: np.ndarray | None = None, by_row: bool = False,
    ) -> np.ndarray:  # fmt: skip
        """`Channels.at_nodes` for every unit, by default with all its rows."""
        stop = sample.start[1:] if stop is None else stop
        return self.channels(coefficients, sample).at_nodes(kernel, sample.start[:-1], stop, z, by_row)

    def declared_law(self, theta: np.ndarray, effect: Effect, slot: int, grid: np.ndarray) -> np.ndarray:
        """The log ratio of an effect's density to the standard normal's, from one row that holds it."""
        hierarchy = self.hierarchy
        rows = np.flatnonzero(~hierarchy.observed & (hierarchy.clusters.index[:, slot] >= 0))
        if np.ptp(hierarchy.design[rows], axis=0).any() or np.ptp(hierarchy.data[rows], axis=0).any():
            raise UnsupportedModelError(f"the law of `{effect.name}` differs between clusters")
        row, first, ends = rows[:1], np.zeros(1, dtype=np.int64), np.array([0, 1])
        sample = Sample(hierarchy.y, row, ends, hierarchy.design[row], hierarchy.data[row], np.ones(1), first, first)
        z = np.zeros((1, hierarchy.n_slots, len(grid)))
        z[0, slot] = grid
        return self.at_nodes(self.value, hierarchy.to_coefficients(theta), sample, z)[0]
