"""The variance of the effects depends on a covariate of the cluster."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import EffectByCovariate, candidates, higher_by, step_of
from pmcheck.changes.change import Change, Regressor
from pmcheck.changes.effects import ScaleEffect
from pmcheck.checks.base import Lead, Test, require_clusters
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.covariates import cluster_means
from pmcheck.integration.posterior import Posterior


class _VaryingSpread(Rival):
    """The effect is multiplied by exp(γ x). A covariate with two values counts as a factor."""

    label = "a scale for the effects that varies"

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.x = self.hierarchy.labels.covariates[str(self.covariate)]
        self.by_cluster = cluster_means(self.hierarchy, self.x.values)
        self.step = step_of(self.by_cluster)
        self.is_factor = bool(self.x.levels) or len(np.unique(self.x.values[self.hierarchy.observed])) == 2
        self.rough_size = self.fitted_size(fit, lead.step * (1 if self.x.levels else self.step))

    def changes(self) -> tuple[Change, ...]:
        hierarchy = self.hierarchy
        effect = hierarchy.slot_names[self.fit.posterior.cluster_slots[self.lead.group.place]]
        values = self.x.values[hierarchy.observed]
        x = Regressor(self.x.name, None, float(values.min() if self.is_factor else values.mean()))
        step = 1.0 if self.x.levels else float(np.ptp(values)) if self.is_factor else self.step
        return (ScaleEffect(hierarchy.grouping, effect, x, step, tuple(self.x.labels) * self.is_factor),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        log_ratio = added[0] if len(added) == 1 else np.ptp([0, *added])
        return {"variance_ratio": math.exp(min(2 * log_ratio, 50)), "step": self.step}

    def describe(self, size: Size) -> str:
        ratio = f"{size['variance_ratio']:.3g}"
        how = f"it is {ratio} times as large where {higher_by(self.x, self.step)}"
        if self.x.width > 1:
            how = f"it differs between its levels by a factor of up to {ratio}"
        return f"The variance of `{self.effect}` depends on `{self.covariate}`: {how}."

    def advise(self, size: Size) -> str:
        if self.is_factor:
            return f"Give `{self.effect}` a standard deviation of its own for each level of `{self.covariate}`."
        return f"Multiply the standard deviation of `{self.effect}` by pm.math.exp(g * {self.covariate}), with g free."

    def symptom(self) -> Symptom:
        def squares(posterior: Posterior) -> np.ndarray:
            return 1 + symptoms.by_cluster(posterior, lambda part: part.effect_moments[1, :, self.lead.group.place])

        xlabel = f"cluster's {self.covariate}"
        return symptoms.binned(
            "Spread of the effects", xlabel, "mean square, standardised", self.by_cluster, squares, self.x.levels
        )


@dataclass(frozen=True)
class Heteroscedastic(Cause):
    """The effects' variance depends on a covariate x of the cluster: x E[u² − 1].

    As a fault, the first effect is multiplied by exp(strength × x), with x standardised.

    Examples
    --------
    >>> import pmcheck
    >>> pmcheck.checks.Heteroscedastic().name
    'heteroscedastic'
    """

    name: ClassVar[str] = "heteroscedastic"
    assumption = "that the effects have one variance"
    needs_predictor = False

    def bind(self, fit: Fitted) -> Test:
        require_clusters(fit)
        hierarchy = fit.hierarchy
        tried, untried = candidates(hierarchy, (c for c in hierarchy.labels.covariates.values() if not c.within))
        if untried and not tried:
            raise NotApplicable(f"its candidates have too many levels ({', '.join(untried)})")
        if not tried:
            raise Irrelevant("no covariate is constant within clusters")
        columns = {covariate.name: cluster_means(hierarchy, covariate.columns) for covariate in tried}
        return EffectByCovariate(fit, columns, 2).anchored(fit, untried)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        return [_VaryingSpread(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength)
        scale = np.exp(strength * injection.between_clusters(fit, self.name, covariate))
        return injection.by_cluster(fit, lambda z, rng: z * scale / np.mean(scale**2) ** 0.5)
