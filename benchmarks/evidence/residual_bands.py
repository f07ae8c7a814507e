"""Run the studies behind docs/evidence/residuals.md, and write their tables into that page."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import pmcheck
from benchmarks.evidence import pages
from pmcheck.diagnostics.quantile_plots import draw

ONE = "y ~ x + treat + time + (1 | g)"
SEED = 1
AGAINST = {
    "normal": "Q-Q",
    "fitted": "fitted",
    "x": "covariate",
    "treat": "two arms",
    "time": "time",
    "cluster": "cluster",
}
REAL = {
    "epil": ("y ~ lbase * trt + lage + V4 + (1 | subject)", "poisson"),
    "toenail": ("y ~ treat * month + (1 | id)", "bernoulli"),
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian"),
}


def binary(rng, eta):
    return rng.binomial(1, special.expit(eta))


def poisson(rng, eta):
    return rng.poisson(np.exp(eta + 0.5))


def ordinal(rng, eta):
    return np.digitize(rng.logistic(eta), [-1.5, 0, 1.5])


def zero_inflated(rng, eta):
    return poisson(rng, eta + 0.5) * (rng.random(len(eta)) < 0.75)


def normal(rng, eta):
    return rng.normal(eta)


# name: (formula, family, responses, clusters, rows in each, the standard deviation of each grouping's effects)
DESIGNS = {
    "binary": (ONE, "bernoulli", binary, 80, 5, {"g": 1.5}),
    "poisson": (ONE, "poisson", poisson, 60, 5, {"g": 0.6}),
    "ordinal": (ONE, "ordinal", ordinal, 60, 5, {"g": 1.2}),
    "zero-inflated": (ONE, "zero_inflated_poisson", zero_inflated, 60, 5, {"g": 0.5}),
    "normal": (ONE, "gaussian", normal, 18, 10, {"g": 1.0}),
    "nested": (ONE + " + (1 | school)", "poisson", poisson, 60, 4, {"g": 0.5, "school": 0.5}),
    "crossed": (ONE + " + (1 | item)", "bernoulli", binary, 40, 12, {"g": 1.2, "item": 0.8}),
}


# the table's row: (design, data sets, whether the residuals are marginal)
BANDS = {
    "binary": ("binary", 500, False),
    "Poisson": ("poisson", 2000, False),
    "ordinal": ("ordinal", 500, False),
    "zero-inflated Poisson": ("zero-inflated", 500, False),
    "normal": ("normal", 200, False),
    "Poisson, nested in 12 schools": ("nested", 200, False),
    "binary, crossed with 12 items": ("crossed", 200, False),
    "Poisson, marginal kind": ("poisson", 100, True),
}


def on_correct_fits(file, name, measure, count, options):
    """`measure(fit, seed)` for new responses on one design, drawn by NumPy alone. Fits must converge to count."""
    formula, family, responses, clusters, rows, spreads = DESIGNS[name]
    rng = np.random.default_rng([SEED, list(DESIGNS).index(name)])
    g = np.repeat(np.arange(clusters), rows)
    time = np.tile(np.arange(rows), clusters)
    data = pd.DataFrame({"g": g, "time": time, "x": rng.normal(size=len(g)), "treat": g % 2, "school": g // 5})
    data["item"] = (time + g) % rows
    mean = (0.4 * data["x"] + 0.5 * data["treat"] - 0.6 * time / rows).to_numpy()

    def drawn():
        return responses(rng, mean + sum(rng.normal(0, sd, clusters)[data[by]] for by, sd in spreads.items()))

    count = options.datasets or count
    start, *datasets = (drawn() for _ in range(1 + count))
    first = cache(lambda: pmcheck.fit(pmcheck.from_formula(formula, data.assign(y=start), family), progressbar=False))

    def job(k):
        fit = first().refit(datasets[k])
        return measure(fit, SEED * 10**6 + k) if fit.converged else None

    return pd.DataFrame([record for record in pages.records(file, job, count, options) if record])


class Nowhere:
    """Axes that draw nothing."""

    def __getattr__(self, name):
        return lambda *args, **kwargs: None


def bands(options):
    yield ["response", "clusters × rows", "data sets", *AGAINST.values()]
    for label, (name, count, marginal) in BANDS.items():

        def crossed(fit, seed, marginal=marginal):
            found = pmcheck.residuals(fit, marginal=marginal, random_seed=seed, progressbar=False)
            return {against: bool(draw(Nowhere(), found, against).outside.any()) for against in AGAINST}

        table = on_correct_fits(f"bands-{name}{'-marginal' * marginal}", name, crossed, count, options)
        clusters, rows = DESIGNS[name][3:5]
        yield [label, f"{clusters} × {rows}", len(table), *(f"{rate:.3f}" for rate in table.mean())]


def p_values(options):
    """The share of the clusters, and of the data sets, at 0.05 or less. With 19 refits that is the smallest value."""

    def small(fit, seed):
        table = pmcheck.influence(fit, refits=0, bootstrap=19, random_seed=seed, progressbar=False)
        return {"clusters": (table["p_value"] <= 0.05).mean(), "any": bool(table["p_largest"].min() <= 0.05)}

    yield ["response", "data sets", "clusters, by `p_value`", "data sets, by `p_largest`"]
    for name in ("binary", "normal"):
        table = on_correct_fits(f"influence-{name}", name, small, 200, options)
        yield [name, len(table), *(f"{rate:.3f}" for rate in table.mean())]


def rank_correlations(name):
    """Rank correlations with the distances from new models, each written for the table without one cluster."""
    formula, family = REAL[name]
    data = pd.read_csv(pages.ROOT / "models" / "data" / f"{name}.csv")
    labels = data[formula.split("|")[1].strip(" )")].astype(str)
    fit = pmcheck.fit(pmcheck.from_formula(formula, data, family), progressbar=False)
    centre = fit.summary(variances=True)["estimate"]
    jacobian = fit.parameters.to_canonical.derivatives(fit.theta)[1]
    exact = {}
    for label in labels.unique():
        without = pmcheck.fit(pmcheck.from_formula(formula, data[labels != label], family), progressbar=False)
        move = without.summary(variances=True)["estimate"] - centre
        exact[label] = move @ np.linalg.solve(jacobian @ fit.covariance @ jacobian.T, move) / len(move)
    tables = (pmcheck.influence(fit, refits, bootstrap=0, progressbar=False) for refits in (0, 10))
    return [table["cooks_distance"].corr(pd.Series(exact), "spearman") for table in tables]


def deletion(options):
    yield ["data", "one step alone", "with 10 refits"]
    for name in REAL:
        (found,) = pages.records(f"deletion-{name}", lambda _, name=name: rank_correlations(name), 1, options)
        yield [name, *(f"{value:.3f}" for value in found)]


TABLES = {table.__name__: table for table in (bands, deletion, p_values)}

if __name__ == "__main__":
    pages.main("residual_bands", __doc__, TABLES, "residuals.md")
