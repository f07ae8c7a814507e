"""Rank families by how well their posteriors predict a cluster that is left out."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pmcheck.bayes.draws import spread_out
from pmcheck.bayes.family_graph import SHAPE
from pmcheck.bayes.labelled import dataset, inference_data
from pmcheck.bayes.sampling import Sampled, require_sizes, sample_fit
from pmcheck.conclusions.contrasts import Quantity
from pmcheck.conclusions.quantities import average_draws
from pmcheck.display import progress
from pmcheck.errors import DataError, PmcheckError, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted

SAMPLING: dict[str, Any] = {"draws": 1000, "tune": 1000, "chains": 4, "target_accept": None}
AVERAGE_DRAWS = 1000
"""The most draws at which the average effects are computed. Each takes the mean of every row many times."""
LEVEL = 0.95
COLUMNS = ["elpd", "se", "p_loo", "elpd_diff", "dse", "weight", "pareto_k", "n_high_k"]


class Ranking(NamedTuple):
    """The fields of a `Comparison` that need posteriors, and notes."""

    loo: pd.DataFrame
    averages: pd.DataFrame
    posteriors: dict[str, Any]
    notes: list[str]


def sampling_options(loo: bool | Mapping[str, Any], normal: Fitted) -> dict[str, Any] | None:
    """None if no ranking is wanted. It refuses before any family is fitted."""
    if loo is False:
        return None
    if loo is not True and (not isinstance(loo, Mapping) or set(loo) - set(SAMPLING)):
        raise DataError(f"loo must be True, False, or a dictionary with some of {', '.join(SAMPLING)}; not {loo!r}.")
    if normal.hierarchy.clusters.structure == "crossed":
        names = ", ".join(f"`{name}`" for name in normal.effects)
        raise UnsupportedModelError(f"The effects {names} are crossed, so no cluster can be left out.")
    options = SAMPLING | ({} if loo is True else dict(loo))
    require_sizes(**options)
    if options["draws"] < 25:
        raise DataError("Leaving out clusters needs at least 25 draws in each chain.")
    return options


def _elpd(sampled: Sampled) -> Any:
    """ArviZ takes the chains' efficiency from the posterior, so it gets the parameters alone."""
    import arviz

    logliks = sampled.idata["log_likelihood"]
    logliks = logliks.to_dataset() if hasattr(logliks, "children") else logliks
    posterior = dataset({"theta": sampled.theta}, {}, {}, logliks.sizes["chain"])
    return arviz.loo(inference_data({"posterior": posterior, "log_likelihood": logliks}), pointwise=True)


def _stacking(results: dict[str, Any]) -> pd.Series:
    import arviz

    if len(results) < 2:
        return pd.Series(1.0, list(results))
    unrounded = {"round_to": "none"} if "round_to" in inspect.signature(arviz.compare).parameters else {}
    return arviz.compare(results, method="stacking", **unrounded)["weight"]


def _about_high_k(name: str, result: Any) -> list[str]:
    k = result.pareto_k
    labels = [
        f"`{label}`" for label in np.ravel(k[k.dims[0]])[np.argsort(-np.ravel(k))][: int((k > result.good_k).sum())]
    ]
    if not labels:
        return []
    clusters = "1 cluster has" if len(labels) == 1 else f"{len(labels)} clusters have"
    return [
        f"{name}: {clusters} a high Pareto k, so the ELPD is unreliable and probably too high. Leaving out "
        f"{' or '.join(labels[:3])} moves the posterior too far for reweighting, as an outlying or very large cluster "
        "does. Look at it with pmcheck.influence, or go by a family with heavier tails."
    ]


def _about_shape_priors(table: pd.DataFrame, sampled: Mapping[str, Sampled]) -> list[str]:
    """Whether the winner changes if pmcheck's own priors on the families' shapes are raised to the power ½ or 2."""
    moved = pd.DataFrame({power: table["elpd"] for power in (0.5, 2.0)})
    for name, each in sampled.items():
        if "log_prior" in each.idata and SHAPE in each.idata["log_prior"]:
            logs = np.ravel(each.idata["log_prior"][SHAPE])
            (logliks,) = each.idata["log_likelihood"].data_vars.values()
            total = logliks.values.sum(axis=2).ravel()
            moved.loc[name] += [special.softmax((power - 1) * logs) @ total - total.mean() for power in moved]
    others = [name for name in moved.idxmax() if name != table.index[0]] if len(table) else []
    return [
        f"pmcheck's own priors on the families' shapes decide the ranking: with wider or narrower ones {other} would "
        f"come before {table.index[0]}."
        for other in others[:1]
    ]


def _table(sampled: dict[str, Sampled]) -> tuple[pd.DataFrame, list[str]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a high Pareto k is a column and a note
        results = {name: _elpd(each) for name, each in sampled.items()}
        weights = _stacking(results)
    terms = {name: np.ravel(r.elpd_i if hasattr(r, "elpd_i") else r.loo_i) for name, r in results.items()}
    order = sorted(terms, key=lambda name: -terms[name].sum())
    rows = []
    for name in order:
        result = results[name]
        behind = terms[order[0]] - terms[name]
        k = np.ravel(result.pareto_k)
        p_loo = result.p_loo if hasattr(result, "p_loo") else result.p
        dse = math.sqrt(len(behind) * behind.var())
        high = (k > result.good_k).sum()
        rows.append((terms[name].sum(), result.se, p_loo, behind.sum(), dse, weights[name], np.nanmax(k), high))
    table = pd.DataFrame(rows, pd.Index(order, name="family"), COLUMNS, dtype=float).astype({"n_high_k": int})
    high_k = [note for name in order for note in _about_high_k(name, results[name])]
    return table, [*high_k, *_about_shape_priors(table, sampled)]


def _averages(
    normal: Fitted, fits: Mapping[str, Fitted], sampled: Mapping[str, Sampled], quantities: Mapping[str, Quantity]
) -> tuple[pd.DataFrame, list[str]]:
    draws = {}
    notes = []
    for name, each in sampled.items():
        try:
            draws[name] = average_draws(normal, fits[name], spread_out(each.theta, AVERAGE_DRAWS), quantities)
        except UnsupportedModelError as error:
            notes.append(f"{name} has no average effects. {error}")
    keys = [(quantity, name) for quantity in quantities for name in draws if quantity in draws[name]]
    rows = [np.quantile(draws[name][quantity], [0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2]) for quantity, name in keys]
    index = pd.MultiIndex.from_tuples(keys, names=["quantity", "family"])
    return pd.DataFrame(rows, index, ["median", "lower", "upper"], dtype=float), notes


def rank(
    normal: Fitted,
    fits: Mapping[str, Fitted],
    quantities: Mapping[str, Quantity],
    options: Mapping[str, Any],
    cores: int | None,
    seed: int,
    users: tuple[Fitted, Sampled] | None = None,
) -> Ranking:
    """A family that cannot be sampled gets a note and no row. One fit may have the user's own posterior."""
    sampled = {}
    notes = []
    for name, fit in fits.items():
        try:
            own = users[1] if users and users[0].re_family == fit.re_family else None
            sampled[name] = own or sample_fit(fit, cores=cores, seed=seed, progressbar=True, **options)
            notes += [f"{name}: {note}" for note in sampled[name].notes]
        except PmcheckError as error:
            notes.append(f"{name} was not sampled. {error}")
    with progress.stage("Leaving out clusters"):
        table, doubts = _table(sampled)
        averages, missing = _averages(normal, fits, sampled, quantities)
    notes += [*missing, *doubts]
    return Ranking(table, averages, {name: each.idata for name, each in sampled.items()}, notes)
