"""Neighbouring rows of a cluster are correlated. In the wider models each row is drawn given the row before it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.dispersion import Dispersion
from pmcheck.causes.scores import Directed, counts_events
from pmcheck.causes.time import orders_rows, time_covariate
from pmcheck.changes.change import Change
from pmcheck.changes.laws import LinkRows
from pmcheck.checks.base import Group, Lead, Test, require_clusters
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.rows import row_values
from pmcheck.integration.posterior import Posterior

MAX_LAG = 5
"""In the symptom plot."""


class _Neighbours(Directed):
    """E[Σ ℓ′ⱼ ℓ′ⱼ₊₁]."""

    degenerate = "clusters have too few rows to tell serial correlation from the effects"

    def __init__(self, hierarchy: Hierarchy, time: np.ndarray | None, name: str | None) -> None:
        rows = np.arange(len(hierarchy.cluster))
        self.order = rows if time is None else np.lexsort((time, ~hierarchy.observed, hierarchy.cluster))
        self.time = time
        self.by_position = time is None
        together = (hierarchy.cluster[1:] == hierarchy.cluster[:-1]) & hierarchy.observed[1:]
        self.shift = np.zeros(len(rows), dtype=int)
        """From each row to the next in its cluster; 0 for the last."""
        self.shift[self.order[:-1][together]] = np.diff(self.order)[together]
        self.groups = [Group([0], name)]

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        shift = self.shift[posterior.sample.rows]
        following = np.arange(len(shift)) + shift
        information = posterior.row_information
        products = posterior.row_slopes.take(following, axis=0)
        products *= posterior.row_slopes
        rows = np.array([posterior.row_means(products), np.abs(information * information[following])])
        sums = posterior.sample.sum_rows((rows * (shift != 0)).T)
        return sums[:, :1], sums[:, 1:]

    def correlation(self, posterior: Posterior) -> float:
        """The indicator's mean as a correlation between neighbouring residuals."""
        information = np.abs(symptoms.by_row(posterior, lambda part: part.row_information))
        pairs = np.sqrt(information * information[np.arange(len(self.shift)) + self.shift])[self.shift != 0]
        return float(np.clip(self.mean(posterior)[0] * posterior.n_clusters / pairs.sum(), -1, 1))


class _GivenPrevious(Rival):
    label = "each row given the one before"
    concerns_clusters = True
    is_plain = False

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        assert isinstance(lead.test, _Neighbours)
        self.test = lead.test
        self.kind = self.hierarchy.likelihood.kind
        self.rough_size = {"correlation": self.test.correlation(fit.posterior)}
        self.starts = [math.copysign(0.5, lead.step[0])]
        self.least_share = policy.SMALL_PART * self.test.by_position
        if not self.hierarchy.is_continuous:
            self.meaning = "The coefficients are now conditional on the row before."
        if self.kind == "Poisson":
            self.starts = [0.0, 2.0]
            self.includes = Dispersion.name
            self.log_choices -= math.log(policy.POISSON_SERIAL_ODDS)

    @property
    def _time(self) -> str | None:
        """A covariate's name, or one for the values of `order_by`."""
        if self.test.time is None:
            return None
        known = self.hierarchy.labels.covariates.get(str(self.covariate))
        if known is None or np.array_equal(known.values, self.test.time):
            return self.covariate or "order_by"
        return "order_by"

    @property
    def given(self) -> dict[str, np.ndarray]:
        return {} if self.test.time is None else {str(self._time): self.hierarchy.in_users_order(self.test.time)}

    def changes(self) -> tuple[Change, ...]:
        likelihood = self.hierarchy.likelihood
        if likelihood.wrapper or self.kind not in LinkRows.takes:
            return ()
        return (LinkRows(self.hierarchy.grouping, self._time, self.kind == "Poisson"),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return self.rough_size if self.kind in ("Bernoulli", "Binomial") else {"correlation": float(added[0])}

    def describe(self, size: Size) -> str:
        along = f" along `{self.covariate}`" if self.covariate else ""
        cluster = f"one `{self.hierarchy.grouping}`" if self.hierarchy.clusters.view else "a cluster"
        text = f"Neighbouring rows of {cluster} are correlated{along} (by about {size['correlation']:.2f})."
        if self.test.by_position:
            text += " This rests on the order of the rows, since no covariate looks like time; see `order_by`."
        return text

    def advise(self, size: Size) -> str:
        if self.kind in ("Normal", "StudentT", "LogNormal"):
            return "Give the errors an AR(1) correlation within clusters."
        return "Let each row depend on the residual of the one before, or add an AR(1) term to the predictor."

    def symptom(self) -> Symptom:
        cluster = self.hierarchy.cluster
        lags = np.arange(1, min(int(np.diff(self.hierarchy.clusters.start).max()), MAX_LAG + 1))

        def autocorrelation(posterior: Posterior) -> np.ndarray:
            pull = symptoms.by_row(posterior, lambda part: part.row_scores)[self.test.order]
            pairs = [(pull[k:][same], pull[:-k][same]) for k in lags for same in [cluster[k:] == cluster[:-k]]]
            return np.array([a @ b / np.sqrt((a @ a) * (b @ b)) for a, b in pairs])

        return Symptom("Residuals within clusters", "lag, in rows", "correlation", lags, autocorrelation)


def _sorted_by_response(fit: Fitted) -> bool:
    hierarchy = fit.hierarchy
    if hierarchy.observed.sum() != len(fit.responses):
        return False
    together = (np.diff(hierarchy.cluster) == 0) & hierarchy.observed[1:]
    changes = np.diff(hierarchy.from_users_order(fit.responses))[together]
    changes = changes[changes != 0]
    return (
        len(changes) >= policy.SORTED and max((changes > 0).mean(), (changes < 0).mean()) > (1 + policy.NEARLY_ALL) / 2
    )


@dataclass(frozen=True, eq=False)
class Serial(Cause):
    """Neighbouring rows are correlated: E[Σ ℓ′ⱼ ℓ′ⱼ₊₁].

    As a fault, each row has its own first effect, with correlation 1 − strength between neighbours.

    Parameters
    ----------
    order_by : str or array, optional
        A covariate's name, or one value for each row. By default the covariate that looks like time, and if there is
        none the order of the data.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
    >>> pmcheck.check(model, pmcheck.checks.Serial(order_by="Days"), bootstrap=0).findings[0].kind
    'serial'
    """

    name: ClassVar[str] = "serial"
    assumption = "that rows are independent over time"
    order_by: Any = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Serial) and np.array_equal(self.order_by, other.order_by)

    def __hash__(self) -> int:
        return hash(self.order_by if isinstance(self.order_by, str) else None)

    def bind(self, fit: Fitted) -> Test:
        require_clusters(fit)
        hierarchy = fit.hierarchy
        if self.order_by is not None:
            given = row_values(hierarchy, self.order_by, "order_by")
            values = np.zeros(len(hierarchy.design))
            values[hierarchy.observed] = given if given.dtype.kind in "fiu" else given.rank()
        if hierarchy.correlation is not None or hierarchy.likelihood.is_sequential:
            raise Irrelevant("the model already has correlated rows")
        if counts_events(fit):
            raise NotApplicable("no row has more than one event, as in a survival model")
        time = time_covariate(hierarchy)
        has_time = time is not None and orders_rows(hierarchy, time)
        if not hierarchy.speaks_for_rows and (self.order_by is not None or not has_time):
            raise Irrelevant("no covariate looks like time within its levels")
        if self.order_by is not None:
            return _Neighbours(hierarchy, values, None if given.name is None else str(given.name)).anchored(fit)
        if time is not None and has_time:
            return _Neighbours(hierarchy, time.values, time.name).anchored(fit)
        if _sorted_by_response(fit):
            raise NotApplicable("the rows are in the order of their responses, and no covariate looks like time")
        return _Neighbours(hierarchy, None, None).anchored(fit)

    def seconded_by(self, fit: Fitted) -> tuple[str, ...]:
        """A term that is correlated along the rows adds variance too, which in Poisson counts hides its own score."""
        likelihood = fit.hierarchy.likelihood
        return (Dispersion.name,) if likelihood.kind == "Poisson" and likelihood.wrapper is None else ()

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        if not isinstance(lead.test, _Neighbours):
            return []
        if lead.test.by_position and lead.statistic < policy.CLEAR_SERIAL_SCORE:
            return []  # rows that were sorted by a factor are alike too, so another check's word is not enough
        return [_GivenPrevious(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength, 0, 1)
        cluster = fit.hierarchy.cluster
        order = None
        if covariate is not None:
            order = np.lexsort((injection.within_clusters(fit, self.name, covariate), cluster))
        positions = injection.rows_by_position(fit, order)
        rho = 1 - strength

        def wander(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            path = np.empty(len(cluster))
            for rows in positions:
                path[rows] = z[cluster[rows]]
                z = rho * z + math.sqrt(1 - rho**2) * rng.standard_normal(len(z))
            return path

        return injection.by_row(fit, wander, order)
