"""The algebra of model terms: a syntax tree becomes fixed terms, offsets and random-effect terms, as in lme4."""

import math
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field

from pmcheck.errors import DataError
from pmcheck.inputs.formulas.syntax import Syntax, parse, with_constants
from pmcheck.limits import MAX_COLUMNS

Term = tuple[Syntax, ...]
"""The variables of an interaction, in the order in which the formula first mentions them."""


@dataclass(frozen=True)
class FixedPart:
    """An intercept and some terms, main effects first."""

    intercept: bool
    terms: tuple[Term, ...]

    def variables(self) -> list[Syntax]:
        return [variable for term in self.terms for variable in term]


@dataclass(frozen=True)
class RandomTerm:
    """``(predictor | group)``: effects that are correlated with each other and with no others."""

    predictor: FixedPart
    group: Term


@dataclass(frozen=True)
class Side:
    """The right side of a formula, with its shorthand written out."""

    fixed: FixedPart
    offsets: tuple[Syntax, ...]
    random: tuple[RandomTerm, ...]

    def variables(self) -> list[Syntax]:
        """Those of the fixed terms and the random slopes."""
        predictors = [self.fixed, *(term.predictor for term in self.random)]
        return [variable for predictor in predictors for variable in predictor.variables()]


@dataclass(frozen=True)
class Formula:
    """A response, and the terms of its mean, its dispersion and its zeros."""

    response: Syntax
    mean: Side
    dispersion: Side | None = None
    zeros: Side | None = None
    errors: Syntax | None = None
    """Known standard errors, as in brms's `y | se(se)`."""

    def _sides(self) -> list[Side]:
        return [side for side in (self.mean, self.dispersion, self.zeros) if side]

    def variables(self) -> list[Syntax]:
        return [variable for side in self._sides() for variable in side.variables()]

    def covariates(self) -> list[str]:
        """The columns behind the fixed terms and the random slopes."""
        return _names(self.variables())

    def columns(self) -> list[str]:
        """Every column in use."""
        offsets = [offset for side in self._sides() for offset in side.offsets]
        groups = [variable for side in self._sides() for term in side.random for variable in term.group]
        return _names([self.response, *filter(None, [self.errors]), *self.variables(), *offsets, *groups])


def expression(text: str, header: Container[str]) -> Syntax:
    """`pi` is the number, unless the table's `header` has it."""
    return with_constants(parse(text), {} if "pi" in header else {"pi": math.pi})


def _side(node: Syntax) -> Side:
    algebra = _Algebra(outermost=True)
    fixed = algebra.predictor(node)
    return Side(fixed, tuple(algebra.offsets), tuple(term for bar in algebra.bars for term in _random_terms(bar)))


def _further_side(keyword: str, text: object, header: Container[str]) -> Side | None:
    if text is None:
        return None
    if not isinstance(text, str) or "~" in (right := text.strip().removeprefix("~").strip()) or not right:
        raise DataError(f"{keyword} must be a formula without a response, such as '~ x', not {text!r:.60}.")
    try:
        return _side(expression(right, header))
    except DataError as error:
        raise DataError(f"In {keyword}: {error}") from None


def expand(
    formula: str, header: Container[str] = (), dispformula: str | None = None, ziformula: str | None = None
) -> Formula:
    """Read formulas in the notation of lme4 and glmmTMB."""
    tree = expression(formula, header)
    if not tree.is_infix("~"):
        raise DataError("The formula needs a response and a `~`, as in 'y ~ x + (1 | id)'.")
    response, right = tree.args
    errors = None
    if response.is_infix("|"):
        response, addition = response.args
        if not addition.is_call("se") or len(addition.args) != 1 or addition.args[0].kind == "keyword":
            raise DataError(
                f"Cannot read `{addition.text}`. Known standard errors are written y | se(column), and a residual "
                "variance beside them as an effect for each row, such as (1 | estimate)."
            )
        (errors,) = addition.args
    mean = _side(right)
    if not mean.random:
        raise DataError("The formula has no random effects to check. Add a term such as (1 | id).")
    dispersion = _further_side("dispformula", dispformula, header)
    zeros = _further_side("ziformula", ziformula, header)
    further = _names(variable for side in (dispersion, zeros) if side for variable in side.variables())
    if response in mean.fixed.variables() or (response.kind == "name" and response.head in further):
        raise DataError(f"`{response.text}` is on both sides of the formula.")
    return Formula(response, mean, dispersion, None if zeros == Side(FixedPart(False, ()), (), ()) else zeros, errors)


def label(term: Term) -> str:
    return ":".join(variable.text for variable in term)


def _names(nodes: Iterable[Syntax]) -> list[str]:
    return list(dict.fromkeys(name for node in nodes for name in node.names()))


@dataclass
class _Algebra:
    """Expands one side of a formula, and sets aside what is not an ordinary term."""

    outermost: bool
    intercept: bool = True
    order: dict[Syntax, int] = field(default_factory=dict)
    offsets: list[Syntax] = field(default_factory=list)
    bars: list[Syntax] = field(default_factory=list)

    def predictor(self, node: Syntax) -> FixedPart:
        terms = sorted(self.terms(node), key=len)
        return FixedPart(self.intercept, tuple(tuple(sorted(term, key=self.order.__getitem__)) for term in terms))

    def terms(self, node: Syntax, adding: bool = True, in_sum: bool = True) -> list[frozenset[Syntax]]:
        if node.kind == "brackets" and node.args[0].is_infix("|", "||"):
            self.set_aside(node.args[0], self.bars, adding and in_sum)
            return []
        if node.is_call("offset"):
            self.set_aside(node, self.offsets, adding and in_sum)
            return []
        if node.kind == "brackets" or (node.kind == "prefix" and node.head == "+"):
            return self.terms(node.args[0], adding, in_sum)
        if node.kind == "prefix" and node.head == "-" and in_sum:
            self.terms(node.args[0], not adding)
            return []
        if node.kind == "number" and float(node.head) in (0, 1) and in_sum:
            self.intercept = adding == bool(float(node.head))
            return []
        if node.kind in ("name", "call"):
            self.order.setdefault(node, len(self.order))
            return [frozenset([node])]
        if node.is_infix("+", "-"):
            left = self.terms(node.args[0], adding, in_sum)
            right = self.terms(node.args[1], adding == (node.head == "+"), in_sum)
            return _unique(left + right) if node.head == "+" else [term for term in left if term not in right]
        if node.is_infix("^"):
            return self.power(node)
        if node.is_infix("*", ":", "/", "%in%"):
            return _combine(node.head, self.terms(node.args[0], in_sum=False), self.terms(node.args[1], in_sum=False))
        if node.is_infix("|", "||"):
            raise DataError(f"A random-effect term needs its own brackets, as in y ~ x + (1 | id): `{node.text}`.")
        raise DataError(f"`{node.text}` is not a model term. Arithmetic and comparisons go inside I().")

    def set_aside(self, node: Syntax, found: list[Syntax], added: bool) -> None:
        if not (added and self.outermost):
            raise DataError(f"`{node.text}` can only be added to the formula as a term of its own.")
        if node not in found:
            found.append(node)

    def power(self, node: Syntax) -> list[frozenset[Syntax]]:
        base, exponent = node.args
        if exponent.kind != "number" or not float(exponent.head).is_integer() or float(exponent.head) < 1:
            raise DataError(f"`{node.text}` needs a positive whole power. For arithmetic, write I({node.text}).")
        result = terms = self.terms(base, in_sum=False)
        if len(terms) == 1:
            raise DataError(f"In a formula `{node.text}` is just `{base.text}`. For the power, write I({node.text}).")
        for _ in range(min(int(float(exponent.head)), len(terms)) - 1):
            result = _combine(":", result, terms)
        return result


def _combine(operator: str, left: list[frozenset[Syntax]], right: list[frozenset[Syntax]]) -> list[frozenset[Syntax]]:
    if operator == "/":
        whole = frozenset[Syntax]().union(*left)
        return _unique(left + [whole | term for term in right])
    if operator == "%in%":
        return _unique(term.union(*right) for term in left)
    products = _unique(one | other for one in left for other in right)
    return _unique(left + right + products) if operator == "*" else products


def _unique(terms: Iterable[frozenset[Syntax]]) -> list[frozenset[Syntax]]:
    found: dict[frozenset[Syntax], None] = {}
    for term in terms:
        found[term] = None
        if len(found) > MAX_COLUMNS:
            raise DataError(f"The formula expands to more than {MAX_COLUMNS:,} terms, which is the limit.")
    return list(found)


def _random_terms(bar: Syntax) -> Iterator[RandomTerm]:
    predictor = _Algebra(outermost=False).predictor(bar.args[0])
    if not predictor.intercept and not predictor.terms:
        raise DataError(f"`({bar.text})` has no effects in it.")
    blocks = [predictor]
    if bar.head == "||":
        blocks = [FixedPart(True, ())] * predictor.intercept + [FixedPart(False, (term,)) for term in predictor.terms]
    for group in _groups(bar.args[1]):
        yield from (RandomTerm(block, group) for block in blocks)


def _groups(node: Syntax) -> list[Term]:
    """The groupings right of a bar: ``a/b`` stands for ``b:a`` and ``a``."""
    if node.kind == "brackets":
        return _groups(node.args[0])
    if node.kind in ("name", "call"):
        return [(node,)]
    if node.is_infix("/", ":"):
        outer = _groups(node.args[0])
        inner = _groups(node.args[1])
        if node.head == "/":
            return [group + outer[0] for group in inner] + outer
        if len(outer) == len(inner) == 1:
            return [outer[0] + inner[0]]
    raise DataError(
        f"`{node.text}` is not a grouping. Right of a bar goes a column, a:b or a/b. "
        "Crossed effects are written (1 | a) + (1 | b)."
    )
