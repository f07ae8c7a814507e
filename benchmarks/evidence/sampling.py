"""Run the studies behind docs/evidence/sampling.md, and write their tables into that page."""

import functools

import arviz as az
import numpy as np
import pymc as pm

import pmcheck
from benchmarks.evidence import pages, sbc
from models import toenail

FAMILIES = "normal", "t", "mixture(2)", "mixture(3)", "snp(2)"
RUN = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
LONG = 5000
PYMC = pm.__version__.partition(".")[0]


@functools.cache
def posterior(family):
    return pmcheck.fit(toenail.model(), re_family=family).sample(**RUN)


def worst_fixed_effect(family):
    idata = posterior(family)
    ess = float(az.ess(idata, var_names=["beta"])["beta"].min())
    r_hat = float(az.rhat(idata, var_names=["beta"])["beta"].max())
    return [f"{ess:,.0f}", f"{r_hat:.3f}", int(idata["sample_stats"]["diverging"].sum())]


def mixing(options):
    yield ["family", "bulk ESS", "R-hat", "divergent"]
    for family in FAMILIES:
        (cells,) = pages.records(f"mixing-{PYMC}-{family}", lambda _, name=family: worst_fixed_effect(name), 1, options)
        yield [f"`{family}`", *cells]


def differences(_):
    """In units of their Monte Carlo error. If the samplers agree, these are standard normal."""
    theirs = pm.sample(LONG, model=toenail.model(), nuts_sampler="pymc", compute_convergence_checks=False, **RUN)
    tables = [az.summary(idata, round_to=8) for idata in (posterior("normal"), theirs)]
    rows = []
    for column, label in (("mean", "means"), ("sd", "standard deviations")):
        z = (tables[0][column] - tables[1][column]) / np.hypot(*(table[f"mcse_{column}"] for table in tables))
        is_effect = z.index.str.startswith("b[")
        effects, parameters = z[is_effect].abs(), z[~is_effect].abs()
        rows.append([label, f"{(effects**2).mean() ** 0.5:.2f}", f"{effects.max():.1f}", f"{parameters.max():.1f}"])
    return rows


def agreement(options):
    yield ["of the", "294 effects, root mean square", "294 effects, largest", "5 parameters, largest"]
    yield from pages.records(f"agreement-{PYMC}", differences, 1, options)[0]


def calibration(options):
    yield ["family", "data sets", "quantities", "smallest p", "largest p"]
    for family in sbc.FAMILIES:
        found = pages.records(f"ranks-{family}", functools.partial(sbc.ranks, family), options.datasets or 200, options)
        p_values = sbc.uniformity(found)
        yield [f"`{family}`", len(found), len(p_values), f"{min(p_values):.2f}", f"{max(p_values):.2f}"]


TABLES = {f"mixing_pymc{PYMC}": mixing, "agreement": agreement, "calibration": calibration}

if __name__ == "__main__":
    pages.main("sampling", __doc__, TABLES, "sampling.md")
