"""What a study simulates from. A truth maps a random stream to flat responses for the model that is analysed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcheck import families
from pmcheck.causes.cause import Cause, Truth
from pmcheck.causes.injection import require_spread
from pmcheck.causes.table import causes
from pmcheck.errors import DataError, NotApplicable, PmcheckError, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.graph.evaluate.program import Program
from pmcheck.hierarchy.simulator import Simulator


def _require_simulable(fit: Fitted) -> None:
    if fit.hierarchy.unsimulable:
        raise UnsupportedModelError(f"This model cannot be simulated: {fit.hierarchy.unsimulable}.")


@dataclass(frozen=True, eq=False)
class Shaped:
    """Responses from a function that returns them as the user holds them."""

    draw: Callable[[np.random.Generator], Any]
    simulator: Simulator

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        return self.simulator.flattened(self.draw(rng))


def from_fit(truth: Fitted, analysed: Fitted) -> Truth:
    _require_simulable(truth)
    return Shaped(truth.simulate, analysed.hierarchy.simulator)


def from_generative(model: Any, analysed: Fitted) -> Truth:
    """Forward draws from a PyMC model that has no data, of the variables named like the observed ones."""
    simulator = analysed.hierarchy.simulator
    names = [o.name for o in simulator.observed]
    if missing := [name for name in names if name not in model.named_vars]:
        raise DataError(f"The true model has no variable `{missing[0]}` to stand for the responses.")
    if model.potentials:
        raise UnsupportedModelError(f"Draws from the true model would ignore `{model.potentials[0].name}`.")
    try:
        program = Program([], [model[name] for name in names])
        program(rng=np.random.default_rng(0))
    except NotImplementedError as error:
        raise UnsupportedModelError(f"The true model cannot be drawn from: {error}") from None
    return Shaped(lambda rng: dict(zip(names, program(rng=rng), strict=True)), simulator)


def _require_normal_effects(fit: Fitted) -> None:
    _require_simulable(fit)
    if other := [effect for effect in fit.hierarchy.effects if not effect.normal]:
        raise UnsupportedModelError(
            f"`{other[0].name}` is declared as {other[0].law}, and only normal effects can be given another law or a "
            "fault. Write the truth as a PyMC model."
        )


@dataclass(frozen=True, eq=False)
class OtherLaw:
    """The fit, with its standardised effects drawn by `draw(rng, n)`, which has mean 0 and variance 1. In a view of
    one grouping, the others keep their law."""

    fit: Fitted
    draw: Callable[[np.random.Generator, int], np.ndarray]

    def __post_init__(self) -> None:
        _require_normal_effects(self.fit)
        require_spread(self.fit)

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        hierarchy = self.fit.hierarchy
        z = self.draw(rng, hierarchy.n_latents)
        if hierarchy.clusters.view is not None and hierarchy.clusters.latent_of is not None:
            changed = np.isin(np.arange(len(z)), hierarchy.clusters.latent_of)
            z = np.where(changed, z, self.fit.integrator.draw_latents(self.fit.theta, rng))
        return hierarchy.simulator.draw(self.fit.theta, z, rng)


def from_family(given: Any, fit: Fitted) -> Truth:
    """`given` is whatever `re_family` takes. It lends its shape, and the fit keeps its mean and variance."""
    try:
        family = families.get(given)
        law = family.law(1)
    except PmcheckError as error:
        raise DataError(
            f"{given!r} cannot be the truth. {error} A truth may also be a fit, a model, a function or a fault: "
            f"{', '.join(causes())}."
        ) from None
    if len(law.start) or family.effect is not None:
        raise DataError(
            f"As a truth, a family must have no free parameter and apply to all effects, as 't(5)' does. For "
            f"{family.name}, pass the result of pmcheck.fit(model, re_family=...)."
        )
    return OtherLaw(fit, lambda rng, n: law.draw(law.start, n, rng)[0])


def with_fault(fit: Fitted, cause: Cause, strength: float, covariate: str | None) -> Truth:
    """The fit, with the fault that a cause describes."""
    _require_normal_effects(fit)
    if covariate is not None and not cause.takes_covariate:
        raise DataError(f"The fault `{cause.name}` takes no covariate.")
    try:
        return cause.fault(fit, strength, covariate)
    except NotApplicable as reason:
        raise UnsupportedModelError(
            f"The fault `{cause.name}` cannot be added: {reason}. Write the truth as a PyMC model."
        ) from None
