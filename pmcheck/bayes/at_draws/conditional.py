"""Read any sampled model as a hierarchy, given what cannot be integrated out, and complete it at each draw.

Spatial fields, Gaussian processes, time series, discrete latents and imputed values are held fixed for the reading. At
each draw they reach the rows through the user's own linear predictor. Where even that reading fails, a stand-in holds
the effects alone.
"""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pmcheck.bayes.at_draws.fields import exchangeable, fields_of, is_dependent
from pmcheck.bayes.at_draws.normal_scores import AtDraws, normal_scores
from pmcheck.errors import NotApplicable, PmcheckError
from pmcheck.graph.read.effects import detected_effects, used_variables
from pmcheck.graph.read.model import read_model
from pmcheck.graph.variables import Random
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.inputs.models import outside_any_model
from pmcheck.integration.draws import Completed
from pmcheck.kernels.expr import evaluate
from pmcheck.kernels.native import compile_kernel
from pmcheck.limits import MAX_GENERAL_SLOTS, MAX_PARAMETERS

VERIFIED_DRAWS = 5


def _stand_in(effects: dict[Random, tuple[int, int]]) -> Hierarchy:
    """Normal effects of these shapes, (levels, columns), on made-up rows."""
    rng = np.random.default_rng(0)
    n_rows = 2 * max(levels for levels, _ in effects.values())
    with outside_any_model(), pm.Model() as model:
        mean, scale = 0.0, pm.HalfNormal("scale of the stand-in")
        for v, (levels, columns) in effects.items():
            axis = int(np.argmax(v.start.shape or [0]))
            is_labelled = v.start.ndim and v.start.shape[axis] == levels and v.dims[axis]
            dim = v.dims[axis] if is_labelled else f"{v.name} level"
            model.add_coord(dim, v.labels[axis] if is_labelled else list(map(str, range(levels))))
            model.add_coord(f"{v.name} column", range(columns))
            z = pm.Normal(v.name, dims=(dim, f"{v.name} column")[: 1 + (columns > 1)])
            weights = np.column_stack([np.ones(n_rows), rng.normal(size=(n_rows, columns - 1))])
            mean += scale * (z.reshape((levels, columns))[np.arange(n_rows) % levels] * weights).sum(axis=1)
        pm.Normal("rows of the stand-in", mean, observed=rng.normal(size=n_rows))
    hierarchy = read_model(model, [v.name for v in effects], sketch=True)
    named = (
        dataclasses.replace(effect, law=v.kind, normal=v.is_normal, grouping=effect.grouping.removesuffix(" level"))
        for effect, v in zip(hierarchy.effects, effects, strict=True)
    )
    return dataclasses.replace(hierarchy, effects=tuple(named))


def _by_level(u: np.ndarray) -> np.ndarray:
    """(draws, levels, columns), with the longest axis for the levels."""
    u = np.moveaxis(u, 1 + int(np.argmax(u.shape[1:])), 1)
    u = u.reshape(len(u), u.shape[1], -1)
    return u if u.shape[2] <= MAX_GENERAL_SLOTS else u.reshape(len(u), -1, 1)


class GivenFields:
    """`hierarchy` is the user's model if `is_read`, and otherwise the stand-in."""

    def __init__(self, at: AtDraws, names: Sequence[str] | str | None, unsimulable: str | None) -> None:
        self.at = at
        variables = at.variables
        with warnings.catch_warnings(action="ignore"):
            found = detected_effects(variables, names)
        fields = fields_of(variables)
        self.effects = exchangeable(variables, found, fields)
        others = [v for v in variables.free if v not in self.effects]
        self.fields = [v for v in others if v in fields or v in found or v.start.size > MAX_PARAMETERS / 2]
        self.parameters = [
            v for v in others if not is_dependent(v) and v not in found and v.start.size <= MAX_PARAMETERS / 2
        ]
        self.is_read = self.has_rows = False
        with contextlib.suppress(PmcheckError, NotApplicable), warnings.catch_warnings(action="ignore"):
            self.hierarchy = self._read(unsimulable)
            self.is_read = True
        if self.is_read:
            self.has_rows = not (self.hierarchy.unsimulable or self._is_selected()) and self._follows_rows()
        else:
            scores = self._scores(at.part(slice(1)), np.random.default_rng(0))
            self.hierarchy = _stand_in({v: _by_level(u).shape[1:] for v, u in scores.items()})

    def _held_at(self, v: Random) -> np.ndarray:
        """A value that says nothing of the responses, and hides no effect."""
        drawn = self.at.values.get(v.name)
        if drawn is None or not (v.name.endswith("_unobserved") or "float" not in v.value.dtype):
            return v.start
        return np.full_like(v.start, drawn.mean() if "float" in v.value.dtype else drawn.max())

    def _read(self, unsimulable: str | None) -> Hierarchy:
        variables = self.at.variables
        held = {v.name: self._held_at(v) for v in self.fields}
        given = variables.holding(held)
        aside = [v for v in variables.observed if set(used_variables(given, [v.law])).isdisjoint(self.effects)]
        names = [v.name for v in self.effects if v.joins is None]
        hierarchy = read_model(variables.model, names, unsimulable, True, held | {v.name: v.start for v in aside})
        hierarchy.require_rows()
        hierarchy.require_smooth()
        return hierarchy

    def _scores(self, at: AtDraws, rng: np.random.Generator) -> dict[Random, np.ndarray]:
        """For each effect, with any scalars that join it."""
        found: dict[Random, list[np.ndarray]] = {}
        for v in self.effects:
            found.setdefault(v.joins or v, []).append(normal_scores(at, v, rng))
        return {v: np.column_stack(parts) if len(parts) > 1 else parts[0] for v, parts in found.items()}

    def thetas(self, at: AtDraws) -> np.ndarray:
        parameters = self.hierarchy.parameters
        if not self.is_read:
            return np.tile(parameters.start, (at.count, 1))
        forward = {v.name: v.forward for v in at.variables.free}
        parts = at([forward[block.name] for block in parameters.blocks])
        return parameters.from_declared(np.column_stack([part.reshape(at.count, -1) for part in parts]))

    @property
    def _observed(self) -> list[Random]:
        return [v for v in self.at.variables.observed if v.name not in self.hierarchy.labels.held]

    def _channels(self, at: AtDraws, u: np.ndarray) -> np.ndarray:
        hierarchy, z = self.hierarchy, np.pad(u, ((0, 0), (0, 1)))
        by_name = {v.name: v for v in self.effects}
        for name, part, _ in (own for effect in hierarchy.effects if not effect.normal for own in effect.variables):
            z[:, part] = at([by_name[name].forward])[0].reshape(at.count, -1)
        point = dict(zip(thetas(len(hierarchy.parameters)), self.thetas(at).T, strict=True))
        channels = np.zeros((at.count, hierarchy.n_channels, len(hierarchy.design)))
        for term, coefficient in enumerate(evaluate(hierarchy.coefficients, point)):
            latents = z[:, hierarchy.clusters.index[:, slot]] if (slot := hierarchy.slot[term]) >= 0 else 1
            channels[:, hierarchy.channel[term]] += (
                np.reshape(coefficient, (-1, 1)) * hierarchy.design[:, term] * latents
            )
        if places := hierarchy.likelihood.predictors:
            graphs = [list(ancestors([v.law]))[place] for v, place in zip(self._observed, places, strict=True)]
            each = zip(at(graphs), self._observed, strict=True)
            own = np.column_stack(
                [np.broadcast_to(x, (at.count, *v.start.shape)).reshape(at.count, -1) for x, v in each]
            )
            channels[:, hierarchy.predictor, hierarchy.observed] = own[:, hierarchy.source_row[hierarchy.observed]]
        return channels

    def _flat(self, scores: dict[Random, np.ndarray]) -> np.ndarray:
        return np.column_stack([(u if self.is_read else _by_level(u)).reshape(len(u), -1) for u in scores.values()])

    def _is_selected(self) -> bool:
        """Whether a model of why responses are missing may read them. Those seen then do not follow their own law."""
        variables = self.at.variables
        read = {v.name for v in variables.parents([v.law for v in variables.observed if v not in self._observed])}
        return any(f"{v.name.removesuffix('_observed')}_unobserved" in read for v in self._observed)

    def _follows_rows(self) -> bool:
        """Whether those channels give the model's own log-likelihood, and new rows can be drawn."""
        hierarchy, rng = self.hierarchy, np.random.default_rng(0)
        at = self.at.part(np.linspace(0, self.at.count - 1, VERIFIED_DRAWS).astype(int))
        kernel = compile_kernel((hierarchy.tail,), (), (*hierarchy.channels, *hierarchy.data_variables))
        channels = self._channels(at, self._flat(self._scores(at, rng)))
        ours = [kernel.over(np.vstack([own, hierarchy.data.T]))[0, hierarchy.observed].sum() for own in channels]
        theirs = sum(x.reshape(at.count, -1).sum(axis=1) for x in at([v.log_density for v in self._observed]))
        return bool(np.allclose(ours, theirs, rtol=1e-5, atol=1e-4))

    def completed(self, draws: Any, rng: np.random.Generator) -> tuple[Completed, Completed]:
        """Some of the draws, and their copies."""
        at, y = self.at.part(draws), self.hierarchy.y
        scores = self._scores(at, rng)
        channels = self._channels(at, self._flat(scores)) if self.has_rows else None
        for v, u in ((v, u) for v, u in scores.items() if v.kind == "ZeroSumNormal"):
            noise = rng.standard_normal(u.shape)  # it supplies the means that the constraint has taken out
            rest = noise
            for axis in range(-v.law.owner.op.ndim_supp, 0):
                rest = rest - rest.mean(axis, keepdims=True)
            scores[v] = u + noise - rest
        u = self._flat(scores)
        own = new = np.broadcast_to(y, (at.count, len(y)))
        if self.has_rows:
            drawn = at.drawn([v.drawn_from for v in self._observed], rng)
            new = np.column_stack([each.reshape(at.count, -1) for each in drawn]).astype(float)
        return Completed(u, channels, own), Completed(rng.standard_normal(u.shape), channels, new)
