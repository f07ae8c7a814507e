"""`pmcheck.sensitivity`."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmcheck import parallel
from pmcheck.bayes.fit import Fit, converged_fit
from pmcheck.bayes.samples import fit_with_posterior
from pmcheck.bayes.sampling import sample_fit
from pmcheck.causes.endogeneity import beyond_dropout
from pmcheck.comparison.comparing import named_families
from pmcheck.conclusions.contrasts import read_contrasts
from pmcheck.conclusions.quantities import require_computable
from pmcheck.conclusions.robust import has_independent_clusters
from pmcheck.display import progress
from pmcheck.errors import PmcheckError, UnsupportedModelError
from pmcheck.estimation.fitted import RandomSeed, seed_from
from pmcheck.families.base import require_between
from pmcheck.verdict.answers import words
from pmcheck.verdict.answers.clusters import dependent_clusters
from pmcheck.verdict.answers.intervals import Questions
from pmcheck.verdict.answers.models import Candidate, Candidates
from pmcheck.verdict.answers.result import Sensitivity
from pmcheck.verdict.extra_covariates import with_covariates

FAMILIES = ("t", "mixture(2)", "snp(2)")
SAMPLING = 500, 400, 2
"""The draws, the tuning and the chains for each other model. Robust intervals need only a median and covariances."""
ROBUST = "robust"


def allowed_models(models: Sequence[Candidate]) -> list[Candidate]:
    """Those that pass, but for needless families. If none does, the checks prefer none."""
    models = [model for model in models if not model.is_needless]
    return [model for model in models if model.passes] or models


def spanned(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The first estimate of each quantity, and the interval that holds all of its intervals."""
    by_quantity = pd.concat(tables).rename_axis("quantity").groupby("quantity", sort=False)
    return by_quantity.agg({"estimate": "first", "lower": "min", "upper": "max"})


def _posterior_of(model: Candidate, cores: int | None, seed: int, notes: list[str]) -> np.ndarray | None:
    try:
        sampled = sample_fit(model.fit, *SAMPLING, cores, seed, True)
    except PmcheckError as reason:
        notes.append(f"`{model.name}` has its fit's interval, since it could not be sampled. {reason}")
        return None
    notes += [f"`{model.name}`: {note}" for note in sampled.notes if "diverged" in note]
    return sampled.theta


def _answers(candidates: Candidates, questions: Questions, thetas: np.ndarray | None, cores: int | None) -> Sensitivity:
    written, notes, seed = candidates.written, candidates.notes, candidates.seed
    models = list(dict.fromkeys([written, *candidates.others(), candidates.mended]))
    own, wide = questions.intervals(written, thetas)
    tables = {written: wide}
    for model in models[1:]:
        with progress.stage(model.name):
            try:
                is_sampled = thetas is not None and model.fit is not written.fit
                drawn = _posterior_of(model, cores, seed, notes) if is_sampled else thetas
                tables[model] = questions.intervals(model, drawn)[1]
            except (PmcheckError, np.linalg.LinAlgError) as reason:
                notes.append(f"`{model.name}` has no interval. {reason}")
    rows = {written.name: own.assign(passes=written.passes)}
    rows |= {ROBUST if m is written else m.name: table.assign(passes=m.passes) for m, table in tables.items()}
    if not has_independent_clusters(written.fit):
        notes.append("Robust intervals need three or more independent clusters, so here each model has its own.")
    notes += beyond_dropout(candidates.mended.fit)
    table = pd.concat({name: part for name, part in rows.items() if len(part)} or rows, names=["model", "quantity"])
    order = np.argsort([questions.names.index(name) for name in table.index.get_level_values(1)], kind="stable")
    allowed = {
        model: tables[model] for model in allowed_models([m for m in (candidates.mended, *tables) if m in tables])
    }
    overall = spanned(allowed.values())
    clusters = dependent_clusters(written, [m for m in allowed if m is not written and not m.explains_effects], seed)
    worded = own.drop(questions.intercepts if len(own) > 1 else [], errors="ignore")
    fits = [(m.fit.loglik, m.fit.n_params, m.p_value) for m in models]
    return Sensitivity(
        words.verdict(written, worded, allowed, overall, clusters),
        table.swaplevel().iloc[order],
        overall,
        clusters,
        pd.DataFrame(fits, pd.Index([m.name for m in models], name="model"), ["loglik", "n_params", "p_value"]),
        questions.level,
        (*written.fit.notes, *notes),
        seed,
    )


def sensitivity(
    model_or_fit: Any = None,
    contrasts: Any = None,
    idata: Any = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    progressbar: bool = True,
    *,
    re_families: Sequence[Any] | Any = FAMILIES,
    covariates: Any = None,
    effects: Sequence[str] | str | None = None,
    level: float = 0.95,
) -> Sensitivity:
    """See whether your conclusions hold under other families, under each likely fault, and in the mended model.

    Parameters
    ----------
    model_or_fit : pymc.Model, bambi.Model or Fit, optional
        By default the model of the enclosing ``with`` block.
    contrasts : str, Difference, list or dict, optional
        The quantities that you care about, as for `compare`. They join the average effects.
    idata : InferenceData or DataTree, optional
        The model's posterior. Every other model is then sampled too, under your priors, and estimates are medians.
    random_seed : int or numpy.random.Generator, optional
    cores : int, optional
        For the chains; by default all. The result does not depend on it.
    progressbar : bool
    re_families : list of str, families or distributions
        As for `compare`.
    covariates, effects : optional
        As for `check`.
    level : float
        The coverage of the intervals.

    Returns
    -------
    Sensitivity
        With the `verdict`, the `table`, one `overall` interval for each quantity, and the `clusters` that move.

    Examples
    --------
    Six batches are balanced, so the robust interval is Student's on their means:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Yield ~ 1 + (1 | Batch)", "models/data/dyestuff2.csv")
    >>> pmcheck.sensitivity(model, re_families="normal", random_seed=1).overall.round(2).to_numpy().tolist()
    [[5.67, 4.31, 7.02]]
    """
    require_between(level, "level", 0, 1)
    wanted = named_families(re_families)
    seed = seed_from(random_seed)
    parallel.count_cores(cores)
    with progress.stage("Sensitivity", progressbar):
        thetas = None
        if idata is not None:
            model_or_fit, thetas = fit_with_posterior(model_or_fit, idata, effects)
        fit = converged_fit(model_or_fit, effects if idata is None else None)
        fit = fit if covariates is None else Fit.of(with_covariates(fit, covariates))
        quantities = read_contrasts(contrasts, fit)
        require_computable(fit, quantities)
        with parallel.one_thread(), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the other models; those of the user's own have been given
            candidates = Candidates(fit, wanted, seed, thetas is not None)
            questions = Questions(candidates.fit, quantities, level)
            if not questions.names:
                raise UnsupportedModelError("The model has no fixed effect to follow. Name a quantity in contrasts=.")
            return _answers(candidates, questions, thetas, cores)
