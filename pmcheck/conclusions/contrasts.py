"""Linear combinations of a fit's parameters that the user names."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pmcheck.errors import DataError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.parameters import thetas

Weights = dict[str, float]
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


def read_contrasts(contrasts: Any, fit: Fitted) -> dict[str, Weights]:
    """From text such as "beta[treat] + 12 * beta[treat:month]" or a dictionary of weights; alone, listed or named."""
    labels = list(fit.hierarchy.parameters.reported)
    spellings = _spellings(labels)
    if contrasts is None or isinstance(contrasts, str):
        contrasts = [] if contrasts is None else [contrasts]
    if isinstance(contrasts, Mapping) and contrasts and all(isinstance(w, numbers.Real) for w in contrasts.values()):
        contrasts = {"contrast": contrasts}
    if isinstance(contrasts, list | tuple):
        contrasts = {c if isinstance(c, str) else f"contrast {k + 1}": c for k, c in enumerate(contrasts)}
    if not isinstance(contrasts, Mapping):
        raise DataError(f"contrasts must be text, a list or a dictionary, not {type(contrasts).__name__}.")
    found: dict[str, Weights] = {}
    for name, given in contrasts.items():
        terms: Any = _parsed(given, spellings) if isinstance(given, str) else None
        terms = list(given.items()) if isinstance(given, Mapping) else terms
        if not terms or not all(k in spellings and isinstance(w, numbers.Real) and math.isfinite(w) for k, w in terms):
            raise DataError(
                f"Cannot read the contrast {given!r}. Write a weighted sum such as 'a + 12 * b', or a dictionary of "
                f"weights. The parameters are {', '.join(labels)}."
            )
        weights = found[str(name)] = {}
        for key, weight in terms:
            weights[spellings[key]] = weights.get(spellings[key], 0.0) + float(weight)
        if name in labels and weights != {name: 1.0}:
            raise DataError(f"The contrast `{name}` has the name of a parameter. Give it another.")
    return found


def estimated(fit: Fitted, weights: Weights) -> tuple[float, float]:
    """A contrast and its standard error. Both are NaN if the likelihood does not determine it."""
    parameters = fit.parameters
    found = fit.estimate
    vector = np.array([weights.get(name, 0.0) for name in parameters.reported])
    variables = thetas(fit.n_params)
    lost = {variables[j] for j in (*found.infinite, *found.collinear) if fit.estimator != "map"}
    if any(weight and parameters.reported[name].variables & lost for name, weight in weights.items()):
        return math.nan, math.nan
    values, jacobian, _ = parameters.to_reported.derivatives(fit.theta)
    used = vector != 0
    slope = vector[used] @ jacobian[used]
    variance = slope @ fit.covariance @ slope
    return float(vector[used] @ values[used]), math.sqrt(variance) if variance > 0 else math.nan
