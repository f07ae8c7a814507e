"""The law of each response given its cluster's earlier rows, with the effects integrated out.

Its density is a ratio of marginal likelihoods: that of the earlier rows and this one, over that of the earlier rows. So
whatever an integrator can fit has it. It is added up in panels that widen away from the observed response.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np
from numpy.polynomial import legendre

from pmcheck.diagnostics.support import own_responses, support_of
from pmcheck.display import progress
from pmcheck.errors import NotApplicable
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.sample import Sample

POINTS, WEIGHTS = legendre.leggauss(5)
"""The rule of a panel."""
MAX_ROWS = 200_000
"""The rows of shortened clusters that are held at once."""
MAX_PANELS = 80
NEGLIGIBLE = 1e-4
"""A side ends with the panel that adds less than this share to it."""
NEARLY_ALL = 0.98
"""With less of the probability found, a second mode may lie further out."""
PATIENCE = 14
"""The panels within which such a mode is looked for."""
FIRST_PANEL = 0.15
"""About the probability that a continuous law's first panel holds."""
ACCURATE = 1e-3
SLOW_GROWTH = 0.2
"""A panel is as wide as all those before it. Where the total is not accurate, it is only this share of that."""
MAX_FEW = 20
"""Up to this many values are all evaluated, which keeps the smallest probabilities accurate."""
ROUGH = 0.2
"""Laplace's approximation may be this far from a total of 1. Weighted rows are further."""
MAX_ROUGH = 0.05
"""The share of the rows that may be further still, as gross outliers are."""


@functools.lru_cache(maxsize=4096)
def _whole_rule(width: int) -> np.ndarray:
    """Whole numbers below `width`, and weights with which they add up any quartic over all of those."""
    if width <= len(POINTS):
        return np.array([np.arange(len(POINTS)), np.arange(len(POINTS)) < width], dtype=float)
    points = np.round((width - 1) / 2 + POINTS * np.sqrt(width * width - 4.0) / 2)
    square = width**-2.0
    moments = [1, 0, (1 - square) / 3, 0, (1 - square) * (3 - 7 * square) / 15]
    powers = np.vander((2 * points - (width - 1)) / width, increasing=True)
    return np.array([points, width * np.linalg.solve(powers.T, moments)])


class Predictive:
    """Rows are numbered among the observed rows of the integrator's hierarchy."""

    def __init__(self, integrator: Integrator, theta: np.ndarray, y: np.ndarray) -> None:
        hierarchy = integrator.hierarchy
        self.integrator = integrator
        self.theta = theta
        self.responses = y
        self.rows = np.flatnonzero(hierarchy.observed)
        self.own = own_responses(hierarchy)
        self.data = hierarchy.data_for(y)
        self.y = y[hierarchy.source_row[self.rows]]
        self.support = support_of(hierarchy, theta)
        self.cluster = hierarchy.cluster[self.rows]
        self.n_earlier = self.rows - hierarchy.clusters.start[self.cluster]
        self.n_laws = (np.diff(hierarchy.clusters.start) - np.bincount(self.cluster, minlength=hierarchy.n_clusters))[
            self.cluster
        ]
        """The rows of the effects' densities, which end each cluster."""
        through = self._logliks(np.arange(len(self.rows)), self.y)
        self.before = np.where(self.n_earlier > 0, np.roll(through, 1), 0.0)
        self.density = np.exp(through - self.before)
        """At the observed response."""

    def _shortened(self, rows: np.ndarray, y: np.ndarray) -> Sample:
        """A unit for each of `rows`: its cluster up to that row, which has the response `y`."""
        hierarchy = self.integrator.hierarchy
        cluster = self.cluster[rows]
        kept = self.n_earlier[rows] + 1
        sizes = kept + self.n_laws[rows]
        start = np.r_[0, np.cumsum(sizes)]
        source = np.arange(start[-1]) + np.repeat(hierarchy.clusters.start[cluster] - start[:-1], sizes)
        if self.n_laws.any():
            skipped = hierarchy.clusters.start[cluster + 1] - hierarchy.clusters.start[cluster] - sizes
            source += np.repeat(skipped, sizes) * (source > np.repeat(self.rows[rows], sizes))
        data = self.data.take(source, axis=0)
        last = start[:-1] + kept - 1
        data[last] = np.where(self.own[self.rows[rows]], y[:, None], data[last])
        design = hierarchy.design.take(source, axis=0)
        units = np.arange(len(rows))
        return Sample(self.responses[None], source, start, design, data, np.ones(len(rows)), cluster, units)

    def _logliks(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        logliks = np.empty(len(rows))
        hierarchy = self.integrator.hierarchy
        points = (self.integrator.rule.nodes or 1) ** hierarchy.n_slots
        at_once = MAX_ROWS // max(1, max(points, hierarchy.design.shape[1]) // 20)
        pieces = np.cumsum(self.n_earlier[rows] + 1) // max(at_once, 1)
        edges = np.flatnonzero(np.diff(pieces, prepend=-1, append=-1))
        for a, b in progress.ticking(itertools.pairwise(edges)):
            with np.errstate(all="ignore"):
                logliks[a:b] = self.integrator.on(self._shortened(rows[a:b], y[a:b])).logliks(self.theta)
        return np.where(logliks < np.inf, logliks, -np.inf)

    def _mass(self, rows: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ weight × density for each of `rows`, over arrays shaped (rows, k)."""
        which, k = np.nonzero(weights)
        densities = np.exp(self._logliks(rows[which], y[which, k]) - self.before[rows[which]])
        return np.bincount(which, weights[which, k] * densities, len(rows))

    def _whole_panel(
        self, rows: np.ndarray, side: int, done: np.ndarray, growth: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next panel's probability and width. Panels narrow again towards an end, where a law may pile up."""
        y = self.y[rows]
        left = side * ((self.support.high if side > 0 else self.support.low)[rows] - y) - done
        widths = np.minimum(np.maximum(np.floor(np.minimum(growth * done, left / 2)), len(POINTS)), left)
        distinct, which = np.unique(widths, return_inverse=True)
        points, weights = np.array([_whole_rule(int(width)) for width in distinct])[which].swapaxes(0, 1)
        return self._mass(rows, y[:, None] + side * (done[:, None] + 1 + points), weights), widths

    @functools.cached_property
    def _first_widths(self) -> np.ndarray:
        """From the density at the response. That of an outlier says nothing, so the other rows' caps it."""
        rows = np.arange(len(self.y))
        slopes = self.support.unstretched(rows, self.support.stretched(rows, self.y)[:, None])[1][:, 0]
        with np.errstate(all="ignore"):
            widths = FIRST_PANEL / (self.density * slopes)
        known = np.isfinite(widths) & ~self._has_mass
        return np.fmin(widths, np.median(widths[known]) if known.any() else 1.0)

    def _real_panel(
        self, rows: np.ndarray, side: int, done: np.ndarray, growth: float
    ) -> tuple[np.ndarray, np.ndarray]:
        widths = np.maximum(growth * done, np.sqrt(growth) * self._first_widths[rows])
        distances = done[:, None] + widths[:, None] * (POINTS + 1) / 2
        y, slopes = self.support.unstretched(
            rows, self.support.stretched(rows, self.y[rows])[:, None] + side * distances
        )
        return self._mass(rows, y, slopes * widths[:, None] * WEIGHTS / 2), widths

    @functools.cached_property
    def _has_mass(self) -> np.ndarray:
        return self.support.discrete | (self.support.atoms == self.y[:, None]).any(axis=1)

    def _sides(self, counted: np.ndarray, active: np.ndarray, growth: float) -> np.ndarray:
        """(2, rows): the probabilities below and above each response, but for the atoms that are `counted`."""
        sums, done = np.zeros((2, *active.shape))
        discrete = self.support.discrete
        room = np.array([self.y - self.support.low, self.support.high - self.y])
        for count in range(int(MAX_PANELS / growth)):
            added = np.zeros(active.shape)
            for k, side in enumerate((-1, 1)):
                for panel, kind in ((self._whole_panel, discrete), (self._real_panel, ~discrete)):
                    if len(rows := np.flatnonzero(active[k] & kind)):
                        added[k, rows], widths = panel(rows, side, done[k, rows], growth)
                        done[k, rows] += widths
            sums += added
            found = (counted + sums.sum(axis=0) > NEARLY_ALL) | ((count * growth >= PATIENCE) & (sums > 0).any(axis=0))
            spent = found & (added <= NEGLIGIBLE * growth * sums)
            spent[0] &= ~(discrete & np.isfinite(room[0]))  # extra zeros may wait at the end
            active = active & ~spent & ~(discrete & (done >= room))
            if not active.any():
                break
        return sums

    def probabilities(self) -> np.ndarray:
        """(3, rows): that of a smaller response, of the observed one itself, and of a larger one."""
        support = self.support
        everyone = np.arange(len(self.y))
        own = np.where(self._has_mass, self.density, 0.0)
        atoms = np.array(
            [
                self._mass(everyone, support.atoms, 1.0 * (side * (support.atoms - self.y[:, None]) > 0))
                for side in (-1, 1)
            ]
        )
        counted = own + atoms.sum(axis=0)
        room = np.array([self.y > support.low, self.y < support.high])
        few_values = support.discrete & (support.high - support.low <= MAX_FEW)
        at_end = ~few_values & ~room.all(axis=0)  # all the rest then lies on one side
        sides = self._sides(counted, room & ~at_end, 1.0)
        astray = ~at_end & ~(np.abs(counted + sides.sum(axis=0) - 1) < ACCURATE)
        if astray.any() and self.integrator.rule.accurate:
            sides[:, astray] = self._sides(counted, room & astray, SLOW_GROWTH)[:, astray]
        rest = 1 - counted - sides.sum(axis=0)
        if (~at_end & ~(np.abs(rest) < ROUGH)).sum() > MAX_ROUGH * (~at_end).sum():
            raise NotApplicable("the rows' densities do not add up to 1, as happens with weights")
        # A response that is far out has the mode in a wide panel, which may have missed it.
        fuller = np.where(at_end, room[1], sides[1] > sides[0]).astype(int)
        sides[fuller, everyone] += np.where(at_end | (np.abs(rest) > ROUGH), rest, 0.0)
        found = np.array([sides[0] + atoms[0], own, sides[1] + atoms[1]]).clip(0)
        return found / found.sum(axis=0)
