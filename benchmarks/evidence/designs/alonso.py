"""Alonso, Litière and Molenberghs (2010), section 4: 500 data sets a cell.

The paper leaves some laws open. Here the power function is Beta(80, 1), the lognormal has log-mean 0, and the mixture
has weight 0.8 on its upper component and both SDs 1.2. That mixture was picked from seven to fit the paper's table.
"""

import numpy as np
import pymc as pm

from benchmarks.evidence.designs.common import autoregressive, cell, layout, logistic, mixture, standard

OPTIONS = {"tests": ["set", "mimt"], "large_sample": False, "n_datasets": 500}


def effects(law, variance, n):
    if law == "mixture":
        return mixture(n, 0.8, np.sqrt((variance - 1.2**2) / (0.8 * 0.2)), 1.2)
    if law == "lognormal":
        w = (1 + np.sqrt(1 + 4 * variance)) / 2  # the variance is w (w − 1), with w = exp(σ²)
        return pm.LogNormal.dist(0, np.sqrt(np.log(w)), shape=n) - np.sqrt(w)
    return np.sqrt(variance) * standard(law, n)


def table2(law="normal", variance=4, clusters=200):
    """Model 16. `law` is normal, power, discrete, mixture or lognormal; `variance` 4 or 32; 50 to 1000 clusters."""
    d = layout(clusters, [0, 1, 2, 4, 6, 8])
    b = effects(law, variance, clusters)
    truth = logistic((-8 + 2 * d.z + d.t).to_numpy() + b[d.cluster.to_numpy()])
    return cell("y ~ z + t + (1 | cluster)", d, "bernoulli", truth, bootstrap="warp", **OPTIONS)


def table3(fault="variance", first=1.0, second=2.0, clusters=500, last=1.0):
    """Model 17. `first` and `second` are the table's first two columns.

    They are σ₁ and σ₀ for the faults "variance" and "slope", and ρ and σ for "serial". The times run from 0 to
    `last`, which the paper states as 1. Intercept and slope are independent.
    """
    d = layout(clusters, np.linspace(0, last, 6))
    g, z, t = d.cluster.to_numpy(), d.z.to_numpy(), d.t.to_numpy()
    u, v = standard("normal", clusters), standard("normal", clusters)
    b = {
        "variance": lambda: np.where(z, first, second) * u[g],
        "slope": lambda: second * u[g] + first * t * v[g],
        "serial": lambda: second * autoregressive(clusters, 6, first),
    }[fault]()
    truth = logistic(-2 + z + 0.5 * t - 0.25 * z * t + b)
    return cell("y ~ z * t + (1 | cluster)", d, "bernoulli", truth, **OPTIONS)


design = table2
