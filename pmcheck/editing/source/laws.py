"""A distribution of the graph as the call that a PyMC user would have written."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmcheck.editing.source.expressions import Unwritable, bare, joined, level_of, operation
from pmcheck.graph.variables import arguments_of, kind_of
from pmcheck.inputs.laws import OWN_PREFIX
from pmcheck.inputs.row_laws import name_and_parameters

_KEYWORDS = {
    "Normal": "mu sigma", "LogNormal": "mu sigma", "HalfNormal": "- sigma", "StudentT": "nu mu sigma",
    "HalfStudentT": "nu sigma", "Cauchy": "alpha beta", "HalfCauchy": "beta", "Exponential": "scale",
    "Beta": "alpha beta", "Uniform": "lower upper", "Poisson": "mu", "Bernoulli": "p", "Binomial": "n p",
    "BetaBinomial": "n alpha beta", "NegativeBinomial": "n p", "Gamma": "alpha scale", "InverseGamma": "alpha beta",
    "SkewNormal": "mu sigma alpha", "Categorical": "p", "Laplace": "mu b", "Logistic": "mu s", "VonMises": "mu kappa",
    "Wald": "mu lam alpha", "Flat": "", "HalfFlat": "", "TruncatedNormal": "mu sigma lower upper",
    "AsymmetricLaplace": "b kappa mu", "DiracDelta": "c",
}  # fmt: skip
"""PyMC's name for each argument of a law's operator."""


class LawCall(NamedTuple):
    name: str
    arguments: dict[str, Variable | Sequence[LawCall] | LawCall]
    is_own: bool = False
    """Whether it is one of `pmcheck.row_law`, whose arguments go by position."""


def _inverse(variable: Variable) -> Variable:
    inner = bare(variable)
    if operation(inner) == "Reciprocal" or (operation(inner) == "TrueDiv" and level_of(inner.owner.inputs[0]) == 1):
        return inner.owner.inputs[-1]
    return pt.reciprocal(variable)


def _by_mean(n: Variable, p: Variable) -> dict[str, Variable] | None:
    """A negative binomial's, if p is n / (mu + n), or has the logit log n − log mu, as in later PyMC."""
    if operation(p := bare(p)) == "Sigmoid" and operation(logit := bare(p.owner.inputs[0])) == "Sub":
        logs = [bare(v) for v in logit.owner.inputs]
        if all(operation(v) == "Log" for v in logs) and bare(logs[0].owner.inputs[0]) is bare(n):
            return {"mu": logs[1].owner.inputs[0], "alpha": n}
    if operation(p) == "TrueDiv" and operation(total := bare(p.owner.inputs[1])) == "Add":
        others = [v for v in total.owner.inputs if bare(v) is not bare(n)]
        if bare(p.owner.inputs[0]) is bare(n) and len(others) == 1:
            return {"mu": others[0], "alpha": n}
    return None


def _with_zeros(law: Variable) -> LawCall:
    weights, *parts = (v for v in law.owner.inputs if isinstance(v.type, pt.TensorType))
    if len(parts) != 2 or kind_of(parts[0]) != "DiracDelta":
        raise Unwritable(kind_of(law))
    counts, psi = law_call(parts[1]), weights[..., 1]
    if operation(stack := bare(weights)) in ("Join", "MakeVector"):
        psi = joined(stack)[1][1]
        psi = psi.owner.inputs[0] if operation(stack) == "Join" and operation(psi) == "DimShuffle" else psi
    if kind_of(law) == "Hurdle":
        return LawCall(f"Hurdle{counts.name}", {"psi": psi, **counts.arguments})
    if counts.name in ("Poisson", "Binomial", "NegativeBinomial"):
        return LawCall(f"ZeroInflated{counts.name}", {"psi": psi, **counts.arguments})
    return LawCall("Mixture", {"w": weights, "comp_dists": [law_call(part) for part in parts]})


def law_call(law: Variable) -> LawCall:
    kind = {"NegBinomial": "NegativeBinomial", "InvGamma": "InverseGamma"}.get(kind_of(law), kind_of(law))
    if kind.startswith(OWN_PREFIX):
        name, parameters = name_and_parameters(law)
        return LawCall(name, {str(k): parameter for k, parameter in enumerate(parameters)}, is_own=True)
    if kind in ("Mixture", "Hurdle"):
        return _with_zeros(law)
    if kind == "Censored":
        inner, lower, upper = arguments_of(law)
        return LawCall(kind, {"dist": law_call(inner), "lower": lower, "upper": upper})
    if kind == "LKJCholeskyCov":
        n, eta, spread = (v for v in law.owner.inputs if isinstance(v.type, pt.TensorType))
        return LawCall(kind, {"n": n, "eta": eta, "sd_dist": law_call(spread)})
    if kind not in _KEYWORDS:
        raise Unwritable(kind)
    given, names = list(law.owner.op.dist_params(law.owner)), _KEYWORDS[kind].split()
    if len(given) != len(names):
        raise Unwritable(kind)
    arguments = {name: value for name, value in zip(names, given, strict=True) if name != "-"}
    if kind == "NegativeBinomial":
        arguments = _by_mean(*given) or arguments
    elif kind == "Gamma":
        arguments["beta"] = _inverse(arguments.pop("scale"))
    elif kind in ("Bernoulli", "Binomial") and operation(chance := bare(arguments["p"])) == "Sigmoid":
        del arguments["p"]
        arguments["logit_p"] = chance.owner.inputs[0]
    return LawCall(kind, dict(arguments))
