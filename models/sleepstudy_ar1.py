"""Reaction times (Belenky et al. 2003): a random intercept, and AR(1) errors over each subject's ten days."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm


def model():
    data = pd.read_csv(Path(__file__).parent / "data" / "sleepstudy.csv")
    wide = data.pivot(index="Subject", columns="Days", values="Reaction")
    days = wide.columns.to_numpy()

    with pm.Model(coords={"subject": wide.index, "day": days}) as sleepstudy:
        b = pm.Normal("b", pm.Normal("intercept", 250, 100), pm.HalfNormal("sd", 50), dims="subject")
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 50)
        covariance = sigma**2 * rho ** np.abs(days[:, None] - days)
        mean = b[:, None] + pm.Normal("Days", 0, 20) * days
        pm.MvNormal("Reaction", mean, cov=covariance, observed=wide.to_numpy(), dims=("subject", "day"))
    return sleepstudy
