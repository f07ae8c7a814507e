"""Size up what the directed checks found, and fit the wider model that the first finding points to."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pmcheck.calibration.run import Calibration, Outcome
from pmcheck.checks.base import Group
from pmcheck.checks.directed import cluster_means
from pmcheck.errors import PmcheckError
from pmcheck.graph import widen
from pmcheck.graph.hierarchy import Hierarchy, thetas
from pmcheck.marginal.estimate import climb
from pmcheck.marginal.fit import Fit
from pmcheck.marginal.objective import Objective
from pmcheck.marginal.quadrature import Quadrature
from pmcheck.marginal.rules import LADDERS
from pmcheck.results.findings import Finding, affected, finding
from pmcheck.symbolic.expr import Node
from pmcheck.workflow.fitting import with_family

Size = dict[str, float]
AMPLE_WORK = 1.5e6
MAX_WORK = 5e7
"""Beyond this many row densities for each Newton step, one step stands in for the wider fit."""


@dataclass(frozen=True, eq=False)
class Cause:
    """`size` is one Newton step from the fitted model. `wider` builds the wider model, and `resize` reads the size
    from its added parameters."""

    size: Size
    wider: Callable[[], Hierarchy | None] = lambda: None
    resize: Callable[[np.ndarray], Size] = lambda added: {}


def _cluster_covariate(fit: Fit, kind: str, group: Group, step: np.ndarray) -> Cause:
    h, slot = fit.hierarchy, fit.state.integrator.cluster_slots[group.place]
    x = cluster_means(h, h.covariates[group.covariate or ""])
    unit = float(np.ptp(x) if len(np.unique(x)) == 2 else x.std())
    standardised = ((x - x.mean()) / unit)[h.cluster]

    def size(gamma: np.ndarray) -> Size:
        if kind == "endogeneity":
            return {"shift": float(gamma[0]), "step": unit}
        return {"variance_ratio": math.exp(min(2 * gamma[0], 50)), "step": unit}

    build = widen.effect_mean if kind == "endogeneity" else widen.effect_spread
    return Cause(size(step * unit), lambda: build(h, slot, standardised) if h.observed.all() else None, size)


def _slope(fit: Fit, group: Group, step: np.ndarray) -> Cause:
    h = fit.hierarchy
    w = h.covariates[group.covariate or ""]
    unit, q = float(w[h.observed].std()), h.n_slots
    standardised = (w - w[h.observed].mean()) / unit * h.observed
    mean = np.column_stack([h.observed, h.design[:, h.slot < 0]])
    omitted = bool(np.abs(standardised - mean @ np.linalg.lstsq(mean, standardised)[0]).max() > 1e-6)
    sd = math.sqrt(max(2 * step[0], float(step[1:] @ step[1:])))
    flag = {"omitted": 1.0} if omitted else {}
    return Cause(
        {"sd": sd} | flag,
        lambda: widen.random_slope(h, standardised, [*[0.0] * q, 0.7 * sd * unit], omitted),
        lambda added: {"sd": float(np.linalg.norm(added[: q + 1])) / unit} | flag,
    )


def _serial(fit: Fit, outcome: Outcome, group: Group) -> Cause:
    h = fit.hierarchy
    rows = np.arange(len(h.design))
    order = np.lexsort((h.covariates[group.covariate], h.cluster)) if group.covariate else rows
    position = np.argsort(order) - h.start[h.cluster]
    exact = h.has_normal_errors and fit.re_family == "normal" and h.observed.all()
    return Cause(
        {"correlation": outcome.test.correlation(fit.state, outcome.test.mean(fit.state)[0])},  # type: ignore[attr-defined]
        lambda: widen.autoregressive_errors(h, position) if exact else None,
        lambda added: {"correlation": math.tanh(added[0] / 2)},
    )


def _hermite(step: np.ndarray) -> Size:
    """The coefficients of the Gram–Charlier series, as moments. No law has a kurtosis below its skewness allows."""
    skewness = 6 * float(step[0])
    return {"skewness": skewness, "kurtosis": max(24 * float(step[1]), skewness**2 - 2)}


def _dispersion(fit: Fit, step: np.ndarray) -> Cause:
    h = fit.hierarchy
    if h.has_normal_errors:
        return Cause(_hermite(step), lambda: widen.student_errors(h) if h.n_slots <= 3 else None)
    if step[0] <= 0:
        return Cause({"variance": 2 * float(step[0])})
    sd = math.sqrt(2 * step[0])
    return Cause({"sd": sd}, lambda: widen.row_effects(h, min(sd, 1)), lambda added: {"sd": abs(float(added[0]))})


def _cause(fit: Fit, kind: str, outcome: Outcome | None) -> tuple[Group, Cause]:
    if outcome is None or outcome.reference is None:  # the gradient check alone speaks for the shape
        return Group([], effect=fit.effects[0]), Cause({})
    group, step = outcome.reference.strongest(outcome.test, fit.state)
    if kind in ("heteroscedastic", "endogeneity"):
        return group, _cluster_covariate(fit, kind, group, step)
    if kind == "serial":
        return group, _serial(fit, outcome, group)
    if kind == "slope":
        return group, _slope(fit, group, step)
    return group, Cause(_hermite(step)) if kind == "shape" else _dispersion(fit, step)


def _fit_wider(fit: Fit, wider: Hierarchy | None) -> np.ndarray | None:
    """θ of the wider model, without the family's parameters. It need only be accurate to a tenth of an SE."""
    if wider is None:
        return None
    state, p = fit.state, len(fit.hierarchy.parameters)
    integrator = state.integrator.on(wider)
    sample = integrator.sampler(state.sample.y)
    if isinstance(integrator, Quadrature) and integrator.nodes and fit.nodes:
        rungs = [integrator.with_nodes(n) for n in LADDERS[wider.n_slots][2:]]
        affordable = [r for r in rungs if (r.nodes or 0) <= fit.nodes and r.work(sample) < AMPLE_WORK]
        integrator = affordable[-1] if affordable else rungs[0]
    if integrator.work(sample) > MAX_WORK:
        return None
    objective = Objective(integrator, "map" if fit.estimator == "map" else "ml")
    optimum = climb(objective, sample, np.r_[fit.estimate.restart[:p], wider.parameters.start[p:], state.theta[p:]])
    return optimum.theta[: len(wider.parameters)] if optimum.converged else None


def _suggested_family(fit: Fit, size: Size) -> str:
    skewness, kurtosis = size.get("skewness", 0), size.get("kurtosis", 0)
    if abs(skewness) > abs(kurtosis) / 2 and fit.hierarchy.n_slots == 1:
        return "skewnormal"
    return "t" if kurtosis > 0 and abs(skewness) < kurtosis else "mixture(2)"


def _best_family(fit: Fit, size: Size, seed: int) -> Fit | None:
    """The best of a few families by AIC. A large problem tries fewer, and none if the departure is so slight that one
    Newton step describes it well."""
    work = fit.state.integrator.work(fit.state.sample)
    names = list(dict.fromkeys([_suggested_family(fit, size), "mixture(2)", "mixture(3)"]))
    slight = bool(size) and abs(size["skewness"]) < 0.6 and abs(size["kurtosis"]) < 1
    count = 3 if work < 5e4 else 0 if slight or work > AMPLE_WORK else 2 if work < 2e5 else 1
    fits = []
    for name in names[:count]:
        with contextlib.suppress(PmcheckError):
            fits.append(with_family(fit, name, seed))
    better = [
        f for f in fits if f.converged and f.re_family != fit.re_family and (f.aic < fit.aic or fit.estimator == "reml")
    ]
    return min(better, key=lambda f: f.aic, default=None)


def _moments(fit: Fit, place: int) -> Size:
    state = fit.state
    scores = np.linspace(-4.5, 4.5, 901)
    levels = np.full((len(state.integrator.cluster_slots), len(scores)), 0.5)
    levels[place] = special.ndtr(scores)
    z, weights = state.integrator.quantiles(state.theta, state.sample, levels)[place], special.softmax(-(scores**2) / 2)
    z = z - weights @ z
    z = z / math.sqrt(weights @ z**2)
    return {"skewness": float(weights @ z**3), "kurtosis": float(weights @ z**4 - 3)}


def _one_step(fit: Fit, outcome: Outcome | None) -> np.ndarray | None:
    """θ after one Newton step towards the wider model: Γ says how far the estimates must give way."""
    if outcome is None or outcome.reference is None:
        return None
    group, step = outcome.reference.strongest(outcome.test, fit.state)
    change = -outcome.reference.regression[:, list(group.columns)] @ step
    jacobian = fit.state.integrator.parameters.to_canonical.derivatives(fit.state.theta)[1]
    return fit.state.theta + np.linalg.lstsq(jacobian, change)[0]


def fixed_effect_names(fit: Fit) -> list[str]:
    """The reported parameters that describe the mean: those with no part in the effects' or the errors' scale."""
    h = fit.hierarchy
    scales = {
        v for name, node in h.parameters.canonical.items() if name.startswith(("var(", "cov(")) for v in node.variables
    }
    in_mean: set[Node] = set()
    dispersions: set[Node] = set()  # a negative binomial's is also in the predictor, as log(mean / alpha)
    for coefficient, channel, slot, column in zip(h.coefficients, h.channel, h.slot, h.design.T, strict=True):
        if slot < 0:
            moves_mean = channel < h.n_latent_channels or np.ptp(column[h.observed]) > 0
            (in_mean if moves_mean else dispersions).update(coefficient.variables)
    free = {v for v, bounded in zip(thetas(len(h.parameters)), h.parameters.bounded, strict=True) if not bounded}
    wanted = ((in_mean - dispersions) | free) - scales
    return [name for name, node in h.parameters.reported.items() if node.variables <= wanted]


def impact_table(fit: Fit, wider_theta: np.ndarray | None) -> pd.DataFrame:
    parameters, names = fit.hierarchy.parameters, fixed_effect_names(fit)
    summary, wider = fit.summary().loc[names], np.full(len(parameters.reported), np.nan)
    if wider_theta is not None:
        wider = parameters.to_reported(wider_theta[: len(parameters)])
    table = summary[["estimate", "se"]].assign(wider_estimate=pd.Series(wider, index=list(parameters.reported)))
    table["shift"] = (table["wider_estimate"] - table["estimate"]) / table["se"]
    return table.assign(se_ratio=summary["sandwich_se"] / summary["se"]).rename_axis("fixed effect")


def detectable_skewness(fit: Fit, found: Calibration) -> float:
    """The skewness that the shape check finds four times in five; infinite if the effects' variance is zero."""
    shape = found.outcomes.get("shape")
    if shape is None or shape.reference is None:
        return math.inf if "estimated as zero" in found.skipped.get("shape", "") else math.nan
    whitening = shape.reference.blocks[0].whitening
    return 3.1 * 6 * math.sqrt(whitening[0] @ whitening[0] / fit.n_clusters) if fit.re_family == "normal" else math.nan


def diagnose(fit: Fit, found: Calibration, seed: int) -> tuple[list[Finding], pd.DataFrame, bool | None]:
    """The findings, the fixed effects under the first one's wider model, and whether that matters."""
    findings: list[Finding] = []
    theta = None
    for kind in found.ranking:
        outcome = found.outcomes.get(kind)
        group, cause = _cause(fit, kind, outcome)
        size, family = cause.size, _suggested_family(fit, cause.size)
        if not findings:
            if kind == "shape" and (other := _best_family(fit, size, seed)):
                theta, family = other.state.theta, other.re_family
                size = size if other.estimate.boundary and size else _moments(other, group.place)
            elif kind != "shape":
                with contextlib.suppress(PmcheckError):
                    theta = _fit_wider(fit, cause.wider())
                size = size if theta is None else size | cause.resize(theta[len(fit.hierarchy.parameters) :])
            theta = _one_step(fit, outcome) if theta is None else theta
        sources = [o for name, o in found.outcomes.items() if name == kind or (kind, name) == ("shape", "gradient")]
        p_value = min(o.p_value for o in sources)
        findings.append(finding(kind, group.covariate, group.effect, p_value, size, family, fit.re_family))
    impact = impact_table(fit, theta)
    matters = bool(affected(impact).any()) or (None if theta is None else False)
    return findings, impact, matters if found.rejected else None
