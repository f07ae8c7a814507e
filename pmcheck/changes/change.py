"""What a change is."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmcheck.editing.copying import Copier
from pmcheck.editing.editor import Editor
from pmcheck.editing.priors import copy_priors
from pmcheck.editing.rows.data import Original
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.inputs.formulas.specification import FormulaText


@dataclass(frozen=True)
class Change:
    """One step from a model to a wider one. It names the user's data and holds its recipe, never a computed column.

    Its fields are text, numbers and tuples. A field called `unit` is the size of a large change in the predictor, and
    scales the priors of what is added. The names of the kinds and of the fields are those of the saved form.
    """

    kind: ClassVar[str]

    def declare_priors(self, original: Original, copier: Copier) -> None:
        """Put the user's free variables into the copy, before `edit`."""
        copy_priors(original, copier)

    def edit(self, model: Editor) -> None:
        """Change a copy of the model. Raises `NotApplicable` if this model cannot take it."""
        raise NotImplementedError

    def reword(self, formula: FormulaText) -> FormulaText | None:
        """The wider model's formula, if one can say it."""
        return None

    def contains(self, other: Change) -> bool:
        """Whether whatever the other change allows is a special case of this one, or a limit of it."""
        return type(self) is type(other) and _names(self) == _names(other)


def _names(value: Any) -> Any:
    """Without centres, knots and scales, which differ with the fit that a change was proposed for."""
    value = dataclasses.astuple(value) if isinstance(value, Change) else value
    return [_names(item) for item in value if not isinstance(item, float)] if isinstance(value, tuple) else value


def is_nested(narrow: Sequence[Change], wide: Sequence[Change]) -> bool:
    """Whether the first changes give a special case of the model that the second give."""
    return all(any(outer.contains(inner) for outer in wide) for inner in narrow)


def reworded(formula: FormulaText | None, changes: Sequence[Change]) -> FormulaText | None:
    for change in changes:
        formula = formula and change.reword(formula)
    return formula if changes else None


@dataclass(frozen=True)
class Regressor:
    """A covariate less its centre, or the indicator of one of its levels less its centre."""

    covariate: str
    level: str | None = None
    centre: float = 0.0

    @property
    def label(self) -> str:
        return self.covariate if self.level is None else self.level

    def graph(self, model: Editor) -> Any:
        column = model.covariate(self.covariate, self.level)
        return column - self.centre if self.centre else column


def regressors(covariate: Covariate, observed: np.ndarray | None) -> tuple[Regressor, ...]:
    """Of a covariate's columns, centred over the `observed` rows if those are given."""
    centres = np.zeros(covariate.width) if observed is None else covariate.columns[observed].mean(axis=0)
    levels = covariate.levels[1:] or (None,)
    return tuple(Regressor(covariate.name, level, float(centre)) for level, centre in zip(levels, centres, strict=True))


def linear(model: Editor, name: str, columns: Sequence[Regressor], unit: float) -> Any:
    return model.linear(name, [column.graph(model) for column in columns], [column.label for column in columns], unit)
