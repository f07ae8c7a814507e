"""Models as people write them: two loops that take the general route, a smooth term, and a density with a kink.

Each function draws a data set with NumPy alone, and returns the model that is correct for it.
"""

from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special


def learning(rng, subjects=30, trials=50, spread=None):
    """Rescorla-Wagner learning on two arms that swap twice. Each subject has a learning rate.

    The agents really play, so that their later trials depend on their earlier choices. `spread` replaces the
    standardised effects.
    """
    rate = special.expit(-0.7 + 0.9 * (rng.normal(size=subjects) if spread is None else spread))
    everyone = np.arange(subjects)
    values = np.full((subjects, 2), 0.5)
    choices, rewards = np.zeros((2, trials, subjects), dtype=int)
    for t in range(trials):
        choices[t] = rng.random(subjects) < special.expit(4 * (values[:, 1] - values[:, 0]))
        rewards[t] = rng.random(subjects) < np.where(choices[t] == 3 * t // trials % 2, 0.8, 0.2)
        values[everyone, choices[t]] += rate * (rewards[t] - values[everyone, choices[t]])

    def update(choice, reward, q, rate):
        return pt.set_subtensor(q[everyone, choice], q[everyone, choice] + rate * (reward - q[everyone, choice]))

    with pm.Model(coords={"subject": everyone}) as model:
        z = pm.Normal("z", dims="subject")
        rate = pm.math.sigmoid(pm.Normal("mean_rate", 0, 1.5) + pm.HalfNormal("sd_rate") * z)
        first = pt.full((subjects, 2), 0.5, dtype="float64")
        history = [pt.constant(choices), pt.constant(rewards)]
        learnt = pytensor.scan(update, history, first, rate, return_updates=False)
        q = pt.concatenate([first[None], learnt[:-1]])
        pm.Bernoulli("choice", logit_p=pm.HalfNormal("beta", 5) * (q[..., 1] - q[..., 0]), observed=choices)
    return model


def dosing(rng, patients=40, visits=8):
    """One compartment with repeated doses, as a recursion. The log clearance depends on weight and on the patient."""
    weight = rng.normal(75, 12, patients).round()
    hours = rng.choice([6.0, 8.0, 12.0], (visits, patients))
    doses = rng.choice([0.0, 100.0, 200.0], (visits, patients))
    doses[0] = 300
    clearance = np.exp(1 + 0.75 * np.log(weight / 75) + 0.3 * rng.normal(size=patients))
    amount = np.zeros(patients)
    seen = []
    for gap, dose in zip(hours, doses, strict=True):
        amount = (amount + dose) * np.exp(-clearance / 35 * gap)
        seen.append(amount / 35 * np.exp(0.2 * rng.normal(size=patients)))

    with pm.Model(coords={"patient": np.arange(patients)}) as model:
        typical = pm.Normal("log_cl", 1, 1) + pm.Normal("power") * pm.Data("log_weight", np.log(weight / 75))
        clearance = pt.exp(typical + pm.HalfNormal("omega") * pm.Normal("eta", dims="patient"))
        volume = pm.LogNormal("volume", 3, 1)
        amounts = pytensor.scan(
            lambda gap, dose, amount, rate: (amount + dose) * pt.exp(-rate * gap),
            [pt.constant(hours), pt.constant(doses)],
            pt.zeros(patients, dtype="float64"),
            clearance / volume,
            return_updates=False,
        )
        pm.LogNormal("concentration", pt.log(amounts / volume), pm.HalfNormal("sigma"), observed=np.array(seen))
    return model


def seasons(rng, sites=40, slopes=0.0):
    """A Bambi model with a curve over the days of the year, and a random intercept for each site.

    `slopes` gives each site its own slope on the rain, which the model lacks.
    """
    import bambi

    site = np.repeat(np.arange(sites), rng.integers(4, 9, sites))
    data = pd.DataFrame({"site": site, "day": rng.integers(1, 366, len(site)), "rain": rng.gamma(2, 5, len(site))})
    effects = 2 * rng.normal(size=sites)
    data["y"] = 12 + 4 * np.sin(data.day / 50) - 0.1 * data.rain + effects[site] + 1.5 * rng.normal(size=len(site))
    data["y"] += np.broadcast_to(slopes, sites)[site] * data.rain
    model = bambi.Model("y ~ rain + hsgp(day, m=10, c=1.5, scale=False) + (1 | site)", data)
    hsgp = pm.gp.HSGP  # Bambi 0.21 passes drop_first=False, which PyMC 6.5 does not take
    with mock.patch.object(pm.gp, "HSGP", lambda *args, drop_first, **options: hsgp(*args, **options)):
        model.build()
    return model


def quantile(rng, patients=60):
    """Regression for the upper quartile, whose asymmetric Laplace density has a kink."""
    patient = np.repeat(np.arange(patients), rng.integers(3, 8, patients))
    age = rng.normal(50, 10, len(patient)).round()
    errors = rng.exponential(4 / 0.75, len(patient)) - rng.exponential(4 / 0.25, len(patient))
    y = 100 + 0.8 * age + rng.normal(0, 12, patients)[patient] + errors
    with pm.Model() as model:
        effects = pm.HalfNormal("sd", 30) * pm.Normal("z", shape=patients)
        mu = pm.Normal("a", 100, 50) + pm.Normal("b", 0, 5) * pm.Data("age", age) + effects[patient]
        pm.AsymmetricLaplace("y", mu=mu, b=pm.HalfNormal("rate"), q=0.75, observed=y)
    return model


MODELS = {
    "reinforcement learning by `scan`, 30 subjects with 50 trials": (400, learning),
    "one compartment as a recursion, 40 patients with 8 visits": (400, dosing),
    "Bambi's `hsgp()` beside an intercept for each of 40 sites": (200, seasons),
    "quantile regression, 60 patients with 3 to 7 visits": (200, quantile),
}
"""With the number of data sets for each."""
