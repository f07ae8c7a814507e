"""Many rows and many columns, with one grouping."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import pmcheck
from benchmarks.speed.peers import glmm_fits, timed
from benchmarks.speed.rows import apart, in_turns, row, seconds, verdict

FORMULA = "y ~ x + w + (1 | g)"


def continuous(clusters, family="bernoulli", size=10):
    """With continuous covariates, so that no two clusters are alike."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(clusters), size)
    x, w, b = rng.normal(size=len(g)), rng.normal(size=clusters)[g], rng.normal(size=clusters)[g]
    if family == "poisson":
        y = rng.poisson(np.exp(0.5 + 0.3 * x - 0.2 * w + 0.7 * b))
    else:
        y = rng.binomial(1, special.expit(-0.5 + x - 0.5 * w + 1.5 * b))
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": g})


def many_columns(count, seed=0):
    """200 clusters of 10 binary rows, and the formula of their true model."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(200), 10)
    x = pd.DataFrame(rng.normal(size=(len(g), count))).add_prefix("x")
    y = rng.binomial(1, special.expit(-0.5 + x @ rng.normal(size=count) / np.sqrt(count) + rng.normal(size=200)[g]))
    return x.assign(y=y, g=g), f"y ~ {' + '.join(x)} + (1 | g)"


def fit_and_check(data, formula, **options):
    verdict(continuous(50), FORMULA, "bernoulli", bootstrap=1)  # load and compile
    fitting, (fit,) = timed(lambda rows: pmcheck.fit(pmcheck.from_formula(formula, rows, "bernoulli")), [data])
    checking, _ = timed(partial(pmcheck.check, random_seed=1, cores=1, progressbar=False, **options), [fit])
    return {"fit": fitting, "both": fitting + checking, "loglik": fit.loglik}


def time_rows(clusters, size):
    return fit_and_check(continuous(clusters, size=size), FORMULA, bootstrap=0)


def time_columns(count):
    return fit_and_check(*many_columns(count))


def wide():
    """The median over five data sets, since a p-value near the level costs refits, and a rejection costs rivals."""

    def run(count, seed, options):
        return timed(lambda table: verdict(*table, "bernoulli", **options), [many_columns(count, seed)])

    for how, options, rounds in (("`bootstrap=0`", {"bootstrap": 0}, 2), ("by default", {}, 1)):
        runs = [partial(run, count, seed, options) for seed in range(5) for count in (50, 5)]
        fifty, five = np.median(np.reshape([taken for taken, _ in in_turns(*runs, rounds=rounds)], (-1, 2)), axis=0)
        row(f"verdict on 2,000 rows and 50 columns, {how}", fifty, "10 × that on 5 columns", (10 * five, []))
    found = apart(time_columns, 150)
    print(f"| the same on 150 columns, by default, in {found['peak']:.2f} GB | {seconds(found['both'])} | | | |")


def large():
    whole, data = apart(time_rows, 100_000, 10), continuous(100_000)
    theirs = glmm_fits(data, FORMULA, "bernoulli", 25, [data["y"].to_numpy()], warm=False)
    row("read and fit a million rows", whole["fit"], "glmm", theirs, [whole["loglik"]], 0.1)
    work = f"verdict on a million rows in 100,000 clusters, in {whole['peak']:.2f} GB"
    tenths = 10 * apart(time_rows, 10_000, 10)["both"], []
    row(work, whole["both"], "10 × that on a tenth of the clusters", tenths)
    long = apart(time_rows, 10_000, 100)
    work = f"verdict on a million rows in 10,000 clusters, in {long['peak']:.2f} GB"
    row(work, long["both"], "10 × that on a tenth of the rows in each", tenths)


SECTIONS = wide, large
