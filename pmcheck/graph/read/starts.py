"""Find a start at which the likelihood is not zero, where the centres of the priors give none."""

from __future__ import annotations

import numpy as np

from pmcheck.graph.read.verify import own_density
from pmcheck.hierarchy.normal_form import Hierarchy

MOVES = np.outer([1, -1], 10.0 ** np.arange(-6, 6.5, 0.5)).ravel()
"""Those that are tried for each parameter without bounds."""
MAX_WORK = 2e8
"""Rows × trials. The parameters come in the model's order, which usually has the intercept early."""


def valid_start(hierarchy: Hierarchy) -> np.ndarray:
    """An inverse or an identity link, say, is undefined at a predictor of zero. Moving the intercept mends that."""
    start = hierarchy.parameters.start
    z = hierarchy.general.latent_start if hierarchy.general else np.zeros(hierarchy.n_latents)

    def loglik(theta: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(
                np.nan_to_num(own_density(hierarchy, theta, z).sum(), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            )

    if loglik(start) > -np.inf:
        return start
    axes = np.eye(len(start))[~hierarchy.parameters.bounded][: 1 + int(MAX_WORK / len(MOVES) / len(hierarchy.design))]
    return max([start, *(start + move * axis for axis in axes for move in MOVES)], key=loglik)
