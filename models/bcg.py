"""A random-effects meta-analysis of 13 trials of the BCG vaccine against tuberculosis (Colditz et al. 1994)."""

from pathlib import Path

import pandas as pd
import pymc as pm


def model():
    data = pd.read_csv(Path(__file__).parent / "data" / "bcg.csv")

    with pm.Model(coords={"trial": data["trial"]}) as bcg:
        se = pm.Data("se", data["se"].to_numpy(), dims="trial")
        mu = pm.Normal("mu", 0, 2)
        tau = pm.HalfNormal("tau", 1)
        theta = pm.Normal("theta", mu, tau, dims="trial")
        pm.Normal("log_rr", theta, se, observed=data["log_rr"], dims="trial")
    return bcg
