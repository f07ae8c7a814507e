"""Drikvandi, Verbeke and Molenberghs (2017), section 7: 1000 data sets a cell.

`law` is normal, chi-squared, lognormal or F, and `rows` is 10 or 15. The covariates are drawn once for each size.
"""

import numpy as np
from scipy import stats

import pmcheck
from benchmarks.evidence.designs.common import cell, layout, logistic, standard
from pmcheck.errors import NotApplicable


def _model7(law, clusters, rows, draw=0, **options):
    rng = np.random.default_rng([clusters, rows, draw] if draw else [clusters, rows])
    d = layout(clusters, range(rows))
    d = d.assign(x=rng.uniform(1, 5, len(d)), w=rng.uniform(1, 2, len(d)))
    truth = logistic((2 - 2 * d.x + d.w).to_numpy() + 3 * standard(law, clusters)[d.cluster.to_numpy()])
    return cell("y ~ x + w + (1 | cluster)", d, "bernoulli", truth, n_datasets=1000, **options)


def asymptotic_gradient(fit):
    """T and T*, each by the paper's reference distribution."""
    try:
        test = pmcheck.checks.Gradient().bind(fit)
    except NotApplicable:  # the variance is estimated as zero
        return {}
    details = test.details(fit, np.empty((0, 1)))
    return {"T": test.published(fit, details["T"]), "T*": details["p_T_star"]}


def shapiro_wilk(fit):
    """The usual test of normality, on the predicted effects."""
    posterior = fit.posterior
    return {"shapiro_wilk": stats.shapiro(posterior.likelihood.predicted_latents(posterior.theta)).pvalue}


def table1(law="chi-squared", clusters=200, rows=10, draw=0):
    """The asymptotic tests, for 100 to 1000 clusters. D is `conditional`; `draw` picks the covariates."""
    tests = ["determinant_trace", "conditional"]
    return _model7(law, clusters, rows, draw, tests=tests, large_sample=False, extra=asymptotic_gradient)


def table2(law="chi-squared", clusters=100, rows=10, bootstrap=200):
    """The bootstrap tests, for 30, 50, 80 or 100 clusters. T is `gradient` and E is `efendi`."""
    return _model7(law, clusters, rows, tests=["gradient", "efendi"], large_sample=False, bootstrap=bootstrap)


def whole_report(law="chi-squared", clusters=100, rows=10):
    """The default report with refits, on a design of Table 2."""
    return _model7(law, clusters, rows, bootstrap="warp", large_sample=False)


def predicted_effects(clusters=100, rows=10):
    """The Shapiro-Wilk test where the model is right."""
    return _model7("normal", clusters, rows, tests=[], extra=shapiro_wilk)


design = table1
