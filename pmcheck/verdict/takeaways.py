"""What the user takes away from a wider model: its changes, its source and its equations."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmcheck.changes.change import Change
from pmcheck.changes.effects import ChangeFamily
from pmcheck.editing.source.listing import Listing
from pmcheck.errors import DataError
from pmcheck.estimation.fitted import Fitted
from pmcheck.families.base import Family
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.specification import specification_of
from pmcheck.integration.effects_law import changed_slots


def model_record(model: Fitted | Hierarchy) -> dict[str, Any]:
    """Enough to tell a model and its data from another, in any order of the rows."""
    hierarchy, y = (model.hierarchy, model.responses) if isinstance(model, Fitted) else (model, model.y)
    formula = hierarchy.labels.formula
    return {
        "parameters": sorted(hierarchy.parameters.reported),
        "effects": sorted(effect.name for effect in hierarchy.effects),
        "likelihood": hierarchy.likelihood.kind,
        "rows": len(y),
        "response_mean": float(y.mean()) if len(y) else 0.0,
        "response_sd": float(y.std()) if len(y) else 0.0,
    } | ({"link": formula.family.link_name} if formula and formula.family else {})


def named_family(family: Family, effects: Sequence[str], hierarchy: Hierarchy) -> Family:
    """The family for just these effects, which it must name if the model has gained others."""
    is_all = family.effect is None and len(effects) < hierarchy.n_slots
    if effects and (is_all or [hierarchy.slot_names[s] for s in changed_slots(hierarchy, family)] != list(effects)):
        return dataclasses.replace(family, effect=list(effects))
    return family


def with_family_of(changes: Sequence[Change], fit: Fitted | None) -> tuple[Change, ...]:
    """The changes, with the family as `fit` has it. One that the user's own fit had goes in front."""
    if fit is None or (family := fit.integrator.family) is None:
        return tuple(changes)
    theta = np.r_[fit.hierarchy.parameters.as_declared(fit.theta[: family.n_own]), fit.theta[family.n_own :]]
    estimate = tuple(zip(fit.parameters.names, theta.tolist(), strict=True))
    fitted = ChangeFamily(family.name, tuple(family.effect_names), estimate)
    at = max((k for k, change in enumerate(changes) if isinstance(change, ChangeFamily)), default=-1)
    before, after = (
        [c for c in part if not isinstance(c, ChangeFamily)] for part in (changes[: at + 1], changes[at + 1 :])
    )
    return *before, fitted, *after


def _listing(fit: Fitted, symbols: bool = False) -> Listing:
    if fit.source is None:
        raise DataError("This fit came from another process without its model, so it cannot be written out.")
    return Listing(fit.source, fit.hierarchy, fit.responses, symbols)


def _family_name(fit: Fitted) -> str | None:
    family = fit.integrator.family
    return named_family(family.asked, family.effect_names, fit.hierarchy).name if family else None


def code_of(first: Fitted, last: Fitted) -> str:
    """A whole script for a model that came from a table, and otherwise what sets the last model apart."""
    listing = _listing(last)
    text = listing.script() if listing.has_table else listing.changed_from(_listing(first))
    if name := _family_name(last):
        text = text if "import pmcheck\n" in text else f"import pmcheck\n{text}"
        text += (
            f"\n# PyMC has no such law for the effects.\nmodel = pmcheck.fit(model, re_family={name!r}).to_model()\n"
        )
    return text


def equations_of(fit: Fitted) -> str:
    lines = _listing(fit, symbols=True).equations()
    if family := fit.integrator.family:
        effects = " and ".join(family.effect_names)
        lines.append(f"In place of its normal law, {effects} follows {family.name}, with the same mean and variance.")
    return "\n".join(lines)


def about_new_data(narrow: Fitted, wider: Fitted | None) -> str:
    """A sentence for the advice, on the `pm.Data` that a wider model adds beside any of a table's columns."""
    if wider is None or wider.source is narrow.source:
        return ""
    known = specification_of(narrow.source).data
    added = {name: own.origin for name, own in specification_of(wider.source).data.items() if name not in known}
    by_row = " and ".join(f"`{name}`" for name, origin in added.items() if origin in ("given", "copied", "flags"))
    held = " and ".join(f"`{name}`" for name, origin in added.items() if origin == "held")
    return f" The wider model reads the new pm.Data {by_row}, to be set with any new rows." * bool(by_row) + (
        f" The pm.Data {held} keeps each cluster's value as in the fit." * bool(held)
    )
