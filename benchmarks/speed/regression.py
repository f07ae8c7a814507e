"""This tree against another commit: `python -m benchmarks.speed.regression path/to/checkout [SECTION ...]`.

Every measurement is processor time in a new process, and uses only the public interface, so it runs in either tree.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pmcheck

ROOT = Path(__file__).resolve().parents[2]
CHECKS = [
    "shape", "heteroscedastic", "endogeneity", "slope", "serial", "dispersion", "gradient",
    "set", "mimt", "white", "asest", "determinant_log", "determinant_ratio", "determinant_trace",
]  # fmt: skip
"""Named, so that both trees do the same work whatever their defaults are."""
MODELS = {
    "toenail": ("y ~ treat*month + (1|id)", "bernoulli"),
    "verbagg": ("r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)", "bernoulli"),
    "insteval": ("y ~ service + (1|s) + (1|d)", "gaussian"),
}
SMALL = {
    "sleepstudy": ("Reaction ~ Days + (1|Subject)", "gaussian"),
    "epil": ("y ~ trt + lbase + (1|subject)", "poisson"),
    "framingham_cholesterol": ("cholst ~ sex + age + year + (year|newid)", "gaussian"),
    "grouseticks": ("TICKS ~ factor(YEAR) + cHEIGHT + (1|LOCATION/BROOD)", "poisson"),
}
QUIET = {"cores": 1, "progressbar": False}
ROUNDS = 3
REFITS = 199
"""The default bootstrap stops by chance, so the trees get a fixed number."""
FEW, MANY = 20, 220
"""Replicates of two bootstraps. The difference of their times leaves out the work that is done once."""


def timed(function, *args, **options):
    start = time.process_time()
    result = function(*args, **options)
    return time.process_time() - start, result


def table(name: str) -> pd.DataFrame | None:
    """Tables that are not distributed with pmcheck are looked for in the folder that PMCHECK_DATA names."""
    folder = Path(os.environ.get("PMCHECK_DATA", ROOT / "models"))
    found = [*ROOT.glob(f"models/data/{name}.csv"), *folder.rglob(f"{name}.csv")]
    return pd.read_csv(found[0]) if found else None


def model(name, data):
    formula, family = (MODELS | SMALL)[name]
    return pmcheck.from_formula(formula, data, family)


def verdicts() -> dict[str, float]:
    """From the table to the report, after a first run on some of the rows, which loads and compiles."""

    def verdict(name, data, bootstrap):
        return pmcheck.check(model(name, data), bootstrap=bootstrap, random_seed=1, **QUIET)

    times = {}
    for name in MODELS:
        if (data := table(name)) is not None:
            verdict(name, data.sample(400, random_state=0), 0)
            times[f"verdict on {name}, `bootstrap=0`"] = timed(verdict, name, data, 0)[0]
    times[f"verdict on toenail, `bootstrap={REFITS}`"] = timed(verdict, "toenail", table("toenail"), REFITS)[0]
    return times


def replicate() -> dict[str, float]:
    fitted = pmcheck.fit(model("toenail", table("toenail")))

    def bootstrap(count):
        return timed(pmcheck.check, fitted, tests=CHECKS, bootstrap=count, random_seed=0, **QUIET)[0]

    bootstrap(FEW)
    return {"toenail replicate, 14 checks": (bootstrap(MANY) - bootstrap(FEW)) / (MANY - FEW)}


def fits() -> dict[str, float]:
    fit, toenail = pmcheck.fit, model("toenail", table("toenail"))
    times = {"first toenail fit": timed(fit, toenail)[0]}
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


def families() -> dict[str, float]:
    times = {}
    if (data := table(name := "framingham_cholesterol")) is not None:
        pmcheck.compare(model(name, data.head(150)), random_seed=1, **QUIET)
        times["`compare` on Framingham, with a slope"] = timed(
            pmcheck.compare, model(name, data), random_seed=1, **QUIET
        )[0]
    nested = model("grouseticks", table("grouseticks"))
    fitted = pmcheck.fit(nested, re_family="mixture(2, effect='BROOD:LOCATION')", random_seed=1)
    times["sampling a mixture on a nested model"] = timed(fitted.sample, 100, 100, 1, random_seed=1, **QUIET)[0]
    return times


SECTIONS = {section.__name__: section for section in (fits, replicate, verdicts, families)}


def _measure_in(tree: Path, sections: list[str]) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", __file__, "--measure", str(tree), *sections]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def compare(other: Path, sections: list[str] | None = None, n_rounds: int = ROUNDS) -> None:
    """Print each tree's fastest round. They take turns, and the first round may also have to warm numba's cache."""
    if not (other / "pmcheck" / "__init__.py").is_file():
        raise SystemExit(f"{other} is not a checkout of pmcheck.")
    sections = sections or list(SECTIONS)
    if "verdicts" in sections and table("insteval") is None:
        print("| insteval | not run: set PMCHECK_DATA to a folder that holds insteval.csv | | | |")
    rounds = [[_measure_in(tree, sections) for tree in (ROOT, other.resolve())] for _ in range(n_rounds)]
    for work in rounds[0][0]:
        ours, theirs = (min(times[work] for times in tree) for tree in zip(*rounds, strict=True))
        print(f"| {work} | {1000 * ours:.4g} ms | {other.name} | {1000 * theirs:.4g} ms | {theirs / ours:.3g} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"by default all of: {', '.join(SECTIONS)}")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    if options.measure:
        if not Path(pmcheck.__file__).is_relative_to(options.checkout):
            raise SystemExit(f"pmcheck was imported from {pmcheck.__file__}, and not from {options.checkout}.")
        warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
        print(json.dumps({work: taken for name in options.sections for work, taken in SECTIONS[name]().items()}))
    else:
        print("| work | this tree | other | its time | other ÷ this |\n|---|--:|---|--:|--:|")
        compare(options.checkout, options.sections, options.rounds)


if __name__ == "__main__":
    main()
