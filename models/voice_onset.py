"""The linear mixed model of Angel et al. 2024, eq. 4.1: a quadratic mean, with a random intercept and slope.

No public copy of their voice onset times is known. `data` has the columns `id`, `time` and `y`. Without it, the
responses are simulated from the paper's estimates (4.3), at seven times from 0 to 3.
"""

import numpy as np
import pandas as pd
import pymc as pm


def simulated(n_clusters=50, random_seed=0):
    rng = np.random.default_rng(random_seed)
    person, time = np.repeat(np.arange(n_clusters), 7), np.tile(np.linspace(0, 3, 7), n_clusters)
    b = rng.multivariate_normal([0, 0], [[0.536, 0.569], [0.569, 0.888]], n_clusters, method="cholesky")[person]
    mean = 2.451 + b[:, 0] + (1.390 + b[:, 1]) * time + 0.548 * time**2
    return pd.DataFrame({"id": person, "time": time, "y": rng.normal(mean, np.sqrt(0.404))})


def model(data=None):
    data = simulated() if data is None else data
    person, people = pd.factorize(data["id"])
    time, scale = data["time"].to_numpy(float), data["y"].std()
    coords = {"person": people, "term": ["Intercept", "time", "time^2"], "effect": ["Intercept", "time"]}

    with pm.Model(coords=coords) as voice_onset:
        beta = pm.Normal("beta", [data["y"].mean(), 0, 0], 5 * scale, dims="term")
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(scale))
        b = pm.MvNormal("b", np.zeros(2), chol=chol, dims=("person", "effect"))
        mean = np.vander(time, 3, increasing=True) @ beta + b[person, 0] + b[person, 1] * time
        pm.Normal("y", mean, pm.HalfNormal("sigma", scale), observed=data["y"])
    return voice_onset
