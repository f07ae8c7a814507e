"""`Fit.sample`: the parameters by NUTS, then the effects given each draw, and what the user should know of both."""

from __future__ import annotations

import functools
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmcheck import parallel
from pmcheck.bayes.chains import each_chain, nodes_for_posterior, run_chains
from pmcheck.bayes.draws import draw_all_latents
from pmcheck.bayes.family_graph import latent_places
from pmcheck.bayes.labelled import (
    data_groups,
    dataset,
    inference_data,
    log_likelihood_dataset,
    log_prior_dataset,
    posterior_dataset,
)
from pmcheck.bayes.target import Target, find_peaks, target_of
from pmcheck.calibration.bootstrap import stream
from pmcheck.display import progress
from pmcheck.errors import DataError
from pmcheck.estimation.fitted import Fitted
from pmcheck.families.base import require_between, require_whole
from pmcheck.inputs.formulas.specification import data_checksum
from pmcheck.integration.likelihood import MarginalLikelihood

ACCEPT = 0.8
CAREFUL_ACCEPT = 0.9
"""For a family with parameters, whose posterior has curved ridges."""
GRADIENTS = 8
"""About as many as an iteration takes."""
WORTH_WORKERS = 6.0
"""Seconds of sampling below which starting workers for each stage would cost more than they save."""
MAX_R_HAT = 1.01
MIN_ESS = 100
"""For each chain. Both limits are those of Vehtari et al. (2021), as in `pm.sample`."""
MIN_DRAWS = 4
"""ArviZ computes no diagnostics from fewer."""
INACCURATE = 0.1
"""An error in the log-likelihood that could move a posterior by as much as its Monte Carlo error."""
FINE_NODES = {1: 48, 2: 12}
"""By the number of effects, the fewest nodes from which they are drawn, so that their posterior keeps its shape."""


class Sampled(NamedTuple):
    idata: Any
    theta: np.ndarray
    """(draws, p), chain after chain."""
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Given:
    """Called with a chain's number, it gives the latents and the clusters' log-likelihoods at each of its draws."""

    likelihood: MarginalLikelihood
    theta: Sequence[np.ndarray]
    seed: int

    def __call__(self, chain: int) -> tuple[np.ndarray, np.ndarray]:
        likelihood = self.likelihood.afresh()
        hierarchy, sample, family = likelihood.hierarchy, likelihood.sample, likelihood.integrator.family
        fine = likelihood.by(likelihood.rule.at_least(FINE_NODES.get(hierarchy.n_slots, 0)))
        rng = stream(self.seed, 3, chain)
        latents = np.empty((len(self.theta[chain]), hierarchy.n_latents + 1))
        logliks = np.empty((len(latents), len(sample.unit_of)))
        empty = latent_places(hierarchy)[hierarchy.n_clusters :] if family and not likelihood.laplace else ()
        with np.errstate(all="ignore"):
            for k, theta in enumerate(progress.ticking(self.theta[chain])):
                logliks[k] = likelihood.logliks(theta)[sample.unit_of]
                latents[k, :-1] = draw_all_latents(fine, theta, rng)
                if family and len(empty):  # levels without rows follow the family
                    latents[k, empty] = family.draw_effects(theta, len(empty), rng)
        return latents[:, :-1], logliks


def _about_mixing(fit: Fitted, theta: np.ndarray, diverging: np.ndarray) -> Iterator[str]:
    """`diverging` is (chains, draws)."""
    import arviz

    chains, draws = diverging.shape
    if diverging.any():
        yield f"{diverging.sum()} of {diverging.size} draws diverged. Raise `target_accept`, or tighten the priors."
    if draws < MIN_DRAWS:
        return
    reported = np.array([fit.parameters.to_reported(row) for row in theta])
    moving = np.ptp(reported, axis=0) > 0
    if not moving.any():
        yield "The chains never moved. Sample with more `tune`."
        return
    names = np.array(list(fit.parameters.reported))[moving]
    values = dataset({"x": reported[:, moving]}, {}, {}, chains)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sizes = arviz.ess(values)["x"].values
        r_hats = arviz.rhat(values)["x"].values if chains > 1 else np.ones(1)
    faults = [f"`{names[r_hats.argmax()]}` has an R-hat of {r_hats.max():.3f}"] if r_hats.max() > MAX_R_HAT else []
    if sizes.min() < MIN_ESS * chains:
        faults.append(f"`{names[sizes.argmin()]}` has an effective sample size of {sizes.min():.0f}")
    if faults:
        yield f"The chains mix poorly: {' and '.join(faults)}. Sample with more `draws` and `tune`."


def _about_integral(likelihood: MarginalLikelihood, theta: np.ndarray) -> Iterator[str]:
    rule = likelihood.rule
    if rule.name == "laplace":
        yield (
            "The effects are integrated by Laplace's approximation, so this posterior is approximate. It can "
            "understate their variance where each has few binary rows or small counts."
        )
    elif not rule.accurate:
        yield f'With {rule.nodes} nodes this posterior is approximate. Fit with nodes="auto".'
    else:
        finer = nodes_for_posterior(likelihood, theta, grow=False)
        if not finer.error < INACCURATE:
            yield f"With {finer.nodes} nodes the log-likelihood is off by {finer.error:.2g} across this posterior."


def _is_quick(target: Target, x: np.ndarray, iterations: int) -> bool:
    target = target.afresh()
    target.sloped(x)
    began = time.process_time()
    target.sloped(x + 1e-6)
    return (time.process_time() - began) * GRADIENTS * iterations < WORTH_WORKERS


def require_sizes(draws: int, tune: int, chains: int, target_accept: float | None) -> None:
    require_whole(draws, "draws", 1, 1_000_000)
    require_whole(tune, "tune", 0, 1_000_000)
    require_whole(chains, "chains", 1, 100)
    if target_accept is not None:
        require_between(target_accept, "target_accept", 0, 1)


def sample_fit(
    fit: Fitted,
    draws: int,
    tune: int,
    chains: int,
    cores: int | None,
    seed: int,
    progressbar: bool,
    target_accept: float | None = None,
) -> Sampled:
    require_sizes(draws, tune, chains, target_accept)
    if target_accept is None:
        target_accept = CAREFUL_ACCEPT if fit.n_params > len(fit.hierarchy.parameters) else ACCEPT
    parallel.count_cores(cores)
    hierarchy = fit.hierarchy
    if fit.source is not None and data_checksum(fit.source) != hierarchy.labels.checksum:
        raise DataError("The model's data have changed since it was fitted. Fit it again.")
    began = time.perf_counter()
    with progress.stage(f"Posterior under {fit.re_family}", progressbar), parallel.one_thread():
        with np.errstate(all="ignore"):
            target = target_of(fit)
            peaks = find_peaks(target, fit, stream(seed, 0))
            if cores is None and _is_quick(target, peaks[0].x, chains * (tune + draws)):
                cores = 1
            runs, target = run_chains(target, peaks, (draws, tune, chains), target_accept, cores, seed)
            by_chain = [np.array([target.folded(row) for row in target.theta(run.x)]) for run in runs]
            theta = np.concatenate(by_chain)
            approximate = list(_about_integral(target.likelihood, theta))
        with progress.progress_bar("Effects", len(theta)) as advance:
            job = _Given(target.likelihood, by_chain, seed)
            given = each_chain(job, chains, cores, functools.partial(advance, draws))
            latents, logliks = map(np.concatenate, zip(*given, strict=True))
            posterior = posterior_dataset(fit, theta, latents, chains, stream(seed, 4))
        statistics = {name: np.concatenate([run.statistics[name] for run in runs]) for name in runs[0].statistics}
        notes = *approximate, *_about_mixing(fit, theta, statistics["diverging"].reshape(chains, draws))
    groups = {"posterior": posterior, "sample_stats": dataset(statistics, {}, {}, chains), **data_groups(fit)}
    if fit.source is not None:
        groups["log_prior"] = log_prior_dataset(fit, theta, chains)
    if hierarchy.clusters.structure != "crossed":
        groups["log_likelihood"] = log_likelihood_dataset(hierarchy, logliks, posterior)
    posterior.attrs |= {
        "re_family": fit.re_family,
        "integration": fit.integration,
        "notes": " ".join(notes),
        "tuning_steps": tune,
        "sampling_time": time.perf_counter() - began,
    }
    return Sampled(inference_data(groups), theta, notes)
