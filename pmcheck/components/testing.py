"""`pmcheck.variance_components`: fit each null model, measure its score, and calibrate it under that null."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcheck import parallel, policy
from pmcheck.calibration.bootstrap import MAX_REPLICATES, bootstrap_p, stream
from pmcheck.calibration.run import COLUMNS
from pmcheck.components.covariance import Component, find_components
from pmcheck.components.hypotheses import (
    GLOBAL,
    ExactTest,
    GlobalTest,
    IndividualTest,
    NullModel,
    OnlyEffectTest,
    ScoreTest,
    SubsetTest,
)
from pmcheck.components.individual_score import all_in_predictor
from pmcheck.components.result import VarianceComponents
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError, ConvergenceWarning, DataError, NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.graph.read.model import read_model
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.rows import RowLaw
from pmcheck.inputs.models import resolve_model

TOGETHER = "together"
LITTLE_WORK = 2000
"""Up to these rows × components², a single component's refits are quick enough for 999 replicates."""
MUCH_WORK = 20_000
"""Beyond these the refits take long, and the large-sample p-values stand in wherever they are valid."""


@dataclass(frozen=True, eq=False)
class _Replicate:
    """Called with a replicate's number, it simulates under each test's own null hypothesis and measures again."""

    tests: Sequence[ScoreTest]
    seed: int

    def _one(self, test: ScoreTest, rng: np.random.Generator) -> np.ndarray:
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


def _subset(components: Sequence[Component], together: Sequence[str] | str | None, exact: bool) -> list[Component]:
    """The components that `together` names, each by its own name or by its variable's."""
    if together is None:
        return []
    if exact:
        raise DataError("The exact score tests one variance at a time. Leave out exact=True or together=.")
    known = [(component.name, component.name.partition("[")[0]) for component in components]
    wanted = list(together) if np.iterable(together) and not isinstance(together, str) else [together]
    unknown = [name for name in wanted if not isinstance(name, str) or not any(name in names for names in known)]
    if unknown or not wanted:
        problem = f"names {unknown[0]!r}, which is no random effect" if unknown else "is empty"
        raise DataError(f"together= {problem}. Choose from: {', '.join(name for name, _ in known)}.")
    return [component for component, names in zip(components, known, strict=True) if set(names) & set(wanted)]


def _row_name(component: Component) -> str:
    return component.name + " (effect)" * (component.name in (*GLOBAL, TOGETHER))


def _measured(
    hierarchy: Hierarchy,
    y: np.ndarray,
    components: Sequence[Component],
    subset: Sequence[Component],
    exact: bool,
    seed: int,
    skipped: dict[str, str],
) -> dict[ScoreTest, np.ndarray]:
    """Each test with its statistics on the data. The reason for each that does not apply goes into `skipped`."""

    def observed(test: ScoreTest) -> np.ndarray:
        assert test.null.theta is not None
        return test.measure(test.null.theta, y)

    try:
        empty = NullModel(hierarchy, components, [], y)
    except ConvergenceError:
        raise ConvergenceError("The model without its random effects did not converge, so it has no scores.") from None
    test: ScoreTest = GlobalTest(empty, components)
    found = {test: observed(test)}
    hypotheses: list[tuple[str, Sequence[Component]]] = [(_row_name(each), [each]) for each in components]
    hypotheses += [(TOGETHER, subset)] * (1 < len(subset) < len(components))
    for position, (name, tested) in enumerate(hypotheses):
        progress.tick()
        kept = [component for component in components if component not in tested]
        try:
            all_in_predictor(components)
            null = NullModel(hierarchy, components, kept, y) if kept else empty
            if len(tested) > 1:
                test = SubsetTest(null, tested)
            elif not exact:
                test = IndividualTest(null, tested[0])
            else:
                test = (
                    ExactTest(null, tested[0], stream(seed, 0, position)) if kept else OnlyEffectTest(null, tested[0])
                )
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
    together: Sequence[str] | str | None = None,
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
    together : list of str, optional
        Random coefficients to test at once, named as in the table; a variable's name stands for all of its own. The
        row "together" then tests that their variances are all zero, with the others free. Like the global test it is
        a two-sided χ², with a degree of freedom for each variance and each covariance among them. For a single
        coefficient it repeats that one's row, and for all of them the row "global". Not with `exact`.

    Returns
    -------
    VarianceComponents
        Its `table` has the rows "global", "global_corrected", one for each random coefficient, and any "together".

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

    Do patients differ in more than their level? This tests two random slopes at once, beside the random intercept:

    >>> formula = "y ~ period + V4 + (period + V4 || subject)"
    >>> model = pmcheck.from_formula(formula, "models/data/epil.csv", "poisson")
    >>> result = pmcheck.variance_components(model, bootstrap=0, together=["z_subject[period]", "z_subject[V4]"])
    >>> bool(result.table.loc["together", "p_value"] < 0.001)
    True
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
        subset = _subset(components, together, exact)
        biased = not exact and len(components) > 1 and len(np.unique(y)) == 2  # Lin 1997, section 6
        n_replicates = _count_replicates(bootstrap, len(hierarchy.design), components, biased)
        with progress.stage("Null models", progressbar), parallel.one_thread(), np.errstate(all="ignore"):
            found = _measured(hierarchy, y, components, subset, exact, seed, skipped)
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
    if 1 < len(subset) < len(components):
        listed = ", ".join(f"`{component.name}`" for component in subset)
        counted = "".join(f", on {values[-1]:.0f} df" for test, values in found.items() if TOGETHER in test.names)
        notes.append(f"`{TOGETHER}` tests that {listed} have no variance, with the other effects free{counted}.")
    elif subset:
        same = _row_name(subset[0]) if len(subset) == 1 else GLOBAL[0]
        notes.append(f"`{TOGETHER}` is the same test as `{same}`.")
        if same in skipped:
            skipped[TOGETHER] = skipped[same]
        else:
            table.loc[TOGETHER] = table.loc[same]
            replicates[TOGETHER] = replicates[same]
    return VarianceComponents(table, int(next(iter(found.values()))[-1]), skipped, replicates, tuple(notes), seed)
