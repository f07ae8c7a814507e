"""Salamander matings (McCullagh and Nelder 1989): the crossed logistic model of Lin 1997, eq. 28.

The data are not distributed with pmcheck; R's package hglm.data has them. `data` has a row for each pairing, with the
columns `female`, `male`, `ws_female` and `ws_male` (1 for a whiteside animal) and `y` (1 for a mating).
"""

import pandas as pd
import pymc as pm


def model(data):
    her, females = pd.factorize(data["female"])
    him, males = pd.factorize(data["male"])
    x = data[["ws_female", "ws_male"]].assign(ws_both=data["ws_female"] * data["ws_male"])

    with pm.Model(coords={"females": females, "males": males, "term": x.columns}) as salamander:
        intercept = pm.Normal("intercept", 0, 5)
        beta = pm.Normal("beta", 0, 5, dims="term")
        female = pm.Normal("female", 0, pm.HalfNormal("sigma_female", 3), dims="females")
        male = pm.Normal("male", 0, pm.HalfNormal("sigma_male", 3), dims="males")
        pm.Bernoulli("y", logit_p=intercept + x.to_numpy() @ beta + female[her] + male[him], observed=data["y"])
    return salamander
