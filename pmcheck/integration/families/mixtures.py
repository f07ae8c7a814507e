"""The marginal likelihood under a finite mixture. Each component is integrated as a normal model of its own."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from pmcheck.families.mixture import Components
from pmcheck.hierarchy.parameters import thetas
from pmcheck.integration.clusters.moments import Results
from pmcheck.integration.clusters.quadrature import Quadrature
from pmcheck.integration.densities import CompiledDensity
from pmcheck.integration.derivatives import Derivatives, joined
from pmcheck.integration.effects_law import EffectsFamily
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.likelihood import MarginalLikelihood, Nodes, Total
from pmcheck.integration.rules import Rule
from pmcheck.integration.sample import Sample
from pmcheck.kernels.expr import ZERO, Node
from pmcheck.kernels.forward_mode import ForwardModeMap

MANY_NODES = 42
"""A component that needs this many nodes has the kind of posterior that Gauss–Hermite never resolves."""
MAX_CELLS = 8_000_000
"""The entries of the units' Hessians that are held at once, which is 64 MB."""


def log_sum(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the sum of exponentials over the first axis, and each term's share."""
    top = np.maximum(logs.max(axis=0), -1e300)
    terms = np.exp(logs - top)
    mass = terms.sum(axis=0)
    with np.errstate(divide="ignore"):
        return top + np.log(mass), terms / np.maximum(mass, 1e-300)


@functools.lru_cache(maxsize=64)
def _component_rule(rule: Rule, is_point: bool) -> Rule:
    """A very wide component has posteriors that end in a wall, which Gauss–Hermite never resolves."""
    if is_point:
        return Rule("quadrature", rule.dimensions, 1)
    return dataclasses.replace(rule, spacing="heavy") if (rule.nodes or 0) >= MANY_NODES else rule


class ComponentModel:
    """A hierarchy in which z = mean + root @ v, with v standard normal. Its parameters are its coefficients."""

    def __init__(self, family: EffectsFamily) -> None:
        assert family.mixture is not None
        hierarchy, slots, law, spread = family.hierarchy, family.slots, family.mixture, not family.is_discrete
        dimensions = len(slots)
        column = [
            next(u for u in range(t + 1) if (hierarchy.design[:, u] == hierarchy.design[:, t]).all())
            for t in range(len(hierarchy.slot))
        ]
        # For each term: the user's term, and which entry of (mean, root, 1) multiplies its coefficient.
        parts: dict[tuple[int, int, int], list[tuple[int, int]]] = {}
        for t, (channel, slot) in enumerate(zip(hierarchy.channel.tolist(), hierarchy.slot.tolist(), strict=True)):
            targets = [(slot, -1)]
            if slot in slots:
                i = slots.index(slot)
                targets = [(-1, i), *((slots[j], dimensions + i * dimensions + j) for j in range((i + 1) * spread))]
            for target, factor in targets:
                parts.setdefault((channel, target, column[t]), []).append((t, factor))
        keys = sorted(parts)
        channels, targeted, self.columns = np.array(keys, dtype=np.int64).T.copy()
        self.parts = [parts[key] for key in keys]
        self.hierarchy = dataclasses.replace(
            hierarchy,
            coefficients=tuple(thetas(len(keys))),
            parameters=dataclasses.replace(hierarchy.parameters, start=np.zeros(len(keys))),
            channel=channels,
            slot=targeted,
            design=np.ascontiguousarray(hierarchy.design[:, self.columns]),
        )
        self.density = CompiledDensity(self.hierarchy)
        outputs: list[Node] = []
        for weight, mean, root in zip(law.log_weights, *law.symbolic[1:], strict=True):
            outputs += [weight, *(ZERO + c for c in self.coefficients(hierarchy.coefficients, mean, root))]
        self.from_theta = ForwardModeMap(family.in_theta(outputs), thetas(len(family.parameters)))
        """To each component's log weight and coefficients."""

    def coefficients(self, own: Any, mean: np.ndarray, root: np.ndarray) -> list[Any]:
        factors = [*mean, *root.flat, 1.0]
        return [sum(own[t] * factors[k] for t, k in part) for part in self.parts]


class MixtureQuadrature(MarginalLikelihood):
    cheap_hessian = True

    def __init__(self, integrator: Integrator, sample: Sample, model: ComponentModel) -> None:
        super().__init__(integrator, sample)
        assert integrator.family is not None and integrator.family.mixture is not None
        self.family = integrator.family
        self.law = integrator.family.mixture
        self.model = model
        own = dataclasses.replace(integrator, hierarchy=model.hierarchy, density=model.density, family=None)
        own = dataclasses.replace(own, method=Quadrature)
        rows = dataclasses.replace(sample, design=np.ascontiguousarray(sample.design[:, model.columns]))
        self._components = [Quadrature(own, rows) for _ in range(self.law.k + 1)]
        """Each keeps its own modes. The last serves any further component that is tried."""

    @property
    def mixture(self) -> MixtureQuadrature:
        return self

    def _component(self, j: int, rule: Rule | None = None) -> Quadrature:
        j = min(j, self.law.k)
        wanted = _component_rule(rule or self.rule, self.family.is_discrete and not self.family.normal_slots)
        if self._components[j].rule != wanted:
            self._components[j] = self._components[j].by(wanted)
        return self._components[j]

    @property
    def work(self) -> float:
        return self.law.k * self._component(0).work

    def component_logliks(self, theta: np.ndarray, given: Components) -> np.ndarray:
        """(components, units), for components that need not be standardised."""
        own = self.hierarchy.to_coefficients(theta)
        each = (self.model.coefficients(own, mean, root) for mean, root in zip(given.means, given.roots, strict=True))
        return np.array([self._component(j).logliks(np.array(coefficients)) for j, coefficients in enumerate(each)])

    def under(self, theta: np.ndarray, given: Components) -> tuple[np.ndarray, np.ndarray]:
        """The units' log-likelihoods under any mixture, and each component's share in them."""
        with np.errstate(divide="ignore"):
            return log_sum(np.log(given.weights)[:, None] + self.component_logliks(theta, given))

    def components(self, theta: np.ndarray) -> Components:
        return self.law.components(theta[self.family.n_own :])

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        return self.under(theta, self.components(theta))[0]

    def _derivatives(self, theta: np.ndarray, results: Results) -> Iterator[Derivatives]:
        """For some units at a time. Only their Hessians are ever summed."""
        k, p = self.law.k, len(theta)
        values, jacobian, curvature = self.model.from_theta.derivatives(theta)
        values, jacobian = values.reshape(k, -1), jacobian.reshape(k, -1, p)
        size = k * max(p, len(self.model.parts)) ** 2
        for _, part in self.parts(len(self.sample.rows) * MAX_CELLS // (len(self.sample) * size)):
            wanted: Results = "scores" if results == "scores" else "each"
            found = [part._component(j).in_coefficients(row[1:], wanted) for j, row in enumerate(values)]
            logliks, first, second = (np.array(arrays) for arrays in zip(*found, strict=True))
            total, shares = log_sum(values[:, :1] + logliks)
            first = np.concatenate([np.ones((*first.shape[:2], 1)), first], axis=2)  # the log weight has the slope 1
            own = first @ jacobian
            scores = np.einsum("ku,kup->up", shares, own)
            if results == "scores":
                yield total, scores, np.empty(0)
                continue
            own -= scores
            if results == "each":
                first, second = shares[..., None] * first, shares[..., None, None] * second
                spread = (shares[..., None] * own).transpose(1, 2, 0) @ own.swapaxes(0, 1)
            else:
                shares = (shares * part.sample.count)[:, None]
                first, second = shares @ first, np.einsum("kru,kust->krst", shares, second)
                spread = ((own.mT * shares) @ own).sum(axis=0)
            bent = first.swapaxes(0, 1).reshape(first.shape[1], -1) @ curvature.reshape(-1, p * p)
            chained = (jacobian[:, None, 1:].mT @ second @ jacobian[:, None, 1:]).sum(axis=0)
            yield total, scores, chained + spread + bent.reshape(-1, p, p)

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        return joined(list(self._derivatives(theta, "each")))

    def scores(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return joined(list(self._derivatives(theta, "scores")))[:2]

    def total(self, theta: np.ndarray, hessian: bool) -> Total:
        logliks, scores, hessians = joined(list(self._derivatives(theta, "summed")))
        return self.sample.count @ logliks, self.sample.count @ scores, hessians.sum(axis=0)

    def nodes(self, theta: np.ndarray) -> Nodes:
        given = self.components(theta)
        shares = self.under(theta, given)[1]
        rule = self.rule
        slots = self.family.slots
        if self.hierarchy.n_slots == 1 and not self.family.is_discrete:
            # A mixture's normal scores are not polynomials, so their moments need more nodes than the likelihood.
            rule = rule.with_nodes(max(rule.nodes or 0, 16))
        found = []
        for j, row in enumerate(self.model.from_theta(theta).reshape(self.law.k, -1)):
            own = self._component(j, rule).nodes(row[1:])
            own.z[:, slots] = given.means[j, :, None] + given.roots[j] @ own.z[:, slots]
            found.append((np.nan_to_num(own.weights) * shares[j, :, None], own.z, own.first, own.second))
        return Nodes(*(np.concatenate(arrays, axis=-1) for arrays in zip(*found, strict=True)))
