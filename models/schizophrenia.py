"""The logistic random-intercept model of Alonso et al. 2010, eq. 4: linear in the first week, and then quadratic.

No public copy of their risperidone trial is known. `data` is any trial of that form, with the columns `id`, `week`,
`drug` (0 or 1) and a binary response. The defaults fit the NIMH schizophrenia study (Hedeker and Gibbons 2006), which
R's package mixor has.
"""

import numpy as np
import pandas as pd
import pymc as pm


def model(data, response="imps79b"):
    patient, patients = pd.factorize(data["id"])
    early, late = np.minimum(data["week"], 1), np.maximum(data["week"], 1)
    x = pd.DataFrame({"early": early, "drug:early": data["drug"] * early, "late": late - 1, "late^2": late**2 - 1})

    with pm.Model(coords={"patient": patients, "term": x.columns}) as schizophrenia:
        intercept = pm.Normal("intercept", 0, 10)
        beta = pm.Normal("beta", 0, 5, dims="term")
        sigma = pm.HalfNormal("sigma", 5)
        b = pm.Normal("b", 0, sigma, dims="patient")
        pm.Bernoulli("y", logit_p=intercept + x.to_numpy(float) @ beta + b[patient], observed=data[response])
    return schizophrenia
