"""The effects are skewed, heavy-tailed or in groups."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pmcheck import families, policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.by_grouping import seen_by_name
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import Directed
from pmcheck.changes.change import Change
from pmcheck.changes.effects import ChangeFamily
from pmcheck.changes.priors import RedeclareEffects
from pmcheck.checks.base import GROUPINGS, Group, Lead, Test, informed_slots, require_clusters
from pmcheck.checks.gradient import Gradient
from pmcheck.errors import NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.naming import loading_matrix
from pmcheck.integration.posterior import Posterior

RANGE_DRAWS = 40_000
"""They give the central 95% of a law to about two digits."""


def hermite_size(step: np.ndarray) -> Size:
    """The coefficients of the Gram–Charlier series, as moments. No law has a kurtosis below its skewness allows."""
    skewness = 6 * float(step[0])
    return {"skewness": skewness, "kurtosis": max(24 * float(step[1]), skewness**2 - 2)}


class _Moments(Directed):
    degenerate = "the fitted family already has parameters for the skewness and the tails"

    def __init__(self, fit: Fitted) -> None:
        self.places = informed_slots(fit)
        self.is_normal = fit.posterior.family == "normal"
        self.whose = f" of {GROUPINGS}" if fit.hierarchy.clusters.view else ""
        names = fit.posterior.effect_names
        groups = [
            Group([2 * k, 2 * k + 1], None, names[p], p, policy.MOMENT_WEIGHTS) for k, p in enumerate(self.places)
        ]
        # Moments see groups only among many clusters. A handful show none, and make the waves' p-values too large.
        is_moderate = policy.ENOUGH_CLUSTERS <= fit.n_clusters <= policy.MOST_FOR_WAVES
        # The waves take each posterior as normal. Under another family their error changes much from refit to refit.
        self.has_waves = self.is_normal and (fit.hierarchy.clusters.view is not None or is_moderate)
        if self.has_waves and not fit.hierarchy.is_gaussian:
            self.approximate = range(2 * len(self.places), 4 * len(self.places))
        for k, place in enumerate(self.places if self.has_waves else (), len(self.places)):
            groups.append(Group([2 * k, 2 * k + 1], None, names[place], place))
        self.groups = groups

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        """The columns are each effect's pair of moments, and then each effect's pair of waves."""
        mean, _, skew, tails = posterior.effect_moments[:, :, self.places]
        reliability = posterior.reliability[:, self.places]
        square = reliability * reliability
        pairs = [[[skew, tails]], [[square * reliability, square * square]]]
        if self.has_waves:
            decay, angle = policy.WAVE_FREQUENCY**2 / 2, policy.WAVE_FREQUENCY * mean
            heights = np.exp(decay * (reliability - 1))
            pairs[0].append([heights * np.cos(angle) - math.exp(-decay), heights * np.sin(angle)])
            pairs[1].append([heights * heights] * 2)
        both: np.ndarray = np.array(pairs).transpose(0, 3, 1, 4, 2).reshape(2, len(skew), -1)
        return both[0], both[1]

    def blind_spot(self, standard_errors: np.ndarray) -> str | None:
        skewness = policy.FOUND_FOUR_IN_FIVE * 6 * standard_errors[0]
        if not self.is_normal:
            return None
        if skewness > policy.OBVIOUS_SKEWNESS:
            law = f"law of the effects{self.whose}" if self.whose else "effects' law"
            return f"These data carry little information about the {law}: even a strong skew could pass."
        return f"A skewness of the effects{self.whose} below about {skewness:.2g} could have gone unnoticed."


class _OtherFamily(Rival):
    depends_on_responses = True

    def __init__(self, fit: Fitted, lead: Lead, family: str, size: Size) -> None:
        super().__init__(fit, lead)
        self.effect = self.effect or fit.posterior.effect_names[0]
        self.label = family
        self.family = family
        if self.hierarchy.clusters.view:
            self.family = dataclasses.replace(families.get(family), effect=self.effect).name
        self.rough_size = size

    def changes(self) -> tuple[Change, ...]:
        return (ChangeFamily(str(self.family)),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        if wider.estimate.boundary and self.rough_size:  # a law on its edge has moments that the data do not fix
            return self.rough_size
        scores = np.linspace(-4.5, 4.5, 901)
        family = wider.integrator.family
        assert family is not None
        if (slot := self.fit.posterior.cluster_slots[self.lead.group.place]) not in family.slots:
            raise NotApplicable("the model lacks the effect whose law was to change")
        place = family.slots.index(slot)
        varied = scores * (np.arange(len(family.slots)) == place)[:, None]
        z = family.law.from_scores(wider.theta[family.n_own :], varied)[place]
        weights = special.softmax(-(scores**2) / 2)
        z = z - weights @ z
        z = z / math.sqrt(weights @ z**2)
        return {"skewness": float(weights @ z**3), "kurtosis": float(weights @ z**4 - 3)}

    def _effects(self, fit: Fitted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cluster's posterior mean less their average, its SD, and the central 95% of the effect's law."""
        posterior, place = fit.posterior, self.lead.group.place
        slots = posterior.cluster_slots
        column = next(k for k, own in enumerate(fit.hierarchy.columns) if own.slot == slots[place])
        loading = loading_matrix(fit.hierarchy, fit.theta)[column]

        def moments(part: Posterior) -> np.ndarray:
            effects = loading[slots] @ part.nodes.z
            return np.column_stack([part.expect(effects), part.expect(effects**2)])

        mean, square = symptoms.by_cluster(posterior, moments).T
        z = np.random.default_rng(0).standard_normal((len(loading), RANGE_DRAWS))
        if family := fit.integrator.family:
            z[family.slots] = family.law.from_scores(fit.theta[family.n_own :], z[family.slots])
        ends = np.quantile(loading @ z, [0.025, 0.975]) - mean.mean()
        return mean - mean.mean(), np.sqrt((square - mean**2).clip(1e-300)), ends

    def for_clusters(self, wider: Fitted) -> str:
        before, sd, old = self._effects(self.fit)
        after, _, new = self._effects(seen_by_name(wider, self.hierarchy.grouping) if self.fit.view else wider)
        moves = np.abs(after - before) / sd
        matters = moves.max() >= policy.SHIFT or np.abs(new - old).max() >= (policy.SE_RATIO - 1) * np.ptp(old) / 2
        return (
            f"For the clusters it {'matters' if matters else 'is harmless'}: the effect of "
            f"`{self.hierarchy.clusters.labels[moves.argmax()]}` moves most, by {moves.max():.1f} posterior standard "
            f"deviations, and 95% of new clusters lie from {new[0]:.2g} to {new[1]:.2g}, where the model says "
            f"{old[0]:.2g} to {old[1]:.2g}."
        )

    def describe(self, size: Size) -> str:
        own = set(self.hierarchy.own_slots)
        declared = [effect.law for effect in self.hierarchy.effects if not effect.normal and own & set(effect.slots)]
        if declared or self.fit.posterior.family != "normal":
            return f"The effects `{self.effect}` are not distributed as {[*declared, self.fit.re_family][0]}."
        if not size:
            return f"The effects `{self.effect}` are not normal."
        kurtosis = f"about {size['kurtosis']:.2f}" if size["kurtosis"] < 100 else "above 100"  # a t's may be infinite
        moments = f"skewness about {size['skewness']:.2f}, excess kurtosis {kurtosis}"
        return f"The effects `{self.effect}` are not normal ({moments})."

    def advise(self, size: Size) -> str:
        first = "" if self.hierarchy.observed.all() else "Declare them normal, on the scale of a link. "
        return (
            f'{first}Give them another family: pmcheck.fit(model, re_family="{self.family}").to_model() returns the '
            "PyMC model, and pmcheck.compare(model) ranks the families."
        )


class _OtherLawInPyMC(_OtherFamily):
    """For a model that is sampled, where no family can be fitted."""

    def __init__(self, fit: Fitted, lead: Lead, family: str, size: Size) -> None:
        super().__init__(fit, lead, family, size)
        self.family = None
        self.law: Any = {"t": "StudentT", "skewnormal": "SkewNormal"}.get(family, "NormalMixture")
        self.variable = next(effect for effect in self.hierarchy.effects if self.effect in effect.slot_names)

    def changes(self) -> tuple[Change, ...]:
        is_plain = self.variable.law == "Normal" and not self.variable.extras
        return (RedeclareEffects(self.variable.name, self.law),) * is_plain

    def advise(self, size: Size) -> str:
        if self.changes():
            return f"Declare `{self.variable.name}` with pm.{self.law}."
        return f"Give `{self.variable.name}` a mixture of two such laws, or look for a covariate that it depends on."

    def symptom(self) -> Symptom:
        place = self.lead.group.place
        return symptoms.quantiles(
            "The effects, draw by draw", "normal score", lambda p: p.normal_nodes[:, place].ravel()
        )


@dataclass(frozen=True)
class Shape(Cause):
    """Skewed, heavy-tailed or multimodal effects: E[u³ − 3u] and E[u⁴ − 6u² + 3], for each effect.

    As a fault, the first effect follows a gamma law whose skewness is the strength.

    Examples
    --------
    >>> import pmcheck
    >>> pmcheck.checks.Shape().name
    'shape'
    """

    name: ClassVar[str] = "shape"
    assumption = "the law of the effects"
    needs_predictor = False
    weight = policy.SHAPE_WEIGHT
    takes_covariate = False

    def bind(self, fit: Fitted) -> Test:
        require_clusters(fit)
        return _Moments(fit).anchored(fit)

    def seconded_by(self, fit: Fitted) -> tuple[str, ...]:
        return (Gradient.name,)

    def rivals(self, fit: Fitted, lead: Lead) -> Sequence[Rival]:
        size = hermite_size(lead.step) if lead.group.weights else {}
        skewness = abs(size.get("skewness", 0))
        kurtosis = size.get("kurtosis", 0)
        if skewness > abs(kurtosis) / 4 and (fit.hierarchy.n_slots == 1 or fit.hierarchy.clusters.view):
            likeliest = "skewnormal"
        else:
            likeliest = "t" if kurtosis > 0 else "mixture(2)"
        if fit.route == "draws":
            return [_OtherLawInPyMC(fit, lead, likeliest, size)]
        names = [likeliest, "mixture(2)", "mixture(3)"]
        count = max(1, sum(fit.work < limit for limit in policy.FAMILIES_BY_WORK))
        if (
            fit.hierarchy.clusters.view and fit.work < policy.FAMILIES_BY_WORK[0]
        ):  # there a family needs no quadrature over the rows
            names = [likeliest, "skewnormal", *names]
            count = len(names)
        rivals = [_OtherFamily(fit, lead, name, size) for name in dict.fromkeys(names)]
        return [rival for rival in rivals if rival.family != fit.re_family][:count]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength, -6, 6)
        if abs(strength) < 1e-3:
            return injection.by_cluster(fit, lambda z, rng: z)
        k = 4 / strength**2
        return injection.by_cluster(fit, lambda z, rng: (rng.gamma(k, size=len(z)) - k) * strength / 2)
