"""The posterior of one grouping among several, read from Laplace's approximation to that of all effects.

Its answers are rougher than quadrature's. That costs no validity, since every simulated data set gets the same ones.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.mean import Predictor
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration import by_slot
from pmcheck.integration.integrator import Derivatives, Nodes
from pmcheck.integration.laplace import Laplace
from pmcheck.integration.posterior import Posterior
from pmcheck.integration.row_values import finite_kernel
from pmcheck.integration.sample import Sampler
from pmcheck.kernels.derivative import with_derivatives
from pmcheck.kernels.expr import Node

PAIRS = 2
"""The nodes are this many pairs of opposite joint draws. Their noise is the same in every data set, so that it shifts
each score by a near constant, which the simulation takes off."""
PIECE_ROWS = 25_000
"""A view is read in pieces of about this many rows, whose arrays then stay in the processor's cache."""


@functools.lru_cache(maxsize=4)
def _signs(n_latents: int) -> np.ndarray:
    """(latents + 1, pairs). Unlike normal noise, signs give each latent exactly its variance."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (n_latents + 1, PAIRS))


@functools.lru_cache(maxsize=8)
def _sampler(view: Hierarchy) -> Sampler:
    return Sampler(view)


@functools.lru_cache(maxsize=2)
def _laplace(hierarchy: Hierarchy) -> Laplace:
    return Laplace(hierarchy)


class Joint:
    """All effects of a stack of data sets, with the rows in the whole model's order. Every effect counts as normal."""

    def __init__(self, posterior: Posterior) -> None:
        hierarchy = self.hierarchy = posterior.hierarchy
        integrator = posterior.integrator
        self.laplace = laplace = integrator if isinstance(integrator, Laplace) else _laplace(hierarchy)
        sample = posterior.sample
        self.sample = sample = laplace.sampler.unmerged(sample.y) if hierarchy.structure == "clustered" else sample
        found = laplace.expansion(posterior.theta[: len(hierarchy.parameters)], sample)
        if found is None or found.mode.factor is None:
            raise np.linalg.LinAlgError("The effects have no joint mode.")
        self.expansion = found
        self.means = laplace.by_latent(sample, found.mode.z + found.shift, 0.0)
        self.variances = laplace.by_latent(sample, laplace.variances(found, sample), 1.0)
        """(data sets, latents + 1)."""
        layout = laplace.layout(sample)
        noise = _signs(hierarchy.n_latents)[layout.latent].T
        deviations = np.array([found.mode.factor.colour(np.ascontiguousarray(signs)) for signs in noise])
        self.draws = self.means[..., None] + laplace.by_latent(sample, np.vstack([deviations, -deviations]).T, 0.0)
        """(data sets, latents + 1, nodes)."""
        loading = found.mode.loading
        self.at_mean = found.mode.inputs.copy()
        """The channels and the data, (inputs, rows)."""
        by_slot.to_channels(layout.index, loading, found.shift, self.at_mean, self.at_mean)
        self.moves = np.zeros((PAIRS, len(loading), len(sample.rows)))
        """From there to the first node of each pair, (pairs, latent channels, rows)."""
        for deviation, move in zip(deviations, self.moves, strict=True):
            by_slot.to_channels(layout.index, loading, deviation, move, move)

    @functools.cached_property
    def predictor_variances(self) -> np.ndarray:
        if self.hierarchy.predictor >= self.hierarchy.n_latent_channels:  # the effects multiply the mean
            return np.zeros(len(self.sample.rows))
        loading = self.expansion.mode.loading[self.hierarchy.predictor]
        return np.einsum("sr,str,tr->r", loading, self.expansion.covariances, loading)


@functools.lru_cache(maxsize=16)
def _in_predictor(tail: Node, predictor: Node) -> tuple[Node, ...]:
    return tuple(with_derivatives(tail, [predictor])[1:])


@dataclass(frozen=True, eq=False)
class Regrouped(Posterior):
    """Its units are the levels of a view. They are not independent, so they have no likelihoods of their own."""

    source: Posterior = field(kw_only=True)
    regrouped: Hierarchy = field(kw_only=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return in_view, (self.source, self.regrouped)

    @property
    def hierarchy(self) -> Hierarchy:
        return self.regrouped

    @property
    def whole(self) -> Posterior:
        return self.source

    @property
    def family(self) -> str:
        return self.integrator.family if set(self.integrator.slots) & set(self.cluster_slots) else "normal"

    @property
    def cluster_slots(self) -> list[int]:
        return self.regrouped.own_slots

    @property
    def work(self) -> float:
        return self.source.work

    @property
    def joint(self) -> Joint:
        if "joint" not in self.source.memo:
            self.source.memo["joint"] = Joint(self.source)
        return self.source.memo["joint"]

    @functools.cached_property
    def _data_set(self) -> np.ndarray:
        """That of each unit."""
        return np.arange(len(self.sample)) // self.regrouped.n_clusters

    @functools.cached_property
    def whole_rows(self) -> np.ndarray:
        """The joint posterior's row behind each row here."""
        assert self.regrouped.view is not None
        rows = self.regrouped.view.rows
        return rows[self.sample.rows] + np.repeat(len(rows) * self._data_set, np.diff(self.sample.start))

    def by_unit(self, table: np.ndarray) -> np.ndarray:
        """From (data sets, latents + 1, ...) to (units, cluster slots, ...)."""
        assert self.regrouped.latent_of is not None
        return table[self._data_set[:, None], self.regrouped.latent_of[self.sample.cluster][:, self.cluster_slots]]

    def at(self, theta: np.ndarray) -> Posterior:
        return in_view(self.source.at(theta), self.regrouped)

    def given(self, y: np.ndarray, clusters: np.ndarray | None = None) -> Posterior:
        assert clusters is None
        return in_view(self.source.given(y), self.regrouped)

    def conditional(self, z: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        raise NotApplicable("it needs independent clusters")

    @functools.cached_property
    def unconstrained(self) -> Derivatives:
        raise NotApplicable("it needs independent clusters")

    @functools.cached_property
    def logliks(self) -> np.ndarray:
        return self.unconstrained[0]

    @functools.cached_property
    def scores(self) -> np.ndarray:
        return self.unconstrained[1]

    @functools.cached_property
    def mean_score(self) -> np.ndarray:
        return self.source.mean_score * self.source.n_clusters / self.n_clusters

    @functools.cached_property
    def _inputs(self) -> np.ndarray:
        """The channels and the data, (inputs, rows, nodes)."""
        return by_slot.at_nodes(self.whole_rows, self.joint.at_mean, self.joint.moves)

    @functools.cached_property
    def nodes(self) -> Nodes:
        derivatives = _in_predictor(self.regrouped.tail, self.regrouped.channels[self.regrouped.predictor])
        first, second = self.row_values(derivatives).swapaxes(0, 1)
        weights = np.full((len(self.sample), 2 * PAIRS), 0.5 / PAIRS)
        return Nodes(weights, self.by_unit(self.joint.draws), first, second)

    def require_normal(self) -> None:
        for effect in self.regrouped.effects:
            if not effect.normal and set(effect.slots) & set(self.cluster_slots):
                raise NotApplicable(f"`{effect.name}` is declared as {effect.law} beside other groupings")

    @functools.cached_property
    def normal_nodes(self) -> np.ndarray:
        self.require_normal()
        return self.nodes.z

    @functools.cached_property
    def effect_moments(self) -> np.ndarray:
        """Those of a normal posterior with mean m, which has removed the share r of the variance.

        At an estimate Σm² equals Σr. A data set that was not refitted is scaled to that, as a refit would scale it.
        """
        self.require_normal()
        m = self.by_unit(self.joint.means)
        r = 1 - self.by_unit(self.joint.variances)
        squares, shares = (x.reshape(len(self.sample.y), -1, m.shape[1]).sum(axis=1) for x in (m * m, np.abs(r)))
        m = m * np.repeat(np.sqrt(shares / (squares + 1e-300)), self.regrouped.n_clusters, axis=0)
        square = m * m
        return np.array([m, square - r, m * (square - 3 * r), square * (square - 6 * r) + 3 * r * r])

    @functools.cached_property
    def row_weights(self) -> np.ndarray:
        return np.broadcast_to(0.5 / PAIRS, (len(self.sample.rows), 2 * PAIRS))

    @property
    def row_slope_variances(self) -> np.ndarray:
        return self.row_information**2 * self.joint.predictor_variances[self.whole_rows]

    def row_predictors(self, scale: Predictor | None = None) -> np.ndarray:
        eta = self._inputs[self.regrouped.predictor]
        return (eta - scale.origin[self.sample.rows, None]) / scale.sd if scale else eta

    def row_values(self, expressions: Sequence[Node]) -> np.ndarray:
        hierarchy = self.regrouped
        kernel = finite_kernel(tuple(expressions), (), (*hierarchy.channels, *hierarchy.data_variables))
        values = kernel.over(self._inputs.reshape(len(self._inputs), -1)).reshape(-1, *self._inputs.shape[1:])
        values[:, ~hierarchy.observed[self.sample.rows]] = 0
        return values.swapaxes(0, 1)

    def _channels_at_mean(self, rows: np.ndarray) -> np.ndarray:
        return self.joint.at_mean[: self.regrouped.n_channels, self.whole_rows[rows]]

    def prepare(self) -> None:
        pass

    def parts(self, max_rows: int) -> Iterator[Posterior]:
        for units, sample in self.sample.parts(max_rows):
            if sample is self.sample:
                yield self
            else:
                yield _Piece(
                    self.integrator,
                    self.theta,
                    sample,
                    source=self.source,
                    regrouped=self.regrouped,
                    of=self,
                    units=units,
                )

    def pieces(self) -> Iterator[Posterior]:
        return self.parts(PIECE_ROWS)


@dataclass(frozen=True, eq=False)
class _Piece(Regrouped):
    """Some consecutive units of a view."""

    of: Regrouped = field(kw_only=True)
    units: slice = field(kw_only=True)

    @functools.cached_property
    def _data_set(self) -> np.ndarray:
        return self.of._data_set[self.units]

    @functools.cached_property
    def effect_moments(self) -> np.ndarray:
        return self.of.effect_moments[:, self.units]


def in_view(posterior: Posterior, view: Hierarchy) -> Posterior:
    """The posterior of whole data sets, by the levels of a view. A clustered model is its own view."""
    if view.view is None:
        return posterior
    kept = posterior.memo.setdefault("views", {})
    if view not in kept:
        sample = _sampler(view).unmerged(posterior.sample.y)
        kept[view] = Regrouped(posterior.integrator, posterior.theta, sample, source=posterior, regrouped=view)
    return kept[view]
