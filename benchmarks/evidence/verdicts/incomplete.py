"""Correct models whose rows exist, or not, because of earlier responses. Each data set has a design of its own."""

import dataclasses

import numpy as np
import pandas as pd
from scipy import special

import pmcheck
from benchmarks.evidence.verdicts import faults


def _complete(family, rng):
    """Seven planned visits, in order, and how high each response is."""
    design = faults.clinic(150, rng, 7, 7)
    design = dataclasses.replace(design, data=design.data.sort_values(["patient", "week"]))
    y = faults.responses(design, family, {}, rng)
    return design, y, ((y - y.mean()) / y.std()).reshape(-1, 7)


def _fit(design, family, y, present):
    data = design.data.assign(y=y)[present.ravel()]
    return pmcheck.fit(pmcheck.from_formula(design.formula(family), data, family))


def dropout(rng, family="gaussian"):
    """Patients leave for good after a visit, the likelier the higher its response. About half of them do."""
    design, y, high = _complete(family, rng)
    leaves = rng.random(high.shape) < special.expit(1.5 * high - 2.3)
    return _fit(design, family, y, leaves.cumsum(axis=1) - leaves == 0)


def missed_visits(rng, family="poisson"):
    """A visit is missed the likelier the higher the last response that was seen. About a quarter are."""
    design, y, high = _complete(family, rng)
    present = np.ones(high.shape, dtype=bool)
    last = high[:, 0]
    for visit in range(1, high.shape[1]):
        present[:, visit] = rng.random(len(high)) > special.expit(1.2 * last - 1.1)
        last = np.where(present[:, visit], high[:, visit], last)
    return _fit(design, family, y, present)


def frailty(rng):
    """Piecewise exponential survival of 8 patients in each of 60 centres, as a Poisson row for each year at risk."""
    centre = np.repeat(np.arange(60), 8)
    age = rng.normal(61, 11, len(centre)).round()
    treated = rng.integers(2, size=len(centre))
    hazard = 0.2 * np.exp(0.03 * (age - 61) - 0.4 * treated + rng.normal(0, 0.6, 60)[centre])
    time = rng.exponential(1 / hazard)
    patient, year = np.nonzero(time[:, None] > np.arange(4))
    columns = {"centre": centre[patient], "age": age[patient], "treated": treated[patient], "year": year}
    data = pd.DataFrame(columns | {"at_risk": np.minimum(time[patient] - year, 1), "died": time[patient] < year + 1})
    formula = "died ~ factor(year) + age + treated + offset(log(at_risk)) + (1 | centre)"
    return pmcheck.fit(pmcheck.from_formula(formula, data.astype({"died": int}), "poisson"))
