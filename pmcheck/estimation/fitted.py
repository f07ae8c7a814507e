"""A fit: the estimate, its uncertainty, and refits to other responses."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle
import numpy as np
import pandas as pd
from scipy import special

from pmcheck import policy
from pmcheck.display.files import plain
from pmcheck.display.labels import for_terminal
from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.estimation.climbing import climb
from pmcheck.estimation.diagnosis import Estimate
from pmcheck.estimation.intervals import wald_intervals
from pmcheck.estimation.newton import Optimum
from pmcheck.estimation.starts import best_of_starts, mirrored
from pmcheck.hierarchy.groupings import groupings
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import Parameters, thetas
from pmcheck.hierarchy.rows import mean_shifts
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.likelihood import MarginalLikelihood
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.integration.posterior import Posterior
from pmcheck.integration.sample import Sample
from pmcheck.kernels.native import SmoothMap
from pmcheck.kernels.symmetric import scaled_inverse

RandomSeed = int | np.random.Generator | np.random.SeedSequence | None
ESTIMATORS = {"ml": "maximum likelihood", "map": "marginal posterior mode", "reml": "REML"}


def seed_from(random_seed: RandomSeed) -> int:
    """A whole number that repeats a run, drawn afresh if none is given."""
    if isinstance(random_seed, int | np.integer) and not isinstance(random_seed, bool) and random_seed >= 0:
        return int(random_seed)
    if random_seed is None or isinstance(random_seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(random_seed).integers(2**32))
    raise DataError(f"random_seed must be a whole number from 0, a NumPy Generator or None, not {random_seed!r}.")


def _on_edge(optimum: Optimum, bounded: np.ndarray) -> tuple[int, ...]:
    if optimum.regular or optimum.hessian is None:
        return ()
    return tuple(np.flatnonzero(bounded & (np.abs(optimum.hessian.diagonal()) < policy.EDGE_CURVATURE)).tolist())


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """A model fitted with its random effects integrated out. Users meet it as `pmcheck.Fit`."""

    estimate: Estimate
    """Internal: the record of the optimisation."""
    notes: tuple[str, ...] = ()
    source: Any = None
    """Internal: the `pm.Model` that was read."""
    origin: Any = None
    """Internal: the Bambi model behind `source`, if there is one."""
    view: Hierarchy | None = None
    """Internal: one grouping among several, whose levels then stand as the clusters. Such a fit is only for reading."""
    rough_errors: bool = False
    """Internal: whether standard errors may come from a cheaper likelihood that steered here, and be off by 1–3%."""

    def __getstate__(self) -> dict[str, Any]:
        try:
            source = cloudpickle.dumps(self.source)
        except Exception:  # a model can hold anything, and the fit is of use without it
            source = cloudpickle.dumps(None)
        return {"estimate": self.estimate, "notes": self.notes, "source": source, "view": self.view}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, source=cloudpickle.loads(state["source"]))

    @property
    def marginal(self) -> MarginalPosterior:
        """Internal: the whole model's posterior, with each cluster's likelihood."""
        return self.estimate.posterior

    @property
    def posterior(self) -> Posterior:
        """Internal: what the causes read."""
        return self.marginal.seen_by(self.view)

    @property
    def likelihood(self) -> MarginalLikelihood:
        """Internal."""
        return self.estimate.likelihood

    @property
    def hierarchy(self) -> Hierarchy:
        """Internal: the model in normal form."""
        return self.view or self.likelihood.hierarchy

    @property
    def integrator(self) -> Integrator:
        """Internal."""
        return self.likelihood.integrator

    @property
    def parameters(self) -> Parameters:
        """Internal: the model's parameters, followed by any of the family's."""
        return self.integrator.parameters

    @property
    def theta(self) -> np.ndarray:
        """Internal: the estimate, unconstrained."""
        return self.estimate.optimum.theta

    @property
    def data(self) -> Sample:
        """Internal: the rows that were fitted."""
        return self.posterior.sample

    @property
    def responses(self) -> np.ndarray:
        """Internal: the responses of all observed variables, end to end."""
        return self.data.y[0]

    @property
    def work(self) -> float:
        """Internal: roughly how many row densities one Newton step costs."""
        return self.likelihood.work

    @property
    def converged(self) -> bool:
        return bool(self.estimate.optimum.converged)

    @property
    def estimator(self) -> str:
        return self.estimate.objective.estimator

    @property
    def integration(self) -> str:
        return self.likelihood.rule.name

    @property
    def route(self) -> str:
        return "general" if self.hierarchy.general else "fast"

    @property
    def nodes(self) -> int | None:
        return self.likelihood.rule.nodes

    @property
    def re_family(self) -> str:
        return self.integrator.family_name

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(self.hierarchy.effect_names)

    @property
    def n_clusters(self) -> int:
        return self.hierarchy.n_clusters

    @property
    def n_params(self) -> int:
        return len(self.theta)

    @property
    def undetermined(self) -> list[str]:
        """Internal: the parameters that the likelihood leaves free to move together."""
        return [self.parameters.names[j] for j in self.estimate.collinear]

    @property
    def loglik(self) -> float:
        return self.estimate.optimum.value - self.estimate.objective.log_prior(self.theta)

    @property
    def _n_estimated(self) -> int:
        return self.n_params - len(self.hierarchy.idle_parameters)

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self._n_estimated

    @property
    def bic(self) -> float:
        """With the number of clusters as the sample size, or of rows where effects are crossed."""
        hierarchy = self.hierarchy
        sample_size = hierarchy.observed.sum() if hierarchy.clusters.structure == "crossed" else hierarchy.n_clusters
        return -2 * self.loglik + self._n_estimated * math.log(sample_size)

    @property
    def params(self) -> pd.Series:
        parameters = self.parameters
        return pd.Series(parameters.to_reported(self.theta), index=list(parameters.reported), name="estimate")

    @property
    def scores(self) -> np.ndarray:
        return self.marginal.in_canonical.scores[self.data.unit_of]

    @property
    def hessians(self) -> np.ndarray:
        return self.marginal.in_canonical.hessians[self.data.unit_of]

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """Internal: of θ, with parameters on a boundary held there."""
        objective = self.estimate.objective
        cheaper = objective.cheaper if self.rough_errors and self.estimate.optimum.steered else None
        size = self.n_params
        hessian = cheaper(self.theta, True).hessian if cheaper else self.estimate.hessian
        if not self.converged or hessian is None or not np.isfinite(hessian).all():
            return np.full((size, size), np.nan)
        inside = np.ix_(*[np.setdiff1d(np.arange(size), self.estimate.boundary)] * 2)
        covariance = np.zeros((size, size))
        covariance[inside] = scaled_inverse(-hessian[inside])
        return covariance

    @functools.cached_property
    def constrained(self) -> np.ndarray:
        """Internal: what `covariance` loses where effects sum to zero. They are integrated as if they did not, so that
        the coefficient which takes up their mean has that mean's variance too."""
        total = np.zeros((self.n_params,) * 2)
        for latents, shift in mean_shifts(self.likelihood.hierarchy, self.theta):
            total += np.outer(shift, shift) / len(latents)
        return total

    @functools.cached_property
    def sandwich(self) -> np.ndarray:
        """Internal: the robust covariance of θ, which needs independent clusters."""
        if self.hierarchy.clusters.structure == "crossed" or not self.converged:
            return np.full_like(self.covariance, np.nan)
        influence = self.marginal.unconstrained_scores @ self.covariance
        return (influence.T * self.data.count) @ influence

    def summary(self, variances: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Estimates with model-based and sandwich standard errors, and an interval.

        An estimate on the edge of its range has no standard error.

        Parameters
        ----------
        variances : bool
            Show scales as variances and covariances, wherever that is one to one.
        level : float
            The coverage of the interval.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with `estimate`, `se`, `sandwich_se`, `lower` and `upper`.

        Examples
        --------
        lme4's estimates, with the variance of the intercepts last:

        >>> import pmcheck
        >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
        >>> summary = pmcheck.fit(model).summary(variances=True)
        >>> summary["estimate"].round(2).tolist()
        [-1.63, -0.11, -0.4, -0.16, 16.13]
        >>> summary["se"].round(2).tolist()
        [0.44, 0.59, 0.05, 0.07, 3.06]
        """
        if not 0 < level < 1:
            raise DataError(f"level must lie between 0 and 1, not {level!r}.")
        parameters = self.parameters
        theta = self.theta
        z = special.ndtri(0.5 + level / 2)
        names = parameters.canonical if variances else parameters.reported
        view: SmoothMap = parameters.to_canonical if variances else parameters.to_reported
        values, jacobian, _ = view.derivatives(theta)
        covariance = self.covariance - self.constrained
        with np.errstate(invalid="ignore"):
            se = np.sqrt(((jacobian @ covariance) * jacobian).sum(axis=1))
            robust = np.sqrt(((jacobian @ (self.sandwich - self.constrained)) * jacobian).sum(axis=1))
        variables = thetas(len(theta))
        lost = {variables[j] for j in (*self.estimate.infinite, *self.estimate.collinear) if self.estimator != "map"}
        edge = {variables[j] for j in self.estimate.boundary}
        unknown = np.array([bool(node.variables & lost) or node.variables <= edge for node in names.values()], bool)
        is_correlation = np.array([len(node.variables) > 1 and "corr[" in name for name, node in names.items()], bool)
        unknown |= is_correlation & (np.abs(values) > policy.UNIT_CORRELATION) & bool(edge)
        idle = {variables[j] for j in self.hierarchy.idle_parameters if self.estimator != "map"}
        values = np.where([node.variables <= idle for node in names.values()], np.nan, values)
        se[unknown | np.isnan(values)] = robust[unknown | np.isnan(values)] = np.nan
        ends = wald_intervals(view, list(names), theta, covariance, se, z, is_correlation)
        columns = {"estimate": values, "se": se, "sandwich_se": robust, "lower": ends[0], "upper": ends[1]}
        return pd.DataFrame(columns, index=list(names))

    def simulate(self, random_seed: RandomSeed = None) -> Any:
        """Draw new effects, and new responses given them, at the estimate.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        numpy.ndarray or dict
            The responses, shaped like the observed data; a dictionary by name for several observed variables.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
        >>> y = pmcheck.fit(model).simulate(random_seed=1)
        >>> y.shape, sorted(set(y.tolist()))
        ((1908,), [0, 1])
        """
        if self.hierarchy.unsimulable:
            raise UnsupportedModelError(f"This model cannot be simulated: {self.hierarchy.unsimulable}.")
        rng = np.random.default_rng(seed_from(random_seed))
        return self.hierarchy.simulator.shaped(self.integrator.simulate(self.theta, rng))

    def refit(self, y: Any) -> Self:
        """The same model, estimator and nodes with other responses. Check `converged` on the result.

        Parameters
        ----------
        y : array or dict
            Responses, shaped like those of `simulate`.

        Returns
        -------
        Fit
            It compiles nothing and raises no warning.

        Examples
        --------
        Reaction times in seconds, in place of milliseconds, divide lme4's slope of 10.47 by 1000:

        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
        >>> seconds = pmcheck.read_table("models/data/sleepstudy.csv")["Reaction"] / 1000
        >>> other = pmcheck.fit(model).refit(seconds)
        >>> other.converged, round(float(other.params["beta[Days]"]), 5)
        (True, 0.01047)
        """
        if self.hierarchy.unsimulable and not self.hierarchy.response_index:
            raise UnsupportedModelError(f"This model cannot take new responses: {self.hierarchy.unsimulable}.")
        return self.refit_flat(self.hierarchy.simulator.flattened(y))

    def refit_flat(self, y: np.ndarray, start: np.ndarray | None = None) -> Self:
        """Internal: refit to flat responses, from this estimate and then, if that fails, from cold."""
        found = self.estimate
        objective = found.objective.of(self.integrator.given(y))
        start = found.restart if start is None else start
        if self.integrator.family:
            from pmcheck.estimation.families.degenerate import refitted  # most fits never load the families

            return type(self)(refitted(objective, start, found.restart), (), self.source, self.origin)
        optimum = climb(objective, start, None if found.boundary else found.optimum.hessian)
        if not optimum.converged:
            objective, optimum = best_of_starts(objective.afresh())
        if edge := _on_edge(optimum, self.parameters.bounded):
            optimum = mirrored(objective, optimum, edge, found.restart)
            edge = _on_edge(optimum, self.parameters.bounded)
        restart = optimum.theta if optimum.converged and not edge else found.restart
        return type(self)(Estimate(objective, optimum, restart, edge), (), self.source, self.origin)

    def record(self) -> dict[str, Any]:
        """Internal: the fit in JSON's types."""
        names = "loglik aic converged estimator integration route nodes re_family effects n_clusters params notes"
        return plain({name: getattr(self, name) for name in names.split()} | {"summary": self.summary()})

    def describe_effects(self) -> str:
        """Internal."""
        hierarchy = self.hierarchy
        effects = ", ".join(
            f"{e.name} ({len(e.level_labels)} levels{'' if e.normal else ', ' + e.law})"
            for e in hierarchy.group_effects
        )
        effects += "".join(f", beside the smooth term {e.name}" for e in hierarchy.effects if e.smooth)
        layout = f"{int(hierarchy.observed.sum()):,} rows"
        if hierarchy.clusters.structure != "crossed":
            layout += f" in {hierarchy.n_clusters:,} clusters"
        elif len(groupings(hierarchy)) > 1 or len(hierarchy.group_effects) == len(hierarchy.effects):
            layout += ", crossed effects"
        family = "" if self.re_family == "normal" else f"; family {self.re_family}"
        return f"Random effects: {effects}{family}; {layout}."

    def describe(self) -> list[str]:
        """Internal: what was detected and how it was fitted, in a few lines."""
        how = {"exact": "in closed form", "laplace": "by Laplace's approximation"}.get(
            self.integration, f"by adaptive quadrature ({self.nodes} nodes)" if self.nodes else "by quadrature"
        )
        result = f"log-likelihood {self.loglik:.3f}" if self.converged else "DID NOT CONVERGE"
        lines = [self.describe_effects(), f"Fit: {ESTIMATORS[self.estimator]} {how}; {result}."]
        lines += [
            f"The success, counted as 1, is `{label}`." for label in filter(None, [self.hierarchy.labels.success])
        ]
        return lines + ([f"Route: general, because {general.reason}."] if (general := self.hierarchy.general) else [])

    def __repr__(self) -> str:
        table = self.summary().rename(index=for_terminal).to_string(float_format="{:.4g}".format)
        return for_terminal("\n".join([*self.describe(), *self.notes, "", table]))

    def _repr_html_(self) -> str:
        import html

        lines = "<br>".join(map(html.escape, [*self.describe(), *self.notes]))
        table = self.summary().to_html(float_format="{:.4g}".format, na_rep="")
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p>{table}</div>'
