"""Simulation-based calibration of `fit.sample()` (Talts et al. 2018), for the table `calibration` of sampling.py.

Each data set is drawn from the prior with NumPy alone: 20 clusters of 4 counts. If the sampler is right, the rank of
each true value among the posterior draws is uniform.
"""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pmcheck

CLUSTERS, ROWS = 20, 4
CLUSTER = np.repeat(np.arange(CLUSTERS), ROWS)
X = np.tile(np.linspace(-1, 1, ROWS), CLUSTERS)
TUNE, KEPT, THIN = 100, 39, 4
BINS = 8
FAMILIES = "normal", "mixture(2)"


def model(y):
    with pm.Model() as counts:
        b = pm.Normal("b", 0, pm.LogNormal("sigma", -0.3, 0.4), shape=CLUSTERS)
        pm.Poisson(
            "y", pm.math.exp(pm.Normal("intercept", 1, 0.5) + pm.Normal("slope", 0, 0.5) * X + b[CLUSTER]), observed=y
        )
    return counts


def from_prior(family, rng):
    truth = {"intercept": rng.normal(1, 0.5), "slope": rng.normal(0, 0.5), "sigma": rng.lognormal(-0.3, 0.4)}
    z = rng.normal(size=CLUSTERS)
    if family == "mixture(2)":  # the prior of docs/reference/sampling.md, with the components in order
        logit = rng.normal(0, 1.5)
        centre = np.arcsinh(1.5)
        gap = stats.truncnorm(-centre / 1.5, np.inf, centre, 1.5).rvs(random_state=rng)
        upper = 1 / (1 + np.exp(-logit))
        z += np.sinh(gap) * ((rng.random(CLUSTERS) < upper) - upper)
        z /= np.sqrt(1 + upper * (1 - upper) * np.sinh(gap) ** 2)
        truth["re_shape"] = np.array([logit, gap])
    truth["b"] = truth["sigma"] * z
    return truth, rng.poisson(np.exp(truth["intercept"] + truth["slope"] * X + truth["b"][CLUSTER]))


def quantities(values, y):
    """The log-likelihood given the effects is among them, since it is sensitive to their joint law."""
    b = np.asarray(values["b"])
    predictor = (
        np.asarray(values["intercept"])[..., None] + np.asarray(values["slope"])[..., None] * X + b[..., CLUSTER]
    )
    found = {name: values[name] for name in ("intercept", "slope", "sigma")}
    found |= {"b[0]": b[..., 0], "max b": b.max(axis=-1), "loglik": stats.poisson.logpmf(y, np.exp(predictor)).sum(-1)}
    if "re_shape" in values:
        found |= {"weight": values["re_shape"][..., 0], "gap": values["re_shape"][..., 1]}
    return found


def ranks(family, number):
    truth, y = from_prior(family, np.random.default_rng([FAMILIES.index(family), number]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
        fit = pmcheck.fit(model(y), re_family=family, progressbar=False)
        posterior = fit.sample(KEPT * THIN, TUNE, chains=1, random_seed=number, progressbar=False)["posterior"]
    draws = quantities({name: posterior[name].values[0, ::THIN] for name in truth}, y)
    return {name: int((draws[name] < value).sum()) for name, value in quantities(truth, y).items()}


def uniformity(found):
    """For each quantity, the p-value of Pearson's test that its ranks are uniform over eight bins."""
    counts = (np.bincount(column * BINS // (KEPT + 1), minlength=BINS) for _, column in pd.DataFrame(found).items())
    return [stats.chisquare(each).pvalue for each in counts]
