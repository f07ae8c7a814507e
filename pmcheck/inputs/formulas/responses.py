"""The left side of a formula: reading the response, and refusing values that its family cannot have."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmcheck.errors import DataError
from pmcheck.inputs.formulas.columns import Columns, Factor
from pmcheck.inputs.formulas.expressions import evaluate, evaluate_labels, evaluate_numbers
from pmcheck.inputs.formulas.syntax import Syntax
from pmcheck.limits import MAX_CATEGORIES


@dataclass(frozen=True)
class ResponseValues:
    """The observed values, with the numbers of trials if they are binomial."""

    name: str
    values: np.ndarray
    trials: np.ndarray | None = None
    precisions: np.ndarray | None = None
    """Each row's variance is inversely proportional to these."""
    bounds: tuple[float | None, float | None] = (None, None)
    """A floor and a ceiling, at which whatever lies beyond them is recorded."""
    grades: tuple[float, ...] = ()
    """The user's own values for ordered categories, which are numbered from 0, if those values are numbers."""
    errors: np.ndarray | None = None
    """Each row's known standard error."""
    success: str | None = None
    """The label that counts as 1."""


@dataclass(frozen=True)
class Weights:
    """A positive number for each row. `node` names them, and computes them unless they were given as numbers."""

    node: Syntax
    values: np.ndarray


def with_precisions(node: Syntax, columns: Columns, weights: Weights) -> ResponseValues:
    return dataclasses.replace(real(node, columns), precisions=weights.values)


def with_errors(response: ResponseValues, node: Syntax, columns: Columns) -> ResponseValues:
    errors = evaluate_numbers(node, columns)
    _require(errors > 0, errors, node, "be a positive standard error", columns)
    return dataclasses.replace(response, errors=errors)


def shares_of_trials(node: Syntax, columns: Columns, weights: Weights) -> ResponseValues:
    """A proportion of successes, with the numbers of trials as its weights."""
    if node.is_call("cbind"):
        raise DataError(f"`{node.text}` already gives the numbers of trials, so it takes no weights.")
    trials = _counts(weights.values, weights.node, columns)
    if (trials == 1).all():
        return successes(node, columns)
    shares = None if isinstance(evaluate(node, columns), Factor) else real(node, columns).values
    if shares is None or np.isin(shares, (0, 1)).all():
        raise DataError(
            f"`{node.text}` has only two values, so `{weights.node.text}` seems to count repeated rows, or to weight "
            "a survey. Binomial weights are the trials behind a proportion. Repeat the rows, or add them up for "
            "cbind(successes, failures)."
        )
    won = np.round(shares * trials)
    _require((shares >= 0) & (shares <= 1), shares, node, "be a proportion, since it has weights", columns)
    rounding = 0.5 * 10.0 ** -next(d for d in range(2, 9) if d == 8 or np.allclose(shares, shares.round(d), 0, 1e-12))
    whole = (np.abs(won / trials - shares) <= 1.001 * rounding + 1e-7) & (np.abs(won - shares * trials) < 0.5)
    product = dataclasses.replace(node, text=f"{node.text} * {weights.node.text}")
    _require(whole, shares * trials, product, "be a whole number of successes", columns)
    return ResponseValues(node.text, won.astype(np.int64), trials)


def censored(node: Syntax, columns: Columns, read: Callable[[Syntax], ResponseValues]) -> ResponseValues:
    """``censored(y, lower = 0, upper = 100)``, with either bound or both."""
    given = {arg.head: arg.args[0] for arg in node.args[1:] if arg.kind == "keyword" and not any(arg.names())}
    if not given or len(given) != len(node.args) - 1 or not given.keys() <= {"lower", "upper"}:
        raise DataError(
            f"Cannot read `{node.text}`. Give numbers for its bounds, as in censored(y, lower = 0, upper = 9)."
        )
    response = read(node.args[0])
    y, bounds = response.values, {}
    for side, sign in (("lower", 1), ("upper", -1)):
        if side in given:
            bounds[side] = float(evaluate_numbers(given[side], columns)[0])
            rule = f"stay within its {side} bound of {bounds[side]:g}"
            _require(sign * y >= sign * bounds[side], y, node.args[0], rule, columns)
    return dataclasses.replace(response, bounds=(bounds.get("lower"), bounds.get("upper")))


def graded(name: str, values: np.ndarray) -> ResponseValues:
    grades, codes = np.unique(values, return_inverse=True)
    are_codes = (grades == np.arange(len(grades))).all()
    return ResponseValues(name, codes.astype(np.int64), grades=() if are_codes else tuple(map(float, grades)))


def require_no_zeros(response: ResponseValues, node: Syntax, columns: Columns) -> None:
    _require(response.values > 0, response.values, node, "be above zero, unless there is a ziformula", columns)


def positive_or_zero(node: Syntax, columns: Columns) -> ResponseValues:
    response = real(node, columns)
    _require(response.values >= 0, response.values, node, "be positive or zero", columns)
    return response


def real(node: Syntax, columns: Columns) -> ResponseValues:
    if node.is_call("cbind"):
        raise DataError(f"`{node.text}` counts successes and failures, so the family must be binomial.")
    values = evaluate_numbers(node, columns)
    if values.min() == values.max():
        raise _constant(node, f"{values[0]:g}")
    return ResponseValues(node.text, values)


def positive(node: Syntax, columns: Columns) -> ResponseValues:
    response = real(node, columns)
    _require(response.values > 0, response.values, node, "be positive", columns)
    return response


def proportion(node: Syntax, columns: Columns) -> ResponseValues:
    response = real(node, columns)
    inside = (response.values > 0) & (response.values < 1)
    _require(inside, response.values, node, "lie strictly between 0 and 1", columns)
    return response


def count(node: Syntax, columns: Columns) -> ResponseValues:
    return ResponseValues(node.text, _counts(real(node, columns).values, node, columns))


def successes(node: Syntax, columns: Columns) -> ResponseValues:
    """``cbind(successes, failures)``, 0 and 1, or two labels of which the second is the success."""
    if node.is_call("cbind"):
        return _out_of_trials(node, columns)
    value = evaluate(node, columns)
    if not isinstance(value, Factor):
        values = real(node, columns).values
        rule = (
            "be 0 or 1 (for counts write cbind(successes, failures), for proportions give the trials as weights, and "
            "for two other codes write factor())"
        )
        _require((values == 0) | (values == 1), values, node, rule, columns)
        return ResponseValues(node.text, values.astype(np.int64))
    if len(value.levels) == 1:
        raise _constant(node, repr(value.levels[0]))
    if len(value.levels) > 2:
        rarest = int(np.bincount(value.codes).argmin())
        raise DataError(
            f"A binary response has two values, but `{node.text}` has {len(value.levels):,}: "
            f"{', '.join(value.levels[:6])}. The rarest is {value.levels[rarest]!r}, in "
            f"{columns.where(value.codes == rarest)}."
        )
    return ResponseValues(node.text, value.codes.astype(np.int64), success=value.levels[1])


def grade(node: Syntax, columns: Columns) -> ResponseValues:
    """Ordered categories, numbered from 0."""
    value = evaluate(node, columns)
    labels = evaluate_labels(node, columns) if not isinstance(value, Factor) else value
    if len(labels.levels) == 1:
        raise _constant(node, repr(labels.levels[0]))
    numbered = all(re.fullmatch(r"-?[0-9]+", level) for level in labels.levels)
    in_order = numbered and labels.levels == sorted(labels.levels, key=float)
    if isinstance(value, Factor) and not (labels.ordered or in_order or len(labels.levels) == 2):
        raise DataError(f"The order of `{node.text}` is unknown. Use numbers, or an ordered pandas Categorical.")
    if len(labels.levels) > MAX_CATEGORIES:
        raise DataError(f"`{node.text}` has {len(labels.levels):,} grades, and the limit is {MAX_CATEGORIES}.")
    if isinstance(value, Factor):
        return ResponseValues(node.text, labels.codes.astype(np.int64))
    return graded(node.text, value)


def _out_of_trials(node: Syntax, columns: Columns) -> ResponseValues:
    if len(node.args) != 2:
        raise DataError(f"`{node.text}` needs two arguments: cbind(successes, failures).")
    won, lost = (_counts(evaluate_numbers(arg, columns), arg, columns) for arg in node.args)
    if not won.any() or not lost.any():
        raise _constant(node, "all successes" if won.any() else "all failures")
    return ResponseValues(node.args[0].text, won, won + lost)


def _counts(values: np.ndarray, node: Syntax, columns: Columns) -> np.ndarray:
    whole = np.round(values)
    valid = (np.abs(values - whole) < 1e-8) & (whole >= 0) & (whole < 2**53)
    _require(valid, values, node, "be a count (0, 1, 2, ...)", columns)
    return whole.astype(np.int64)


def _require(valid: np.ndarray, values: np.ndarray, node: Syntax, rule: str, columns: Columns) -> None:
    if not valid.all():
        found = values[np.argmin(valid)]
        raise DataError(f"For this family `{node.text}` must {rule}, but it is {found:g} in {columns.where(~valid)}.")


def _constant(node: Syntax, value: str) -> DataError:
    return DataError(f"The response `{node.text}` is constant ({value} in every row), so there is nothing to model.")
