"""Read the user's posterior draws: to start and calibrate a check, and to leave out whole clusters."""

from __future__ import annotations

import dataclasses
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pmcheck.bayes.at_draws.fields import NEEDS_FIT, advising
from pmcheck.bayes.at_draws.normal_scores import AtDraws
from pmcheck.bayes.at_draws.points import unconstrained
from pmcheck.bayes.draws import spread_out
from pmcheck.bayes.export import exported_fit
from pmcheck.bayes.family_graph import SHAPE
from pmcheck.bayes.labelled import data_groups, inference_data, log_likelihood_dataset
from pmcheck.display import progress
from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.estimation.climbing import climb
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.fitting import fit_hierarchy
from pmcheck.estimation.objective import Objective
from pmcheck.graph.read.effects import used_variables
from pmcheck.graph.read.model import read_model
from pmcheck.graph.variables import Variables
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.specification import CENTRED, shifted_intercepts, specification_of
from pmcheck.inputs.models import resolve_model
from pmcheck.integration.choose import choose_integrator

PROBES = 25
"""The draws at which a posterior is compared with the model, and at which the nodes are counted."""
FAMILY_PREFIX = "re_"
"""Of every variable that a family adds to a model."""


def _group(idata: Any, name: str) -> Any:
    """An xarray dataset, or None."""
    try:
        group = idata[name]
    except (KeyError, TypeError, IndexError, ValueError):
        return None
    return group.to_dataset() if hasattr(group, "children") else group if hasattr(group, "data_vars") else None


def _posterior(idata: Any) -> Any:
    posterior = _group(idata, "posterior")
    if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
        raise DataError(
            f"idata must be the result of pm.sample, with a posterior of chains and draws; got {type(idata).__name__}."
        )
    if not posterior.sizes["chain"] * posterior.sizes["draw"]:
        raise DataError("The posterior has no draws.")
    return posterior


def _foreign(why: str) -> DataError:
    return DataError(f"The posterior does not belong to this model: {why}.")


def _draws(posterior: Any, name: str, shape: tuple[int, ...], source: Any) -> Any:
    """One variable, with its axes and their labels in the model's order."""
    if name not in posterior.data_vars or not {"chain", "draw"} <= set(posterior[name].dims):
        raise _foreign(f"it has no draws of `{name}`")
    dims = [dim for dim in source.named_vars_to_dims.get(name) or () if dim in posterior[name].dims]
    array = posterior[name].transpose("chain", "draw", *(dims if len(dims) == len(shape) else []), ...)
    if array.shape[2:] != shape:
        raise _foreign(f"`{name}` has the shape {array.shape[2:]} there, and {shape} here")
    for dim in (dim for dim in dims if source.coords.get(dim) is not None and dim in array.indexes):
        ours, theirs = (np.asarray(labels).astype(str).tolist() for labels in (source.coords[dim], array[dim].values))
        if ours != theirs and all(isinstance(label, str | int | np.integer) for label in source.coords[dim]):
            if sorted(ours) != sorted(theirs):
                raise _foreign(f"the labels of `{name}` along `{dim}` differ")
            array = array.isel({dim: [theirs.index(label) for label in ours]})
    return np.asarray(array.values, dtype=float).reshape(array.shape[0] * array.shape[1], *shape)


def _require_no_others(posterior: Any, source: Any, origin: Any, has_family: bool) -> None:
    """The draws of a larger model are not a smaller one's posterior, even where they lie near its top."""
    known = {variable.name for variable in (*source.free_RVs, *source.value_vars, *source.deterministics)}
    if origin is not None:  # Bambi's predict() adds the response's parameters
        known |= set(origin.family.likelihood.params)
    known |= {name + CENTRED for name in specification_of(source).centring}
    drawn = [str(name) for name, values in posterior.data_vars.items() if "draw" in values.dims]
    if others := [name for name in drawn if name not in known and not (has_family and name.startswith(FAMILY_PREFIX))]:
        raise _foreign(
            f"it has draws of {', '.join(f'`{name}`' for name in others)}, which the model lacks. "
            "If you computed them from the others, drop them from the posterior first"
        )


def _with_offsets(posterior: Any, names: Iterable[str]) -> Any:
    """With the standardised effects that Bambi leaves out."""
    effects = {name: name.removesuffix("_offset") for name in names if name not in posterior.data_vars}
    known = {name: effect for name, effect in effects.items() if {effect, f"{effect}_sigma"} <= set(posterior)}
    return posterior.assign({name: posterior[e] / posterior[f"{e}_sigma"] for name, e in known.items()})


def _as_sampled(
    posterior: Any, values: Mapping[str, np.ndarray], effects: Iterable[str], source: Any, origin: Any
) -> dict[str, np.ndarray]:
    """With Bambi's intercepts as its PyMC model has them."""
    dropped = any(name.endswith("_offset") and name not in posterior.data_vars for name in effects)
    by_bambi = posterior.attrs.get("modeling_interface") == "bambi"
    centring = specification_of(source).centring
    if by_bambi and origin is None and not centring:
        raise DataError("This posterior is Bambi's, which shifts the intercept. Pass the Bambi model with it.")
    as_reported = by_bambi or (dropped and origin is not None)
    shifted = {
        name: terms
        for name, terms in centring.items()
        if not name.endswith(CENTRED)
        and {name, *terms} <= set(values)
        and (as_reported or name + CENTRED in posterior.data_vars)
    }
    return shifted_intercepts(values, shifted, 1)


def _require_same_responses(idata: Any, responses: Mapping[str, np.ndarray]) -> None:
    observed = _group(idata, "observed_data")
    for name, ours in responses.items():
        if observed is not None and name in observed.data_vars:
            theirs = np.ravel(observed[name].values)
            if theirs.size != ours.size or not np.allclose(np.sort(theirs), np.sort(ours, axis=None)):
                raise _foreign(f"it was sampled with other values of `{name}`")


class UsersDraws(NamedTuple):
    at: AtDraws
    reported: dict[str, np.ndarray]
    """The same as the posterior holds them."""
    chains: int
    diverged: float
    """The share of draws."""


def read_draws(idata: Any, source: Any, origin: Any, most: int, wanted: Container[str] | None = None) -> UsersDraws:
    """At most so many draws, evenly thinned, of the variables that are `wanted` or that the likelihood needs."""
    posterior, variables = _posterior(idata), Variables(source)
    _require_same_responses(idata, {v.name: v.start for v in variables.observed})
    needed = used_variables(variables, [*(v.law for v in variables.observed), *variables.potentials.values()])
    needed = [v for v in needed if wanted is None or v.name in wanted]
    chains = posterior.sizes["chain"]
    posterior = posterior.isel(draw=spread_out(np.arange(posterior.sizes["draw"]), max(most // chains, 4)))
    whole = _with_offsets(posterior, [v.name for v in needed])
    if missing := [v.name for v in needed if v.name not in whole.data_vars]:
        raise DataError(
            f"The posterior has no draws of `{missing[0]}`, which the model needs. Sample again without `var_names`."
        )
    reported = {v.name: _draws(whole, v.name, v.start.shape, source).astype(v.start.dtype) for v in needed}
    if broken := [name for name, values in reported.items() if not np.isfinite(values).all()]:
        raise _foreign(f"some draws of `{broken[0]}` are missing")
    values = _as_sampled(posterior, reported, [v.name for v in variables.free], source, origin)
    statistics = _group(idata, "sample_stats")
    diverged = float(statistics["diverging"].mean()) if statistics is not None and "diverging" in statistics else 0.0
    if wanted is None:
        _require_no_others(posterior, source, origin, False)
    return UsersDraws(AtDraws(variables, values), reported, chains, diverged)


def _thetas(
    idata: Any, hierarchy: Hierarchy, y: np.ndarray, source: Any, origin: Any, has_family: bool = False
) -> np.ndarray:
    posterior = _posterior(idata)
    values = {b.name: _draws(posterior, b.name, b.value.shape, source) for b in hierarchy.parameters.blocks}
    for name, _, shape in (own for effect in hierarchy.effects for own in effect.variables):
        if name in posterior.data_vars:
            _draws(posterior.isel(draw=[0]), name, shape, source)
    _require_same_responses(idata, {o.name: y[o.place] for o in hierarchy.simulator.observed if (o.place >= 0).all()})
    values = _as_sampled(posterior, values, hierarchy.effect_names, source, origin)
    _require_no_others(posterior, source, origin, has_family)
    rows = unconstrained(source, hierarchy, values)
    for block in hierarchy.parameters.blocks:
        if not np.isfinite(rows[:, block.positions]).all():
            raise _foreign(f"some draws of `{block.name}` are missing or outside its range")
    return rows


def _require_near(fit: Fitted, rows: np.ndarray) -> None:
    """Draws lie about half a χ² below the top of the posterior, or of the likelihood if they are Laplace draws."""
    integrator = fit.integrator
    likelihood = fit.likelihood.afresh()
    gaps = []
    with np.errstate(all="ignore"):
        for estimator in ("ml",) if isinstance(integrator.parameters.log_prior, str) else ("ml", "map"):
            objective = Objective(likelihood, estimator)
            values = np.array([objective.value(row) for row in spread_out(rows, PROBES)])
            top = fit.loglik if estimator == "ml" else climb(objective, spread_out(rows, PROBES)[values.argmax()]).value
            gaps.append(top - np.median(values))
            if gaps[-1] < special.chdtri(fit.n_params, 1e-9):
                return
    if not isinstance(integrator.parameters.log_prior, str):  # otherwise a strong prior could be the reason
        raise _foreign(
            f"its draws lie {gaps[-1]:.3g} below the top of the log posterior, or its chains did not converge"
        )


def fit_with_posterior(
    model_or_fit: Any, idata: Any, effects: Sequence[str] | str | None = None
) -> tuple[Fitted, np.ndarray]:
    """The fit, started from the posterior unless one is given, and the draws as rows of θ, chain after chain."""
    fit = model_or_fit
    if not isinstance(fit, Fitted):
        source, unsimulable = resolve_model(model_or_fit)
        fit = exported_fit(source)
        if fit is None:
            origin = None if model_or_fit is None or model_or_fit is source else model_or_fit
            with advising(source, effects, NEEDS_FIT):
                hierarchy = read_model(source, effects, unsimulable)
                rows = _thetas(idata, hierarchy, hierarchy.y, source, origin)
                fit = fit_hierarchy(choose_integrator(hierarchy), start=np.median(rows, axis=0), source=source)
            if fit.converged:
                _require_near(fit, rows)
            return dataclasses.replace(fit, origin=origin), rows
    if effects is not None:
        raise DataError("effects= cannot change a fit. Pass it to pmcheck.fit, or pass the model here.")
    if fit.source is None:
        raise DataError("This fit came from another process without its model, so it cannot read a posterior.")
    hierarchy = fit.hierarchy
    posterior = _posterior(idata)
    rows = _thetas(idata, hierarchy, fit.responses, fit.source, fit.origin, fit.re_family != "normal")
    if extra := fit.n_params - len(hierarchy.parameters):
        if SHAPE not in posterior.data_vars:
            raise _foreign(f"it lacks the parameters of {fit.re_family}; use fit.sample() or fit.to_model()")
        rows = np.column_stack([rows, _draws(posterior, SHAPE, (extra,), fit.source)])
    if fit.converged:
        _require_near(fit, rows)
    return fit, rows


def _completed(posterior: Any, fit: Fitted) -> Any:
    """With the free variables of `to_model` that Bambi leaves out: centred intercepts and standardised effects."""
    added = {}
    for name, terms in fit.hierarchy.labels.centring.items():
        if not name.endswith(CENTRED) and name + CENTRED not in posterior.data_vars:
            shapes = {block.name: block.value.shape for block in fit.hierarchy.parameters.blocks}
            values = {own: _draws(posterior, own, shapes[own], fit.source) for own in (name, *terms)}
            as_reported = posterior.attrs.get("modeling_interface") == "bambi" or not set(fit.effects) <= set(posterior)
            centred = shifted_intercepts(values, {name: terms}, as_reported)[name]
            like = posterior[name].transpose("chain", "draw", ...)
            added[name + CENTRED] = like.copy(data=centred.reshape(like.shape))
    return _with_offsets(posterior, fit.effects).assign(added)


def marginal_log_likelihood(
    model: Any = None, idata: Any = None, *, effects: Sequence[str] | str | None = None, progressbar: bool = True
) -> Any:
    """Each cluster's log-likelihood at each posterior draw, with its effects integrated out.

    With it ``arviz.loo`` and ``arviz.compare`` leave out whole clusters, and so judge predictions for a new cluster.

    Parameters
    ----------
    model : pymc.Model, bambi.Model or Fit, optional
        By default the model of the enclosing ``with`` block.
    idata : InferenceData or DataTree
        The model's posterior. It is not changed.
    effects : list of str, optional
        The variables to integrate out, in place of those detected.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        The posterior, its sample statistics and the model's data, with a `log_likelihood` for each `cluster`.

    Raises
    ------
    DataError
        If the posterior does not belong to the model.

    Examples
    --------
    Laplace draws stand in here for those of ``pm.sample``. Over the draws, the total lies below lme4's maximum of
    −897.04 by half the number of parameters:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> idata = pmcheck.fit(model).to_arviz(random_seed=1)
    >>> logliks = pmcheck.marginal_log_likelihood(model, idata)["log_likelihood"]["Reaction"]
    >>> dict(logliks.sizes)
    {'chain': 4, 'draw': 250, 'cluster': 18}
    >>> round(float(logliks.sum("cluster").mean()))
    -899
    """
    posterior = _posterior(idata)
    with progress.stage("Fitting", progressbar):
        fit, rows = fit_with_posterior(model, idata, effects)
    hierarchy = fit.hierarchy
    if hierarchy.clusters.structure == "crossed":
        raise UnsupportedModelError(
            f"The effects {', '.join(f'`{name}`' for name in fit.effects)} are crossed, so no cluster can be left out."
        )
    likelihood = fit.likelihood.afresh()
    sample = likelihood.sample
    logliks = np.empty((len(rows), len(sample.unit_of)))
    with progress.progress_bar("Draws", len(rows), progressbar) as advance, np.errstate(all="ignore"):
        finer = [likelihood.refined(row) for row in progress.ticking(spread_out(rows, PROBES))]
        likelihood = max([likelihood, *finer], key=lambda other: other.rule.nodes or 0)
        for k, row in enumerate(rows):
            logliks[k] = likelihood.logliks(row)[sample.unit_of]
            advance(1)
    groups = {"posterior": _completed(posterior, fit), **data_groups(fit)}
    groups["log_likelihood"] = log_likelihood_dataset(hierarchy, logliks, posterior)
    if (statistics := _group(idata, "sample_stats")) is not None:
        groups["sample_stats"] = statistics
    return inference_data(groups)
