"""One model of the trial design as a formula, in Bambi and by hand, with data that have one plain fault."""

import numpy as np
import pandas as pd
import pymc as pm

import pmcheck
from benchmarks.evidence.verdicts import faults

STYLES = ("formula", "bambi", "by hand")
PLAIN = {
    "shape": ("gaussian", 3), "heteroscedastic": ("gaussian", 0.9), "endogeneity": ("gaussian", 1.5),
    "slope": ("gaussian", 1), "correlation": ("gaussian", 0.95), "serial": ("gaussian", 0.7),
    "dispersion": ("poisson", 1.5), "zeros": ("poisson", 0.3), "error_variance": ("gaussian", 0.6),
    "outlier": ("gaussian", 12), "curve": ("gaussian", 0.6), "interaction": ("gaussian", 0.7),
    "link": ("gaussian", 0.5), "offset": ("poisson", 1), "thresholds": ("ordinal", 0.7),
    "response": ("gaussian", 0.5),
}  # fmt: skip
"""For each cause, a likelihood and a strength that 60 clusters leave in no doubt."""


def table(family, strengths, clusters=60, seed=0):
    rng = np.random.default_rng(seed)
    design = faults.trial(clusters, rng)
    return design.data.assign(y=faults.responses(design, family, strengths, rng))


def written(style, data, family="gaussian", with_slope=False):
    """`with_slope` gives x a random slope that is independent of the intercept."""
    if style == "by hand":
        return _by_hand(data, family, with_slope)
    fixed = "y ~ group + w + t + x" + " + offset(log(hours))" * (family == "poisson")
    if style == "formula":
        return pmcheck.from_formula(f"{fixed} + ({'x ||' if with_slope else '1 |'} id)", data, family)
    import bambi

    if family == "ordinal":
        data, family = data.assign(y=pd.Categorical(data["y"], ordered=True)), "cumulative"
    return bambi.Model(f"{fixed.replace('log(', 'np.log(')} + ({'x' if with_slope else 1} | id)", data, family=family)


def _by_hand(data, family, with_slope):
    with pm.Model(coords={"id": range(data["id"].max() + 1), "visit": range(len(data))}) as model:
        x = {name: pm.Data(name, data[name].to_numpy(float), dims="visit") for name in ("group", "w", "t", "x")}
        index = pm.Data("id_idx", data["id"].to_numpy(), dims="visit")
        wide = 50 if family == "gaussian" else 2
        eta = sum(pm.Normal(f"b_{name}", 0, wide) * column for name, column in x.items())
        eta += pm.Normal("u", 0, pm.HalfNormal("sd", wide), dims="id")[index]
        if with_slope:
            eta += pm.Normal("v", 0, pm.HalfNormal("sd_v", wide), dims="id")[index] * x["x"]
        if family != "ordinal":
            eta += pm.Normal("a", 0, 4 * wide)
        eta = pm.Deterministic("eta", eta, dims="visit")
        rows = {"observed": data["y"].to_numpy(), "dims": "visit"}
        if family == "gaussian":
            pm.Normal("y", eta, pm.HalfNormal("sigma", wide), **rows)
        elif family == "poisson":
            pm.Poisson("y", pm.Data("hours", data["hours"].to_numpy(), dims="visit") * pm.math.exp(eta), **rows)
        else:
            cuts = pm.Normal("cuts", [-1, 0, 1], 3, transform=pm.distributions.transforms.ordered)
            pm.OrderedLogistic("y", eta, cuts, compute_p=False, **rows)
    return model
