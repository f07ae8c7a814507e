"""Confirm that a `Hierarchy` is the user's model, and refuse it if it is not."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import scipy

from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.graph.hierarchy import Hierarchy, thetas
from pmcheck.graph.program import Program
from pmcheck.graph.variables import Random, Variables, plain
from pmcheck.symbolic.expr import evaluate
from pmcheck.symbolic.native import compile_kernel


def channel_values(h: Hierarchy, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(channels, rows) at given values of all latents."""
    u = np.zeros((h.n_channels, len(h.design)))
    for t, coefficient in enumerate(h.to_coefficients(theta)):
        u[h.channel[t]] += coefficient * h.design[:, t] * (z[h.index[:, h.slot[t]]] if h.slot[t] >= 0 else 1)
    return u


def _own_density(h: Hierarchy, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
    u = channel_values(h, theta, z)
    if h.correlation is None:
        return compile_kernel((h.tail,), (), (*h.channels, *h.data_variables)).over(np.vstack([u, h.data.T]))[0]
    values = np.array(evaluate(h.correlation.values, dict(zip(thetas(len(theta)), theta, strict=True))))
    density = np.zeros(len(h.design))
    for first in np.unique(h.correlation.partners[:, 0]):
        rows = h.correlation.partners[first][h.correlation.partners[first] >= 0]
        covariance = values[h.correlation.entry[rows, : len(rows)]]
        try:
            density[first] = scipy.stats.multivariate_normal.logpdf(h.data[rows, 0], u[0, rows], covariance)
        except (ValueError, np.linalg.LinAlgError):
            density[first] = -np.inf
    return density


def _steps(h: Hierarchy) -> np.ndarray:
    """How far each parameter can move while the channels move by about one."""
    with np.errstate(all="ignore"):
        jacobian = np.nan_to_num(h.to_coefficients.derivatives(h.parameters.start)[1])
    return 1 / np.maximum(np.maximum(h.design.max(axis=0), -h.design.min(axis=0)) @ np.abs(jacobian), 1)


def same_density(h: Hierarchy, variables: Variables, effects: Sequence[Random], potentials: Sequence[str]) -> None:
    """Compare with the model's own `logp` at random points: the likelihood, and how the effects' density changes."""
    model, names = variables.model, ", ".join(f"`{o.name}`" for o in variables.observed) or f"`{potentials[0]}`"
    for t in np.flatnonzero(~np.isfinite(h.design).all(axis=0))[:1]:
        row = h.source_row[np.flatnonzero(~np.isfinite(h.design[:, t]))].min()
        raise DataError(f"A covariate of {names} is missing or infinite, first in row {row}. Drop such rows.")
    likelihood = [*model.observed_RVs, *(model[name] for name in potentials)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        graphs = model.logp([*likelihood, *(v.original for v in effects)], sum=False)
    reference = Program([model.rvs_to_values[v.original] for v in variables.free], [plain(g) for g in graphs])
    to_raw = Program([v.value for v in variables.free], [v.forward for v in variables.free])
    parameters, rng, steps = h.parameters, np.random.default_rng(0), _steps(h)
    used = np.zeros(h.n_latents, dtype=bool)
    used[h.index[h.index >= 0]] = True

    def densities(theta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = dict(zip(thetas(len(theta)), theta, strict=True))
        values = {b.name: np.reshape(evaluate(b.value.flat, point), b.value.shape) for b in parameters.blocks}
        values.update(zip((v.name for v in effects), h.simulator.effect_values(theta, z), strict=True))
        theirs = [np.sum(t) for t in reference(*to_raw(*(values.get(v.name, v.start) for v in variables.free)))]
        ours = _own_density(h, theta, z)
        return (
            np.array([ours[h.observed].sum(), ours[~h.observed].sum() - 0.5 * z @ z]),
            np.array([sum(theirs[: len(likelihood)]), sum(theirs[len(likelihood) :])]),
        )

    def latents(spread: float) -> np.ndarray:
        z = np.where(used | np.repeat([e.normal for e in h.effects], [len(e.level) for e in h.effects]), spread, 0)
        z = z * rng.normal(size=h.n_latents)
        for effect in (e for e in h.effects if e.law == "ZeroSumNormal"):
            block = z[effect.offset : effect.offset + len(effect.level)].reshape(effect.shape)
            for axis in range(block.ndim):
                block -= block.mean(axis, keepdims=True)
        return z

    agreed = disagreed = 0
    for attempt in range(10):
        # Far from the start PyMC's density may overflow where ours does not, so later attempts stay closer.
        theta = parameters.start + 0.3 * 0.6**attempt * steps * rng.normal(size=len(steps))
        with np.errstate(all="ignore"):
            spread = 0.5 * 0.3**attempt * (1 if attempt < 1 else steps.min())
            (ours, theirs), (ours_again, theirs_again) = (densities(theta, latents(spread)) for _ in range(2))
            errors = np.r_[
                ours[0] - theirs[0], ours_again[0] - theirs_again[0], (ours - ours_again - theirs + theirs_again)[1]
            ]
        if np.isfinite(errors).all():
            close = (np.abs(errors) < 1e-6 * (1 + np.abs(theirs[[0, 0, 1]]))).all()
            agreed, disagreed = agreed + close, disagreed + (not close)
            if close and (attempt == 0 or agreed > 1) and disagreed < 2:
                return
    if not disagreed and not agreed:
        raise DataError(
            f"The log density of {names} is not finite at the model's starting values. Some responses may lie "
            "outside their distribution's range; if not, give the parameters an `initval`."
        )
    raise UnsupportedModelError(
        f"pmcheck's reading of {names} and of {', '.join(f'`{v.name}`' for v in effects)} does not reproduce the "
        "model's own logp, so it gives no result for this model."
    )


def has_intercepts(h: Hierarchy) -> None:
    """A zero-sum effect equals an independent one only if a free coefficient can take up its mean."""
    for effect in (e for e in h.effects if e.law == "ZeroSumNormal"):
        for t in np.flatnonzero(np.isin(h.slot, effect.slots)):
            free = np.array([bool(c.variables) for c in h.coefficients]) & (h.slot < 0) & (h.channel == h.channel[t])
            basis, column = h.design[:, free], h.design[:, t]
            rest = column - basis @ np.linalg.lstsq(basis, column)[0]
            if np.abs(rest).max() > 1e-7 * np.abs(column).max() or len(effect.shape) > 1 == len(effect.slots):
                raise UnsupportedModelError(
                    f"`{effect.name}` sums to zero and no free coefficient takes up its mean, so its clusters are not "
                    "independent. Add an intercept, or use pm.Normal."
                )


def why_unsimulable(h: Hierarchy, potentials: Sequence[str]) -> str | None:
    """Why draws from the graph would not follow the likelihood, as far as the graph itself shows it."""
    if potentials:
        return f"the potential `{potentials[0]}` is part of the likelihood, and a potential cannot be simulated"
    name = h.simulator.observed[0].name
    y = h.data[:, next(iter(h.response_index))] if h.response_index else h.y[:0]
    for column in (c for k, c in enumerate(h.data.T) if k not in h.response_index):
        finite = np.isfinite(column) & h.observed
        if len(y) and len(np.unique(column[finite])) > 2 and (column[finite] == y[finite]).all():
            return f"the bounds of `{name}` are taken from its observed values, so the censoring has no model"
    follows = np.flatnonzero((h.cluster[1:] == h.cluster[:-1]) & h.observed[1:])
    if len(y) and len(follows) > 20 and np.ptp(y[follows]) > 0:
        for column in h.design.T:
            if (column[follows[:50] + 1] == y[follows[:50]]).all() and (column[follows + 1] == y[follows]).all():
                return f"a covariate is the previous value of `{name}`, and it would not follow a simulated one"
    try:
        with np.errstate(all="ignore"):
            h.simulator.draw(h.parameters.start, np.zeros(h.n_latents), np.random.default_rng(0))
    except NotImplementedError:
        return f"`{name}` has a density but no way to draw from it"
    except ValueError:  # the starting values are too extreme to draw from; the estimate will not be
        pass
    return None
