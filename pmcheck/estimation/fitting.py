"""Read a model, choose an estimator, and say what the user should know about the result."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pmcheck import errors, families, policy
from pmcheck.estimation.diagnosis import Estimate, NotSmooth
from pmcheck.estimation.estimate import estimate
from pmcheck.estimation.families.degenerate import diagnosed
from pmcheck.estimation.families.levels import LevelSearch
from pmcheck.estimation.families.search import Search
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.estimation.objective import Objective
from pmcheck.graph.read.model import read_model
from pmcheck.hierarchy.groupings import nearly_nested
from pmcheck.hierarchy.naming import effect_covariance
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.choose import choose_integrator
from pmcheck.integration.effects_law import changed_slots
from pmcheck.integration.integrator import Integrator

Note = tuple[type[errors.PmcheckWarning], str]
FEW_CLUSTERS = 10
"""With fewer, even a variance is known only to within a half of itself."""
ZERO_VARIANCE = 1e-2
"""A variance on the edge is called zero if it is below this share of its value where refits start."""
MAX_LISTED = 10


def with_family(fit: Fitted, re_family: Any, random_seed: RandomSeed = None, rough: bool = False) -> Fitted:
    """Another family on a fit's hierarchy and responses. It raises no warning, but keeps the notes.

    So that likelihoods compare, REML gives way to maximum likelihood, and too few nodes to enough. `rough` is as for
    a `Search`.
    """
    family = families.get(re_family)
    seed = seed_from(0 if random_seed is None else random_seed)
    is_coarse = fit.hierarchy.clusters.structure == "clustered" and not fit.marginal.accurate
    if fit.re_family != "normal" or fit.estimator == "reml" or is_coarse:
        estimator = "ml" if fit.estimator == "reml" else fit.estimator
        normal = _fitted(choose_integrator(fit.hierarchy), estimator, fit.responses, source=fit.source)[0]
        fit = dataclasses.replace(fit, estimate=normal.estimate, notes=normal.notes)
    return fit if isinstance(family, families.Normal) else _with_family(fit, family, seed, rough=rough)[0]


def search_for(
    normal: Fitted, family: families.Family, nodes: int | str = "auto", rough: bool = False
) -> Search | LevelSearch:
    if normal.hierarchy.clusters.structure == "clustered" and not normal.hierarchy.general:
        return Search(normal.hierarchy, family, normal.estimator, nodes, rough)
    return LevelSearch(normal.hierarchy, family, normal.estimator, nodes)


def _with_family(
    normal: Fitted, family: families.Family, seed: int, nodes: int | str = "auto", rough: bool = False
) -> tuple[Fitted, list[Note]]:
    best = search_for(normal, family, nodes, rough)(normal.estimate, np.random.default_rng(seed))
    found, degenerate = diagnosed(best.objective, best.optimum, normal.estimate)
    notes = [*_about_data(normal.hierarchy), *_undetermined(normal.estimate)]
    if normal.estimator == "map" and (normal.estimate.infinite or normal.estimate.collinear):
        notes.append((errors.IdentifiabilityWarning, "This is the marginal posterior mode."))
    notes += [(errors.BoundaryWarning, f"{family.name}: {text}") for text in degenerate]
    notes += _about_optimum(dataclasses.replace(found, boundary=()) if degenerate else found)
    return type(normal)(found, tuple(text for _, text in notes), normal.source, normal.origin), notes


def _warn(notes: Sequence[Note], stacklevel: int = 3) -> None:
    for category, text in notes:
        warnings.warn(text, category, stacklevel=stacklevel)


def fit_hierarchy(
    integrator: Integrator,
    estimator: str = "auto",
    y: np.ndarray | None = None,
    start: np.ndarray | None = None,
    source: Any = None,
) -> Fitted:
    """Fit a model that has been read, to its own responses or to `y`, and warn of anything amiss."""
    result, notes = _fitted(integrator, estimator, y, start, source)
    _warn(notes, stacklevel=4)
    return result


def _fitted(
    integrator: Integrator,
    estimator: str,
    y: np.ndarray | None = None,
    start: np.ndarray | None = None,
    source: Any = None,
) -> tuple[Fitted, list[Note]]:
    hierarchy = integrator.hierarchy
    y = hierarchy.y if y is None else y
    _refuse_constant(hierarchy, y)
    likelihood = integrator.given(y)
    try:
        found = estimate(Objective(likelihood, "ml" if estimator == "auto" else estimator), start)
    except NotSmooth:
        if hierarchy.kinked or hierarchy.general:
            raise
        return _fitted(choose_integrator(dataclasses.replace(hierarchy, kinked=True)), estimator, y, start, source)
    notes = [*_about_data(hierarchy), *_undetermined(found)]
    if estimator == "auto" and (found.infinite or found.collinear or not found.optimum.converged):
        has_prior = not isinstance(integrator.parameters.log_prior, str)
        fallback = estimate(Objective(likelihood.afresh(), "map")) if has_prior else found
        if fallback.optimum.converged and fallback is not found:
            cause = "The priors supply what the data lack" if found.optimum.converged else "Maximum likelihood failed"
            notes.append((errors.IdentifiabilityWarning, f"{cause}: this is the marginal posterior mode."))
            notes += _undetermined(fallback)
            found = dataclasses.replace(fallback, collinear=found.collinear)
    notes = list(dict.fromkeys([*notes, *_about_optimum(found)]))
    return Fitted(found, tuple(text for _, text in notes), source), notes


def _refuse_constant(hierarchy: Hierarchy, y: np.ndarray) -> None:
    if len(y) and np.ptp(y) == 0:
        name = hierarchy.simulator.observed[0].name
        raise errors.DataError(f"`{name}` is {y[0]:g} in every row, so it says nothing about the random effects.")


def _listed(found: Estimate, positions: Sequence[int]) -> str:
    return ", ".join(f"`{found.objective.parameters.names[j]}`" for j in positions)


def _about_data(hierarchy: Hierarchy) -> Iterator[Note]:
    if idle := ", ".join(f"`{hierarchy.parameters.names[j]}`" for j in hierarchy.idle_parameters[:MAX_LISTED]):
        yield errors.IdentifiabilityWarning, f"The likelihood does not depend on {idle}; only priors can settle that."
    if held := ", ".join(f"`{name}`" for name in hierarchy.labels.held):
        yield errors.DataWarning, f"The likelihood is that given {held}, whose own model is not fitted or checked."
    for effect in hierarchy.group_effects:
        latents = hierarchy.clusters.index[:, effect.slots]  # it may reach only the law of another effect
        latents = latents[hierarchy.observed] if (latents[hierarchy.observed] >= 0).any() else latents
        rows = np.bincount(effect.level[latents.max(axis=1, initial=-1)[(latents >= 0).any(axis=1)] - effect.offset])
        rows = rows[rows > 0]
        if len(rows) < FEW_CLUSTERS:
            yield (
                errors.DataWarning,
                f"`{effect.name}` has only {len(rows)} clusters, too few to say much about its law.",
            )
        elif (
            hierarchy.clusters.structure == "clustered"
            and (rows == 1).mean() > 0.5
            and not hierarchy.labels.known_errors
        ):
            yield (
                errors.DataWarning,
                f"{(rows == 1).sum()} of the {len(rows)} clusters of `{effect.name}` have a single row, where an "
                "effect is hard to tell from noise.",
            )
    for inner, outer, stray in nearly_nested(hierarchy):
        assert hierarchy.labels.rows is not None
        rows = hierarchy.labels.rows[np.sort(hierarchy.source_row[stray])].tolist()
        listed = ", ".join(map(str, rows[:MAX_LISTED])) + f" and {len(rows) - MAX_LISTED} more" * (
            len(rows) > MAX_LISTED
        )
        yield (
            errors.DataWarning,
            f"`{inner.name}` is nested in `{outer.name}` but for row{'s' * (len(rows) > 1)} {listed}, so the two are "
            "taken as crossed. Check that this is no slip in the data.",
        )


def _undetermined(found: Estimate) -> Iterator[Note]:
    if found.runs_off:
        yield (
            errors.IdentifiabilityWarning,
            "The effects alone predict every response, so the likelihood keeps rising as their variance grows.",
        )
    if found.infinite:
        yield (
            errors.IdentifiabilityWarning,
            f"The likelihood keeps rising as {_listed(found, found.infinite)} grows without bound (separation).",
        )
    if found.collinear:
        yield (
            errors.IdentifiabilityWarning,
            f"The likelihood does not determine {_listed(found, found.collinear)} (collinear or redundant).",
        )


def _about_optimum(found: Estimate) -> Iterator[Note]:
    rule = found.likelihood.rule
    if not found.optimum.converged:
        yield (
            errors.ConvergenceWarning,
            "The fit did not converge. Give the parameters an `initval` near the truth, or simplify the model.",
        )
    elif found.boundary:
        yield errors.BoundaryWarning, _boundary(found)
    if rule.error > policy.INACCURATE * found.likelihood.tolerance:
        yield (
            errors.ConvergenceWarning,
            f"With {rule.nodes} nodes the log-likelihood may be off by {rule.error:.2g}.",
        )


def _boundary(found: Estimate) -> str:
    """What lies on the edge of its range, in the user's terms."""
    columns = found.likelihood.hierarchy.columns
    here = effect_covariance(found.likelihood.hierarchy, found.optimum.theta)
    inside = effect_covariance(found.likelihood.hierarchy, found.restart)
    zero = [column.name for k, column in enumerate(columns) if here[k, k] < ZERO_VARIANCE * inside[k, k]]
    if zero:
        return f"The variance of {', '.join(f'`{name}`' for name in zero)} is estimated as zero."
    sd = np.sqrt(here.diagonal())
    for i, j in np.argwhere(np.tril(np.abs(here) > policy.UNIT_CORRELATION * np.outer(sd, sd), -1)):
        pair = f"`{columns[j].name}` and `{columns[i].name}`"
        return f"The correlation of {pair} is estimated as {np.sign(here[i, j]):+.0f}."
    return f"The estimate of {_listed(found, found.boundary)} lies on the edge of its range."


def fit_model(
    source: Any,
    estimator: str,
    family: families.Family | None,
    effects: Sequence[str] | str | None,
    nodes: int | str,
    seed: int,
    unsimulable: str | None,
) -> Fitted:
    """Read a PyMC model and fit it, and warn of anything amiss."""
    hierarchy = read_model(source, effects, unsimulable)
    if family is not None and not hierarchy.observed.all():
        changed_slots(hierarchy, family)  # a declared law must not pass for the normal
    if family is None or isinstance(family, families.Normal):
        result, notes = _fitted(choose_integrator(hierarchy, nodes), estimator, source=source)
    elif estimator == "reml":
        raise errors.UnsupportedModelError(f'REML needs normal effects. Fit {family.name} with estimator="ml".')
    else:
        family.law(len(changed_slots(hierarchy, family)))  # refuse before any work
        normal = _fitted(choose_integrator(hierarchy), estimator, source=source)[0]
        result, notes = _with_family(normal, family, seed, nodes)
    _warn(notes, stacklevel=4)
    return result
