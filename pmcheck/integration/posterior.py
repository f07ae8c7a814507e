"""The effects given the data, at some values of the parameters: the one object that checks read."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.mean import Predictor, loadings
from pmcheck.hierarchy.normal_form import Hierarchy, Parameters
from pmcheck.integration.integrator import PIECE_SIZE, Derivatives, Integrator, Nodes
from pmcheck.integration.row_values import rows_at_nodes
from pmcheck.integration.sample import Sample
from pmcheck.kernels.expr import Node
from pmcheck.kernels.native import compile_kernel

MIN_RELIABILITY = 1e-3
"""A posterior can be as wide as its prior, or wider. This keeps what is divided by the reliability finite."""
MAX_HESSIAN_CELLS = 20_000_000
"""Units × parameters² that are kept for a whole sample: 160 MB."""


def eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.linalg.eigh`, which takes twice as long on the small matrices of a refit."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge.")
    return values, vectors


def scaled_inverse(matrix: np.ndarray, tolerance: float = 1e-10) -> np.ndarray:
    """A generalised inverse of a symmetric matrix that does not depend on the units of its rows."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(scale > 0, scale, 1.0)[:, None]
    values, vectors = eigen(matrix / scale / scale.T)
    vectors /= scale
    return (vectors / np.where(np.abs(values) > tolerance, values, np.inf)) @ vectors.T


@dataclass(frozen=True, eq=False)
class Posterior:
    """It answers the same questions whichever integration lies behind it.

    Arrays have one entry for each unit of the sample. Scores and Hessians are in the canonical parameters.
    """

    integrator: Integrator
    theta: np.ndarray
    sample: Sample
    memo: dict[Hashable, Any] = field(default_factory=dict)
    """What several checks derive from the same state."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Posterior, (self.integrator, self.theta, self.sample)

    @property
    def hierarchy(self) -> Hierarchy:
        return self.integrator.hierarchy

    @property
    def whole(self) -> Posterior:
        """In a view of one grouping, the posterior of the model itself."""
        return self

    @property
    def family(self) -> str:
        """Of the effects in the cluster slots."""
        return self.integrator.family

    @property
    def n_clusters(self) -> int:
        return self.sample.n_clusters

    @property
    def parameters(self) -> Parameters:
        """The hierarchy's parameters, followed by any of the family's."""
        return self.integrator.parameters

    @property
    def cluster_slots(self) -> list[int]:
        """The slots whose effect is one value for a whole cluster."""
        return self.integrator.cluster_slots

    @property
    def effect_names(self) -> list[str]:
        """The name of the effect in each cluster slot."""
        return [self.hierarchy.slot_names[slot] for slot in self.cluster_slots]

    @property
    def accurate(self) -> bool:
        """Whether the scores are those of the true likelihood, as large-sample p-values assume."""
        return self.integrator.accurate

    @property
    def work(self) -> float:
        """Roughly how many row densities one pass over the sample costs."""
        return self.integrator.work(self.sample)

    @property
    def steps(self) -> np.ndarray:
        """A step for differencing in each θ."""
        return self.integrator.steps(self.theta, self.sample)

    def at(self, theta: np.ndarray) -> Posterior:
        """The same data at other parameters."""
        return Posterior(self.integrator, theta, self.sample)

    def given(self, y: np.ndarray, clusters: np.ndarray | None = None) -> Posterior:
        """The same parameters with other responses: one data set or a stack, of which `clusters` keeps some."""
        return Posterior(self.integrator, self.theta, self.integrator.sampler(y, clusters))

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """Flat responses from new effects."""
        return self.integrator.simulate(self.theta, rng)

    def conditional(self, z: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        """log f(y | z), shaped (units, nodes). See `Integrator.conditional`."""
        return self.integrator.conditional(self.theta, self.sample, z, held)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Map points of the unit cube (cluster slots, nodes) to the fitted law of z."""
        return self.integrator.quantiles(self.theta, self.sample, levels)

    def normal_scores(self, z: np.ndarray) -> np.ndarray:
        """Carry `z` (units, cluster slots, nodes) to the scale on which its fitted law is standard normal."""
        return self.integrator.normal_scores(self.theta, self.sample, z)

    @functools.cached_property
    def unconstrained(self) -> Derivatives:
        """Log-likelihoods, scores and Hessians in θ."""
        return self.integrator.derivatives(self.theta, self.sample)

    @functools.cached_property
    def logliks(self) -> np.ndarray:
        if "unconstrained" in self.__dict__:
            return self.unconstrained[0]
        return self.integrator.logliks(self.theta, self.sample)

    @functools.cached_property
    def _change(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """∂θ/∂ψ, the canonical parameters ψ that are not linear in θ, and their second derivatives."""
        _, jacobian, curvature = self.integrator.parameters.to_canonical.derivatives(self.theta)
        curved = np.flatnonzero(curvature.any(axis=(1, 2)))
        try:
            return np.linalg.inv(jacobian), curved, curvature[curved]
        except np.linalg.LinAlgError:
            return np.linalg.pinv(jacobian), curved, curvature[curved]

    def derivatives_in_pieces(self) -> Iterator[tuple[Sample, Derivatives]]:
        """`unconstrained` for consecutive units: all at once, unless their Hessians are too many to keep."""
        few = len(self.sample) * len(self.theta) ** 2 <= MAX_HESSIAN_CELLS
        kept = few or "unconstrained" in self.__dict__ or not self.integrator.cheap_hessian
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
        return self.unconstrained[1] if "unconstrained" in self.__dict__ else self._scores_and_sum[0]

    @property
    def unconstrained_hessian(self) -> np.ndarray:
        """In θ, summed over the clusters."""
        return self._scores_and_sum[1]

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """(units, p)."""
        if self.integrator.cheap_hessian or "unconstrained" in self.__dict__:
            return self.unconstrained_scores @ self._change[0]
        return self.integrator.scores(self.theta, self.sample)[1] @ self._change[0]

    @functools.cached_property
    def mean_score(self) -> np.ndarray:
        return self.sample.mean(self.scores)

    def _canonical(self, hessians: np.ndarray, scores: np.ndarray) -> np.ndarray:
        inverse, curved, curvature = self._change
        bent = scores[..., curved] @ curvature.reshape(len(curved), inverse.size)
        return inverse.T @ (hessians - bent.reshape(hessians.shape)) @ inverse

    @functools.cached_property
    def hessians(self) -> np.ndarray:
        """(units, p, p)."""
        return self._canonical(self.unconstrained[2], self.scores)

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
        return -self._canonical(self.unconstrained_hessian / self.n_clusters, self.mean_score)

    @functools.cached_property
    def inverse_information(self) -> np.ndarray:
        return scaled_inverse(self.information)

    @functools.cached_property
    def outer_product(self) -> np.ndarray:
        """B, the mean of the scores' outer products."""
        return (self.scores.T * self.sample.count) @ self.scores / self.n_clusters

    @functools.cached_property
    def nodes(self) -> Nodes:
        """It takes rows × nodes of memory: go through `parts` where the sample may be large."""
        return self.integrator.posterior_nodes(self.theta, self.sample)

    def expect(self, values: np.ndarray) -> np.ndarray:
        """The posterior mean of values that are shaped (units, ..., nodes)."""
        return self.nodes.expect(values)

    @functools.cached_property
    def normal_nodes(self) -> np.ndarray:
        """u, shaped (units, cluster slots, nodes): the effects, on the scale where their law is normal."""
        return self.normal_scores(self.nodes.z)

    @functools.cached_property
    def effect_moments(self) -> np.ndarray:
        """E[u], E[u² − 1], E[u³ − 3u] and E[u⁴ − 6u² + 3], shaped (4, units, cluster slots)."""
        u = self.normal_nodes
        square = u * u
        once = u * self.nodes.weights[:, None]
        twice = square * self.nodes.weights[:, None]
        m1, m2, m3, m4 = once.sum(axis=2), np.vecdot(once, u), np.vecdot(twice, u), np.vecdot(twice, square)
        return np.array([m1, m2 - 1, m3 - 3 * m1, m4 - 6 * m2 + 3])

    @functools.cached_property
    def reliability(self) -> np.ndarray:
        """(units, cluster slots): the share of u's variance that the data remove."""
        mean, excess = self.effect_moments[:2]
        return np.clip(mean * mean - excess, MIN_RELIABILITY, 1)

    def _rows(self, values: np.ndarray | None) -> np.ndarray:
        if values is None:
            raise NotApplicable("it needs rows that are independent given one short vector of effects for each cluster")
        return values

    @property
    def row_slopes(self) -> np.ndarray:
        """ℓ′, shaped (rows, nodes): the derivative of each row's log density in the linear predictor."""
        return self._rows(self.nodes.first)

    @property
    def row_curvatures(self) -> np.ndarray:
        """ℓ″, likewise."""
        return self._rows(self.nodes.second)

    @functools.cached_property
    def row_weights(self) -> np.ndarray:
        """(rows, nodes): the weights of each row's unit."""
        return self.nodes.weights.take(self.sample.unit, axis=0)

    @functools.cached_property
    def weighted_slopes(self) -> np.ndarray:
        """ℓ′ times those weights, so that E[ℓ′ f] is one product."""
        return self.row_weights * self.row_slopes

    @functools.cached_property
    def row_scores(self) -> np.ndarray:
        """E[ℓ′] for each row."""
        return np.vecdot(self.row_weights, self.row_slopes)

    @functools.cached_property
    def row_information(self) -> np.ndarray:
        """E[−ℓ″] for each row."""
        return -np.vecdot(self.row_weights, self.row_curvatures)

    @property
    def row_slope_variances(self) -> np.ndarray:
        """Var[ℓ′] for each row."""
        return np.vecdot(self.weighted_slopes, self.row_slopes) - self.row_scores**2

    def row_predictors(self, scale: Predictor | None = None) -> np.ndarray:
        """(rows, nodes): the linear predictor, standardised if a `scale` is given."""
        parts = loadings(self.hierarchy, self.theta, self.hierarchy.predictor, self.sample.design)
        if scale:
            parts[:, -1] -= scale.origin[self.sample.rows]
            parts /= scale.sd
        eta = parts[:, -1, None]
        for slot in range(self.hierarchy.n_slots):
            term = self.nodes.z[:, slot].take(self.sample.unit, axis=0)
            term *= parts[:, slot, None]
            eta = np.add(term, eta, out=term)
        return eta

    def row_values(self, expressions: Sequence[Node]) -> np.ndarray:
        """Expressions in the channels and the data, at every node: (rows, expressions, nodes)."""
        self._rows(self.nodes.first)
        values = rows_at_nodes(self.hierarchy, expressions, self.theta, self.sample, self.nodes.z)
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

    def shifted_rows(self, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Some rows' log densities at the effects' posterior mean, with the predictor moved by `shifts` (rows, k)."""
        hierarchy = self.hierarchy
        inputs = np.repeat(np.vstack([self._channels_at_mean(rows), self.sample.data[rows].T]), shifts.shape[1], axis=1)
        inputs[hierarchy.predictor] += shifts.ravel()
        kernel = compile_kernel((hierarchy.tail,), (), (*hierarchy.channels, *hierarchy.data_variables))
        return kernel.over(inputs).reshape(shifts.shape)

    def prepare(self) -> None:
        """Say that both the derivatives and the posterior will be read."""
        if both := self.integrator.derivatives_and_nodes(self.theta, self.sample):
            self.__dict__["unconstrained"], self.__dict__["nodes"] = both

    def parts(self, max_rows: int) -> Iterator[Posterior]:
        """Consecutive units in pieces, in order."""
        for units, sample in self.sample.parts(max_rows):
            part = self if sample is self.sample else Posterior(self.integrator, self.theta, sample)
            if part is not self and "unconstrained" in self.__dict__:
                part.__dict__["unconstrained"] = tuple(array[units] for array in self.unconstrained)
            if "_change" in self.__dict__:
                part.__dict__["_change"] = self._change
            yield part

    def pieces(self) -> Iterator[Posterior]:
        """Parts that are small enough to hold an array of rows × nodes for, and their units' Hessians."""
        rows_per_unit = len(self.sample.rows) / len(self.sample)
        with_hessians = (
            int(rows_per_unit * PIECE_SIZE / len(self.theta) ** 2) if self.integrator.cheap_hessian else None
        )
        return self.parts(min(self.integrator.piece_rows(self.sample), with_hessians or len(self.sample.rows)))
