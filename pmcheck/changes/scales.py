"""Changes that let the rows' scale, their dispersion or their cut points vary."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pmcheck.changes.change import Change, Regressor, linear
from pmcheck.changes.terms import without_offset
from pmcheck.editing.editor import Editor
from pmcheck.errors import NotApplicable
from pmcheck.inputs.formulas.likelihoods import cumulative_link, ordinal_law
from pmcheck.inputs.formulas.specification import FormulaText

LOG_UNIT = 0.4
"""Scales the priors of terms in the logarithm of a scale or of a gap."""


@dataclass(frozen=True)
class ScaleByCovariate(Change):
    """The likelihood's scale is multiplied by exp(γ x)."""

    kind = "scale_by_covariate"
    columns: tuple[Regressor, ...]

    def edit(self, model: Editor) -> None:
        name = f"log_{model.hierarchy.likelihood.scale_name}_{self.columns[0].covariate}"
        model.scale_errors(pt.exp(linear(model, name, self.columns, LOG_UNIT)))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        term = formula.spelled(self.columns[0].covariate)
        return formula.with_dispersion(term) if term else None


@dataclass(frozen=True)
class ScaleByMean(Change):
    """The same with the standardised predictor for x."""

    kind = "scale_by_mean"
    centre: float
    spread: float

    def edit(self, model: Editor) -> None:
        gamma = pm.Normal(model.name(f"b_log_{model.hierarchy.likelihood.scale_name}_mean"))
        model.scale_errors(pt.exp(gamma * ((without_offset(model) - self.centre) / self.spread)))


@dataclass(frozen=True)
class ScaleByCluster(Change):
    """Each cluster has its own scale, from a lognormal law."""

    kind = "scale_by_cluster"
    grouping: str

    def edit(self, model: Editor) -> None:
        name = f"log_{model.hierarchy.likelihood.scale_name or 'scale'}_{self.grouping}"
        sd = pm.HalfNormal(model.name(f"sd_{name}"), 0.5)
        factor = pt.exp(sd * model.cluster_effect(f"z_{name}", model.grouping(self.grouping)))
        if model.hierarchy.likelihood.cutpoints:
            move_cutpoints(model, 0, factor)
        else:
            model.scale_errors(factor)

    def reword(self, formula: FormulaText) -> FormulaText | None:
        columns = formula.grouping(self.grouping)
        is_ordinal = formula.family and formula.family.likelihood.has_cutpoints
        return formula.with_dispersion(f"(1 | {':'.join(columns)})") if columns and not is_ordinal else None


def move_cutpoints(model: Editor, moves: Any, scale: Any = None) -> None:
    """`moves` is (rows, cut points), and `scale` that of each row's latent error."""
    link = cumulative_link(*model.ordinal_start())
    if link is None:
        raise NotApplicable("the categories' probabilities are not those of a known cumulative link")
    scaled = link if scale is None else dataclasses.replace(link, mean=lambda x: link.mean(x / scale[..., None]))
    model.replace_law(pm.Categorical.dist(p=ordinal_law(model.cutpoints + moves, model.predictor, scaled)))


@dataclass(frozen=True)
class MoveCutpoints(Change):
    """Each gap between cut points is multiplied by exp(γ x), so that they cannot cross."""

    kind = "cutpoints"
    columns: tuple[Regressor, ...]
    together: bool
    """Whether they also move together, since the predictor lacks the covariate."""
    unit: float

    def edit(self, model: Editor) -> None:
        name, cuts = self.columns[0].covariate, model.cutpoints
        moves = [pt.zeros_like(self.columns[0].graph(model), dtype="float64")]
        if self.together:
            moves = [linear(model, f"cuts_{name}", self.columns, self.unit)]
        for k in range(1, len(model.hierarchy.likelihood.cutpoints)):
            growth = pt.exp(linear(model, f"gap_{k}_{name}", self.columns, LOG_UNIT)) - 1
            moves.append(moves[-1] + (cuts[k] - cuts[k - 1]) * growth)
        move_cutpoints(model, pt.stack(moves, axis=-1))
