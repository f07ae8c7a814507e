"""Chains of PyMC's NUTS on a `Target`, tuned together in stages."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pmcheck import parallel
from pmcheck.bayes.draws import spread_out
from pmcheck.bayes.jumps import Proposal
from pmcheck.bayes.target import Peak, Target
from pmcheck.calibration.bootstrap import stream
from pmcheck.compat import CompiledLogp, QuadPotentialDiag
from pmcheck.display import progress
from pmcheck.integration.likelihood import MarginalLikelihood
from pmcheck.integration.rules import Rule

STAGES = (0.15, 0.25, 0.4)
"""The shares of tuning after each of which the metric, the jumps and the nodes are chosen afresh. The rest tunes the
step size alone."""
MIN_STAGE = 10
"""A shorter stage would say nothing about the posterior."""
JUMPS = 3
"""Proposed before each NUTS step, under a family with parameters of its own. Each costs half a gradient."""
MAX_DEPTH = 8
EARLY_DEPTH = 5
"""Of NUTS's trees; the second holds in the first stage. In whitened coordinates they rarely go beyond 4."""
SHALLOW_DEPTH = 3
JUMPS_SUFFICE = 0.6
"""Where this share of iterations jump, NUTS need only move locally, and its trees are kept shallow."""
FIRST_STEP = 0.5
PROBES = 16
"""The draws at which the quadrature's error is measured."""
SLACK = 10
"""A posterior tolerates this many times the error that a fit does, which is still far below the Monte Carlo error."""
RENAMED = {"depth": "tree_depth", "tree_size": "n_steps", "mean_tree_accept": "acceptance_rate", "model_logp": "lp"}
"""From the sampler's names to those that `pm.sample` reports."""


class _Whitened(CompiledLogp):
    """The target at `origin + root @ u`, for NUTS to call.

    Going through a pytensor operator would cost a compilation, and more for each call than a small model's integral.
    """

    def __init__(self, target: Target, origin: np.ndarray, root: np.ndarray) -> None:
        self.target = target
        self.origin = origin
        self.root = root
        self.seen: dict[bytes, tuple[float, np.ndarray]] = {}
        """The last trajectory. NUTS asks again for the point that it has chosen from it."""

    def value_and_gradient(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := u.tobytes()) not in self.seen:
            value, slope = self.target.sloped(self.origin + self.root @ u)
            self.seen[key] = value, slope @ self.root
            progress.tick()
        return self.seen[key]

    def settle(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient where the chain now stands. The rest of the trajectory is forgotten."""
        self.seen = {u.tobytes(): (here := self.value_and_gradient(u))}
        return here


@functools.lru_cache(maxsize=8)
def _placeholder(size: int) -> pm.Model:
    with pm.Model(model=None) as model:
        pm.Flat("u", shape=size)
    return model


def _nuts(density: _Whitened, step: float, depth: int, target_accept: float, rng: np.random.Generator) -> Any:
    size = len(density.origin)
    model = _placeholder(size)
    own, momenta = rng.spawn(2)
    return pm.NUTS(
        model.value_vars,
        model=model,
        logp_dlogp_func=density,
        initial_point={"u": np.zeros(size)},
        potential=QuadPotentialDiag(np.ones(size), dtype="float64", rng=momenta),
        step_scale=step * size**0.25,
        target_accept=target_accept,
        max_treedepth=depth,
        early_max_treedepth=depth,
        rng=own,
    )


class Run(NamedTuple):
    """A stretch of one chain."""

    x: np.ndarray
    slopes: np.ndarray
    """In the whitened coordinates."""
    statistics: dict[str, np.ndarray]
    step: float


@dataclass(frozen=True, eq=False)
class _Tuning:
    """Called with a chain's number, it continues that chain. A stage that only tunes returns its tuning steps."""

    target: Target
    starts: Sequence[np.ndarray]
    root: np.ndarray
    proposal: Proposal | None
    target_accept: float
    seed: int
    step: float = FIRST_STEP
    depth: int = MAX_DEPTH
    number: int = 0
    tune: int = 0
    draws: int = 0

    def _jumped(self, density: _Whitened, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Independence Metropolis steps."""
        assert self.proposal is not None
        points = np.vstack([density.origin + self.root @ u, self.proposal.draw(JUMPS, rng)])
        logs = self.proposal.log_density(points)
        weight = density.settle(u)[0] - logs[0]
        at = 0
        for k, bar in enumerate(rng.standard_exponential(JUMPS), start=1):
            if (other := density.target.value(points[k]) - logs[k]) > weight - bar:
                at, weight = k, other
        moved = np.linalg.solve(self.root, points[at] - density.origin) if at else u
        return moved if density.value_and_gradient(moved)[0] > -math.inf else u

    def __call__(self, chain: int) -> Run:
        rng = stream(self.seed, 1, self.number, chain)
        density = _Whitened(self.target.afresh(), self.starts[chain], self.root)
        nuts = _nuts(density, self.step, self.depth, self.target_accept, rng)
        u = np.zeros(len(self.root))
        rows = []
        with np.errstate(all="ignore"):
            for iteration in range(self.tune + self.draws):
                nuts.tune = iteration < self.tune
                start = u if self.proposal is None else self._jumped(density, u, rng)
                point, (statistics,) = nuts.step({"u": start})
                statistics["jumped"] = start is not u
                u = point["u"]
                rows.append((u, density.settle(u)[1], statistics))
        positions, slopes, kept = zip(*(rows[self.tune :] if self.draws else rows), strict=True)
        names = [name for name in kept[0] if name not in ("warning", "tune")]
        table = {RENAMED.get(name, name): np.array([each[name] for each in kept]) for name in names}
        x = density.origin + np.array(positions) @ self.root.T
        return Run(x, np.array(slopes), table, float(kept[-1]["step_size_bar"]))


def each_chain(job: parallel.Job, chains: int, cores: int | None, done: Callable[[], None]) -> list[Any]:
    results = {}
    with contextlib.closing(parallel.run_chunks(job, [[k] for k in range(chains)], cores, None)) as finished:
        for k, (result,) in finished:
            results[k] = result
            done()
    return [results[k] for k in range(chains)]


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(1e-12) ** exponent @ vectors.T


def _metric(root: np.ndarray, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """A root of the geometric mean of the draws' covariance and the inverse of the gradients'.

    The two agree for a normal posterior. Otherwise the first is too wide for a step and the second too narrow.
    """
    u = np.linalg.solve(root, (x - x.mean(axis=0)).T).T
    slopes = slopes - slopes.mean(axis=0)
    spread, steepness = ((each.T @ each + len(root) * np.eye(len(root))) / (len(x) + len(root)) for each in (u, slopes))
    half, back = _power(steepness, 0.5), _power(steepness, -0.5)
    return root @ np.linalg.cholesky(back @ _power(half @ spread @ half, 0.5) @ back)


def nodes_for_posterior(likelihood: MarginalLikelihood, theta: np.ndarray, grow: bool = True) -> Rule:
    """Nodes for the whole posterior and not just the estimate, with the mean error in the log-likelihood."""
    rule = likelihood.rule
    ladder = rule.ladder
    if rule.nodes not in ladder:
        return dataclasses.replace(rule, error=0.0)
    likelihood = likelihood.afresh()
    probes = spread_out(theta, PROBES)

    @functools.cache
    def at(rung: int) -> np.ndarray:
        finer = likelihood.by(rule.with_nodes(ladder[rung]))
        return np.array([finer.logliks(row) for row in progress.ticking(probes)])

    for rung in range(min(ladder.index(rule.nodes), len(ladder) - 2), len(ladder) - 1):
        error = float((np.abs(at(rung) - at(rung + 1)) @ likelihood.sample.count).mean())
        if not grow or error < SLACK * max(likelihood.tolerance, 1e-3):
            break
    return dataclasses.replace(rule, nodes=ladder[rung], error=error)


def _first_point(target: Target, peak: Peak, rng: np.random.Generator) -> np.ndarray:
    for scale in (1.0, 0.5, 0.25):
        x = peak.x + scale * peak.root @ rng.standard_normal(len(peak.x))
        if target.sloped(x)[0] > target.value(peak.x) - 5 * len(x):
            return x
    return peak.x


def run_chains(
    target: Target,
    peaks: Sequence[Peak],
    sizes: tuple[int, int, int],
    target_accept: float,
    cores: int | None,
    seed: int,
) -> tuple[list[Run], Target]:
    """`sizes` are the draws, the tuning steps and the chains, which start at the peaks in turn.

    Returns the kept draws, and the target with the nodes that they used. Nothing adapts once tuning has ended.
    """
    draws, tune, chains = sizes
    rng = stream(seed, 2)
    target = target.afresh()
    starts = [_first_point(target, peaks[chain % len(peaks)], rng) for chain in range(chains)]
    around = Proposal.around(peaks) if len(peaks[0].x) > len(target.likelihood.hierarchy.parameters) else None
    stage = _Tuning(target, starts, peaks[0].root, around, target_accept, seed)
    lengths = [int(share * tune) for share in STAGES if share * tune >= MIN_STAGE]
    pooled = np.empty((0, len(stage.root)))
    with progress.progress_bar("Sampling", chains * (tune + draws)) as advance:
        for number, length in enumerate(lengths):
            stage = dataclasses.replace(stage, number=number, tune=length, depth=stage.depth if number else EARLY_DEPTH)
            runs = each_chain(stage, chains, cores, functools.partial(advance, length))
            settled = slice(length // 3 if number == 0 else 0, None)
            x = np.concatenate([run.x[settled] for run in runs])
            root = _metric(stage.root, x, np.concatenate([run.slopes[settled] for run in runs]))
            pooled = np.concatenate([pooled, x])
            jumped = np.mean([run.statistics["jumped"] for run in runs])
            finer = nodes_for_posterior(stage.target.likelihood, target.theta(x))
            stage = dataclasses.replace(
                stage,
                target=target.of(target.likelihood.by(finer)),
                starts=[run.x[-1] for run in runs],
                root=root,
                proposal=around.with_draws(pooled, root, rng) if around else None,
                depth=SHALLOW_DEPTH if jumped > JUMPS_SUFFICE else MAX_DEPTH,
                step=float(np.median([run.step for run in runs])),
            )
        stage = dataclasses.replace(stage, number=len(lengths), tune=tune - sum(lengths), draws=draws)
        return each_chain(stage, chains, cores, functools.partial(advance, stage.tune + draws)), stage.target
