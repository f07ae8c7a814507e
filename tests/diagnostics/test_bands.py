"""The bands and their plots. `benchmarks/evidence/residual_bands.py` measures their level for other responses."""

import types

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import pmcheck
from pmcheck.diagnostics.bands import mean_band, qq_band, quartile_band
from pmcheck.diagnostics.quantiles import Marginal

ROWS = np.arange(200)
BANDS = {
    "qq": lambda q: qq_band(q, ROWS)[1],
    "quartiles": lambda q: quartile_band(q, np.split(ROWS, [2, 100])),
    "means": lambda q: mean_band(q, ROWS, ROWS // 5),
}
SETS = 1000


def assert_level(crossed):
    """Within four standard errors of 5%."""
    assert np.mean(crossed) == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / len(crossed)))


def summaries(name, sets):
    """What each band shows of data sets, worked out without it."""
    if name == "means":
        return sets.reshape(len(sets), -1, 5).mean(axis=2)
    if name == "qq":
        return np.sort(sets)
    ranks = [0, 1, 1], [24, 49, 73], [24, 49, 75]
    return np.stack([np.sort(part)[:, k] for part, k in zip(np.split(sets, [2, 100], axis=1), ranks, strict=True)], 1)


def crossings(band, values):
    return ((values < band.lower) | (values > band.upper)).reshape(len(values), -1).any(axis=1)


@pytest.mark.parametrize("name", BANDS)
def test_bands_allow_for_an_estimated_mean_and_variance(name):
    """A studentised normal sample moves by −1/√n with the mean's standard error, and by −x/√2n with the scale's.

    Bands are meant to be crossed in 2% to 7%.
    """
    sets = stats.zscore(np.random.default_rng(0).normal(size=(10 * SETS, len(ROWS))), axis=1)
    slopes = -np.column_stack([np.ones(len(ROWS)), sets[0] / np.sqrt(2)]) / np.sqrt(len(ROWS))
    band = BANDS[name](types.SimpleNamespace(scores=sets[0], slopes=slopes, has_normal_errors=True))
    np.testing.assert_allclose(band.values, summaries(name, sets)[0])
    assert 0.02 <= crossings(band, summaries(name, sets)).mean() <= 0.07


@pytest.mark.parametrize("name", BANDS)
def test_marginal_bands_allow_for_dependence(name):
    rng = np.random.default_rng(0)
    sets = 0.6 * rng.normal(size=(3 * SETS, len(ROWS))) + 0.8 * rng.normal(size=(3 * SETS, 40))[:, ROWS // 5]
    band = BANDS[name](Marginal(sets[SETS:], sets[0], None))
    assert_level(crossings(band, summaries(name, sets[:SETS])))


def test_slopes_are_those_of_the_closed_form(formula_fit):
    """One standard error in the grand mean moves the innovations by a unit vector, along L⁻¹1."""
    found = pmcheck.residuals(formula_fit("pastes", "strength ~ 1 + (1 | batch)"))
    variances = found.source.summary(variances=True)["estimate"].iloc[1:]
    ones = np.linalg.solve(np.linalg.cholesky(variances.iloc[0] + variances.iloc[1] * np.eye(6)), np.ones(6))
    direction = np.tile(ones, 10) / np.linalg.norm(np.tile(ones, 10))
    move = np.linalg.lstsq(found.quantiles.slopes, direction)[0]
    assert np.linalg.norm(move) == pytest.approx(1, abs=0.02)
    assert np.linalg.norm(found.quantiles.slopes @ move - direction) < 0.02


@pytest.fixture(scope="module")
def seizures(dataset):
    data = dataset("epil")
    data["subject"] = "$\\" + data["subject"].astype(str) + "^$"  # matplotlib would fail to read it as mathematics
    data["trt"] = "$\\" + data["trt"] + "^$"
    return pmcheck.residuals(pmcheck.fit(pmcheck.from_formula("y ~ lbase + trt + (1 | subject)", data, "poisson")))


@pytest.mark.parametrize("against", ["fitted", "normal", "time", "cluster", "subject", "lbase", "trt"])
def test_plots_draw_on_the_given_axes(seizures, against):
    figure, ax = plt.subplots()
    assert pmcheck.plot_residuals(seizures, against, ax) is ax
    figure.canvas.draw()
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    assert plt.get_fignums() == [figure.number]


def test_the_older_plots_take_counts(seizures):
    assert pmcheck.plot_residual_qq(seizures).get_title().endswith("outside the band")
    assert pmcheck.plot_marginal_residuals(seizures).get_ylabel() == "quantile residual"
    assert sum(bar.get_width() * bar.get_height() for bar in pmcheck.plot_residual_histogram(seizures).patches) > 0.99


def test_an_unknown_name_lists_the_choices(seizures):
    with pytest.raises(pmcheck.DataError, match="lbase, trt"):
        pmcheck.plot_residuals(seizures, "dose")


def test_an_omitted_covariate_leaves_the_band(dataset, formula_fit):
    fit = formula_fit("toenail", "y ~ treat + (1 | id)", "bernoulli")
    assert pmcheck.plot_residuals(fit, dataset("toenail")["month"]).get_title().endswith("outside the band")
