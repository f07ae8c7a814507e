"""A sample whose clusters' Hessians are too many to keep is read in pieces, which must change nothing."""

import numpy as np
import pandas as pd
import pytest

import pmcheck
from pmcheck.integration import marginal


def in_pieces(monkeypatch, fit):
    monkeypatch.setattr(marginal, "MAX_HESSIAN_CELLS", 0)
    monkeypatch.setattr(marginal, "PIECE_SIZE", 10 * fit.n_params**2)


def test_pieces_give_the_whole_samples_derivatives(monkeypatch):
    fit = pmcheck.fit(
        pmcheck.from_formula("y ~ trt + period + lbase + (1 | subject)", "models/data/epil.csv", "poisson")
    )
    left, right = np.random.default_rng(0).normal(size=(2, fit.n_params, fit.n_params))

    def derivatives():
        new = fit.posterior.given(fit.responses)  # it seeks its modes from zero, as a piece does
        found = new.information, new.scores, new.hessian_forms(left, right), new.hessian_traces(left + left.T)
        return found, len(list(new.derivatives_in_pieces()))

    expected, one = derivatives()
    in_pieces(monkeypatch, fit)
    found, several = derivatives()
    assert one == 1 < several
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


@pytest.mark.slow
def test_a_verdict_in_pieces_is_the_same_and_keeps_no_hessians(monkeypatch):
    model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")

    def results():
        fit = pmcheck.fit(model, estimator="reml")
        report = pmcheck.check(fit, bootstrap=0, random_seed=1)
        return fit, [fit.summary(), report.table, pmcheck.influence(fit, bootstrap=0, refits=0)]

    whole, expected = results()
    in_pieces(monkeypatch, whole)
    fit, found = results()
    assert fit.marginal._derivatives is None
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)
