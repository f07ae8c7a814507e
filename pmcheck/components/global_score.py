"""The score test that every variance component is zero (Lin 1997, section 3).

Lin's weights and cumulants are moments of a row's derivatives, and come here from the row's own density. Every
parameter of the model without effects is a nuisance, a dispersion included.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmcheck.components.covariance import (
    Component,
    Stack,
    covariance_entries,
    orthogonalised,
    trace_products,
    weighted_product,
)
from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.rows import RowLaw, channel_slopes, inputs_without_effects
from pmcheck.kernels.derivative import derivative
from pmcheck.kernels.symmetric import scaled_inverse

NO_INFORMATION = 1e-6
"""A direction that keeps less than this share of its information, once the other parameters are estimated, has none."""


@dataclass(frozen=True, eq=False)
class Scores:
    """With one entry for each variance and then each covariance."""

    plain: np.ndarray
    """Equation 8."""
    corrected: np.ndarray
    """Equation 16."""
    information: np.ndarray
    """Efficient: what is left once the other parameters are estimated."""
    whitening: np.ndarray

    @property
    def df(self) -> int:
        return self.whitening.shape[1]

    @property
    def statistics(self) -> np.ndarray:
        """Equation 12, plain and corrected."""
        return ((np.array([self.plain, self.corrected]) @ self.whitening) ** 2).sum(axis=1)


class GlobalScore:
    """`hierarchy` is the model without effects. Nothing of the size rows × rows is formed."""

    def __init__(self, hierarchy: Hierarchy, components: Sequence[Component]) -> None:
        self.hierarchy = hierarchy
        self.law = RowLaw(hierarchy)
        self.stack = Stack(orthogonalised(components)[0], covariance_entries(components))
        self.latent = n = hierarchy.n_latent_channels
        self.z = [self.stack.in_channel(c) for c in range(n)]
        self.pairs = list(itertools.product(range(n), repeat=2))
        first = [derivative([self.law.tail], c)[0] for c in hierarchy.channels]
        self.features = first + [
            first[c] * first[d] + derivative([first[c]], hierarchy.channels[d])[0] for c, d in self.pairs
        ]
        self.diagonals = np.array(
            [[((self.z[c] @ p) * self.z[d]).sum(axis=1) for c, d in self.pairs] for p in self.stack.patterns]
        ).transpose(2, 0, 1)
        """(rows, entries, pairs of channels): the diagonal of ZḊZ′."""

    def __call__(self, theta: np.ndarray, y: np.ndarray) -> Scores:
        """In subscripts r is a row, e and f are entries of the covariance, and c and d channels or their pairs."""
        hierarchy = self.hierarchy
        n_latent = self.latent
        diagonals = self.diagonals
        patterns = self.stack.patterns
        inputs = inputs_without_effects(hierarchy, theta, hierarchy.data_for(y))
        features = self.law.at(self.features, inputs)
        first = features[:n_latent]  # ℓ′
        excess = features[hierarchy.n_channels :].T  # ℓ′² + ℓ″
        pull = sum(z.T @ slope for z, slope in zip(self.z, first, strict=True))
        own = (first.T[:, :, None] * first.T[:, None]).reshape(excess.shape)
        squares = np.array([pull @ (pattern @ pull) for pattern in patterns])
        score = 0.5 * (squares + np.einsum("rec,rc->e", diagonals, excess - own))  # eq. 8

        moments = self.law.products(self.features, inputs)
        slopes = channel_slopes(hierarchy, theta)
        n_channels = hierarchy.n_channels
        weights = moments[:, :n_latent, :n_latent]
        middle = sum(weighted_product(self.z[k], weights[:, k, j], self.z[j]) for k, j in self.pairs)
        weighted = diagonals.reshape(*diagonals.shape[:2], n_latent, n_latent) @ weights[:, None]
        same_row = np.einsum("recd,rfdc->ef", weighted, weighted)
        information = 0.5 * (trace_products(patterns, middle) - same_row)
        fourth_moments = moments[:, n_channels:, n_channels:]
        information += 0.25 * np.einsum("rec,rfc->ef", diagonals @ fourth_moments, diagonals)  # eq. 13
        projected = moments[:, :, :n_channels] @ slopes
        between = 0.5 * np.tensordot(diagonals, projected[:, n_channels:], ([0, 2], [0, 1]))  # eq. 14
        inverse = np.zeros((0, 0))
        if len(theta):
            inverse = scaled_inverse(np.tensordot(slopes, projected[:, :n_channels], ([0, 1], [0, 1])))  # eq. 15
        efficient = information - between @ inverse @ between.T
        leverage = (projected[:, :n_latent] @ inverse @ projected[:, :n_latent].mT).reshape(excess.shape)
        if not np.isfinite(efficient).all() or not np.isfinite(score).all():
            raise NotApplicable("the scores of the variances are not finite")
        scale = np.sqrt(information.diagonal().clip(0) + NO_INFORMATION * same_row.diagonal() + 1e-300)
        values, vectors = np.linalg.eigh(efficient / scale / scale[:, None])
        kept = values > NO_INFORMATION
        whitening = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
        corrected = score + 0.5 * np.einsum("rec,rc->e", diagonals, leverage)  # eq. 16
        return Scores(score, corrected, efficient, whitening)
