"""A refusal advises sampling just where the draws would give a verdict."""

import numpy as np
import pymc as pm
import pytest

import pmcheck

GROUP, ITEM = np.divmod(np.arange(60), 6)
Y = np.random.default_rng(0).normal(size=60)


def refusal(model):
    with pytest.raises(pmcheck.UnsupportedModelError) as caught:
        pmcheck.check(model, progressbar=False)
    return str(caught.value)


@pytest.mark.parametrize("has_effects", [False, True])
def test_sampling_is_advised_only_if_there_are_effects_beside_a_field(has_effects):
    with pm.Model() as model:
        mean = pm.AR("series", [0.5], pm.HalfNormal("step"), init_dist=pm.Normal.dist(), shape=6)[ITEM]
        mean += pm.Normal("u", 0, pm.HalfNormal("tau"), shape=10)[GROUP] if has_effects else 0
        pm.Normal("y", mean, observed=Y)
    assert ("idata=idata" in refusal(model)) == has_effects


def test_sampling_is_advised_for_a_kink_among_crossed_effects():
    with pm.Model() as model:
        mean = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=10)[GROUP]
        pm.Laplace("y", mean + pm.Normal("v", 0, pm.HalfNormal("omega"), shape=6)[ITEM], 1, observed=Y)
    assert "kink" in (message := refusal(model)) and "idata=idata" in message


def test_regression_coefficients_are_not_offered_as_effects():
    with pm.Model() as model:
        pm.Normal("y", pm.math.dot(np.vander(Y, 6), pm.Normal("beta", shape=6)), observed=Y)
    assert "effects=" not in refusal(model)
