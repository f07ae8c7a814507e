"""Effects in two groups, among few clusters."""

import numpy as np
import pandas as pd

import pmcheck

CLUSTERS, ROWS = 50, 6
CLEAR_GAIN = 9
INDEX = np.repeat(np.arange(CLUSTERS), ROWS)


def responses(rng):
    """The groups lie 2.5 errors' standard deviations apart, and the smaller holds 15% to 50% of the clusters."""
    effects = 2.5 * (rng.random(CLUSTERS) < rng.uniform(0.15, 0.5)) + rng.normal(0, 0.4, CLUSTERS)
    return effects[INDEX] + rng.normal(size=len(INDEX))


def fitted(rng):
    return pmcheck.fit(pmcheck.from_formula("y ~ 1 + (1 | g)", pd.DataFrame({"g": INDEX, "y": responses(rng)})))
