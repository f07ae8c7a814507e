"""This tree against a checkout of another commit: `python -m benchmarks.regression path/to/checkout`.

Every measurement is processor time in a new process, and uses only the public interface, so it runs in either tree.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
CHECKS = [
    "shape", "heteroscedastic", "endogeneity", "slope", "serial", "dispersion", "gradient",
    "set", "mimt", "white", "asest", "determinant_log", "determinant_ratio", "determinant_trace",
]  # fmt: skip
"""Named, so that both trees do the same work whatever their defaults are."""
ROUNDS = 3
FEW, MANY = 20, 220
"""Replicates of two bootstraps. The difference of their times leaves out the work that is done once."""


def measure() -> dict[str, float]:
    """Seconds for each piece of work, with whichever pmcheck is first on the path."""
    import pymc as pm

    from pmcheck import PmcheckWarning, check, fit, from_formula

    warnings.simplefilter("ignore", PmcheckWarning)
    times = {}

    def timed(function, *args, **options):
        start = time.process_time()
        result = function(*args, **options)
        return time.process_time() - start, result

    toenail = from_formula("y ~ treat*month + (1|id)", pd.read_csv(ROOT / "models/data/toenail.csv"), "bernoulli")
    times["first toenail fit"], fitted = timed(fit, toenail)

    def bootstrap(count):
        return timed(check, fitted, tests=CHECKS, bootstrap=count, random_seed=0, cores=1, progressbar=False)[0]

    bootstrap(FEW)
    times["toenail replicate, 14 checks"] = (bootstrap(MANY) - bootstrap(FEW)) / (MANY - FEW)
    for family in ("mixture(3)", "snp(2)", "npmle"):
        times[f"toenail with {family}"] = timed(fit, toenail, re_family=family)[0]

    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(100), 10)
    design = rng.normal(size=(len(group), 50))
    mean = np.exp(1 + 0.05 * design.sum(axis=1) + 0.5 * rng.normal(size=100)[group])

    def rate(columns):
        effects = pm.Normal("u", pm.Normal("a"), pm.HalfNormal("sd"), shape=100)
        return pm.math.exp(design[:, :columns] @ pm.Normal("b", shape=columns) + effects[group])

    with pm.Model() as wide:
        pm.Poisson("y", rate(50), observed=rng.poisson(mean))
    times["Poisson with 50 coefficients"] = timed(fit, wide)[0]
    with pm.Model() as inflated:
        counts = rng.negative_binomial(3, 3 / (3 + mean)) * (rng.random(len(group)) < 0.7)
        psi, alpha = pm.Beta("psi", 2, 2), pm.Gamma("alpha", 4, 1)
        pm.ZeroInflatedNegativeBinomial("y", psi=psi, mu=rate(2), alpha=alpha, observed=counts)
    times["zero-inflated negative binomial"] = timed(fit, inflated)[0]
    return times


def _measure_in(tree: Path) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-P", __file__], env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def compare(other: Path) -> None:
    """Print each tree's fastest round. They take turns, and the first round may also have to warm numba's cache."""
    if not (other / "pmcheck" / "__init__.py").is_file():
        raise SystemExit(f"{other} is not a checkout of pmcheck.")
    rounds = [(_measure_in(ROOT), _measure_in(other.resolve())) for _ in range(ROUNDS)]
    for work in rounds[0][0]:
        ours, theirs = (min(times[work] for times in tree) for tree in zip(*rounds, strict=True))
        print(f"| {work} | {1000 * ours:.4g} ms | {other.name} | {1000 * theirs:.4g} ms | {theirs / ours:.3g} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        compare(Path(sys.argv[1]))
    else:
        print(json.dumps(measure()))
