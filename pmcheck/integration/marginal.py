"""The posterior of a whole model, whose clusters each have a marginal likelihood with its score and Hessian."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pmcheck.hierarchy.mean import Predictor, loadings
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration import loops
from pmcheck.integration.choose import laplace_integrator
from pmcheck.integration.derivatives import Derivatives
from pmcheck.integration.joint.groupings import JointPosterior, LevelPosterior
from pmcheck.integration.likelihood import PIECE_SIZE, MarginalLikelihood, Nodes
from pmcheck.integration.posterior import Posterior
from pmcheck.integration.sample import Sample
from pmcheck.kernels.expr import Node
from pmcheck.kernels.native import SmoothMap
from pmcheck.kernels.symmetric import scaled_inverse

MAX_HESSIAN_CELLS = 20_000_000
"""Units × parameters² that are kept for a whole sample: 160 MB."""
KEPT_PIECES = 4
"""A data set of so few pieces is read whole, which keeps its nodes from one check to the next."""

_laplace_integrator = functools.lru_cache(maxsize=2)(laplace_integrator)


class MarginalPosterior(Posterior):
    """Scores and Hessians are in the parameters that `basis` gives, by default the natural ones."""

    def __init__(self, likelihood: MarginalLikelihood, theta: np.ndarray, basis: SmoothMap | None = None) -> None:
        self.likelihood = likelihood
        self.theta = theta
        self.integrator = integrator = likelihood.integrator
        self.hierarchy = likelihood.hierarchy
        self.sample = likelihood.sample
        self.parameters = integrator.parameters
        self.basis = basis or self.parameters.to_natural
        self.cluster_slots = integrator.cluster_slots
        self.family = integrator.family_name
        self._derivatives: Derivatives | None = None
        self._nodes: Nodes | None = None
        self._views: dict[Hierarchy, LevelPosterior] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return MarginalPosterior, (self.likelihood, self.theta, self.basis)

    @property
    def whole(self) -> MarginalPosterior:
        return self

    @property
    def accurate(self) -> bool:
        """Whether the scores are those of the true likelihood, as large-sample p-values assume."""
        return self.likelihood.rule.accurate

    @property
    def steps(self) -> np.ndarray:
        """A step for differencing in each θ."""
        return self.likelihood.steps(self.theta)

    @functools.cached_property
    def in_canonical(self) -> MarginalPosterior:
        """With scores and Hessians in the user's own coefficients, variances and covariances."""
        same = self.basis is self.parameters.to_canonical
        return self if same else MarginalPosterior(self.likelihood, self.theta, self.parameters.to_canonical)

    def at(self, theta: np.ndarray) -> MarginalPosterior:
        """The same data at other parameters."""
        return MarginalPosterior(self.likelihood, theta, self.basis)

    def given(self, y: np.ndarray) -> MarginalPosterior:
        """The same parameters with other responses: one data set or a stack."""
        return MarginalPosterior(self.integrator.given(y), self.theta, self.basis)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """Flat responses from new effects."""
        return self.integrator.simulate(self.theta, rng)

    def conditional(self, z: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        """log f(y | z), shaped (units, nodes). See `MarginalLikelihood.conditional`."""
        return self.likelihood.conditional(self.theta, z, held)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Map points of the unit cube (cluster slots, nodes) to the fitted law of z."""
        return self.integrator.quantiles(self.theta, levels)

    def by_levels(self, view: Hierarchy) -> LevelPosterior:
        """For whole data sets, by the levels of one grouping among several. Views are kept until `release`."""
        if view not in self._views:
            joint = next(iter(self._views.values())).joint if self._views else self._joint()
            self._views[view] = LevelPosterior.of(self, joint, view)
        return self._views[view]

    def _joint(self) -> JointPosterior:
        laplace = self.likelihood.laplace
        if laplace is None or self.hierarchy.clusters.structure == "clustered":  # where identical clusters are merged
            integrator = _laplace_integrator(self.hierarchy)
            laplace = integrator.on(integrator.samples.unmerged(self.sample.y)).laplace
        assert laplace is not None
        return JointPosterior(laplace, self.theta[: len(self.hierarchy.parameters)])

    def seen_by(self, view: Hierarchy | None) -> Posterior:
        """The same, where a clustered model is its own view."""
        return self.by_levels(view) if view and view.clusters.view else self

    def release(self) -> None:
        """Drop the views. They refer to this, so only the garbage collector would free their arrays."""
        self._views.clear()

    @property
    def unconstrained(self) -> Derivatives:
        """Log-likelihoods, scores and Hessians in θ."""
        self._derivatives = self._derivatives or self.likelihood.derivatives(self.theta)
        return self._derivatives

    @functools.cached_property
    def logliks(self) -> np.ndarray:
        return self._derivatives[0] if self._derivatives else self.likelihood.logliks(self.theta)

    @functools.cached_property
    def _change(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """∂θ/∂ψ, the parameters ψ that are not linear in θ, and their second derivatives."""
        _, jacobian, curvature = self.basis.derivatives(self.theta)
        curved = np.flatnonzero(curvature.any(axis=(1, 2)))
        try:
            return np.linalg.inv(jacobian), curved, curvature[curved]
        except np.linalg.LinAlgError:
            return np.linalg.pinv(jacobian), curved, curvature[curved]

    def derivatives_in_pieces(self) -> Iterator[tuple[Sample, Derivatives]]:
        """`unconstrained` for consecutive units: all at once, unless their Hessians are too many to keep."""
        few = len(self.sample) * len(self.theta) ** 2 <= MAX_HESSIAN_CELLS
        kept = few or self._derivatives or not self.likelihood.cheap_hessian
        return ((part.sample, part.unconstrained) for part in ([self] if kept else self.pieces()))

    @functools.cached_property
    def _scores_and_sum(self) -> tuple[np.ndarray, np.ndarray]:
        scores = []
        total = np.zeros((len(self.theta),) * 2)
        for sample, (_, part, hessians) in self.derivatives_in_pieces():
            scores.append(part)
            total += (sample.count @ hessians.reshape(len(hessians), -1)).reshape(total.shape)
        return np.concatenate(scores), total

    @property
    def unconstrained_scores(self) -> np.ndarray:
        """In θ, shaped (units, p)."""
        return self.unconstrained[1] if self._derivatives else self._scores_and_sum[0]

    @property
    def unconstrained_hessian(self) -> np.ndarray:
        """In θ, summed over the clusters."""
        return self._scores_and_sum[1]

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """(units, p)."""
        if self._derivatives or (self.likelihood.cheap_hessian and not self.likelihood.mixture):
            return self.unconstrained_scores @ self._change[0]
        self.logliks, scores = self.likelihood.scores(self.theta)
        return scores @ self._change[0]

    @functools.cached_property
    def mean_score(self) -> np.ndarray:  # type: ignore[override]
        return self.sample.mean(self.scores)

    def _in_basis(self, hessians: np.ndarray, scores: np.ndarray) -> np.ndarray:
        inverse, curved, curvature = self._change
        bent = scores[..., curved] @ curvature.reshape(len(curved), inverse.size)
        return inverse.T @ (hessians - bent.reshape(hessians.shape)) @ inverse

    @functools.cached_property
    def hessians(self) -> np.ndarray:
        """(units, p, p)."""
        return self._in_basis(self.unconstrained[2], self.scores)

    def _of_hessians(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.concatenate([function(derivatives[2]) for _, derivatives in self.derivatives_in_pieces()])

    def hessian_forms(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """a′Hb for each pair of columns, (units, columns), which costs less than `hessians`."""
        inverse, curved, curvature = self._change
        left, right = inverse @ left, inverse @ right

        def forms(matrices: np.ndarray) -> np.ndarray:
            products = (matrices.reshape(-1, len(right)) @ right).reshape(len(matrices), *right.shape)
            return np.einsum("uik,ik->uk", products, left)

        return self._of_hessians(forms) - self.scores[:, curved] @ forms(curvature)

    def hessian_traces(self, weight: np.ndarray) -> np.ndarray:
        """tr WH for each unit, for a symmetric W."""
        inverse, curved, curvature = self._change
        weight = inverse @ weight @ inverse.T
        traces = self._of_hessians(lambda hessians: np.tensordot(hessians, weight))
        return traces - self.scores[:, curved] @ np.tensordot(curvature, weight)

    @functools.cached_property
    def information(self) -> np.ndarray:
        """J, minus the mean Hessian."""
        return -self._in_basis(self.unconstrained_hessian / self.n_clusters, self.mean_score)

    @functools.cached_property
    def inverse_information(self) -> np.ndarray:
        return scaled_inverse(self.information)

    @functools.cached_property
    def outer_product(self) -> np.ndarray:
        """B, the mean of the scores' outer products."""
        return (self.scores.T * self.sample.count) @ self.scores / self.n_clusters

    @property
    def nodes(self) -> Nodes:
        self._nodes = self._nodes or self.likelihood.nodes(self.theta)
        return self._nodes

    @functools.cached_property
    def normal_nodes(self) -> np.ndarray:  # type: ignore[override]
        return self.integrator.normal_scores(self.theta, self.nodes.z)

    def row_predictors(self, scale: Predictor | None = None) -> np.ndarray:
        parts = loadings(self.hierarchy, self.theta, self.hierarchy.predictor, self.sample.design)
        if scale:
            parts[:, -1] -= scale.origin[self.sample.rows]
            parts /= scale.sd
        z = np.ascontiguousarray(self.nodes.z)
        assert z.shape[1] == self.hierarchy.n_slots > 0
        eta = np.empty((len(parts), z.shape[2]))
        loops.row_lines(self.sample.unit, np.ascontiguousarray(parts), z, eta)
        return eta

    def row_values(self, expressions: Sequence[Node]) -> np.ndarray:
        self._rows(self.nodes.first)
        density, coefficients = self.integrator.density, self.hierarchy.to_coefficients(self.theta)
        values = density.at_nodes(
            density.of_expressions(expressions), coefficients, self.sample, self.nodes.z, by_row=True
        )
        values[~self.hierarchy.observed[self.sample.rows]] = 0
        return values

    def _channels_at_mean(self, rows: np.ndarray) -> np.ndarray:
        hierarchy = self.hierarchy
        z = self.expect(self.nodes.z)[self.sample.unit[rows]]
        z = np.column_stack([z, np.ones(len(rows))])
        channels = [
            np.vecdot(loadings(hierarchy, self.theta, channel, self.sample.design[rows]), z)
            for channel in range(hierarchy.n_channels)
        ]
        return np.array(channels)

    def prepare(self) -> None:
        """Say that both the derivatives and the nodes will be read."""
        if both := self.likelihood.derivatives_and_nodes(self.theta):
            self._derivatives, self._nodes = both

    def parts(self, max_rows: int) -> Iterator[MarginalPosterior]:
        """Consecutive units in pieces, in order."""
        for units, likelihood in self.likelihood.parts(max_rows):
            part = self if likelihood is self.likelihood else MarginalPosterior(likelihood, self.theta, self.basis)
            if part is not self and self._derivatives:
                logliks, scores, hessians = self._derivatives
                part._derivatives = logliks[units], scores[units], hessians[units]
            yield part

    def pieces(self) -> Iterator[MarginalPosterior]:
        return self.parts(self._piece_rows) if self._piece_rows < len(self.sample.rows) else iter([self])

    @functools.cached_property
    def _piece_rows(self) -> int:
        """A piece is also small enough to hold its units' Hessians."""
        rows = len(self.sample.rows)
        if self.likelihood.cheap_hessian:
            rows = int(rows / len(self.sample) * PIECE_SIZE / len(self.theta) ** 2) or rows
        is_kept = len(self.sample.y) == 1 and len(self.sample.rows) <= KEPT_PIECES * self.likelihood.piece_rows
        return rows if is_kept else min(self.likelihood.piece_rows, rows)
