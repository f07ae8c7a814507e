"""Toenail infection (De Backer et al. 1998): the logistic random-intercept model of Drikvandi et al. 2017."""

from pathlib import Path

import pandas as pd
import pymc as pm


def model():
    data = pd.read_csv(Path(__file__).parent / "data" / "toenail.csv")
    patient, patients = pd.factorize(data["id"])
    data["Intercept"], data["treat:month"] = 1, data["treat"] * data["month"]
    terms = ["Intercept", "treat", "month", "treat:month"]

    with pm.Model(coords={"patient": patients, "term": terms}) as toenail:
        beta = pm.Normal("beta", 0, 5, dims="term")
        sigma = pm.HalfNormal("sigma", 5)
        b = pm.Normal("b", 0, sigma, dims="patient")
        pm.Bernoulli("y", logit_p=data[terms].to_numpy() @ beta + b[patient], observed=data["y"])
    return toenail
