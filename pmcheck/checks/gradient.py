"""The gradient function Δ(b) = mean f(yᵢ | b) / f(yᵢ), which is 1 for every b if the effects' law is right
(Verbeke and Molenberghs 2013; Drikvandi et al. 2017)."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy
from numpy.polynomial import chebyshev
from scipy import special

from pmcheck.checks.base import Check, Test, cluster_mean, informed_slots, require_clusters
from pmcheck.checks.chisquare import log_weighted_sf
from pmcheck.errors import DataError, NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.naming import loading_matrix
from pmcheck.integration.joint.level_ratios import level_ratios
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.kernels.symmetric import scaled_inverse

MAX_NODES = 100_000
MAX_NESTED_SLOTS = 2
"""Each node costs a search for the mode of all effects below, and more effects need hundreds of nodes."""
INTERPOLATION_ERROR = 2e-5
"""The relative error allowed in an interpolated ratio, which is far below its sampling error."""
DIED_OUT = 1e-6
"""A Chebyshev series is long enough when its last eight coefficients are below this."""
ONE_SIDED = 0.01
"""The share of the usual step at which a one-sided difference is as accurate as is needed here."""
MAX_CELLS = 2_000_000
"""The units × nodes that are held at once, which is 16 MB."""
SHIFTS = 32
"""Digital shifts of the Sobol points that are tried."""


def unit_levels(count: int, dimensions: int) -> np.ndarray:
    """(dimensions, count): the midpoints (2k − 1) / 2K, or Sobol points.

    Those start in a corner, where the law has so little mass that one cluster near it would outweigh all the others.
    So they get the digital shift, among some, whose furthest point lies nearest on the normal scale.
    """
    if dimensions == 1:
        return ((np.arange(count) + 0.5) / count)[None]
    power = math.ceil(math.log2(count))
    cells = (scipy.stats.qmc.Sobol(dimensions, scramble=False).random_base2(power).T * 2**power).astype(int)
    midpoints = (np.arange(2**power) + 0.5) / 2**power
    squares = special.ndtri(midpoints) ** 2
    shifts = np.random.default_rng(0).integers(2**power, size=(SHIFTS, dimensions, 1))
    return midpoints[cells ^ min(shifts, key=lambda shift: squares[cells ^ shift].sum(axis=0).max())]


def _interpolation(z: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chebyshev knots over the range of `z`, the map from values there to coefficients, and from those to `z`."""
    middle = (z.max() + z.min()) / 2
    half = np.ptp(z) / 2 + 1e-300
    knots = chebyshev.chebpts1(degree)
    weights = chebyshev.chebvander(knots, degree - 1) * np.r_[1, np.full(degree - 1, 2)] / degree
    return (middle + half * knots)[None], weights, chebyshev.chebvander((z[0] - middle) / half, degree - 1).T


class Ratios:
    """rᵢ(z) = f(yᵢ | z) / f(yᵢ) at many nodes. log f(yᵢ | z) is smooth, so one effect is interpolated from a few."""

    def __init__(self, posterior: MarginalPosterior, z: np.ndarray) -> None:
        self.degree = 0
        self._kept: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        if len(z) == 1 and np.ptp(z) > 0:
            part = next(self.parts(posterior, z))
            probes = z[:, np.linspace(0, z.shape[1] - 1, 41).astype(int)]
            probes = np.column_stack([probes, np.linspace(z.min(), z.max(), 23)[None]])
            exact = self(part, probes)
            for self.degree in (4, 12, 20, 32, 48, 64, 96, 0):
                self._kept = None
                with np.errstate(all="ignore"):
                    if (np.abs(self(part, probes) - exact) < INTERPOLATION_ERROR * (1 + exact)).all():
                        break

    @staticmethod
    def parts(posterior: MarginalPosterior, z: np.ndarray) -> Iterator[MarginalPosterior]:
        return posterior.parts(len(posterior.sample.rows) * MAX_CELLS // (len(posterior.sample) * z.shape[1]))

    def _knots(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._kept is None or not (self._kept[0] is z or np.array_equal(self._kept[0], z)):
            knots, to_coefficients, to_nodes = _interpolation(z, self.degree)
            self._kept = z, knots[None], to_coefficients @ to_nodes
        return self._kept[1:]

    def logs(self, posterior: MarginalPosterior, z: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        """log f(yᵢ | z), shaped (units, nodes)."""
        if self.degree:
            knots, matrix = self._knots(z)
            if np.isfinite(few := posterior.conditional(knots, held)).all():
                return few @ matrix
        return posterior.conditional(z[None], held)

    def __call__(self, posterior: MarginalPosterior, z: np.ndarray) -> np.ndarray:
        """(units, nodes)."""
        logs = self.logs(posterior, z) - posterior.logliks[:, None]
        return np.exp(logs, out=logs)

    def mean(self, posterior: MarginalPosterior, z: np.ndarray) -> np.ndarray:
        """Δ at each node."""
        return cluster_mean(lambda part: self(part, z), self.parts(posterior, z))

    def slopes(self, posterior: MarginalPosterior, z: np.ndarray) -> np.ndarray:
        """∂Δ/∂θ, shaped (p, nodes), with the effects held at the values that `z` stands for."""
        steps = np.diag(ONE_SIDED * posterior.steps)
        total = np.zeros((len(steps), z.shape[1]))
        for part in self.parts(posterior, z):
            logs = self.logs(part, z)
            weighted = part.sample.count[:, None] * np.exp(logs - part.logliks[:, None])
            total -= part.unconstrained_scores.T @ weighted
            for row, d in zip(total, steps, strict=True):
                moved = self.logs(part.at(part.theta + d), z, part.theta)
                row += np.einsum("uk,uk->k", weighted, np.where(weighted > 0, moved - logs, 0)) / d.sum()
        return total / posterior.n_clusters


class _SmoothCurve:
    """Δ is smooth too, so its values at many nodes follow from a few."""

    def __init__(self, ratios: Ratios, z: np.ndarray, degree: int) -> None:
        self.ratios = copy.copy(ratios)
        self.knots, self.to_coefficients, self.to_nodes = _interpolation(z, degree)

    @classmethod
    def of(cls, ratios: Ratios, posterior: MarginalPosterior, z: np.ndarray) -> _SmoothCurve | None:
        """With a third more knots than these data need, since a refit's clusters can be sharper."""
        for degree in (32, 48, 72, 96, 128, 192):
            if 4 * degree <= z.shape[1] <= 4000 and cls(ratios, z, degree)(posterior) is not None:
                return cls(ratios, z, degree * 4 // 3)
        return None

    def __call__(self, posterior: MarginalPosterior) -> np.ndarray | None:
        """None if the series has not died out."""
        coefficients = self.ratios.mean(posterior, self.knots) @ self.to_coefficients
        return coefficients @ self.to_nodes if np.abs(coefficients[-8:]).max() < DIED_OUT else None

    def slopes(self, posterior: MarginalPosterior) -> np.ndarray:
        return self.ratios.slopes(posterior, self.knots) @ self.to_coefficients @ self.to_nodes


class GradientTest(Test):
    """T is the mean of (Δ − 1)² over quantiles of the fitted law (Drikvandi et al. 2017, eq. 4)."""

    euclidean = True

    def __init__(self, fit: Fitted, count: int) -> None:
        posterior = fit.marginal
        self.levels = unit_levels(count, len(posterior.cluster_slots))
        try:
            self.z = posterior.quantiles(self.levels)
        except UnsupportedModelError as error:
            raise NotApplicable(str(error)) from None
        self.fixed_nodes = fit.re_family == "normal" and bool(fit.hierarchy.observed.all())
        self.ratios = Ratios(posterior, self.z)
        # Where the nodes lie far apart, one cluster beside a far one outweighs all the others, and too few are
        # simulated to show it.
        self.needs_refits = len(self.z) > (1 if fit.re_family.partition("(")[0] == "t" else 2)
        # Each refit's curve is kept at these nodes, about evenly spaced on the normal scale, for the envelope.
        spaced = special.ndtr(np.linspace(-4, 4, 61)) * count
        self.shown = np.unique(spaced.astype(int).clip(0, count - 1)) if len(self.z) == 1 else np.empty(0, dtype=int)
        # Simulated clusters are many, so their curves are taken at one node for each short run of neighbours.
        if len(self.z) == 1:
            edges = np.unique(np.round(special.ndtr(np.r_[-9, np.linspace(-3.5, 3.5, 101), 9]) * count).astype(int))
            self.few = np.add.reduceat(self.z, edges[:-1], axis=1) / np.diff(edges)
            self.root_share = np.sqrt(np.diff(edges) / np.diff(edges).mean())
        else:
            self.few = self.z[:, :256]
            self.root_share = np.ones(1)
        self._eigenvalues: np.ndarray | None = None
        self.few_ratios = copy.copy(self.ratios)
        self.curve = _SmoothCurve.of(self.ratios, posterior, self.z) if self.fixed_nodes and len(self.z) == 1 else None

    def indicators(self, posterior: MarginalPosterior) -> np.ndarray:  # type: ignore[override]
        ratios = [self.few_ratios(part, self.few) for part in Ratios.parts(posterior, self.few)]
        excess = np.vstack(ratios)
        excess -= 1
        excess *= self.root_share
        return excess

    def measure(self, fit: Fitted) -> np.ndarray:  # type: ignore[override]
        posterior = fit.marginal
        delta = self.curve(posterior) if self.curve else None
        if delta is None:
            z = self.z if self.fixed_nodes else posterior.quantiles(self.levels)
            delta = self.ratios.mean(posterior, z)
        excess = delta - 1
        return np.concatenate([[excess @ excess / len(excess)], delta[self.shown]])

    def eigenvalues(self, fit: Fitted) -> np.ndarray:
        """The weights of the paper's Theorem 1, which counts only the effect of estimating the parameters."""
        if self._eigenvalues is None:
            posterior = fit.marginal
            if self.curve and self.curve(posterior) is not None:
                slopes = self.curve.slopes(posterior)
            else:
                slopes = self.ratios.slopes(posterior, self.z)
            covariance = scaled_inverse(-posterior.unconstrained_hessian)
            self._eigenvalues = np.sort(np.linalg.eigvals(covariance @ slopes @ slopes.T).real / self.z.shape[1])[::-1]
        return self._eigenvalues

    def published(self, fit: Fitted, statistic: float) -> float:
        return math.exp(log_weighted_sf(statistic, self.eigenvalues(fit)))

    def details(self, fit: Fitted, replicates: np.ndarray) -> dict[str, Any]:
        eigenvalues = self.eigenvalues(fit)
        statistic = float(self.measure(fit)[0])
        scaled = statistic / eigenvalues.mean()
        details = {
            "T": statistic,
            "T_star": scaled,
            "p_T_star": float(special.chdtrc(len(eigenvalues), scaled)),
            "eigenvalues": eigenvalues,
        }
        if len(replicates) >= 39 and len(self.shown):
            details["envelope"] = {"z": self.z[0, self.shown], **envelope(replicates[:, 1:])}
        return details


def envelope(curves: np.ndarray, level: float = 0.95) -> dict[str, np.ndarray]:
    """A band that holds `level` of the curves whole: the pointwise band, widened by one factor."""
    low, middle, high = np.quantile(curves, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    below = np.maximum(middle - low, 1e-12)
    above = np.maximum(high - middle, 1e-12)
    factor = np.quantile(np.maximum((middle - curves) / below, (curves - middle) / above).max(axis=1), level)
    return {"lower": np.maximum(middle - factor * below, 0), "upper": middle + factor * above}


@dataclass(frozen=True)
class Gradient(Check):
    """The gradient test of Drikvandi et al. 2017.

    Parameters
    ----------
    nodes : int
        The number of quantiles of the fitted law over which (Δ − 1)² is averaged.

    Examples
    --------
    The paper's statistic for toenail, which its bootstrap rejects too:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> report = pmcheck.check(model, [pmcheck.checks.Gradient(nodes=1000)], bootstrap=0, random_seed=1)
    >>> round(float(report.table.loc["gradient", "statistic"]), 4)
    0.0169
    >>> report.rejected
    True
    """

    name: ClassVar[str] = "gradient"
    nodes: int = 1000

    def __post_init__(self) -> None:
        if not isinstance(self.nodes, int) or not 10 <= self.nodes <= MAX_NODES:
            raise DataError(f"The gradient check takes from 10 to {MAX_NODES:,} nodes, not {self.nodes!r}.")

    def bind(self, fit: Fitted) -> GradientTest:
        require_clusters(fit)
        if fit.hierarchy.clusters.structure == "nested" and len(fit.marginal.cluster_slots) > MAX_NESTED_SLOTS:
            raise NotApplicable(f"in a nested model it takes at most {MAX_NESTED_SLOTS} effects of the top level")
        informed_slots(fit)
        return GradientTest(fit, self.nodes)


@dataclass(frozen=True, eq=False)
class GradientCurve:
    """The gradient function on a grid, on the scale of the effects."""

    names: list[str]
    z: np.ndarray
    """(effects, points), standardised."""
    effect: np.ndarray
    """(effects, points)."""
    delta: np.ndarray
    se: np.ndarray
    support: tuple[float, float] | None
    """For one effect, the z between the smallest and the largest finite maximiser of f(yᵢ | z)."""


def _curve_of_grouping(fit: Fitted, place: int, points: int) -> GradientCurve:
    """For one effect, with all others integrated out."""
    hierarchy = fit.hierarchy
    posterior = fit.marginal.by_levels(hierarchy)
    slot = posterior.cluster_slots[place]
    posterior.require_normal()
    ends = special.ndtri(np.array([[5e-4, 1 - 5e-4]]))
    if (family := fit.integrator.family) and slot in family.slots:
        ends = family.law.from_scores(posterior.theta[family.n_own :], ends)
    z = np.linspace(ends[0, 0], ends[0, 1], points)
    ratios = level_ratios(posterior, place, z)
    inside = ratios.argmax(axis=1)[ratios.max(axis=1) > 1.001 * np.maximum(ratios[:, 0], ratios[:, -1])]
    support = (float(z[inside.min()]), float(z[inside.max()])) if len(inside) else None
    own = [k for k, column in enumerate(hierarchy.columns) if column.slot == slot]
    scale = loading_matrix(hierarchy, posterior.theta[: len(hierarchy.parameters)])[own[0], slot] if own else 1.0
    se = ratios.std(axis=0, ddof=1) / math.sqrt(len(ratios))
    return GradientCurve([hierarchy.slot_names[slot]], z[None], scale * z[None], ratios.mean(axis=0), se, support)


def gradient_curve(fit: Fitted, points: int = 301, place: int = 0) -> GradientCurve:
    """Δ over the bulk of the fitted law. With several effects the first two vary, and the rest stay at their median."""
    require_clusters(fit)
    posterior = fit.marginal
    if fit.view:
        return _curve_of_grouping(fit, place, points)
    hierarchy = fit.hierarchy
    slots = posterior.cluster_slots
    if len(slots) == 1:
        low, high = posterior.quantiles(np.array([[5e-4, 1 - 5e-4]]))[0]
        z = np.linspace(low, high, points)[None]
    else:
        levels = np.full((len(slots), 41**2), 0.5)
        levels[:2] = np.reshape(np.meshgrid(*[special.ndtr(np.linspace(-2.5, 2.5, 41))] * 2), (2, -1))
        declared = not hierarchy.observed.all()  # such effects are not standardised
        z = posterior.quantiles(levels) if declared else special.ndtri(levels)
    ratios = Ratios(posterior, z)
    first = 0.0
    second = 0.0
    peaks = []
    for part in ratios.parts(posterior, z):
        r = ratios(part, z)
        first = first + part.sample.count @ r
        second = second + part.sample.count @ r**2
        best = r.argmax(axis=1)
        peaks += [best[r.max(axis=1) > 1.001 * np.maximum(r[:, 0], r[:, -1])]]
    n = posterior.n_clusters
    inside = np.concatenate(peaks)
    delta = np.asarray(first) / n
    se = np.sqrt(np.maximum(second / n - delta**2, 0) / (n - 1))
    support = (float(z[0, inside.min()]), float(z[0, inside.max()])) if len(slots) == 1 and len(inside) else None
    own = [k for k, column in enumerate(hierarchy.columns) if set(column.loadings) <= set(slots)]
    if len(own) == len(slots):
        effect = loading_matrix(hierarchy, posterior.theta[: len(hierarchy.parameters)])[np.ix_(own, slots)] @ z
        return GradientCurve([hierarchy.columns[k].name for k in own], z, effect, delta, se, support)
    names = [
        f"{name} (unconstrained)"
        for e in hierarchy.effects
        for s, name in zip(e.slots, e.slot_names, strict=True)
        if s in slots
    ]
    return GradientCurve(names, z, z, delta, se, support)
