"""Effects in two groups."""

import numpy as np
import pandas as pd

import pmcheck
from benchmarks.evidence.pages import ROOT

CLUSTERS, ROWS = 50, 6
CLEAR_GAIN = 9
INDEX = np.repeat(np.arange(CLUSTERS), ROWS)


def responses(rng):
    """The groups lie 2.5 errors' standard deviations apart, and the smaller holds 15% to 50% of the clusters."""
    effects = 2.5 * (rng.random(CLUSTERS) < rng.uniform(0.15, 0.5)) + rng.normal(0, 0.4, CLUSTERS)
    return effects[INDEX] + rng.normal(size=len(INDEX))


def fitted(rng):
    return pmcheck.fit(pmcheck.from_formula("y ~ 1 + (1 | g)", pd.DataFrame({"g": INDEX, "y": responses(rng)})))


def with_slopes(rng):
    """200 clusters of 5 with an intercept and a slope. One in eight belongs to a group that starts high and falls."""
    index, t = np.repeat(np.arange(200), 5), np.tile(np.arange(5.0), 200)
    effects = rng.normal(size=(200, 2)) * [1, 0.2] + (rng.random((200, 1)) < 0.125) * [3.5, -0.2]
    data = pd.DataFrame({"g": index, "t": t, "y": effects[index, 0] + effects[index, 1] * t + rng.normal(size=len(t))})
    return pmcheck.from_formula("y ~ t + (t | g)", data)


def toenail(rng):
    return pmcheck.from_formula("y ~ treat * month + (1 | id)", ROOT / "models" / "data" / "toenail.csv", "bernoulli")


MIXTURES = {"toenail": (1000, toenail), "normal rows, an intercept and a slope": (400, with_slopes)}
"""With the number of data sets for each."""
