"""`pmcheck.fit`: read a model, choose an estimator, and say what the user should know about the result."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pmcheck import errors
from pmcheck.graph.hierarchy import Hierarchy
from pmcheck.graph.naming import effect_covariance
from pmcheck.graph.read import read_model
from pmcheck.inputs.models import resolve_model
from pmcheck.marginal.estimate import Estimate, choose_integrator, estimate
from pmcheck.marginal.fit import ESTIMATORS, Fit, RandomSeed, seed_from
from pmcheck.marginal.integrator import Integrator
from pmcheck.marginal.quadrature import tolerance
from pmcheck.marginal.state import State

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
        Another distribution for the random effects than the model declares.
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
    seed_from(random_seed)
    if re_family not in (None, "normal"):
        raise errors.DataError(f"Unknown random-effect family {re_family!r}.")
    source, unsimulable = resolve_model(model)
    hierarchy = read_model(source, effects, unsimulable)
    return fit_hierarchy(choose_integrator(hierarchy, nodes), estimator, source=source)


def fit_hierarchy(
    integrator: Integrator,
    estimator: str = "auto",
    y: np.ndarray | None = None,
    start: np.ndarray | None = None,
    source: Any = None,
) -> Fit:
    """Fit a model that has been read, to its own responses or to `y`, and warn of anything amiss."""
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
    for category, text in notes:
        warnings.warn(text, category, stacklevel=3)
    return Fit(state, found, tuple(text for _, text in notes), source)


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
        return f"The correlation of `{columns[j].name}` and `{columns[i].name}` is estimated as {np.sign(here[i, j]):+.0f}."
    return f"The estimate of {_listed(found, found.boundary)} lies on the edge of its range."
