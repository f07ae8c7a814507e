"""A Q-Q plot of the effects that does not mistake shrinkage for misfit."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from pmcheck import parallel
from pmcheck.bayes.draws import draw_all_latents, draw_effects, spread_out
from pmcheck.calibration.bootstrap import Replicate, stream
from pmcheck.causes.by_grouping import seen_by_name
from pmcheck.checks.base import informed_slots, require_clusters
from pmcheck.display import progress
from pmcheck.display.axes import given_or_new
from pmcheck.display.labels import for_plot
from pmcheck.errors import ConvergenceError, DataError, NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.families.base import require_whole
from pmcheck.hierarchy.normal_form import Hierarchy

DRAWS = 30
"""Posterior draws in each curve. The data and the replicates have the same number, so the envelope stays valid."""
POSTERIOR_DRAWS = 200
"""In the data's curve when the parameters vary too. It needs more to be as steady as a replicate's."""
MAX_POINTS = 400
"""With more clusters the ranks are thinned, evenly on the normal scale so that the tails keep theirs."""
MIN_SUCCEEDED = 0.8
"""With a smaller share of refits, the envelope would describe only the easy data sets."""


def _scores(
    fit: Fitted, theta: np.ndarray, view: Hierarchy, place: int, n: int, rng: np.random.Generator
) -> np.ndarray:
    """(n, levels): posterior draws of one effect at θ, on the scale where its law is standard normal."""
    integrator = fit.integrator
    if view.clusters.view is None:
        z = draw_effects(fit.likelihood, theta, rng, n)
        return integrator.normal_scores(theta, z.swapaxes(1, 2))[:, place]
    assert view.clusters.latent_of is not None
    slot = view.own_slots[place]
    latents = view.clusters.latent_of[view.clusters.latent_of[:, slot] >= 0, slot]
    z = np.array([draw_all_latents(fit.likelihood, theta, rng)[latents] for _ in range(n)])
    if (family := integrator.family) and slot in family.slots:
        return family.law.normal_scores(theta[family.n_own :], z[None])[0]
    return z


def _sorted_draws(
    fit: Fitted,
    view: Hierarchy,
    place: int,
    ranks: np.ndarray,
    rng: np.random.Generator,
    thetas: np.ndarray | None = None,
) -> np.ndarray:
    """(draws, ranks): order statistics of the effect's draws, at the estimate or over a posterior's `thetas`."""
    if thetas is None:
        scores = _scores(fit, fit.theta, view, place, DRAWS, rng)
    else:
        scores = np.vstack([_scores(fit, at, view, place, 1, rng) for at in spread_out(thetas, POSTERIOR_DRAWS)])
    return np.sort(scores, axis=1)[:, ranks]


def _envelope(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The data's curve is one of `curves`, so under the model it leaves the band with probability 5% at most."""
    centre = curves.mean(axis=0)
    spread = curves.std(axis=0) + 1e-12
    reach = np.sort((np.abs(curves - centre) / spread).max(axis=1))[-1 - len(curves) // 20] * (1 + 1e-9)
    return centre - reach * spread, centre + reach * spread


def plot_effects_qq(
    fit_or_report: Any,
    effect: str | None = None,
    replicates: int = 99,
    random_seed: RandomSeed = None,
    ax: Axes | None = None,
    *,
    grouping: str | None = None,
    idata: Any = None,
    progressbar: bool = True,
) -> Axes:
    """A Q-Q plot of the effects against their fitted law, from posterior draws and with a simulated envelope.

    In one draw from their posterior the effects are a sample from their law, which their predicted values are not.
    The points are the sorted effects, averaged over draws, on the scale where the fitted law is standard normal. The
    envelope holds 95% of such curves whole, for data that are simulated from the fit and refitted.

    Parameters
    ----------
    fit_or_report : Fit or Report
    effect : str, optional
        By default the first. A later one is shown given those before it.
    replicates : int
        Simulated data sets for the envelope, at least 19.
    random_seed : int or numpy.random.Generator, optional
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    grouping : str, optional
        For nested or crossed effects. By default that of `effect`, or else the top level of a nested model, or the
        grouping by which a crossed table is sorted.
    idata : InferenceData or DataTree, optional
        The fit's posterior, from `Fit.sample` or ``pm.sample``. The curves and the simulated data sets then come from
        its draws of the parameters, in place of the estimate. With it, a model may stand for the fit.
    progressbar : bool

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    One point for each of the 18 subjects, after the envelope:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> ax = pmcheck.plot_effects_qq(pmcheck.fit(model), replicates=19, random_seed=1)
    >>> sum(len(points.get_offsets()) for points in ax.collections[1:])
    18
    """
    fit = getattr(fit_or_report, "fit", fit_or_report)
    seed = seed_from(random_seed)
    require_whole(replicates, "replicates", 19, 100_000)
    thetas = None
    if idata is not None:
        from pmcheck.bayes.samples import fit_with_posterior  # it loads the ways into PyMC

        with progress.stage("Fitting", progressbar):
            fit, thetas = fit_with_posterior(fit, idata)
    if not isinstance(fit, Fitted):
        raise DataError(
            "plot_effects_qq takes the result of pmcheck.fit or of pmcheck.check. Pass a posterior as idata=."
        )
    if not fit.converged:
        raise ConvergenceError("The fit did not converge, so there is no Q-Q plot.")
    hierarchy = fit.hierarchy
    if grouping is None and hierarchy.clusters.structure != "clustered":
        named = [name for name in hierarchy.slot_names if name == effect or name.endswith(f"[{effect}]")]
        is_top = hierarchy.clusters.structure == "nested" and fit.re_family == "normal"
        grouping = next(iter(named), hierarchy.grouping if is_top else None)
    seen = seen_by_name(fit, grouping)
    view = seen.hierarchy
    try:
        require_clusters(seen)
        informed = informed_slots(seen)
        if seen.view:
            fit.marginal.by_levels(seen.view).require_normal()
        if fit.hierarchy.unsimulable:
            raise NotApplicable(fit.hierarchy.unsimulable)
    except NotApplicable as reason:
        raise UnsupportedModelError(f"There is no Q-Q plot: {reason}.") from None
    names = {k: seen.posterior.effect_names[k] for k in informed}
    place = next((k for k, name in names.items() if effect in (None, name) or name.endswith(f"[{effect}]")), None)
    if place is None:
        raise DataError(f"effect must be one of: {', '.join(names.values())}.")
    n_clusters = fit.n_clusters
    if view.clusters.view is not None and view.clusters.latent_of is not None:
        n_clusters = int((view.clusters.latent_of[:, view.own_slots[place]] >= 0).sum())
    ranks = np.arange(n_clusters)
    if n_clusters > MAX_POINTS:
        ranks = np.unique(
            (special.ndtr(np.linspace(-5, 5, MAX_POINTS)) * n_clusters).astype(int).clip(0, n_clusters - 1)
        )
    with (
        progress.progress_bar("Refits", replicates, progressbar) as advance,
        parallel.one_thread(),
        np.errstate(all="ignore"),
    ):
        draws = _sorted_draws(fit, view, place, ranks, stream(seed, 0), thetas)
        curves = [draws.mean(axis=0)]
        job = Replicate(fit, {}, {}, seed)
        for replicate in range(replicates):
            rng = stream(seed, 1, replicate)
            if other := job.refit(rng, fit.theta if thetas is None else thetas[rng.integers(len(thetas))]):
                curves.append(_sorted_draws(other, view, place, ranks, rng).mean(axis=0))
            advance(1)
    if len(curves) < MIN_SUCCEEDED * replicates:
        raise ConvergenceError(
            f"{replicates + 1 - len(curves)} of {replicates} refits failed, so there is no envelope."
        )
    x = special.ndtri((ranks + 0.625) / (n_clusters + 0.25))
    low, high = _envelope(np.array(curves))
    ax = given_or_new(ax)
    outside = (curves[0] < low) | (curves[0] > high)
    ax.plot(x, draws[:8].T, color="0.8", lw=0.6, zorder=0)[0].set_label("single draws")
    ax.fill_between(x, low, high, alpha=0.25, lw=0, label="95% of correct models")
    ax.scatter(x[~outside], curves[0][~outside], s=8, color="C0", label="mean over draws")
    if outside.any():
        ax.scatter(x[outside], curves[0][outside], s=12, color="C3", label="outside the envelope")
    ax.set(xlabel="normal quantile", ylabel=for_plot(f"normal score of {names[place]}"))
    family = "" if seen.posterior.family == "normal" else f" ({fit.re_family})"
    ax.set_title(for_plot(f"Effects against their fitted law{family}"))
    ax.legend(fontsize="small")
    return ax
