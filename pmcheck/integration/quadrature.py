"""Adaptive quadrature, cluster by cluster. For a Gaussian model the same loops are exact."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import special

from pmcheck.errors import UnsupportedModelError
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration import lattice, loops
from pmcheck.integration.chain_rule import in_theta
from pmcheck.integration.integrator import PIECE_SIZE, Derivatives, Integrator, Nodes
from pmcheck.integration.modes import find_modes
from pmcheck.integration.nodes import OnNodes, declared_quantiles
from pmcheck.integration.rules import Rule, product_rule
from pmcheck.integration.sample import Sample
from pmcheck.integration.tails import Tails
from pmcheck.integration.unit_integrals import exponential, integrate
from pmcheck.kernels.native import Kernel, padded

FAR_MODE = 3.0
"""Few clusters' effects lie more standard deviations out, so a search that ends there is checked by another."""
MANY_POINTS = 3000
"""With fewer, the steps that a coarse rule saves do not pay for the ones that it adds."""
SIMULATED_ERROR = 2.5e-4
"""The mean error allowed in a simulated cluster's log-likelihood. It adds under 1% to an indicator's variance."""
FEWEST_SIMULATED = 200
"""Points. Fewer would save little, and give wrong posterior moments of high degree."""

Kept = tuple[np.ndarray, np.ndarray]
"""Room for the posterior weights (units, nodes), and for two derivatives in the predictor (2, rows, nodes)."""


class Quadrature(OnNodes):
    """Scores and Hessians are posterior moments at nodes that are held fixed."""

    def __init__(self, hierarchy: Hierarchy, nodes: int | None = None, heavy_tails: bool | None = None) -> None:
        super().__init__(hierarchy, nodes, heavy_tails)
        self.tails = Tails(hierarchy)
        self._mode_tolerance = math.inf if hierarchy.is_gaussian else 1e-5

    @property
    def _may_use_lattice(self) -> bool:
        """A count that the user fixed stays Gauss–Hermite, as in other programs."""
        return self.adaptive and not self.heavy_tails and self.hierarchy.n_slots in lattice.FEWEST

    @property
    def _on_lattice(self) -> bool:
        return self._may_use_lattice and (self.nodes or 0) >= lattice.FEWEST[self.hierarchy.n_slots]

    @property
    def ladder(self) -> tuple[int, ...]:
        return lattice.LADDERS[self.hierarchy.n_slots] if self._may_use_lattice else super().ladder

    @property
    def rule(self) -> Rule:
        return lattice.lattice_rule(self.nodes, self.hierarchy.n_slots) if self._on_lattice else super().rule

    def tails_at(self, coefficients: np.ndarray, sample: Sample) -> Tails:
        """Those that give derivatives."""
        return self.tails

    def adapt(self, coefficients: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's posterior mode (units, slots), or for a lattice its mean, and a root of its covariance."""
        hierarchy = self.hierarchy
        q = self.hierarchy.n_slots
        if self.tails not in sample.scratch:
            sample.scratch[self.tails] = np.zeros((len(sample), q)), np.zeros((len(sample), q, q))
        modes, roots = sample.scratch[self.tails]
        far = math.inf if hierarchy.is_gaussian else FAR_MODE
        if self._on_lattice:  # beside so many nodes a fresh search costs little, and makes them depend on θ alone
            z = lattice.scouts(self.nodes, q)
            heights = self._at_nodes(self.tails.value, coefficients, sample, z[None], sample.start[1:], False)[0]
            modes[:] = z.T[(heights - 0.5 * (z * z).sum(axis=0)).argmax(axis=1)]
            far = 0.0
        model = sample.start, sample.design, sample.data, coefficients, self.tails.layout
        sizes = hierarchy.n_channels, hierarchy.n_latent_channels
        find_modes(self.tails.newton.address, *model, *sizes, self._mode_tolerance, far, modes, roots)
        for points, log_weight, _ in lattice.pilot_rules(self.nodes, q) if self._on_lattice else ():
            lattice.move_to_moments(self.tails.value.address, *model, *sizes, points, log_weight, modes, roots)
        return modes, roots

    def _integrate(
        self, coefficients: np.ndarray, sample: Sample, count: np.ndarray, results: int, kept: Kept | None = None
    ) -> Derivatives:
        hierarchy = self.hierarchy
        n = len(coefficients)
        rule = self.rule
        out = np.empty(len(sample)), np.zeros((results, n)), np.zeros((results, n, n))
        kernel = self.tails_at(coefficients, sample).full if results else self.tails.value
        rows = np.empty((sample.longest if results else 1, kernel.n_outputs, len(rule.sign)))
        weights, slopes = kept or (np.empty((0, 0)), np.empty((0, 0, 0)))
        integrate(
            kernel.address, exponential().address, sample.start, sample.design, sample.data, coefficients,
            self.tails.layout, self.tails.groups, hierarchy.n_channels, hierarchy.n_latent_channels,
            *self.adapt(coefficients, sample), *rule, count, *out, rows, weights, hierarchy.predictor, slopes,
            self._on_lattice,
        )  # fmt: skip
        return out

    def logliks(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        return self._integrate(self.hierarchy.to_coefficients(theta), sample, sample.count, 0)[0]

    def scores(self, theta: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        return self.derivatives(theta, sample)[:2]

    def derivatives(self, theta: np.ndarray, sample: Sample) -> Derivatives:
        coefficients, jacobian, curvature = self.hierarchy.to_coefficients.derivatives(theta)
        n = len(sample)
        parts = sample.parts(len(sample.rows) * 5_000_000 // (n * len(coefficients) ** 2))
        pieces = [
            in_theta(self._integrate(coefficients, part, np.ones(len(part)), len(part)), jacobian, curvature)
            for _, part in parts
        ]
        logliks, scores, hessians = pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces, strict=True))
        return logliks, scores, hessians

    def derivatives_and_nodes(self, theta: np.ndarray, sample: Sample) -> tuple[Derivatives, Nodes] | None:
        hierarchy = self.hierarchy
        rule = self.rule
        own = (
            type(self) is Quadrature and self.nodes and hierarchy.observed.all()
        )  # subclasses place their nodes differently
        if not own or len(sample.rows) * max(len(rule.sign), len(hierarchy.coefficients) ** 2) > 2 * PIECE_SIZE:
            return None
        coefficients, jacobian, curvature = hierarchy.to_coefficients.derivatives(theta)
        slopes = np.empty((2, len(sample.rows), len(rule.sign)))
        weights = np.zeros((len(sample), len(rule.sign)))
        found = self._integrate(coefficients, sample, np.ones(len(sample)), len(sample), (weights, slopes))
        modes, roots = sample.scratch[self.tails]
        nodes = Nodes(weights, modes[:, :, None] + roots @ rule.points, *slopes)
        return in_theta(found, jacobian, curvature), nodes

    def total(self, theta: np.ndarray, sample: Sample, hessian: bool) -> tuple[float, np.ndarray, np.ndarray | None]:
        """The last is kept, since a fit's diagnosis and its standard errors ask at the same θ."""
        key, found = sample.scratch.get((self.tails, "total"), (None, None))
        if key != (self, theta.tobytes()):
            coefficients, jacobian, curvature = self.hierarchy.to_coefficients.derivatives(theta)
            logliks, (s,), (h,) = self._integrate(coefficients, sample, sample.count, 1)
            bent = s.dot(curvature.reshape(len(s), -1)).reshape(curvature.shape[1:])
            found = sample.count.dot(logliks), s.dot(jacobian), jacobian.T.dot(h).dot(jacobian) + bent
            sample.scratch[self.tails, "total"] = (self, theta.tobytes()), found
        return found

    @property
    def rougher(self) -> tuple[Integrator, ...]:
        if type(self) is not Quadrature or self.heavy_tails or not self.nodes:
            return ()
        if self._on_lattice:
            return self.with_nodes(self.nodes // 2), self.with_nodes(2 * self.nodes // 3)
        return (self.with_nodes(self.nodes // 3), self.with_nodes(self.nodes // 2)) if self.nodes >= 12 else ()

    @property
    def coarse(self) -> Integrator | None:
        q = self.hierarchy.n_slots
        if type(self) is not Quadrature or not self._on_lattice or len(self.rule.sign) < MANY_POINTS:
            return None
        return self.with_nodes(max(lattice.FEWEST[q], (self.nodes or 0) // 2))

    def for_simulation(self, theta: np.ndarray, sample: Sample) -> Integrator:
        """Errors add up over the data's clusters, but a simulated cluster's only has to be small beside its spread."""
        if type(self) is not Quadrature or not self._on_lattice:
            return self
        own = self.logliks(theta, sample)
        for nodes in self.ladder:
            if nodes < (self.nodes or 0) and nodes**self.hierarchy.n_slots >= FEWEST_SIMULATED:
                other = self.with_nodes(nodes)
                if sample.mean(np.abs(other.logliks(theta, sample) - own)) < SIMULATED_ERROR:
                    return other
        return self

    def _at_nodes(
        self, kernel: Kernel, coefficients: np.ndarray, sample: Sample, z: np.ndarray, stop: np.ndarray, keep: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        hierarchy = self.hierarchy
        n = z.shape[2]
        nodes = np.zeros((*z.shape[:2], padded(n)))
        nodes[..., :n] = z
        out = np.empty((len(sample.rows) if keep else 1, kernel.n_outputs, padded(n)))
        totals = np.zeros((len(sample), padded(n)))
        loops.at_nodes(
            kernel.address, sample.start, stop, sample.design, sample.data, coefficients, self.tails.layout,
            hierarchy.n_channels, hierarchy.n_latent_channels, nodes, out, totals,
        )  # fmt: skip
        return totals[:, :n], out[..., :n]

    def _observed_stop(self, sample: Sample) -> np.ndarray:
        """Where each unit's observed rows end. The rows for its effects' densities follow them."""
        return sample.start[:-1] + sample.sum_rows(self.hierarchy.observed[sample.rows].astype(np.int64))

    def conditional(
        self, theta: np.ndarray, sample: Sample, z: np.ndarray, held: np.ndarray | None = None
    ) -> np.ndarray:
        coefficients = self.held_coefficients(theta, held, self.cluster_slots)
        return self._at_nodes(self.tails.value, coefficients, sample, z, self._observed_stop(sample), False)[0]

    def posterior_nodes(self, theta: np.ndarray, sample: Sample) -> Nodes:
        coefficients = self.hierarchy.to_coefficients(theta)
        modes, roots = self.adapt(coefficients, sample)
        # Posterior moments of degree eight are wanted here, which the rule for a Gaussian likelihood does not give.
        q = self.hierarchy.n_slots
        rule = self.rule if self.nodes or q > 4 else product_rule(8 if q == 1 else 5 if q < 4 else 4, q)
        z = modes[:, :, None] + roots @ rule.points
        kernel = self.tails_at(coefficients, sample).predictor
        totals, rows = self._at_nodes(kernel, coefficients, sample, z, sample.start[1:], True)
        totals = totals + rule.log_weight - 0.5 * (z * z).sum(axis=1)
        weights = rule.sign * np.exp(totals - totals.max(axis=1, keepdims=True))
        rows[~self.hierarchy.observed[sample.rows]] = 0
        return Nodes(weights / weights.sum(axis=1, keepdims=True), z, rows[:, 1], rows[:, 2])

    def quantiles(self, theta: np.ndarray, sample: Sample, levels: np.ndarray) -> np.ndarray:
        """A declared law that is not normal is inverted numerically, from the rows that hold its density."""
        hierarchy = self.hierarchy
        z = special.ndtri(levels)
        for effect in (e for e in hierarchy.effects if not e.normal):
            extra = np.flatnonzero(~hierarchy.observed)
            for slot in effect.slots:
                rows = extra[hierarchy.index[extra, slot] >= 0]
                if np.ptp(hierarchy.design[rows], axis=0).any() or np.ptp(hierarchy.data[rows], axis=0).any():
                    raise UnsupportedModelError(f"the law of `{effect.name}` differs between clusters")
                z[slot] = declared_quantiles(functools.partial(self._law, theta, rows[:1], slot), levels[slot], 24001)
        return z

    def _law(self, theta: np.ndarray, row: np.ndarray, slot: int, grid: np.ndarray) -> np.ndarray:
        """The log ratio of an effect's density to the standard normal's, from one row that holds it."""
        hierarchy = self.hierarchy
        first = np.zeros(1, dtype=np.int64)
        ends = np.array([0, 1])
        sample = Sample(hierarchy.y, row, ends, hierarchy.design[row], hierarchy.data[row], np.ones(1), first, first)
        z = np.zeros((1, hierarchy.n_slots, len(grid)))
        z[0, slot] = grid
        return self._at_nodes(self.tails.value, hierarchy.to_coefficients(theta), sample, z, ends[1:], False)[0][0]


class FewNodes(Quadrature):
    """A node count that the user fixed too low for posterior moments: the approximation itself is differenced."""

    accurate = False

    def __init__(self, hierarchy: Hierarchy, nodes: int) -> None:
        super().__init__(hierarchy, nodes)
        self.cheap_hessian = False
        self._mode_tolerance = 1e-22

    scores = Integrator.scores
    derivatives = Integrator.derivatives
    total = Integrator.total
