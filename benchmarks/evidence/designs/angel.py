"""Angel et al. (2024), sections 4 and 5: 10,000 data sets a cell.

The paper does not give its times; these are seven, from 0 to 3. Its labels for the cases differ from section to
section, so the cases follow the descriptions in section 5.
"""

import numpy as np
import pymc as pm

from benchmarks.evidence.designs.common import autoregressive, cell, layout

G = np.array([[0.536, 0.569], [0.569, 0.888]])
MODELS = {
    "correct": "y ~ t + square + (t | cluster)",
    "I": "y ~ t + (t | cluster)",  # no quadratic term
    "II": "y ~ t + (1 | cluster)",  # nor a random slope
    "III": "y ~ t + square + (t || cluster)",  # independent effects
    "IVa": "y ~ t + square + (t | cluster)",  # the true errors are AR(1) with ρ = 0.9
    "IVb": "y ~ t + square + (t | cluster)",  # as IVa, and the truth has no random slope
}


def design(case="I", clusters=100, test="asest_published"):
    """`case` is correct, I, II, III, IVa or IVb. `test` may also be asest."""
    d = layout(clusters, np.linspace(0, 3, 7))
    d = d.assign(square=d.t**2)
    g, t = d.cluster.to_numpy(), d.t.to_numpy()
    b = pm.Normal.dist(shape=(clusters, 2)) @ np.linalg.cholesky(G).T
    effects = b[g, 0] if case == "IVb" else b[g, 0] + b[g, 1] * t
    errors = np.sqrt(0.404) * autoregressive(clusters, 7, 0.9 if case in ("IVa", "IVb") else 0.0)
    with pm.Model() as truth:
        pm.Deterministic("y", 2.451 + 1.390 * t + 0.548 * t**2 + effects + errors)
    options = {"bootstrap": "warp", "large_sample": test == "asest"}
    return cell(MODELS[case], d, "gaussian", truth, tests=test, n_datasets=10_000, **options)
