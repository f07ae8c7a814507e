"""What every way of integrating the effects offers."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmcheck.hierarchy.normal_form import Hierarchy, Parameters
from pmcheck.integration.sample import Sample, Sampler

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]
PIECE_SIZE = 2_000_000
"""Rows × nodes that are held at once, which keeps each working array near 16 MB."""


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


class Integrator:
    """The marginal likelihood of a hierarchy in θ. A subclass supplies `logliks`, and overrides what it does better."""

    name = "exact"
    """One of "exact", "quadrature" and "laplace"."""
    family = "normal"
    slots: list[int] = []  # noqa: RUF012
    """Those whose normal law the family replaces."""
    nodes: int | None = None
    error = 0.0
    """An estimate of the error in the log-likelihood, where there is one."""
    accurate = True
    """Whether its scores are those of the true likelihood, as large-sample p-values assume."""
    cheap_hessian = False
    resolution = 0.0
    """A gain in log-likelihood that is too small beside the approximation's own error to be worth a step."""
    sketch: Integrator | None = None
    """A much cheaper likelihood with nearly the same maximum and Hessian, where there is one."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy

    @property
    def parameters(self) -> Parameters:
        """The hierarchy's parameters, followed by any of the family's."""
        return self.hierarchy.parameters

    @functools.cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.hierarchy)

    @property
    def cluster_slots(self) -> list[int]:
        """The slots whose effect is one value for a whole cluster."""
        return list(range(self.hierarchy.n_slots))

    def logliks(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        """(units,)."""
        raise NotImplementedError

    def scores(self, theta: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihoods (units,) and scores (units, p)."""
        steps = np.diag(self.steps(theta, sample))
        slopes = [(self.logliks(theta + d, sample) - self.logliks(theta - d, sample)) / (2 * d.sum()) for d in steps]
        return self.logliks(theta, sample), np.column_stack(slopes)

    def derivatives(self, theta: np.ndarray, sample: Sample) -> Derivatives:
        """Log-likelihoods, scores and Hessians (units, p, p)."""
        steps = np.diag(self.steps(theta, sample))
        rows = [(self.scores(theta + d, sample)[1] - self.scores(theta - d, sample)[1]) / (2 * d.sum()) for d in steps]
        hessians = np.stack(rows, axis=1)
        return *self.scores(theta, sample), (hessians + hessians.swapaxes(1, 2)) / 2

    def total(self, theta: np.ndarray, sample: Sample, hessian: bool) -> tuple[float, np.ndarray, np.ndarray | None]:
        """The sums over clusters. The Hessian may be left out unless it is asked for."""
        if hessian:
            logliks, scores, hessians = self.derivatives(theta, sample)
            return sample.count @ logliks, sample.count @ scores, np.tensordot(sample.count, hessians, 1)
        logliks, scores = self.scores(theta, sample)
        return sample.count @ logliks, sample.count @ scores, None

    def approach(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        """A start that is nearer to the likelihood's maximum, where there is a cheap way to one."""
        return theta

    @property
    def rougher(self) -> tuple[Integrator, ...]:
        """Cheaper approximations for a refit's first Newton steps, which are far from exact anyway."""
        return ()

    @property
    def coarse(self) -> Integrator | None:
        """One with far fewer nodes, for most of a climb from a distant start, where its own are very many."""
        return None

    @functools.cached_property
    def _column_sizes(self) -> np.ndarray:
        return np.sqrt((self.hierarchy.design**2).mean(axis=0))

    def steps(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        """Steps for differencing, each of which moves the channels by a small part of their size."""
        hierarchy = self.hierarchy
        values, jacobian, _ = hierarchy.to_coefficients.derivatives(theta[: len(hierarchy.parameters)])
        size = max(1.0, float(self._column_sizes @ np.abs(values))) if hierarchy.is_gaussian else 1.0
        reach = np.ones(len(theta))
        reach[: len(hierarchy.parameters)] = self._column_sizes @ np.abs(jacobian) / size
        return 2e-4 / np.where(self.parameters.bounded | (reach == 0), 1.0, reach)

    def refined(self, theta: np.ndarray, sample: Sample) -> Integrator:
        """An integrator that is accurate enough at `theta`; itself if it is."""
        return self

    def for_simulation(self, theta: np.ndarray, sample: Sample) -> Integrator:
        """A cheaper one that is good enough for the spread of simulated clusters' indicators; itself if none is."""
        return self

    def confirm(self, theta: np.ndarray, sample: Sample) -> None:
        """Raises `UnsupportedModelError` if what was assumed of the model fails at the estimate."""

    def conditional(
        self, theta: np.ndarray, sample: Sample, z: np.ndarray, held: np.ndarray | None = None
    ) -> np.ndarray:
        """log f(y | z), shaped (units, nodes), at `z` shaped (units or 1, cluster slots, nodes).

        With `held`, the effects keep the values that `z` stands for at those parameters.
        """
        raise NotImplementedError

    def posterior_nodes(self, theta: np.ndarray, sample: Sample) -> Nodes:
        raise NotImplementedError

    def derivatives_and_nodes(self, theta: np.ndarray, sample: Sample) -> tuple[Derivatives, Nodes] | None:
        """Both from one pass over the rows, or None where that saves nothing."""
        return None

    def quantiles(self, theta: np.ndarray, sample: Sample, levels: np.ndarray) -> np.ndarray:
        """Map points of the unit cube (cluster slots, nodes) to the fitted law of z."""
        return special.ndtri(levels)

    def normal_scores(self, theta: np.ndarray, sample: Sample, z: np.ndarray) -> np.ndarray:
        """Carry `z` (units, cluster slots, nodes) to the scale on which its fitted law is standard normal."""
        if self.family == "normal" and self.hierarchy.observed.all():
            return z
        scores = np.linspace(-6, 6, 2401)
        grid = self.quantiles(theta, sample, np.tile(special.ndtr(scores), (z.shape[1], 1)))
        return np.stack([np.interp(z[:, s], grid[s], scores) for s in range(len(grid))], axis=1)

    def work(self, sample: Sample) -> float:
        """Roughly how many row densities one Newton step costs."""
        n_slots = self.hierarchy.n_slots
        return len(sample.rows) * (
            float(self.nodes or 3) ** n_slots if self.cheap_hessian else max(150, 2 * n_slots**2)
        )

    def piece_rows(self, sample: Sample) -> int:
        """How many rows of a sample's posterior can be held at once."""
        return int(PIECE_SIZE / max(self.work(sample) / len(sample.rows), 25))

    def latent_modes(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        """The predicted value of every latent, for a sample of one data set."""
        hierarchy = self.hierarchy
        nodes = self.posterior_nodes(theta, sample)
        assert hierarchy.latent_of is not None
        z = np.zeros(hierarchy.n_latents + 1)
        z[hierarchy.latent_of] = nodes.expect(nodes.z)[sample.unit_of]
        return z[:-1]

    def draw_latents(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(self.hierarchy.n_latents)

    def simulate(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Flat responses from new effects."""
        return self.hierarchy.simulator.draw(theta, self.draw_latents(theta, rng), rng)

    def held_coefficients(self, theta: np.ndarray, held: np.ndarray | None, slots: list[int]) -> np.ndarray:
        hierarchy = self.hierarchy
        coefficients = hierarchy.to_coefficients(theta)
        return (
            coefficients
            if held is None
            else np.where(np.isin(hierarchy.slot, slots), hierarchy.to_coefficients(held), coefficients)
        )
