"""Nested and crossed effects."""

import shutil
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import pmcheck
from benchmarks.speed.peers import glmm_fits, lme4_fits, timed
from benchmarks.speed.rows import apart, in_turns, row, table, verdict

MODELS = {
    "insteval": ("y ~ service + (1|s) + (1|d)", "gaussian"),
    "verbagg": ("r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)", "bernoulli"),
    "grouseticks": ("TICKS ~ factor(YEAR) + cHEIGHT + (1|BROOD) + (1|INDEX) + (1|LOCATION)", "poisson"),
}
NESTED = "y ~ x + w + (1 | school) + (1 | room)"
ROOMS = 5


def pupils(schools, per_room):
    """Binary rows in rooms in schools, with continuous covariates."""
    rng = np.random.default_rng(0)
    room = np.repeat(np.arange(schools * ROOMS), per_room)
    school = room // ROOMS
    x = rng.normal(size=len(room))
    w = rng.normal(size=schools)[school]
    effects = rng.normal(size=schools)[school] + 0.7 * rng.normal(size=schools * ROOMS)[room]
    y = rng.binomial(1, special.expit(-0.5 + x - 0.5 * w + effects))
    return pd.DataFrame({"y": y, "x": x, "w": w, "school": school, "room": room})


def time_verdict(name):
    """After a first run on some of the rows, which loads and compiles."""
    data = table(name)
    verdict(data.sample(400, random_state=0), *MODELS[name], bootstrap=0)
    taken, (report,) = timed(lambda rows: verdict(rows, *MODELS[name], bootstrap=0), [data])
    return {"seconds": taken, "loglik": report.fit.loglik}


def time_nested(schools, per_room):
    verdict(pupils(20, 4), NESTED, "bernoulli", bootstrap=0)
    data = pupils(schools, per_room)
    fitting, (fit,) = timed(lambda rows: pmcheck.fit(pmcheck.from_formula(NESTED, rows, "bernoulli")), [data])
    checking, _ = timed(partial(pmcheck.check, bootstrap=0, random_seed=1, cores=1, progressbar=False), [fit])
    return {"seconds": fitting + checking, "fit": fitting}


def by_lme4(name, data):
    formula, family = MODELS[name]
    y = data[formula.split()[0]]
    return lme4_fits(data, formula, family, 1, [(y == "Y" if name == "verbagg" else y).to_numpy(float)])


def insteval():
    if (data := table("insteval")) is not None:
        formula, family = MODELS["insteval"]
        y = [data["y"].to_numpy()]
        fit = partial(timed, lambda _: pmcheck.fit(pmcheck.from_formula(formula, data)).loglik, y)
        (ours, logliks), glmm = in_turns(fit, partial(glmm_fits, data, formula, family, 1, y, warm=False), rounds=3)
        row("fit, insteval", ours, "lme4", by_lme4("insteval", data), logliks, 0.05)
        row("fit, insteval", ours, "glmm", glmm, logliks, 0.05)


def verdicts():
    def whole(name):
        result = apart(time_verdict, name)
        return result["seconds"], result

    for name in ("grouseticks", "verbagg", "insteval"):
        if (data := table(name)) is not None:
            runs = [partial(whole, name), *[partial(by_lme4, name, data)] * bool(shutil.which("Rscript"))]
            (taken, ours), *lme4 = in_turns(*runs, rounds=4)
            work = f"verdict on {name}, `bootstrap=0`, in {ours['peak']:.2f} GB"
            row(work, taken, "lme4, fit alone", next(iter(lme4), None), [ours["loglik"]], 0.05)


def nested():
    whole = apart(time_nested, 10_000, 20)
    work = f"verdict on a million nested rows, in {whole['peak']:.2f} GB"
    for tenth, size in (("clusters", (1000, 20)), ("rows in each cluster", (10_000, 2))):
        row(
            work,
            whole["seconds"],
            f"10 × that on a tenth of the {tenth}",
            (10 * apart(time_nested, *size)["seconds"], []),
        )


SECTIONS = (insteval, verdicts, nested)
