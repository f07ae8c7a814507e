"""A whole model as statements, from which come a script, the lines that set it apart from another, and equations."""

from __future__ import annotations

import builtins
import collections
import keyword
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmcheck.editing.rebuild import following_data
from pmcheck.editing.rows.matching import indexes_in, matches
from pmcheck.editing.rows.table import TableColumns
from pmcheck.editing.source import columns
from pmcheck.editing.source.expressions import ATOM, Expressions, Text, Unwritable, bare, level_of, operation
from pmcheck.editing.source.laws import LawCall, law_call
from pmcheck.errors import UnsupportedModelError
from pmcheck.graph.variables import Random, Variables
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.columns import Factor
from pmcheck.inputs.formulas.design import distinct
from pmcheck.inputs.formulas.specification import CENTRED, DataSource

LONG = 60
"""An array with more elements is not written out for a model that the user wrote, and a dimension loses its labels."""
WORTH_A_NAME = 24
"""The characters from which an expression that is used twice gets a line of its own."""
PRIOR_DIGITS = 4
_RESERVED = ("data", "model", "coords", "np", "pd", "pm", "pt", "pmcheck", "_", *keyword.kwlist, *dir(builtins))
_IMPORTS = {
    "np": "numpy as np",
    "pd": "pandas as pd",
    "pmcheck": "pmcheck",
    "pm": "pymc as pm",
    "pt": "pytensor.tensor as pt",
}
_STRING = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")


@dataclass(frozen=True)
class Statement:
    name: str
    text: str
    role: str
    """One of "data", "prior", "effect", "step", "deterministic" and "likelihood"."""


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _with_imports(lines: list[str]) -> str:
    code = _STRING.sub("", "\n".join(line for line in lines if not line.lstrip().startswith("#")))
    imports = [f"import {module}" for name, module in _IMPORTS.items() if re.search(rf"(?<![\w.]){name}\.", code)]
    return "\n".join([*imports, "", *lines, ""])


class Listing:
    """Each statement is made when a later one first needs it. With `symbols` they are equations, and not Python."""

    def __init__(self, source: pm.Model, hierarchy: Hierarchy, y: np.ndarray, symbols: bool = False) -> None:
        self.variables = variables = Variables(following_data(source, hierarchy, y)).holding(hierarchy.labels.held)
        self.model, self.table, self.symbols = variables.model, variables.written.table, symbols
        self.hierarchy = hierarchy
        self.statements: list[Statement] = []
        self.preamble: list[str] = []
        self.coords: dict[str, str] = {}
        self.text = Expressions(self._known, variables.evaluate, symbols)
        self._names: dict[Variable, Text] = {}
        self._taken = [] if symbols else list(_RESERVED)
        self._identifiers = {name: self._identifier(name) for name in self.model.named_vars}
        self._categoricals: dict[tuple[str, ...], str] = {}
        self._random = {v.value: v for v in (*variables.free, *variables.observed)}
        self._deterministics = {bare(graph): name for name, graph in reversed(variables.deterministics.items())}
        graphs = [*(v.law for v in variables.observed), *variables.deterministics.values()]
        self._indexes = {bare(index) for _, index in indexes_in(graphs)}
        steps = [v for v in ancestors(graphs) if v.owner and bare(v) is v]
        self._uses = collections.Counter(bare(parent) for v in steps for parent in v.owner.inputs)
        self._predictor = self._widest_sum() if len(hierarchy.likelihood.predictors) == 1 else None

    @property
    def has_table(self) -> bool:
        return self.table is not None

    def _widest_sum(self) -> Variable | None:
        """The linear predictor: the largest sum that is linear in the random effects."""

        def holds_effects(graphs: list[Variable]) -> bool:
            return any(v.name in self.hierarchy.effect_names for v in self.variables.parents(graphs))

        def is_linear(variable: Variable) -> bool:
            steps = [v for v in ancestors([variable]) if v.owner and type(v.owner.op).__name__ == "Elemwise"]
            return not holds_effects([v for v in steps if operation(v) not in ("Add", "Mul", "Identity", "Cast")])

        sums = [v for v in ancestors([self.variables.observed[0].law]) if operation(v) == "Add" and holds_effects([v])]
        return max(filter(is_linear, sums), key=lambda v: len(list(ancestors([v]))), default=None)

    def _identifier(self, name: str) -> str:
        if self.symbols:
            name = _one_line(name)
        elif not name.isidentifier() or unicodedata.normalize("NFKC", name) != name or name.startswith("__"):
            name = re.sub(r"[^A-Za-z0-9]+", "_", unicodedata.normalize("NFKD", name)).strip("_")
            name = name if name[:1].isalpha() else f"v_{name}".rstrip("_")
        self._taken.append(distinct([*self._taken, name])[-1])
        return self._taken[-1]

    def _state(self, variable: Variable, name: str, text: str, role: str) -> Text:
        self.statements.append(Statement(name, text, role))
        self._names[variable] = Text(name)
        return self._names[variable]

    def _step(self, variable: Variable, wanted: str, text: str) -> Text:
        name = self._identifier(wanted)
        return self._state(variable, name, f"{name} = {text}", "step")

    def _dims(self, name: str, shape: tuple[int, ...] | None = None) -> str:
        """The keyword that gives a variable its dimensions, or else its shape."""
        dims = tuple(self.model.named_vars_to_dims.get(name) or ())
        if dims and all(dim and self._has_coords(dim) for dim in dims):
            return f", dims={dims[0] if len(dims) == 1 else dims!r}"
        return f", shape={shape[0] if len(shape) == 1 else shape}" if shape else ""

    def _has_coords(self, dim: str) -> bool:
        labels = tuple(map(str, self.model.coords.get(dim) or ()))
        if dim in self.variables.observed[0].dims:
            self.coords[dim] = "data.index"
        elif labels in self._categoricals:
            self.coords[dim] = f"{self._categoricals[labels]}.categories"
        elif 0 < len(labels) <= LONG:
            self.coords[dim] = repr(list(labels))
        return dim in self.coords

    def _values(self, source: DataSource, data: Variable) -> str:
        if source.origin == "flags":
            flags = data.get_value().round().ravel()
            marks = [f"{int(flags[k])} * (np.arange({len(flags)}) == {k})" for k in np.flatnonzero(flags)]
            return f"({' + '.join(marks)}).astype(float)" + f".reshape({data.get_value().shape})" * (data.ndim > 1)
        if self.table is None:
            return "..."
        if not source.levels:
            return columns.numbers(self.table, source)
        name = self._categoricals[source.levels] = self._identifier(f"{source.column}_labels")
        self.preamble.append(f"{name} = {columns.categories(self.table, source)}")
        return f"{name}.codes.astype(int)"

    def _data(self, data: Variable) -> Text:
        source, name = self.variables.written.data.get(data.name), self._identifiers[data.name]
        if self.symbols and source and source.origin in ("table", "given", "copied"):
            self.text.labels[data] = list(map(_one_line, source.levels))
            return Text(_one_line(source.column))
        if self.symbols and source:
            rows = f"{name} = the rows {_one_line(source.column)}, numbered from 1, and 0 in all others"
            return self._state(data, name, rows, "step")
        if source is None:
            return Text(name)
        values = self._values(source, data)
        remark = "  # a value for each row" * (values == "...")
        return self._state(
            data, name, f"{name} = pm.Data({data.name!r}, {values}{self._dims(data.name)}){remark}", "data"
        )

    def _made_from(self, variable: Variable) -> Text:
        """A step that holds for any rows, in the short form that holds for the fitted ones."""
        how = variable.tag.made_from
        part = next(v for v in ancestors([variable]) if getattr(v.tag, "is_part", None) == how)
        if how == "cells":
            first, second = part.owner.inputs[0].owner.inputs[0], part.owner.inputs[1]
            if self.symbols:
                return Text(f"{self.text(first).text}:{self.text(second).text}")
            codes = f"np.unique({self.text(part).inside(ATOM)}.eval(), return_inverse=True)[1]"
            return self._step(variable, getattr(variable.tag, "called", "cell_idx"), codes)
        data = how.removeprefix("held ")
        name = self._identifiers[data]
        if self.symbols:
            return self._state(variable, name, f"{name} = {self.text(part).text}", "step")
        return self._state(variable, name, f"{name} = pm.Data({data!r}, {self.text(part).inside(ATOM)}.eval())", "data")

    def _constant(self, variable: Constant) -> Text:
        if (level := level_of(variable)) is not None and (
            self.symbols or (variable.data.size == 1 and not variable.ndim)
        ):
            return self.text.number(level)
        if variable.data.size <= (LONG if self.symbols or not self.table else np.inf):
            text = self.text.number(variable.data).text
            is_long = len(text) > LONG
            return self._step(variable, "weights", text) if is_long else Text(text)
        wanted = variable.name or ("index" if variable in self._indexes else "values")
        what = f"{' by '.join(map(str, variable.data.shape))} {'whole ' * ('int' in variable.dtype)}numbers"
        return self._step(variable, wanted, f"the model's {what}" if self.symbols else f"...  # your array of {what}")

    def _cholesky(self, variable: Variable) -> Text | None:
        """The factor that `pm.LKJCholeskyCov` unpacks."""
        if "IncSubtensor" in operation(variable) and (v := self._random.get(bare(variable.owner.inputs[1]))):
            return self.text(v.value) if v.kind == "LKJCholeskyCov" else None
        return None

    def _known(self, variable: Variable) -> Text | None:
        if variable in self._names:
            return self._names[variable]
        if variable in self._random:
            return self._law(self._random[variable])
        if isinstance(variable, SharedVariable):
            return self._data(variable) if variable in self.model.data_vars else self.text.number(variable.get_value())
        if isinstance(variable, Constant):
            return self._constant(variable)
        if hasattr(variable.tag, "fitted"):
            return self.text.number(variable.tag.fitted)
        if hasattr(variable.tag, "made_from"):
            return self._made_from(variable)
        if self.symbols and hasattr(variable.tag, "in_words"):
            words = variable.tag.in_words
            summed = (variable if words == "cluster_sum" else variable.owner.inputs[0]).owner.inputs[1]
            return Text(f"{words}({self.text(summed.owner.inputs[0] if words == 'at_first_visit' else summed).text})")
        return self._cholesky(variable) or self._derived(variable)

    def _derived(self, variable: Variable) -> Text:
        try:
            text = self.text.spelled(variable)
        except Unwritable:
            if self.table and not self.symbols:
                raise
            own = "a term of the model" if self.symbols else "...  # as in your model"
            return self._step(variable, self._deterministics.get(variable, "term"), own)
        if (own_name := self._deterministics.get(variable)) is not None:
            name = self._identifiers[own_name]
            call = text.text if self.symbols else f"pm.Deterministic({own_name!r}, {text.text}{self._dims(own_name)})"
            return self._state(variable, name, f"{name} = {call}", "deterministic")
        wanted = "eta" if variable is self._predictor else getattr(variable.tag, "called", None)
        if wanted or (self._uses[variable] > 1 and len(text.text) >= WORTH_A_NAME):
            return self._step(variable, wanted or "term", text.text)
        return text

    def _argument(self, key: str, value: Any, is_prior: bool) -> str:
        if isinstance(value, LawCall):
            return self._call(value, is_prior, "")
        if isinstance(value, list):
            return f"[{', '.join(self._call(part, is_prior, '') for part in value)}]"
        is_fixed = all(isinstance(v, Constant) for v in ancestors([value]) if v.owner is None)
        if is_fixed and (values := self.variables.evaluate(value)).size <= LONG:
            values = (
                values.flat[0]
                if (values == values.flat[0]).all() or not np.isfinite(values).any()
                else values.squeeze()
            )
            text = self.text.number(values, PRIOR_DIGITS if is_prior and key in ("sigma", "beta") else None).text
            return text.removeprefix("np.array(").removesuffix(")") if np.ndim(values) else text
        return self.text(value).text

    def _call(self, law: LawCall, is_prior: bool, name: str, more: str = "") -> str:
        given = {key: self._argument(key, value, is_prior) for key, value in law.arguments.items()}
        if self.symbols:
            shown = given.values() if law.is_own else (f"{key} = {text}" for key, text in given.items())
            return f"{law.name}({', '.join(shown)})"
        if law.is_own:
            own = f"pmcheck.row_law({law.name!r}, {', '.join(given.values())})"
            more = re.sub(rf", dims=({_STRING.pattern})$", r", dims=(\1,)", more)  # it would take each letter for one
            return f"model.register_rv({own}, {name}{more})" if name else own
        keywords = ", ".join([*filter(None, [name]), *(f"{key}={text}" for key, text in given.items())])
        return f"pm.{law.name}{'.dist' * (not name)}({keywords}{more})"

    def _observed(self, v: Random) -> str:
        if self.table is None and self.variables.written.grades:
            return "np.unique(..., return_inverse=True)[1]"
        if self.table is None:
            given = [data for data in ancestors([self.model.rvs_to_values[v.original]]) if data in self.model.data_vars]
            return self._identifiers[given[0].name] if len(given) == 1 else "..."
        for candidate in matches(v.start, list(TableColumns(self.table).responses())):
            leaves = _TableLeaves(self)
            graph = candidate.build(leaves)
            numpy = Expressions(leaves.texts.get, self.variables.evaluate, False)
            numpy.uses_numpy = True
            return numpy(graph).text
        raise Unwritable("the response")

    def _law(self, v: Random) -> Text:
        name, is_prior = self._identifiers[v.name], v not in self.variables.observed
        role = "likelihood" if not is_prior else "effect" if v.name in self.hierarchy.effect_names else "prior"
        if len(v.labels) == 1:
            self.text.labels[v.value] = list(map(_one_line, v.labels[0]))
        try:
            law = law_call(v.law)
            if self.symbols:
                return self._state(v.value, name, f"{name} ~ {self._call(law, is_prior, '')}", role)
            is_packed = v.kind == "LKJCholeskyCov"
            more = "" if is_packed else self._dims(v.name, v.start.shape if is_prior else None)
            transform = type(self.model.rvs_to_transforms.get(v.original)).__name__
            if transform == "Ordered":
                more += f", transform=pm.distributions.transforms.ordered, initval={self.text.number(v.start, 4).text}"
            more = more if is_prior else f", observed={self._observed(v)}{more}"
            call = self._call(law, is_prior, repr(v.name), more)
            return self._state(v.value, name, f"{name}{', _, _' * is_packed} = {call}", role)
        except Unwritable:
            if self.table and not self.symbols:
                raise
            return self._state(
                v.value, name, f"{name} ~ {v.kind}" if self.symbols else f"{name} = ...  # as in your model", role
            )

    def _list_all(self) -> list[Statement]:
        variables = self.variables
        read = set(ancestors([v.law for v in variables.observed]))
        for data in self.model.data_vars:
            if (
                data in read
                and not self.symbols
                and (own := variables.written.data.get(data.name))
                and own.origin != "held"
            ):
                self.text(data)
        for v in (*variables.free, *variables.observed):
            self.text(v.value)
        packed = tuple(v.name for v in variables.free if v.kind == "LKJCholeskyCov")
        for name, graph in variables.deterministics.items():
            if not (name.endswith(("_corr", "_stds")) and name[:-5] in packed):
                self.text(graph)
        for name, graph in variables.potentials.items():
            text = self.text(graph).text
            line = f"The log density gains {text}" if self.symbols else f"pm.Potential({name!r}, {text})"
            self.statements.append(Statement(name, line, "likelihood"))
        return self.statements

    def script(self) -> str:
        """It builds `model` from a DataFrame `data`."""
        assert self.table is not None
        try:
            lines = [f"    {statement.text}" for statement in self._list_all()]
        except Unwritable as part:
            raise UnsupportedModelError(
                f"pmcheck cannot write this model as source ({part}). to_model() gives it."
            ) from None
        coords = [f"    {dim!r}: {labels}," for dim, labels in self.coords.items()]
        head = [*columns.complete_rows(self.table), *self.preamble, "coords = {", *coords, "}", ""]
        return _with_imports([*head, "with pm.Model(coords=coords) as model:", *lines])

    def changed_from(self, other: Listing) -> str:
        """The statements that the other model lacks or has otherwise, with the steps that they need."""
        before = {statement.name: statement.text for statement in other._list_all()}
        ours = self._list_all()
        shown = {own.name for own in ours if before.get(own.name) != own.text}
        for own in reversed(ours):
            used = set(re.findall(r"\w+", _STRING.sub("", own.text))) if own.name in shown else set()
            shown |= {step.name for step in ours if step.role == "step" and step.name in used}
        lines = [
            f"model.add_coord({dim!r}, {text})" for dim, text in self.coords.items() if dim not in other.model.coords
        ]
        gone = [v.name for v in other.variables.free if v.name not in self.model.named_vars]
        lines += [f"# Remove {_one_line(', '.join(map(repr, gone)))}, and whatever reads only that."] * bool(gone)
        heading = ""
        for own in (own for own in ours if own.name in shown):
            about = "Add, before the lines that use it" if own.name not in before else f"In place of your `{own.name}`"
            about = "In place of your linear predictor" if own.name in before and own.role == "step" else about
            about = "As in your model" if before.get(own.name) == own.text else about
            lines += [f"# {about}:"] * (about != heading) + [own.text]
            heading = about
        if any(own.role == "step" and before.get(own.name, own.text) != own.text for own in ours):
            lines += [f"# As before: {own.text}" for own in ours if own.role == "likelihood" and own.name not in shown]
        return _with_imports(lines or ["# The lines of your model stay as they are."])

    def equations(self) -> list[str]:
        """The likelihood first, then what it is made of, the effects and the priors."""
        statements = self._list_all()
        steps = [own.text for own in reversed(statements) if own.role in ("step", "deterministic")]
        likelihood, effects, priors = (
            [s.text for s in statements if s.role == r] for r in ("likelihood", "effect", "prior")
        )
        centred = [
            f"{_one_line(name)} is the intercept of the centred predictors."
            for name in self.variables.written.centring
            if not name.endswith(CENTRED)
        ]
        return [*likelihood, *steps, *effects, *priors, *centred]


class _TableLeaves:
    """Stands in for a `RowData`, where an expression is wanted in the DataFrame's own columns."""

    def __init__(self, listing: Listing) -> None:
        assert listing.table is not None
        self.table = listing.table
        self.texts: dict[Variable, Text] = {}

    def table_column(self, column: str, values: np.ndarray | Factor, is_grouping: bool = False) -> Variable:
        leaf = pt.vector(dtype="float64")
        if isinstance(values, Factor):
            source = DataSource(column, "table", tuple(values.levels))
            self.texts[leaf] = Text(f"{columns.categories(self.table, source)}.codes")
        else:
            self.texts[leaf] = Text(columns.numbers(self.table, DataSource(column, "table")))
        return leaf
