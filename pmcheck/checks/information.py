"""Information-matrix tests: under the model, the mean of H + ss′ is zero (White 1982; Alonso et al. 2008, 2010)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pmcheck import policy
from pmcheck.checks.base import Check, Test, require_clusters
from pmcheck.errors import DataError, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.kernels.symmetric import eigen, scaled_inverse

MAX_WHITE_PARAMETERS = 30
Entries = Sequence[tuple[str, str]] | None
MAX_LOG_RATIO = 300.0
"""The ratio of determinants is capped here, so that its square does not overflow."""


def discrepancies(posterior: MarginalPosterior) -> np.ndarray:
    """Hᵢ + sᵢsᵢ′, shaped (units, p, p)."""
    return posterior.hessians + posterior.scores[:, :, None] * posterior.scores[:, None, :]


def discrepancy_forms(posterior: MarginalPosterior, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """a′(Hᵢ + sᵢsᵢ′)b for each pair of columns."""
    return posterior.hessian_forms(left, right) + (posterior.scores @ left) * (posterior.scores @ right)


def hotelling(posterior: MarginalPosterior, indicators: np.ndarray) -> float:
    """N d̄′ Ĉ⁻¹ d̄, with the sample covariance."""
    n = posterior.n_clusters
    mean = posterior.sample.mean(indicators)
    centred = indicators - mean
    return float(n * mean @ scaled_inverse((centred.T * posterior.sample.count) @ centred / (n - 1)) @ mean)


def require_information(fit: Fitted, minimum: int) -> None:
    require_clusters(fit, minimum)
    spread = np.sqrt(fit.marginal.outer_product.diagonal())
    values, vectors = np.linalg.eigh(fit.marginal.outer_product / np.maximum(np.outer(spread, spread), 1e-300))
    flat = [fit.parameters.names[np.abs(vectors[:, 0]).argmax()]] if values[0] < 1e-13 else []
    if undetermined := fit.undetermined or flat:
        raise NotApplicable(f"the likelihood does not determine `{undetermined[0]}`, so its information is singular")


def entry_positions(fit: Fitted, entries: Entries) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of the chosen entries of the information matrix; by default its diagonal."""
    names = list(fit.parameters.canonical)
    if entries is None:
        return np.arange(len(names)), np.arange(len(names))
    if not entries or any(isinstance(pair, str) or len(pair) != 2 or not set(pair) <= set(names) for pair in entries):
        raise DataError(f"entries must be pairs of these parameter names: {names}.")
    rows, columns = np.array(sorted({tuple(sorted(map(names.index, pair))) for pair in entries})).T
    return rows, columns


class EntryTest(Test):
    """Some entries of the discrepancy, or with `sandwich` of A⁻¹ times it times A⁻¹."""

    def __init__(self, fit: Fitted, entries: Entries, sandwich: bool) -> None:
        self.rows, self.columns = entry_positions(fit, entries)
        require_information(fit, len(self.rows) + 2)
        self.inverse = fit.marginal.inverse_information if sandwich else None
        basis = np.eye(fit.n_params) if self.inverse is None else self.inverse
        self.sides = basis[:, self.rows], basis[:, self.columns]

    def indicators(self, posterior: MarginalPosterior) -> np.ndarray:  # type: ignore[override]
        return discrepancy_forms(posterior, *self.sides)

    def sample_indicators(self, posterior: MarginalPosterior) -> np.ndarray:
        """The dᵢ of Alonso et al. 2010, eq. 10 and 13."""
        if self.inverse is None:
            return self.indicators(posterior)
        inverse = posterior.inverse_information
        influence = posterior.scores @ inverse
        return influence[:, self.rows] * influence[:, self.columns] - inverse[self.rows, self.columns]

    def measure(self, fit: Fitted) -> float:  # type: ignore[override]
        return hotelling(fit.marginal, self.sample_indicators(fit.marginal))

    def published(self, fit: Fitted, statistic: float) -> float:
        return float(special.chdtrc(len(self.rows), statistic))

    def details(self, fit: Fitted, replicates: np.ndarray) -> dict[str, Any]:
        return {"df": len(self.rows)}


@dataclass(frozen=True)
class Mimt(Check):
    """The modified information matrix test (Alonso et al. 2010, eq. 13).

    Parameters
    ----------
    entries : list of (str, str), optional
        The entries of the matrix to test, as pairs of names from ``fit.summary(variances=True)``. By default the
        diagonal.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> report = pmcheck.check(model, [pmcheck.checks.Mimt()], bootstrap=0, random_seed=1)
    >>> round(float(report.table.loc["mimt", "statistic"]), 1)
    10.6
    """

    name: ClassVar[str] = "mimt"
    entries: Entries = None

    def bind(self, fit: Fitted) -> EntryTest:
        return EntryTest(fit, self.entries, sandwich=False)


@dataclass(frozen=True)
class Set(Check):
    """The sandwich estimator test (Alonso et al. 2010, eq. 10).

    Parameters
    ----------
    entries : list of (str, str), optional
        The entries of the matrix to test, as pairs of names from ``fit.summary(variances=True)``. By default the
        diagonal.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> report = pmcheck.check(model, [pmcheck.checks.Set()], bootstrap=0, random_seed=1)
    >>> round(float(report.table.loc["set", "statistic"]), 1)
    23.4
    """

    name: ClassVar[str] = "set"
    entries: Entries = None

    def bind(self, fit: Fitted) -> EntryTest:
        return EntryTest(fit, self.entries, sandwich=True)


def _inverse_root(information: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(information.diagonal()))
    values, vectors = eigen(information / scale / scale[:, None])
    return (vectors / np.sqrt(np.abs(values))) @ vectors.T / scale


class _White(Test):
    def __init__(self, fit: Fitted) -> None:
        self.root = _inverse_root(fit.marginal.information)
        self.triangle = np.tril_indices(fit.n_params)
        self.needs_refits = fit.data.longest <= policy.SHORT_BINARY and len(np.unique(fit.responses)) <= 2

    def indicators(self, posterior: MarginalPosterior) -> np.ndarray:  # type: ignore[override]
        return (self.root @ discrepancies(posterior) @ self.root.T)[:, *self.triangle]

    def mean(self, posterior: MarginalPosterior) -> np.ndarray:  # type: ignore[override]
        """B − J in units of the posterior's own information, which makes refits comparable."""
        root = _inverse_root(posterior.information)
        return (root @ (posterior.outer_product - posterior.information) @ root.T)[self.triangle]


@dataclass(frozen=True)
class White(Check):
    """White's (1982) test on every entry of the discrepancy, with its covariance from simulated clusters.

    Examples
    --------
    The subjects' slopes differ (a likelihood ratio of 42 in lme4), and a model without them is rejected:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> report = pmcheck.check(model, [pmcheck.checks.White()], bootstrap=0, random_seed=1)
    >>> report.rejected
    True
    """

    name: ClassVar[str] = "white"

    def bind(self, fit: Fitted) -> Test:
        require_information(fit, fit.n_params + 2)
        if fit.n_params > MAX_WHITE_PARAMETERS:
            raise NotApplicable(f"it is limited to {MAX_WHITE_PARAMETERS} parameters, and there are {fit.n_params}")
        return _White(fit)


class _Determinant(Test):
    """The indicator is the statistic's first-order expansion, tr W(H + ss′)."""

    def __init__(self, fit: Fitted, form: str) -> None:
        self.form = form
        self.weight = fit.marginal.inverse_information
        if form == "trace":
            self.weight = self.weight - np.eye(fit.n_params) / fit.marginal.information.trace()

    def indicators(self, posterior: MarginalPosterior) -> np.ndarray:  # type: ignore[override]
        traces = posterior.hessian_traces(self.weight)
        return (traces + np.vecdot(posterior.scores @ self.weight, posterior.scores))[:, None]

    def measure(self, fit: Fitted) -> float:  # type: ignore[override]
        information = fit.marginal.information
        outer_product = fit.marginal.outer_product
        n = fit.n_clusters
        p = len(information)
        logs = np.linalg.slogdet(np.array([outer_product, information]))[1]
        log_ratio = min(float(logs[0] - logs[1]), MAX_LOG_RATIO)
        if self.form == "log":
            return n * log_ratio**2 / (2 * p)
        if self.form == "ratio":
            return n * math.expm1(log_ratio) ** 2 / (2 * p)
        trace = information.trace()
        spread = (
            np.vdot(information, information) / trace**2 - 2 + p
        )  # Σ(γₖ / Σγ − 1)², since Σγₖ² is the sum of J's squares
        return float(n * (outer_product.trace() / trace - math.exp(log_ratio)) ** 2 / (2 * spread))

    def published(self, fit: Fitted, statistic: float) -> float:
        return float(special.chdtrc(1, statistic))


@dataclass(frozen=True)
class DeterminantLog(Check):
    """N (log det J⁻¹B)² / 2p (Alonso et al. 2008).

    Examples
    --------
    The formula, for N = 294 patients and p = 5 parameters:

    >>> import numpy as np
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> fit = pmcheck.fit(model)
    >>> B = fit.scores.T @ fit.scores
    >>> J = -fit.hessians.sum(axis=0)
    >>> ratio = np.linalg.det(B) / np.linalg.det(J)
    >>> expected = 294 * np.log(ratio) ** 2 / (2 * 5)
    >>> report = pmcheck.check(fit, [pmcheck.checks.DeterminantLog()], bootstrap=0, random_seed=1)
    >>> bool(np.isclose(report.table.loc["determinant_log", "statistic"], expected))
    True
    """

    name: ClassVar[str] = "determinant_log"

    def bind(self, fit: Fitted) -> Test:
        require_information(fit, fit.n_params + 2)
        if fit.n_params < 2:
            raise NotApplicable("it needs two parameters or more")
        return _Determinant(fit, self.name.removeprefix("determinant_"))


@dataclass(frozen=True)
class DeterminantRatio(DeterminantLog):
    """N (det J⁻¹B − 1)² / 2p (Alonso et al. 2008).

    Examples
    --------
    The formula, for N = 294 patients and p = 5 parameters:

    >>> import numpy as np
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> fit = pmcheck.fit(model)
    >>> B = fit.scores.T @ fit.scores
    >>> J = -fit.hessians.sum(axis=0)
    >>> ratio = np.linalg.det(B) / np.linalg.det(J)
    >>> expected = 294 * (ratio - 1) ** 2 / (2 * 5)
    >>> report = pmcheck.check(fit, [pmcheck.checks.DeterminantRatio()], bootstrap=0, random_seed=1)
    >>> bool(np.isclose(report.table.loc["determinant_ratio", "statistic"], expected))
    True
    """

    name: ClassVar[str] = "determinant_ratio"


@dataclass(frozen=True)
class DeterminantTrace(DeterminantLog):
    """N (tr B / tr J − det B / det J)² / 2 Σ(γₖ / Σγ − 1)², with γ the eigenvalues of J (Alonso et al. 2008).

    Examples
    --------
    The formula, for N = 294 patients and p = 5 parameters:

    >>> import numpy as np
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> fit = pmcheck.fit(model)
    >>> B = fit.scores.T @ fit.scores
    >>> J = -fit.hessians.sum(axis=0)
    >>> ratio = np.linalg.det(B) / np.linalg.det(J)
    >>> shares = np.linalg.eigvalsh(J) / J.trace()
    >>> expected = 294 * (B.trace() / J.trace() - ratio) ** 2 / (2 * ((shares - 1) ** 2).sum())
    >>> report = pmcheck.check(fit, [pmcheck.checks.DeterminantTrace()], bootstrap=0, random_seed=1)
    >>> bool(np.isclose(report.table.loc["determinant_trace", "statistic"], expected))
    True
    """

    name: ClassVar[str] = "determinant_trace"
