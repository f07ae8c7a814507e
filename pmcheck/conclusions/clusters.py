"""`Fit.cluster_effects`: each cluster's effect and its rank, from draws of the parameters and the effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy
from scipy import special

from pmcheck.conclusions.predictions import Draws
from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.families.mixture import MixtureLaw
from pmcheck.hierarchy.groupings import own_views, view_named
from pmcheck.hierarchy.naming import loading_matrix
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.kernels.derivative import gradient
from pmcheck.kernels.expr import evaluate


def chosen_views(fit: Fitted, grouping: str | None) -> list[Hierarchy]:
    views = own_views(fit.hierarchy)
    if grouping is not None:
        if (view := view_named(fit.hierarchy, grouping)) is None:
            raise DataError(f"There is no grouping {grouping!r}. Choose from: {', '.join(v.grouping for v in views)}.")
        views = [view]
    if any(view.clusters.latent_of is None for view in views):
        raise UnsupportedModelError("pmcheck cannot tell this model's groupings apart. Use sample() or to_arviz().")
    return views


def component_logs(law: MixtureLaw, eta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows of effects z: each component's log weight times its density, and z standardised within it."""
    weights, means, roots = law.components(eta)
    roots = roots + 1e-9 * np.eye(law.dimensions)
    v = np.linalg.inv(roots) @ (z.T - means[..., None])
    return np.log(weights / np.abs(np.linalg.det(roots)) + 1e-300)[:, None] - 0.5 * (v * v).sum(axis=1), v


def _by_cluster(view: Hierarchy, values: np.ndarray) -> np.ndarray | None:
    """Each cluster's value, if its observed rows agree on one."""
    own = np.zeros(view.n_clusters)
    cluster, values = view.cluster[view.observed], values[view.observed]
    own[cluster] = values
    return own if np.allclose(own[cluster], values, rtol=1e-6, atol=0) else None


def _steepness(view: Hierarchy, theta: np.ndarray, channel: int) -> np.ndarray:
    """What the model multiplies a channel by on its way into the predictor, as where an effect's scale varies."""
    if view.general or view.correlation is not None or channel == view.predictor:
        return np.ones(view.n_clusters)
    terms = view.design * view.to_coefficients(theta[: len(view.parameters)]) * (view.slot < 0)
    slopes = gradient(view.tail, [view.channels[channel], view.channels[view.predictor]])
    ratios = []
    for shift in (0.1, 0.2):
        point = {
            u: terms @ (view.channel == c) + shift * (c < view.n_latent_channels) for c, u in enumerate(view.channels)
        }
        own, main = evaluate(slopes, point | dict(zip(view.data_variables, view.data.T, strict=True)))
        ratios.append(_by_cluster(view, own / main * np.ones(len(terms))))
    is_factor = ratios[0] is not None and ratios[1] is not None and np.allclose(ratios[0], ratios[1], rtol=1e-6, atol=0)
    return ratios[0] if is_factor and ratios[0] is not None else np.ones(view.n_clusters)


def _effects(view: Hierarchy, draws: Sequence[Draws]) -> dict[str, np.ndarray]:
    """By name, (draws, clusters). A slope is per unit of its covariate, and any other effect is as it is added."""
    own = [k for k, column in enumerate(view.columns) if column.slot in view.own_slots]
    levels = {k: _by_cluster(view, view.columns[k].values) for k in own}
    found: dict[str, list[np.ndarray]] = {}
    for theta, latents in draws:
        z = np.pad(latents, ((0, 0), (0, 1)))[:, view.clusters.latent_of]
        values = z @ loading_matrix(view, theta).T
        sums: dict[str, np.ndarray] = {}
        for k, level in levels.items():
            column = view.columns[k]
            name = column.name if level is None else column.name.rstrip("′")
            factor = _steepness(view, theta, column.channel) * (1 if level is None else level)
            sums[name] = sums.get(name, 0) + values[..., k] * factor
        for name, each in sums.items():
            found.setdefault(name, []).append(each)
    return {name: np.vstack(parts) for name, parts in found.items()}


def _components(fit: Fitted, view: Hierarchy, draws: Sequence[Draws]) -> dict[str, np.ndarray]:
    family = fit.integrator.family
    if family is None or not isinstance(family.law, MixtureLaw) or not set(family.slots) <= set(view.own_slots):
        return {}
    assert view.clusters.latent_of is not None
    chances = []
    for theta, latents in draws:
        z = latents[:, view.clusters.latent_of[:, family.slots]]
        logs = component_logs(family.law, theta[family.n_own :], z.reshape(-1, z.shape[2]))[0]
        chances.append(special.softmax(logs, axis=0).reshape(len(logs), *z.shape[:2]).mean(axis=1))
    return {f"component_{k}": chance for k, chance in enumerate(np.mean(chances, axis=0))}


def cluster_table(
    fit: Fitted, views: Sequence[Hierarchy], centre: Sequence[Draws], spread: Sequence[Draws], level: float
) -> pd.DataFrame:
    """The estimate is the mean over the `centre` draws, and all else comes from the `spread` draws."""
    ends = [(1 - level) / 2, (1 + level) / 2]
    parts = []
    for view in views:
        estimates, components = _effects(view, centre), _components(fit, view, spread)
        for name, drawn in _effects(view, spread).items():
            ranks = scipy.stats.rankdata(drawn, axis=1)
            columns = {"estimate": estimates[name].mean(axis=0), "sd": drawn.std(axis=0)}
            columns |= dict(zip(("lower", "upper"), np.quantile(drawn, ends, axis=0), strict=True))
            columns |= {"rank": ranks.mean(axis=0)}
            columns |= dict(
                zip(("rank_lower", "rank_upper"), np.quantile(ranks, ends, 0, method="nearest"), strict=True)
            )
            index = pd.MultiIndex.from_product([view.clusters.labels, [name]], names=["cluster", "effect"])
            parts.append(pd.DataFrame(columns | components, index))
    return pd.concat(parts)
