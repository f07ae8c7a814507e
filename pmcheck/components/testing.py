"""`pmcheck.variance_components`: fit each null model, measure its score, and calibrate it under that null."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pmcheck import parallel, policy
from pmcheck.calibration.bootstrap import MAX_REPLICATES, bootstrap_p, stream
from pmcheck.calibration.run import COLUMNS
from pmcheck.components.covariance import Component, NullSimulator, Reduced, find_components
from pmcheck.components.global_score import GlobalScore
from pmcheck.components.individual_score import Approximate, all_in_predictor, exact_score
from pmcheck.components.result import VarianceComponents
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError, ConvergenceWarning, DataError, NotApplicable, UnsupportedModelError
from pmcheck.estimation.climbing import climb
from pmcheck.estimation.estimate import estimate
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.estimation.objective import Objective
from pmcheck.estimation.starts import best_of_starts
from pmcheck.graph.read.model import read_model
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.rows import RowLaw
from pmcheck.inputs.models import resolve_model
from pmcheck.integration.choose import choose_integrator
from pmcheck.integration.likelihood import MarginalLikelihood
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.integration.sample import Sample
from pmcheck.integration.without_effects import without_effects

GLOBAL = ("global", "global_corrected")
INFORMATION_DRAWS = 1000
"""Simulated data sets for the exact score's standard deviation, which they give to about 2%."""
LITTLE_WORK = 2000
"""Up to these rows × components², a single component's refits are quick enough for 999 replicates."""
MUCH_WORK = 20_000
"""Beyond these the refits take long, and the large-sample p-values stand in wherever they are valid."""


def _every_cluster(hierarchy: Hierarchy, y: np.ndarray) -> Sample:
    """Clusters that look alike in a reduced model may differ in the tested effect, so none are merged."""
    units = np.arange(hierarchy.n_clusters)
    return Sample(
        y[None],
        np.arange(len(hierarchy.design)),
        hierarchy.clusters.start,
        hierarchy.design,
        hierarchy.data_for(y),
        np.ones(len(units)),
        units,
        units,
    )


class _Null:
    """A null hypothesis: the model with only the `kept` components, fitted by maximum likelihood."""

    def __init__(
        self, hierarchy: Hierarchy, components: Sequence[Component], kept: Sequence[Component], y: np.ndarray
    ) -> None:
        self.reduced = Reduced(hierarchy, kept)
        null = self.reduced.hierarchy
        sample = _every_cluster(null, y)
        if kept:
            found = estimate(Objective(choose_integrator(null).on(sample), "ml"))
            self.objective = found.objective
            self.restart = found.restart
            self.theta = found.optimum.theta if found.optimum.converged else None
        else:
            self.objective = Objective(without_effects(null).on(sample), "ml")
            self.restart = null.parameters.start
            self.theta = self.refit(y)
            self.restart = self.restart if self.theta is None else self.theta
        if self.theta is None:
            raise ConvergenceError("the model without it did not converge")
        self.simulate = (
            None if hierarchy.unsimulable else NullSimulator(hierarchy, components, self.reduced, self.theta)
        )

    def likelihood(self, y: np.ndarray) -> MarginalLikelihood:
        return self.objective.likelihood.integrator.on(_every_cluster(self.reduced.hierarchy, y))

    def refit(self, y: np.ndarray) -> np.ndarray | None:
        if not len(self.restart):
            return self.restart
        objective = self.objective.of(self.likelihood(y))
        optimum = climb(objective, self.restart)
        optimum = optimum if optimum.converged else best_of_starts(objective.afresh())[1]
        return optimum.theta if optimum.converged else None


def _skewed_tail(statistic: float, df: float) -> float:
    """A score is a quadratic form, so a standardised χ² follows its skewness where the normal law does not."""
    return float(special.chdtrc(df, max(df + statistic * math.sqrt(2 * df), 0)))


class _Statistics:
    """Some rows of the table that share a null hypothesis."""

    names: Sequence[str]
    null: _Null

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The statistics, and last the degrees of freedom of their large-sample law."""
        raise NotImplementedError

    def p_values(self, statistic: float, df: float) -> tuple[float, float]:
        """Without refits, and as published."""
        return (float(special.ndtr(-statistic)),) * 2


class _Global(_Statistics):
    """Equation 12, plain and corrected: every variance is zero."""

    def __init__(self, null: _Null, components: Sequence[Component]) -> None:
        self.names = GLOBAL
        self.null = null
        self.score = GlobalScore(null.reduced.hierarchy, components)

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        scores = self.score(theta, y)
        if not scores.df:
            raise NotApplicable("the variances cannot be told from the model's other parameters")
        return np.r_[scores.statistics, scores.df]

    def p_values(self, statistic: float, df: float) -> tuple[float, float]:
        return (float(special.chdtrc(df, statistic)),) * 2


class _Approximate(_Statistics):
    """Equation 27: one variance is zero."""

    def __init__(self, null: _Null, tested: Component) -> None:
        self.null = null
        self.statistic = Approximate(null.reduced, tested)

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array(self.statistic(theta, y))

    def p_values(self, statistic: float, df: float) -> tuple[float, float]:
        return _skewed_tail(statistic, df), float(special.ndtr(-statistic))


class _Alone(_Statistics):
    """With no other effect, equation 21 is equation 17."""

    def __init__(self, null: _Null, tested: Component) -> None:
        self.null = null
        self.score = GlobalScore(null.reduced.hierarchy, [tested])

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        scores = self.score(theta, y)
        return np.array([scores.plain[0] / math.sqrt(scores.information[0, 0]), math.inf])


class _Exact(_Statistics):
    """Equation 21. The information (22) is the variance that the other scores leave over simulated data sets."""

    def __init__(self, null: _Null, tested: Component, rng: np.random.Generator) -> None:
        self.null = null
        self.tested = tested
        if null.reduced.hierarchy.clusters.structure != "clustered" or not null.objective.likelihood.cheap_hessian:
            raise NotApplicable("the exact score needs quadrature over the other effects; leave out exact=True")
        if null.simulate is None:
            raise NotApplicable("the exact score's variance needs simulated data")
        assert null.theta is not None
        scores = []
        nuisance = []
        for _ in range(INFORMATION_DRAWS):
            progress.tick()
            posterior = self._posterior(null.theta, null.simulate(rng))
            scores.append(exact_score(posterior, null.reduced, tested))
            nuisance.append(posterior.likelihood.total(posterior.theta, False)[1])
        self.sizes = np.linalg.norm(nuisance, axis=0) + 1e-300
        self.regression = np.linalg.lstsq(nuisance / self.sizes, np.array(scores))[0]
        residuals = scores - nuisance / self.sizes @ self.regression
        self.sd = math.sqrt(residuals @ residuals / (len(scores) - len(self.sizes)))
        self.skewness = float(np.mean((residuals / self.sd) ** 3))

    def p_values(self, statistic: float, df: float) -> tuple[float, float]:
        return _skewed_tail(statistic, 8 / max(self.skewness, 1e-3) ** 2), float(special.ndtr(-statistic))

    def _posterior(self, theta: np.ndarray, y: np.ndarray) -> MarginalPosterior:
        return MarginalPosterior(self.null.likelihood(y), theta)

    def measure(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array([exact_score(self._posterior(theta, y), self.null.reduced, self.tested) / self.sd, math.inf])


@dataclass(frozen=True, eq=False)
class _Replicate:
    """Called with a replicate's number, it simulates under each test's own null hypothesis and measures again."""

    tests: Sequence[_Statistics]
    seed: int

    def _one(self, test: _Statistics, rng: np.random.Generator) -> np.ndarray:
        assert test.null.simulate is not None
        try:
            y = test.null.simulate(rng)
            if np.isfinite(y).all() and (theta := test.null.refit(y)) is not None:
                return test.measure(theta, y)[:-1]
        except (NotApplicable, ValueError, np.linalg.LinAlgError):  # an extreme draw can leave a distribution's range
            pass
        return np.full(len(test.names), np.nan)

    def __call__(self, replicate: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = [self._one(test, stream(self.seed, 1, replicate, k)) for k, test in enumerate(self.tests)]
        return np.concatenate(values)


def _count_replicates(bootstrap: int | str, n_rows: int, components: Sequence[Component], needed: bool) -> int:
    if bootstrap == "auto":
        work = n_rows * len(components) ** 2
        if work <= LITTLE_WORK and len(components) == 1:
            return 999
        return 199 if work <= MUCH_WORK else 99 if needed else 0
    if (
        isinstance(bootstrap, bool)
        or not isinstance(bootstrap, int | np.integer)
        or not 0 <= bootstrap <= MAX_REPLICATES
    ):
        raise DataError(f'bootstrap must be "auto" or a whole number from 0 to {MAX_REPLICATES:,}, not {bootstrap!r}.')
    return int(bootstrap)


def _read(model_or_fit: Any, effects: Sequence[str] | str | None) -> tuple[Hierarchy, np.ndarray]:
    if isinstance(model_or_fit, Fitted):
        if effects is not None:
            raise DataError("effects= cannot change a fit. Pass it to pmcheck.fit, or pass the model here.")
        hierarchy = model_or_fit.hierarchy
        y = model_or_fit.responses
    else:
        source, unsimulable = resolve_model(model_or_fit)
        hierarchy = read_model(source, effects, unsimulable)
        y = hierarchy.y
    if len(y) and np.ptp(y) == 0:
        name = hierarchy.simulator.observed[0].name
        raise DataError(f"`{name}` is {y[0]:g} in every row, so it says nothing about the random effects.")
    return hierarchy, y


def _measured(
    hierarchy: Hierarchy,
    y: np.ndarray,
    components: Sequence[Component],
    exact: bool,
    seed: int,
    skipped: dict[str, str],
) -> dict[_Statistics, np.ndarray]:
    """Each test with its statistics on the data. The reason for each that does not apply goes into `skipped`."""

    def observed(test: _Statistics) -> np.ndarray:
        assert test.null.theta is not None
        return test.measure(test.null.theta, y)

    try:
        empty = _Null(hierarchy, components, [], y)
    except ConvergenceError:
        raise ConvergenceError("The model without its random effects did not converge, so it has no scores.") from None
    test: _Statistics = _Global(empty, components)
    found = {test: observed(test)}
    for position, tested in enumerate(components):
        progress.tick()
        name = tested.name + " (effect)" * (tested.name in GLOBAL)
        kept = [component for component in components if component is not tested]
        try:
            all_in_predictor(components)
            null = _Null(hierarchy, components, kept, y) if kept else empty
            if not exact:
                test = _Approximate(null, tested)
            else:
                test = _Exact(null, tested, stream(seed, 0, position)) if kept else _Alone(null, tested)
            test.names = [name]
            values = observed(test)
            if not np.isfinite(values[0]):
                raise NotApplicable("the quasi-likelihood fit without it did not converge")
            found[test] = values
        except (NotApplicable, ConvergenceError, UnsupportedModelError, np.linalg.LinAlgError) as reason:
            skipped[name] = str(reason).rstrip(".")
    return found


def variance_components(
    model_or_fit: Any = None,
    bootstrap: int | str = "auto",
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    *,
    exact: bool = False,
    effects: Sequence[str] | str | None = None,
) -> VarianceComponents:
    """Test whether the random effects are needed at all, and whether each is (Lin 1997).

    The effects may be clustered, nested or crossed. The whole model is never fitted, only the null models.

    Parameters
    ----------
    model_or_fit : pymc.Model, bambi.Model or Fit, optional
        By default the model of the enclosing ``with`` block.
    bootstrap : "auto" or int
        The number of data sets drawn under each null hypothesis. "auto" is 999, 199 or 0, by the size of the
        problem, and at least 99 for several effects on a binary response. 0 gives large-sample p-values.
    random_seed : int or numpy.random.Generator, optional
    cores : int, optional
        By default all. The result does not depend on it.
    executor : distributed.Client or concurrent.futures.Executor, optional
        Where to run the refits, in place of local cores.
    progressbar : bool
    exact : bool
        Test each effect by the exact score (eq. 19 and 21), in place of its approximation (eq. 27). The other
        effects must then share one grouping.
    effects : list of str, optional
        The variables that are effects, in place of those detected.

    Returns
    -------
    VarianceComponents
        Its `table` has the rows "global", "global_corrected", and one for each random coefficient.

    Raises
    ------
    UnsupportedModelError
        If an effect is not declared normal, the errors are correlated, or a row's response has no proper law.

    Examples
    --------
    In a balanced one-way layout the global statistic is N (nR² − 1)² / 2(n − 1). Here N = 30 rows in batches of n = 5
    have R² = 0.1041, and show no sign of a batch effect:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Yield ~ 1 + (1 | Batch)", "models/data/dyestuff2.csv")
    >>> result = pmcheck.variance_components(model, bootstrap=0)
    >>> result.table.loc["global", ["statistic", "p_value"]].astype(float).round(2).tolist()
    [0.86, 0.35]
    """
    seed = seed_from(random_seed)
    notes = []
    skipped: dict[str, str] = {}
    parallel.count_cores(cores)
    with progress.stage("Reading the model", progressbar):
        hierarchy, y = _read(model_or_fit, effects)
    try:
        RowLaw(hierarchy)
        hierarchy.require_smooth()
        components = find_components(hierarchy)
        biased = not exact and len(components) > 1 and len(np.unique(y)) == 2  # Lin 1997, section 6
        n_replicates = _count_replicates(bootstrap, len(hierarchy.design), components, biased)
        with progress.stage("Null models", progressbar), parallel.one_thread(), np.errstate(all="ignore"):
            found = _measured(hierarchy, y, components, exact, seed, skipped)
    except NotApplicable as reason:
        raise UnsupportedModelError(f"The test of variance components does not apply: {reason}.") from None
    if n_replicates and hierarchy.unsimulable:
        n_replicates = 0
        notes.append(f"There is no bootstrap: {hierarchy.unsimulable}.")
    if biased and not n_replicates:
        notes.append(
            "Without refits, the test of one effect beside others rejects too rarely for binary responses, so its "
            "p-value is withheld. Use refits, or exact=True."
        )
    names = [name for test in found for name in test.names]
    draws = []
    if n_replicates:
        draws = parallel.run_all(_Replicate(list(found), seed), n_replicates, "Refits", cores, executor, progressbar)
    replicates = pd.DataFrame(np.reshape(draws, (n_replicates, len(names))), columns=names)
    rows = []
    for test, (*statistics, df) in found.items():
        for name, statistic in zip(test.names, statistics, strict=True):
            p_value, published = test.p_values(statistic, df)
            if n_replicates:
                failed = int(replicates[name].isna().sum())
                extreme = failed if failed > policy.MAX_FAILED * n_replicates else 0
                p_value = bootstrap_p(statistic, replicates[name].to_numpy(), extreme)
                if failed:
                    counted = "count as more extreme than the data" if extreme else "are left out"
                    counted = counted if failed < n_replicates else "give no p-value"
                    notes.append(f"{failed} of {n_replicates} refits for `{name}` failed. They {counted}.")
                    warnings.warn(notes[-1], ConvergenceWarning, stacklevel=2)
            elif biased and name not in GLOBAL:
                p_value = math.nan
            how = "withheld" if math.isnan(p_value) else "bootstrap" if n_replicates else "large-sample"
            rows.append((float(statistic), p_value, how, published))
    table = pd.DataFrame(rows, index=pd.Index(names, name="test"), columns=COLUMNS)
    return VarianceComponents(table, int(next(iter(found.values()))[-1]), skipped, replicates, tuple(notes), seed)
