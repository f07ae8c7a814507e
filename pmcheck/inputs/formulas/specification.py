"""What the user wrote that a `pm.Model` does not keep: the formula, its terms, and the table's index."""

from __future__ import annotations

import dataclasses
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from pmcheck.inputs.formulas.arguments import joined
from pmcheck.inputs.formulas.columns import Columns, Factor
from pmcheck.inputs.formulas.expressions import evaluate
from pmcheck.inputs.formulas.likelihoods import ResponseFamily
from pmcheck.inputs.formulas.responses import Weights
from pmcheck.inputs.formulas.syntax import Syntax, quoted, split
from pmcheck.inputs.formulas.terms import Formula


def _bar(term: str) -> list[str]:
    """The effects and the grouping of `(a | g)`, with an empty part between them for `||`. Empty for other terms."""
    parts = split(term[1:-1], "|") if term.startswith("(") and term.endswith(")") else []
    return parts if len(parts) > 1 else []


@dataclass(frozen=True)
class FormulaText:
    """A formula that can be widened. Each method gives None where the notation cannot say the result."""

    text: str
    is_bambi: bool = False
    calls: tuple[tuple[str, str], ...] = ()
    """The name and the spelling of each covariate that is an expression, such as `log(dose)`, and not a column."""
    offsets: tuple[str, ...] = ()
    family: ResponseFamily | None = None
    dispformula: str | None = None
    stated: tuple[tuple[str, str], ...] = ()
    """The arguments that follow the formula in its text: those that the user wrote there, and any that have changed."""
    has_further_effects: bool = False
    """Whether the dispersion or the zeros have random effects, which no formula can correlate with the mean's."""
    log_precisions: tuple[str, np.ndarray] | None = field(default=None, compare=False)
    """A name for the logarithm of the weights of normal or t rows, and its values."""

    @property
    def whole(self) -> str:
        """What to put in the place of the user's formula."""
        return joined(self.text, dict(self.stated))

    def spelled(self, name: str) -> str:
        return dict(self.calls).get(name, quoted(name))

    def _stating(self, **arguments: str) -> FormulaText:
        return dataclasses.replace(self, stated=tuple((dict(self.stated) | arguments).items()))

    def with_family(self, base: str | None = None, zeros: str | None = None) -> FormulaText | None:
        """Another likelihood, or another treatment of zeros. Bambi takes its family apart from the formula."""
        if self.family is None:
            return self
        family = ResponseFamily(base or self.family.base, self.family.link_name, zeros or self.family.zeros)
        if not family.exists:
            return None
        link = {} if family.link_name == family.likelihood.links[0] else {"link": family.link_name}
        return dataclasses.replace(self, family=family)._stating(family=family.name, **link)

    @property
    def response(self) -> str:
        """Without any bounds or failures that are written with it."""
        left = split(self.text, "~")[0]
        call = re.fullmatch(r"(?s)(?:censored|cbind)\s*\((.*)\)", left)
        return split(call[1], ",")[0] if call else left

    def with_response(self, text: str) -> FormulaText:
        return dataclasses.replace(self, text=f"{text} ~ {split(self.text, '~')[1]}")

    def with_law(self, family: ResponseFamily, zero_terms: Iterable[str]) -> FormulaText:
        """Another family and link, with nothing left of the old one's dispersion and zeros."""
        assert self.family is not None
        stated = {"family": family.name, "link": family.link_name} | (
            {"dispformula": "~ 1"} if self.dispformula else {}
        )
        if family.zeros or self.family.zeros:
            stated["ziformula"] = f"~ {' + '.join(zero_terms) or int(bool(family.zeros))}"
        return dataclasses.replace(self, family=family, dispformula=None, has_further_effects=False)._stating(**stated)

    def with_inflation(self) -> FormulaText:
        """The same share of further zeros in every row."""
        if self.family is None:
            return self
        return dataclasses.replace(self, family=self.family.with_ziformula())._stating(ziformula="~ 1")

    def with_dispersion(self, term: str) -> FormulaText | None:
        """One more term in the dispformula."""
        if self.family is None:
            return None
        own = (self.dispformula or "1").strip().removeprefix("~").strip()
        text = f"~ {term}" if own == "1" else f"~ {own} + {term}"
        further = self.has_further_effects or bool(_bar(term))
        return dataclasses.replace(self, dispformula=text, has_further_effects=further)._stating(dispformula=text)

    def with_precisions(self, weights: Weights | None, given: Syntax) -> FormulaText:
        """Remember the weights, so that a check can try them. No formula spells those `given` as numbers."""
        if weights is None:
            return self
        name = f"log({weights.node.text})"
        spelling = "" if weights.node is given else f"log({weights.node.source})"
        return dataclasses.replace(self, calls=((name, spelling),), log_precisions=(name, np.log(weights.values)))

    def _terms(self) -> list[str]:
        return split(split(self.text, "~")[1], "+")

    def _with(self, terms: list[str]) -> FormulaText:
        return dataclasses.replace(self, text=f"{split(self.text, '~')[0]} ~ {' + '.join(terms)}")

    def with_terms(self, *added: str, without: str | None = None) -> FormulaText | None:
        """More fixed terms, placed before the random ones."""
        if self.is_bambi:
            if any(term.startswith(("ns(", "ave(")) for term in added):
                return None
            added = tuple(term.replace("^", "**") for term in added)
        terms = [term for term in self._terms() if term != without]
        at = next((k for k, term in enumerate(terms) if _bar(term)), len(terms))
        return self._with([*terms[:at], *added, *terms[at:]])

    def with_logged_offset(self) -> FormulaText | None:
        terms = self._terms()
        places = [k for k, term in enumerate(terms) if re.match(r"offset\s*\(", term)]
        if len(places) != 1 or len(self.offsets) != 1:
            return None
        logged = f"{'np.' * self.is_bambi}log({self.offsets[0]})"
        terms[places[0]] = f"offset({logged})"
        return dataclasses.replace(self._with(terms), offsets=(logged,))

    def _unnested(self) -> list[str]:
        """The terms, with `(1 | a/b)` written as `(1 | a) + (1 | a:b)`."""
        terms = []
        for term in self._terms():
            nest = split(_bar(term)[-1], "/") if _bar(term) else []
            head = term[: term.rindex("|") + 1] if len(nest) > 1 else ""
            terms += [f"{head} {':'.join(nest[: k + 1])})" for k in range(len(nest))] if head else [term]
        return terms

    def _bars_of(self, grouping: str) -> list[int]:
        """Which of those terms have this grouping. The only one has it, under whatever name."""
        bars = {k: split(_bar(term)[-1], ":") for k, term in enumerate(self._unnested()) if _bar(term)}
        if len({tuple(parts) for parts in bars.values()}) == 1:
            return list(bars)
        return [k for k, parts in bars.items() if sorted(p.strip("`") for p in parts) == sorted(grouping.split(":"))]

    def grouping(self, name: str) -> list[str]:
        """The columns that make a grouping, as the formula spells them. Empty if it has no such grouping."""
        return next((split(_bar(self._unnested()[k])[-1], ":") for k in self._bars_of(name)), [])

    def _with_effects(self, grouping: str, change: Callable[[str, bool], str | None]) -> FormulaText | None:
        """`change` gets the effects of the grouping's one term, and whether they are independent."""
        bars = self._bars_of(grouping)
        if len(bars) != 1 or self.is_bambi or self.has_further_effects:  # Bambi's effects are always independent
            return None
        terms = self._unnested()
        effects, *double, group = _bar(terms[bars[0]])
        changed = change(effects, bool(double))
        terms[bars[0]] = f"({changed} | {group})"
        return self._with(terms) if changed else None

    def with_slope(self, name: str, grouping: str) -> FormulaText | None:
        """One more random coefficient, correlated with the others."""

        def widened(effects: str, independent: bool) -> str | None:
            return (
                None if independent else self.spelled(name) if effects == "1" else f"{effects} + {self.spelled(name)}"
            )

        return self._with_effects(grouping, widened)

    def correlated(self, grouping: str) -> FormulaText | None:
        """With `|` for `||`."""
        return self._with_effects(grouping, lambda effects, _: effects)

    def with_grouping(self, columns: Iterable[str]) -> FormulaText:
        """A random intercept for each combination of these columns."""
        return self._with([*self._terms(), f"(1 | {':'.join(dict.fromkeys(columns))})"])


Centring = dict[str, dict[str, np.ndarray]]
"""For each intercept of centred predictors, the means that were taken from the columns of each coefficient."""
CENTRED = "_centred"
"""Ends such an intercept's name in the models that users get. There the plain name means what Bambi reports."""


def shifted_intercepts(values: Mapping[str, np.ndarray], centring: Centring, sign: int) -> dict[str, np.ndarray]:
    """Bambi samples the intercept of centred predictors, and reports that of the predictors as given.

    A `sign` of −1 leads from the first to the second. Each of the `values` has the draws on its first axis.
    """
    shifted = dict(values)
    for intercept, terms in centring.items():
        for name, means in terms.items():
            slopes = values[name].reshape(len(values[name]), len(means), -1)
            shifted[intercept] = shifted[intercept] + sign * (means @ slopes).reshape(values[intercept].shape)
    return shifted


@dataclass(frozen=True, eq=False)
class FormulaTable:
    """A formula with the columns that it was fitted to."""

    parsed: Formula
    columns: Columns
    weights: Syntax | None = None


@dataclass(frozen=True)
class DataSource:
    """What a `pm.Data` holds that pmcheck has made."""

    column: str
    origin: Literal["table", "given", "copied", "flags", "held"]
    """A column of the formula's table; a covariate that the model did not hold; one that it held as a constant; marks
    on some of the fitted rows; or a value for each cluster, as in the fit."""
    levels: tuple[str, ...] = ()
    """If there are any, it holds each row's position among them."""
    is_grouping: bool = False
    """Whether new rows may have further levels."""


@dataclass(frozen=True, eq=False)
class Specification:
    covariates: dict[str, np.ndarray | Factor] = field(default_factory=dict)
    """One value for each row that was kept, in the table's order."""
    row_labels: pd.Index | None = None
    formula: FormulaText | None = None
    omitted: dict[str, np.ndarray | Factor] = field(default_factory=dict)
    """Likewise, for factors that could be groupings."""
    centring: Centring = field(default_factory=dict)
    renamed: dict[str, str] = field(default_factory=dict)
    """The user's name for each grouping whose dimension has another."""
    table: FormulaTable | None = None
    data: dict[str, DataSource] = field(default_factory=dict)
    """By the name of the `pm.Data`."""
    grades: tuple[float, ...] = ()
    success: str | None = None
    family: Any = None
    """If `to_model` has written a family into the graph, the fit behind it."""
    free: frozenset[str] = frozenset()
    """The free variables that the model had when this was attached."""
    checksum: int | None = None
    """And the checksum of its data, if the graph reads them."""


def data_checksum(model: Any) -> int:
    """It changes when any `pm.Data` does."""
    total = 0
    for data in sorted(model.data_vars, key=lambda data: data.name):
        values = data.get_value(borrow=True) if hasattr(data, "get_value") else data.eval()
        total = zlib.crc32(np.ascontiguousarray(values).tobytes(), total)
    return total


def attach(model: Any, written: Specification, reads_data: bool = False) -> None:
    """Keep it in the tags of the model's value variables, which pickling, `copy`, `do` and `observe` all carry over."""
    free = frozenset(variable.name for variable in model.free_RVs)
    written = dataclasses.replace(written, free=free, checksum=data_checksum(model) if reads_data else None)
    for variable in model.free_RVs:
        model.rvs_to_values[variable].tag.pmcheck = written


def specification_of(model: Any) -> Specification:
    """What was attached, less whatever `set_data` or a transform of the model has made untrue."""
    tags = (model.rvs_to_values[variable].tag for variable in model.free_RVs)
    written = next((tag.pmcheck for tag in tags if hasattr(tag, "pmcheck")), Specification())
    written = dataclasses.replace(written, data={n: d for n, d in written.data.items() if n in model.named_vars})
    if written.checksum not in (None, data_checksum(model)):
        return dataclasses.replace(written, covariates={}, row_labels=None, formula=None, omitted={}, table=None)
    if not written.free <= {variable.name for variable in model.free_RVs}:
        return dataclasses.replace(written, formula=None)
    return written


def _covariates(parsed: Formula, columns: Columns) -> Iterator[tuple[Syntax | str, np.ndarray | Factor]]:
    """One for each column, in the formula's first form of it: `x` stands for `I(x^2)` and `poly(x, 2)` too."""
    forms: dict[frozenset[str], list[Syntax]] = {}
    for variable in parsed.variables():
        if not variable.is_call("ave"):
            forms.setdefault(frozenset(variable.names()), []).append(variable)
    for names, variables in forms.items():
        variable = next((variable for variable in variables if variable.kind == "name"), variables[0])
        value = evaluate(variable, columns)
        if isinstance(value, Factor) or value.size == len(columns):
            yield variable, value if isinstance(value, Factor) else value.ravel()
        elif len(names) == 1:
            yield min(names), columns.numbers(min(names))


def describe(text: FormulaText, table: FormulaTable, renamed: dict[str, str] | None = None) -> Specification:
    parsed, columns = table.parsed, table.columns
    found = dict(_covariates(parsed, columns))
    calls = [(key.text, key.source) for key in found if isinstance(key, Syntax) and key.kind == "call"]
    covariates = {key.text if isinstance(key, Syntax) else key: value for key, value in found.items()}
    calls += [(parsed.errors.text, parsed.errors.source)] if parsed.errors else []
    text = dataclasses.replace(
        text,
        calls=(*text.calls, *calls),
        offsets=tuple(offset.args[0].source for offset in parsed.mean.offsets),
        has_further_effects=any(side and side.random for side in (parsed.dispersion, parsed.zeros)),
    )
    return Specification(covariates, columns.index, text, renamed=renamed or {}, table=table)
