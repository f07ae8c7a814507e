"""`pmcheck.study`."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import numbers
import os
import re
import runpy
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from pmcheck import parallel
from pmcheck.bayes.fit import converged_fit
from pmcheck.calibration.bootstrap import MAX_REPLICATES
from pmcheck.causes.by_grouping import seen_by_name
from pmcheck.causes.cause import Truth
from pmcheck.causes.table import causes, choose_checks
from pmcheck.checks.base import Check
from pmcheck.components.testing import variance_components
from pmcheck.display import progress
from pmcheck.errors import ConvergenceWarning, DataError, PmcheckError
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.inputs import models
from pmcheck.studies import truths
from pmcheck.studies.result import Study, summarise
from pmcheck.studies.saved import Record, open_saved
from pmcheck.studies.trials import WARP, Trial, run_study

MAX_DATASETS = 1_000_000
COMPONENTS = "variance_components"


def study(
    model_or_fit: Any = None,
    truth: Any = None,
    *,
    covariate: str | None = None,
    grouping: str | None = None,
    strength: float | Sequence[float] | None = None,
    tests: Sequence[str | Check] | str | Check | None = None,
    n_datasets: int = 500,
    bootstrap: int | str = 0,
    large_sample: bool = True,
    extra: Callable[[Fitted], Mapping[str, float]] | None = None,
    level: float = 0.05,
    save: str | os.PathLike[str] | None = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
) -> Study:
    """Measure the size or the power of the checks, by simulating responses on a model's own design.

    Parameters
    ----------
    model_or_fit : pymc.Model, bambi.Model or Fit, optional
        What analyses each data set. By default the model of the enclosing ``with`` block.
    truth : optional
        What the responses are drawn from:

        - None: the fit itself, which measures size;
        - a name such as ``"lognormal"`` or ``"t(5)"``, a family, or a SciPy or PyMC distribution: the
          fit, with effects of that shape and the fitted variance;
        - the name of a cause, as in `Finding.kind`: the fit, with that fault added;
        - another Fit, or a model with data, which is fitted first;
        - a PyMC model without data, whose variables are named like the observed ones;
        - a function from a ``numpy.random.Generator`` to responses;
        - a list of names, or a dictionary from labels to any of the above, to study several.
    covariate : str, optional
        The covariate that a fault acts through.
    grouping : str, optional
        For nested or crossed effects, the grouping that gets the fault or the other law. By default a fault goes into
        the finest grouping by which the table is sorted, and a law into all.
    strength : float or list of float, optional
        How large a fault is; by default 0.5. A list gives a power curve. Each cause's class in `pmcheck.checks` says
        what it means there.
    tests : list of str or of objects from `pmcheck.checks`, optional
        As for `check`. The list may be empty if `extra` is given, and ``"variance_components"`` alone studies
        that function's tests.
    n_datasets : int
        For each truth.
    bootstrap : int or "warp"
        The refits for each data set. "warp" makes one, and pools those of all data sets into one null distribution
        (Giacomini, Politis and White 2013), which estimates the bootstrap's rejection rate at little cost.
    large_sample : bool
        False leaves out the p-values without refits, which take most of the time. The report's p-value is then given
        only by the warp-speed method.
    extra : callable, optional
        Tests of your own: a function from each data set's Fit to a dictionary of p-values.
    level : float
        A p-value at or below it is a rejection.
    save : path, optional
        A file for the finished chunks. If it exists, the study resumes from it; `n_datasets` and `level` may change.
        It continues with the checks that it began with.
    random_seed : int or numpy.random.Generator, optional
        By default the saved file's, or else a new one.
    cores : int, optional
        By default all. The result does not depend on it.
    executor : distributed.Client or concurrent.futures.Executor, optional
        Where to run, in place of local cores.
    progressbar : bool

    Returns
    -------
    Study
        With `table`, `p_values`, `failures`, `findings`, ``plot_uniformity()`` and ``plot_power()``.

    Raises
    ------
    DataError
        If an argument cannot be used, or `save` holds a study with another design or seed.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> study = pmcheck.study(model, "slope", covariate="Days", strength=2, tests="slope", n_datasets=5, cores=1)
    >>> study.findings.to_dict("index")
    {'slope 2': {'slope': 1.0}}
    """
    if not _whole(n_datasets, 1, MAX_DATASETS):
        raise DataError(f"n_datasets must be a whole number from 1 to {MAX_DATASETS:,}, not {n_datasets!r}.")
    if not (_whole(bootstrap, 0, MAX_REPLICATES) or (isinstance(bootstrap, str) and bootstrap == WARP)):
        raise DataError(f'bootstrap must be "warp" or a whole number from 0 to {MAX_REPLICATES:,}, not {bootstrap!r}.')
    if not isinstance(level, float) or not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, not {level!r}.")
    if extra is not None and not callable(extra):
        raise DataError("extra must be a function from a Fit to a dictionary of p-values.")
    checks, with_components = _checks(tests, extra is not None)
    seed = seed_from(random_seed)
    refits = WARP if bootstrap == WARP else int(bootstrap)
    parallel.count_cores(cores)
    parallel.check_executor(executor)
    with progress.stage("Fitting", progressbar), parallel.one_thread():
        fit = converged_fit(model_or_fit)
        sources = _truths(fit, truth, covariate, strength, grouping)
        components = functools.partial(_components, fit, refits) if with_components else None
    with open_saved(save) as saved:
        if random_seed is None and saved and saved.header:
            seed = saved.header["seed"]
        if tests is None and saved and saved.header and not saved.header["design"].get("chosen"):
            checks = choose_checks(saved.header["design"].get("checks"))  # the defaults of the release that began it
        trial = Trial(fit, sources, checks, tests is not None, refits, bool(large_sample), extra, components, seed)
        records = run_study(trial, int(n_datasets), saved, cores, executor, progressbar)
    result = summarise({name: records[k :: len(sources)] for k, name in enumerate(sources)}, trial.chosen, level, seed)
    if len({record.get("method") for record in records}) > 1:
        note = "An earlier release began this study, and its checks differ in detail from those that continued it."
        return dataclasses.replace(result, notes=(*result.notes, note))
    return result


def _whole(value: object, low: int, high: int) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and low <= int(value) <= high


def _checks(tests: Sequence[str | Check] | str | Check | None, has_extra: bool) -> tuple[list[Check], bool]:
    if tests is None:
        return choose_checks(None), False
    listed = [tests] if isinstance(tests, str | Check) else list(tests)
    if COMPONENTS in listed:
        if len(listed) > 1 or has_extra:
            raise DataError(f'"{COMPONENTS}" tests other hypotheses than the checks do, so it needs its own study.')
        return [], True
    return choose_checks(listed) if listed or not has_extra else [], False


def _components(fit: Fitted, bootstrap: int | str, y: np.ndarray, seed: int) -> Record:
    """The variance component tests read only a fit's model and responses, so the whole model is not refitted."""
    warp = bootstrap == WARP
    carrier = Fitted(fit.estimate.of(fit.integrator.given(y)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # failed refits are counted
        found = variance_components(carrier, 1 if warp else bootstrap, seed, cores=1, progressbar=False)
    values = {}
    for name, row in found.table.iterrows():
        values[name] = {"statistic": row["statistic"], "published": row["p_published"]}
        if warp and len(found.replicates):
            values[name]["replicate"] = found.replicates[name].iloc[0]
        else:
            values[name][row["calibration"]] = row["p_value"]
    return {"values": values, "skipped": found.skipped, "failed_refits": int(found.replicates.isna().any(axis=1).sum())}


def _truths(fit: Fitted, truth: Any, covariate: str | None, strength: Any, grouping: str | None) -> dict[str, Truth]:
    if isinstance(truth, Mapping):
        given = {str(label): value for label, value in truth.items()}
    else:
        listed = truth if isinstance(truth, list | tuple) else [truth]
        given = {"fitted" if t is None else t if isinstance(t, str) else "given": t for t in listed}
        if len(given) < len(listed):
            raise DataError("Each truth needs a label of its own. Pass them in a dictionary.")
    if not given:
        raise DataError("truth is empty. Leave it out to simulate from the fit itself.")
    faults = [label for label, value in given.items() if isinstance(value, str) and value in causes()]
    if not faults and (covariate is not None or strength is not None):
        raise DataError(f"covariate and strength describe a fault, so truth must be one of {', '.join(causes())}.")
    strengths = [0.5] if strength is None else list(strength) if np.iterable(strength) else [strength]
    if not strengths or not all(isinstance(s, numbers.Real) for s in strengths):
        raise DataError(f"strength must be a number or a list of numbers, not {strength!r}.")
    seen = seen_by_name(fit, grouping)
    found: dict[str, Truth] = {}
    for label, value in given.items():
        if label in faults:
            name = covariate if causes()[value].takes_covariate or len(faults) == 1 else None
            found |= {f"{label} {s:g}": truths.with_fault(seen, causes()[value], float(s), name) for s in strengths}
        else:
            found[label] = _truth(fit, value, fit if grouping is None else seen)
    return found


def _truth(fit: Fitted, truth: Any, seen: Fitted) -> Truth:
    if truth is None or isinstance(truth, Fitted):
        return truths.from_fit(truth or fit, fit)
    if isinstance(truth, pm.Model) and not truth.observed_RVs:
        return truths.from_generative(truth, fit)
    if models._is_model(truth):
        return truths.from_fit(converged_fit(truth), fit)
    if callable(truth) and not isinstance(truth, type) and not hasattr(truth, "rvs"):
        return truths.Shaped(truth, fit.hierarchy.simulator)
    return truths.from_family(truth, seen)


def load_design(target: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Run the file in ``"DESIGN.py[:name]"``, and return the arguments of `study` that it defines.

    `name` (``design`` by default) is a dictionary of them, or a function that takes `settings` and returns one.
    """
    match = re.fullmatch(r"(.+):(\w+)", target)
    path, name = (Path(match[1]), match[2]) if match else (Path(target), "design")
    if not path.is_file():
        raise DataError(f"There is no design file {path}.")
    try:
        with models._as_script(path):
            sys.path.append(os.getcwd())
            found = runpy.run_path(str(path), run_name="pmcheck_design").get(name)
            if callable(found):
                found = found(**settings)
                settings = {}
    except PmcheckError:
        raise
    except (Exception, SystemExit) as error:
        raise DataError(models._failure(path, error)) from None
    if not isinstance(found, Mapping) or "model_or_fit" not in found:
        raise DataError(
            f"{path} must define `{name}` as a dictionary of the arguments of pmcheck.study, with `model_or_fit` among "
            f"them, or as a function that returns one. Choose another name with {path}:NAME."
        )
    if settings:
        raise DataError(f"`{name}` in {path} is not a function, so it takes no settings.")
    if unknown := [key for key in found if key not in inspect.signature(study).parameters]:
        raise DataError(f"`{name}` in {path} has {unknown[0]!r}, which is no argument of pmcheck.study.")
    return dict(found)
