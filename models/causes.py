"""How often a report names the true cause first. `python -m models.causes` prints the tables of docs/verdict.md."""

import sys

import numpy as np
import pandas as pd
from scipy import special

import pmcheck
from models.designs import huang
from models.designs.tables import FAMILIES

KINDS = ["shape", "heteroscedastic", "endogeneity", "slope", "serial", "dispersion"]
HUANG = {"V": "correct", "I": "shape", "II": "heteroscedastic", "III": "slope", "IV": "serial"}
CLUSTERS, ROWS = 300, 8
SCALE = {"bernoulli": 2.0, "poisson": 0.5, "gaussian": 1.0}


def design(rng):
    """`x` is constant within a cluster, `t` is time, and `w` varies both within and between clusters."""
    cluster = np.repeat(np.arange(CLUSTERS), ROWS)
    w = (rng.normal(size=CLUSTERS)[cluster] + rng.normal(size=len(cluster)) > 0) - 0.5
    return pd.DataFrame(
        {"cluster": cluster, "x": cluster % 2, "t": np.tile(np.linspace(-1, 1, ROWS), CLUSTERS), "w": w}
    )


def responses(data, family, fault, rng):
    """One data set. Every fault is sized relative to the random intercept's SD, which is `SCALE[family]`."""
    g, n = data["cluster"].to_numpy(), len(data)
    z = rng.normal(size=CLUSTERS)[g]
    if fault == "shape":
        z = rng.exponential(size=CLUSTERS)[g] - 1
    elif fault == "heteroscedastic":
        z = z * np.where(data["x"], 1.25, 0.7)
    elif fault == "endogeneity":
        z = z + 2 * data.groupby("cluster")["w"].transform("mean")
    elif fault == "slope":
        z = z + 0.6 * data["t"] * rng.normal(size=CLUSTERS)[g]
    elif fault == "serial":
        lag = np.abs(np.subtract.outer(np.arange(ROWS), np.arange(ROWS)))
        z = z + (rng.normal(size=(CLUSTERS, ROWS)) @ np.linalg.cholesky(0.5**lag).T).ravel()
    elif fault == "dispersion":
        z = z + 0.6 * (rng.standard_t(3, n) if family == "gaussian" else rng.normal(size=n))
    mean = np.asarray(0.5 * data["x"] + 0.5 * data["t"] + 0.3 * data["w"] + SCALE[family] * z)
    if family == "bernoulli":
        return rng.binomial(1, special.expit(mean - 0.5))
    return rng.poisson(np.exp(mean + 0.5)) if family == "poisson" else rng.normal(mean)


def fitted(family, fault="correct"):
    rng = np.random.default_rng(0)
    data = design(rng)
    data["y"] = responses(data, family, fault, rng)
    return pmcheck.fit(pmcheck.from_formula("y ~ x + t + w + (1 | cluster)", data, family))


def show(label, study):
    rejected = study.table.loc[(study.findings.index[0], "report", "large-sample"), "rate"]
    first = study.findings.iloc[0].reindex(KINDS, fill_value=0)
    print(
        f"| {label} | {rejected:.3f} |", " | ".join(f"{share:.2f}" if share else "" for share in first), "|", flush=True
    )


def main(cores=None):
    options = {"random_seed": 1, "cores": cores, "progressbar": False}
    header = f"| truth | rejected | {' | '.join(KINDS)} |\n|---|{'--:|' * 7}"
    print(header)
    for case, label in HUANG.items():
        cell = huang.table2(case)
        show(
            f"{case}: {label}",
            pmcheck.study(cell["model_or_fit"], cell["truth"], n_datasets=1000 if case == "V" else 300, **options),
        )
    print(f"\n{header}")
    data = design(np.random.default_rng(0))
    for family in SCALE:
        for fault in ["correct", *KINDS]:

            def truth(rng, family=family, fault=fault):
                return responses(data, family, fault, rng)

            show(f"{FAMILIES[family]}, {fault}", pmcheck.study(fitted(family), truth, n_datasets=100, **options))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
