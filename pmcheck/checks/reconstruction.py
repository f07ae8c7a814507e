"""Fit again to coarsened responses (Huang 2009). Under the model both fits estimate the same parameters."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from pmcheck import policy
from pmcheck.checks.base import Check, Test
from pmcheck.checks.information import require_information
from pmcheck.checks.subgroups import coarsened, log_below, partition
from pmcheck.errors import DataError, NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.newton import maximise_some
from pmcheck.estimation.objective import Objective
from pmcheck.hierarchy.covariates import most_within
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.hierarchy.rows import RowLaw, inputs_without_effects, row_values
from pmcheck.integration.choose import with_same_family
from pmcheck.integration.likelihood import MarginalLikelihood
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.integration.sample import Sample, SampleBuilder
from pmcheck.kernels.symmetric import scaled_inverse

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
        m, r = self.influence.shape[1:]
        difference = self.reconstructed - self.observed
        return float((m - r) / (r * (m - 1)) * difference @ scaled_inverse(self.covariance) @ difference)


class ReconstructionTest(Test):
    """The indicators are the reconstructed data's scores at the first estimate, to which T² is equivalent."""

    def __init__(self, fit: Fitted, options: Reconstruction) -> None:
        hierarchy = fit.hierarchy
        posterior = fit.marginal
        law = RowLaw(hierarchy)
        y = posterior.sample.y[0]
        order_by = most_within(hierarchy) if options.order_by is None else options.order_by
        self.order = order_by if isinstance(order_by, str) else "rows" if order_by is None else "given values"
        key = (
            np.zeros(hierarchy.observed.sum())
            if order_by is None
            else _ranks(row_values(hierarchy, order_by, "order_by"))
        )
        self.subgroups = options.subgroups
        self.index = law.index
        self.group = partition(hierarchy, key, options.subgroups)
        inputs = inputs_without_effects(hierarchy, posterior.theta, hierarchy.data_for(y))[:, hierarchy.observed]
        binary = law.discrete and not np.isfinite(law.at([law.tail], inputs, [2.0])).any()
        if binary and self.group.max() + 1 == len(self.group):
            raise NotApplicable(f"no cluster has more than {options.subgroups} rows, so nothing is coarsened")
        self.threshold = (
            _halfway(hierarchy, self.group, y[law.index]) if options.threshold is None else options.threshold
        )
        coarse = self.responses(y)
        if np.ptp(coarse[self.group[hierarchy.observed]]) == 0:
            raise NotApplicable(f"{'every' if coarse.any() else 'no'} subgroup has a response above {self.threshold:g}")
        star = coarsened(
            hierarchy, self.group, log_below(law, self.threshold, _spread_out(posterior, inputs), y), coarse
        )

        # A yes or a no cannot tell a dispersion or a cutpoint from the other parameters, so those are held.
        terms = np.flatnonzero(
            (hierarchy.channel >= hierarchy.n_latent_channels) & hierarchy.design[hierarchy.observed].any(axis=0)
        )
        outside = [hierarchy.coefficients[t].variables for t in terms]
        held = frozenset().union(*([] if binary else outside))
        canonical = posterior.parameters.canonical
        self.free = np.flatnonzero([v not in held for v in thetas(fit.n_params)])
        self.compared = np.flatnonzero([not node.variables <= held for node in canonical.values()])
        self.names = [list(canonical)[j] for j in self.compared]
        if not 0 < len(self.free) == len(self.compared):
            raise NotApplicable("the reconstructed data cannot tell the dispersion from the other parameters")
        self.estimator = "map" if fit.estimator == "map" else "ml"
        likelihood = with_same_family(fit.integrator, star).given(coarse).refined(posterior.theta)
        if second := self.second_fit(likelihood, posterior.theta, fit.estimate.restart):
            likelihood = likelihood.refined(second.theta)
        self.integrator = likelihood.integrator
        contrast = self.contrast(fit)
        if contrast is None or not contrast.identified:
            raise NotApplicable("the reconstructed data do not identify the model; more subgroups may")
        if fit.n_clusters < policy.ENOUGH_TO_RECONSTRUCT:
            self.refits_mislead = (
                f"with fewer than {policy.ENOUGH_TO_RECONSTRUCT} clusters its second fit is too unstable"
            )
        work = likelihood.work / len(likelihood.sample) * len(star.coefficients) ** 2
        if work > MAX_WORK or not _same_split(hierarchy, self.group):
            self.indicators = None  # type: ignore[assignment]

    def responses(self, y: np.ndarray) -> np.ndarray:
        return (np.bincount(self.group, y[self.index] > self.threshold) > 0).astype(float)

    def second_fit(
        self, likelihood: MarginalLikelihood, theta: np.ndarray, restart: np.ndarray
    ) -> MarginalPosterior | None:
        parameters = likelihood.integrator.parameters
        for start in (restart, parameters.start):
            point = np.where(np.isin(np.arange(len(theta)), self.free), start, theta)
            optimum = maximise_some(Objective(likelihood, self.estimator), point, self.free, parameters.bounded, 60)
            if optimum.converged:
                return MarginalPosterior(likelihood, optimum.theta, parameters.to_canonical)
            likelihood = likelihood.afresh()
        return None

    def contrast(self, fit: Fitted) -> Contrast | None:
        first = fit.marginal.in_canonical
        k = self.compared
        likelihood = self.integrator.given(self.responses(first.sample.y[0]))
        sample = likelihood.sample
        second = self.second_fit(likelihood, first.theta, fit.estimate.restart)
        if second is None or not np.isfinite(second.information).all():
            return None
        block = np.ix_(k, k)
        held = np.setdiff1d(np.arange(fit.n_params), k)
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

    def measure(self, fit: Fitted) -> float:  # type: ignore[override]
        """Data that would have been skipped are no replicate of data that were not."""
        contrast = self.contrast(fit)
        return contrast.t_squared if contrast is not None and contrast.identified else math.nan

    def coarse_sample(self, hierarchy: Hierarchy, sample: Sample) -> Sample:
        """The reconstructed data of each unit."""
        star = self.integrator.hierarchy
        sizes = np.diff(star.clusters.start)[sample.cluster]
        start = np.r_[0, np.cumsum(sizes)]
        shift = star.clusters.start[sample.cluster] - start[:-1]
        rows = np.repeat(shift, sizes) + np.arange(start[-1])
        data = star.data[rows]
        above = sample.data[:, next(iter(hierarchy.response_index))] > self.threshold
        data[:, 0] = np.bincount(self.group[sample.rows] - shift[sample.unit], above) > 0
        return Sample(
            data[None, :, 0], rows, start, star.design[rows], data, sample.count, sample.cluster, sample.unit_of
        )

    def indicators(self, posterior: MarginalPosterior) -> np.ndarray:  # type: ignore[override]
        sample = self.coarse_sample(posterior.hierarchy, posterior.sample)
        return MarginalPosterior(self.integrator.on(sample), posterior.theta).scores[:, self.compared]

    def published(self, fit: Fitted, statistic: float) -> float:
        return float(special.fdtrc(len(self.names), fit.n_clusters - len(self.names), statistic))

    def details(self, fit: Fitted, replicates: np.ndarray) -> dict[str, Any]:
        contrast = self.contrast(fit)
        m = fit.n_clusters
        r = len(self.names)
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


def _spread_out(posterior: MarginalPosterior, inputs: np.ndarray) -> np.ndarray:
    """The rows three times: as they are, and with the linear predictor three standard deviations to either side."""
    hierarchy = posterior.hierarchy
    values = hierarchy.to_coefficients(posterior.theta[: len(hierarchy.parameters)]) * (hierarchy.channel == 0)
    loadings = hierarchy.design[hierarchy.observed] @ (
        values[:, None] * (hierarchy.slot[:, None] == np.arange(hierarchy.n_slots))
    )
    moved = np.tile(inputs, 3)
    moved[0] += np.outer([-3, 0, 3], np.linalg.norm(loadings, axis=1)).ravel()
    return moved


def _ranks(values: pd.Series) -> np.ndarray:
    return pd.factorize(values, sort=True)[0]


def _halfway(hierarchy: Hierarchy, group: np.ndarray, y: np.ndarray) -> float:
    """The value that comes closest to being passed in half of the subgroups."""
    maxima = pd.Series(y[hierarchy.observed]).groupby(group[hierarchy.observed]).max()
    values, counts = np.unique(maxima, return_counts=True)
    if len(values) == 1:
        return float(y[hierarchy.observed].min())
    return float(values[np.abs(np.cumsum(counts)[:-1] / len(maxima) - 0.5).argmin()])


def _same_split(hierarchy: Hierarchy, group: np.ndarray) -> bool:
    """Whether clusters with the same design, which a sample may store once, are also split alike."""
    designs = SampleBuilder(hierarchy)(np.zeros(len(hierarchy.y)), np.arange(hierarchy.n_clusters))
    within = group - np.minimum.reduceat(group, hierarchy.clusters.start[:-1])[hierarchy.cluster]
    shift = (hierarchy.clusters.start[designs.cluster[designs.unit_of]] - hierarchy.clusters.start[:-1])[
        hierarchy.cluster
    ]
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

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> report = pmcheck.check(model, pmcheck.checks.Reconstruction("month"), bootstrap=0, random_seed=1)
    >>> report.details["reconstruction"]["df"]
    (5, 289)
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

    def bind(self, fit: Fitted) -> ReconstructionTest:
        require_information(fit, fit.n_params + 2)
        hierarchy = fit.hierarchy
        if hierarchy.clusters.structure != "clustered":
            raise NotApplicable("it needs rows that share all of their cluster's effects, and the effects are nested")
        if len(hierarchy.simulator.observed) != 1:
            raise NotApplicable("it needs exactly one observed variable")
        if hierarchy.unsimulable:
            raise NotApplicable(f"it needs the law of the responses, and {hierarchy.unsimulable}")
        try:
            return ReconstructionTest(fit, self)
        except UnsupportedModelError as error:
            raise NotApplicable(str(error).rstrip(".")) from None
