"""`pmcheck.fit`: read a model, choose an estimator, and say what the user should know about the result."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pmcheck import errors, families
from pmcheck.graph.hierarchy import Hierarchy
from pmcheck.graph.naming import effect_covariance
from pmcheck.graph.read import read_model
from pmcheck.inputs.models import resolve_model
from pmcheck.marginal.degenerate import diagnosed
from pmcheck.marginal.estimate import Estimate, choose_integrator, estimate
from pmcheck.marginal.export import EXPORTED
from pmcheck.marginal.fit import ESTIMATORS, Fit, RandomSeed, seed_from
from pmcheck.marginal.integrator import Integrator
from pmcheck.marginal.quadrature import tolerance
from pmcheck.marginal.search import Search
from pmcheck.marginal.state import State
from pmcheck.marginal.swapped import changed_slots

Note = tuple[type[errors.PmcheckWarning], str]
FEW_CLUSTERS = 10


def fit(
    model: Any = None,
    estimator: str = "auto",
    re_family: Any = None,
    effects: Sequence[str] | str | None = None,
    nodes: int | str = "auto",
    random_seed: RandomSeed = None,
) -> Fit:
    """Fit a model with its random effects integrated out.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        By default the model of the enclosing ``with`` block. It is not changed.
    estimator : {"auto", "ml", "map", "reml"}
        "auto" is maximum likelihood, or the marginal posterior mode where that estimate does not exist or only the
        priors identify the model.
    re_family : str or family, optional
        Another law for the normal random effects: a name such as "t", "mixture(3)" or "snp(2)", an object from
        `pmcheck.families`, or a continuous SciPy or PyMC distribution.
    effects : list of str, optional
        The variables to integrate out, in place of those detected.
    nodes : "auto" or int
        Quadrature nodes for each dimension; 1 is Laplace's approximation.
    random_seed : int or numpy.random.Generator, optional
        For the starting points of families that need several.

    Raises
    ------
    UnsupportedModelError
        If the model is not understood. The message names the variable.
    """
    if estimator not in ("auto", *ESTIMATORS):
        raise errors.DataError(f'estimator must be "auto", "ml", "map" or "reml", not {estimator!r}.')
    seed, family = (
        seed_from(0 if random_seed is None else random_seed),
        None if re_family is None else families.get(re_family),
    )
    source, unsimulable = resolve_model(model)
    if source in EXPORTED and (estimator, family, effects, nodes) == ("auto", None, None, "auto"):
        return EXPORTED[source]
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
    _warn(notes)
    return dataclasses.replace(result, origin=None if model is None or model is source else model)


def with_family(fit: Fit, re_family: Any, random_seed: RandomSeed = None) -> Fit:
    """Another family on a fit's hierarchy and responses. It raises no warning, but keeps the notes.

    So that likelihoods compare, REML gives way to maximum likelihood, and too few nodes to enough.
    """
    family, seed = families.get(re_family), seed_from(0 if random_seed is None else random_seed)
    rough = fit.hierarchy.structure == "clustered" and not fit.state.integrator.accurate
    if fit.re_family != "normal" or fit.estimator == "reml" or rough:
        estimator = "ml" if fit.estimator == "reml" else fit.estimator
        normal = _fitted(choose_integrator(fit.hierarchy), estimator, fit.state.sample.y[0], source=fit.source)[0]
        fit = dataclasses.replace(normal, origin=fit.origin)
    return fit if isinstance(family, families.Normal) else _with_family(fit, family, seed)[0]


def _with_family(normal: Fit, family: families.Family, seed: int, nodes: int | str = "auto") -> tuple[Fit, list[Note]]:
    search = Search(normal.hierarchy, family, normal.estimator, nodes)
    sample = dataclasses.replace(normal.state.sample, scratch={})
    best = search(normal.estimate, sample, np.random.default_rng(seed))
    found, degenerate = diagnosed(best.objective, best.optimum, sample, normal.estimate)
    sample.scratch.clear()
    state = State(found.objective.integrator, found.optimum.theta, sample)
    notes = [*_about_data(normal.hierarchy), *_undetermined(normal.estimate)]
    if normal.estimator == "map" and (normal.estimate.infinite or normal.estimate.collinear):
        notes.append((errors.IdentifiabilityWarning, "This is the marginal posterior mode."))
    notes += [(errors.BoundaryWarning, f"{family.name}: {text}") for text in degenerate]
    notes += _about_optimum(dataclasses.replace(found, boundary=()) if degenerate else found, state)
    return Fit(state, found, tuple(text for _, text in notes), normal.source, normal.origin), notes


def _warn(notes: Sequence[Note], stacklevel: int = 3) -> None:
    for category, text in notes:
        warnings.warn(text, category, stacklevel=stacklevel)


def fit_hierarchy(
    integrator: Integrator,
    estimator: str = "auto",
    y: np.ndarray | None = None,
    start: np.ndarray | None = None,
    source: Any = None,
) -> Fit:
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
) -> tuple[Fit, list[Note]]:
    h = integrator.hierarchy
    y = h.y if y is None else y
    _refuse_constant(h, y)
    sample = integrator.sampler(y)
    found = estimate(integrator, sample, "ml" if estimator == "auto" else estimator, start)
    notes = [*_about_data(h), *_undetermined(found)]
    if estimator == "auto" and (found.infinite or found.collinear or not found.optimum.converged):
        has_prior = not isinstance(integrator.parameters.log_prior, str)
        fallback = estimate(integrator, sample, "map") if has_prior else found
        if fallback.optimum.converged and fallback is not found:
            cause = "The priors supply what the data lack" if found.optimum.converged else "Maximum likelihood failed"
            notes.append((errors.IdentifiabilityWarning, f"{cause}: this is the marginal posterior mode."))
            notes += _undetermined(fallback)
            found = dataclasses.replace(fallback, collinear=found.collinear)
    state = State(found.objective.integrator, found.optimum.theta, sample)
    notes = list(dict.fromkeys([*notes, *_about_optimum(found, state)]))
    return Fit(state, found, tuple(text for _, text in notes), source), notes


def _refuse_constant(h: Hierarchy, y: np.ndarray) -> None:
    if len(y) and np.ptp(y) == 0:
        name = h.simulator.observed[0].name
        raise errors.DataError(f"`{name}` is {y[0]:g} in every row, so it says nothing about the random effects.")


def _listed(found: Estimate, positions: Sequence[int]) -> str:
    return ", ".join(f"`{found.objective.integrator.parameters.names[j]}`" for j in positions)


def _about_data(h: Hierarchy) -> Iterator[Note]:
    for effect in h.effects:
        latents = h.index[:, effect.slots][h.observed]
        rows = np.bincount(effect.level[latents.max(axis=1, initial=-1)[(latents >= 0).any(axis=1)] - effect.offset])
        rows = rows[rows > 0]
        if len(rows) < FEW_CLUSTERS:
            yield (
                errors.DataWarning,
                f"`{effect.name}` has only {len(rows)} clusters, too few to say much about its law.",
            )
        elif h.structure == "clustered" and (rows == 1).mean() > 0.5:
            yield (
                errors.DataWarning,
                f"{(rows == 1).sum()} of the {len(rows)} clusters of `{effect.name}` have a single row, where an "
                "effect is hard to tell from noise.",
            )


def _undetermined(found: Estimate) -> Iterator[Note]:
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


def _about_optimum(found: Estimate, state: State) -> Iterator[Note]:
    integrator = state.integrator
    if not found.optimum.converged:
        yield (
            errors.ConvergenceWarning,
            "The fit did not converge. Give the parameters an `initval` near the truth, or simplify the model.",
        )
    elif found.boundary:
        yield errors.BoundaryWarning, _boundary(found, state)
    if integrator.error > 20 * tolerance(state.sample):
        yield (
            errors.ConvergenceWarning,
            f"With {integrator.nodes} nodes the log-likelihood may be off by {integrator.error:.2g}.",
        )


def _boundary(found: Estimate, state: State) -> str:
    columns = state.hierarchy.columns
    here, inside = (effect_covariance(state.hierarchy, theta) for theta in (state.theta, found.restart))
    zero = [c.name for k, c in enumerate(columns) if here[k, k] < 1e-2 * inside[k, k]]
    if zero:
        return f"The variance of {', '.join(f'`{name}`' for name in zero)} is estimated as zero."
    sd = np.sqrt(here.diagonal())
    for i, j in np.argwhere(np.tril(np.abs(here) > 0.9995 * np.outer(sd, sd), -1)):
        pair = f"`{columns[j].name}` and `{columns[i].name}`"
        return f"The correlation of {pair} is estimated as {np.sign(here[i, j]):+.0f}."
    return f"The estimate of {_listed(found, found.boundary)} lies on the edge of its range."
