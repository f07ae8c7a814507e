"""Lin (1997), section 6: 2000 data sets a cell, on the plan of the salamander experiment.

The plan is rebuilt from its description: six closed groups with five females and five males of each of two
populations, in which every animal meets three of each population in a cyclic pattern.
"""

import itertools

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks.evidence.designs.common import cell, mixture

GAPS = {
    "unimodal": {0.25: 0.8, 0.5: 1.1, 0.75: 1.4, 1: 1.7},
    "bimodal": {0.25: 1.1, 0.5: 1.4, 0.75: 1.7, 1: 2.0},
}


def matings():
    rows = [
        (10 * group + 5 * ws_female + i, 10 * group + 5 * ws_male + (i + step) % 5, ws_female, ws_male)
        for group, ws_female, ws_male, i, step in itertools.product(range(6), (0, 1), (0, 1), range(5), range(3))
    ]
    return pd.DataFrame(rows, columns=["female", "male", "ws_female", "ws_male"])


def _model28(female, male, trials):
    d = matings().assign(n=trials)
    mean = (1.06 - 3.05 * d.ws_female - 0.72 * d.ws_male + 3.77 * d.ws_female * d.ws_male).to_numpy()
    with pm.Model() as truth:
        pm.Binomial("y", trials, logit_p=mean + female[d.female.to_numpy()] + male[d.male.to_numpy()])
    formula = "cbind(y, n - y) ~ ws_female * ws_male + (1 | female) + (1 | male)"
    return cell(formula, d, "binomial", truth, tests="variance_components", n_datasets=2000)


def table2(law="normal", variance=0.25):
    """The global tests. `law` is normal, unimodal or bimodal, and `variance` is 0, 0.25, 0.5, 0.75 or 1."""
    gap = 0.0 if law == "normal" or variance == 0 else GAPS[law][variance]
    sd = np.sqrt(variance - 0.25 * 0.75 * gap**2)
    return _model28(mixture(60, 0.25, -gap, sd), mixture(60, 0.25, -gap, sd), 1)


def table3(trials=1, variance=0.0):
    """The test of the females' `variance` while the males' is 0.5, with 1, 2, 4 or 8 `trials`."""
    return _model28(np.sqrt(variance) * pm.Normal.dist(shape=60), np.sqrt(0.5) * pm.Normal.dist(shape=60), trials)


design = table2
