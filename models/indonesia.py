"""Respiratory infection in Indonesian children (Sommer 1982): the two logistic models of Huang 2009, Table 4."""

from pathlib import Path

import pandas as pd
import pymc as pm


def table():
    """The 192 children with four examinations or more."""
    data = pd.read_csv(Path(__file__).parent / "data" / "indonesia.csv")
    data = data[data.groupby("id")["y"].transform("size") >= 4]
    return data.assign(Intercept=1, bslage=(data["baseline_age_c"] / 12) ** 3)


def model(random="Intercept"):
    """`random` names the one term with a random coefficient: "Intercept", or "season" for the paper's second model."""
    data = table()
    child, children = pd.factorize(data["id"])
    terms = ["Intercept", "bslage", "season"]

    with pm.Model(coords={"child": children, "term": terms}) as indonesia:
        beta = pm.Normal("beta", 0, 5, dims="term")
        sigma = pm.HalfNormal("sigma", 3)
        b = pm.Normal("b", 0, sigma, dims="child")
        eta = data[terms].to_numpy() @ beta + b[child] * data[random].to_numpy()
        pm.Bernoulli("y", logit_p=eta, observed=data["y"])
    return indonesia
