"""Theophylline (Boeckmann, Sheiner and Beal 1994): one compartment, with absorption and clearance by subject."""

from pathlib import Path

import pandas as pd
import pymc as pm


def model():
    data = pd.read_csv(Path(__file__).parent / "data" / "theoph.csv")
    subject, subjects = pd.factorize(data["Subject"])

    with pm.Model(coords={"subject": subjects}) as theoph:
        time, dose = pm.Data("time", data["Time"].to_numpy()), pm.Data("dose", data["Dose"].to_numpy())
        log_ka = pm.Normal("log_ka", pm.Normal("mu_ka", 0.5, 1), pm.HalfNormal("sd_ka", 0.5), dims="subject")
        log_cl = pm.Normal("log_cl", pm.Normal("mu_cl", -3, 1), pm.HalfNormal("sd_cl", 0.5), dims="subject")
        ke, ka, cl = (pm.math.exp(v) for v in (pm.Normal("log_ke", -2.5, 1), log_ka[subject], log_cl[subject]))
        mean = dose * ke * ka / (cl * (ka - ke)) * (pm.math.exp(-ke * time) - pm.math.exp(-ka * time))
        pm.Normal("conc", mean, pm.HalfNormal("sigma", 1), observed=data["conc"])
    return theoph
