"""The posterior of one grouping among several, read from Laplace's approximation to that of all effects.

Its answers are rougher than quadrature's. That costs no validity, since every simulated data set gets the same ones.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.mean import Predictor
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.densities import finite_kernel
from pmcheck.integration.joint import loops
from pmcheck.integration.joint.cholesky import Cholesky
from pmcheck.integration.joint.laplace import Laplace
from pmcheck.integration.likelihood import Nodes
from pmcheck.integration.posterior import Posterior
from pmcheck.integration.sample import Sample, SampleBuilder
from pmcheck.kernels.derivative import with_derivatives
from pmcheck.kernels.expr import Node

if TYPE_CHECKING:
    from pmcheck.integration.marginal import MarginalPosterior

PAIRS = 2
"""The nodes are this many pairs of opposite joint draws. Their noise is the same in every data set, so that it shifts
each score by a near constant, which the simulation takes off."""
MANY_ROWS = 50_000
"""Beyond this, one pair serves. It costs a few points of power against faint faults, which such data can spare."""
PIECE_ROWS = 25_000
"""A view is read in pieces of about this many rows, whose arrays then stay in the processor's cache."""


@functools.lru_cache(maxsize=4)
def _signs(n_latents: int) -> np.ndarray:
    """(latents + 1, pairs). Unlike normal noise, signs give each latent exactly its variance."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (n_latents + 1, PAIRS))


_SPREADS: WeakKeyDictionary[Cholesky, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()
"""The latents' variances, and their deviations at the first node of each pair. The data sets of a Gaussian model share
one factor, and so these."""
samples_of = functools.lru_cache(maxsize=8)(SampleBuilder)


class JointPosterior:
    """All effects of a stack of data sets, with the rows in the whole model's order. Every effect counts as normal."""

    def __init__(self, laplace: Laplace, theta: np.ndarray) -> None:
        self.laplace = laplace
        self.hierarchy = hierarchy = laplace.hierarchy
        self.sample = sample = laplace.sample
        found = laplace.expansion(theta)
        if found is None or found.mode.factor is None:
            raise np.linalg.LinAlgError("The effects have no joint mode.")
        self.expansion = found
        self.means = laplace.by_latent(found.mode.z + found.shift, 0.0)
        layout, factor = laplace.layout, found.mode.factor
        pairs = PAIRS if len(hierarchy.design) <= MANY_ROWS else 1
        self.weights = np.full(2 * pairs, 0.5 / pairs)
        if factor not in _SPREADS:
            noise = np.ascontiguousarray(_signs(hierarchy.n_latents)[layout.latent, :pairs].T)
            _SPREADS[factor] = laplace.variances(found), np.array([factor.colour(signs) for signs in noise])
        variances, deviations = _SPREADS[factor]
        self.variances = laplace.by_latent(variances, 1.0)
        """(data sets, latents + 1)."""
        self.draws = self.means[..., None] + laplace.by_latent(np.vstack([deviations, -deviations]).T, 0.0)
        """(data sets, latents + 1, nodes)."""
        loading = found.mode.loading
        self.at_mean = found.mode.inputs.copy()
        """The channels and the data, (inputs, rows)."""
        loops.to_channels(layout.index, loading, found.shift, self.at_mean, self.at_mean)
        self.moves = np.zeros((pairs, len(loading), len(sample.rows)))
        """From there to the first node of each pair, (pairs, latent channels, rows)."""
        for deviation, move in zip(deviations, self.moves, strict=True):
            loops.to_channels(layout.index, loading, deviation, move, move)

    @functools.cached_property
    def predictor_variances(self) -> np.ndarray:
        if self.hierarchy.predictor >= self.hierarchy.n_latent_channels:  # the effects multiply the mean
            return np.zeros(len(self.sample.rows))
        loading = self.expansion.mode.loading[self.hierarchy.predictor]
        return np.einsum("sr,str,tr->r", loading, self.expansion.covariances, loading)


@functools.lru_cache(maxsize=16)
def _in_predictor(tail: Node, predictor: Node) -> tuple[Node, ...]:
    return tuple(with_derivatives(tail, [predictor])[1:])


class JointDraws(Posterior):
    """Its nodes are draws of all effects together, at which each row's channels are known."""

    _whole: MarginalPosterior
    _inputs: Any
    """The channels and the data, (inputs, rows, nodes)."""

    @property
    def whole(self) -> MarginalPosterior:
        return self._whole

    def row_predictors(self, scale: Predictor | None = None) -> np.ndarray:
        eta = self._inputs[self.hierarchy.predictor]
        return (eta - scale.origin.take(self.sample.rows)[:, None]) / scale.sd if scale else eta

    def row_values(self, expressions: Sequence[Node]) -> np.ndarray:
        hierarchy, inputs = self.hierarchy, self._inputs
        kernel = finite_kernel(tuple(expressions), (), (*hierarchy.channels, *hierarchy.data_variables))
        values = kernel.over(inputs.reshape(len(inputs), -1)).reshape(-1, *inputs.shape[1:])
        if not hierarchy.observed.all():
            values[:, ~hierarchy.observed[self.sample.rows]] = 0
        return values.swapaxes(0, 1)

    def _with_rows(self, nodes: Nodes) -> Nodes:
        derivatives = _in_predictor(self.hierarchy.tail, self.hierarchy.channels[self.hierarchy.predictor])
        return Nodes(nodes.weights, nodes.z, *self.row_values(derivatives).swapaxes(0, 1))


class LevelPosterior(JointDraws):
    """Its units are the levels of a view. They are not independent, so they have no likelihoods of their own."""

    def __init__(
        self, whole: MarginalPosterior, joint: JointPosterior, view: Hierarchy, sample: Sample,
        piece_of: tuple[LevelPosterior, slice] | None = None,
    ) -> None:  # fmt: skip
        self._whole = whole
        self._piece_of = piece_of
        self.joint = joint
        self.hierarchy = view
        self.theta = whole.theta
        self.sample = sample
        self.cluster_slots = view.own_slots
        self.family = whole.family if set(whole.integrator.changed_slots) & set(view.own_slots) else "normal"
        self._data_set = (np.arange(len(sample)) + (piece_of[1].start if piece_of else 0)) // view.n_clusters
        """That of each unit."""

    @classmethod
    def of(cls, whole: MarginalPosterior, joint: JointPosterior, view: Hierarchy) -> LevelPosterior:
        return cls(whole, joint, view, samples_of(view).unmerged(whole.sample.y))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self._whole).by_levels, (self._whole, self.hierarchy)

    @functools.cached_property
    def whole_rows(self) -> np.ndarray:
        """The joint posterior's row behind each row here."""
        assert self.hierarchy.clusters.view is not None
        rows = self.hierarchy.clusters.view.rows
        own = rows.take(self.sample.rows)
        return own + np.repeat(len(rows) * self._data_set, np.diff(self.sample.start)) if self._data_set.any() else own

    def by_unit(self, table: np.ndarray) -> np.ndarray:
        """From (data sets, latents + 1, ...) to (units, cluster slots, ...)."""
        assert self.hierarchy.clusters.latent_of is not None
        return table[
            self._data_set[:, None], self.hierarchy.clusters.latent_of[self.sample.cluster][:, self.cluster_slots]
        ]

    @property
    def mean_score(self) -> np.ndarray:
        return self.whole.mean_score * self.whole.n_clusters / self.n_clusters

    @functools.cached_property
    def _inputs(self) -> np.ndarray:
        return loops.at_nodes(self.whole_rows, self.joint.at_mean, self.joint.moves)

    @functools.cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        weights = np.tile(self.joint.weights, (len(self.sample), 1))
        return self._with_rows(Nodes(weights, self.by_unit(self.joint.draws)))

    def require_normal(self) -> None:
        for effect in self.hierarchy.effects:
            if not effect.normal and set(effect.slots) & set(self.cluster_slots):
                raise NotApplicable(
                    f"`{effect.name}` is declared as {effect.law} beside other groupings, so it needs idata="
                )

    @property
    def normal_nodes(self) -> np.ndarray:
        self.require_normal()
        return self.nodes.z

    @functools.cached_property
    def effect_moments(self) -> np.ndarray:
        """Those of a normal posterior with mean m, which has removed the share r of the variance.

        At an estimate Σm² equals Σr. A data set that was not refitted is scaled to that, as a refit would scale it.
        """
        if self._piece_of:
            return self._piece_of[0].effect_moments[:, self._piece_of[1]]
        self.require_normal()
        m = self.by_unit(self.joint.means)
        r = 1 - self.by_unit(self.joint.variances)
        squares, shares = (x.reshape(len(self.sample.y), -1, m.shape[1]).sum(axis=1) for x in (m * m, np.abs(r)))
        m = m * np.repeat(np.sqrt(shares / (squares + 1e-300)), self.hierarchy.n_clusters, axis=0)
        square = m * m
        return np.array([m, square - r, m * (square - 3 * r), square * (square - 6 * r) + 3 * r * r])

    def row_means(self, values: np.ndarray) -> np.ndarray:
        return (values.swapaxes(0, -2) @ self.joint.weights).T

    @property
    def row_slope_variances(self) -> np.ndarray:
        return self.row_information**2 * self.joint.predictor_variances[self.whole_rows]

    def _channels_at_mean(self, rows: np.ndarray) -> np.ndarray:
        return self.joint.at_mean[: self.hierarchy.n_channels, self.whole_rows[rows]]

    def pieces(self) -> Iterator[LevelPosterior]:
        for units, sample in self.sample.parts(PIECE_ROWS) if self._piece_of is None else [(slice(None), self.sample)]:
            is_all = sample is self.sample
            yield self if is_all else LevelPosterior(self.whole, self.joint, self.hierarchy, sample, (self, units))
