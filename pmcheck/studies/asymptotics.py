"""What a wrong model does in large samples: where its estimates go (Huang 2009), and how often tests see it (Alonso
et al. 2010). Both fit the model once, to very many clusters drawn from the truth on the model's design."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pmcheck import parallel
from pmcheck.bayes.fit import converged_fit
from pmcheck.causes.table import choose_checks
from pmcheck.checks.base import Check, require_clusters
from pmcheck.checks.information import EntryTest, hotelling
from pmcheck.checks.reconstruction import Reconstruction
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError, DataError, NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.estimation.objective import Objective
from pmcheck.estimation.starts import best_of_starts
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.integration.sample import Sample

MAX_RESPONSES = 50_000_000
"""All simulated responses are held at once, and these take 400 MB."""
Draw = Callable[[np.random.Generator], np.ndarray]


def _drawing(fit: Fitted, truth: Any) -> Draw:
    """A function that gives flat responses from the truth."""
    hierarchy = fit.hierarchy
    if isinstance(truth, Fitted):
        return lambda rng: hierarchy.simulator.flattened(truth.simulate(rng))
    if not hasattr(truth, "rvs"):
        if not callable(truth):
            raise DataError("truth must be a frozen SciPy distribution, a fit, or a function of a NumPy Generator.")
        return lambda rng: hierarchy.simulator.flattened(truth(rng))
    try:
        mean = float(truth.mean())
        sd = float(truth.std())
    except (TypeError, AttributeError):
        raise DataError("truth must be a frozen distribution of one variable, such as scipy.stats.gamma(1).") from None
    if not 0 < sd < math.inf:
        raise DataError("The true law of the effects needs a finite, positive variance.")
    if not all(effect.normal for effect in hierarchy.effects):
        raise UnsupportedModelError("Only effects that are declared normal can take another law. Pass a function.")
    return lambda rng: hierarchy.simulator.draw(
        fit.theta, (truth.rvs(hierarchy.n_latents, random_state=rng) - mean) / sd, rng
    )


def _population(fit: Fitted, truth: Any, draws: int, random_seed: RandomSeed) -> np.ndarray:
    """(data sets, responses), with at least `draws` clusters in all."""
    hierarchy = fit.hierarchy
    rng = np.random.default_rng(seed_from(random_seed))
    try:
        require_clusters(fit, 1)
        if hierarchy.unsimulable:
            raise NotApplicable(hierarchy.unsimulable)
    except NotApplicable as reason:
        raise UnsupportedModelError(f"There is no large-sample limit for this model: {reason}.") from None
    most = MAX_RESPONSES * hierarchy.n_clusters // len(hierarchy.y)
    if not isinstance(draws, int | np.integer) or not 1000 <= draws <= most:
        raise DataError(f"draws must be a whole number of clusters from 1,000 to {most:,}, not {draws!r}.")
    draw = _drawing(fit, truth)
    return np.array([draw(rng) for _ in progress.ticking(range(math.ceil(draws / hierarchy.n_clusters)))])


def _scaled(sample: Sample) -> Sample:
    """Weighted as a thousand clusters, for which the optimiser's and the quadrature's tolerances are made."""
    return dataclasses.replace(sample, count=sample.count * 1000 / sample.n_clusters)


def _limit(fit: Fitted, y: np.ndarray) -> MarginalPosterior:
    theta = fit.estimate.restart
    sample = fit.integrator.samples(y)
    likelihood = fit.integrator.on(_scaled(sample))
    for _ in range(3):
        optimum = best_of_starts(Objective(likelihood, "ml"), theta)[1]
        theta = optimum.theta
        better = likelihood.refined(theta)
        if not better.rule.supersedes(likelihood.rule):
            break
        likelihood = better
    if not optimum.converged:
        raise ConvergenceError("The model could not be fitted to data from this truth.")
    return MarginalPosterior(likelihood.integrator.on(sample), theta)


def _reconstructed_limit(fit: Fitted, options: Reconstruction, y: np.ndarray, theta: np.ndarray) -> MarginalPosterior:
    try:
        test = options.bind(fit)
    except NotApplicable as reason:
        raise UnsupportedModelError(f"There is no reconstructed fit: {reason}.") from None
    sample = _scaled(test.integrator.samples(np.array([test.responses(one) for one in y])))
    test.estimator = "ml"
    posterior = test.second_fit(test.integrator.on(sample).refined(theta), theta, theta)
    if posterior is None:
        raise ConvergenceError("The model could not be fitted to reconstructed data from this truth.")
    return posterior


def limiting_estimates(
    model_or_fit: Any,
    truth: Any,
    reconstruction: Reconstruction | None = None,
    draws: int = 100_000,
    random_seed: RandomSeed = None,
    *,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Where maximum likelihood would settle, on this design, if the data came from `truth` (Huang 2009, section 3.2).

    Parameters
    ----------
    model_or_fit : pymc.Model, bambi.Model or Fit
    truth : scipy.stats frozen distribution, Fit or callable
        A distribution is the true law of the effects: it is standardised, and the fit's estimates are the true
        parameters. A fit of another model to the same rows is simulated from. A function takes a NumPy Generator and
        returns responses shaped like the observed ones.
    reconstruction : pmcheck.checks.Reconstruction, optional
        Adds the limit for data that are reconstructed in this way.
    draws : int
        The number of clusters that stand for the population.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    pandas.DataFrame
        For each of `Fit.params`: the `limit` and its Monte Carlo standard error `mc_se`; where `truth` is a
        distribution, the `true` value and the `bias`; and if asked for, the `reconstructed` limit.

    Examples
    --------
    A linear mixed model's estimates stay consistent under skewed effects, so their bias is only Monte Carlo error:

    >>> from scipy import stats
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> limits = pmcheck.limiting_estimates(model, stats.expon(), draws=5000, random_seed=1)
    >>> round(float(limits.loc["beta[Days]", "true"]), 2)
    10.47
    >>> bool((limits["bias"].abs() < 4 * limits["mc_se"]).all())
    True
    """
    if reconstruction is not None and not isinstance(reconstruction, Reconstruction):
        raise DataError("reconstruction must be a pmcheck.checks.Reconstruction.")
    with progress.stage("Fitting", progressbar):
        fit = converged_fit(model_or_fit)
    with progress.stage("Simulating", progressbar):
        y = _population(fit, truth, draws, random_seed)
    reported = fit.parameters.to_reported
    with progress.stage("Large-sample limit", progressbar), parallel.one_thread(), np.errstate(all="ignore"):
        posterior = _limit(fit, y)
        values, jacobian, _ = reported.derivatives(posterior.theta)
        to_theta = np.linalg.pinv(posterior.basis.derivatives(posterior.theta)[1])
        influence = posterior.scores @ (jacobian @ to_theta @ posterior.inverse_information).T
        columns = {"limit": values, "mc_se": np.sqrt(posterior.sample.mean(influence**2) / posterior.n_clusters)}
        if hasattr(truth, "rvs"):
            columns = {"true": fit.params.to_numpy(), **columns, "bias": values - fit.params.to_numpy()}
        if reconstruction is not None:
            columns["reconstructed"] = reported(_reconstructed_limit(fit, reconstruction, y, posterior.theta).theta)
    return pd.DataFrame(columns, index=fit.params.index)


def asymptotic_power(
    model_or_fit: Any,
    truth: Any,
    n_clusters: int | Sequence[int] | None = None,
    tests: Sequence[str | Check] | str | Check = ("set", "mimt"),
    alpha: float = 0.05,
    draws: int = 100_000,
    random_seed: RandomSeed = None,
    *,
    progressbar: bool = True,
) -> pd.DataFrame:
    """The large-sample power of `set` and `mimt` with their published χ² reference (Alonso et al. 2010, eq. 15).

    Parameters
    ----------
    model_or_fit : pymc.Model, bambi.Model or Fit
    truth : scipy.stats frozen distribution, Fit or callable
        As for `limiting_estimates`.
    n_clusters : int or list of int, optional
        The sample sizes; by default that of the data.
    tests : list
        "set" and "mimt", or `pmcheck.checks.Set` and `Mimt` with other entries.
    alpha : float
        The level of the tests.
    draws : int
        The number of clusters that stand for the population. Keep it far above `n_clusters`.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    pandas.DataFrame
        Indexed by check and number of clusters, with `noncentrality`, `df` and `power`.

    Examples
    --------
    When the truth is the model's own normal law, the power is the level:

    >>> from scipy import stats
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> power = pmcheck.asymptotic_power(model, stats.norm(), draws=10_000, random_seed=1)
    >>> power["power"].round(2).to_dict()
    {('set', 18): 0.05, ('mimt', 18): 0.05}
    """
    checks = choose_checks(tests)
    if other := [check.name for check in checks if check.name not in ("set", "mimt")]:
        raise DataError(f"The formula holds for `set` and `mimt`, not `{other[0]}`. pmcheck.study simulates any check.")
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise DataError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    with progress.stage("Fitting", progressbar):
        fit = converged_fit(model_or_fit)
    sizes = np.ravel(fit.n_clusters if n_clusters is None else n_clusters)
    if sizes.dtype.kind not in "iu" or (sizes < 1).any():
        raise DataError(f"n_clusters must be one or more positive whole numbers, not {n_clusters!r}.")
    try:
        bound = {check.name: check.bind(fit) for check in checks}
    except NotApplicable as reason:
        raise UnsupportedModelError(f"These checks do not apply: {reason}.") from None
    rows = {}
    with progress.stage("Large-sample limit", progressbar), parallel.one_thread(), np.errstate(all="ignore"):
        posterior = _limit(fit, _population(fit, truth, draws, random_seed))
        for name, test in bound.items():
            assert isinstance(test, EntryTest)
            df = len(test.rows)
            # The statistic of the draws has the mean df + draws × λ.
            per_cluster = max(hotelling(posterior, test.sample_indicators(posterior)) - df, 0) / posterior.n_clusters
            for size in sizes.tolist():
                rows[name, size] = (
                    size * per_cluster,
                    df,
                    float(stats.ncx2.sf(stats.chi2.isf(alpha, df), df, size * per_cluster)),
                )
    index = pd.MultiIndex.from_tuples(list(rows), names=["check", "n_clusters"])
    return pd.DataFrame(list(rows.values()), index=index, columns=["noncentrality", "df", "power"])
