"""Clusters have their own liking for each unordered category. It is a random slope on the categories' indicators."""

from __future__ import annotations

import math

import numpy as np

from pmcheck.causes.cause import Rival, Size
from pmcheck.causes.scores import Directed
from pmcheck.changes.change import Change
from pmcheck.changes.effects import AddTastes
from pmcheck.checks.base import Lead
from pmcheck.estimation.fitted import Fitted
from pmcheck.integration.posterior import Posterior
from pmcheck.kernels.expr import ZERO, apply, exp, substitute


class Tastes(Directed):
    """E[Σₖ (Σ (1{y = k} − pₖ))² − Σ pₖ(1 − pₖ)]."""

    def __init__(self, fit: Fitted) -> None:
        hierarchy = fit.hierarchy
        responses = [hierarchy.data_variables[k] for k in hierarchy.response_index]
        self.categories = range(hierarchy.likelihood.n_categories)
        chances = [exp(substitute([hierarchy.tail], dict.fromkeys(responses, ZERO + k))[0]) for k in self.categories]
        self.expressions = [*(apply("eq", responses[0], k) - p for k, p in enumerate(chances)), *chances]

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        residuals, chances = np.split(posterior.row_values(self.expressions), 2, axis=1)
        information = posterior.expect(posterior.sample.sum_rows(chances * (1 - chances)))
        excess = posterior.expect(posterior.sample.sum_rows(residuals) ** 2) - information
        return excess.sum(axis=1, keepdims=True), (information**2).sum(axis=1, keepdims=True)


class OwnTastes(Rival):
    label = "an intercept for each cluster and category"
    concerns_clusters = True

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.rough_size = {"sd": math.sqrt(2 * lead.step[0])}
        self.starts = [math.log(min(self.rough_size["sd"], 1))]

    def changes(self) -> tuple[Change, ...]:
        return (AddTastes(self.hierarchy.grouping, self.hierarchy.likelihood.n_categories),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return {"sd": float(added[0])}

    def describe(self, size: Size) -> str:
        return (
            f"The clusters of `{self.hierarchy.grouping}` differ in their liking for each category, with a standard "
            f"deviation of about {size['sd']:.2g} in its log odds."
        )

    def advise(self, size: Size) -> str:
        return f"Add a normal intercept for each `{self.hierarchy.grouping}` and each category, before the softmax."
