"""R's formula grammar: text in, syntax tree out. Nothing is evaluated here.

The parser in ``formulae`` has no ``||``, ``^`` or ``%in%`` and reads ``-x**2`` as ``(-x)**2``, so it cannot give
lme4's meaning. docs/reference/libraries.md has the trial.
"""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pmcheck.errors import DataError
from pmcheck.limits import MAX_CHAIN, MAX_LENGTH, MAX_NESTING

ROW_NAMES = "column 1"
"""What `read_table` calls R's row names, which have no heading."""

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<name>(?:[^\W\d]|\.)[\w.]*)
    | `(?P<quoted>[^`]+)`
    | (?P<string>"[^"]*"|'[^']*')
    | (?P<symbol>\|\||\*\*|%in%|[=!<>]=|[-+*/:^~|&!<>(),=])
    | (?P<other>\S)
    )""",
    re.VERBOSE,
)
_PIECE = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", re.DOTALL)
_PRECEDENCE = {
    **{"~": 1, "|": 2, "||": 2, "&": 3},
    **dict.fromkeys(["==", "!=", "<", "<=", ">", ">="], 5),
    **{"+": 6, "-": 6, "*": 7, "/": 7, "%in%": 8, ":": 9, "^": 11},
}
_PREFIX_PRECEDENCE = {"!": 4, "+": 10, "-": 10}


@dataclass(frozen=True)
class Syntax:
    """A piece of a formula. Two pieces are equal when they print the same.

    ``kind`` is ``name``, ``number``, ``string``, ``call``, ``keyword``, ``brackets``, ``prefix`` or ``infix``, and
    ``head`` is the name, the literal, the function or the operator.
    """

    kind: str
    head: str
    text: str
    args: tuple["Syntax", ...] = field(default=(), compare=False, repr=False)
    depth: int = field(default=0, compare=False, repr=False)

    def is_infix(self, *operators: str) -> bool:
        return self.kind == "infix" and self.head in operators

    def is_call(self, *functions: str) -> bool:
        return self.kind == "call" and self.head in functions

    @property
    def source(self) -> str:
        """The text with the backticks that it needs in a formula."""
        if self.kind == "name":
            return quoted(self.head)
        text = self.text
        end = len(text)
        for arg in reversed(self.args):
            start = text.rindex(arg.text, 0, end)
            text = text[:start] + arg.source + text[start + len(arg.text) :]
            end = start
        return text

    def names(self) -> Iterator[str]:
        """The columns that this piece mentions."""
        if self.kind == "name":
            yield self.head
        for arg in self.args:
            yield from arg.names()


def quoted(name: str) -> str:
    """A column's name as a formula spells it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def require_text(formula: object) -> str:
    if not isinstance(formula, str):
        raise DataError(f"The formula must be text such as 'y ~ x + (1 | id)', not {type(formula).__name__}.")
    if len(formula) > MAX_LENGTH:
        raise DataError(f"The formula is too long: {len(formula):,} characters, and the limit is {MAX_LENGTH:,}.")
    return formula


def split(text: str, mark: str) -> list[str]:
    """Split at a mark wherever it stands outside brackets and quotes."""
    parts = [""]
    depth = 0
    for piece in _PIECE.findall(text):
        depth += (piece == "(") - (piece == ")")
        if piece == mark and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def parse(formula: str) -> Syntax:
    """The syntax tree of ``formula``."""
    parser = _Parser(require_text(formula))
    tree = parser.expression()
    if parser.token.kind != "end":
        raise parser.unexpected("an operator")
    return tree


def with_constants(node: Syntax, constants: Mapping[str, float]) -> Syntax:
    """The same tree with some names as numbers."""
    if node.kind == "name" and node.head in constants:
        return Syntax("number", repr(constants[node.head]), node.text)
    return dataclasses.replace(node, args=tuple(with_constants(arg, constants) for arg in node.args))


def spelled_out(formula: str, header: Sequence[str]) -> str:
    """With brackets around a bare `y ~ 1 | g`, and the other columns in place of a `.`."""
    tree = parse(formula)
    if not tree.is_infix("~"):
        return formula
    response, right = tree.args
    tokens = list(_TOKEN.finditer(formula))
    if "." not in header:
        others = [name for name in header if name not in set(response.names()) and name != ROW_NAMES]
        for dot in reversed([token for token in tokens if token["name"] == "."]):
            if len(others) > MAX_CHAIN:
                raise DataError(f"`.` stands for {len(others):,} columns, and the limit is {MAX_CHAIN}.")
            formula = f"{formula[: dot.start('name')]}({' + '.join(map(quoted, others)) or 1}){formula[dot.end() :]}"
    if right.is_infix("|", "||") and not right.args[0].is_infix("+"):  # in `x + 1 | g` the brackets were forgotten
        end = next(token.end() for token in tokens if token["symbol"] == "~")
        formula = f"{formula[:end]} ({formula[end:].strip()})"
    return formula


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Parser:
    """Precedence climbing, with R's table of operators."""

    def __init__(self, formula: str) -> None:
        self.tokens = [_Token("end", "", len(formula))]
        for match in reversed(list(_TOKEN.finditer(formula.rstrip()))):
            kind = str(match.lastgroup)
            self.tokens.append(_Token(kind, "^" if match[kind] == "**" else match[kind], match.start(kind)))
        self.nesting = 0

    @property
    def token(self) -> _Token:
        return self.tokens[-1]

    def accept(self, symbol: str) -> bool:
        found = self.token[:2] == ("symbol", symbol)
        if found:
            self.tokens.pop()
        return found

    def close(self) -> None:
        if not self.accept(")"):
            raise self.unexpected("a closing bracket")

    def unexpected(self, wanted: str) -> DataError:
        if self.token.kind == "end":
            return DataError(f"The formula ends where {wanted} is expected.")
        return DataError(
            f"The formula has {self.token.text!r} at character {self.token.start + 1}, where {wanted} is expected. "
            "A column name with spaces or symbols goes in backticks."
        )

    def expression(self, above: int = 0) -> Syntax:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise DataError(f"The formula is nested more than {MAX_NESTING} levels deep, which is the limit.")
        left = self.operand()
        while self.token.kind == "symbol" and _PRECEDENCE.get(self.token.text, 0) > above:
            operator = self.tokens.pop().text
            right = self.expression(_PRECEDENCE[operator] - (operator == "^"))
            gap = "" if operator in ("^", ":", "/") else " "
            left = _branch("infix", operator, f"{left.text}{gap}{operator}{gap}{right.text}", left, right)
        self.nesting -= 1
        return left

    def operand(self) -> Syntax:
        kind, text, _ = self.token
        if self.accept("("):
            inner = self.expression()
            self.close()
            return _branch("brackets", "(", f"({inner.text})", inner)
        if text in _PREFIX_PRECEDENCE and self.accept(text):
            inner = self.expression(_PREFIX_PRECEDENCE[text])
            return _branch("prefix", text, text + inner.text, inner)
        if kind in ("symbol", "other", "end"):
            raise self.unexpected("a term")
        self.tokens.pop()
        if kind == "name" and self.accept("("):
            args = self.arguments()
            return _branch("call", text, f"{text}({', '.join(arg.text for arg in args)})", *args)
        if kind == "string":
            return Syntax("string", text[1:-1], f'"{text[1:-1]}"')
        if kind == "name" and text in ("TRUE", "FALSE", "True", "False"):
            return Syntax("number", str(int(text[0] == "T")), text)
        return Syntax("name" if kind == "quoted" else kind, text, text)

    def arguments(self) -> list[Syntax]:
        args: list[Syntax] = []
        while not args or self.accept(","):
            arg = self.expression()
            if arg.kind == "name" and self.accept("="):
                value = self.expression()
                arg = _branch("keyword", arg.head, f"{arg.head} = {value.text}", value)
            args.append(arg)
        self.close()
        return args


def _branch(kind: str, head: str, text: str, *args: Syntax) -> Syntax:
    depth = 1 + max(arg.depth for arg in args)
    if depth > MAX_CHAIN:
        raise DataError(f"The formula is too long: it chains more than {MAX_CHAIN} operators, which is the limit.")
    return Syntax(kind, head, text, args, depth)
