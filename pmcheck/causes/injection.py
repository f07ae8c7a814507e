"""The ways in which causes put a fault into simulated responses."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pmcheck.causes.cause import Truth
from pmcheck.changes import faults
from pmcheck.checks.base import informed_slots, require_clusters
from pmcheck.editing.editor import editable, edited
from pmcheck.errors import DataError, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.graph.read.model import read_model
from pmcheck.hierarchy.covariates import Covariate, cluster_means, covariate_named, varies
from pmcheck.hierarchy.mean import loadings

EffectFault = Callable[[np.ndarray, np.random.Generator], np.ndarray]
"""From each cluster's first standardised effect to a faulty one."""


def require_strength(fault: str, strength: float, low: float = -math.inf, high: float = math.inf) -> None:
    if not (math.isfinite(strength) and low <= strength <= high):
        bounded = f"from {low:g} to {high:g}" if high < math.inf else f"{low:g} or more"
        raise DataError(
            f"The strength of `{fault}` must be {bounded if low > -math.inf else 'a number'}, not {strength!r}."
        )


def require_spread(fit: Fitted) -> None:
    if fit.hierarchy.clusters.latent_of is not None:
        try:
            informed_slots(fit)
        except NotApplicable:
            raise DataError(
                "The variance of the effects is estimated as zero, so changing them would change nothing. "
                "Write the truth as a PyMC model."
            ) from None


def effect_sd(fit: Fitted) -> float:
    """The typical spread that the effects give to the predictor, in which strengths are measured."""
    require_spread(fit)
    return float(np.sqrt((loadings(fit.hierarchy, fit.theta, 0)[:, :-1] ** 2).sum(axis=1).mean()))


def named(fit: Fitted, fault: str, name: str | None) -> Covariate:
    if name is None:
        known = ", ".join(fit.hierarchy.labels.covariates) or "none were found"
        raise DataError(f"The fault `{fault}` needs a covariate. Choose from: {known}.")
    return covariate_named(fit.hierarchy, name, f"the fault `{fault}`")


def standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def within_clusters(fit: Fitted, fault: str, name: str | None) -> np.ndarray:
    """A covariate that varies within clusters, standardised, for each row."""
    covariate = named(fit, fault, name)
    if not covariate.within:
        raise DataError(f"The fault `{fault}` needs a covariate that varies within clusters, and `{name}` does not.")
    return standardised(covariate.values)


def between_clusters(fit: Fitted, fault: str, name: str | None) -> np.ndarray:
    """A covariate's cluster means, standardised."""
    values = named(fit, fault, name).values
    means = cluster_means(fit.hierarchy, values)
    if not varies(means, values):
        raise DataError(f"The fault `{fault}` needs a covariate that varies between clusters, and `{name}` does not.")
    return standardised(means)


def latents_at(fit: Fitted, place: int) -> np.ndarray:
    """Each cluster's latent in one of the cluster slots."""
    assert fit.hierarchy.clusters.latent_of is not None
    return fit.hierarchy.clusters.latent_of[:, fit.posterior.cluster_slots[place]]


def _first_latents(fit: Fitted) -> np.ndarray:
    require_clusters(fit)
    require_spread(fit)
    return latents_at(fit, informed_slots(fit)[0])


def _latents(fit: Fitted, rng: np.random.Generator) -> np.ndarray:
    return np.append(fit.integrator.draw_latents(fit.theta, rng), 0.0)  # −1 marks a cluster without one


def by_cluster(fit: Fitted, change: EffectFault) -> Truth:
    """`change` gives a new effect for each cluster."""
    first = _first_latents(fit)

    def draw(rng: np.random.Generator) -> np.ndarray:
        latents = _latents(fit, rng)
        latents[first] = change(latents[first], rng)
        return fit.hierarchy.simulator.draw(fit.theta, latents[:-1], rng)

    return draw


def rows_by_position(fit: Fitted, order: np.ndarray | None = None) -> list[np.ndarray]:
    """The first row of each cluster, then the second, and so on, in the given order of the rows."""
    hierarchy = fit.hierarchy
    rows = np.arange(len(hierarchy.cluster))
    position = rows - hierarchy.clusters.start[hierarchy.cluster]
    return [(rows if order is None else order)[position == j] for j in range(position.max() + 1)]


def by_row(fit: Fitted, change: EffectFault, order: np.ndarray | None = None) -> Truth:
    """`change` gives a new effect for each row.

    The user's graph takes one z for a cluster. Rows are independent given the effects, so the responses are drawn
    once for each position in a cluster, and each row keeps the draw that was made with its own z.
    """
    hierarchy = fit.hierarchy
    first = _first_latents(fit)
    covered = np.concatenate([index[index >= 0] for index in hierarchy.response_index.values()])
    if hierarchy.correlation is not None or len(covered) != len(np.unique(covered)) or len(covered) != len(hierarchy.y):
        raise NotApplicable("it needs independent rows that each hold their own responses")
    positions = rows_by_position(fit, order)

    def draw(rng: np.random.Generator) -> np.ndarray:
        latents = _latents(fit, rng)
        own = change(latents[first], rng)
        y = np.empty(len(hierarchy.y))
        for rows in positions:
            latents[first[hierarchy.cluster[rows]]] = own[rows]
            drawn = hierarchy.simulator.draw(fit.theta, latents[:-1], rng)
            for index in hierarchy.response_index.values():
                places = index[rows][index[rows] >= 0]
                y[places] = drawn[places]
        return y

    return draw


def by_edit(fit: Fitted, edit: faults.Edit) -> Truth:
    """Responses from a changed model. The edit may add effects of a fixed scale, but no parameters."""
    hierarchy = read_model(*edited(editable(fit.source, fit.hierarchy), edit))
    extra = hierarchy.n_latents - fit.hierarchy.n_latents

    def draw(rng: np.random.Generator) -> np.ndarray:
        latents = np.r_[fit.integrator.draw_latents(fit.theta, rng), rng.standard_normal(extra)]
        return hierarchy.simulator.draw(fit.theta, latents, rng)

    return draw


def by_column(fit: Fitted, column: np.ndarray) -> Truth:
    """The predictor gains a column."""
    return by_edit(fit, faults.added_column(column))
