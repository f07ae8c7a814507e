"""Alonso, Litière and Molenberghs (2010), section 4: 500 data sets a cell.

The paper leaves some laws open. Here the lognormal has log-scale SD 1, the power function is Beta(5, 1), and the
mixture has weights ¼ and ¾ with means four of its components' SDs apart.
"""

import numpy as np

from benchmarks.evidence.designs.common import autoregressive, cell, layout, logistic, standard

OPTIONS = {"tests": ["set", "mimt"], "large_sample": False, "n_datasets": 500}


def table2(law="normal", variance=4, clusters=200):
    """Model 16. `law` is normal, power, discrete, mixture or lognormal; `variance` 4 or 32; 50 to 1000 clusters."""
    d = layout(clusters, [0, 1, 2, 4, 6, 8])
    b = np.sqrt(variance) * standard(law, clusters)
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
