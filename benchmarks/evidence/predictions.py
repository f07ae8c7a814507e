"""How often the intervals of `predict` cover a new row, for docs/evidence/predictions.md."""

from functools import cache
from unittest import mock

import numpy as np
import pandas as pd

import pmcheck
from benchmarks.evidence import pages

DRAWS = 1000
"""A quarter of the default, for speed. It makes each interval's ends twice as noisy."""
CLUSTERS = 80
NEW_ROWS = 20
"""Of each kind, in each data set."""
EFFECTS = {
    "normal": lambda n, rng: rng.normal(0, 1.5, n),
    "mixture(2)": lambda n, rng: 4 * (rng.random(n) < 0.25) + rng.normal(0, 0.6, n),
}


@cache
def design():
    """80 clusters of 2 to 7 rows. Of the new rows, half are in known clusters and half each in a new one."""
    rng = np.random.default_rng(0)
    fitted = np.repeat(np.arange(CLUSTERS), rng.integers(2, 8, CLUSTERS))
    g = np.r_[fitted, np.arange(NEW_ROWS), CLUSTERS + np.arange(NEW_ROWS)]
    return pd.DataFrame({"g": g, "year": rng.integers(2000, 2020, len(g))}), len(fitted)


def drawn(family, rng):
    rows, n = design()
    effects = EFFECTS[family](CLUSTERS + NEW_ROWS, rng)[rows["g"]]
    rows = rows.assign(y=0.1 * (rows["year"] - 2000) + effects + rng.normal(size=len(rows)))
    return rows[:n], rows[n:]


def coverage(options):
    yield ["true and fitted family", "data sets", "known clusters", "new clusters"]
    for family in EFFECTS:
        model = pmcheck.from_formula("y ~ year + (1 | g)", drawn(family, np.random.default_rng(0))[0])
        fit = pmcheck.fit(model, re_family=family)

        def job(k, family=family, fit=fit):
            data, new = drawn(family, np.random.default_rng([1, k]))
            with mock.patch("pmcheck.bayes.predictive.DRAWS", DRAWS):
                found = fit.refit(data["y"]).predict(new, kind="response", random_seed=k)
            return new["y"].between(found["lower"], found["upper"]).to_numpy().reshape(2, -1).mean(axis=1).tolist()

        found = pages.records(family.partition("(")[0], job, options.datasets or 300, options)
        yield [f"`{family}`", len(found), *(f"{share:.3f}" for share in np.mean(found, axis=0))]


if __name__ == "__main__":
    pages.main("predictions", __doc__, {"coverage": coverage}, "predictions.md")
