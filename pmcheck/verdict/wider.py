"""Build and fit a rival's wider model. It is read like any other, so `to_model()` gives the model that was fitted."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pmcheck import policy
from pmcheck.causes.cause import Cause, Rival
from pmcheck.changes.change import Change, reworded
from pmcheck.changes.laws import NO_SUCH_MODEL
from pmcheck.editing.editor import Editor, editable, edited
from pmcheck.editing.rows.data import Original
from pmcheck.errors import NotApplicable
from pmcheck.estimation.climbing import ascend, climb
from pmcheck.estimation.diagnosis import Estimate
from pmcheck.estimation.estimate import from_rough, with_enough_nodes
from pmcheck.estimation.families import degenerate
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.fitting import with_family
from pmcheck.estimation.objective import Objective
from pmcheck.graph.read.model import read_model
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.choose import choose_integrator, with_same_family
from pmcheck.integration.integrator import Integrator

TOO_LARGE = "it is too large to fit for a comparison"
MAX_ITERATIONS = 60

Cache = dict[Hashable, tuple[Any, Integrator]]
"""Wider models that have been read, for data sets that share a design."""


def applied(
    original: Original, changes: Sequence[Change], given: Mapping[str, np.ndarray] | None = None
) -> tuple[Any, list[str]]:
    """A copy of a model with the changes that one rival proposes, and the names of all its effects."""

    def edit(model: Editor) -> None:
        for change in changes:
            change.edit(model)

    if not changes:
        raise NotApplicable(NO_SUCH_MODEL)
    formula = reworded(original.hierarchy.labels.formula, changes)
    return edited(original, edit, formula, given, changes[0].declare_priors)


class Widener:
    """The wider models of one fit. So that likelihoods compare, REML gives way to maximum likelihood."""

    def __init__(self, fit: Fitted, seed: int, cache: Cache | None = None) -> None:
        self._given = fit
        self.seed = seed
        self._cache = cache if cache is not None and fit.estimator != "map" else {}  # priors follow the responses

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_original"} | {"_cache": {}}

    @functools.cached_property
    def fit(self) -> Fitted:
        return with_family(self._given, "normal") if self._given.estimator == "reml" else self._given

    @functools.cached_property
    def _original(self) -> Original:
        return editable(self.fit.source, self.fit.hierarchy, self.fit.responses)

    def _read(self, rival: Rival, sketch: bool) -> tuple[Any, Integrator]:
        fit = self.fit
        model, effects = applied(self._original, rival.changes(), rival.given)
        hierarchy = read_model(model, effects, fit.hierarchy.unsimulable, sketch and fit.estimator != "map")
        hierarchy = dataclasses.replace(hierarchy, kinked=fit.hierarchy.kinked)
        if fit.re_family != "normal":
            return model, with_same_family(fit.integrator, hierarchy)
        return model, choose_integrator(hierarchy, 1 if fit.integration == "laplace" else "auto")

    def _start(self, rival: Rival, wider: Hierarchy) -> np.ndarray:
        own = self.fit.hierarchy.parameters
        if rival.rescales:
            return np.r_[wider.parameters.start, self.fit.theta[len(own) :]]
        known = dict(zip(own.names, own.as_declared(self.fit.estimate.restart), strict=True))
        starts = iter(rival.starts)
        values = [
            known[name] if name in known else next(starts, 0.0) if bounded else 0.0
            for name, bounded in zip(wider.parameters.names, wider.parameters.bounded, strict=True)
        ]
        return np.r_[wider.parameters.from_declared(np.array(values)), self.fit.theta[len(own) :]]

    def _with_nodes(self, integrator: Integrator) -> Integrator:
        """As many as the user's model has, if they can be afforded."""
        hierarchy, rule, own = integrator.hierarchy, integrator.rule, self.fit.nodes or 0
        if not (ladder := rule.ladder):
            return integrator
        if own > 1 and hierarchy.n_slots == self.fit.hierarchy.n_slots:
            return integrator.by(rule.with_nodes(max(own, ladder[2])))
        affordable = [
            n for n in ladder[2:] if n <= own and len(hierarchy.design) * n**hierarchy.n_slots < policy.AMPLE_WORK
        ]
        return integrator.by(rule.with_nodes(max(affordable, default=ladder[2])))

    def rough(self, cause: Cause, rival: Rival) -> Fitted:
        """Accurate enough to rank by. Raises `NotApplicable` or a `PmcheckError` if there is no such model."""
        fit = self.fit
        if rival.family is not None:
            if fit.re_family != "normal" and rival.fit.posterior.family == "normal":
                raise NotApplicable("only one grouping at a time can have another family")
            return with_family(fit, rival.family, self.seed, rough=True)
        if (
            fit.hierarchy.clusters.structure != "clustered" and fit.work > policy.MAX_RIVAL_WORK
        ):  # no wider model is less work, so read none
            raise NotApplicable(TOO_LARGE)
        key = cause.name, rival.covariate, rival.effect, rival.grouping, rival.label
        if rival.depends_on_responses or key not in self._cache:
            self._cache[key] = self._read(rival, sketch=True)
        model, integrator = self._cache.pop(key) if rival.depends_on_responses else self._cache[key]
        return self._climbed(rival, model, self._with_nodes(integrator), self._start(rival, integrator.hierarchy))

    def _climbed(self, rival: Rival, model: Any, integrator: Integrator, start: np.ndarray) -> Fitted:
        fit = self.fit
        y = integrator.hierarchy.y if rival.depends_on_responses else fit.responses  # another law may number them anew
        likelihood = integrator.given(y)
        if likelihood.work > policy.MAX_RIVAL_WORK:
            raise NotApplicable(TOO_LARGE)
        objective = Objective(likelihood, fit.estimator, self._held(integrator))
        optimum = ascend(objective, start, MAX_ITERATIONS) if integrator.family else climb(objective, start, rough=True)
        found = Estimate(objective, optimum, optimum.theta)
        if not optimum.converged and optimum.value > -np.inf and likelihood.work < policy.EXACT_WORK:
            found = with_enough_nodes(found)  # too few can keep Newton's method from settling
        return type(fit)(found, (), model)

    def _held(self, wider: Integrator) -> tuple[int, ...]:
        """Those of the family's parameters that the user's fit holds. They come after the model's own."""
        added = len(wider.parameters) - self.fit.n_params
        return tuple(j + added for j in self.fit.estimate.objective.held)

    def exact(self, wider: Fitted) -> Fitted:
        """With the nodes and the diagnosis of a fit of its own."""
        rule, family = wider.likelihood.rule, wider.integrator.family
        if wider.source is self.fit.source and family and rule.ladder and rule.resolution:  # its search was rough
            return with_family(self.fit, family.asked, self.seed)
        if wider.source is self.fit.source or wider.work > policy.EXACT_WORK:
            return wider
        if wider.re_family == "normal":
            return dataclasses.replace(wider, estimate=from_rough(wider.estimate))
        objective = wider.estimate.objective.of(wider.likelihood.refined(wider.theta))
        optimum = ascend(objective, wider.theta)
        edge = () if optimum.hessian is None else degenerate.flat_parameters(optimum.hessian, wider.parameters.bounded)
        return dataclasses.replace(wider, estimate=Estimate(objective, optimum, optimum.theta, edge))

    def final(self, cause: Cause, rival: Rival, ranked: Fitted | None, is_exact: bool = False) -> Fitted:
        """For the user to go on with: read with its priors, and fitted in full unless the ranking has done that."""
        if rival.family is not None:
            return self.exact(ranked or self.rough(cause, rival))
        model, integrator = self._read(rival, sketch=False)
        integrator = integrator.by(ranked.likelihood.rule) if ranked else self._with_nodes(integrator)
        if ranked and is_exact:
            found = ranked.estimate.of(integrator.given(ranked.responses))
            if abs(found.objective.value(ranked.theta) - found.optimum.value) < policy.SAME_GAIN:
                return type(ranked)(found, (), model)
        start = ranked.estimate.restart if ranked else self._start(rival, integrator.hierarchy)
        return self.exact(self._climbed(rival, model, integrator, start))

    @functools.cached_property
    def _by_laplace(self) -> float:
        objective = Objective(choose_integrator(self.fit.hierarchy, 1).given(self.fit.responses), self.fit.estimator)
        optimum = climb(objective, self.fit.estimate.restart)
        return optimum.value - objective.log_prior(optimum.theta)

    def gain(self, wider: Fitted) -> float:
        """Over the user's log-likelihood by the wider model's approximation, so that its error does not count."""
        differs = wider.integration == "laplace" and self.fit.integration == "quadrature"
        return wider.loglik - (self._by_laplace if differs else self.fit.loglik)
