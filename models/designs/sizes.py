"""Correct models, for the size of every default p-value.

Each cluster has 8 rows, a binary covariate `z`, a trend `t` from −1 to 1, and a normal covariate `w` for each row.
"""

import numpy as np
import pymc as pm

from models.designs.common import cell, layout, standard
from models.designs.drikvandi import shapiro_wilk


def design(family="bernoulli", clusters=100, bootstrap="warp"):
    """`family` is bernoulli, poisson or gaussian."""
    d = layout(clusters, np.linspace(-1, 1, 8))
    d = d.assign(w=np.random.default_rng(clusters).normal(size=len(d)))
    z, t, w, b = d.z.to_numpy(), d.t.to_numpy(), d.w.to_numpy(), standard("normal", clusters)[d.cluster.to_numpy()]
    with pm.Model() as truth:
        {
            "bernoulli": lambda: pm.Bernoulli("y", logit_p=-0.5 + z + 0.7 * t + 0.3 * w + 1.7 * b),
            "poisson": lambda: pm.Poisson("y", pm.math.exp(0.5 + 0.4 * z + 0.3 * t + 0.2 * w + 0.6 * b)),
            "gaussian": lambda: pm.Normal("y", z + t + w + b, 1),
        }[family]()
    options = {"n_datasets": 1000, "bootstrap": bootstrap, "extra": shapiro_wilk}
    return cell("y ~ z + t + w + (1 | cluster)", d, family, truth, **options)
