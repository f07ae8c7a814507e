"""Two designs, and responses with one known fault. They are drawn by NumPy alone, and not by pmcheck's own faults."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import special

import pmcheck

CLUSTERS = {"gaussian": 150, "poisson": 150, "bernoulli": 350, "ordinal": 150}
EFFECT_SD = {"gaussian": 1.0, "poisson": 0.5, "bernoulli": 1.5, "ordinal": 1.2}
SERIAL_CORRELATION = 0.6
"""Between neighbouring rows, of the term that a serial fault adds to a count's or a binary row's predictor."""

STRENGTHS = {
    "gaussian": {
        "shape": 1.35, "heteroscedastic": 0.35, "endogeneity": 0.53, "slope": 0.36, "correlation": 0.54,
        "serial": 0.215, "dispersion": 0.125, "error_variance": 0.145, "outlier": 6.0, "curve": 0.105,
        "interaction": 0.185, "link": 0.21, "response": 0.11,
    },
    "poisson": {
        "shape": 1.85, "heteroscedastic": 0.36, "endogeneity": 0.5, "slope": 0.35, "correlation": 0.63, "serial": 0.53,
        "dispersion": 0.44, "zeros": 0.03, "outlier": 5.0, "curve": 0.08, "interaction": 0.205, "link": -0.33,
        "offset": 0.24,
    },
    "bernoulli": {
        "shape": 2.2, "heteroscedastic": 0.38, "endogeneity": 0.4, "slope": 0.53, "correlation": 0.72, "serial": 1.16,
        "curve": 0.19, "interaction": 0.2, "link": 0.52,
    },
    "ordinal": {"thresholds": 0.23},
}  # fmt: skip
"""About the weakest that the report detects 95 times in 100 on the clinic design."""


@dataclass(frozen=True, eq=False)
class Design:
    """The columns that play each part. `dose` varies both within and between clusters."""

    data: pd.DataFrame
    cluster: str
    arm: str
    age: str
    time: str
    dose: str

    @cached_property
    def codes(self):
        return pd.factorize(self.data[self.cluster], sort=True)[0]

    @cache  # noqa: B019
    def standardised(self, name):
        values = self.data[name]
        values = values.to_numpy(float) if values.dtype.kind in "fi" else pd.factorize(values, sort=True)[0]
        return (values - values.mean()) / values.std()

    def covariate(self, fault):
        """The one that a finding must name."""
        named = {"heteroscedastic": self.age, "endogeneity": self.dose, "slope": self.time, "serial": self.time}
        named |= {"error_variance": self.arm, "curve": self.dose, "thresholds": self.age}
        return (named | {"interaction": f"{self.arm}:{self.time}"}).get(fault)

    def formula(self, family, fault=None):
        offset = " + offset(log(hours))" * (family == "poisson")
        effects = f"{self.dose}_centred ||" if fault == "correlation" else "1 |"
        dose = f"{self.dose}_centred" if fault == "correlation" else self.dose
        return f"y ~ {self.arm} + {self.age} + {self.time} + {dose}{offset} + ({effects} {self.cluster})"

    def fit(self, family, y, fault=None):
        data = self.data.assign(y=y, **{f"{self.dose}_centred": self.data[self.dose] - self.data[self.dose].mean()})
        return pmcheck.fit(pmcheck.from_formula(self.formula(family, fault), data, family))


def trial(clusters, rng, rows=6):
    """Balanced, with standardised covariates. The ranking of causes was tuned on this one."""
    g = np.repeat(np.arange(clusters), rows)
    columns = {
        "id": g,
        "group": g % 2,
        "w": rng.normal(size=clusters)[g],
        "t": np.tile(np.linspace(-1, 1, rows), clusters),
        "x": 0.6 * rng.normal(size=clusters)[g] + 0.8 * rng.normal(size=len(g)),
        "hours": np.exp(0.3 * rng.normal(size=len(g))),
    }
    return Design(pd.DataFrame(columns), "id", "group", "w", "t", "x")


def clinic(clusters, rng, fewest=3, most=10):
    """Unbalanced, with a factor, irregular visits, covariates in their own units, and shuffled rows."""
    g = np.repeat(np.arange(clusters), rng.integers(fewest, most + 1, clusters))
    columns = {
        "patient": [f"P{k:04}" for k in g],
        "arm": rng.choice(["control", "diet", "drug"], clusters, p=[0.45, 0.25, 0.3])[g],
        "age": rng.normal(61, 11, clusters).round()[g],
        "week": pd.Series(rng.integers(3, 7, len(g))).groupby(g).cumsum() - 3,
        "dose": (40 * np.exp(0.15 * rng.normal(size=clusters)[g] + 0.2 * rng.normal(size=len(g)))).round(1),
        "hours": rng.uniform(0.5, 1.6, len(g)).round(2),
    }
    data = pd.DataFrame(columns).sample(frac=1, random_state=rng).reset_index(drop=True)
    return Design(data, "patient", "arm", "age", "week", "dose")


def _autoregressive(design, rho, rng):
    order = np.lexsort((design.data[design.time], design.codes))
    first = np.diff(design.codes[order], prepend=-1) != 0
    noise = rng.normal(size=len(order))
    for k in np.flatnonzero(~first):
        noise[k] = rho * noise[k - 1] + np.sqrt(1 - rho**2) * noise[k]
    return noise[np.argsort(order)]


def _effects(design, family, faults, rng):
    """The random part of the predictor, in standard deviations of the intercept."""
    g = design.codes
    n = g.max() + 1
    z = rng.normal(size=n)
    if "shape" in faults:
        k = 4 / faults["shape"] ** 2
        z = (rng.gamma(k, size=n) - k) / np.sqrt(k)
    if "outlier" in faults:
        z[rng.integers(n)] = faults["outlier"]
    dose = design.standardised(design.dose)
    means = np.bincount(g, dose) / np.bincount(g)
    effects = z[g] * np.exp(faults.get("heteroscedastic", 0) * design.standardised(design.age))
    effects += faults.get("endogeneity", 0) * (means / means.std())[g]
    effects += faults.get("slope", 0) * rng.normal(size=n)[g] * design.standardised(design.time)
    if "correlation" in faults:
        rho = faults["correlation"]
        effects += 0.6 * (rho * z + np.sqrt(1 - rho**2) * rng.normal(size=n))[g] * dose
    if "serial" in faults and family != "gaussian":
        effects += faults["serial"] * _autoregressive(design, SERIAL_CORRELATION, rng)
    return effects


def responses(design, family, faults, rng):
    """`faults` gives the strength of each. Most are in standard deviations of the random intercept."""
    arm, age, time, dose = map(design.standardised, (design.arm, design.age, design.time, design.dose))
    eta = 0.3 * arm + 0.4 * age - 0.4 * time + 0.5 * dose + _effects(design, family, faults, rng)
    eta += faults.get("curve", 0) * (dose**2 - 1) + faults.get("interaction", 0) * arm * time
    if bend := faults.get("link"):  # the inverse of a Box-Cox transformation
        eta = np.expm1(bend * eta) / bend
    eta = EFFECT_SD[family] * eta
    rows = len(eta)
    if family == "gaussian":
        errors = _autoregressive(design, faults["serial"], rng) if "serial" in faults else rng.normal(size=rows)
        errors = rng.standard_t(1 / faults["dispersion"], rows) if "dispersion" in faults else errors
        y = eta + errors * np.exp(faults.get("error_variance", 0) * arm)
        return 120 * np.exp(faults["response"] * y) if "response" in faults else 120 + 9 * y
    if family == "bernoulli":
        return rng.binomial(1, special.expit(eta - 0.4))
    if family == "ordinal":
        cuts = np.outer(np.exp(faults.get("thresholds", 0) * age), [-1.5, 0, 1.5])
        return ((eta + rng.logistic(size=rows))[:, None] > cuts).sum(axis=1)
    mean = np.exp(1.2 + eta) * design.data["hours"].to_numpy() ** (1 + faults.get("offset", 0))
    if "dispersion" in faults:
        variance = (EFFECT_SD[family] * faults["dispersion"]) ** 2
        mean = mean * rng.gamma(1 / variance, variance, rows)
    return rng.poisson(mean) * (rng.random(rows) >= faults.get("zeros", 0))
