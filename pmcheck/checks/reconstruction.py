"""Fit again to coarsened responses (Huang 2009). Under the model both fits estimate the same parameters."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from pmcheck.checks.base import Check, NotApplicable, Test
from pmcheck.checks.information import require_information
from pmcheck.checks.rows import RowLaw, inputs_without_effects, most_within, row_values
from pmcheck.checks.subgroups import coarsened, log_below, partition
from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.graph.hierarchy import Hierarchy, thetas
from pmcheck.marginal.fit import Fit
from pmcheck.marginal.objective import Evaluation, Objective
from pmcheck.marginal.optimise import maximise
from pmcheck.marginal.sample import Sample, Sampler
from pmcheck.marginal.state import State, scaled_inverse

MIN_INFORMATION = 1e-6
"""The least share of the information, in any direction, that the reconstructed data must keep."""
MAX_WORK = 3_000_000
"""Row densities × terms² for one cluster, beyond which thousands of simulated clusters would take minutes."""


@dataclass(frozen=True, eq=False)
class Contrast:
    """Two fits in the parameters that are compared."""

    observed: np.ndarray
    reconstructed: np.ndarray
    influence: np.ndarray
    """(2, clusters, parameters): each cluster's influence on the two."""
    kept_information: float

    @property
    def identified(self) -> bool:
        return self.kept_information > MIN_INFORMATION

    @property
    def covariance(self) -> np.ndarray:
        u = self.influence[1] - self.influence[0]
        return u.T @ u / (len(u) * (len(u) - 1))

    @property
    def t_squared(self) -> float:
        """Equation 4."""
        (m, r), difference = self.influence.shape[1:], self.reconstructed - self.observed
        return float((m - r) / (r * (m - 1)) * difference @ scaled_inverse(self.covariance) @ difference)


class ReconstructionTest(Test):
    """The indicators are the reconstructed data's scores at the first estimate, to which T² is equivalent."""

    def __init__(self, fit: Fit, options: Reconstruction) -> None:
        h, state = fit.hierarchy, fit.state
        law, y = RowLaw(h), state.sample.y[0]
        order_by = most_within(h) if options.order_by is None else options.order_by
        self.order = order_by if isinstance(order_by, str) else "rows" if order_by is None else "given values"
        key = np.zeros(h.observed.sum()) if order_by is None else _ranks(row_values(h, order_by, "order_by"))
        self.subgroups, self.index = options.subgroups, law.index
        self.group = partition(h, key, options.subgroups)
        inputs = inputs_without_effects(h, state.theta, h.data_for(y))[:, h.observed]
        binary = law.discrete and not np.isfinite(law.at([law.tail], inputs, [2.0])).any()
        if binary and self.group.max() + 1 == len(self.group):
            raise NotApplicable(f"no cluster has more than {options.subgroups} rows, so nothing is coarsened")
        self.threshold = _halfway(h, self.group, y[law.index]) if options.threshold is None else options.threshold
        coarse = self.responses(y)
        if np.ptp(coarse[self.group[h.observed]]) == 0:
            raise NotApplicable(f"{'every' if coarse.any() else 'no'} subgroup has a response above {self.threshold:g}")
        star = coarsened(h, self.group, log_below(law, self.threshold, _spread_out(state, inputs), y), coarse)

        # A yes or a no cannot tell a dispersion or a cutpoint from the other parameters, so those are held.
        terms = np.flatnonzero((h.channel >= h.n_latent_channels) & h.design[h.observed].any(axis=0))
        outside = [h.coefficients[t].variables for t in terms]
        held = frozenset().union(*([] if binary else outside))
        canonical = state.integrator.parameters.canonical
        self.free = np.flatnonzero([v not in held for v in thetas(fit.n_params)])
        self.compared = np.flatnonzero([not node.variables <= held for node in canonical.values()])
        self.names = [list(canonical)[j] for j in self.compared]
        if not 0 < len(self.free) == len(self.compared):
            raise NotApplicable("the reconstructed data cannot tell the dispersion from the other parameters")
        self.estimator = "map" if fit.estimator == "map" else "ml"
        self.integrator = state.integrator.on(star)
        sample = self.integrator.sampler(coarse)
        self.integrator = self.integrator.refined(state.theta, sample)
        if second := self.second_fit(sample, state.theta, fit.estimate.restart):
            self.integrator = self.integrator.refined(second.theta, sample)
        contrast = self.contrast(fit)
        if contrast is None or not contrast.identified:
            raise NotApplicable("the reconstructed data do not identify the model; more subgroups may")
        work = self.integrator.work(sample) / len(sample) * len(star.coefficients) ** 2
        if work > MAX_WORK or not _same_split(h, self.group):
            self.indicators = None  # type: ignore[assignment]

    def responses(self, y: np.ndarray) -> np.ndarray:
        return (np.bincount(self.group, y[self.index] > self.threshold) > 0).astype(float)

    def second_fit(self, sample: Sample, theta: np.ndarray, restart: np.ndarray) -> State | None:
        objective, point, free = Objective(self.integrator, self.estimator), theta.copy(), self.free

        def part(values: np.ndarray, needed: bool) -> Evaluation:
            point[free] = values
            value, gradient, hessian = objective(point.copy(), sample, needed)
            return Evaluation(value, gradient[free], None if hessian is None else hessian[np.ix_(free, free)])

        for start in (restart, self.integrator.parameters.start):
            optimum = maximise(part, start[free], self.integrator.parameters.bounded[free], limit=60)
            if optimum.converged:
                point[free] = optimum.theta
                return State(self.integrator, point, sample)
            sample.scratch.clear()
        return None

    def contrast(self, fit: Fit) -> Contrast | None:
        first, k = fit.state, self.compared
        sample = self.integrator.sampler(self.responses(first.sample.y[0]))
        second = self.second_fit(sample, first.theta, fit.estimate.restart)
        if second is None or not np.isfinite(second.information).all():
            return None
        block, held = np.ix_(k, k), np.setdiff1d(np.arange(fit.n_params), k)
        influence = fit.scores @ first.inverse_information
        scores = second.scores[sample.unit_of][:, k] - influence[:, held] @ second.information[np.ix_(held, k)]
        kept = np.array([second.information[block], second.outer_product[block]])
        shares = np.linalg.eigvals(scaled_inverse(first.information[block]) @ kept)
        to_canonical = first.integrator.parameters.to_canonical
        return Contrast(
            to_canonical(first.theta)[k],
            to_canonical(second.theta)[k],
            np.array([influence[:, k], scores @ scaled_inverse(second.information[block])]),
            float(np.abs(shares).min()),
        )

    def measure(self, fit: Fit) -> float:  # type: ignore[override]
        """Data that would have been skipped are no replicate of data that were not."""
        contrast = self.contrast(fit)
        return contrast.t_squared if contrast is not None and contrast.identified else math.nan

    def coarse_sample(self, h: Hierarchy, sample: Sample) -> Sample:
        """The reconstructed data of each unit."""
        star = self.integrator.hierarchy
        sizes = np.diff(star.start)[sample.cluster]
        start = np.r_[0, np.cumsum(sizes)]
        shift = star.start[sample.cluster] - start[:-1]
        rows = np.repeat(shift, sizes) + np.arange(start[-1])
        data, above = star.data[rows], sample.data[:, next(iter(h.response_index))] > self.threshold
        data[:, 0] = np.bincount(self.group[sample.rows] - shift[sample.unit], above) > 0
        return Sample(
            data[None, :, 0], rows, start, star.design[rows], data, sample.count, sample.cluster, sample.unit_of
        )

    def indicators(self, state: State) -> np.ndarray:  # type: ignore[override]
        sample = self.coarse_sample(state.hierarchy, state.sample)
        return State(self.integrator, state.theta, sample).scores[:, self.compared]

    def published(self, fit: Fit, statistic: float) -> float:
        return float(special.fdtrc(len(self.names), fit.n_clusters - len(self.names), statistic))

    def details(self, fit: Fit, replicates: np.ndarray) -> dict[str, Any]:
        contrast, m, r = self.contrast(fit), fit.n_clusters, len(self.names)
        assert contrast is not None
        se = np.sqrt((contrast.influence**2).sum(axis=1)) / m
        t = (contrast.reconstructed - contrast.observed) / np.sqrt(contrast.covariance.diagonal())
        columns = {
            "observed": contrast.observed,
            "observed_se": se[0],
            "reconstructed": contrast.reconstructed,
            "reconstructed_se": se[1],
            "t": t,
            "p_published": 2 * special.stdtr(m - r, -np.abs(t)),
        }
        return {
            "estimates": pd.DataFrame(columns, index=self.names),
            "df": (r, m - r),
            "order_by": self.order,
            "subgroups": self.subgroups,
            "threshold": self.threshold,
        }


def _spread_out(state: State, inputs: np.ndarray) -> np.ndarray:
    """The rows three times: as they are, and with the linear predictor three standard deviations to either side."""
    h = state.hierarchy
    values = h.to_coefficients(state.theta[: len(h.parameters)]) * (h.channel == 0)
    loadings = h.design[h.observed] @ (values[:, None] * (h.slot[:, None] == np.arange(h.n_slots)))
    moved = np.tile(inputs, 3)
    moved[0] += np.outer([-3, 0, 3], np.linalg.norm(loadings, axis=1)).ravel()
    return moved


def _ranks(values: pd.Series) -> np.ndarray:
    return pd.factorize(values, sort=True)[0]


def _halfway(h: Hierarchy, group: np.ndarray, y: np.ndarray) -> float:
    """The value that comes closest to being passed in half of the subgroups."""
    maxima = pd.Series(y[h.observed]).groupby(group[h.observed]).max()
    values, counts = np.unique(maxima, return_counts=True)
    if len(values) == 1:
        return float(y[h.observed].min())
    return float(values[np.abs(np.cumsum(counts)[:-1] / len(maxima) - 0.5).argmin()])


def _same_split(h: Hierarchy, group: np.ndarray) -> bool:
    """Whether clusters with the same design, which a sample may store once, are also split alike."""
    designs = Sampler(h)(np.zeros(len(h.y)), np.arange(h.n_clusters))
    within = group - np.minimum.reduceat(group, h.start[:-1])[h.cluster]
    shift = (h.start[designs.cluster[designs.unit_of]] - h.start[:-1])[h.cluster]
    return bool((within == within[np.arange(len(group)) + shift]).all())


@dataclass(frozen=True, eq=False)
class Reconstruction(Check):
    """Huang's (2009) T², which compares the fit with one to "any response above the threshold" in each subgroup.

    ``report.details["reconstruction"]["estimates"]`` has both fits side by side, and each parameter's t.

    Parameters
    ----------
    order_by : str or array, optional
        A covariate's name, or one value for each row. Each cluster's rows are sorted by it, with ties in the order of
        the data. By default the covariate with the largest share of its variance within clusters, or else the order
        of the data.
    subgroups : int
        Subgroup g of G ends after row floor(gn / G) of a cluster's n.
    threshold : float, optional
        By default 0 for a binary response, and otherwise the value that about half of the subgroups pass.
    """

    name: ClassVar[str] = "reconstruction"
    order_by: Any = None
    subgroups: int = 2
    threshold: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.subgroups, int | np.integer) or not 1 <= self.subgroups <= 1_000_000:
            raise DataError(f"subgroups must be a whole number from 1 to 1,000,000, not {self.subgroups!r}.")
        if self.threshold is not None and not (
            isinstance(self.threshold, numbers.Real) and math.isfinite(self.threshold)
        ):
            raise DataError(f"threshold must be a finite number, not {self.threshold!r}.")

    def bind(self, fit: Fit) -> ReconstructionTest:
        require_information(fit, fit.n_params + 2)
        h = fit.hierarchy
        if h.structure != "clustered":
            raise NotApplicable("it needs rows that share all of their cluster's effects, and the effects are nested")
        if len(h.simulator.observed) != 1:
            raise NotApplicable("it needs exactly one observed variable")
        if h.unsimulable:
            raise NotApplicable(f"it needs the law of the responses, and {h.unsimulable}")
        try:
            return ReconstructionTest(fit, self)
        except UnsupportedModelError as error:
            raise NotApplicable(str(error).rstrip(".")) from None
