"""One p-value for many checks (Westfall and Young 1993)."""

from __future__ import annotations

import math

import numpy as np

WEIGHTS = {
    "shape": 4.0, "gradient": 2.0, "white": 0.5,
    "heteroscedastic": 1.0, "endogeneity": 1.0, "slope": 1.0, "serial": 1.0, "dispersion": 1.0,
}  # fmt: skip
"""Each default check's share of the report's p-value. A wrong shape is the hardest fault to see, so it gets the most.
The checks that are left out add no power to these, and leaving them out costs no validity."""


def smallest_p(statistics: np.ndarray, weights: np.ndarray, tie_breaks: np.ndarray | None = None) -> float:
    """Refer the smallest weighted p-value of row 0, the data, to those of the other rows, the replicates.

    `statistics` is (1 + replicates, checks). Each check's top rank gives the same smallest p, so ties are broken by
    `tie_breaks`, which holds large-sample log p-values in the same shape.
    """
    filled = np.where(np.isnan(statistics), -np.inf, statistics)
    smaller = np.column_stack([np.searchsorted(np.sort(column), column) for column in filled.T])
    log_p = np.log(1 - smaller / len(filled))
    if tie_breaks is not None:
        # Rank 1 says only that p is below 1 / (1 + replicates): there the large-sample value says by how much.
        top = log_p < math.log(1.5 / len(filled))
        log_p = np.where(top & ~np.isnan(tie_breaks), np.minimum(log_p, tie_breaks), log_p)
    smallest = (log_p - np.log(weights)).min(axis=1)
    return float((smallest <= smallest[0] + 1e-12).mean())
