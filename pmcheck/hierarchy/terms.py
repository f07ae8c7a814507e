"""Recover the user's terms from the columns of a model that was written by hand."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pmcheck.hierarchy.covariates import Covariate, cluster_means, rows_that_use, varies
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas

SAME = 1e-10
"""Two columns whose squared correlation is this close to 1 are one."""
SAMPLED_ROWS = 2000
"""Enough to tell most columns apart before all rows are compared."""
MAX_PAIRED = 60
"""Products are looked for among this many columns, since the pairs grow with the square."""


@dataclass(frozen=True, eq=False)
class MeanColumn:
    name: str
    values: np.ndarray
    variable: str
    """The user's variable that holds its coefficient."""


def same_column(a: np.ndarray, b: np.ndarray, rows: np.ndarray) -> bool:
    """Whether two columns agree up to a shift and a factor."""
    for part in (slice(SAMPLED_ROWS), slice(None)):
        x, y = (v[part][rows[part]] - v[part][rows[part]].mean() for v in (a, b))
        if not (x @ y) ** 2 >= (1 - SAME) * (x @ x) * (y @ y):
            return False
    return bool(y.any() and x.any())


def named_by_row(hierarchy: Hierarchy, data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those of the model's `pm.Data` that have a value for each row or each cluster, by row."""
    named = {}
    n_rows = int(hierarchy.observed.sum())
    for name, values in data.items():
        if len(values) == n_rows:
            named[name] = hierarchy.from_users_order(values)
        for effect in hierarchy.group_effects:
            if len(values) == len(effect.level_labels) != n_rows and effect.slots:
                latent = hierarchy.clusters.index[:, effect.slots].max(axis=1)
                named[name] = np.where(latent >= 0, values[effect.level[np.maximum(latent - effect.offset, 0)]], 0.0)
    return named


def mean_columns(hierarchy: Hierarchy, named: Mapping[str, np.ndarray]) -> list[MeanColumn]:
    """The columns of the mean, under the name of the `pm.Data` that each equals, or else of its coefficient."""
    found: dict[str, MeanColumn] = {}
    observed = hierarchy.observed
    for block in hierarchy.parameters.blocks:
        for j in range(block.positions.start, block.positions.stop):
            variable = thetas(j + 1)[j]
            for term in np.flatnonzero(hierarchy.slot < 0) if j not in hierarchy.likelihood.scale else ():
                column = hierarchy.design[:, term]
                if variable not in hierarchy.coefficients[term].variables or np.ptp(column[observed]) == 0:
                    continue
                if any(same_column(column, known.values, observed) for known in found.values()):
                    continue
                label = hierarchy.parameters.names[j]
                inner = label[label.index("[") + 1 : -1] if label.endswith("]") else label
                name = next((n for n, values in named.items() if same_column(column, values, observed)), "")
                key = name or (label if inner.isdigit() or inner in found else inner)
                found.setdefault(key, MeanColumn(key, named.get(name, column), block.name))
    return list(found.values())


def _without_products(columns: list[MeanColumn], observed: np.ndarray) -> list[MeanColumn]:
    """A product or a square would only repeat what its parts show, and make for worse advice."""
    rows = np.flatnonzero(observed)[:: 1 + len(observed) // SAMPLED_ROWS]
    values = np.array([column.values[rows] for column in columns[:MAX_PAIRED]]).reshape(-1, len(rows))
    first, second = np.triu_indices(len(values))

    def standardised(x: np.ndarray) -> np.ndarray:
        x = x - x.mean(axis=1, keepdims=True)
        return x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-300)

    matches = (standardised(values) @ standardised(values[first] * values[second]).T) ** 2 > 1 - SAME
    kept = np.ones(len(columns), dtype=bool)
    for k in reversed(range(len(values))):
        kept[k] = not (matches[k] & kept[first] & kept[second] & (first != k) & (second != k)).any()
    return list(itertools.compress(columns, kept))


def _exclusive_runs(columns: list[MeanColumn]) -> Iterator[list[MeanColumn]]:
    """Neighbouring columns of one variable, of which no two are nonzero in the same row."""
    run: list[MeanColumn] = []
    for column in columns:
        if run and (column.variable != run[0].variable or any((column.values * c.values).any() for c in run)):
            yield run
            run = []
        run.append(column)
    if run:
        yield run


def _one_value_a_cluster(hierarchy: Hierarchy, values: np.ndarray) -> np.ndarray:
    """A cluster's covariate is zero in the rows of any observed variable that does not use it. Fill those in."""
    used = rows_that_use(hierarchy, values)
    means = cluster_means(hierarchy, values, used)[hierarchy.cluster]
    return values if used[hierarchy.observed].all() or varies((values - means)[used], values) else means


def recovered(hierarchy: Hierarchy, columns: list[MeanColumn], named: Mapping[str, np.ndarray]) -> dict[str, Covariate]:
    """Indicators that exclude each other become one factor, and a slope for each level becomes one covariate."""
    found = {}
    for run in _exclusive_runs(_without_products(columns, hierarchy.observed)):
        values = sum((column.values for column in run[1:]), run[0].values)
        name = run[0].name
        levels: tuple[str, ...] = ()
        if len(run) > 1:
            if np.isin(values, (0, 1)).all():
                has_baseline = not values[hierarchy.observed].all()
                levels = ("(other)",) * has_baseline + tuple(column.name for column in run)
                values = sum((k * c.values for k, c in enumerate(run, has_baseline)), np.zeros(len(values)))
            whole = sum(column.variable == run[0].variable for column in columns) == len(run)
            letters = zip(*(column.name for column in run), strict=False)
            shared = itertools.takewhile(lambda at: len(set(at)) == 1, letters)
            prefix = re.sub(r"[\[_:=. ]+[^\[_:=. ]*$", "", "".join(at[0] for at in shared))  # levels may begin alike
            name = run[0].variable if whole else prefix if prefix not in ("", run[0].variable) else f"{name} etc."
            name = next((n for n, data in named.items() if same_column(values, data, hierarchy.observed)), name)
        found[name] = Covariate.of(hierarchy, name, _one_value_a_cluster(hierarchy, values), levels)
    return found


def in_tail(hierarchy: Hierarchy, columns: list[MeanColumn], named: Mapping[str, np.ndarray]) -> dict[str, Covariate]:
    """Where several channels hold effects, the named data that the tail reads beside them."""
    observed = hierarchy.observed
    read = [c for k, c in enumerate(hierarchy.data.T) if k not in hierarchy.response_index and np.isfinite(c).all()]
    return {
        name: Covariate.of(hierarchy, name, values)
        for name, values in (named.items() if hierarchy.n_latent_channels > 1 else ())
        if any(same_column(values, column, observed) for column in read)
        and not any(same_column(values, column.values, observed) for column in columns)
    }
