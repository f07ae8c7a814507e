"""A prior that the data contradict.

A parameter's draws, carried through its prior's distribution function, should not lie far in a tail. Under a prior that
is too wide they can, so a tail counts only where the prior's density is lower than at a typical draw from it.

Gamma(0.001, 0.001) is flat in the logarithm, yet nearly all of its mass lies below any estimate. So a positive
parameter is also no farther out than a normal one whose log density has fallen as much as that of its logarithm.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pmcheck.bayes.at_draws.normal_scores import AtDraws, by_distribution_function
from pmcheck.causes.cause import Cause, Rival, Size
from pmcheck.changes.change import Change
from pmcheck.changes.priors import WidenPrior
from pmcheck.checks.base import Group, Lead, Test
from pmcheck.estimation.fitted import Fitted
from pmcheck.graph.variables import Random, element_labels
from pmcheck.verdict.rivals import Weighed

PRIOR_DRAWS = 200
LEAST_SHARE = 0.25
"""Of a normal score's variance that the data remove. With less, a mean in the tail would be Monte Carlo error."""
WIDTH = 2.5


@dataclass(frozen=True, eq=False)
class Conflict:
    """One element of a variable."""

    variable: Random
    label: str
    z: float
    posterior: np.ndarray
    prior: np.ndarray
    """Draws from each."""
    log_density: np.ndarray
    """The prior's, at the posterior's draws."""


def _declared(v: Random) -> tuple[Any, Any, list[str]]:
    """A law of single numbers, the graph that follows it, and its labels."""
    if v.kind != "LKJCholeskyCov":
        return v.law, v.value, element_labels(v.name, v.labels)
    n = math.isqrt(2 * v.start.size)
    rows = np.tril_indices(n)[0] == np.arange(n)[:, None]
    spread = [each for each in v.law.owner.inputs if isinstance(each.type, pt.TensorType)][-1]
    return spread, pt.sqrt((rows * v.value**2).sum(axis=1)), [f"{v.name}_stds[{k}]" for k in range(n)]


def _elements(at: AtDraws, v: Random, rng: np.random.Generator) -> Iterator[Conflict]:
    law, value, labels = _declared(v)
    u = by_distribution_function(at, law, value)
    few = at.part(rng.integers(at.count, size=PRIOR_DRAWS))
    fresh = value.type()
    with warnings.catch_warnings(action="ignore"):
        posterior, logs = at([value, pm.logp(law, value, warn_rvs=False)])
        density = pm.logp(law, fresh, warn_rvs=False)
    prior = np.broadcast_to(few.drawn([law], rng)[0], (few.count, *posterior.shape[1:]))
    typical = np.median(few([density], {fresh: prior})[0], axis=0)
    distance = u.mean(axis=0)
    if (posterior > 0).all() and (prior >= 0).all():
        grid = np.multiply.outer(np.geomspace(1e-6, 1e6, few.count), posterior.mean(axis=0))
        top = np.nanmax([few([density], {fresh: x})[0] + np.log(x) for x in (prior.clip(1e-300), grid)], axis=(0, 1))
        reach = np.sqrt(2 * (top - (logs + np.log(posterior)).mean(axis=0)).clip(0))
        distance = distance.clip(-reach, reach)
    z = distance / np.sqrt(np.maximum(1 - u.var(axis=0), LEAST_SHARE)) * (logs.mean(axis=0) < typical)
    columns = (x.reshape(len(x), -1).T for x in (posterior, prior, logs))
    yield from (Conflict(v, *each) for each in zip(labels, np.ravel(z).tolist(), *columns, strict=True))


def worst_conflict(
    at: AtDraws, parameters: Sequence[Random], rng: np.random.Generator
) -> tuple[Conflict, float] | None:
    """With its p-value, allowing for the others. Priors without a distribution function are passed over."""
    found: list[Conflict] = []
    for v in parameters:
        if v.kind == "LKJCholeskyCov" or not getattr(v.law.owner.op, "ndim_supp", 0):
            with contextlib.suppress(NotImplementedError):
                found += [each for each in _elements(at, v, rng) if math.isfinite(each.z)]
    worst = max(found, key=lambda each: abs(each.z), default=None)
    return (worst, min(1.0, 2 * len(found) * float(special.ndtr(-abs(worst.z))))) if worst else None


class _WiderPrior(Rival):
    label = "a wider prior"

    def __init__(self, fit: Fitted, conflict: Conflict, log_p: float, free_of_it: float) -> None:
        super().__init__(fit, Lead(Test(), Group([], conflict.label), np.empty(0), conflict.z**2, log_p, 0.0))
        self.variable = conflict.variable
        lower, centre, upper = np.quantile(conflict.prior, [0.025, 0.5, 0.975])
        self.rough_size = {"posterior": conflict.posterior.mean(), "prior_lower": lower, "prior_upper": upper}
        self.rough_size |= {} if math.isnan(free_of_it) else {"without_prior": free_of_it}
        wanted = self.rough_size.get("without_prior", self.rough_size["posterior"])
        transform = getattr(fit.source.rvs_to_transforms.get(self.variable.original), "name", None)
        self.change = None
        if transform is None:
            self.change = WidenPrior(self.variable.name, "Normal", _round(centre), _round(WIDTH * abs(wanted - centre)))
        elif transform == "log" and wanted > centre:
            self.change = WidenPrior(self.variable.name, "HalfNormal", 0.0, _round(WIDTH * wanted))
        elif transform == "log":
            self.change = WidenPrior(self.variable.name, "LogNormal", _round(math.log(wanted)), WIDTH)
        elif transform == "logodds":
            self.change = WidenPrior(self.variable.name, "Uniform", 0.0, 1.0)

    def changes(self) -> tuple[Change, ...]:
        return (self.change,) if self.change else ()

    def describe(self, size: Size) -> str:
        alone = f", and the data alone at {size['without_prior']:.3g}" if "without_prior" in size else ""
        return (
            f"The data contradict the prior of `{self.covariate}`: it expects about {size['prior_lower']:.2g} to "
            f"{size['prior_upper']:.2g}, but the posterior puts it at {size['posterior']:.3g}{alone}."
        )

    def advise(self, size: Size) -> str:
        example = (
            f", as with pm.{self.change.law}({', '.join(map('{:g}'.format, self.change.arguments))})"
            if self.change
            else ""
        )
        return f"Look at the units of `{self.variable.name}`. Unless you can defend its prior, widen it{example}."


def _round(value: float) -> float:
    return float(f"{value:.2g}")


@dataclass(frozen=True)
class Prior(Cause):
    """It needs a posterior, and so is not in the table of causes."""

    name: ClassVar[str] = "prior"
    assumption = "the priors"


def weighed_prior(fit: Fitted, conflict: Conflict, p_value: float) -> Weighed:
    is_fitted = fit.estimator == "ml" and conflict.label in fit.params.index
    log_p = math.log(max(p_value, 1e-300))
    return Weighed(
        Prior(), _WiderPrior(fit, conflict, log_p, fit.params[conflict.label] if is_fitted else math.nan), -log_p
    )
