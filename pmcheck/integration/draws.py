"""The effects given the data, where a sampler has done the integration: its draws are the nodes."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.joint.groupings import JointDraws, samples_of
from pmcheck.integration.likelihood import Nodes
from pmcheck.integration.posterior import Posterior

if TYPE_CHECKING:
    from pmcheck.integration.marginal import MarginalPosterior

NO_ROWS = "it needs one linear predictor for each row, and rows that can be drawn anew"


@dataclass(frozen=True, eq=False)
class Completed:
    """Data sets in which the effects are known. Each array has a draw on its first axis."""

    u: np.ndarray
    """(draws, latents), on the scale where their law is standard normal."""
    channels: np.ndarray | None
    """(draws, channels, rows), if the rows' densities can be followed."""
    y: np.ndarray

    def __getitem__(self, draws: slice | np.ndarray) -> Completed:
        return Completed(self.u[draws], None if self.channels is None else self.channels[draws], self.y[draws])


class DrawsPosterior(JointDraws):
    """If `pooled`, the draws are the nodes of one data set. Otherwise each is a data set with a single node.

    `whole` is the model with all that it cannot integrate held fixed. `copies` are the same draws with new effects and
    new rows, which follow the model exactly.
    """

    family = "normal"

    def __init__(
        self, whole: MarginalPosterior, view: Hierarchy, draws: Completed, pooled: bool, copies: Completed | None = None
    ) -> None:
        self._whole, self._draws, self._pooled, self._copies = whole, draws, pooled, copies
        self.hierarchy = view
        self.theta = whole.theta
        self.sample = samples_of(view).unmerged(draws.y[:1] if pooled else draws.y)
        self.cluster_slots = view.own_slots

    def seen_by(self, view: Hierarchy | None) -> DrawsPosterior:
        if view is None or view is self.hierarchy:
            return self
        return DrawsPosterior(self._whole, view, self._draws, self._pooled, self._copies)

    @property
    def mean_score(self) -> np.ndarray:
        """Over a posterior it is zero."""
        return np.zeros(len(self.theta))

    def _arranged(self, values: np.ndarray) -> np.ndarray:
        """From (draws, a, b) to (data sets × a, b, nodes)."""
        return np.moveaxis(values, 0, -1) if self._pooled else values.reshape(-1, values.shape[2], 1)

    @functools.cached_property
    def _inputs(self) -> np.ndarray:
        if self._draws.channels is None:
            raise NotApplicable(NO_ROWS)
        view = self.hierarchy.clusters.view
        channels = self._arranged(self._draws.channels[..., view.rows if view else slice(None)].mT).swapaxes(0, 1)
        data = self.sample.data.T[..., None]
        return np.concatenate([channels, np.broadcast_to(data, (len(data), *channels.shape[1:]))])

    @functools.cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        latents = self.hierarchy.clusters.latent_of
        assert latents is not None
        latents = latents[:, self.cluster_slots]
        u = self._draws.u[:, latents]
        noise = np.random.default_rng(zlib.crc32(self._draws.u[0].tobytes()))
        u[:, latents < 0] = noise.standard_normal((len(u), (latents < 0).sum()))  # no data speak of an absent effect
        z = self._arranged(u) if u.size else np.empty((len(self.sample), 0, len(u) if self._pooled else 1))
        nodes = Nodes(np.full((len(z), z.shape[2]), 1 / z.shape[2]), z)
        if self._draws.channels is None:
            return nodes
        return self._with_rows(nodes)

    @property
    def normal_nodes(self) -> np.ndarray:
        return self.nodes.z

    def _channels_at_mean(self, rows: np.ndarray) -> np.ndarray:
        return self._inputs[: self.hierarchy.n_channels, rows].mean(axis=2)

    def pieces(self) -> Iterator[DrawsPosterior]:
        """Whoever makes one keeps it small."""
        yield self

    def beside_replicates(self, rng: np.random.Generator) -> tuple[Iterator[Posterior], Iterator[Posterior]]:
        """One draw at a time, since it is a single draw that follows the model."""
        assert self._copies is not None

        def singly(draws: Completed) -> Iterator[Posterior]:
            return (DrawsPosterior(self._whole, self.hierarchy, draws[k : k + 1], False) for k in range(len(draws.u)))

        return singly(self._draws), singly(self._copies)
