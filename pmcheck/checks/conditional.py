"""Compare the marginal estimates with those given each cluster's total, which need no law for a random intercept
(Tchetgen and Coull 2006)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from pmcheck import policy
from pmcheck.checks.base import Check, Test
from pmcheck.checks.information import require_information
from pmcheck.errors import NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.newton import maximise
from pmcheck.estimation.objective import Evaluation
from pmcheck.hierarchy.covariates import cluster_means
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.rows import RowLaw, channel_slopes, inputs_without_effects
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.integration.sample import Sample
from pmcheck.kernels.derivative import derivative
from pmcheck.kernels.symmetric import scaled_inverse


def _canonical_form(hierarchy: Hierarchy, theta: np.ndarray) -> tuple[bool, int, np.ndarray]:
    """Recognise ℓ′ = y − n·expit(η) or y − n·exp(η). Gives whether it is the first, the sign of η, and each row's n."""
    law = RowLaw(hierarchy)
    seen = hierarchy.observed
    inputs = inputs_without_effects(hierarchy, theta, hierarchy.data)[:, seen]
    y = hierarchy.y[law.index[seen]]
    slopes = []
    points = np.array([0.0, -1.3, 0.7])
    for inputs[0] in points:
        slopes.append(law.at(derivative([law.tail], hierarchy.channels[0]), inputs)[0])
    for logit, mean in ((True, special.expit), (False, np.exp)):
        for sign in (1, -1) if law.discrete and not hierarchy.design[np.ix_(seen, hierarchy.channel > 0)].any() else ():
            n = (y - sign * np.array(slopes)) / mean(sign * points)[:, None]
            if np.allclose(n, n[0], rtol=1e-7, atol=1e-7):
                size = np.zeros(len(seen))
                size[seen] = np.round(n[0]) if logit else n[0]
                return logit, sign, size
    raise NotApplicable("it needs a binomial response with a logit link, or a Poisson response with a log link")


class _Fitted(NamedTuple):
    difference: np.ndarray
    """The conditional less the marginal estimate."""
    conditional: np.ndarray
    marginal: np.ndarray
    """The two estimates' covariances."""
    covariance: np.ndarray
    """That of their difference, from influence functions."""

    @property
    def directions(self) -> np.ndarray:
        """The combinations of coefficients in which the two estimates can differ."""
        values, vectors = linalg.eigh(self.covariance, self.conditional)
        return vectors[:, values > 1e-6]

    def distance(self, covariance: np.ndarray) -> float:
        basis = self.directions
        difference = self.difference @ basis
        return float(difference @ np.linalg.solve(basis.T @ covariance @ basis, difference))


class _Conditional(Test):
    """The indicators are the conditional scores at the marginal estimate."""

    def __init__(self, fit: Fitted) -> None:
        hierarchy = fit.hierarchy
        theta = fit.theta
        self.logit, self.sign, self.size = _canonical_form(hierarchy, theta)

        def within(columns: np.ndarray) -> np.ndarray:
            centred = np.column_stack(
                [(x - cluster_means(hierarchy, x)[hierarchy.cluster]) * hierarchy.observed for x in columns.T]
            )
            return centred * (np.abs(centred) > 1e-9 * np.abs(columns).max(axis=0))

        if hierarchy.clusters.structure != "clustered" or within(hierarchy.design[:, hierarchy.slot >= 0]).any():
            raise NotApplicable("it needs a random intercept and no other effect")
        x = within(channel_slopes(hierarchy, theta)[:, 0])
        x *= (
            np.logical_or.reduceat(x != 0, hierarchy.clusters.start[:-1]).sum(axis=0) >= policy.MIN_CLUSTERS
        )  # a few clusters estimate nothing
        self.chosen: list[int] = []
        for j in np.flatnonzero(x.any(axis=0)).tolist():
            if j not in hierarchy.linear_parameters:
                raise NotApplicable(
                    f"it needs unbounded linear coefficients, and `{hierarchy.parameters.names[j]}` is not one"
                )
            columns = x[:, [*self.chosen, j]]
            if np.linalg.matrix_rank(columns / np.linalg.norm(columns, axis=0), 1e-7) > len(self.chosen):
                self.chosen.append(j)
        if not self.chosen:
            raise NotApplicable(f"no covariate varies within at least {policy.MIN_CLUSTERS} clusters")
        self.x = self.sign * x[:, self.chosen]
        # Covariates that differ only between clusters, such as age and time, share one conditional coefficient.
        self.combination = np.zeros((len(self.chosen), len(theta)))
        self.combination[:, : x.shape[1]] = np.linalg.lstsq(x[:, self.chosen], x)[0]
        fitted = self.fitted(fit)
        if fitted is None or not (fitted.conditional.diagonal() < 1e5 * fitted.marginal.diagonal()).all():
            raise NotApplicable("the conditional estimate does not exist for these data")
        if not fitted.directions.size:
            raise NotApplicable("the conditional and the marginal estimates coincide, as with balanced counts")

    def _cumulants(self, eta: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cumulant function and two derivatives, also at complex η."""
        odds = np.exp(eta - np.maximum(eta.real - 300, 0))
        if not self.logit:
            return (n * odds,) * 3
        p = odds / (1 + odds)
        return n * np.log(1 + odds), n * p, n * p / (1 + odds)

    def derivatives(
        self, posterior: MarginalPosterior, change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each unit's conditional log-likelihood (less a constant), score and Hessian, with the coefficients moved."""
        hierarchy = posterior.hierarchy
        coefficients = hierarchy.to_coefficients(posterior.theta[: len(hierarchy.parameters)]) * (
            (hierarchy.slot < 0) & (hierarchy.channel == 0)
        )
        parts = [
            self._given_totals(part, self.sign * part.design @ coefficients + self.x[part.rows] @ change, hierarchy)
            for _, part in posterior.sample.parts(20_000 // len(self.chosen))
        ]
        logliks, scores, hessians = map(np.concatenate, zip(*parts, strict=True))
        return logliks, scores, hessians

    def _given_totals(self, sample: Sample, eta: np.ndarray, hierarchy: Hierarchy) -> tuple[np.ndarray, ...]:
        """The total's probability is a Fourier sum, which is short once an intercept centres its law on the total."""
        x = self.x[sample.rows]
        n = self.size[sample.rows]
        y = sample.data[:, next(iter(hierarchy.response_index))] * hierarchy.observed[sample.rows]
        total = sample.sum_rows(y)
        informative = (total > 0) & ((total < sample.sum_rows(n)) | (not self.logit))
        y = y * informative[sample.unit]
        n = n * informative[sample.unit]
        total = total * informative
        for _ in range(200):
            _, mean, variance = map(sample.sum_rows, self._cumulants(eta, n))
            if (np.abs(total - mean) < 0.1).all():
                break
            eta = eta + np.clip((total - mean) / (variance + 1e-12), -1, 1)[sample.unit]
        count = 2 * math.ceil(4 * math.sqrt(np.nan_to_num(variance).clip(0, total).max()) + 5) + 1
        angles = 2j * math.pi * np.arange(count // 2 + 1) / count  # the other half are their conjugates
        value, first, second = self._cumulants(eta[:, None] + angles, n[:, None])
        exponent = sample.sum_rows(value) - total[:, None] * angles
        weights = np.exp(exponent - exponent[:, :1]) * np.where(angles == 0, 1, 2) / count
        mass = weights.sum(axis=1).real
        weights /= mass[:, None]
        pull = sample.sum_rows(x[:, :, None] * first[:, None])
        expected = np.einsum("upk,uk->up", pull, weights).real
        pull -= expected[:, :, None]
        curvature = (second * weights[sample.unit]).sum(axis=1).real
        information = sample.sum_rows(curvature[:, None, None] * x[:, :, None] * x[:, None])
        information += ((pull * weights[:, None]) @ pull.mT).real
        logliks = sample.sum_rows(y * eta) - exponent[:, 0].real - np.log(mass)
        return logliks, sample.sum_rows(y[:, None] * x) - expected, -information

    def indicators(self, posterior: MarginalPosterior) -> np.ndarray:  # type: ignore[override]
        return self.derivatives(posterior, np.zeros(len(self.chosen)))[1]

    def fitted(self, fit: Fitted) -> _Fitted | None:
        posterior = fit.marginal
        count = fit.data.count
        k = len(self.chosen)

        def total(change: np.ndarray, needed: bool) -> Evaluation:
            value, gradient, hessian = (np.tensordot(count, a, 1) for a in self.derivatives(posterior, change))
            return Evaluation(float(value) if np.isfinite(value) else -math.inf, gradient, hessian)

        optimum = maximise(total, np.zeros(k), np.zeros(k, dtype=bool), limit=50)
        if not optimum.converged:
            return None
        _, scores, hessians = self.derivatives(posterior, optimum.theta)
        conditional = scaled_inverse(-np.tensordot(count, hessians, 1))
        marginal = fit.covariance @ self.combination.T
        sd = np.sqrt(conditional.diagonal().clip(0))
        if not ((sd > 0) & (sd < 1e100)).all() or np.linalg.eigvalsh(conditional / sd / sd[:, None])[0] < 1e-10:
            return None
        u = scores @ conditional - posterior.unconstrained_scores @ marginal
        return _Fitted(optimum.theta, conditional, self.combination @ marginal, (u.T * count) @ u)

    def measure(self, fit: Fitted) -> float:  # type: ignore[override]
        found = self.fitted(fit)
        return math.nan if found is None else found.distance(found.covariance)

    def published(self, fit: Fitted, statistic: float) -> float:
        details = self.details(fit, np.empty(0))
        return float(special.chdtrc(details["df"], max(details["statistic_published"], 0)))

    def details(self, fit: Fitted, replicates: np.ndarray) -> dict[str, Any]:
        found = self.fitted(fit)
        marginal = self.combination @ fit.theta
        assert found is not None
        columns = {
            "marginal": marginal,
            "marginal_se": np.sqrt(found.marginal.diagonal()),
            "conditional": marginal + found.difference,
            "conditional_se": np.sqrt(found.conditional.diagonal()),
        }
        return {
            "estimates": pd.DataFrame(columns, index=[fit.hierarchy.parameters.names[j] for j in self.chosen]),
            "statistic_published": found.distance(found.conditional - found.marginal),
            "df": found.directions.shape[1],
        }


@dataclass(frozen=True)
class Conditional(Check):
    """Marginal against conditional estimates of the within-cluster coefficients (Tchetgen and Coull 2006).

    ``report.details["conditional"]["estimates"]`` has both.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> report = pmcheck.check(model, pmcheck.checks.Conditional(), bootstrap=0, random_seed=1)
    >>> report.details["conditional"]["estimates"]["conditional"].round(3).tolist()
    [-0.391, -0.126]
    """

    name: ClassVar[str] = "conditional"

    def bind(self, fit: Fitted) -> Test:
        require_information(fit, fit.n_params + 2)
        return _Conditional(fit)
