"""A grouping that the model lacks. It is a random slope on the constant, seen by levels that have no effect yet."""

from __future__ import annotations

import math

import numpy as np

from pmcheck.causes import symptoms
from pmcheck.causes.cause import Rival, Size, Symptom
from pmcheck.causes.scores import Directed
from pmcheck.changes.change import Change
from pmcheck.changes.effects import AddGrouping
from pmcheck.checks.base import Lead
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.groupings import own_views
from pmcheck.integration.posterior import Posterior


class NewIntercepts(Directed):
    """E[(Σℓ′)² + Σℓ″]."""

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        sample = posterior.sample
        information = sample.sum_rows(posterior.row_information)
        excess = posterior.expect(sample.sum_rows(posterior.row_slopes) ** 2) - information
        return excess[:, None], information[:, None] ** 2


class OmittedGrouping(Rival):
    label = "an effect for each level"
    concerns_clusters = True

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        assert self.hierarchy.clusters.view is not None
        self.parts = self.hierarchy.clusters.view.parts
        self.own = [view.grouping for view in own_views(fit.likelihood.hierarchy)]
        self.covariate = self.hierarchy.grouping
        self.rough_size = {"sd": math.sqrt(2 * lead.step[0])}
        self.starts = [math.log(0.7 * self.rough_size["sd"])]

    def changes(self) -> tuple[Change, ...]:
        factors = tuple(part for part in self.parts if part in self.hierarchy.labels.omitted and part not in self.own)
        return (AddGrouping(str(self.covariate), self.parts, factors, self.unit),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return {"sd": float(added[0])}

    @property
    def _level(self) -> str:
        return f"`{self.covariate}`" if len(self.parts) == 1 else "pair of `{}` and `{}`".format(*self.parts)

    def describe(self, size: Size) -> str:
        return (
            f"The model lacks a grouping: rows of the same {self._level} share an effect, with a standard deviation "
            f"of about {size['sd']:.3g}."
        )

    def advise(self, size: Size) -> str:
        return f"Add a normal effect for each {self._level}."

    def symptom(self) -> Symptom:
        cluster = self.hierarchy.cluster

        def level_means(posterior: Posterior) -> np.ndarray:
            return np.bincount(cluster, symptoms.residuals(posterior)) / np.sqrt(np.bincount(cluster))

        return symptoms.quantiles(f"Residuals by {self.covariate}", "mean residual, in SEs", level_means)
