"""For each directed check, a curve that shows its fault to the eye."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmcheck.checks.base import pieces
from pmcheck.checks.directed import cluster_means, effect_moments, row_derivatives, row_moments, slot_name
from pmcheck.marginal.state import State

SCORES = np.linspace(-2.5, 2.5, 21)


@dataclass(frozen=True, eq=False)
class Symptom:
    title: str
    xlabel: str
    ylabel: str
    x: np.ndarray
    curve: Callable[[State], np.ndarray]
    """Its height at each x, for one data set."""


def _rows(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Each row's E[ℓ′] and E[−ℓ″], in the hierarchy's order."""
    parts = [((row_moments(p)[0] * row_derivatives(p)[0]).sum(axis=1), row_moments(p)[1]) for p in pieces(state)]
    h, sample = state.hierarchy, state.sample
    at = sample.start[sample.unit_of][h.cluster] + np.arange(len(h.cluster)) - h.start[h.cluster]
    pull, information = (np.concatenate(arrays)[at] for arrays in zip(*parts, strict=True))
    return pull, np.maximum(information, 1e-12)


def _by_covariate(state: State, kind: str, covariate: str, effect: str | None) -> Symptom:
    x = cluster_means(state.hierarchy, state.hierarchy.covariates[covariate])
    edges = np.unique(x) if len(np.unique(x)) <= 6 else np.unique(np.quantile(x, np.arange(6) / 6, method="lower"))
    bins = np.searchsorted(edges, x, side="right") - 1
    place = next(k for k in range(len(state.integrator.cluster_slots)) if slot_name(state, k) == effect)
    spread = kind == "heteroscedastic"

    def curve(data: State) -> np.ndarray:
        moment = np.concatenate([effect_moments(part)[int(spread), :, place] for part in pieces(data)]) + spread
        return np.bincount(bins, moment[data.sample.unit_of]) / np.bincount(bins)

    title, ylabel = ("Spread", "mean square") if spread else ("Mean", "mean")
    centres = np.bincount(bins, x) / np.bincount(bins)
    return Symptom(f"{title} of the effects", f"cluster's {covariate}", f"{ylabel}, standardised", centres, curve)


def symptom(state: State, kind: str, covariate: str | None, effect: str | None) -> Symptom:
    """For any kind of finding but "shape", which the gradient function shows."""
    h = state.hierarchy
    if kind in ("heteroscedastic", "endogeneity"):
        return _by_covariate(state, kind, covariate or "", effect)
    lags = np.arange(1, min(int(np.diff(h.start).max()), 6))

    def slopes(data: State) -> np.ndarray:
        (pull, information), w = _rows(data), h.covariates[covariate or ""]
        w = w - (np.bincount(h.cluster, w * information) / np.bincount(h.cluster, information))[h.cluster]
        scores = np.bincount(h.cluster, w * pull) / np.sqrt(np.bincount(h.cluster, w * w * information) + 1e-300)
        return np.quantile(scores, special.ndtr(SCORES))

    def residuals(data: State) -> np.ndarray:
        pull, information = _rows(data)
        return np.quantile((pull / np.sqrt(information))[h.observed], special.ndtr(SCORES))

    def autocorrelation(data: State) -> np.ndarray:
        order = np.lexsort((h.covariates[covariate], h.cluster)) if covariate else np.arange(len(h.cluster))
        pull = _rows(data)[0][order]
        pairs = [(pull[k:], pull[:-k], h.cluster[k:] == h.cluster[:-k]) for k in lags]
        return np.array(
            [a[same] @ b[same] / np.sqrt((a[same] @ a[same]) * (b[same] @ b[same])) for a, b, same in pairs]
        )

    if kind == "slope":
        return Symptom(
            f"Clusters' own slopes on {covariate}", "normal quantile", "residual slope, in SEs", SCORES, slopes
        )
    if kind == "serial":
        return Symptom("Residuals within clusters", "lag, in rows", "correlation", lags, autocorrelation)
    return Symptom("Residuals of the rows", "normal quantile", "standardised residual", SCORES, residuals)
