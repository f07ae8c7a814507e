"""Each null hypothesis about the variances: its fitted model, its statistic, and that statistic's large-sample law."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from pmcheck.components.covariance import Component, NullSimulator, Reduced
from pmcheck.components.global_score import GlobalScore
from pmcheck.components.individual_score import Approximate, exact_score
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError, NotApplicable
from pmcheck.estimation.climbing import climb
from pmcheck.estimation.estimate import estimate
from pmcheck.estimation.objective import Objective
from pmcheck.estimation.starts import best_of_starts
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.choose import choose_integrator
from pmcheck.integration.likelihood import MarginalLikelihood
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.integration.sample import Sample
from pmcheck.integration.without_effects import without_effects

GLOBAL = ("global", "global_corrected")
INFORMATION_DRAWS = 1000
"""Simulated data sets for the exact score's standard deviation, which they give to about 2%."""


def _every_cluster(hierarchy: Hierarchy, y: np.ndarray) -> Sample:
    """Clusters that look alike in a reduced model may differ in the tested effect, so none are merged."""
    units = np.arange(hierarchy.n_clusters)
    return Sample(
        y[None],
        np.arange(len(hierarchy.design)),
        hierarchy.clusters.start,
        hierarchy.design,
        hierarchy.data_for(y),
        np.ones(len(units)),
        units,
        units,
    )


class NullModel:
    """A null hypothesis: the model with only the `kept` components, fitted by maximum likelihood."""

    def __init__(
        self, hierarchy: Hierarchy, components: Sequence[Component], kept: Sequence[Component], y: np.ndarray
    ) -> None:
        self.reduced = Reduced(hierarchy, kept)
        null = self.reduced.hierarchy
        sample = _every_cluster(null, y)
        if kept:
            found = estimate(Objective(choose_integrator(null).on(sample), "ml"))
            self.objective = found.objective
            self.restart = found.restart
            self.theta = found.optimum.theta if found.optimum.converged else None
        else:
            self.objective = Objective(without_effects(null).on(sample), "ml")
            self.restart = null.parameters.start
            self.theta = self.refit(y)
            self.restart = self.restart if self.theta is None else self.theta
        if self.theta is None:
            raise ConvergenceError("the model without it did not converge")
        self.simulate = (
            None if hierarchy.unsimulable else NullSimulator(hierarchy, components, self.reduced, self.theta)
        )

    def likelihood(self, y: np.ndarray) -> MarginalLikelihood:
        return self.objective.likelihood.integrator.on(_every_cluster(self.reduced.hierarchy, y))

    def refit(self, y: np.ndarray) -> np.ndarray | None:
        if not len(self.restart):
            return self.restart
        objective = self.objective.of(self.likelihood(y))
        optimum = climb(objective, self.restart)
        optimum = optimum if optimum.converged else best_of_starts(objective.afresh())[1]
        return optimum.theta if optimum.converged else None


def _skewed_tail(statistic: float, df: float) -> float:
    """A score is a quadratic form, so a standardised χ² follows its skewness where the normal law does not."""
    return float(special.chdtrc(df, max(df + statistic * math.sqrt(2 * df), 0)))


class ScoreTest:
    """Some rows of the table that share a null hypothesis."""

    names: Sequence[str]
    null: NullModel

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The statistics, and last the degrees of freedom of their large-sample law."""
        raise NotImplementedError

    def p_values(self, statistic: float, df: float) -> tuple[float, float]:
        """Without refits, and as published."""
        return (float(special.ndtr(-statistic)),) * 2


class GlobalTest(ScoreTest):
    """Equation 12, plain and corrected: every variance is zero."""

    def __init__(self, null: NullModel, components: Sequence[Component]) -> None:
        self.names = GLOBAL
        self.null = null
        self.score = GlobalScore(null.reduced.hierarchy, components)

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        scores = self.score(theta, y)
        if not scores.df:
            raise NotApplicable("the variances cannot be told from the model's other parameters")
        return np.r_[scores.statistics, scores.df]

    def p_values(self, statistic: float, df: float) -> tuple[float, float]:
        return (float(special.chdtrc(df, statistic)),) * 2


class IndividualTest(ScoreTest):
    """Equation 27: one variance is zero."""

    def __init__(self, null: NullModel, tested: Component) -> None:
        self.null = null
        self.statistic = Approximate(null.reduced, [tested])

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.r_[self.statistic(theta, y)]

    def p_values(self, statistic: float, df: float) -> tuple[float, float]:
        return _skewed_tail(statistic, df), float(special.ndtr(-statistic))


class SubsetTest(ScoreTest):
    """Several variances are zero: the quadratic form of equation 12, in the scores of equation 25."""

    def __init__(self, null: NullModel, tested: Sequence[Component]) -> None:
        self.null = null
        self.statistic = Approximate(null.reduced, tested)

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        scores = self.statistic(theta, y).scores
        return np.array([scores @ scores, len(scores)])

    p_values = GlobalTest.p_values


class OnlyEffectTest(ScoreTest):
    """With no other effect, equation 21 is equation 17."""

    def __init__(self, null: NullModel, tested: Component) -> None:
        self.null = null
        self.score = GlobalScore(null.reduced.hierarchy, [tested])

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        scores = self.score(theta, y)
        return np.array([scores.plain[0] / math.sqrt(scores.information[0, 0]), math.inf])


class ExactTest(ScoreTest):
    """Equation 21. The information (22) is the variance that the other scores leave over simulated data sets."""

    def __init__(self, null: NullModel, tested: Component, rng: np.random.Generator) -> None:
        self.null = null
        self.tested = tested
        if null.reduced.hierarchy.clusters.structure != "clustered" or not null.objective.likelihood.cheap_hessian:
            raise NotApplicable("the exact score needs quadrature over the other effects; leave out exact=True")
        if null.simulate is None:
            raise NotApplicable("the exact score's variance needs simulated data")
        assert null.theta is not None
        scores = []
        nuisance = []
        for _ in range(INFORMATION_DRAWS):
            progress.tick()
            posterior = self._posterior(null.theta, null.simulate(rng))
            scores.append(exact_score(posterior, null.reduced, tested))
            nuisance.append(posterior.likelihood.total(posterior.theta, False)[1])
        self.sizes = np.linalg.norm(nuisance, axis=0) + 1e-300
        self.regression = np.linalg.lstsq(nuisance / self.sizes, np.array(scores))[0]
        residuals = scores - nuisance / self.sizes @ self.regression
        self.sd = math.sqrt(residuals @ residuals / (len(scores) - len(self.sizes)))
        self.skewness = float(np.mean((residuals / self.sd) ** 3))

    def p_values(self, statistic: float, df: float) -> tuple[float, float]:
        return _skewed_tail(statistic, 8 / max(self.skewness, 1e-3) ** 2), float(special.ndtr(-statistic))

    def _posterior(self, theta: np.ndarray, y: np.ndarray) -> MarginalPosterior:
        return MarginalPosterior(self.null.likelihood(y), theta)

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array([exact_score(self._posterior(theta, y), self.null.reduced, self.tested) / self.sd, math.inf])
