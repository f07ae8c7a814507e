"""Changes of the law of the rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt

from pmcheck.changes.change import Change
from pmcheck.editing.editor import Editor
from pmcheck.errors import NotApplicable
from pmcheck.graph.variables import kind_of
from pmcheck.inputs import laws
from pmcheck.inputs.formulas.likelihoods import TRUNCATED
from pmcheck.inputs.formulas.specification import FormulaText
from pmcheck.inputs.row_laws import row_law

NO_SUCH_MODEL = "pmcheck has no wider model for this likelihood"
_COUNTS = ("Poisson", "NegativeBinomial", "Binomial", "BetaBinomial")


def _arguments(model: Editor, *kinds: str) -> list[Any]:
    """Those of the rows' law, which must be of one of these kinds."""
    if model.hierarchy.likelihood.kind not in kinds:
        raise NotApplicable(NO_SUCH_MODEL)
    return model.arguments


@dataclass(frozen=True)
class StudentErrors(Change):
    kind = "t_errors"
    takes: ClassVar[tuple[str, ...]] = ("Normal", f"{laws.OWN_PREFIX}SerialNormal")

    def edit(self, model: Editor) -> None:
        mean, sd, *serial = _arguments(model, *self.takes)
        nu = pm.Gamma(model.name("nu"), 2, 0.1)
        model.replace_law(
            row_law("SerialStudent", mean, sd, nu, *serial) if serial else pm.StudentT.dist(nu, mu=mean, sigma=sd)
        )

    def reword(self, formula: FormulaText) -> FormulaText | None:
        return formula.with_family("t")


@dataclass(frozen=True)
class SkewErrors(Change):
    """Skew-normal errors that keep their mean and their standard deviation."""

    kind = "skew_errors"
    to_the_right: bool

    def edit(self, model: Editor) -> None:
        mean, sd = _arguments(model, "Normal")
        slant = pm.HalfNormal(model.name("slant"), 4)
        slant = slant if self.to_the_right else -slant
        shift = slant / pt.sqrt(1 + slant**2) * math.sqrt(2 / math.pi)
        scale = sd / pt.sqrt(1 - shift**2)
        model.replace_law(pm.SkewNormal.dist(mu=mean - scale * shift, sigma=scale, alpha=slant))


@dataclass(frozen=True)
class NegativeBinomialRows(Change):
    kind = "negative_binomial"

    def edit(self, model: Editor) -> None:
        (mean,) = _arguments(model, "Poisson")
        model.replace_law(pm.NegativeBinomial.dist(mu=mean, alpha=pm.LogNormal(model.name("alpha"), 0, 2)))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        return formula.with_family("negativebinomial")


@dataclass(frozen=True)
class BetaBinomialRows(Change):
    kind = "beta_binomial"

    def edit(self, model: Editor) -> None:
        trials, p = _arguments(model, "Binomial")
        kappa = pm.LogNormal(model.name("kappa"), 2, 2)
        model.replace_law(pm.BetaBinomial.dist(n=trials, alpha=p * kappa, beta=(1 - p) * kappa))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        return formula.with_family("betabinomial")


@dataclass(frozen=True)
class AddRowEffects(Change):
    """A normal effect for each row. One of another kind says too little about it for Laplace's approximation."""

    kind = "row_effects"
    unit: float

    def edit(self, model: Editor) -> None:
        _arguments(model, "NegativeBinomial", "Gamma", "Beta")
        z = model.row_effect("z_row")
        model.add(pm.HalfNormal(model.name("sd_row"), self.unit) * z)


@dataclass(frozen=True)
class TemperCounts(Change):
    """The Conway–Maxwell–Poisson law on the counts below `limit`."""

    kind = "conway_maxwell_poisson"
    limit: int

    def edit(self, model: Editor) -> None:
        rate, *p = _arguments(model, "Poisson", "NegativeBinomial")
        if p:  # the negative binomial's mean, at a dispersion that then drops out of the model
            rate = model.mean_without_scale()
        model.replace_law(row_law(f"ConwayMaxwellPoisson{self.limit}", rate, pm.LogNormal(model.name("nu"), 0, 1)))


@dataclass(frozen=True)
class InflateZeros(Change):
    kind = "zero_inflation"

    def edit(self, model: Editor) -> None:
        _arguments(model, *_COUNTS)
        model.replace_law(laws.inflated(model.law, pm.Beta(model.name("psi"), 1, 1)))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        return formula.with_inflation()


@dataclass(frozen=True)
class TruncateZeros(Change):
    kind = "zero_truncation"

    def edit(self, model: Editor) -> None:
        model.replace_law(laws.truncated(model.law))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        return None if formula.is_bambi else formula.with_family(zeros=TRUNCATED)


@dataclass(frozen=True)
class ThinZeros(Change):
    """Only a share of the zeros are seen."""

    kind = "fewer_zeros"

    def edit(self, model: Editor) -> None:
        arguments = _arguments(model, *_COUNTS)
        kept = pm.Beta(model.name("zeros_kept"), 1, 1)
        model.replace_law(row_law(f"FewZeros{kind_of(model.law)}", kept, *arguments))

    def contains(self, other: Change) -> bool:
        return isinstance(other, ThinZeros | TruncateZeros)


@dataclass(frozen=True)
class LinkRows(Change):
    """Each row is drawn given the one before it in its cluster. See `inputs/serial_laws.py`."""

    kind = "serial"
    takes: ClassVar[tuple[str, ...]] = (
        "Bernoulli", "Binomial", "Normal", "StudentT", "LogNormal", "Poisson", "NegativeBinomial",
    )  # fmt: skip
    grouping: str
    time: str | None
    """What orders a cluster's rows. Without it they are in the order of the data."""
    adds_dispersion: bool = False
    """Whether Poisson rows become negative binomial on the way."""

    def edit(self, model: Editor) -> None:
        arguments = _arguments(model, *self.takes)
        kind, index = model.hierarchy.likelihood.kind, model.grouping(self.grouping).index
        if model.hierarchy.likelihood.wrapper:
            raise NotApplicable(NO_SUCH_MODEL)
        if kind in ("Bernoulli", "Binomial"):
            name, now = "SerialBinomial", arguments if kind == "Binomial" else [1, *arguments]
            dependence = pm.Normal(model.name("b_previous"), 0, 2.5)
        else:
            dependence = pm.Uniform(model.name("rho"), 0 if kind == "Poisson" else -1, 1)
            name, now = "SerialCount" if model.hierarchy.likelihood.is_count else f"Serial{kind}", arguments
            if kind == "StudentT":
                name, now = "SerialStudent", [*arguments[1:], arguments[0]]
            elif kind == "Poisson":
                now = [arguments[0], pm.LogNormal(model.name("alpha"), 0, 2)]
            elif kind == "NegativeBinomial":
                now = [arguments[0] * (1 - arguments[1]) / arguments[1], arguments[0]]
        time = 0.0 if self.time is None else model.covariate(self.time)
        model.replace_law(row_law(name, *now, dependence, index, time))

    def contains(self, other: Change) -> bool:
        if isinstance(other, LinkRows):
            return (self.grouping, self.time) == (other.grouping, other.time)
        return self.adds_dispersion and isinstance(other, NegativeBinomialRows)
