"""Score tests that some variance components are zero while the others are free (Lin 1997, sections 4 and 7)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pmcheck.components.covariance import (
    Component,
    Matrix,
    Reduced,
    Stack,
    covariance_entries,
    orthogonalised,
    trace_products,
    weighted_product,
)
from pmcheck.display import progress
from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.rows import RowLaw, channel_slopes, inputs_without_effects
from pmcheck.integration.posterior import Posterior
from pmcheck.kernels.derivative import derivative
from pmcheck.kernels.symmetric import scaled_inverse

MAX_DENSE = 8000
"""The most levels in a block that is inverted whole, which then takes half a gigabyte."""
IN_MEAN = 1e-6
"""A parameter acts on the mean if ℓ′ explains more than this share of its score's variance."""
COLLINEAR = 1e-7
"""A singular value of the design's unit columns below this is zero."""
MAX_ITERATIONS = 200
"""Of penalised quasi-likelihood, which converges only linearly."""
UNDAMPED = 12
"""A fit that needs more iterations than this may be going round a cycle, so later steps are halved."""
TOLERANCE = 1e-8
"""For the squared length of a step, in standard errors."""
MAX_HALVINGS = 30
"""By then a step is a billionth of its first length."""
NO_INFORMATION = 1e-9
"""An efficient information below this share of its natural size is rounding error."""


def _inverse_by_blocks(matrix: sparse.csr_array) -> sparse.csr_array:
    """The inverse of a matrix that falls apart into blocks, as it does for one grouping or for nested ones."""
    labels = csgraph.connected_components(matrix, directed=False)[1]
    sizes = np.bincount(labels)
    if sizes.max() > MAX_DENSE:
        raise NotApplicable(f"the other effects link {sizes.max():,} levels, and the limit is {MAX_DENSE:,}")
    order = np.lexsort((labels, sizes[labels]))
    entries = matrix.tocoo()
    parts = []
    for size in np.unique(sizes):
        members = order[sizes[labels[order]] == size].reshape(-1, size)
        place = np.full(len(labels), -1)
        place[members.ravel()] = np.arange(members.size)
        inside = place[entries.row] >= 0
        blocks = np.zeros((members.size, size))
        blocks[place[entries.row[inside]], place[entries.col[inside]] % size] = entries.data[inside]
        inverses = np.linalg.inv(blocks.reshape(-1, size, size)).ravel()
        parts.append((inverses, np.repeat(members, size), np.repeat(members, size, axis=0).ravel()))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=matrix.shape)


class Working(NamedTuple):
    """The working linear mixed model at some variances, with one entry for each variance or covariance."""

    fitted: np.ndarray
    score: np.ndarray
    """Equation 25."""
    information: np.ndarray
    traces: np.ndarray
    """tr Z′PZ."""


def working_model(
    stack: Stack, variances: np.ndarray, x: np.ndarray, y: np.ndarray, w: np.ndarray, free_scale: bool
) -> Working:
    """REML's scores and information for y with covariance W⁻¹ + ZDZ′, or with `free_scale` a multiple of that."""
    z = stack.z
    patterns = stack.patterns
    covariance: Matrix = sum(value * pattern for value, pattern in zip(variances, patterns, strict=True))
    zwz = weighted_product(z, w, z)
    both = np.column_stack([x, y])
    if stack.small:
        covariance = covariance.toarray()
        shrinkage = np.linalg.solve(np.eye(len(zwz)) + covariance @ zwz, covariance)
    else:  # (I + DM)⁻¹D, in which a component without variance links nothing
        used = sparse.diags_array((covariance.diagonal() > 0) * 1.0)
        system = sparse.csr_array(sparse.eye_array(zwz.shape[0]) + covariance @ zwz @ used)
        shrinkage = _inverse_by_blocks(system) @ covariance
    solved = w[:, None] * (both - z @ (shrinkage @ weighted_product(z, w, both)))  # V⁻¹[X y]
    root = np.linalg.inv(np.linalg.cholesky(x.T @ solved[:, :-1])).T
    beta = root @ (root.T @ (x.T @ solved[:, -1]))
    residual = solved[:, -1] - solved[:, :-1] @ beta  # Py
    pull = z.T @ residual
    low = (z.T @ solved[:, :-1]) @ root
    middle: Matrix = zwz - zwz @ (shrinkage @ zwz)  # Z′PZ is this less the low-rank part
    moved = [pattern @ low for pattern in patterns]
    inner = np.array([low.T @ columns for columns in moved])
    through = np.array([middle @ columns for columns in moved])
    traces = np.array([(pattern @ middle).diagonal().sum() for pattern in patterns]) - np.einsum("epp->e", inner)
    information = trace_products(patterns, middle) - 2 * np.einsum("elp,flp->ef", np.array(moved), through)
    information += np.einsum("epq,fqp->ef", inner, inner)
    scale = 1.0
    df = len(y) - x.shape[1]
    if free_scale:
        scale = y @ residual / df
        information = information - np.outer(traces, traces) / df
    score = np.array([pull @ (pattern @ pull) for pattern in patterns]) / scale - traces
    return Working(y - residual / w, score / 2, information / 2, traces)


class Standardised(NamedTuple):
    """The tested entries' scores, once the other parameters are estimated."""

    scores: np.ndarray
    """Uncorrelated, with unit variance, and one for each degree of freedom. A single one is equation 27."""
    skewness_df: float
    """The degrees of freedom of a χ² that is as skewed as the first variance's score."""


class Approximate:
    """Equations 25 and 26, at the penalised quasi-likelihood fit with the other variances by REML.

    The tested entries are the variances of `tested`, and the covariances among them.
    """

    def __init__(self, reduced: Reduced, tested: Sequence[Component]) -> None:
        self.reduced = reduced
        self.law = RowLaw(reduced.hierarchy)
        n_kept = len(reduced.kept)
        entries = reduced.entries
        kept, self.change = orthogonalised(reduced.kept)
        self.rest = Stack(kept, entries) if n_kept else None
        self.tested = [(n_kept + k, n_kept + j) for k, j in covariance_entries(tested)]
        self.whole = Stack([*kept, *orthogonalised(tested)[0]], [*entries, *self.tested])
        hierarchy = reduced.hierarchy
        self.back = np.argsort(reduced.order)
        self.first = [derivative([self.law.tail], c)[0] for c in hierarchy.channels]

    def _design(self, theta: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, bool]:
        """An orthonormal X, and whether the model has a dispersion.

        A parameter's column is the regression of its score on ℓ′, which for a coefficient is its covariate.
        """
        moments = self.law.products(self.first, inputs)
        slopes = channel_slopes(self.reduced.hierarchy, theta)[self.back, :, : len(self.reduced.fixed)]
        projected = moments @ slopes
        weights = np.maximum(moments[:, :1, 0], 1e-300)
        x = projected[:, 0] / weights
        total = (projected * slopes).sum(axis=(0, 1))
        in_mean = (weights * x * x).sum(axis=0) > IN_MEAN * total
        outside = slopes[:, 1:].any(axis=(0, 1))
        dispersion = bool((outside & (~in_mean | (not self.law.discrete))).any())
        if not in_mean.any():
            return x[:, :0], dispersion
        basis, values, _ = np.linalg.svd(x[:, in_mean] / np.linalg.norm(x[:, in_mean], axis=0), full_matrices=False)
        return basis[:, values > COLLINEAR], dispersion

    def _step(self, variances: np.ndarray, found: Working) -> np.ndarray:
        """Fisher scoring, kept within the covariance matrices."""
        entries = self.reduced.entries
        n_kept = len(self.reduced.kept)
        stuck = {k for k in range(n_kept) if variances[k] <= 0 and found.score[k] <= 0}
        free = np.array([not stuck & set(entry) for entry in entries])
        step = np.zeros(len(entries))
        if free.any():
            step[free] = scaled_inverse(found.information[np.ix_(free, free)]) @ found.score[free]
        rows, columns = np.array(entries).T
        scale = found.information.diagonal()[:n_kept].clip(1e-300) ** 0.25
        scale = scale[rows] * scale[columns]
        matrix = np.zeros((n_kept, n_kept))
        matrix[rows, columns] = matrix[columns, rows] = (variances + step) * scale
        values, vectors = np.linalg.eigh(matrix)
        return ((vectors * values.clip(0)) @ vectors.T)[rows, columns] / scale - variances

    def __call__(self, theta: np.ndarray, y: np.ndarray) -> Standardised:
        """`theta` is the reduced model's. The result is NaN if the fit does not converge."""
        hierarchy = self.reduced.hierarchy
        law = self.law
        inputs = inputs_without_effects(hierarchy, theta, hierarchy.data_for(y))[:, self.back]
        x, dispersion = self._design(theta, inputs)
        offset = inputs[0].copy()
        root = self.change @ self.reduced.root(theta)
        variances = np.array([(root @ root.T)[entry] for entry in self.reduced.entries])
        here = law.at([law.tail], inputs)[0].sum()
        for iteration in range(MAX_ITERATIONS):
            progress.tick()
            weights = np.maximum(law.products(self.first[:1], inputs)[:, 0, 0], 1e-300)
            working = inputs[0] - offset + law.at(self.first[:1], inputs)[0] / weights
            if self.rest is None:
                break
            found = working_model(self.rest, variances, x, working, weights, dispersion)
            damping = 1 if iteration < UNDAMPED else 0.5
            step = self._step(variances, found)
            move = offset + found.fitted - inputs[0]
            if step @ found.information @ step + weights @ move**2 < TOLERANCE:
                break
            variances = variances + damping * step
            if law.discrete:  # a mean that overshoots by orders of magnitude would take long to sum over
                move = move.clip(-1 - 0.2 * np.abs(inputs[0]), 1 + 0.2 * np.abs(inputs[0]))
            for _ in range(MAX_HALVINGS):  # a full step can leave the range of the link
                inputs[0] += damping * move
                if (trial := law.at([law.tail], inputs)[0].sum()) > here - 2 - 0.25 * len(weights):
                    break
                inputs[0] -= damping * move
                damping /= 2
            here = trial
        else:
            return Standardised(np.array([math.nan]), math.nan)
        at_null = np.r_[variances, np.zeros(len(self.tested))]
        return self._standardised(working_model(self.whole, at_null, x, working, weights, dispersion), weights)

    def _standardised(self, found: Working, weights: np.ndarray) -> Standardised:
        n = len(self.reduced.entries)
        own = found.information[n:, n:]
        between = found.information[n:, :n]
        efficient = own - (between @ scaled_inverse(found.information[:n, :n]) @ between.T if n else 0)  # eq. 26
        sizes = [(weights @ component.design.T**2).sum() for component in self.whole.components]
        scale = np.sqrt([sizes[k] * sizes[j] / len(weights) for k, j in self.tested])
        values, vectors = np.linalg.eigh(np.nan_to_num(efficient / scale / scale[:, None], posinf=0, neginf=0))
        kept = values > NO_INFORMATION
        if not kept.any():
            raise NotApplicable("its variance cannot be told from the model's other parameters")
        scores = (found.score[n:] / scale) @ (vectors * np.copysign(1, vectors[0]))[:, kept] / np.sqrt(values[kept])
        return Standardised(scores, float(found.traces[n] ** 2 / (2 * own[0, 0])))


def exact_score(posterior: Posterior, reduced: Reduced, tested: Component) -> float:
    """Equation 19 for a clustered reduced model. Given the data its clusters are independent, so the square of a
    level's sum has the expectation Σ variance + (Σ mean)², over the clusters that the level reaches."""
    z = tested.z[reduced.order]
    total = 0.0
    means = np.zeros(tested.n_levels)
    for part in posterior.pieces():
        nodes = part.nodes
        sample = part.sample
        assert nodes.first is not None and nodes.second is not None
        entries = z[sample.rows].tocoo()
        cells, cell = np.unique(sample.unit[entries.row] * tested.n_levels + entries.col, return_inverse=True)
        unit, level = np.divmod(cells, tested.n_levels)
        sums = sparse.csr_array((entries.data, (cell, entries.row)), (len(cells), len(sample.rows))) @ nodes.first
        mean = (nodes.weights[unit] * sums).sum(axis=1)
        curvature = (nodes.weights[sample.unit] * nodes.second).sum(axis=1)
        total += (nodes.weights[unit] * sums**2).sum() - mean @ mean + entries.data**2 @ curvature[entries.row]
        means += np.bincount(level, mean, tested.n_levels)
    return float(total + means @ means) / 2


def all_in_predictor(components: Sequence[Component]) -> None:
    """Raises `NotApplicable` if an effect acts on something else, such as a scale."""
    if any(component.channel for component in components):
        raise NotApplicable("it needs every effect to be a term of one linear predictor")
