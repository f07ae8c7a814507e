"""The values of a formula's variables, such as ``log(dose + 1)``. Only the functions listed here can run."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import special

from pmcheck.errors import DataError
from pmcheck.inputs.formulas.columns import Columns, Factor, factor
from pmcheck.inputs.formulas.syntax import Syntax
from pmcheck.limits import MAX_BASIS, MAX_CELLS, MAX_COLUMNS

Value = np.ndarray | Factor


def require_room(term: str, width: int, n_rows: int) -> None:
    """Refuse a design of `width` columns before any of them is made. `term` is the one that fills it."""
    if width > MAX_COLUMNS:
        raise DataError(
            f"`{term}` takes the design to {width:,} columns, and the limit is {MAX_COLUMNS}. "
            "A column with many categories is usually a grouping, as in (1 | id)."
        )
    if width * n_rows > MAX_CELLS:
        raise DataError(
            f"`{term}` takes the design to {width:,} columns of {n_rows:,} rows, and the limit is {MAX_CELLS:,} cells."
        )


def _basis_size(size: float) -> int:
    if size != int(size) or not 1 <= size <= MAX_BASIS:
        raise ValueError(f"the degree must be a whole number from 1 to the limit of {MAX_BASIS}")
    return int(size)


def _poly(x: np.ndarray, degree: float = 1, raw: float = 0) -> np.ndarray:
    if _basis_size(degree) >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values")
    from formulae.transforms import Polynomial  # it takes half as long to import as PyMC

    return Polynomial()(x, int(degree), bool(raw))


def natural_spline(x: np.ndarray, df: float = 1, knots: np.ndarray | None = None) -> np.ndarray:
    """The basis of R's `ns`: the cubic B-splines but the first, rotated so that those kept are straight at both ends.

    Without `knots`, they lie at quantiles of x.
    """
    if knots is None:
        knots = np.quantile(x, np.linspace(0, 1, _basis_size(df) + 1)[1:-1])
    knots = np.r_[x.min(), np.sort(knots, axis=None), x.max()]
    if (np.diff(knots) <= 0).any():
        raise ValueError("its knots must differ from each other, and lie inside the range of the values")
    splines = scipy.interpolate.BSpline(
        np.pad(knots, 3, mode="edge"), np.eye(_basis_size(len(knots) - 1) + 3)[:, 1:], 3
    )
    rotation = np.linalg.qr(splines(knots[[0, -1]], nu=2).T, mode="complete").Q
    return splines(x) @ rotation[:, 2:]


def _b_spline(x: np.ndarray, df: float | None = None, knots: np.ndarray | None = None, degree: float = 3) -> np.ndarray:
    """The basis of R's `bs`: the B-splines but the first. Without `knots`, df − degree lie at quantiles of x."""
    degree = _basis_size(degree)
    if knots is None:
        knots = np.quantile(x, np.linspace(0, 1, max(_basis_size(df or degree) - degree, 0) + 2)[1:-1])
    knots = np.r_[x.min(), np.sort(knots, axis=None), x.max()]
    if (np.diff(knots) < 0).any() or knots[-2] == knots[-1]:
        raise ValueError("its knots must lie inside the range of the values")
    size = _basis_size(len(knots) + degree - 2)
    return scipy.interpolate.BSpline(np.pad(knots, degree, mode="edge"), np.eye(size + 1)[:, 1:], degree)(x)


def _scale(x: np.ndarray, center: float = 1, scale: float = 1) -> np.ndarray:
    if center not in (0, 1) or scale not in (0, 1):
        raise ValueError("center and scale must be TRUE or FALSE")
    x = x - x.mean() if center else x
    return x / np.sqrt(np.sum(x**2) / (len(x) - 1)) if scale else x


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "log2": lambda x: np.log2(x),
    "log10": lambda x: np.log10(x),
    "log1p": lambda x: np.log1p(x),
    "exp": lambda x: np.exp(x),
    "sqrt": lambda x: np.sqrt(x),
    "abs": lambda x: np.abs(x),
    "sin": lambda x: np.sin(x),
    "cos": lambda x: np.cos(x),
    "floor": lambda x: np.floor(x),
    "qlogis": lambda x: special.logit(x),
    "pmin": lambda x, y: np.minimum(x, y),
    "pmax": lambda x, y: np.maximum(x, y),
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
    "mean": lambda x: np.mean(x),
    "sd": lambda x: np.std(x, ddof=1),
    "center": lambda x: x - np.mean(x),
    "scale": _scale,
    "poly": _poly,
    "ns": natural_spline,
    "bs": _b_spline,
}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_LOGICAL = {
    **{"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater},
    **{">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or},
}
_OF_ALL_ROWS = ("mean", "sd", "center", "scale", "poly", "ns", "bs", "ave")
"""As in R, these are computed before rows are dropped for lacking another column."""
_AS_FACTOR = ("factor", "as.factor", "C", "ordered")


def evaluate(node: Syntax, columns: Columns) -> Value:
    """A variable as categories, or as finite numbers with one row for each row of the table."""
    with np.errstate(all="ignore"):
        value = _value(node, columns)
    if isinstance(value, Factor):
        return value
    value = np.full(len(columns), value) if value.ndim == 0 else value
    if value.dtype == bool:
        return factor(value)
    bad = ~np.asarray((np.abs(value) < 1e100).reshape(len(value), -1).all(axis=1))
    if bad.any():
        raise DataError(f"`{node.text}` is infinite, undefined or beyond 1e100 in {columns.where(bad)}.")
    return value


def evaluate_numbers(node: Syntax, columns: Columns) -> np.ndarray:
    """A variable that has to be one column of numbers."""
    value = evaluate(Syntax("call", "as.numeric", node.text, (node,)), columns)
    return np.asarray(value)


def evaluate_labels(node: Syntax, columns: Columns) -> Factor:
    """A variable as categories, whatever it holds."""
    if node.kind == "name":
        return columns.labels(node.head)
    value = evaluate(node, columns)
    return value if isinstance(value, Factor) else factor(_one_column(node, value))


def _value(node: Syntax, columns: Columns) -> Value:
    if node.kind == "name":
        return columns.value(node.head)
    if node.kind == "number":
        return np.asarray(float(node.head))
    if node.kind == "brackets":
        return _value(node.args[0], columns)
    if node.is_call(*_OF_ALL_ROWS, "np.mean"):
        every, places = columns.wherever_known(node.names())
        value = np.asarray(_call(node, every))
        return value[places] if value.ndim else value
    if node.kind == "call":
        return _call(node, columns)
    if node.kind == "prefix":
        operand = _numbers(node.args[0], columns)
        return np.asarray({"+": np.positive, "-": np.negative, "!": np.logical_not}[node.head](operand))
    if node.is_infix("==", "!=") and node.args[1].kind == "string":
        labels = evaluate_labels(node.args[0], columns)
        return (labels.codes == _position(node.args[1], labels, node)) == (node.head == "==")
    if node.is_infix(*_ARITHMETIC, *_LOGICAL):
        left = _numbers(node.args[0], columns)
        right = _numbers(node.args[1], columns)
        if node.head in _ARITHMETIC:
            return np.asarray(_ARITHMETIC[node.head](left, right))
        if np.isnan(left).any() or np.isnan(right).any():
            raise DataError(f"`{node.text}` compares values that are undefined.")
        return np.asarray(_LOGICAL[node.head](left, right))
    raise DataError(f"`{node.text}` cannot be computed from the table.")


def _numbers(node: Syntax, columns: Columns) -> np.ndarray:
    if node.kind == "name":
        return columns.numbers(node.head)
    value = _value(node, columns)
    if isinstance(value, Factor):
        raise DataError(f"`{node.text}` holds categories, where numbers are needed.")
    return _one_column(node, value).astype(float)


def _one_column(node: Syntax, value: np.ndarray) -> np.ndarray:
    if value.ndim > 1:
        raise DataError(f"`{node.text}` makes several columns, where one is needed.")
    return value


def _position(level: Syntax, labels: Factor, context: Syntax) -> int:
    if level.head not in labels.levels:
        raise DataError(f"{level.text} in `{context.text}` is not one of the levels: {', '.join(labels.levels[:20])}.")
    return labels.levels.index(level.head)


def _call(node: Syntax, columns: Columns) -> Value:
    if node.is_call("I", "as.numeric", "offset", *_AS_FACTOR):
        if len(node.args) != 1:
            raise DataError(f"{node.head}() takes one argument here, in `{node.text}`.")
        if node.is_call(*_AS_FACTOR):
            return evaluate_labels(node.args[0], columns)
        return _value(node.args[0], columns) if node.head == "I" else _numbers(node.args[0], columns)
    if node.is_call("ave"):
        if len(node.args) != 2:
            raise DataError(f"ave() takes a column and a grouping, in `{node.text}`.")
        codes = evaluate_labels(node.args[1], columns).codes
        return (np.bincount(codes, evaluate_numbers(node.args[0], columns)) / np.bincount(codes))[codes]
    if node.is_call("relevel"):
        return _relevel(node, columns)
    if node.is_call("dummy"):
        return _dummy(node, columns)
    function = _FUNCTIONS.get(node.head.removeprefix("np."))
    if function is None:
        known = ", ".join(
            sorted([*_FUNCTIONS, *_AS_FACTOR, "I", "as.numeric", "ave", "dummy", "offset", "relevel"], key=str.lower)
        )
        raise DataError(f"{node.head}() cannot be used there. Add its result as a column, or use one of: {known}.")
    args = [_argument(arg, node, columns) for arg in node.args if arg.kind != "keyword"]
    keywords = {arg.head: _argument(arg.args[0], node, columns) for arg in node.args if arg.kind == "keyword"}
    try:
        inspect.signature(function).bind(*args, **keywords)
        if node.is_call("poly", "bs", "ns", "scale") and not (args and args[0].ndim):
            raise ValueError("its first argument must be a column")
        if node.is_call("poly", "bs", "ns"):
            sizes = [float(size) for size in [*args[1:], *keywords.values()] if not size.ndim and size <= MAX_BASIS]
            require_room(node.text, int(max(sizes, default=1)) * ("knots" not in keywords), len(columns))
        return np.asarray(function(*args, **keywords))
    except DataError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"`{node.text}` cannot be computed: {error}.") from None


def _argument(value: Syntax, call: Syntax, columns: Columns) -> np.ndarray:
    if call.is_call("ns", "bs") and value.is_call("c"):
        return np.hstack([_numbers(knot, columns) for knot in value.args])
    return _numbers(value, columns)


def _relevel(node: Syntax, columns: Columns) -> Factor:
    if len(node.args) != 2:
        raise DataError(f'`{node.text}` needs a column and its reference level, as in relevel(arm, "placebo").')
    labels = evaluate_labels(node.args[0], columns)
    reference = node.args[1]
    first = _position(reference.args[0] if reference.kind == "keyword" else reference, labels, node)
    order = [first, *(i for i in range(len(labels.levels)) if i != first)]
    return Factor(np.argsort(order)[labels.codes], [labels.levels[i] for i in order])


def _dummy(node: Syntax, columns: Columns) -> np.ndarray:
    """lme4's indicators as numbers: of one level, or else of all but the first."""
    if len(node.args) > 2:
        raise DataError(f'`{node.text}` takes a column and at most one level, as in dummy(arm, "placebo").')
    labels = evaluate_labels(node.args[0], columns)
    if len(node.args) == 1:
        require_room(node.text, len(labels.levels) - 1, len(columns))
        return 1.0 * (labels.codes[:, None] == np.arange(1, len(labels.levels)))
    level = node.args[1]
    return 1.0 * (labels.codes == _position(level.args[0] if level.kind == "keyword" else level, labels, node))
