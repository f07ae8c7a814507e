"""`pmcheck.compare`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcheck import families, parallel, policy
from pmcheck.bayes.fit import converged_fit
from pmcheck.bayes.samples import fit_with_posterior, marginal_log_likelihood
from pmcheck.bayes.sampling import Sampled
from pmcheck.calibration.bootstrap import bootstrap_p, count_replicates, stream
from pmcheck.calibration.run import calibrate
from pmcheck.causes.shape import Shape
from pmcheck.causes.table import causes
from pmcheck.checks.gradient import Gradient
from pmcheck.comparison.loo import rank, sampling_options
from pmcheck.comparison.result import Comparison
from pmcheck.conclusions.contrasts import Quantity, fixed_effects, read_contrasts
from pmcheck.conclusions.quantities import estimated, require_computable
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError, DataError, PmcheckError, UnsupportedModelError
from pmcheck.estimation.estimate import with_enough_nodes
from pmcheck.estimation.families.levels import LevelSearch
from pmcheck.estimation.families.search import Search
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.estimation.fitting import search_for, with_family
from pmcheck.hierarchy.groupings import own_views
from pmcheck.hierarchy.normal_form import Hierarchy

DEFAULT = ("normal", "t", "mixture(2)", "mixture(3)", "snp(2)")
TIE = 2e-3
"""Likelihood-ratio statistics this close to zero are ties: the family has fitted the normal itself."""


def compare(
    model_or_fit: Any = None,
    re_families: Sequence[Any] | Any = None,
    contrasts: Any = None,
    bootstrap: int = 0,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    *,
    effects: Sequence[str] | str | None = None,
    loo: bool | Mapping[str, Any] = False,
    idata: Any = None,
) -> Comparison:
    """Fit several laws for the random effects, and see which fits best and whether the estimates move.

    Parameters
    ----------
    model_or_fit : pymc.Model, bambi.Model or Fit, optional
        By default the model of the enclosing ``with`` block.
    re_families : list of str, families or distributions, optional
        By default "normal", "t", "mixture(2)", "mixture(3)" and "snp(2)". One that cannot be fitted keeps its row.
        With nested or crossed effects a family changes one of them, as in ``"t(effect='item')"``. One that names
        none is tried on each in turn.
    contrasts : str, Difference, list or dict, optional
        Quantities to follow beside the fixed effects: a `Difference` in the mean response, the name of a
        ``pm.Deterministic``, or a weighted sum such as ``{"at 12 months": "beta[treat] + 12 * beta[treat:month]"}``.
        A dictionary of weights may replace the text.
    bootstrap : int
        Replicates for each family's likelihood-ratio test against the normal, and for its gradient check. With 0
        there is no such test, and the gradient check has its large-sample p-value.
    random_seed : int or numpy.random.Generator, optional
    cores : int, optional
        For the bootstrap and the chains; by default all. The result does not depend on it.
    executor : distributed.Client or concurrent.futures.Executor, optional
    progressbar : bool
    effects : list of str, optional
        The variables to integrate out, in place of those detected.
    loo : bool or dict
        Also sample each family's posterior, rank the families by leaving out one cluster at a time, and give posterior
        intervals of the population-average effects. A dictionary sets `draws`, `tune`, `chains` or `target_accept` of
        `Fit.sample`. Crossed effects are refused.
    idata : InferenceData or DataTree, optional
        The model's posterior. It stands for its own family, and the others are sampled and ranked as with `loo`, under
        your priors.

    Returns
    -------
    Comparison

    Examples
    --------
    On toenail a squared polynomial lowers the deviance by 25, for two more parameters:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> comparison = pmcheck.compare(model, ["normal", "snp(2)"], random_seed=1)
    >>> (-2 * comparison.table["loglik"]).round().to_dict()
    {'normal': 1248.0, 'snp(2)': 1223.0}
    >>> comparison.table["aic"].idxmin()
    'snp(2)'
    """
    wanted = named_families(re_families)
    seed = seed_from(random_seed)
    parallel.count_cores(cores)
    with progress.stage("Fitting", progressbar):
        model_or_fit, thetas = (
            (model_or_fit, None) if idata is None else fit_with_posterior(model_or_fit, idata, effects)
        )
        given = converged_fit(model_or_fit, effects if idata is None else None)
    for effect in (e for e in given.hierarchy.effects if not e.normal):
        raise UnsupportedModelError(
            f"compare replaces a normal law, but `{effect.name}` is declared as {effect.law}. Declare it normal."
        )
    with progress.stage("Fitting", progressbar), parallel.one_thread():
        normal = converged_fit(with_family(given, "normal"))
    wanted = for_each_effect(wanted, normal.hierarchy)
    sampling = sampling_options(loo or idata is not None, normal)
    n_replicates = count_replicates(bootstrap, normal)
    quantities = {name: {name: 1.0} for name in fixed_effects(normal.hierarchy)} | read_contrasts(contrasts, normal)
    require_computable(normal, quantities)
    notes = list(normal.notes)
    if given.estimator == "reml":
        notes.append("REML does not extend to other families, so every row is fitted by maximum likelihood.")
    if normal.estimator == "map":
        notes.append("Log-likelihoods are taken at the posterior mode, so AIC and BIC are only rough.")
    if normal.hierarchy.clusters.structure != "clustered":
        notes.append("With several groupings a family's likelihood is approximate, and it has no gradient check.")
    fits = {}
    failed = {}
    rows = dict[str, dict[str, Any]]()
    with progress.stage("Comparing", progressbar):
        for name, family in wanted.items():
            try:
                fits[name] = fit = converged_family(normal, family, seed)
            except PmcheckError as error:
                failed[name] = str(error)
                rows[name] = {"note": str(error)}
                continue
            is_normal = fit.n_params > normal.n_params and abs(fit.loglik - normal.loglik) < policy.SAME_GAIN
            found = calibrate(
                normal if is_normal else fit, [Gradient()], n_replicates, seed, True, None, cores, executor, progressbar
            )
            remarks = [note.removeprefix(f"{family.name}: ") for note in fit.notes if note not in normal.notes]
            if normal.hierarchy.clusters.structure == "clustered":
                remarks += [*(f"No gradient check: {why}." for why in found.skipped.values()), *found.notes]
            rows[name] = {"loglik": fit.loglik, "n_params": fit.n_params, "aic": fit.aic, "bic": fit.bic}
            rows[name] |= {"p_gradient": found.p_value, "note": " ".join(remarks)}
    columns = ["loglik", "n_params", "aic", "bic", "weight", "p_gradient", *["p_lrt"] * bool(n_replicates), "note"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="family"), columns)
    table = table.astype(dict.fromkeys(columns[:-1], float))
    table["weight"] = np.exp((table["aic"].min() - table["aic"]) / 2)
    table["weight"] /= table["weight"].sum()
    others = {name: fit for name, fit in fits.items() if fit is not normal}
    if n_replicates and others and normal.hierarchy.unsimulable:
        notes.append(f"There is no likelihood-ratio test: {normal.hierarchy.unsimulable}.")
    elif n_replicates and others:
        job = _Ratios(normal, [search_for(normal, wanted[name]) for name in others], seed)
        null = np.array(parallel.run_all(job, n_replicates, "Likelihood ratios", cores, executor, progressbar))
        for (name, fit), replicates in zip(others.items(), null.T, strict=True):
            lost = int(np.isnan(replicates).sum())
            statistic = _ratio(fit.estimate.optimum.value, normal.estimate.optimum.value)
            table.loc[name, "p_lrt"] = bootstrap_p(
                statistic, replicates, lost * (lost > policy.MAX_FAILED * n_replicates)
            )
            if lost:
                outcome = ", so it has no p-value" if lost == n_replicates else ""
                notes.append(f"{lost} of {n_replicates} refits failed in the likelihood-ratio test of {name}{outcome}.")
    moves = _sensitivity(normal, fits, quantities)
    with progress.stage("Comparing", progressbar):
        notes += _other_faults(table, moves, fits, seed)
    comparison = Comparison(table, moves, fits, failed, normal, n_replicates, tuple(notes), seed)
    if sampling is None:
        return comparison
    with progress.stage("Comparing", progressbar):
        users = None if thetas is None else (given, Sampled(marginal_log_likelihood(given, idata), thetas, ()))
        ranking = rank(normal, fits, quantities, sampling, cores, seed, users)
    return dataclasses.replace(
        comparison,
        loo=ranking.loo,
        averages=ranking.averages,
        posteriors=ranking.posteriors,
        notes=(*notes, *ranking.notes),
    )


def named_families(re_families: Any) -> dict[str, families.Family]:
    listed = re_families if isinstance(re_families, list | tuple) else DEFAULT if re_families is None else [re_families]
    wanted: dict[str, families.Family] = {}
    for given in listed:
        family = families.get(given)
        if wanted.setdefault(name := given if isinstance(given, str) else family.name, family) is not family:
            raise DataError(f"The family {name} is listed twice.")
    if not wanted:
        raise DataError("re_families is empty. Leave it out to compare the default families.")
    return wanted


def for_each_effect(wanted: dict[str, families.Family], hierarchy: Hierarchy) -> dict[str, families.Family]:
    """With several groupings a family changes one effect. One that names none is tried on each in turn."""
    slots = sorted(slot for view in own_views(hierarchy) for slot in view.own_slots)
    effects = [hierarchy.slot_names[slot] for slot in slots]
    if hierarchy.clusters.structure == "clustered" or len(effects) == 1:
        return wanted
    found = {}
    for name, family in wanted.items():
        if family.effect is not None or isinstance(family, families.Normal):
            found[name] = family
        else:
            found |= {each.name: each for each in (dataclasses.replace(family, effect=effect) for effect in effects)}
    return found


def converged_family(normal: Fitted, family: families.Family, seed: int) -> Fitted:
    try:
        with progress.stage(f"Fitting {family.name}"), parallel.one_thread():
            fit = with_family(normal, family, seed)
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(f"The fit broke down ({error}).") from error
    if not fit.converged:
        raise ConvergenceError("The fit did not converge from any start.")
    return fit


def _ratio(family: float, normal: float) -> float:
    return 2 * (family - normal) if abs(2 * (family - normal)) > TIE else 0.0


@dataclass(frozen=True, eq=False)
class _Ratios:
    """Called with r, it simulates under the normal and fits each family from as many starts as the data had."""

    normal: Fitted
    searches: list[Search | LevelSearch]
    seed: int

    def __call__(self, r: int) -> list[float]:
        rng = stream(self.seed, 2, r)
        ratios = [math.nan] * len(self.searches)
        try:
            refit = self.normal.refit_flat(self.normal.integrator.simulate(self.normal.theta, rng))
        except (UnsupportedModelError, ValueError):  # an extreme draw can leave a distribution's range
            return ratios
        if refit.converged:
            null = with_enough_nodes(refit.estimate)
            for k, search in enumerate(self.searches):
                try:
                    optimum = search(null, stream(self.seed, 3, r)).optimum
                except (ValueError, np.linalg.LinAlgError):
                    continue
                ratios[k] = _ratio(optimum.value, null.optimum.value) if optimum.converged else math.nan
        return ratios


def _other_faults(table: pd.DataFrame, moves: pd.DataFrame, fits: dict[str, Fitted], seed: int) -> list[str]:
    """A note if the best family moves an estimate, and the model still fails a check of something else."""
    if not fits or moves.empty or fits[best := table["aic"].idxmin()].re_family == "normal":
        return []
    if not (moves["shift"].xs(best, level="family").abs() >= policy.SHIFT).any():
        return []
    others = [cause for cause in causes().values() if not isinstance(cause, Shape)]
    found = calibrate(fits[best], others, 0, seed, few_clusters=True)
    if policy.IN_DOUBT[0] < found.p_value < policy.IN_DOUBT[1]:
        found = calibrate(fits[best], others, 0, seed)
    if not found.rejected:
        return []
    worst = min(found.outcomes, key=lambda name: found.outcomes[name].log_evidence)
    return [
        f"{best} fits best and moves the estimates, but under it the model still fails `{worst}`. A family can stand "
        "in for another fault, so mend the model before you trust its estimates."
    ]


def _sensitivity(normal: Fitted, fits: dict[str, Fitted], quantities: dict[str, Quantity]) -> pd.DataFrame:
    rows = []
    for weights in quantities.values():
        base, unit = estimated(normal, weights, every := tuple(fits.values()))
        rows += [(value, se, (value - base) / unit) for value, se in (estimated(fit, weights, every) for fit in every)]
    index = pd.MultiIndex.from_product([list(quantities), list(fits)], names=["quantity", "family"])
    return pd.DataFrame(rows, index, ["estimate", "se", "shift"], dtype=float)
