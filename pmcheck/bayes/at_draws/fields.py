"""Tell the effects that a posterior's draws can check from the fields beside them, which are taken as they are."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Collection, Iterator, Sequence

import pymc as pm
from pytensor.graph.traversal import ancestors

from pmcheck.errors import PmcheckError, UnsupportedModelError
from pmcheck.graph.read.effects import detected_effects
from pmcheck.graph.refusals import DEPENDENT, require_sound
from pmcheck.graph.variables import Random, Variables
from pmcheck.limits import MAX_MATRIX

KNOWN_JOINT_LAWS = ("MvNormal", "PrecisionMvNormal", "ZeroSumNormal", "Dirichlet")
SAMPLE_FIRST = "Sample the model, and pmcheck.check(model, idata=idata) checks its effects from the draws."
NEEDS_FIT = "This needs a fit; `check` and `mend` can work from the draws alone."


def _behind_factorisations(variables: Variables) -> set[Random]:
    """What a large Cholesky factor is made of or multiplies, as in a Gaussian process."""
    graph = list(ancestors([*(v.law for v in (*variables.free, *variables.observed))]))
    factors = [v for v in graph if v.owner and type(getattr(v.owner.op, "core_op", v.owner.op)).__name__ == "Cholesky"]
    large = {v for v in factors if variables.evaluate(v).shape[-1] > MAX_MATRIX}
    products = [v for v in graph if large and v.owner and "Dot" in str(getattr(v.owner.op, "core_op", v.owner.op))]
    return set(variables.parents([*large, *(v for v in products if large & set(ancestors(v.owner.inputs[:1])))]))


def is_dependent(v: Random) -> bool:
    is_joint = getattr(v.law.owner.op, "ndim_supp", 0) and v.kind != "ZeroSumNormal" and not v.kind.startswith("LKJ")
    is_one_field = bool(is_joint) and v.start.size == v.start.shape[-1] > MAX_MATRIX
    return v.kind in DEPENDENT or is_one_field or "float" not in v.value.dtype or v.name.endswith("_unobserved")


def _is_exchangeable(v: Random, variables: Variables) -> bool:
    """A potential or an ordering gives it another law than the one that it declares."""
    if getattr(v.law.owner.op, "ndim_supp", 0) and not (v.kind == "ZeroSumNormal" or v.start.ndim > 1):
        return False
    is_known = not getattr(v.law.owner.op, "ndim_supp", 0) or v.kind in KNOWN_JOINT_LAWS
    is_constrained = variables.observed and v in variables.parents(list(variables.potentials.values()))
    transform = variables.model.rvs_to_transforms.get(v.original)
    return is_known and not is_constrained and "ordered" not in getattr(transform, "name", "") + repr(transform).lower()


def fields_of(variables: Variables) -> set[Random]:
    return set(filter(is_dependent, variables.free)) | _behind_factorisations(variables)


def exchangeable(variables: Variables, found: Sequence[Random], fields: Collection[Random]) -> list[Random]:
    """Those of the effects that have been `found`. Raises `UnsupportedModelError` if there are none."""
    if effects := [v for v in found if v not in fields and _is_exchangeable(v.joins or v, variables)]:
        return effects
    raise UnsupportedModelError(
        f"The elements of {', '.join(f'`{v.name}`' for v in found)} depend on each other, so the model has no "
        "exchangeable effects to check."
    )


@contextlib.contextmanager
def advising(model: pm.Model, names: Sequence[str] | str | None, advice: str) -> Iterator[None]:
    """End a refusal to fit with this advice, if the model has effects that its draws can check."""
    try:
        yield
    except UnsupportedModelError as refusal:
        with contextlib.suppress(PmcheckError), warnings.catch_warnings(action="ignore"):
            require_sound(model)
            variables = Variables(model)
            exchangeable(variables, detected_effects(variables, names), fields_of(variables))
            refusal.args = (f"{refusal} {advice}",)
        raise
