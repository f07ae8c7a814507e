"""`covariates=`: further candidates for the directed checks."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmcheck import policy
from pmcheck.causes.time import sounds_like_time
from pmcheck.errors import DataError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.groupings import Levels, groupings
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.terms import same_column
from pmcheck.inputs.formulas.columns import Factor, factor

_ID = re.compile(r"(^|[^A-Za-z])[Ii][Dd]$|[a-z]I[Dd]$")


def _whole_groupings(hierarchy: Hierarchy) -> list[Levels]:
    return [grouping for grouping in groupings(hierarchy) if (grouping.of_row[hierarchy.observed] >= 0).all()]


def _ambiguous(name: str, alike: list[Levels], why: str) -> DataError:
    return DataError(
        f"The covariate `{name}` could belong to {' or '.join(f'`{grouping.name}`' for grouping in alike)}, which have "
        f"{why}. Give it a value for each row, or an index that is named after its grouping."
    )


def _by_label(hierarchy: Hierarchy, name: str, given: pd.Series) -> np.ndarray | None:
    """For each observed row, from a Series by the labels of one grouping. None if its index is only positions."""
    by_label = given.set_axis(given.index.map(str))
    every = _whole_groupings(hierarchy)
    named = [grouping for grouping in every if grouping.name == given.index.name]
    used = {g: np.array(g.labels)[np.unique(g.of_row[hierarchy.observed])] for g in named or every}
    alike = [grouping for grouping, labels in used.items() if set(labels) <= set(by_label.index)]
    alike = [grouping for grouping in alike if len(grouping.labels) == len(given)] or alike
    if len(alike) > 1:
        raise _ambiguous(name, alike, "the labels of its index")
    if alike and by_label.index.is_unique:
        return by_label.reindex(alike[0].labels).to_numpy()[alike[0].of_row[hierarchy.observed]]
    if given.index.equals(pd.RangeIndex(len(given))):
        return None
    raise DataError(
        f"The index of the covariate `{name}` does not hold each label of a grouping once. "
        + " ".join(f"`{g.name}` has {', '.join(labels[:3])} and so on." for g, labels in used.items())
    )


def _by_row(hierarchy: Hierarchy, source: Any, name: str, given: Any) -> np.ndarray:
    """One value for each observed row of the hierarchy."""
    values = np.asarray(given)
    rows = hierarchy.source_row[hierarchy.observed]
    observed = hierarchy.simulator.observed
    kept = np.asarray(getattr(source, "coords", {}).get("row") or [])
    if (
        isinstance(given, pd.Series)
        and len(given) < len(rows)
        and (found := _by_label(hierarchy, name, given)) is not None
    ):
        return found
    if observed and all(o.place.shape == values.shape for o in observed):
        return np.concatenate([values[o.place >= 0][np.argsort(o.place[o.place >= 0])] for o in observed])[rows]
    if values.shape == (len(rows),):
        return values[rows]
    if values.ndim == 1 and len(kept) == len(rows) and kept.dtype.kind == "i" and len(values) > kept.max():
        return values[kept][rows]  # a column of the table, from which a formula dropped incomplete rows
    alike = [g for g in _whole_groupings(hierarchy) if values.shape == (len(g.labels),)]
    if len(alike) > 1:
        raise _ambiguous(name, alike, "as many levels as it has values")
    if alike:
        return values[alike[0].of_row[hierarchy.observed]]
    for effect in hierarchy.group_effects:  # some of its levels have no rows
        latent = hierarchy.clusters.index[np.ix_(hierarchy.observed, effect.slots)].max(axis=1, initial=-1)
        if values.shape == (len(effect.level_labels),) and (latent >= 0).all():
            return values[effect.level[latent - effect.offset]]
    raise DataError(
        f"The covariate `{name}` has shape {values.shape}, but needs a value for each of the {len(rows)} rows or of "
        f"the {hierarchy.n_clusters} clusters."
    )


def _column(name: str, values: np.ndarray) -> np.ndarray | Factor:
    column = pd.Series(values).infer_objects()
    if missing := int((column.isna() | column.isin([np.inf, -np.inf])).sum()):
        raise DataError(f"The covariate `{name}` is missing or infinite in {missing} rows.")
    if column.dtype.kind == "M":
        column = (column - column.min()).dt.total_seconds() / 86400
    if column.dtype.kind in "fiub":
        return column.to_numpy(float)
    labels = factor(column)
    if len(labels.levels) > max(policy.MAX_LEVELS, len(column) / 2):
        raise DataError(
            f"The covariate `{name}` is text with {len(labels.levels)} values in {len(column)} rows, which is too many "
            "for a factor or a grouping."
        )
    return labels


def _as_grouping(name: str, column: np.ndarray | Factor, categorical: bool) -> Factor | None:
    """A factor with enough levels; or whole numbers that are declared categorical, named as ids, or count from 1."""
    if not isinstance(column, Factor):
        values = np.unique(column)
        counted = len(values) > policy.MAX_FIXED_LEVELS and values[0] in (0, 1) and np.ptp(values) == len(values) - 1
        if (values % 1).any() or not (categorical or _ID.search(name) or (counted and not sounds_like_time(name))):
            return None
        column = Factor(np.searchsorted(values, column), [f"{value:.0f}" for value in values])
    return column if len(column.levels) >= policy.MIN_GROUPING_LEVELS else None


def _merged(hierarchy: Hierarchy, added: dict[str, Covariate]) -> dict[str, Covariate]:
    """The model's own come first, unless the user has now named one, or the limit would then leave the new ones out."""
    own = {
        name: covariate
        for name, covariate in hierarchy.labels.covariates.items()
        if not any(
            same_column(covariate.values, c.values, hierarchy.observed) for c in added.values() if c.name != name
        )
    }
    return own | added if len(own | added) <= policy.MAX_COVARIATES else added | own | added


def given_covariates(hierarchy: Hierarchy, source: Any, covariates: Any) -> dict[str, dict[str, Covariate]]:
    """The labels `covariates` and `omitted`, with these beside those that were found in the model."""
    if isinstance(covariates, pd.Series):
        covariates = {covariates.name or "covariate": covariates}
    if not isinstance(covariates, Mapping | pd.DataFrame):
        raise DataError('covariates must be a DataFrame or a dictionary of arrays, such as {"age": data["age"]}.')
    if len(list(covariates)) > policy.MAX_COVARIATES:
        raise DataError(f"covariates gives {len(list(covariates))} columns. The limit is {policy.MAX_COVARIATES}.")
    order = np.argsort(hierarchy.source_row[hierarchy.observed])
    added = {}
    omitted = dict(hierarchy.labels.omitted)
    for name, given in covariates.items():
        column = _column(str(name), _by_row(hierarchy, source, str(name), given)[order])
        categorical = isinstance(getattr(given, "dtype", None), pd.CategoricalDtype)
        covariate = Covariate.from_table(hierarchy, str(name), column)
        if grouping := _as_grouping(covariate.name, column, categorical):
            omitted[covariate.name] = Covariate.from_table(hierarchy, covariate.name, grouping)
        is_label = bool(covariate.levels or categorical or _ID.search(covariate.name))
        only_grouping = is_label and grouping is not None and len(grouping.levels) > policy.MAX_FIXED_LEVELS
        if np.ptp(covariate.values[hierarchy.observed]) > 0 and not only_grouping:
            added[covariate.name] = covariate
    return {"covariates": _merged(hierarchy, added), "omitted": omitted}


def with_covariates(fit: Fitted, covariates: Any) -> Fitted:
    """The same fit, with these covariates as well."""
    integrator = fit.integrator.relabelled(**given_covariates(fit.hierarchy, fit.source, covariates))
    return dataclasses.replace(fit, estimate=fit.estimate.of(integrator.given(fit.data.y)))
