"""Nested and crossed effects."""

import pmcheck
from benchmarks.peers import glmm_fits, lme4_fits, timed
from benchmarks.rows import row, table
from pmcheck.calibration import parallel


def insteval():
    if (data := table("insteval")) is not None:
        formula, y = "y ~ service + (1|s) + (1|d)", [data["y"].to_numpy()]
        with parallel.one_thread():
            ours, logliks = timed(lambda _: pmcheck.fit(pmcheck.from_formula(formula, data)).loglik, y)
        row("fit, insteval", ours, "lme4", lme4_fits(data, formula, "gaussian", 1, y), logliks, 0.05)
        row("fit, insteval", ours, "glmm", glmm_fits(data, formula, "gaussian", 1, y, warm=False), logliks, 0.05)


SECTIONS = (insteval,)
