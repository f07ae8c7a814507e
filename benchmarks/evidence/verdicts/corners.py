"""Correct models on which the papers' tests are hardest to calibrate. Each gives a job from a stream to a record."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import pmcheck
from pmcheck.checks import Reconstruction, White
from pmcheck.components.covariance import find_components
from pmcheck.components.hypotheses import ExactTest, NullModel, SubsetTest
from pmcheck.studies.studying import _components
from pmcheck.studies.trials import WARP, Trial


def _binary(clusters, rows, intercept, sd, draw=np.random.Generator.standard_normal):
    """A table with a group and a trend, and a function that draws its responses."""
    g = np.repeat(np.arange(clusters), rows)
    data = pd.DataFrame({"id": g, "z": g % 2, "t": np.tile(np.linspace(-1, 1, rows), clusters)})
    mean = intercept + 0.5 * data["z"].to_numpy() + 0.5 * data["t"].to_numpy()
    return data, lambda rng: rng.binomial(1, special.expit(mean + sd * draw(rng, clusters)[g])).astype(float)


def _fit(data, draw, effects="(1 | id)", family=None):
    model = pmcheck.from_formula(f"y ~ z + t + {effects}", data.assign(y=draw(np.random.default_rng(0))), "bernoulli")
    return pmcheck.fit(model, re_family=family)


def _checked(check, data, draw, refits, family=None):
    trial = cache(lambda: Trial(_fit(data, draw, family=family), {}, [check], True, refits, True, None, None, 0))
    return lambda rng: trial().analysed(draw(rng), int(rng.integers(2**63)))


def white(intercept, sd):
    return _checked(White(), *_binary(500, 4, intercept, sd), WARP)


def reconstruction(clusters, df=None):
    """With normal effects, or with t effects that are fitted as such."""
    law = [lambda rng, n: rng.standard_t(df, n) * np.sqrt(1 - 2 / df)] if df else []
    return _checked(Reconstruction(), *_binary(clusters, 8, -0.5, 1.7, *law), WARP, df and f"t({df})")


def slope_variance(clusters, exact):
    """The test of a slope's variance, beside a true random intercept."""
    data, draw = _binary(clusters, 8, -0.5, 1.7)
    fit = cache(lambda: _fit(data, draw, "(t || id)"))

    def job(rng):
        y, seed = draw(rng), int(rng.integers(2**63))
        if not exact:
            return _components(fit(), WARP, y, seed)
        intercept, slope = components = find_components(fit().hierarchy)  # the other rows would double the time
        test = ExactTest(NullModel(fit().hierarchy, components, [intercept], y), slope, rng)
        return {"values": {slope.name: {"large-sample": test.p_values(*test.measure(test.null.theta, y))[0]}}}

    return job


def slopes_together(clusters):
    """The joint test of two slopes' variances, beside a true random intercept."""
    data, draw = _binary(clusters, 8, -0.5, 1.7)
    data["w"] = np.random.default_rng(0).normal(size=len(data))
    hierarchy = cache(lambda: _fit(data, draw, "w + (t + w || id)").hierarchy)

    def job(rng):
        intercept, *slopes = components = find_components(hierarchy())
        test = SubsetTest(NullModel(hierarchy(), components, [intercept], y := draw(rng)), slopes)
        return {"values": {"together": {"large-sample": test.p_values(*test.measure(test.null.theta, y))[0]}}}

    return job


CASES = {
    "`white`, 500 clusters of 4, 16% events": (1000, lambda: white(-3.0, 2.2)),
    "`white`, 500 clusters of 4, 3% events": (1000, lambda: white(-4.6, 1.5)),
    "`reconstruction`, 30 clusters of 8": (1000, lambda: reconstruction(30)),
    "`reconstruction` under t(5), 100 clusters of 8": (1000, lambda: reconstruction(100, 5)),
    "a slope's variance, 700 clusters of 8": (500, lambda: slope_variance(700, False)),
    "a slope's variance with `exact=True`, 100 clusters of 8": (300, lambda: slope_variance(100, True)),
    "two slopes' variances with `together=`, 100 clusters of 8": (1000, lambda: slopes_together(100)),
}
"""With the number of data sets for each."""
