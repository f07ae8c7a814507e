"""Try the libraries that could replace our optimiser, sparse factor, formula parser and table sniffer.

python -m benchmarks.speed.libraries [optimiser] [cholesky] [formulas] [tables]

It needs the test extra, and cvxopt, formulaic and clevercsv. Times are processor times on one thread.
"""

import csv
import functools
import io
import itertools
import re
import runpy
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import pmcheck
from pmcheck.estimation.newton import maximise
from pmcheck.estimation.objective import Evaluation, Objective
from pmcheck.inputs.formulas import terms
from pmcheck.inputs.tables import layout
from pmcheck.inputs.tables.decoding import decode
from pmcheck.integration.joint.cholesky import Blocks, Cholesky, Pattern

ROOT = Path(__file__).parents[2]
Rows = Iterator[dict[str, Any]]

N_REFITS = 60
SHORTFALL = 1e-3
"""A refit misses if its log-likelihood is this far below the best that any method found."""
REFITTED = {
    "toenail": ("y ~ treat * month + (1 | id)", "bernoulli"),
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian"),
    "dyestuff2": ("Yield ~ 1 + (1 | Batch)", "gaussian"),  # its variance is zero
    "epil": ("y ~ lbase + period + (period | subject)", "poisson"),
}
SCIPY_METHODS = ("trust-exact", "trust-krylov", "L-BFGS-B")


def best_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """In milliseconds."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return 1000 * min(times)


def climb(method: str, objective: Objective, start: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """SciPy works in units of `scale`, and stops at about our tolerance. No point is evaluated twice."""
    if method == "ours":
        return maximise(objective, start, objective.parameters.bounded).theta
    newton = method != "L-BFGS-B"

    @functools.lru_cache(maxsize=2)
    def at(step: tuple[float, ...]) -> Evaluation:
        return objective(start + scale * step, newton)

    try:
        found = optimize.minimize(
            lambda step: (-at(tuple(step)).value, -scale * at(tuple(step)).gradient),
            np.zeros(len(start)),
            method=method,
            jac=True,
            hess=(lambda step: -np.outer(scale, scale) * at(tuple(step)).hessian) if newton else None,
            options={"gtol": 5e-4, "maxiter": 200},
        )
    except (ValueError, TypeError, np.linalg.LinAlgError):  # it stepped to where there is no Hessian
        return start
    return start + scale * found.x


def optimiser() -> Rows:
    """Refits to simulated responses, as in a bootstrap. Every method has the same start and the same derivatives."""
    for name, (formula, family) in REFITTED.items():
        fit = pmcheck.fit(pmcheck.from_formula(formula, ROOT / f"models/data/{name}.csv", family))
        start = fit.estimate.restart
        scale = np.abs(fit.estimate.objective(start, True).hessian.diagonal()) ** -0.5
        responses = [fit.simulate(seed).astype(float) for seed in range(N_REFITS)]
        seconds = dict.fromkeys(("ours", *SCIPY_METHODS), 0.0)
        reached = {method: [] for method in seconds}
        for y in responses:
            for method in seconds:
                objective = fit.estimate.objective.of(fit.integrator.given(y))
                began = time.process_time()
                theta = climb(method, objective, start, scale)
                seconds[method] += time.process_time() - began
                reached[method].append(objective.value(theta))
        best = np.max(list(reached.values()), axis=0)
        for method, values in reached.items():
            missed = int((best - values > SHORTFALL).sum())
            yield {"model": name, "method": method, "ms a refit": 1000 * seconds[method] / N_REFITS, "missed": missed}


def groupings() -> Iterator[tuple[str, list[np.ndarray], bool]]:
    """A name, each row's level in each grouping, and whether the fit would use a dense block."""
    for name, columns in {"penicillin": ["plate", "sample"], "grouseticks": ["INDEX", "BROOD", "LOCATION"]}.items():
        table = pd.read_csv(ROOT / f"models/data/{name}.csv")
        yield name, [pd.factorize(table[column])[0] for column in columns], False
    rng = np.random.default_rng(0)
    yield "3000 × 1100 crossed", [rng.integers(levels, size=73_000) for levels in (3000, 1100)], True


def factorisations(name: str, levels: list[np.ndarray], dense_block: bool) -> Rows:
    """I + Z′WZ in the same order of elimination. The libraries get the matrix assembled, and ours assembles it."""
    import cvxopt
    from cvxopt import cholmod

    offsets = np.cumsum([0, *(level.max() + 1 for level in levels)])
    index = np.array(levels) + offsets[:-1, None]
    n_slots, n_rows = index.shape
    n = int(offsets[-1])
    pattern = Pattern(index, n, int(offsets[1]) if dense_block else n)
    blocks = Blocks(*np.full((2, 1, n_slots, n_rows), 0.5))
    design = sparse.csc_array((np.ones(index.size), (np.tile(np.arange(n_rows), n_slots), index.ravel())))
    matrix = sparse.csc_array(0.25 * design.T @ design + sparse.eye_array(n))
    lower = sparse.tril(matrix).tocoo()
    theirs = cvxopt.spmatrix(lower.data, lower.row.tolist(), lower.col.tolist())
    symbolic = cholmod.symbolic(theirs)

    def superlu() -> Any:
        return splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    # Neither offers a selected inverse. The first grouping's block is diagonal, so solving for the columns of the other
    # groupings gives every entry off it. Its own diagonal follows cheaply from those, and is not even timed.
    columns = np.asfortranarray(np.eye(n, n - offsets[1], -offsets[1]))

    def cholmod_columns() -> np.ndarray:
        solution = cvxopt.matrix(columns)
        cholmod.solve(symbolic, solution)
        return np.array(solution)

    factor = pattern.factor(blocks)
    lu = superlu()
    methods = {
        "ours": (lambda: pattern.factor(blocks), lambda: Cholesky(pattern, factor.values).inverse_blocks),
        "splu": (superlu, lambda: lu.solve(columns)),
        "CHOLMOD": (lambda: cholmod.numeric(theirs, symbolic), cholmod_columns),
    }
    for method, (factorise, invert) in methods.items():
        repeats = 2 if dense_block else 200
        times = {"factor ms": best_time(factorise, repeats), "inverse ms": best_time(invert, repeats)}
        yield {"design": name, "method": method, **times}
    for inverse in lu.solve(columns), cholmod_columns():
        np.testing.assert_allclose(factor.inverse_blocks[0, 1], inverse[index[0], index[1] - offsets[1]], atol=1e-10)


def cholesky() -> Rows:
    for design in groupings():
        yield from factorisations(*design)


def tested_formulas() -> list[str]:
    """Those that tests/inputs turns into models."""
    tests = runpy.run_path(str(ROOT / "tests/inputs/test_formulas.py"))
    (cases,) = tests["test_columns_are_those_of_r"].pytestmark
    return [
        *(f"y ~ {right} + (1 | g)" for right, _ in cases.args[1]),
        "y ~ I(-x^2) * b + offset(log(w)) + (x + w || g) + (1 | b/a)",
        "y ~ 0 + (x | g) + (0 + w | g)",
        "cbind(k, 20 - k) ~ x + (1 | g)",
        "sigma ~ beta + `mg/dl` + row + (1 | row)",
        "Reaction ~ Days + (Days | Subject)",
    ]


def plain(names: Any) -> frozenset[str]:
    """A term as a set of variables, whatever their spacing, their quotes and the sign for a power."""
    return frozenset(re.sub(r"[\s`'\"]", "", str(name)).replace("**", "^") for name in names) - {"1"}


def our_terms(formula: str) -> tuple[set, set]:
    """The fixed terms with any offset, and the random terms as (term, grouping). The intercept is the empty term."""

    def listed(predictor: terms.Predictor) -> set:
        return {plain(node.text for node in term) for term in [*predictor.terms, *[()] * predictor.intercept]}

    found = terms.expand(formula).mean
    fixed = listed(found.fixed) | {plain([f"offset({offset.text})"]) for offset in found.offsets}
    groups = [(term.predictor, plain(node.text for node in term.group)) for term in found.random]
    return fixed, {(term, group) for predictor, group in groups for term in listed(predictor)}


def formulae_terms(formula: str) -> tuple[set, set]:
    import formulae

    def variables(term: Any) -> frozenset[str]:
        return plain(component.name for component in getattr(term, "components", ()))

    model = formulae.model_description(formula)
    random = {(variables(term.expr), variables(term.factor)) for term in model.group_terms}
    return set(map(variables, model.common_terms)), random


def formulaic_terms(formula: str) -> tuple[set, set]:
    import formulaic

    return {plain(factor.expr for factor in term.factors) for term in formulaic.Formula(formula).rhs}, set()


def agrees(reader: Callable[[Any], Any], given: Any, expected: Any) -> bool:
    try:
        found = reader(given)
        if isinstance(expected, pd.DataFrame):
            pd.testing.assert_frame_equal(found, expected, check_dtype=False)
            return True
        return bool(found == expected)
    except Exception:  # each library has its own kinds of error
        return False


def formulas() -> Rows:
    """Whether each library finds the terms that ours does, which the tests hold to R's and lme4's."""
    whole = tested_formulas()
    fixed = [re.sub(r" \+ \([^()]*\|[^()]*\)", "", formula) for formula in whole]
    for name, reader in {"formulae": formulae_terms, "formulaic": formulaic_terms}.items():
        wrong = [formula for formula in whole if not agrees(reader, formula, our_terms(formula))]
        right_parts = [agrees(reader, part, (our_terms(f)[0], set())) for part, f in zip(fixed, whole, strict=True)]
        yield {
            "library": name,
            "whole formulas": f"{len(whole) - len(wrong)} of {len(whole)}",
            "fixed parts alone": f"{sum(right_parts)} of {len(whole)}",
            "wrong": "; ".join(wrong) if len(wrong) < len(whole) else "all",
        }


def awkward_files() -> list[tuple[str, str]]:
    """Texts that pandas wrote, with their separator. Every row has a cell that holds another separator, or the same."""
    rng = np.random.default_rng(0)
    found = []
    for (separator, decimal), inside, n in itertools.product([",.", ";,", "\t.", "\t,", "|."], ",;| ", [3, 30]):
        table = pd.DataFrame({"id": range(n), "site": f"north{inside}east", "y": rng.normal(size=n).round(2)})
        found.append((table.to_csv(index=False, sep=separator, decimal=decimal), separator))
    return found


def tables() -> Rows:
    """Each library is given the decoded text, and pandas reads the table with the separator that it finds."""
    import clevercsv

    tests = runpy.run_path(str(ROOT / "tests/inputs/test_tables.py"))
    contents = tests["QUIET"] | tests["ANNOUNCED"]
    files = {name: content if isinstance(content, bytes) else content.encode() for name, content in contents.items()}
    texts = {name: decode(raw, None) for name, raw in files.items()}

    def ours(raw: bytes) -> pd.DataFrame:
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "table.csv").write_bytes(raw)
            return pmcheck.read_table(Path(folder) / "table.csv")

    def with_pandas(sniff: Callable[[str], str | None], text: str) -> pd.DataFrame:
        return pd.read_csv(io.StringIO(text, newline=None), sep=sniff(text), engine="python", skipinitialspace=True)

    def lines(text: str) -> str:
        return io.StringIO(text, newline=None).read()

    sniffers: dict[str, Callable[[str], str | None]] = {
        "csv.Sniffer": lambda text: csv.Sniffer().sniff(lines(text), "\t;,| ").delimiter,
        "pandas sep=None": lambda text: None,
        "clevercsv": lambda text: clevercsv.Sniffer().sniff(lines(text), list("\t;,| ")).delimiter,
    }
    sniffers = {"ours": lambda text: layout.split(text)[1]} | sniffers
    awkward = awkward_files()
    toenail = (ROOT / "models/data/toenail.csv").read_text()
    for name, sniff in sniffers.items():
        reader, given = (ours, files) if name == "ours" else (functools.partial(with_pandas, sniff), texts)
        right = sum(agrees(reader, content, tests["EXPECTED"]) for content in given.values())
        row: dict[str, Any] = {"reader": name, "tables": f"{right} of {len(files)}"}
        if name != "pandas sep=None":  # it does not tell which separator it chose
            right = sum(agrees(sniff, text, layout.split(text)[1]) for text in texts.values())
            row["separators"] = f"{right} of {len(files)}"
            right = sum(agrees(sniff, text, separator) for text, separator in awkward)
            row["awkward separators"] = f"{right} of {len(awkward)}"
            row["toenail ms"] = best_time(functools.partial(sniff, toenail))
        yield row


TRIALS = {trial.__name__: trial for trial in (optimiser, cholesky, formulas, tables)}

if __name__ == "__main__":
    if unknown := [name for name in sys.argv[1:] if name not in TRIALS]:
        sys.exit(f"There is no trial called {unknown[0]}. Choose from: {', '.join(TRIALS)}.")
    for chosen in sys.argv[1:] or TRIALS:
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            print(pd.DataFrame(TRIALS[chosen]()).to_string(index=False, float_format="{:.3g}".format), end="\n\n")
