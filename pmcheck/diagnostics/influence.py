"""How far the estimates move without each cluster (Cook 1977), and how far they would under a correct model."""

from __future__ import annotations

import contextlib
import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pmcheck.checks.base import require_clusters
from pmcheck.diagnostics.points import MAX_TICKS, label_points, label_ticks, mark
from pmcheck.diagnostics.residuals import fit_of
from pmcheck.display import progress
from pmcheck.display.axes import given_or_new
from pmcheck.errors import ConvergenceWarning, DataError, DataWarning, NotApplicable, UnsupportedModelError
from pmcheck.estimation.climbing import climb
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.kernels.symmetric import scaled_inverse

MIN_CLUSTERS = 3
MIN_KEPT = 0.2
"""The least share of the information, in any direction, that a step counts on without the cluster. Beyond that the
log-likelihood is far from quadratic."""
MAX_BOUNDED_STEP = 1.0
"""In the logarithm of a scale. Near an edge there is little curvature, and Newton's step overshoots."""
MAX_FAILED = 0.1
"""The share of the bootstrap's refits that may fail without a warning."""
ALPHA = 0.05
ALWAYS_LABELLED = 3
OWN_COLUMNS = ("cooks_distance", "p_value", "p_largest", "refitted")


def _stepped(fit: Fitted) -> np.ndarray:
    """(units, p): θ after one Newton step without one cluster of each unit."""
    # Under REML each cluster takes its share of the restriction with it.
    share = fit.data.mean(fit.marginal.unconstrained_scores) if fit.estimator == "reml" else 0
    scale = np.sqrt(fit.covariance.diagonal().clip(0))
    values, vectors = np.linalg.eigh(fit.covariance / np.outer(*[np.where(scale > 0, scale, 1)] * 2))
    root = scale[:, None] * vectors * np.sqrt(values.clip(0))
    pieces = []
    for _, (_, scores, hessians) in fit.marginal.derivatives_in_pieces():
        kept, axes = np.linalg.eigh(np.eye(len(root)) + root.T @ hessians @ root)
        along = (((scores - share) @ root)[:, None] @ axes)[:, 0] / kept.clip(MIN_KEPT)
        pieces.append(-(axes @ along[:, :, None])[:, :, 0] @ root.T)
    steps = np.concatenate(pieces)
    longest = np.abs(steps * fit.parameters.bounded).max(axis=1, keepdims=True)
    return fit.theta + steps / np.maximum(longest / MAX_BOUNDED_STEP, 1)


def _distances(fit: Fitted, thetas: np.ndarray) -> np.ndarray:
    """In variances and covariances, where a move to the edge is of finite length."""
    view = fit.parameters.to_natural
    centre, jacobian, _ = view.derivatives(fit.theta)
    moves = np.array([view(theta) for theta in thetas]) - centre
    precision = scaled_inverse(jacobian @ fit.covariance @ jacobian.T)
    return np.vecdot(moves @ precision, moves) / max(fit.n_params - len(fit.estimate.boundary), 1)


def _one_step_distances(fit: Fitted) -> np.ndarray:
    return _distances(fit, _stepped(fit))[fit.data.unit_of]


def _without(fit: Fitted, cluster: int, start: np.ndarray) -> np.ndarray | None:
    likelihood = fit.integrator.given(fit.responses, np.delete(np.arange(fit.n_clusters), cluster))
    for theta in (fit.estimate.restart,) if fit.estimate.boundary else (start, fit.theta):
        with np.errstate(all="ignore"):
            optimum = climb(fit.estimate.objective.of(likelihood), theta)
        if optimum.converged:
            return optimum.theta
    return None


def _p_values(fit: Fitted, distances: np.ndarray, bootstrap: int, seed: int) -> np.ndarray:
    """(2, clusters): against each cluster's own simulated distances, and against the largest of each data set."""
    unknown = np.full((2, len(distances)), np.nan)
    if not bootstrap:
        return unknown
    if reason := fit.hierarchy.unsimulable:
        warnings.warn(f"There are no p-values, since the model cannot be simulated: {reason}.", DataWarning, 3)
        return unknown
    counts = np.ones(unknown.shape)
    done = 0
    with progress.progress_bar("Refits", bootstrap) as advance:
        for stream in np.random.SeedSequence(seed).spawn(bootstrap):
            y = fit.marginal.simulate(np.random.default_rng(stream))
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                other = fit.refit_flat(y)
                if other.converged and np.isfinite(simulated := _one_step_distances(other)).all():
                    counts += [simulated >= distances, simulated.max() >= distances]
                    done += 1
            advance(1)
    if bootstrap - done > MAX_FAILED * bootstrap:
        message = f"{bootstrap - done} of {bootstrap} refits did not converge. The p-values leave them out."
        warnings.warn(message, ConvergenceWarning, 3)
    return counts / (done + 1) if done else unknown


def _require_count(value: Any, name: str) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not 0 <= int(value) <= 1_000_000:
        raise DataError(f"{name} must be a whole number from 0 to 1,000,000, not {value!r}.")


def influence(
    fit_or_report: Any, refits: int = 10, bootstrap: int = 199, random_seed: RandomSeed = 0, *, progressbar: bool = True
) -> pd.DataFrame:
    """Each cluster's Cook's distance, with a p-value and the move in each estimate without that cluster.

    The distance is Δ′ C⁻¹ Δ / p, where Δ is the move in the p parameters of ``fit.summary(variances=True)`` and C is
    their covariance. Moves come from one Newton step, and for the most influential clusters from a refit.

    Parameters
    ----------
    fit_or_report : Fit or Report
        With independent clusters. Those of a nested model are its top level.
    refits : int
        How many of the most influential clusters are really left out.
    bootstrap : int
        The data sets that are simulated and refitted for the p-values; 0 for none.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    pandas.DataFrame
        By cluster. `p_value` is how often a correct model gives this cluster as large a `cooks_distance`, and
        `p_largest` how often it gives one to any cluster, which allows for their number. Both compare one-step
        distances. `refitted` marks the exact rows. A column for each of ``fit.params`` holds the estimate without the
        cluster minus that with it.

    Raises
    ------
    UnsupportedModelError
        If the effects are crossed.

    Examples
    --------
    One subject has by far the most influence, and without it the errors' standard deviation falls from 25.6 to 21.8:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
    >>> table = pmcheck.influence(pmcheck.fit(model))
    >>> table["cooks_distance"].idxmax(), bool(table.loc["332", "p_largest"] < 0.05)
    ('332', True)
    >>> round(float(table.loc["332", "sigma"]), 1)
    -3.8
    """
    fit = fit_of(fit_or_report)
    _require_count(refits, "refits")
    _require_count(bootstrap, "bootstrap")
    seed = seed_from(random_seed)
    try:
        require_clusters(fit, MIN_CLUSTERS)
        if not np.isfinite(fit.covariance).all():
            raise NotApplicable("the estimates have no standard errors")
    except NotApplicable as reason:
        raise UnsupportedModelError(f"The clusters' influence cannot be measured: {reason}.") from None
    unit_of = fit.data.unit_of
    with progress.stage("Influence", progressbar):
        thetas = _stepped(fit)
        one_step = _distances(fit, thetas)
        refitted = np.zeros(len(thetas), dtype=bool)
        largest = np.argsort(-one_step, kind="stable")[:refits]
        with progress.progress_bar("Leaving out", len(largest)) as advance:
            for unit in largest:
                if (theta := _without(fit, int(np.argmax(unit_of == unit)), thetas[unit])) is not None:
                    thetas[unit] = theta
                    refitted[unit] = True
                advance(1)
        p_values = _p_values(fit, one_step[unit_of], bootstrap, seed)
    moves = np.array([fit.parameters.to_reported(theta) for theta in thetas]) - fit.params.to_numpy()
    columns = dict(zip(OWN_COLUMNS, [_distances(fit, thetas)[unit_of], *p_values, refitted[unit_of]], strict=True))
    for name, move in zip(fit.params.index, moves[unit_of].T, strict=True):
        columns[f"{name} (move)" if name in OWN_COLUMNS else name] = move
    return pd.DataFrame(columns, index=pd.Index(fit.hierarchy.clusters.labels, name="cluster"))


def plot_influence(fit: Any, ax: Axes | None = None, *, random_seed: RandomSeed = 0, progressbar: bool = True) -> Axes:
    """Each cluster's Cook's distance. The three largest carry their labels, as do those with `p_largest` ≤ 0.05.

    Parameters
    ----------
    fit : Fit, Report or pandas.DataFrame
        Or the table from `pmcheck.influence`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    random_seed : int or numpy.random.Generator, optional
        For the p-values, unless the table is given.
    progressbar : bool

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
    >>> pmcheck.plot_influence(pmcheck.fit(model)).texts[0].get_text()
    '332'
    """
    table = fit if isinstance(fit, pd.DataFrame) else influence(fit, random_seed=random_seed, progressbar=progressbar)
    if not len(table) or not {"cooks_distance", "p_largest"} <= set(table.columns):
        raise DataError("This takes a fit, a report or the table from pmcheck.influence.")
    ax = given_or_new(ax)
    x = np.arange(1, len(table) + 1)
    distances = table["cooks_distance"].to_numpy()
    flagged = (table["p_largest"] <= ALPHA).to_numpy()
    ax.vlines(x, 0, distances, color="0.75", lw=0.8, zorder=0)
    mark(ax, x, distances, flagged, table.index)
    label_points(ax, x, distances, [k for k in np.argsort(-distances)[:ALWAYS_LABELLED] if not flagged[k]], table.index)
    if flagged.any():
        ax.collections[-1].set_label(f"beyond chance (p_largest ≤ {ALPHA})")
        ax.legend(fontsize="small", loc="upper left")
    if len(table) <= MAX_TICKS:
        label_ticks(ax, table.index)
    ax.set_ylim(0, 1.2 * distances.max() or 1)
    ax.set(xlabel="cluster", ylabel="Cook's distance", title="Influence on the estimates")
    return ax
