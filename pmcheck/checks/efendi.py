"""The gradient test of Efendi et al. 2014, with which Drikvandi et al. 2017 compare theirs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck.checks.base import Check, Test, informed_slots, require_clusters
from pmcheck.checks.gradient import gradient_curve
from pmcheck.errors import NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted

POINTS = 201


class _Efendi(Test):
    uncertain = True

    def measure(self, fit: Fitted) -> float:  # type: ignore[override]
        """A refit in which no cluster's likelihood has a peak, as at a variance of zero, takes the whole grid."""
        curve = gradient_curve(fit, POINTS)
        low, high = curve.support or (-np.inf, np.inf)
        return float(np.abs(curve.delta[(curve.z[0] >= low) & (curve.z[0] <= high)] - 1).mean())


@dataclass(frozen=True)
class Efendi(Check):
    """The mean of ``|Δ − 1|`` between the extreme finite maximisers of f(yᵢ | b). It needs the bootstrap.

    Examples
    --------
    Without refits it has a statistic, but no p-value:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> report = pmcheck.check(model, [pmcheck.checks.Efendi()], bootstrap=0, random_seed=1)
    >>> report.table.loc["efendi", "calibration"]
    'withheld'
    """

    name: ClassVar[str] = "efendi"

    def bind(self, fit: Fitted) -> Test:
        require_clusters(fit)
        if len(fit.posterior.cluster_slots) != 1:
            raise NotApplicable("it needs exactly one effect for each cluster")
        informed_slots(fit)
        try:
            support = gradient_curve(fit, POINTS).support
        except UnsupportedModelError as error:
            raise NotApplicable(str(error)) from None
        if support is None:
            raise NotApplicable("no cluster's likelihood has a peak at a finite effect")
        return _Efendi()
