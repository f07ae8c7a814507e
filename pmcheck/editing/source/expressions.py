"""The steps of a graph as expressions, in Python or in symbols."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmcheck.graph.evaluate.program import UNCHANGED

COMPARISON, BITWISE, SUM, PRODUCT, SIGN, POWER, ATOM = range(7)
"""How tightly an expression binds."""
_INFIX = {
    "Add": ("+", SUM), "Sub": ("-", SUM), "Mul": ("*", PRODUCT), "TrueDiv": ("/", PRODUCT), "Pow": ("**", POWER),
    "LT": ("<", COMPARISON), "LE": ("<=", COMPARISON), "GT": (">", COMPARISON), "GE": (">=", COMPARISON),
    "AND": ("&", BITWISE), "OR": ("|", BITWISE),
}  # fmt: skip
_SYMBOLS = {"*": "×", "**": "^", "-": "−", "<=": "≤", ">=": "≥", "@": "×"}
_FUNCTIONS = {"RoundHalfToEven": "round", "ScalarMaximum": "maximum", "ScalarMinimum": "minimum", "Second": "fill"}
_REDUCTIONS = ("Sum", "Max", "Min", "Prod")


class Unwritable(Exception):
    """A part of a model that cannot be put into text."""


class Text(NamedTuple):
    text: str
    binding: int = ATOM

    def inside(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def operation(variable: Variable) -> str:
    op = variable.owner.op if variable.owner else None
    return type(getattr(op, "scalar_op", None) or getattr(op, "core_op", None) or op).__name__


def bare(variable: Variable) -> Variable:
    """Without the steps that only make it broadcast, or that leave its values as they are."""
    while variable.owner:
        name, inner = operation(variable), variable.owner.inputs[0]
        order = list(getattr(variable.owner.op, "new_order", ()))
        pads = name == "DimShuffle" and order == ["x"] * (len(order) - inner.ndim) + list(range(inner.ndim))
        widens = name == "Cast" and ("float" in variable.dtype or "int" in inner.dtype) and inner.dtype != "bool"
        if not (pads or widens or name == "Identity" or name in UNCHANGED):
            break
        variable = inner
    return variable


def level_of(variable: Variable) -> float | None:
    """The one value of a variable that has the same in every place."""
    variable = bare(variable)
    if operation(variable) in ("Alloc", "DimShuffle"):
        return level_of(variable.owner.inputs[0])
    if isinstance(variable, Constant) and variable.data.size and np.ptp(variable.data * 1.0) == 0:
        return variable.data.flat[0].item()
    return None


class Expressions:
    """`known` gives the text of any variable that has a name, and None for the others."""

    def __init__(self, known: Callable[[Variable], Text | None], evaluate: Callable[[Variable], Any], symbols: bool):
        self.known = known
        self.evaluate = evaluate
        self.symbols = symbols
        self.labels: dict[Variable, Sequence[str]] = {}
        """Of the elements of a vector, or of the values of an index, for the equations."""
        self.uses_numpy = False

    def __call__(self, variable: Variable) -> Text:
        variable = bare(variable)
        return self.known(variable) or self.spelled(variable)

    def number(self, value: Any, digits: int | None = None) -> Text:
        value = np.asarray(value)
        if value.ndim:
            items = (self.number(item, digits).text.removeprefix("np.array(").removesuffix(")") for item in value)
            inner = f"[{', '.join(items)}]"
            return Text(inner if self.symbols else f"np.array({inner})")
        if not np.isfinite(value):
            return Text(f"{'-' * int(value < 0)}np.inf", SIGN)
        whole = value == np.round(value) and abs(value) < 1e15
        text = f"{int(value)}" if whole else f"{float(value):.{digits or (6 if self.symbols else 12)}g}"
        return Text(text.replace("-", "−", self.symbols and bool(value < 0)), SIGN if value < 0 else ATOM)

    def call(self, name: str, *arguments: str) -> Text:
        if self.uses_numpy:
            name = f"np.{dict(eq='equal', neq='not_equal', switch='where').get(name, name)}"
        elif not self.symbols:
            name = f"pm.math.{name}" if hasattr(pm.math, name) else f"pt.{name}"
        return Text(f"{name}({', '.join(arguments)})")

    def infix(self, mark: str, binding: int, parts: Sequence[Text]) -> Text:
        if len(parts) == 1:
            return parts[0]
        shown = _SYMBOLS.get(mark, mark) if self.symbols else mark
        gap = "" if binding == POWER else " "
        first = parts[0].inside(binding + (binding in (POWER, COMPARISON, BITWISE)))
        rest = [part.inside(binding + (mark != "+")) for part in parts[1:]]
        return Text(f"{gap}{shown}{gap}".join([first, *rest]), binding)

    def _arithmetic(self, name: str, inputs: Sequence[Variable]) -> Text:
        neutral = {"Add": 0, "Mul": 1}.get(name)
        kept = [v for v in inputs if neutral is None or level_of(v) != neutral] or inputs[:1]
        if name in ("Add", "Sub") and len(kept) == 2 and (level_of(kept[1]) or 0) < 0:
            mark = "-" if name == "Add" else "+"
            return self.infix(mark, SUM, [self(kept[0]), self.number(-(level_of(kept[1]) or 0))])
        return self.infix(*_INFIX[name], [self(v) for v in kept])

    def _elementwise(self, variable: Variable) -> Text:
        name, inputs = operation(variable), variable.owner.inputs
        if name in _INFIX:
            return self._arithmetic(name, inputs)
        if name == "Neg":
            return Text(("−" if self.symbols else "-") + self(inputs[0]).inside(SIGN + 1), SIGN)
        if name == "Sqr":
            return self.infix("**", POWER, [self(inputs[0]), Text("2")])
        if name == "Reciprocal":
            return self.infix("/", PRODUCT, [Text("1"), self(inputs[0])])
        if name == "Cast":
            return (
                self(inputs[0]) if self.symbols else Text(f"{self(inputs[0]).inside(ATOM)}.astype({variable.dtype!r})")
            )
        if name == "EQ" and (level := level_of(inputs[1])) is not None:
            if not self.symbols:
                return self.call("eq", self(inputs[0]).text, repr(level))
            labels = self.labels.get(bare(inputs[0]))
            return Text(f"[{self(inputs[0]).text} = {labels[int(level)] if labels else self.number(level).text}]")
        function = _FUNCTIONS.get(name, name.lower())
        if not hasattr(pt, function):
            raise Unwritable(name)
        return self.call(function, *(self(v).text for v in inputs))

    def _places(self, op: Any, inputs: Sequence[Variable], indexed: Variable) -> str:
        given = iter(inputs)

        def place(entry: Any, variable: Variable | None = None) -> str:
            if isinstance(entry, slice):
                parts = ["" if part is None else place(part) for part in (entry.start, entry.stop, entry.step)]
                return ":".join(parts).removesuffix(":") or ":"
            variable = next(given) if variable is None else variable
            if "Slice" in type(variable.type).__name__:
                if not isinstance(variable, Constant) or variable.data != slice(None):
                    raise Unwritable("a slice")
                return ":"
            return self(variable).text

        entries = getattr(op, "idx_list", None)
        places = [place(None, v) for v in inputs] if entries is None else list(map(place, entries))
        labels = self.labels.get(bare(indexed))
        return labels[int(places[0])] if labels and self.symbols and places[0].isdigit() else ", ".join(places)

    def _element(self, vector: Variable, k: int) -> Text:
        vector = bare(vector)
        if operation(vector) in ("Join", "MakeVector"):
            for part in joined(vector)[1]:
                if k < (size := np.size(self.evaluate(part))):
                    return self._element(part, k)
                k -= size
        if not vector.ndim:
            return self(vector)
        labels = self.labels.get(vector)
        return Text(f"{self(vector).inside(ATOM)}[{labels[k] if labels and self.symbols else k}]")

    def _product(self, matrix: Variable, vector: Variable) -> Text:
        """Columns that were stacked are written out, each with its coefficient."""
        parts = joined(matrix)[1] if operation(matrix) == "Join" and joined(matrix)[0] in (-1, 1) else [matrix]
        if not all(operation(part) == "DimShuffle" and part.owner.op.new_order[-1] == "x" for part in parts):
            return self.infix("@", PRODUCT, [self(matrix), self(vector)])
        columns = [part.owner.inputs[0] for part in parts]
        terms = [
            self.infix("*", PRODUCT, [self._element(vector, k), *[self(column)] * (level_of(column) != 1)])
            for k, column in enumerate(columns)
        ]
        return self.infix("+", SUM, terms)

    def _shuffled(self, variable: Variable) -> Text:
        (inner,), order = variable.owner.inputs, list(variable.owner.op.new_order)
        right = inner.owner.inputs[1] if order == [0] and operation(inner) == "Dot" else inner
        if right is not inner and operation(right) == "DimShuffle" and list(right.owner.op.new_order) == [0, "x"]:
            return self._product(inner.owner.inputs[0], right.owner.inputs[0])
        text = self(inner).inside(ATOM)
        if order == [1, 0]:
            return Text(f"{text}ᵀ" if self.symbols else f"{text}.T")
        if self.symbols:
            return self(inner)
        if [axis for axis in order if axis != "x"] == list(range(inner.ndim)):
            return Text(f"{text}[{', '.join('None' if axis == 'x' else ':' for axis in order)}]")
        return Text(f"{text}.dimshuffle({order})")

    def _joined(self, variable: Variable) -> Text:
        axis, parts = joined(variable)
        axis %= variable.ndim
        padded = [*range(axis), "x", *range(axis, variable.ndim - 1)]
        if all(operation(part) == "DimShuffle" and list(part.owner.op.new_order) == padded for part in parts):
            return self.call(
                "stack", f"[{', '.join(self.whole(part.owner.inputs[0]) for part in parts)}]", f"axis={axis}"
            )
        return self.call("concatenate", f"[{', '.join(map(self.whole, parts))}]", f"axis={axis}")

    def whole(self, variable: Variable) -> str:
        """With all its dimensions, where it would not be broadcast."""
        if operation(variable) == "DimShuffle" and bare(variable).ndim < variable.ndim and not self.symbols:
            return self.call(f"atleast_{variable.ndim}d", self(variable).text).text
        return self(variable).text

    def spelled(self, variable: Variable) -> Text:
        """The last step of a variable, whatever name it has."""
        if isinstance(variable, Constant):
            return self.number(variable.data)
        if variable.owner is None:
            raise Unwritable(str(variable))
        name, op, inputs = operation(variable), variable.owner.op, variable.owner.inputs
        if type(op).__name__ == "Elemwise":
            return self._elementwise(variable)
        if name == "DimShuffle":
            return self._shuffled(variable)
        if name in ("Dot", "Matmul"):
            return self._product(*inputs) if inputs[1].ndim == 1 else self.infix("@", PRODUCT, list(map(self, inputs)))
        if name == "Join":
            return self._joined(variable)
        if name == "MakeVector":
            return self.call("stack", f"[{', '.join(self(v).text for v in inputs)}]")
        if "IncSubtensor" in name:
            target = f"{self(inputs[0]).inside(ATOM)}[{self._places(op, inputs[2:], inputs[0])}]"
            return self.call(
                "set_subtensor" if op.set_instead_of_inc else "inc_subtensor", target, self(inputs[1]).text
            )
        if "Subtensor" in name:
            return Text(f"{self(inputs[0]).inside(ATOM)}[{self._places(op, inputs[1:], inputs[0])}]")
        if name == "Alloc":
            shape = f"[{', '.join(self(v).text for v in inputs[1:])}]"
            return (
                self.call("zeros", shape) if level_of(variable) == 0 else self.call("full", shape, self(inputs[0]).text)
            )
        if name in ("Shape", "Shape_i"):
            return Text(f"{self(inputs[0]).inside(ATOM)}.shape" + (f"[{op.i}]" if name == "Shape_i" else ""))
        if name == "Reshape":
            return Text(f"{self(inputs[0]).inside(ATOM)}.reshape({self(inputs[1]).text}, ndim={variable.ndim})")
        if type(op).__name__ in _REDUCTIONS:
            axes = "" if not variable.ndim else f"axis={op.axis}"
            return Text(f"{self(inputs[0]).inside(ATOM)}.{type(op).__name__.lower()}({axes})")
        if name == "ArgSortOp" and variable.ndim == 1:
            return self.call("argsort", self(inputs[0]).text)
        if name == "BlockDiagonal":
            return self.call("linalg.block_diag", *map(self.whole, inputs))
        if name == "Softmax":
            return self.call("softmax", self(inputs[0]).text, f"axis={op.axis}")
        raise Unwritable(name)


def joined(variable: Variable) -> tuple[int, list[Variable]]:
    """The axis and the parts of a concatenation. pytensor 2 has the axis among the inputs."""
    op, inputs = variable.owner.op, list(variable.owner.inputs)
    if operation(variable) == "MakeVector" or hasattr(op, "axis"):
        return getattr(op, "axis", 0), inputs
    return int(level_of(inputs[0]) or 0), inputs[1:]
