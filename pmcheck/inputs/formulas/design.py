"""Design matrices and groupings, with R's treatment contrasts and R's column labels."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmcheck.errors import DataError, IdentifiabilityWarning
from pmcheck.inputs.formulas.columns import Columns, Factor
from pmcheck.inputs.formulas.expressions import Value, evaluate, evaluate_labels, require_room
from pmcheck.inputs.formulas.syntax import Syntax
from pmcheck.inputs.formulas.terms import FixedPart, Term, label
from pmcheck.limits import MAX_PARAMETERS

PROBED_ROWS = 20_000
"""If so many rows already show too many coefficients, the whole design is never made."""


@dataclass(frozen=True)
class Design:
    """A matrix with a label for each column. An intercept is the first column."""

    matrix: np.ndarray
    labels: list[str]
    intercept: bool


def design(predictor: FixedPart, columns: Columns) -> Design:
    """The matrix that R's ``model.matrix`` gives."""
    values = {variable: evaluate(variable, columns) for variable in dict.fromkeys(predictor.variables())}
    for variable, value in values.items():
        if isinstance(value, Factor) and len(value.levels) < 2:
            raise DataError(f"`{variable.text}` is {value.levels[0]!r} in every row, so it has no effect to estimate.")
    codings = list(zip(predictor.terms, _contrasts(predictor, values), strict=True))
    width = int(predictor.intercept)
    for term, contrasts in codings:
        width += math.prod(_width(values[variable]) - (variable in contrasts) for variable in term)
        require_room(label(term), width, len(columns))
    if width > MAX_PARAMETERS and len(columns) > PROBED_ROWS:
        some = np.random.default_rng(0).choice(len(columns), PROBED_ROWS, replace=False)
        probe = {variable: _rows_of(value, some) for variable, value in values.items()}
        require_few_parameters(int(_independent(_filled(predictor, codings, probe, PROBED_ROWS).matrix).sum()))
    return _filled(predictor, codings, values, len(columns))


def require_few_parameters(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise DataError(
            f"The formula makes at least {count} parameters, and the limit is {MAX_PARAMETERS}. "
            "A column with many categories is usually a grouping, as in (1 | id)."
        )


def _rows_of(value: Value, rows: np.ndarray) -> Value:
    return Factor(value.codes[rows], value.levels) if isinstance(value, Factor) else value[rows]


def _filled(
    predictor: FixedPart, codings: list[tuple[Term, set[Syntax]]], values: dict[Syntax, Value], n_rows: int
) -> Design:
    found = [("Intercept", np.ones(n_rows))] if predictor.intercept else []
    for term, contrasts in codings:
        block, *others = (_coded(variable, values[variable], variable in contrasts) for variable in term)
        for other in others:
            block = [(f"{a}:{b}", x * y) for b, y in other for a, x in block]
        found += block
    if not all((np.abs(column) < 1e100).all() for _, column in found):
        raise DataError("A product of covariates is beyond 1e100. Rescale them.")
    matrix = np.stack([column for _, column in found], axis=1, dtype=float) if found else np.empty((n_rows, 0))
    return Design(matrix, distinct([name for name, _ in found]), predictor.intercept)


def _contrasts(predictor: FixedPart, values: dict[Syntax, Value]) -> list[set[Syntax]]:
    """For each term, the factors that lose their first level because earlier columns already stand for it."""
    result: list[set[Syntax]] = []
    earlier: list[set[Syntax]] = []
    has_constant = predictor.intercept
    for term in predictor.terms:
        factors = [variable for variable in term if isinstance(values[variable], Factor)]
        covered = {f for f in factors if len(term) == 1 or any(set(term) - {f} <= other for other in earlier)}
        if factors and not has_constant:
            covered.discard(factors[0])
            has_constant = True
        result.append(covered)
        earlier.append(set(term))
    return result


def _width(value: Value) -> int:
    return len(value.levels) if isinstance(value, Factor) else math.prod(value.shape[1:])


def polynomial_trends(count: int) -> list[tuple[str, np.ndarray]]:
    """R's `contr.poly`: orthonormal polynomials in a factor's level numbers."""
    x = np.arange(count) - (count - 1) / 2
    basis = [np.full(count, count**-0.5)]
    for _ in range(count - 1):
        column = x * basis[-1] - np.transpose(basis) @ (np.array(basis) @ (x * basis[-1]))
        basis.append(column / np.linalg.norm(column))
    return list(zip([".L", ".Q", ".C", *(f"^{k}" for k in range(4, count))], basis[1:], strict=False))


def _coded(variable: Syntax, value: Value, as_contrasts: bool) -> list[tuple[str, np.ndarray]]:
    if isinstance(value, Factor):
        if as_contrasts and variable.is_call("ordered"):
            return [(variable.text + name, trend[value.codes]) for name, trend in polynomial_trends(len(value.levels))]
        return [(variable.text + level, value.codes == i) for i, level in enumerate(value.levels)][as_contrasts:]
    if _width(value) == 1:
        return [(variable.text, value.ravel())]
    return [(f"{variable.text}{i + 1}", column) for i, column in enumerate(value.T)]


def distinct(names: list[str]) -> list[str]:
    """``names``, with a number added to each repeat."""
    seen: dict[str, None] = {}
    for name in names:
        candidate = name
        count = 1
        while candidate in seen:
            count += 1
            candidate = f"{name}_{count}"
        seen[candidate] = None
    return list(seen)


def _independent(matrix: np.ndarray) -> np.ndarray:
    """A mask of the columns that the earlier ones do not determine."""
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    basis = np.empty((len(triangle), 0))
    kept = np.zeros(matrix.shape[1], dtype=bool)
    for j, column in enumerate(triangle.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        kept[j] = np.linalg.norm(rest) > 1e-9 * np.linalg.norm(column)
        if kept[j]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept


def full_rank(full: Design, part: str = "the fixed effects") -> Design:
    """Drop, with a warning, each column that the earlier ones determine, as lme4 does."""
    if not full.labels:
        return full
    kept = _independent(full.matrix)
    if kept.all():
        return full
    labels = np.array(full.labels, dtype=object)
    dropped = ", ".join(f"`{name}`" for name in labels[~kept])
    message = f"Dropped {dropped} from {part}: constant, or collinear with earlier terms."
    warnings.warn(message, IdentifiabilityWarning, stacklevel=3)
    return Design(full.matrix[:, kept], list(labels[kept]), full.intercept)


def grouping(group: Term, columns: Columns) -> Factor:
    """The combinations of a grouping's variables that occur."""
    result, *others = (evaluate_labels(variable, columns) for variable in group)
    for other in others:
        n = len(other.levels)
        codes, pairs = pd.factorize(result.codes * n + other.codes, sort=True)
        result = Factor(codes, [f"{result.levels[pair // n]}:{other.levels[pair % n]}" for pair in pairs.tolist()])
    if len(result.levels) < 2:
        raise DataError(f"`{label(group)}` is {result.levels[0]!r} in every row. Random effects need several groups.")
    return Factor(result.codes.astype(np.int64), distinct(result.levels))
