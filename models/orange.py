"""Growth of orange trees (Draper and Smith 1998): a logistic curve whose asymptote varies by tree."""

from pathlib import Path

import pandas as pd
import pymc as pm


def model():
    data = pd.read_csv(Path(__file__).parent / "data" / "orange.csv")
    tree, trees = pd.factorize(data["Tree"])

    with pm.Model(coords={"tree": trees}) as orange:
        age = pm.Data("age", data["age"].to_numpy(float))
        asymptote, middle, scale = pm.Normal("A", 200, 100), pm.Normal("m", 700, 300), pm.HalfNormal("s", 400)
        b = pm.Normal("b", 0, pm.HalfNormal("sd", 50), dims="tree")
        mean = (asymptote + b[tree]) / (1 + pm.math.exp((middle - age) / scale))
        pm.Normal("circumference", mean, pm.HalfNormal("sigma", 20), observed=data["circumference"])
    return orange
