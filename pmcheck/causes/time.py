"""Which covariate is time, if any is."""

from __future__ import annotations

import re

import numpy as np

from pmcheck import policy
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.normal_form import Hierarchy

_TIME_WORDS = re.compile(
    r"(?<![a-z])(t|time|(day|week|month|year|hour|visit|period|wave|occasion|interval|trial)s?|age|session)(?![a-z])"
)


def _neighbours(hierarchy: Hierarchy, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later value of each pair of neighbouring rows in a cluster."""
    together = (hierarchy.cluster[1:] == hierarchy.cluster[:-1]) & hierarchy.observed[1:]
    return values[:-1][together], values[1:][together]


def orders_rows(hierarchy: Hierarchy, covariate: Covariate) -> bool:
    """Whether a cluster's rows nearly all have different values."""
    order = np.lexsort((covariate.values, ~hierarchy.observed, hierarchy.cluster))
    earlier, later = _neighbours(hierarchy, covariate.values[order])
    return bool((later > earlier).mean() >= policy.NEARLY_ALL)


def sounds_like_time(name: str) -> bool:
    return bool(_TIME_WORDS.search(name.lower()))


def time_covariate(hierarchy: Hierarchy) -> Covariate | None:
    """The covariate that counts a cluster's visits, if there is one.

    The signs are a name such as `week`, values that rise along the rows (or start again, for the next member of the
    cluster), and a schedule of few values that the clusters share. A name counts for more than either of the others.
    """
    longest = np.diff(hierarchy.clusters.start).max()
    evidence = {}
    for covariate in hierarchy.labels.covariates.values():
        values = np.unique(covariate.values[hierarchy.observed])
        if not covariate.within or len(values) < 3:
            continue
        earlier, later = _neighbours(hierarchy, covariate.values)
        rises = ((later > earlier) | (later == values[0])).mean() >= policy.NEARLY_ALL and (
            later > earlier
        ).mean() > 0.5
        distinct = orders_rows(hierarchy, covariate)
        scheduled = distinct and not covariate.levels and len(values) <= 2 * longest
        named = sounds_like_time(covariate.name) and (rises or (distinct and not covariate.levels))
        if score := 3 * named + rises + scheduled:
            evidence[covariate] = score
    return max(evidence, key=evidence.__getitem__, default=None)
