"""Print the table of docs/evidence/speed.md, or some sections: `python -m benchmarks.speed toenail small`."""

import os
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import pmcheck
from benchmarks.speed import groupings, likelihoods, scale
from benchmarks.speed.peers import glmm_fits, lme4_fits, lme4_with_dharma, timed
from benchmarks.speed.regression import QUIET, compare, model
from benchmarks.speed.rows import in_turns, replicates, row, table, verdict, wall
from benchmarks.speed.sampling import from_draws, sampling
from benchmarks.speed.scale import FORMULA, continuous
from pmcheck import parallel
from pmcheck.calibration.bootstrap import Replicate
from pmcheck.calibration.run import calibrate
from pmcheck.causes.table import choose_checks

TOENAIL = "y ~ treat*month + (1|id)"


def verdict_on_toenail():
    """How soon the bootstrap stops depends on the seed, so the default's time is the mean over eight."""

    def run(seed, **options):
        return timed(lambda seed: verdict(data, TOENAIL, "bernoulli", random_seed=seed, **options), [seed])

    data = table("toenail")
    with parallel.one_thread():
        verdict(table("epil"), "y ~ trt + (1|subject)", "poisson", bootstrap=1)  # the start-up, on another likelihood
        first, _ = run(1, bootstrap=0)
    runs = partial(run, 1, bootstrap=0), lambda: lme4_with_dharma(data, TOENAIL) or (0, None)
    (without, _), theirs, *by_seed = in_turns(*runs, *(partial(run, seed) for seed in range(1, 9)), rounds=6)
    default, reports = np.mean([taken for taken, _ in by_seed]), [report for _, (report,) in by_seed]
    peer = "glmer and DHARMa", theirs if theirs[0] else None
    refits = np.mean([max(found["refits"] for found in report.details.values()) for report in reports])
    row(f"verdict on toenail, by default ({refits:.0f} refits)", default, *peer)
    row("verdict on toenail, `bootstrap=0`", without, *peer)
    row("the same, the first time in a process", first, *peer)


def toenail():
    data = table("toenail")
    fit, responses, refits = replicates(data, TOENAIL, "bernoulli", 20)
    outcomes = calibrate(fit, choose_checks(None), 1, 0).outcomes
    job = Replicate(fit, {k: o.test for k, o in outcomes.items()}, {k: o.reference for k, o in outcomes.items()}, 0)
    bootstrap = partial(timed, lambda n: parallel.run_all(job, n, "", 1, None, False), [150])
    (ours, _), glmm = in_turns(bootstrap, partial(glmm_fits, data, TOENAIL, "bernoulli", 25, responses), rounds=8)
    lme4, logliks = lme4_fits(data, TOENAIL, "bernoulli", 25, responses[:5]), refits()[1]
    work = "toenail: simulate, refit and all default statistics"
    row(work, ours / 150, "glmm, refit alone", glmm, logliks, 0.1)
    row(work, ours / 150, "lme4, refit alone", lme4, logliks, 0.1)

    def on(cores):
        start = time.perf_counter()
        parallel.run_all(job, 999, "", cores, None, False)
        return time.perf_counter() - start, []

    (two, _), one = in_turns(partial(on, 2), partial(on, 1), rounds=3)
    row("999 toenail replicates on two cores", two, "one core", one)


def distinct():
    for family in ("bernoulli", "poisson"):
        data = continuous(300, family)
        _, responses, refits = replicates(data, FORMULA, family, 20)
        (ours, logliks), glmm = in_turns(refits, partial(glmm_fits, data, FORMULA, family, 25, responses), rounds=3)
        row(f"refit, 300 distinct clusters, {family}", ours, "glmm", glmm, logliks, 0.005)


def small():
    for name, formula, family, count in (
        ("sleepstudy", "Reaction ~ Days + (Days|Subject)", "gaussian", 1000),
        ("salamander_mating", "y ~ ws_female*ws_male + (1|female) + (1|male)", "bernoulli", 60),
    ):
        if (data := table(name)) is not None:
            fit, responses, _ = replicates(data, formula, family, count)
            flat = [fit.hierarchy.simulator.flattened(y) for y in responses]  # as the bootstrap holds them
            refits = partial(timed, lambda y, fit=fit: fit.refit_flat(y).loglik, flat)
            (ours, logliks), glmm = in_turns(refits, partial(glmm_fits, data, formula, family, 1, responses))
            row(f"refit, {name}", ours, "glmm", glmm, logliks, 0.05)
            row(f"refit, {name}", ours, "lme4", lme4_fits(data, formula, family, 1, responses[:10]), logliks, 0.05)


def after_the_verdict():
    def seconds(operation, name, **options):
        made = model(name, table(name))
        return timed(lambda seed: operation(made, random_seed=seed, **QUIET, **options), [1])

    seconds(pmcheck.sensitivity, "toenail")  # it compiles
    checks = [seconds(pmcheck.check, "toenail", bootstrap="auto") for _ in range(2)]
    row(
        "`sensitivity` on toenail",
        seconds(pmcheck.sensitivity, "toenail")[0],
        "20 default checks",
        (20 * min(c[0] for c in checks), []),
    )
    for name in ("toenail", "sleepstudy", "epil"):
        runs = partial(seconds, pmcheck.mend, name), partial(seconds, pmcheck.check, name, bootstrap=0)
        (ours, (mending,)), (first, _) = in_turns(*runs, rounds=4)
        k = len(mending.findings)
        row(f"`mend` on {name}, {k} steps", ours, f"{2 * (k + 1)} × its first check", (2 * (k + 1) * first, []))


def startup():
    command = sys.executable, "-m", "pmcheck", "check", "models/toenail.py", "--bootstrap", "0"

    def cold():
        with tempfile.TemporaryDirectory() as folder:
            return wall(*command, NUMBA_CACHE_DIR=folder), []

    runs = lambda: (wall(sys.executable, "-c", "import pymc"), []), lambda: (wall(*command), []), cold
    bare, (warm, _), (first, _) = in_turns(*runs, rounds=3)
    row("`pmcheck check --bootstrap 0`, warm cache", warm, "`import pymc`", bare)
    row("the same, cold cache", first, "`import pymc`", bare)


def baseline():
    """Against a checkout of another commit, in the folder that PMCHECK_BASELINE names."""
    if folder := os.environ.get("PMCHECK_BASELINE"):
        compare(Path(folder))
    else:
        print("| another commit | not run: set PMCHECK_BASELINE to a checkout of it | | | |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
    every = [verdict_on_toenail, toenail, distinct, small, *groupings.SECTIONS, *likelihoods.SECTIONS, *scale.SECTIONS]
    sections = {
        section.__name__: section for section in [*every, after_the_verdict, startup, sampling, from_draws, baseline]
    }
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {' '.join(sections)}.")
    print("| work | pmcheck | peer | peer's time | peer ÷ pmcheck |\n|---|--:|---|--:|--:|")
    for name in sys.argv[1:] or sections:
        sections[name]()
