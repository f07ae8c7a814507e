"""Correct models, for the size of every default p-value.

Each cluster has 8 rows, a binary covariate `z`, a trend `t` from −1 to 1, and a normal covariate `w` for each row.
"""

import numpy as np
import pymc as pm

from benchmarks.evidence.designs.common import cell, layout, standard
from benchmarks.evidence.designs.drikvandi import shapiro_wilk
from pmcheck.causes.table import UNDIRECTED

PAPERS_CHECKS = ["shape", *(check.name for check in UNDIRECTED)]
"""The default checks from the papers, and `shape`, which is compared with them. ../verdicts has the others."""


def _cell(effects, family, clusters, scale=1.0, **options):
    d = layout(clusters, np.linspace(-1, 1, 8))
    d = d.assign(w=np.random.default_rng(clusters).normal(size=len(d)))
    z, t, w = d.z.to_numpy(), d.t.to_numpy(), d.w.to_numpy()
    b = scale * standard("normal", clusters)[d.cluster.to_numpy()]
    with pm.Model() as truth:
        {
            "bernoulli": lambda: pm.Bernoulli("y", logit_p=-0.5 + z + 0.7 * t + 0.3 * w + 1.7 * b),
            "poisson": lambda: pm.Poisson("y", pm.math.exp(0.5 + 0.4 * z + 0.3 * t + 0.2 * w + 0.6 * b)),
            "gaussian": lambda: pm.Normal("y", z + t + w + b, 1),
        }[family]()
    return cell(f"y ~ z + t + w + {effects}", d, family, truth, n_datasets=1000, **options)


def design(family="bernoulli", clusters=100, bootstrap="warp"):
    """The default checks. `family` is bernoulli, poisson or gaussian."""
    return _cell("(1 | cluster)", family, clusters, bootstrap=bootstrap, extra=shapiro_wilk)


def optional(family="bernoulli", clusters=100, bootstrap="warp"):
    """The checks that run only if they are named."""
    tests = ["reconstruction", "conditional", "efendi"]
    return _cell("(1 | cluster)", family, clusters, bootstrap=bootstrap, tests=tests)


def components(family="bernoulli", clusters=100, absent="slope", bootstrap="warp"):
    """The variance tests, where the truth has no random `intercept` at all, or has one but no `slope` on `t`."""
    effects, scale = {"intercept": ("(1 | cluster)", 0.0), "slope": ("(t || cluster)", 1.0)}[absent]
    return _cell(effects, family, clusters, scale, bootstrap=bootstrap, tests="variance_components")
