"""Designs with several groupings, and responses with one known fault in one of them. Drawn by NumPy alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import pmcheck

EFFECT_SD = {"gaussian": 0.8, "poisson": 0.4, "bernoulli": 1.0}
"""Of the finer grouping. The other's is three quarters of that."""


@dataclass(frozen=True)
class Design:
    """`age` belongs to the `inner` grouping, `size` to the `outer`, and `dose` and the factor `task` to the rows."""

    data: pd.DataFrame
    inner: str
    outer: str

    def formula(self):
        return f"y ~ task + dose + age + size + (1 | {self.inner}) + (1 | {self.outer})"

    def fit(self, family, y, fault=None):
        return pmcheck.fit(pmcheck.from_formula(self.formula(), self.data.assign(y=y), family))

    def codes(self, grouping):
        return pd.factorize(self.data[grouping], sort=True)[0]

    def standardised(self, name):
        values = self.data[name].to_numpy(float) if name != "task" else self.codes(name)
        return (values - values.mean()) / values.std()

    def finding(self, kind, side):
        """The kind, the covariate and the grouping that a fault must be reported under."""
        covariate = {"slope": "dose", "endogeneity": "dose", "curve": "dose", "interaction": "task:dose"}.get(kind)
        if kind == "heteroscedastic":
            covariate = "age" if side == "inner" else "size"
        return kind, covariate, getattr(self, side) if side else None


def _design(inner, outer, names, rng):
    n = len(inner)
    between = rng.normal(size=inner.max() + 1)[inner]
    columns = {
        names[0]: [f"{names[0][0]}{k:03}" for k in inner],
        names[1]: [f"{names[1][0]}{k:02}" for k in outer],
        "age": rng.normal(31, 8, inner.max() + 1).round()[inner],
        "size": rng.integers(200, 900, outer.max() + 1)[outer],
        "task": rng.choice(["read", "speak"], n),
        "dose": (40 * np.exp(0.12 * between + 0.2 * rng.normal(size=n))).round(1),
    }
    return Design(pd.DataFrame(columns), *names)


def crossed(rng):
    """60 subjects by 20 items, each subject in an order of their own, with a fifth of the cells empty."""
    subject = np.repeat(np.arange(60), 20)
    item = np.concatenate([rng.permutation(20) for _ in range(60)])
    kept = np.sort(rng.choice(1200, 960, replace=False))
    return _design(subject[kept], item[kept], ("subject", "item"), rng)


def schools(rng):
    """40 schools of 5 classes, with 2 to 6 pupils from each class."""
    classes = np.repeat(np.arange(200), rng.integers(2, 7, 200))
    return _design(classes, classes // 5, ("classroom", "school"), rng)


def sites(rng):
    """5 sites of 20 subjects, with 3 to 7 rows each."""
    subject = np.repeat(np.arange(100), rng.integers(3, 8, 100))
    return _design(subject, subject // 20, ("subject", "site"), rng)


DESIGNS = {"60 subjects by 20 items": crossed, "40 schools of 5 classes": schools, "5 sites of 20 subjects": sites}

FAULTS = {
    crossed: [
        ("gaussian", "shape", "inner", 2.8),
        ("gaussian", "heteroscedastic", "inner", 0.7),
        ("gaussian", "slope", "outer", 0.5),
        ("gaussian", "outlier", "inner", 7.0),
        ("poisson", "endogeneity", "inner", 0.9),
        ("poisson", "dispersion", None, 0.7),
        ("bernoulli", "slope", "inner", 1.0),
        ("bernoulli", "curve", None, 0.35),
    ],
    schools: [
        ("gaussian", "shape", "inner", 2.5),
        ("gaussian", "slope", "inner", 0.6),
        ("poisson", "slope", "outer", 0.6),
        ("poisson", "zeros", None, 0.08),
        ("bernoulli", "interaction", None, 0.5),
    ],
    sites: [
        ("gaussian", "slope", "outer", 1.0),
        ("gaussian", "heteroscedastic", "inner", 0.7),
        ("poisson", "curve", None, 0.25),
        ("bernoulli", "endogeneity", "inner", 1.3),
    ],
}
"""The response, the kind, the grouping and the strength of each."""
FAINT = [("gaussian", "shape", "outer", 2.0), ("gaussian", "heteroscedastic", "outer", 0.5)]
"""In the 20 items of the crossed design."""


def _effects(design, side, faults, rng):
    """One grouping's part of the predictor, in its own standard deviations."""
    g = design.codes(getattr(design, side))
    n = g.max() + 1
    strength = {kind: value for (kind, where), value in faults.items() if where == side}
    z = rng.normal(size=n)
    if "shape" in strength:
        k = 4 / strength["shape"] ** 2
        z = (rng.gamma(k, size=n) - k) / np.sqrt(k)
    if "outlier" in strength:
        z[rng.integers(n)] = strength["outlier"]
    dose = design.standardised("dose")
    means = np.bincount(g, dose) / np.bincount(g)
    own = design.standardised("age" if side == "inner" else "size")
    effects = z[g] * np.exp(strength.get("heteroscedastic", 0) * own)
    effects += strength.get("endogeneity", 0) * (means / means.std())[g]
    return effects + strength.get("slope", 0) * rng.normal(size=n)[g] * dose


def responses(design, family, faults, rng):
    """`faults` gives a strength for each kind and grouping, where that is "inner", "outer" or None."""
    task, dose, age, size = map(design.standardised, ("task", "dose", "age", "size"))
    rows = {kind: value for (kind, side), value in faults.items() if side is None}
    eta = 0.3 * task + 0.5 * dose + 0.3 * age - 0.2 * size
    eta += _effects(design, "inner", faults, rng) + 0.75 * _effects(design, "outer", faults, rng)
    eta = EFFECT_SD[family] * (eta + rows.get("curve", 0) * (dose**2 - 1) + rows.get("interaction", 0) * task * dose)
    if family == "gaussian":
        return 620 + 55 * (eta + rng.normal(size=len(eta)))
    if family == "bernoulli":
        return rng.binomial(1, special.expit(eta + 0.4))
    mean = np.exp(1.1 + eta)
    if "dispersion" in rows:
        variance = (EFFECT_SD[family] * rows["dispersion"]) ** 2
        mean = mean * rng.gamma(1 / variance, variance, len(mean))
    return rng.poisson(mean) * (rng.random(len(mean)) >= rows.get("zeros", 0))
