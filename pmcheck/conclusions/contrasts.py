"""The quantities that a user names: sums of parameters, differences in the mean response, and deterministics."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcheck.errors import DataError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.kernels.expr import Node


@dataclass(frozen=True)
class Difference:
    """The change in the mean response when a covariate goes from one value to another, for ``contrasts=``.

    The covariate is set in every row, the effects are integrated out, and the rows are averaged. The mean is for one
    trial or one unit of exposure, so this is a risk difference, a rate difference or a difference in means.

    Parameters
    ----------
    covariate : str
        A column of the formula's table, or a ``pm.Data`` with a value for each row.
    at : dict, optional
        Values at which other covariates are held. The rest keep each row's own.
    between : pair, optional
        From which value to which. By default from the first to the second of a covariate's two values.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> asked = {"after a year": pmcheck.Difference("treat", at={"month": 12})}
    >>> report = pmcheck.check(model, "curve", bootstrap=0, contrasts=asked)
    >>> print(round(report.impact.loc["after a year", "average"], 2))
    -0.04
    """

    covariate: str
    at: Mapping[str, Any] | None = None
    between: tuple[Any, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.at or {}, Mapping) or self.covariate in (self.at or {}):
            raise DataError(f"at must give values for other covariates than `{self.covariate}`, by name.")
        if self.between is not None and np.shape(self.between) != (2,):
            raise DataError(f"between takes two values of `{self.covariate}`, not {self.between!r}.")

    @property
    def label(self) -> str:
        values = " from {} to {}".format(*self.between) if self.between is not None else ""
        return f"difference in {self.covariate}{values}" + "".join(
            f", {name} = {x}" for name, x in (self.at or {}).items()
        )


@dataclass(frozen=True)
class Derived:
    """A ``pm.Deterministic`` of the parameters."""

    name: str


Weights = dict[str, float]
Quantity = Weights | Difference | Derived
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def _spellings(labels: Sequence[str]) -> dict[str, str]:
    """Each label, and what is inside its brackets where that is unambiguous."""
    inner = [label.partition("[")[2][:-1] for label in labels]
    short = {
        name: label
        for name, label in zip(inner, labels, strict=True)
        if name and inner.count(name) == 1 and not re.fullmatch(r"[\d., ]+", name)
    }
    return short | {label: label for label in labels}


def _parsed(text: str, spellings: Mapping[str, str]) -> list[tuple[str, float]] | None:
    names = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    term = re.compile(rf"\s*([+-])\s*(?:({_NUMBER})\s*\*?\s*)??({names})\s*(?:\*\s*({_NUMBER})\s*)?(?=[+-]|$)")
    text = text if text.lstrip().startswith(("+", "-")) else f"+{text}"
    terms = []
    at = 0
    while at < len(text):
        if not (match := term.match(text, at)):
            return None
        terms.append((match[3], float(f"{match[1]}{match[2] or 1}") * float(match[4] or 1)))
        at = match.end()
    return terms


def _weights(terms: Any, given: Any, spellings: Mapping[str, str]) -> Weights:
    if not terms or not all(k in spellings and isinstance(w, numbers.Real) and math.isfinite(w) for k, w in terms):
        raise DataError(
            f"Cannot read the contrast {given!r}. Write a weighted sum such as 'a + 12 * b', a dictionary of weights, "
            "a pmcheck.Difference or the name of a pm.Deterministic. The parameters are "
            f"{', '.join(key for key, label in spellings.items() if key == label)}."
        )
    weights: Weights = {}
    for key, weight in terms:
        weights[spellings[key]] = weights.get(spellings[key], 0.0) + float(weight)
    return weights


def read_contrasts(contrasts: Any, fit: Fitted, labels: Sequence[str] = ()) -> dict[str, Quantity]:
    """From text such as "a + 12 * b", weights, a `Difference` or a deterministic's name; alone, listed or named."""
    labels = labels or list(fit.hierarchy.parameters.reported)
    spellings = _spellings(labels)
    if contrasts is None or isinstance(contrasts, str | Difference):
        contrasts = [] if contrasts is None else [contrasts]
    if isinstance(contrasts, Mapping) and contrasts and all(isinstance(w, numbers.Real) for w in contrasts.values()):
        contrasts = {"contrast": contrasts}
    if isinstance(contrasts, list | tuple):
        contrasts = {
            c if isinstance(c, str) else getattr(c, "label", f"contrast {k + 1}"): c for k, c in enumerate(contrasts)
        }
    if not isinstance(contrasts, Mapping):
        raise DataError(f"contrasts must be text, a list or a dictionary, not {type(contrasts).__name__}.")
    found: dict[str, Quantity] = {}
    derived = [variable.name for variable in getattr(fit.source, "deterministics", ())]
    for name, given in contrasts.items():
        terms: Any = _parsed(given, spellings) if isinstance(given, str) else None
        if isinstance(given, Difference) or (isinstance(given, str) and given in derived and not terms):
            found[str(name)] = given if isinstance(given, Difference) else Derived(given)
        else:
            found[str(name)] = _weights(list(given.items()) if isinstance(given, Mapping) else terms, given, spellings)
        if name in labels and found[str(name)] != {name: 1.0}:
            raise DataError(f"The contrast `{name}` has the name of a parameter. Give it another.")
    return found


def weighted_sum(fit: Fitted, weights: Weights) -> tuple[float, float]:
    """A contrast and its standard error. Both are NaN if the likelihood does not determine it."""
    parameters = fit.parameters
    found = fit.estimate
    vector = np.array([weights.get(name, 0.0) for name in parameters.reported])
    variables = thetas(fit.n_params)
    unknown = *found.infinite, *found.collinear, *fit.hierarchy.idle_parameters
    lost = {variables[j] for j in unknown if fit.estimator != "map"}
    if any(weight and parameters.reported[name].variables & lost for name, weight in weights.items()):
        return math.nan, math.nan
    values, jacobian, _ = parameters.to_reported.derivatives(fit.theta)
    used = vector != 0
    slope = vector[used] @ jacobian[used]
    variance = slope @ (fit.covariance - fit.constrained) @ slope
    return float(vector[used] @ values[used]), math.sqrt(variance) if variance > 0 else math.nan


def fixed_effects(hierarchy: Hierarchy) -> list[str]:
    """The reported parameters that describe the mean: those with no part in the effects' or the errors' scale."""
    parameters = hierarchy.parameters
    variables = thetas(len(parameters))
    variances = [node for name, node in parameters.canonical.items() if name.startswith(("var(", "cov("))]
    scales = {variable for node in variances for variable in node.variables}
    scales.update(variables[j] for j in (*hierarchy.likelihood.scale, *hierarchy.likelihood.spread))
    in_mean: set[Node] = set()
    elsewhere: set[Node] = set()
    for term in np.flatnonzero(hierarchy.slot < 0):
        in_predictor = hierarchy.channel[term] < hierarchy.n_latent_channels
        moves_mean = in_predictor or np.ptp(hierarchy.design[hierarchy.observed, term]) > 0
        (in_mean if moves_mean else elsewhere).update(hierarchy.coefficients[term].variables)
    unbounded = {variable for variable, bounded in zip(variables, parameters.bounded, strict=True) if not bounded}
    cutpoints = {variables[j] for j in hierarchy.likelihood.cutpoints}
    wanted = (
        ((in_mean - elsewhere) | unbounded | cutpoints) - scales - {variables[j] for j in hierarchy.idle_parameters}
    )
    return [name for name, node in parameters.reported.items() if node.variables <= wanted]
