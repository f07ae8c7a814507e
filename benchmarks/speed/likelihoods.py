"""Likelihoods that cost more than normal errors, each beside the linear normal model on the same design.

Every model is the one that made its data. The time runs from the `pm.Model` to the report.
"""

import time
from functools import partial

import numpy as np
import pymc as pm

import pmcheck
from benchmarks.speed.rows import in_turns, row


def effects(means, clusters):
    """Independent normal effects, in the model that is being built."""
    return [
        pm.Normal(f"b{k}", pm.Normal(f"mean{k}", mean, 2), pm.HalfNormal(f"tau{k}"), shape=clusters)
        for k, mean in enumerate(means)
    ]


def curves(errors, seed=0, clusters=50, size=6, nu=4):
    """A quadratic curve for each cluster, with "normal" or "student" errors."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    x = np.tile(np.linspace(-1.5, 1.5, size), clusters)
    truth = rng.normal([0.4, 0.15, -0.4], [0.9, 0.3, 0.2], (clusters, 3))[group]
    noise = rng.standard_t(nu, len(x)) if errors == "student" else rng.normal(size=len(x))
    y = truth[:, 0] + truth[:, 1] * x + truth[:, 2] * x**2 + 0.25 * noise
    with pm.Model() as model:
        x = pm.Data("x", x)
        b = effects([0, 0, 0], clusters)
        mean = b[0][group] + b[1][group] * x + b[2][group] * x**2
        if errors == "student":
            pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu=mean, sigma=pm.HalfNormal("sigma"), observed=y)
        else:
            pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return model


def durations(law, seed=0, clusters=300, size=10, limit=4.0):
    """A random intercept and two covariates. "gamma" responses are censored at `limit`, as a fifth of them are."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    x, w = rng.normal(size=len(group)), rng.normal(size=clusters)[group]
    eta = 0.8 + 0.3 * x - 0.2 * w + 0.5 * rng.normal(size=clusters)[group]
    with pm.Model() as model:
        (b,) = effects([0], clusters)
        predictor = b[group] + pm.Normal("slope") * pm.Data("x", x) + pm.Normal("level") * pm.Data("w", w)
        if law == "gamma":
            shape = pm.HalfNormal("shape", 5)
            y = np.minimum(rng.gamma(3, np.exp(eta) / 3), limit)
            pm.Censored("y", pm.Gamma.dist(shape, shape / pm.math.exp(predictor)), upper=limit, observed=y)
        else:
            pm.Normal("y", predictor, pm.HalfNormal("sigma"), observed=rng.normal(eta, 0.6))
    return model


def concentrations(seed=0, clusters=30, times=(0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24)):
    """One compartment after an oral dose, with absorption, clearance and volume by subject."""

    def curve(log_ka, log_cl, log_v, time, exp):
        ka, ke = exp(log_ka), exp(log_cl - log_v)
        return 4.5 * ka / (exp(log_v) * (ka - ke)) * (exp(-ke * time) - exp(-ka * time))

    rng, group = np.random.default_rng(seed), np.repeat(np.arange(clusters), len(times))
    time = np.tile(times, clusters)
    truth = rng.normal([0.45, -3.2, -0.75], [0.6, 0.27, 0.15], (clusters, 3))[group]
    y = rng.normal(curve(*truth.T, time, np.exp), 0.7)
    with pm.Model() as model:
        b = effects([0.5, -3, -1], clusters)
        mean = curve(*(each[group] for each in b), pm.Data("time", time), pm.math.exp)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return model


def _checked(model, bootstrap):
    start = time.process_time()
    report = pmcheck.check(model, bootstrap=bootstrap, random_seed=1, cores=1, progressbar=False)
    return time.process_time() - start, report.n_replicates


def _beside_normal(work, model, normal):
    for bootstrap, label in (("auto", "by default"), (0, "`bootstrap=0`")):
        runs = partial(_checked, model, bootstrap), partial(_checked, normal, bootstrap)
        (ours, _), (theirs, _) = in_turns(*runs, rounds=2)
        row(f"verdict on {work}, {label}", ours, "10 × that with normal errors", (10 * theirs, []))


def student():
    _beside_normal("Student t errors, three effects, 300 rows", curves("student"), curves("normal"))


def censored():
    _beside_normal("censored Gamma responses, 3,000 rows", durations("gamma"), durations("normal"))


def nonlinear():
    _beside_normal("a nonlinear mean, three effects, 300 rows", concentrations(), curves("normal", 0, 30, 10))


SECTIONS = student, censored, nonlinear
