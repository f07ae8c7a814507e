"""The draws of the parameters and the effects that predictions and the clusters' table average over."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from pmcheck import parallel
from pmcheck.bayes.draws import draw_all_latents, draw_effects, normal_draws, spread_out
from pmcheck.bayes.samples import fit_with_posterior
from pmcheck.bayes.sampling import FINE_NODES
from pmcheck.conclusions.clusters import chosen_views, cluster_table
from pmcheck.conclusions.predictions import Draws, Predictions
from pmcheck.display import progress
from pmcheck.errors import DataError
from pmcheck.estimation.fitted import Fitted
from pmcheck.families.base import require_between
from pmcheck.integration.likelihood import MarginalLikelihood

DRAWS = 4000
"""For an interval. Its ends then have a Monte Carlo error of about 1% of its width."""
FEWEST_DRAWS = 600
ROWS_TIMES_DRAWS = 3e7
"""A large model gets fewer draws."""
THETAS = {"mean": 1000, "response": 200}
"""Beside a row's own noise, or a cluster's, the parameters' uncertainty needs fewer."""
FEWEST_THETAS = 60
WORK = 3e8
"""The row densities that may be spent on different θ."""
FAR = 1e-4
"""The normal approximation is poor beside a variance near zero, and would draw absurdly large ones. So a θ is dropped
if a likelihood-ratio test rejects it at this level."""


def _latents(likelihood: MarginalLikelihood, theta: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    hierarchy = likelihood.hierarchy
    if hierarchy.clusters.structure != "clustered":
        return np.array([draw_all_latents(likelihood, theta, rng) for _ in progress.ticking(range(n))])
    z = np.zeros((n, hierarchy.n_latents + 1))
    z[:, hierarchy.clusters.latent_of] = draw_effects(likelihood, theta, rng, n)
    return z[:, :-1]


def _at_estimate(fit: Fitted, likelihood: MarginalLikelihood, n: int, rng: np.random.Generator) -> Draws:
    """Moved to have their exact mean, so that a linear model's prediction has no Monte Carlo error."""
    latents = _latents(likelihood, fit.theta, n, rng)
    if likelihood.hierarchy.clusters.structure == "clustered":
        latents += likelihood.predicted_latents(fit.theta) - latents.mean(axis=0)
    elif likelihood.posterior_latents and not fit.integrator.family:
        latents += likelihood.posterior_latents(fit.theta, np.zeros(latents.shape[1] + 1)) - latents.mean(axis=0)
    return Draws(fit.theta, latents)


def _plausible(fit: Fitted, n: int, rng: np.random.Generator) -> np.ndarray:
    noise = rng.standard_normal((n // 2, fit.n_params))
    thetas = normal_draws(fit, np.vstack([noise, -noise]))
    objective = fit.estimate.objective.afresh()
    values = np.array([objective.value(theta) for theta in progress.ticking(thetas)])
    kept = values > objective.value(fit.theta) - special.chdtri(fit.n_params, FAR) / 2
    return thetas[kept] if kept.any() else fit.theta[None]


def _draws(fit: Fitted, n_rows: int, most: int, idata: Any, seed: int) -> tuple[list[Draws], list[Draws]]:
    """Those for an estimate, and those for its interval, with at most so many different θ."""
    hierarchy = fit.hierarchy
    rng = np.random.default_rng(seed)
    size = max(n_rows, hierarchy.n_latents, len(hierarchy.design) / 4)
    n_draws = int(np.clip(ROWS_TIMES_DRAWS / size, FEWEST_DRAWS, DRAWS))
    n_thetas = int(np.clip(WORK / fit.work, FEWEST_THETAS, min(most, n_draws)))
    thetas = _plausible(fit, n_thetas, rng) if idata is None else fit_with_posterior(fit, idata)[1]
    thetas = spread_out(thetas, n_thetas)
    likelihood = fit.likelihood.afresh()
    likelihood = likelihood.by(likelihood.rule.at_least(FINE_NODES.get(hierarchy.n_slots, 0)))
    each = -(-n_draws // len(thetas))
    spread = [Draws(theta, _latents(likelihood, theta, each, rng)) for theta in progress.ticking(thetas)]
    return spread if idata is not None else [_at_estimate(fit, likelihood, n_draws // 4, rng)], spread


def predict(fit: Fitted, data: Any, kind: str, level: float, idata: Any, seed: int) -> Any:
    if kind not in ("mean", "response"):
        raise DataError(f'kind must be "mean" or "response", not {kind!r}.')
    require_between(level, "level", 0, 1)
    predictions = Predictions(fit, data)
    with parallel.one_thread(), np.errstate(all="ignore"):
        draws = _draws(fit, len(predictions.rows.index), THETAS[kind], idata, seed)
        return predictions.table(*draws, kind == "response", level, seed)


def clusters_at_estimate(fit: Fitted, seed: int) -> Any:
    """The same table without the parameters' uncertainty, which is far quicker."""
    likelihood = fit.likelihood.afresh()
    n = int(np.clip(ROWS_TIMES_DRAWS / 30 / len(fit.hierarchy.design), 100, FEWEST_DRAWS))
    draws = [_at_estimate(fit, likelihood, n, np.random.default_rng(seed))]
    return cluster_table(fit, chosen_views(fit, None), draws, draws, 0.95)


def cluster_effects(fit: Fitted, grouping: str | None, level: float, idata: Any, seed: int) -> Any:
    require_between(level, "level", 0, 1)
    views = chosen_views(fit, grouping)
    with parallel.one_thread(), np.errstate(all="ignore"):
        return cluster_table(fit, views, *_draws(fit, 0, THETAS["response"], idata, seed), level)
