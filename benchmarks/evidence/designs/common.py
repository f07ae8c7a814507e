"""What the designs share: laws for the effects, and fitting a formula to a first draw from the truth."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pmcheck
from pmcheck.graph.evaluate.program import Program


def layout(clusters, times):
    """A balanced design. `z` is 0 in half of the clusters and 1 in the others."""
    cluster = np.repeat(np.arange(clusters), len(times))
    return pd.DataFrame({"cluster": cluster, "z": cluster % 2, "t": np.tile(np.asarray(times, float), clusters)})


def mixture(n, weight, gap, sd):
    """Two normals with a common `sd` and mean zero overall. The one with `weight` lies `gap` above the other."""
    return gap * (pm.Bernoulli.dist(weight, shape=n) - weight) + sd * pm.Normal.dist(shape=n)


def standard(law, n):
    """`n` effects with mean 0 and variance 1."""
    laws = {
        "normal": lambda: pm.Normal.dist(shape=n),
        "chi-squared": lambda: pm.Exponential.dist(1, shape=n) - 1,  # with 2 degrees of freedom
        "lognormal": lambda: (pm.LogNormal.dist(0, 1, shape=n) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1)),
        "F": lambda: (pm.StudentT.dist(7, shape=n) ** 2 - 1.4) / np.sqrt(7.84),  # F(1, 7)
        "discrete": lambda: 2.0 * pm.Bernoulli.dist(0.5, shape=n) - 1,
        "power": lambda: (pm.Beta.dist(80, 1, shape=n) - 80 / 81) * 81 * np.sqrt(82 / 80),
    }
    if law not in laws:
        raise ValueError(f"law must be one of {', '.join(laws)}")
    return laws[law]()


def autoregressive(clusters, rows, rho):
    """Standard normals, one for each row, with correlation rho^|j − k| within a cluster."""
    lag = np.abs(np.subtract.outer(np.arange(rows), np.arange(rows)))
    return (pm.Normal.dist(shape=(clusters, rows)) @ np.linalg.cholesky(rho**lag).T).ravel()


def logistic(predictor):
    """The true model for binary responses with this linear predictor."""
    with pm.Model() as truth:
        pm.Bernoulli("y", logit_p=predictor)
    return truth


def cell(formula, data, family, truth, **options):
    """The arguments of `pmcheck.study`. The first responses only give the fits a place to start from."""
    (y,) = Program([], [truth["y"]])(rng=np.random.default_rng(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
        fit = pmcheck.fit(pmcheck.from_formula(formula, data.assign(y=y), family), estimator="ml")
    return {"model_or_fit": fit, "truth": truth, **options}
