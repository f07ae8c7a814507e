"""A result as HTML: a fragment for notebooks, or one self-contained page. Users' text is escaped on the way."""

from __future__ import annotations

import base64
import functools
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import pandas as pd

from pmcheck.display import text
from pmcheck.display.files import PathLike, versions, write_whole

Panels = Mapping[str, Callable[[Any], Any]]
"""Functions that draw into one axes, each by a line that describes it."""


@dataclass(frozen=True, eq=False)
class Section:
    """It is left out if it has nothing to show. A fragment shows no titles."""

    title: str
    table: pd.DataFrame | None = None
    lines: Sequence[str] = ()
    numbered: bool = False
    code: str = ""
    """Text to show as it stands."""

    @property
    def rows(self) -> list[list[str]]:
        return [] if self.table is None or not len(self.table) else text.cells(self.table)


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("pmcheck.display"), autoescape=True)
    return environment.get_template("page.html")


def _code_spans(line: str) -> list[str]:
    """Messages put names in backticks. A line whose names hold backticks of their own stays as it is."""
    return line.split("`") if line.count("`") % 2 == 0 and "``" not in line else [line]


def _image(draw: Callable[[Any], Any]) -> str:
    """Each panel is a picture of its own, so that a narrow screen can stack them."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.6), layout="constrained")
    buffer = io.BytesIO()
    draw(figure.subplots())
    figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True, eq=False)
class Page:
    """`tone` colours the `headline`: "passed", "harmless", "wrong" or nothing."""

    headline: Sequence[str]
    tone: str
    sections: Sequence[Section]

    def fragment(self) -> str:
        return _template().render(vars(self), code_spans=_code_spans)

    def whole(self, name: str, heading: str, panels: Panels, seed: int, path: PathLike | None) -> str:
        figures = [(label, _image(draw)) for label, draw in panels.items()]
        around = {"name": name, "heading": heading, "figures": figures, "seed": seed, "versions": versions()}
        page = _template().render(vars(self) | around, page=True, code_spans=_code_spans)
        if path is not None:
            write_whole(path, page)
        return page
