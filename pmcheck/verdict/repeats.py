"""Rows that were entered twice. No wider model mends that, though they look like correlated errors."""

from __future__ import annotations

import numpy as np
from scipy import special

from pmcheck import policy
from pmcheck.estimation.fitted import Fitted

SHOWN = 3


def repeated_rows(fit: Fitted) -> list[str]:
    """A sentence, if rows with the same effects and covariates share their response far more often than others do."""
    hierarchy = fit.hierarchy
    if hierarchy.general or hierarchy.observed.sum() != len(fit.responses) or hierarchy.labels.rows is None:
        return []
    data = np.delete(hierarchy.data, list(hierarchy.response_index), axis=1)
    effects, covariates = (
        hierarchy.in_users_order(np.sum([np.sin(1.0 + k) * x / (np.ptp(x) or 1) for k, x in enumerate(columns)], 0))
        for columns in (hierarchy.clusters.index.T, [*hierarchy.design.T, *data.T])
    )
    y = fit.responses
    order = np.lexsort((covariates, effects))
    same_effects, same_covariates, same_y = (np.diff(each[order]) == 0 for each in (effects, covariates, y))
    alike, unlike = same_effects & same_covariates, same_effects & ~same_covariates
    if unlike.any():
        chance = 2 * (same_y[unlike].sum() + 1) / (unlike.sum() + 2)  # rows that are alike agree somewhat more often
    else:  # only the precision of the record says how often two of a cluster's rows would agree
        steps = np.abs(np.diff(y[order]))[alike & ~same_y]
        chance = 2 * np.diff(np.unique(y)).min() / np.median(steps) if len(steps) else 1.0
    repeats = order[1:][alike & same_y]
    if not len(repeats) or special.bdtrc(len(repeats) - 1, alike.sum(), min(chance, 1.0)) > policy.REPEATED_ROWS:
        return []
    examples = ", ".join(map(str, hierarchy.labels.rows[np.sort(repeats)[:SHOWN]]))
    return [
        f"Look at the data first: {len(repeats):,} rows, such as {examples}, repeat another in their response, their "
        "covariates and their cluster. If they were entered twice, remove the duplicates and check again."
    ]
