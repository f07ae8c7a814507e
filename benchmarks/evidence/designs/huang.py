"""Huang (2009), sections 4.1 and 5: 300 data sets a cell, in clusters of 8."""

import numpy as np
from scipy import stats

import pmcheck
from benchmarks.evidence.designs.common import autoregressive, cell, layout, logistic, standard
from pmcheck.checks.reconstruction import Contrast
from pmcheck.errors import NotApplicable

ZERO = 1e-4
"""A variance below this counts as estimated at zero."""


def _effects(case, d, slope):
    g, z, t, n = d.cluster.to_numpy(), d.z.to_numpy(), d.t.to_numpy(), d.cluster.nunique()
    return {
        "I": lambda: 3 * standard("chi-squared", n)[g],  # a centred Gamma(1, 1)
        "II": lambda: np.where(z, 0.5, 3) * standard("normal", n)[g],
        "III": lambda: 0.5 * standard("normal", n)[g] + slope * t * standard("normal", n)[g],
        "IV": lambda: 3 * autoregressive(n, 8, 0.5),
        "V": lambda: 3 * standard("normal", n)[g],
    }[case]()


def _options(case, time="t", zeros=False):
    def published(fit):
        """T², and the t statistic of each parameter. Like the paper, it compares the SD and not the variance."""
        try:
            test = pmcheck.checks.Reconstruction(time, subgroups=4 if case == "IV" else 2).bind(fit)
        except NotApplicable:
            return {}
        if (c := test.contrast(fit)) is None:
            return {}
        power = np.array([0.5 if name.startswith("var(") else 1.0 for name in test.names])
        estimates = np.array([c.observed, c.reconstructed])
        at_zero = {"zero": float(estimates[1, power < 1].min() > ZERO)} if zeros else {}  # a p-value of 0 counts it
        slopes = power * estimates ** (power - 1)
        c = Contrast(*estimates**power, c.influence * slopes[:, None], c.kept_information)
        t = (c.reconstructed - c.observed) / np.sqrt(c.covariance.diagonal())
        each = dict(zip(test.names, 2 * stats.t.sf(np.abs(t), fit.n_clusters - len(t)), strict=True))
        return {**each, "T2": test.published(fit, c.t_squared), **at_zero}

    return {"tests": [], "extra": published, "n_datasets": 300}


def table2(case="I", clusters=300, slope=2.0):
    """Model 8. The effects are skewed (I), of unequal variance (II), with a slope (III), serial (IV) or right (V)."""
    d = layout(clusters, np.linspace(0, 1, 8))
    truth = logistic((-2 + d.z + 0.5 * d.t - 0.25 * d.z * d.t).to_numpy() + _effects(case, d, slope))
    return cell("y ~ z * t + (1 | cluster)", d, "bernoulli", truth, **_options(case))


def table3(slope=2.0, clusters=100):
    """Case III, with the slope's SD at 0.5, 1, 2 or 3, in 100 or 300 clusters."""
    return table2("III", clusters, slope) | _options("III", zeros=True)


def section5(case="V", beta2=2.0, right=False, clusters=300):
    """Wrong fixed effects, in case III or V, with `beta2` 0.5 or 2.

    The truth has β₂t², and the model has t unless it is `right`. The paper describes a wrong functional form with
    four parameters; the square is this package's choice.
    """
    d = layout(clusters, np.linspace(0, 1, 8))
    d = d.assign(square=d.t**2)
    truth = logistic((-2 + d.z + beta2 * d.square).to_numpy() + _effects(case, d, 2.0))
    time = "square" if right else "t"
    return cell(f"y ~ z + {time} + (1 | cluster)", d, "bernoulli", truth, **_options(case, time))


design = table2
