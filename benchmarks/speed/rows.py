"""What every section of the table uses: the data, the timing and the rows."""

import importlib
import json
import os
import re
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pmcheck
from benchmarks.speed.peers import timed
from pmcheck import parallel

ROOT = Path(__file__).parents[2]


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def row(work, ours, peer, theirs, logliks=None, tolerance=0.0):
    """`theirs` is the peer's seconds and log-likelihoods. Ours may be higher, where the peer stopped short."""
    if theirs is None:
        return print(f"| {work} | {seconds(ours)} | {peer} | not installed | |")
    gaps = np.array(logliks[: len(theirs[1])]) - theirs[1] if logliks is not None else np.zeros(1)
    if abs(np.median(gaps)) > tolerance or gaps.min() < -10 * tolerance:
        raise SystemExit(f"{work}: the log-likelihoods differ from {peer}'s by {gaps}")
    print(f"| {work} | {seconds(ours)} | {peer} | {seconds(theirs[0])} | {theirs[0] / ours:.3g} |", flush=True)


def table(name):
    """Tables that are not distributed with pmcheck are looked for in the folder that PMCHECK_DATA names."""
    folder = Path(os.environ.get("PMCHECK_DATA", ROOT / "models"))
    found = [*ROOT.glob(f"models/data/{name}.csv"), *folder.rglob(f"{name}.csv")]
    if not found:
        print(f"| {name} | not run: set PMCHECK_DATA to a folder that holds {name}.csv | | | |")
    return pd.read_csv(found[0]) if found else None


def replicates(data, formula, family, count):
    """Simulated responses, and a function that times our refits to them."""
    fit = pmcheck.fit(pmcheck.from_formula(formula, data, family))
    responses = [fit.simulate(seed) for seed in range(count)]
    fit.refit(responses[0])
    return fit, responses, lambda: timed(lambda y: fit.refit(y).loglik, responses)


def in_turns(*runs, rounds=5):
    """Each run's result in its fastest round. Taking turns keeps a busy spell from falling on one of them alone."""
    with parallel.one_thread():
        results = [[run() for run in runs] for _ in range(rounds)]
    return [min(column, key=lambda result: result[0]) for column in zip(*results, strict=True)]


def wall(*command, **environment):
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # or every import compiles its source, which users' do not
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, cwd=ROOT, env=os.environ | environment)
    return time.perf_counter() - start


def apart(job, *arguments):
    """The dictionary that a job returns in a process of its own, with that process's `peak` memory in GB."""
    program = f"from benchmarks.speed.rows import answer; answer({job.__module__!r}, {job.__name__!r}, {arguments!r})"
    return json.loads(subprocess.run([sys.executable, "-c", program], capture_output=True, check=True, cwd=ROOT).stdout)


def answer(module, job, arguments):
    warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
    with parallel.one_thread():
        result = getattr(importlib.import_module(module), job)(*arguments)
    if sys.platform == "linux":  # where ru_maxrss starts at the size of the parent
        peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(result | {"peak": peak / 1e9}))


def verdict(data, formula, family, **options):
    """From the table to the report, on one core."""
    model = pmcheck.from_formula(formula, data, family)
    return pmcheck.check(model, cores=1, progressbar=False, **{"random_seed": 1} | options)
