"""The marginal likelihood of one sample as a function of θ: what every way of integrating offers."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pmcheck import policy
from pmcheck.hierarchy.units import parameter_units
from pmcheck.integration.derivatives import Derivatives
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.rules import Rule
from pmcheck.integration.sample import Sample

if TYPE_CHECKING:
    from pmcheck.integration.families.mixtures import MixtureQuadrature
    from pmcheck.integration.joint.laplace import Laplace

Total = tuple[float, np.ndarray, np.ndarray | None]
PIECE_SIZE = 2_000_000
"""The most cells of a working array, which keeps it near 16 MB."""
CACHED_SIZE = 300_000
"""Rows × nodes that the checks read at once, so that their arrays stay in the processor's cache."""
STEP = 2e-4
"""For differences, as a share of a parameter's unit."""
DEAR = 1e6
"""Rows × nodes. In three dimensions a rule is not refined beyond this while its error is too small for a warning."""
FEW_CHANNELS = 5
"""With more, as for many cut points, a row's second derivatives cost more than its density."""
UNRESOLVED = 0.1
"""Under an inaccurate rule a climb stops at a gain of this share of the error, since scores no longer follow values."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """The standardised effects of each unit given its data, as weighted nodes."""

    weights: np.ndarray
    """(units, nodes). They add up to 1, and some may be negative."""
    z: np.ndarray
    """(units, slots, nodes)."""
    first: np.ndarray | None = None
    """(rows, nodes): the derivative of each row's log density in its linear predictor, where rows are independent."""
    second: np.ndarray | None = None

    def expect(self, values: np.ndarray) -> np.ndarray:
        """The posterior mean of values shaped (units, ..., nodes)."""
        return np.einsum("u...k,uk->u...", values, self.weights)


class MarginalLikelihood:
    """A subclass supplies `logliks` and `nodes`, and overrides the rest where it must or can do better.

    Each keeps where it last found the effects' modes, and starts its next search there.
    """

    cheap_hessian = False
    posterior_latents: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """For a joint system: from θ and latents + 1 standard normal numbers to a draw of every latent given the data."""

    def __init__(self, integrator: Integrator, sample: Sample) -> None:
        self.integrator = integrator
        self.sample = sample
        self.hierarchy = integrator.hierarchy
        self.rule = integrator.rule

    def __reduce__(self) -> tuple[Any, ...]:
        return Integrator.on, (self.integrator, self.sample)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def by(self, rule: Rule) -> Self:
        """The same under another rule. The two go on from each other's modes."""
        other = copy.copy(self)
        other.integrator = self.integrator.by(rule)
        other.rule = rule
        return other

    def afresh(self) -> MarginalLikelihood:
        """The same with nothing kept from earlier evaluations."""
        return self.integrator.on(self.sample)

    def parts(self, max_rows: int) -> Iterator[tuple[slice, Self]]:
        """Consecutive units in pieces of about `max_rows` rows, to bound memory."""
        for units, part in self.sample.parts(max_rows):
            yield units, self if part is self.sample else self.integrator.on(part)  # type: ignore[misc]

    @property
    def cheaper(self) -> MarginalLikelihood | None:
        """A much cheaper likelihood with nearly the same maximum and Hessian, where there is one."""
        return None

    @property
    def mixture(self) -> MixtureQuadrature | None:
        """Where each component of a mixture is integrated by itself, the likelihood that can do so."""
        return None

    @property
    def laplace(self) -> Laplace | None:
        """Where it rests on Laplace's approximation with normal effects, that approximation."""
        return None

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        """(units,)."""
        raise NotImplementedError

    def conditional(self, theta: np.ndarray, z: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        """log f(y | z), shaped (units, nodes), at `z` shaped (units or 1, cluster slots, nodes).

        With `held`, the effects keep the values that `z` stands for at those parameters.
        """
        sample, density = self.sample, self.integrator.density
        stop = sample.start[:-1] + sample.sum_rows(self.hierarchy.observed[sample.rows].astype(np.int64))
        return density.at_nodes(density.value, self.held_coefficients(theta, held), sample, z, stop)

    def nodes(self, theta: np.ndarray) -> Nodes:
        raise NotImplementedError

    def scores(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihoods (units,) and scores (units, p)."""
        if self.cheap_hessian:
            return self.derivatives(theta)[:2]
        slopes = [
            (self.logliks(theta + d) - self.logliks(theta - d)) / (2 * d.sum()) for d in np.diag(self.steps(theta))
        ]
        return self.logliks(theta), np.column_stack(slopes)

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        """Log-likelihoods, scores and Hessians (units, p, p)."""
        steps = np.diag(self.steps(theta))
        hessians = np.stack([(self.scores(theta + d)[1] - self.scores(theta - d)[1]) / (2 * d.sum()) for d in steps], 1)
        return *self.scores(theta), (hessians + hessians.mT) / 2

    def derivatives_and_nodes(self, theta: np.ndarray) -> tuple[Derivatives, Nodes] | None:
        """Both from one pass over the rows, or None where that saves nothing."""
        return None

    def total(self, theta: np.ndarray, hessian: bool) -> Total:
        """The sums over clusters. The Hessian may be left out unless it is asked for."""
        count = self.sample.count
        if hessian or self.cheap_hessian:
            logliks, scores, hessians = self.derivatives(theta)
            return count @ logliks, count @ scores, np.tensordot(count, hessians, 1)
        logliks, scores = self.scores(theta)
        return count @ logliks, count @ scores, None

    def for_sampler(self, near: np.ndarray) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """From θ to the value and the gradient. Away from `near` that may be a little off, and draws stay exact."""
        return lambda theta: self.total(theta, False)[:2]

    def shape_gain(self, theta: np.ndarray) -> Callable[[np.ndarray], float]:
        """What a family gains as a function of η, up to a constant of like size, with the model's own θ held."""
        assert self.integrator.family is not None
        first = self.logliks(np.r_[theta, self.integrator.family.law.start])
        return lambda eta: float(self.sample.count @ (self.logliks(np.r_[theta, eta]) - first))

    def steps(self, theta: np.ndarray) -> np.ndarray:
        """Steps for differencing, each of which moves the channels by a small part of their spread."""
        units = parameter_units(self.hierarchy, theta, self.sample.design, self.sample.data)
        return STEP * np.r_[units, np.ones(len(theta) - len(units))]

    @property
    def tolerance(self) -> float:
        """The error allowed in the log-likelihood."""
        n = self.sample.n_clusters
        return policy.QUADRATURE_ERROR * max(min(1.0, n / 300), n / 1000)

    def refined(self, theta: np.ndarray, tolerance: float | None = None, fewest_points: int = 0) -> Self:
        """With the fewest nodes at which the next rung of the ladder hardly changes the clusters' values."""
        rule = self.rule
        ladder = rule.ladder
        if not ladder:
            return self
        at = functools.cache(lambda k: self.by(rule.with_nodes(ladder[k])).logliks(theta))
        for k in range(1, len(ladder) - 1):  # the first rung is too coarse for Hessians
            if ladder[k] ** rule.dimensions >= fewest_points:
                error = float(self.sample.count @ np.abs(at(k) - at(k + 1)))
                is_dear = rule.dimensions > 2 and len(self.sample.rows) * ladder[k + 1] ** rule.dimensions > DEAR
                if error < (tolerance or self.tolerance) * (policy.INACCURATE if is_dear else 1):
                    break
        inaccurate = error > policy.INACCURATE * self.tolerance
        # A family's search compares maxima that lie closer than the error.
        resolution = rule.resolution if self.integrator.family else UNRESOLVED * error * inaccurate
        return self.by(dataclasses.replace(rule, nodes=ladder[k], error=error, resolution=resolution))

    def confirm(self, theta: np.ndarray) -> None:
        """Raises `UnsupportedModelError` if what was assumed of the model fails at the estimate."""

    @property
    def work(self) -> float:
        """Roughly how many row densities one Newton step costs."""
        n_slots = self.hierarchy.n_slots
        each = float(self.rule.nodes or 3) ** n_slots if self.cheap_hessian else max(150, 2 * n_slots**2)
        return len(self.sample.rows) * each * max(1, self.hierarchy.n_channels / FEW_CHANNELS) ** 2

    @property
    def piece_rows(self) -> int:
        """How many rows of the posterior can be held at once."""
        return int(CACHED_SIZE / max(self.work / len(self.sample.rows), 25))

    def predicted_latents(self, theta: np.ndarray) -> np.ndarray:
        """The predicted value of every latent, for a sample of one data set."""
        pieces = (part.nodes(theta) for _, part in self.parts(self.piece_rows))
        z = np.zeros(self.hierarchy.n_latents + 1)
        z[self.hierarchy.clusters.latent_of] = np.vstack([nodes.expect(nodes.z) for nodes in pieces])[
            self.sample.unit_of
        ]
        return z[:-1]

    def held_coefficients(self, theta: np.ndarray, held: np.ndarray | None) -> np.ndarray:
        """The terms' coefficients at θ, but for those of the clusters' effects, which are at `held`."""
        to_coefficients = self.hierarchy.to_coefficients
        if held is None:
            return to_coefficients(theta)
        of_clusters = np.isin(self.hierarchy.slot, self.integrator.cluster_slots)
        return np.where(of_clusters, to_coefficients(held), to_coefficients(theta))
