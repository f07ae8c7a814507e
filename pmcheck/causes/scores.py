"""Scores that several causes share. Each is that of a wider model, at the fitted one.

Expectations are over the effects given the cluster's data. ℓ′ and ℓ″ are the derivatives of a row's log density in
its linear predictor, and u is the standardised effect on the scale where its fitted law is standard normal.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from pmcheck import policy
from pmcheck.checks.base import Group, Test, cluster_mean, informed_slots
from pmcheck.errors import NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.integration.posterior import Posterior
from pmcheck.kernels.derivative import gradient


def candidates(hierarchy: Hierarchy, wanted: Iterable[Covariate]) -> tuple[list[Covariate], list[str]]:
    """The covariates to try, and the names of any that are beyond the limits."""
    wanted = list(wanted)
    tried = [covariate for covariate in wanted if len(covariate.levels) <= policy.MAX_LEVELS][: policy.MAX_COVARIATES]
    return tried, [covariate.name for covariate in wanted if covariate not in tried]


def centred(hierarchy: Hierarchy, columns: np.ndarray) -> np.ndarray:
    """Less their mean over the observed rows, and zero in the others."""
    return ((columns - columns[hierarchy.observed].mean(axis=0)).T * hierarchy.observed).T


def private_terms(hierarchy: Hierarchy, positions: Iterable[int]) -> dict[int, list[int]]:
    """For each cluster that has one of these θ to itself, the fixed terms in which those stand.

    Such a parameter leaves its cluster no score, whatever the truth. So the square of that score says nothing.
    """
    cluster, used = hierarchy.cluster, hierarchy.design != 0
    lowest, highest = cluster[used.argmax(axis=0)], cluster[-1 - used[::-1].argmax(axis=0)]
    found: dict[int, list[int]] = {}
    every = thetas(len(hierarchy.parameters))
    for j in positions:
        terms = [t for t, coefficient in enumerate(hierarchy.coefficients) if every[j] in coefficient.variables]
        if terms and lowest[terms].min() == highest[terms].max():
            found.setdefault(int(lowest[terms[0]]), []).extend(t for t in terms if hierarchy.slot[t] < 0)
    return found


def step_of(values: np.ndarray) -> float:
    """The change in a covariate by which a size is told: between its two values, or else its standard deviation."""
    return float(np.ptp(values) if len(np.unique(values)) == 2 else values.std())


def higher_by(covariate: Covariate, step: float) -> str:
    if covariate.levels:
        return f"`{covariate.name}` is {covariate.levels[1]} and not {covariate.levels[0]}"
    return f"`{covariate.name}` is higher by {step:.3g}"


def counts_events(fit: Fitted) -> bool:
    """Whether a Poisson model's rows look like intervals at risk: none has more than one event."""
    return fit.hierarchy.likelihood.kind == "Poisson" and fit.responses.max() <= 1


def is_binary(fit: Fitted) -> bool:
    return len(np.unique(fit.responses)) <= 2


def consecutive(widths: Iterable[int]) -> list[range]:
    """The columns of groups that stand side by side."""
    ends = np.cumsum([0, *widths]).tolist()
    return list(map(range, ends[:-1], ends[1:]))


class Directed(Test):
    """`terms` gives the indicators with a rough variance for each.

    A refit's indicators are rescaled by the ratio of those, since their spread moves with the estimated variances.
    """

    reads_posterior = True

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        """The indicators and their rough variances, each (units, k)."""
        raise NotImplementedError

    def indicators(self, posterior: Posterior) -> np.ndarray:  # type: ignore[override]
        return self.terms(posterior)[0]

    def _means(self, posterior: Posterior) -> np.ndarray:
        return cluster_mean(self.terms, posterior.pieces())

    def anchored(self, fit: Fitted, untried: Sequence[str] = ()) -> Self:
        """Keep the fit's own rough variances, and the candidates that were left out."""
        self.untried = untried
        try:
            self._variances = self._means(fit.posterior)[1]
        except UnsupportedModelError as error:
            raise NotApplicable(str(error)) from None
        return self

    def rescale_to(self, simulated: Posterior) -> None:
        """Put the data's indicators on the scale of simulated ones."""
        self._variances = self._means(simulated)[1]

    def mean(self, posterior: Posterior) -> np.ndarray:
        mean, variances = self._means(posterior)
        return mean * np.sqrt(self._variances / np.maximum(variances, 1e-300))


class EffectByCovariate(Directed):
    """A cluster's covariate times a Hermite moment of its effect: the first for its mean, the second for its spread.

    `covariates` holds columns with a value for each cluster. A group's `detail` is its columns.
    """

    def __init__(self, fit: Fitted, covariates: dict[str, np.ndarray], order: int) -> None:
        self.order = order
        pairs = [(name, place) for name in covariates for place in informed_slots(fit)]
        blocks = [covariates[name] - covariates[name].mean(axis=0) for name, _ in pairs]
        self.x = np.hstack(blocks)
        self.places = np.repeat([place for _, place in pairs], [block.shape[1] for block in blocks])
        self.groups = [
            Group(columns, name, fit.posterior.effect_names[place], place, detail=block)
            for columns, (name, place), block in zip(
                consecutive(b.shape[1] for b in blocks), pairs, blocks, strict=True
            )
        ]

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        x = self.x[posterior.sample.cluster]
        moment = posterior.effect_moments[self.order - 1][:, self.places]
        return x * moment, x * x * posterior.reliability[:, self.places] ** self.order


class RowScores:
    """Each row's score in some of θ, which reach it through its channels."""

    def __init__(self, fit: Fitted, positions: Sequence[int]) -> None:
        hierarchy = fit.hierarchy
        jacobian = hierarchy.to_coefficients.derivatives(fit.theta[: len(hierarchy.parameters)])[1][:, list(positions)]
        jacobian = jacobian * (hierarchy.slot < 0)[:, None]
        channels = np.unique(hierarchy.channel[jacobian.any(axis=1)])
        self.expressions = gradient(hierarchy.tail, [hierarchy.channels[channel] for channel in channels])
        self.slopes = np.stack([hierarchy.design @ (jacobian.T * (hierarchy.channel == c)).T for c in channels], axis=1)
        """(rows, channels, parameters)."""
        self._alike = self.slopes.sum(axis=2)
        self._is_uniform = len(channels) == 1 and np.ptp(self._alike) == 0

    def together(self, posterior: Posterior) -> np.ndarray:
        """(rows, nodes): the score for moving all of them alike."""
        values = posterior.row_values(self.expressions)
        if self._is_uniform:
            return values[:, 0] * self._alike[0, 0]
        return np.einsum("rc,rck->rk", self._alike[posterior.sample.rows], values)

    def expected(self, posterior: Posterior) -> np.ndarray:
        """(rows, parameters)."""
        means = posterior.row_means(posterior.row_values(self.expressions))
        return np.einsum("rc,rcp->rp", means, self.slopes[posterior.sample.rows])
