"""One cluster or one row, or a few, lie far from the rest. The wider model gives each a shift of its own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import is_binary
from pmcheck.changes.change import Change
from pmcheck.changes.terms import ShiftClusters, ShiftRows
from pmcheck.checks.base import Group, Lead, Test, informed_slots, require_clusters
from pmcheck.errors import NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.integration.posterior import Posterior

SHIFTS = (2.0, 1.0, 0.5, 0.25, 0.1, 0.03, 0.01)
"""The multiples of a Newton step among which a row's best shift is sought."""
SHOWN = 12
"""In the symptom plot."""


def _row_distances(posterior: Posterior) -> np.ndarray:
    """Each row's deviance over one less its leverage. For normal errors that is the score test of its own shift.

    Pearson's residual would do for those, but a small mean gives it so long a tail that nothing would stand out.
    """
    hierarchy = posterior.hierarchy
    scores = posterior.row_scores
    information = np.abs(posterior.row_information) + 1e-300
    leverage = posterior.row_slope_variances / information
    deviance = scores**2 / information
    if not hierarchy.is_gaussian and (rows := np.flatnonzero(deviance > policy.WORTH_A_DEVIANCE)).size:
        steps = np.outer(scores[rows] / information[rows], SHIFTS)
        logs = posterior.shifted_rows(rows, np.column_stack([np.zeros(len(rows)), steps]))
        deviance[rows] = 2 * (np.nanmax(logs, axis=1) - logs[:, 0])
    return deviance / (
        1 - leverage.clip(0, policy.MAX_LEVERAGE if posterior.family == "normal" else policy.FAMILY_SHARE)
    )


class _Largest(Test):
    """Each cluster's squared distance from the rest, for each effect, and that of its furthest row.

    A group's `detail` is the class of its wider model.
    """

    largest = True
    reads_posterior = True

    def __init__(self, fit: Fitted) -> None:
        posterior = fit.posterior
        try:
            self.places = informed_slots(fit)
            # Without a floor, a cluster that says next to nothing could seem far away.
            self.floor = symptoms.by_cluster(posterior, lambda part: part.reliability).mean(axis=0) / 2
            if posterior.family != "normal":
                self.floor = np.maximum(self.floor, policy.FAMILY_SHARE)
        except (NotApplicable, UnsupportedModelError):
            self.places = []
        self.groups = [
            Group([k], None, posterior.effect_names[p], p, detail=_Clusters) for k, p in enumerate(self.places)
        ]
        has_residuals = not is_binary(fit) and next(posterior.pieces()).nodes.first is not None
        are_clusters = self.places and fit.hierarchy.observed.sum() == fit.n_clusters  # as studies are
        self.has_rows = has_residuals and fit.hierarchy.speaks_for_rows and not are_clusters
        self.groups += [Group([len(self.places)], detail=_Rows)] * self.has_rows
        if not self.groups:
            raise NotApplicable("neither the clusters nor the rows can stand out here")

    def distances(self, posterior: Posterior, place: int) -> np.ndarray:
        return posterior.effect_moments[0, :, place] ** 2 / np.maximum(
            posterior.reliability[:, place], self.floor[place]
        )

    def indicators(self, posterior: Posterior) -> np.ndarray:  # type: ignore[override]
        columns = [self.distances(posterior, place) for place in self.places]
        if self.has_rows:
            columns.append(np.maximum.reduceat(_row_distances(posterior), posterior.sample.start[:-1]))
        return np.column_stack(columns)


def _listed(labels: Sequence[Any]) -> str:
    names = [f"`{label}`" for label in labels]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


class _Shifts(Rival):
    """The lead's `step` is each cluster's log p-value."""

    depends_on_responses = True
    noun: str
    labels: Sequence[Any]

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        first, *others = np.argsort(lead.step, kind="stable")[: policy.MAX_OUTLIERS]
        self.named = np.array([first, *(k for k in others if lead.step[k] < policy.CLEAR_OUTLIER)])

    def _choose(self, labels: Sequence[Any], columns: np.ndarray, distances: np.ndarray) -> None:
        self.labels = labels
        self.label = f"a shift for {self.noun} {', '.join(map(str, labels))}"
        self.rough_size = {"distance": math.sqrt(distances.max())}
        self.left_out = columns.any(axis=1)
        self.log_choices += len(labels) * math.log(self.population) - math.lgamma(len(labels) + 1)

    @property
    def population(self) -> int:
        raise NotImplementedError

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return self.rough_size | {"shift": float(added[0])}

    def describe(self, size: Size) -> str:
        several = len(self.labels) > 1
        whose = f" of `{self.hierarchy.grouping}`" if self.clusters and self.hierarchy.clusters.view else ""
        subject = f"{self.noun.capitalize()}{'s' * several} {_listed(self.labels)}{whose} lie{'s' * (not several)}"
        how = (
            f": {'the first' if several else 'it'} needs a shift of {size['shift']:+.3g} in the predictor"
            if "shift" in size
            else ""
        )
        return f"{subject} far from the rest{how}."

    def advise(self, size: Size) -> str:
        return (
            f"Look for an error in the data of {_listed(self.labels)}. If there is none, report the results with and "
            f"without, or give the {self.noun}s a law with heavy tails."
        )

    def _distances(self, posterior: Posterior) -> np.ndarray:
        raise NotImplementedError

    def symptom(self) -> Symptom:
        ranks = np.arange(1, min(SHOWN, self.population) + 1)

        def furthest(posterior: Posterior) -> np.ndarray:
            return np.sqrt(np.sort(self._distances(posterior))[::-1][: len(ranks)])

        return Symptom(f"The furthest {self.noun}s", "rank", "distance, in standard errors", ranks, furthest)


class _Clusters(_Shifts):
    noun = "cluster"

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        hierarchy = self.hierarchy
        self.slope = self.slope_at(lead.group.place)
        multiplies = self.slope.values if self.slope else hierarchy.observed
        self.clusters = [hierarchy.clusters.labels[k] for k in self.named]
        columns = (hierarchy.cluster[:, None] == self.named) * multiplies[:, None]
        self._choose(self.clusters, columns * 1.0, self._distances(fit.posterior))

    def changes(self) -> tuple[Change, ...]:
        slope = self.slope.name if self.slope else None
        return (ShiftClusters(self.hierarchy.grouping, tuple(map(str, self.clusters)), self.unit, slope),)

    @property
    def population(self) -> int:
        return self.hierarchy.n_clusters

    def _distances(self, posterior: Posterior) -> np.ndarray:
        test = self.lead.test
        assert isinstance(test, _Largest)
        return symptoms.by_cluster(posterior, lambda part: test.distances(part, self.lead.group.place))


class _Rows(_Shifts):
    noun = "row"

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        hierarchy = self.hierarchy
        distances = self._distances(fit.posterior)
        rows = [hierarchy.clusters.start[k] + distances[hierarchy.cluster == k].argmax() for k in self.named]
        assert hierarchy.labels.rows is not None
        self.positions = hierarchy.source_row[rows].tolist()
        self.rows = hierarchy.labels.rows[self.positions].tolist()
        if hierarchy.observed.sum() == hierarchy.n_clusters:
            self.noun, self.clusters = "cluster", [hierarchy.clusters.labels[k] for k in self.named]
        self._choose(self.clusters or self.rows, (np.arange(len(distances))[:, None] == rows) * 1.0, distances)

    def changes(self) -> tuple[Change, ...]:
        return (ShiftRows(tuple(map(str, self.rows)), tuple(self.positions), self.unit),)

    @property
    def population(self) -> int:
        return int(self.hierarchy.observed.sum())

    def _distances(self, posterior: Posterior) -> np.ndarray:
        return symptoms.by_row(posterior, _row_distances)


@dataclass(frozen=True)
class Outlier(Cause):
    """A cluster or a row needs a shift of its own: the largest such score, calibrated as a maximum.

    As a fault, the first standardised effect of one cluster, picked at random, is 10 × strength.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
    >>> pmcheck.check(model, pmcheck.checks.Outlier(), bootstrap=0, random_seed=1).findings[0].rows[0]
    56
    """

    name: ClassVar[str] = "outlier"
    assumption = "that no cluster or row stands apart"
    needs_predictor = False
    takes_covariate = False

    def bind(self, fit: Fitted) -> Test:
        require_clusters(fit)
        return _Largest(fit)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        return [lead.group.detail(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength)

        def one_wild(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            return np.where(np.arange(len(z)) == rng.integers(len(z)), 10 * strength, z)

        return injection.by_cluster(fit, one_wild)
