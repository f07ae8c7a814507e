"""`pmcheck.residuals` and its tables."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pmcheck.diagnostics.linear import LinearMixedModel, linear_residuals
from pmcheck.diagnostics.quantiles import Marginal, Quantiles, quantiles_of
from pmcheck.diagnostics.support import variable_of
from pmcheck.display import progress, text
from pmcheck.display.text import html_page
from pmcheck.errors import ConvergenceError, DataError, DataWarning, NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.hierarchy.groupings import own_views
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.rows import inputs_without_effects

MAX_SHOWN = 20
"""The flagged clusters that the printed view lists."""
MOST_EXTREME = 5
"""The rows that it lists where there are no flags."""


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Residuals by row, and diagnostics by cluster.

    Attributes
    ----------
    rows : pandas.DataFrame
        In the order of the data and under their index: `cluster`, `observed`, the residual `quantile`, which is uniform
        under a correct model, and its `normal_score`. `fitted_marginal` is the mean with the effects at zero, and
        `fitted_conditional` with them as predicted; a response without a known mean has the linear `predictor` instead.
        The mean of a censored response is that before censoring.
        Several observed variables follow each other, and are named in `variable`.

        A linear mixed model with independent clusters also has the residuals `marginal` and `conditional`, and
        `marginal_standardised` and `conditional_standardised`. One that the fit forces to zero is not standardised.
    clusters : pandas.DataFrame
        Under the user's labels: `n_rows` and `mean_score`. A linear mixed model also has `mahalanobis` with its `df`,
        `lesaffre_verbeke`, and the flags `outlying` (beyond the 97.5% point of χ²) and `poor_covariance` (beyond
        `fence`).
    fence : float
        The third quartile of the Lesaffre-Verbeke index, plus 1.5 interquartile ranges; NaN without that index.
    kind : {"sequential", "conditional", "marginal"}
        What each quantile is taken given: its cluster's earlier rows; also one draw of some effects; or nothing.
        Only the marginal kind is dependent within a cluster.

    Examples
    --------
    Without the effects, the fitted values follow lme4's line 251.4 + 10.47 × Days:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
    >>> found = pmcheck.residuals(pmcheck.fit(model))
    >>> found.rows["fitted_marginal"][:3].round(1).tolist()
    [251.4, 261.9, 272.3]
    >>> found.clusters.loc["308", ["n_rows", "df"]].astype(int).tolist()
    [10, 2]
    """

    rows: pd.DataFrame
    clusters: pd.DataFrame
    fence: float
    kind: str
    source: Fitted
    """Internal: the fit."""
    quantiles: Quantiles
    """Internal: what the bands need, in the order of `rows`."""
    not_linear: str | None
    """Internal: why the columns of a linear mixed model are absent."""

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        heading = f"Residuals of {len(self.rows):,} rows in {len(self.clusters):,} clusters"
        if self.not_linear:
            extreme = self.rows.iloc[np.argsort(-self.rows["normal_score"].abs().to_numpy())[:MOST_EXTREME]]
            return [f"{heading}, with the most extreme below.", self.quantiles.meaning], extreme
        flagged = self.clusters[self.clusters["outlying"] | self.clusters["poor_covariance"]]
        lines = [f"{heading}; {len(flagged)} flagged.", self.quantiles.meaning]
        return lines, flagged.sort_values("mahalanobis", ascending=False).head(MAX_SHOWN)

    def __repr__(self) -> str:
        lines, table = self._shown()
        return "\n".join([*text.paragraphs(lines), *(["", *text.table(table)] if len(table) else [])])

    def _repr_html_(self) -> str:
        return html_page(*self._shown())


def fit_of(fit_or_report: Any) -> Fitted:
    fit = getattr(fit_or_report, "fit", fit_or_report)
    if not isinstance(fit, Fitted):
        raise DataError(
            f"This takes the result of pmcheck.fit or of pmcheck.check, not {type(fit_or_report).__name__}."
        )
    if not fit.converged:
        raise ConvergenceError("The fit did not converge, so it has no residuals or fitted values.")
    return fit


def _index(fit: Fitted) -> pd.Index:
    labels = fit.hierarchy.labels.rows
    assert labels is not None
    return labels if any(name is not None for name in labels.names) or labels.nlevels > 1 else labels.rename("row")


def _fitted(fit: Fitted, quantiles: Quantiles) -> dict[str, np.ndarray]:
    hierarchy = fit.hierarchy
    simulator = hierarchy.simulator
    if simulator.means is not None:
        predicted = fit.likelihood.predicted_latents(fit.theta)
        with np.errstate(all="ignore"):
            marginal, conditional = (simulator.mean(fit.theta, z) for z in (np.zeros(len(predicted)), predicted))
        if np.isfinite(marginal).all():
            return {"fitted_marginal": marginal, "fitted_conditional": conditional}
    if hierarchy.general and isinstance(quantiles, Marginal):
        return {"fitted_marginal": quantiles.means}
    channels = inputs_without_effects(hierarchy, fit.theta, hierarchy.data)
    return {"predictor": hierarchy.in_users_order(channels[hierarchy.predictor])}


def _warn_if_sorted(hierarchy: Hierarchy, y: np.ndarray) -> None:
    steps = np.diff(y)
    if len(hierarchy.simulator.observed) == 1 and ((steps >= 0).all() or (steps <= 0).all()):
        warnings.warn(
            "The rows are sorted by the response, so a cluster's earlier rows give away its later ones and the "
            "quantiles are not uniform. Sort the table by time, shuffle it, or pass marginal=True.",
            DataWarning,
            stacklevel=4,
        )


def _residuals(fit: Fitted, marginal: bool, seed: int) -> Residuals:
    hierarchy = fit.hierarchy
    if not len(hierarchy.y) or hierarchy.observed.sum() != len(hierarchy.y):
        raise NotApplicable("it needs rows that each hold one observed response")
    quantiles = quantiles_of(fit, marginal, seed)
    if not isinstance(quantiles, Marginal):
        _warn_if_sorted(hierarchy, fit.responses)
    not_linear = None
    try:
        linear = linear_residuals(fit)
    except NotApplicable as reason:
        linear = LinearMixedModel({}, {}, math.nan)
        not_linear = str(reason)
    view = own_views(hierarchy)[0] if hierarchy.clusters.structure == "crossed" else hierarchy
    cluster = view.in_users_order(view.cluster)
    names = np.array([observed.name for observed in hierarchy.simulator.observed], dtype=object)
    rows = {
        **({"variable": names[variable_of(hierarchy)]} if len(names) > 1 else {}),
        "cluster": np.array(view.clusters.labels, dtype=object)[cluster],
        "observed": fit.responses,
        **({name: hierarchy.in_users_order(values) for name, values in linear.rows.items()} or _fitted(fit, quantiles)),
        "quantile": special.ndtr(quantiles.scores),
        "normal_score": quantiles.scores,
    }
    sizes = np.bincount(cluster, minlength=view.n_clusters)
    mean_scores = np.bincount(cluster, quantiles.scores, view.n_clusters) / sizes.clip(1)
    clusters = {"n_rows": sizes, **linear.clusters, "mean_score": mean_scores}
    return Residuals(
        pd.DataFrame(rows, index=_index(fit)),
        pd.DataFrame(clusters, index=pd.Index(view.clusters.labels, name="cluster")),
        linear.fence,
        quantiles.kind,
        fit,
        quantiles,
        not_linear,
    )


def residuals(
    fit_or_report: Any, *, marginal: bool = False, random_seed: RandomSeed = 0, progressbar: bool = True
) -> Residuals:
    """Randomised quantile residuals for any response, and the classical ones of a linear mixed model.

    A row's quantile is the probability of a smaller response, given its cluster's earlier rows in the table and with
    the effects integrated out, plus a random share of the probability of the response itself. Under a correct model the
    quantiles are uniform and independent. The result's `kind` says where a structure needs another kind.

    Parameters
    ----------
    fit_or_report : Fit or Report
    marginal : bool
        Rank each response among simulated ones instead, as DHARMa does. The order of the rows then plays no part, and
        the quantiles of a cluster are dependent. It is the only kind on the general route.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    Residuals
        With the tables `rows` and `clusters`. The clusters of a nested model are its top level, and those of a crossed
        one the grouping by which the table was kept.

    Raises
    ------
    UnsupportedModelError
        If the rows have no distribution, as when a `Potential` or weights are part of the likelihood.

    Examples
    --------
    The first subject's fitted values are those of lme4's ``fitted``:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
    >>> fit = pmcheck.fit(model, estimator="reml")
    >>> rows = pmcheck.residuals(fit).rows
    >>> rows["fitted_conditional"][:3].round(1).tolist()
    [253.7, 273.3, 293.0]

    One patient had 76 seizures in a period, between periods with 24 and 25:

    >>> model = pmcheck.from_formula("y ~ lbase * trt + (1 | subject)", "models/data/epil.csv", "poisson")
    >>> rows = pmcheck.residuals(pmcheck.fit(model)).rows
    >>> rows.loc[[rows["normal_score"].idxmax()], ["cluster", "observed"]].to_numpy().tolist()
    [['25', 76.0]]
    """
    if isinstance(fit_or_report, Residuals):
        if not marginal or fit_or_report.kind == "marginal":
            return fit_or_report
        fit_or_report = fit_or_report.source
    fit = fit_of(fit_or_report)
    try:
        with progress.stage("Residuals", progressbar):
            return _residuals(fit, marginal, seed_from(random_seed))
    except NotApplicable as reason:
        raise UnsupportedModelError(f"This model has no residuals: {reason}.") from None
