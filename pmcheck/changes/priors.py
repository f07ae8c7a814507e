"""Changes of the law of a free variable, for models that are sampled and not fitted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmcheck.changes.change import Change
from pmcheck.editing.copying import Copier, copy_prior
from pmcheck.editing.editor import Editor
from pmcheck.editing.rows.data import Original
from pmcheck.errors import NotApplicable
from pmcheck.graph.variables import Random
from pmcheck.inputs.formulas.design import distinct
from pmcheck.inputs.formulas.specification import FormulaText


@dataclass(frozen=True)
class _Redeclare(Change):
    variable: str

    def declare(self, old: Random, copier: Copier, **size: Any) -> Any:
        raise NotImplementedError

    def declare_priors(self, original: Original, copier: Copier) -> None:
        if self.variable not in (v.name for v in original.variables.free):
            raise NotApplicable(f"the model has no variable `{self.variable}`")
        for v in original.variables.free:
            if v.name == self.variable:
                copier.copies[v.value] = self.declare(v, copier, shape=v.start.shape, dims=copier.dims(v.name))
            else:
                copy_prior(v, copier)

    def edit(self, model: Editor) -> None:
        """Declaring the variable was all."""

    def reword(self, formula: FormulaText) -> FormulaText | None:
        return None


@dataclass(frozen=True)
class WidenPrior(_Redeclare):
    """A prior that reaches both the old one's centre and the data."""

    kind = "prior"
    law: Literal["Normal", "HalfNormal", "LogNormal", "Uniform"]
    centre: float
    spread: float

    @property
    def arguments(self) -> tuple[float, ...]:
        return {"HalfNormal": (self.spread,), "Uniform": (0, 1)}.get(self.law, (self.centre, self.spread))

    def declare(self, old: Random, copier: Copier, **size: Any) -> Any:
        return getattr(pm, self.law)(old.name, *self.arguments, **size)


@dataclass(frozen=True)
class RedeclareEffects(_Redeclare):
    """Normal effects get one of PyMC's own laws, with the same mean and about the same spread."""

    kind = "effects_law"
    law: Literal["StudentT", "SkewNormal", "NormalMixture"]

    def declare(self, old: Random, copier: Copier, **size: Any) -> Any:
        if old.kind != "Normal":
            raise NotApplicable(f"`{old.name}` is declared as {old.kind}")
        mean, sd = map(copier, old.arguments[-2:])

        def name(part: str) -> str:
            return distinct([*copier.source.named_vars, f"{old.name}_{part}"])[-1]

        if self.law == "StudentT":
            return pm.StudentT(old.name, pm.Gamma(name("nu"), 2, 0.1), mu=mean, sigma=sd, **size)
        if self.law == "SkewNormal":
            slant = pm.Normal(name("slant"), 0, 4)
            shift = slant / pt.sqrt(1 + slant**2) * math.sqrt(2 / math.pi)
            scale = sd / pt.sqrt(1 - shift**2)
            return pm.SkewNormal(old.name, mu=mean - scale * shift, sigma=scale, alpha=slant, **size)
        upper, between = pm.Beta(name("upper_share"), 2, 2), pm.Beta(name("variance_between"), 2, 2)
        gaps = pt.sqrt(between / (upper * (1 - upper))) * (np.array([0.0, 1.0]) - upper)
        means = pt.shape_padright(mean) + pt.shape_padright(sd) * gaps
        within = pt.shape_padright(sd) * pt.sqrt(1 - between)
        return pm.NormalMixture(old.name, pt.stack([1 - upper, upper]), means, within, **size)
