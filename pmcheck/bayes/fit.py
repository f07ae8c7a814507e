"""`pmcheck.fit` and its result, a thin face over `Fitted` that adds the ways into PyMC and ArviZ."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pmcheck import errors, families
from pmcheck.bayes.at_draws.fields import SAMPLE_FIRST, advising
from pmcheck.bayes.draws import to_arviz
from pmcheck.bayes.export import exported_fit, to_model
from pmcheck.display import progress
from pmcheck.estimation.fitted import ESTIMATORS, Fitted, RandomSeed, seed_from
from pmcheck.estimation.fitting import fit_model
from pmcheck.inputs.models import resolve_model


class Fit(Fitted):
    """A model fitted with its random effects integrated out.

    Attributes
    ----------
    loglik, aic, bic : float
        The marginal log-likelihood, with all constants and no priors (the restricted one under REML).
    converged : bool
        Whether the search reached a maximum. `check` refuses a fit that did not.
    n_clusters, n_params : int
        The numbers of clusters, and of parameters besides the effects.
    estimator : {"ml", "map", "reml"}
        Maximum likelihood, the mode of the marginal posterior, or restricted maximum likelihood.
    integration : {"exact", "quadrature", "laplace"}
        How the effects were integrated out.
    route : {"fast", "general"}
        Whether the rows' density was compiled, or the model's graph is run as it stands.
    nodes : int or None
        Quadrature nodes for each dimension.
    re_family : str
        The name of the effects' law.
    effects : tuple of str
        The variables that were integrated out.
    params : pandas.Series
        The estimates on the model's own scale, labelled as ArviZ would.
    scores, hessians : numpy.ndarray
        For each cluster, in the parameters of ``summary(variances=True)``.
    notes : tuple of str
        What a reader of the estimates should know.

    Examples
    --------
    The toenail model of Drikvandi et al. 2017, with the deviance that lme4 gives at 100 nodes:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> fit = pmcheck.fit(model)
    >>> fit.converged, fit.integration, fit.n_clusters, fit.n_params
    (True, 'quadrature', 294, 5)
    >>> round(-2 * float(fit.loglik), 1)
    1247.8
    >>> fit.scores.shape
    (294, 5)
    """

    @classmethod
    def of(cls, inner: Fitted) -> Fit:
        """Internal: the public face of a fit."""
        if isinstance(inner, Fit):
            return inner
        return cls(inner.estimate, inner.notes, inner.source, inner.origin, inner.view)

    def to_model(self) -> Any:
        """A new `pymc.Model` with this fit's family and responses, and the user's names, coords and priors.

        It starts at the estimate, ready for ``pm.sample``. A family's own parameters are `re_shape`, with wide normal
        priors, and the effects that it changes become deterministics. To sample the fit, `sample` is far quicker.
        Its result, and that of `to_arviz`, predict through this model with ``pm.sample_posterior_predictive``.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> heavy_tailed = pmcheck.fit(model, re_family="t(5)").to_model()
        >>> set(model.named_vars) < set(heavy_tailed.named_vars)
        True
        >>> [variable.name for variable in heavy_tailed.observed_RVs]
        ['Reaction']
        """
        return to_model(self)

    def predict(
        self,
        data: Any = None,
        *,
        kind: str = "mean",
        level: float = 0.95,
        idata: Any = None,
        random_seed: RandomSeed = None,
    ) -> pd.DataFrame:
        """Predict the fitted rows, or new ones.

        A known cluster gets its own posterior, and an unseen one the fitted family. Under a serial model, a row that
        comes after its cluster's last one follows that history.

        Parameters
        ----------
        data : DataFrame or dict, optional
            For a formula or a Bambi model, a table with the columns of its right side and any trials or weights. For
            another model, values for each ``pm.Data`` of the rows, by name. There an index beyond the fitted levels
            is a new cluster. By default the fitted rows.
        kind : {"mean", "response"}
            What the interval is for: the row's expected response, or the response itself with its own noise. Both are
            on the scale of the observed variable, so a binomial's are counts of successes.
        level : float
            The coverage of the interval.
        idata : InferenceData or DataTree, optional
            The model's posterior, which then gives the parameters. By default their uncertainty is that of the fit.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            For each row its expected response, `estimate`, and the `lower` and `upper` ends of the interval.

        Raises
        ------
        DataError
            For a missing column or value, or a level of a fixed factor that the fit has not seen.

        Examples
        --------
        lme4 predicts the same for subject 308, and for a new subject:

        >>> import pandas as pd, pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
        >>> new = pd.DataFrame({"Days": [9, 9], "Subject": [308, 999]})
        >>> pmcheck.fit(model).predict(new, random_seed=1)["estimate"].round(1).tolist()
        [430.1, 345.6]
        """
        from pmcheck.bayes.predictive import predict  # it reads posteriors, which most fits never do

        with progress.stage("Predicting"):
            return predict(self, data, kind, level, idata, seed_from(random_seed))

    def cluster_effects(
        self, grouping: str | None = None, *, level: float = 0.95, idata: Any = None, random_seed: RandomSeed = None
    ) -> pd.DataFrame:
        """Each cluster's effect under the fitted family, as a deviation in the predictor, with its rank.

        Parameters
        ----------
        grouping : str, optional
            By default all of them.
        level, idata, random_seed : optional
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            By the cluster's label, as text, and the effect: `estimate`, `sd`, `lower` and `upper`; and the expected
            `rank` from 1 for the lowest (Shen and Louis 1998), with `rank_lower` and `rank_upper`. Under a mixture,
            `component_0` and so on give the chance of each component.

        Examples
        --------
        These are lme4's `ranef`:

        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
        >>> pmcheck.fit(model).cluster_effects(random_seed=1).loc["309", "estimate"].round(2).tolist()
        [-40.05, -8.64]
        """
        from pmcheck.bayes.predictive import cluster_effects

        with progress.stage("Drawing"):
            return cluster_effects(self, grouping, level, idata, seed_from(random_seed))

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        cores: int | None = None,
        random_seed: RandomSeed = None,
        progressbar: bool = True,
        *,
        target_accept: float | None = None,
    ) -> Any:
        """Sample the posterior under the model's own priors and this fit's family.

        PyMC's NUTS samples the parameters with the effects integrated out, and the effects are then drawn given each
        draw. A mixture's components are in ascending order of their means.

        Parameters
        ----------
        draws, tune : int
            For each chain: the draws that are kept, and those before them that tune the sampler.
        chains : int
        cores : int, optional
            By default all, or one for a few seconds of work. The result does not depend on it.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        target_accept : float, optional
            As in ``pm.sample``: 0.8, or 0.9 under a family with parameters of its own. Raise it if draws diverge.

        Returns
        -------
        InferenceData or DataTree
            As from ``pm.sample``. Unless the effects are crossed, it has a `log_likelihood` for each cluster, with its
            effects integrated out. The posterior's attribute `integration` says how that was done. Its `log_prior` is
            that of the parameters alone, as ``arviz.psense`` needs.

        Raises
        ------
        UnsupportedModelError
            For the NPMLE, for effects that sum to zero, and for a prior that pmcheck cannot evaluate.

        Warns
        -----
        ConvergenceWarning
            If the chains mix poorly or diverge, or if the integral is approximate.

        Examples
        --------
        Under weak priors the slope is close to lme4's 10.47, with its standard error of 0.80:

        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> idata = pmcheck.fit(model).sample(500, tune=200, chains=2, cores=1, random_seed=1)
        >>> slope = idata["posterior"]["beta"].sel(term="Days")
        >>> bool(abs(slope.mean() - 10.47) < 0.15), bool(abs(slope.std() - 0.80) < 0.1)
        (True, True)
        >>> dict(idata["log_likelihood"].sizes)
        {'chain': 2, 'draw': 500, 'cluster': 18}
        """
        from pmcheck.bayes.sampling import sample_fit  # most fits are never sampled

        sampled = sample_fit(self, draws, tune, chains, cores, seed_from(random_seed), progressbar, target_accept)
        for note in sampled.notes:
            warnings.warn(note, errors.ConvergenceWarning, stacklevel=2)
        return sampled.idata

    def to_arviz(
        self, draws: int = 250, chains: int = 4, random_seed: RandomSeed = None, *, progressbar: bool = True
    ) -> Any:
        """Independent draws from the Laplace approximation, for ``arviz.summary`` and the like.

        Parameters are normal on their unconstrained scale, and any on a boundary stay there. Effects are drawn given
        the parameters and the data.

        Parameters
        ----------
        draws : int
            For each chain.
        chains : int
            The chains are alike; they exist because ArviZ's diagnostics expect several.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool

        Returns
        -------
        InferenceData or DataTree
            Whichever the installed ArviZ uses.

        Examples
        --------
        The draws centre on lme4's slope of 10.47, with its standard error of 0.80:

        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> idata = pmcheck.fit(model).to_arviz(random_seed=1)
        >>> slope = idata["posterior"]["beta"].sel(term="Days")
        >>> slope.shape
        (4, 250)
        >>> round(float(slope.mean())), round(float(slope.std()), 1)
        (10, 0.8)
        """
        with progress.stage("Drawing", progressbar):
            return to_arviz(self, draws, chains, seed_from(random_seed))


def fit(
    model: Any = None,
    estimator: str = "auto",
    re_family: Any = None,
    effects: Sequence[str] | str | None = None,
    nodes: int | str = "auto",
    random_seed: RandomSeed = None,
    *,
    progressbar: bool = True,
) -> Fit:
    """Fit a model with its random effects integrated out.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        By default the model of the enclosing ``with`` block. It is not changed.
    estimator : {"auto", "ml", "map", "reml"}
        "auto" is maximum likelihood, or the marginal posterior mode where that estimate does not exist or only the
        priors identify the model.
    re_family : str or family, optional
        Another law for the normal random effects: a name such as "t", "mixture(3)" or "snp(2)", an object from
        `pmcheck.families`, or a continuous SciPy or PyMC distribution.
    effects : list of str, optional
        The variables to integrate out, in place of those detected.
    nodes : "auto" or int
        Quadrature nodes for each dimension; 1 is Laplace's approximation.
    random_seed : int or numpy.random.Generator, optional
        For the starting points of families that need several.
    progressbar : bool
        Whether a fit that takes more than two seconds shows its progress, on a terminal or in Jupyter.

    Returns
    -------
    Fit

    Raises
    ------
    UnsupportedModelError
        If the model is not understood. The message names the variable.

    Examples
    --------
    lme4 gives the same log-likelihood and coefficients:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
    >>> fit = pmcheck.fit(model)
    >>> round(float(fit.loglik), 2)
    -875.97
    >>> fit.params[["beta[Intercept]", "beta[Days]"]].round(2).tolist()
    [251.41, 10.47]
    >>> round(float(pmcheck.fit(model, estimator="reml").loglik), 2)
    -871.81
    """
    if estimator not in ("auto", *ESTIMATORS):
        raise errors.DataError(f'estimator must be "auto", "ml", "map" or "reml", not {estimator!r}.')
    seed = seed_from(0 if random_seed is None else random_seed)
    family = None if re_family is None else families.get(re_family)
    source, unsimulable = resolve_model(model)
    if (estimator, family, effects, nodes) == ("auto", None, None, "auto") and (known := exported_fit(source)):
        return Fit.of(known)
    is_plain = (family, nodes) == (None, "auto") and estimator != "reml"  # or the refusal may be of an option
    advice = advising(source, effects, SAMPLE_FIRST) if is_plain else contextlib.nullcontext()
    with progress.stage("Fitting", progressbar), advice:
        result = fit_model(source, estimator, family, effects, nodes, seed, unsimulable)
    return Fit.of(dataclasses.replace(result, origin=None if model is None or model is source else model))


def converged_fit(model_or_fit: Any, effects: Sequence[str] | str | None = None) -> Fit:
    """The fit itself, or the default fit of a model."""
    if isinstance(model_or_fit, Fitted) and effects is not None:
        raise errors.DataError("effects= cannot change a fit. Pass it to pmcheck.fit, or pass the model here.")
    if isinstance(model_or_fit, Fitted) and model_or_fit.route == "draws":
        raise errors.DataError("This report was made from a posterior's draws, and has no fit. Pass the model.")
    result = Fit.of(model_or_fit) if isinstance(model_or_fit, Fitted) else fit(model_or_fit, effects=effects)
    if not result.converged:
        raise errors.ConvergenceError(
            "The fit did not converge, so it cannot be checked. Give the parameters an `initval` near the truth, "
            "or simplify the model."
        )
    return result
