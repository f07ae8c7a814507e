"""The general route: adaptive quadrature over the user's own graph, with derivatives by differences.

Clusters are independent, so one run of the graph gives every cluster's density at one node of its own. A parameter that
acts only through the effects, as their mean and scale do, needs no further run: the effects are held where they are,
and the parameter moves their normal density.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pmcheck.display.progress import tick
from pmcheck.errors import UnsupportedModelError
from pmcheck.hierarchy.mean import by_slot
from pmcheck.hierarchy.normal_form import Effect, Hierarchy, points_at_once
from pmcheck.integration.derivatives import Derivatives, from_stencil, stencil
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.likelihood import MarginalLikelihood, Nodes
from pmcheck.integration.rules import Rule
from pmcheck.integration.sample import Sample, SampleBuilder
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI

STEP_SIZE = 1e-5
"""A step in θ changes a cluster's log density by about the root of this, which leaves errors of a few millionths."""
BOUNDED_STEP = 2.0**-8
"""The longest step in a log scale or the like. Near a boundary no step would change the density enough."""
MODE_STEP = 0.05
"""The step in the effects, in posterior standard deviations."""
MODE_TOLERANCE = 1e-4
"""For the Newton decrement. One more step follows it, and the rule need not be centred exactly."""
MIN_PRECISION = 0.2
"""Of a posterior, beside the prior's 1, where the density is not concave."""
MIN_RELIABILITY = 0.05
"""With less, the normal density would have to move so far that the rule's error would swamp the data's part."""
MAX_SHIFT = 0.3
"""The furthest that a step may move a standardised effect."""
EXACT = 1e-6
"""A shift of the effects undoes a step if it leaves less than this share of the step's change in the channels."""
UNLINKED = 1e-6
"""A cluster whose log density changes by less than this does not depend on what was moved."""
MAX_CELLS = 4_000_000
"""The units × slots × points that are held at once."""
MAX_ROWS = 500_000
"""And the rows."""
ROW_COST = 16
"""What a row's density costs here, in compiled ones."""


class GraphRows:
    """The rows' densities as the user's own graph. They have no derivatives of their own."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        assert hierarchy.general is not None
        self.hierarchy = hierarchy
        self.general = hierarchy.general

    @functools.cached_property
    def sums(self) -> dict[bool, sparse.csr_array]:
        """(clusters, rows in the user's order), with and without the rows of the effects' densities."""
        hierarchy = self.hierarchy
        shape = hierarchy.n_clusters, len(hierarchy.cluster)
        return {
            whole: sparse.csr_array((np.ones(rows.sum()), (hierarchy.cluster[rows], hierarchy.source_row[rows])), shape)
            for whole, rows in ((True, np.ones(shape[1], dtype=bool)), (False, hierarchy.observed))
        }

    def _loadings(self, coefficients: np.ndarray, sample: Sample) -> np.ndarray:
        """(rows, channels, slots + 1): the channels are these times a row's z followed by 1."""
        hierarchy = self.hierarchy
        return np.stack(
            [by_slot(hierarchy, coefficients, c, sample.design) for c in range(hierarchy.n_channels)], axis=1
        )

    @functools.cached_property
    def _designs(self) -> Sample:
        return SampleBuilder(self.hierarchy).unmerged(self.hierarchy.y[None])

    def shift(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, bool]:
        """S (clusters, slots, slots + 1), such that z + S (z, 1) gives under the coefficients `after` the channels that
        z gave under those `before`; and whether it does so exactly."""
        designs = self._designs
        loadings = self._loadings(after, designs)[..., :-1]
        change = self._loadings(before - after, designs)
        squares = designs.sum_rows(loadings.mT @ loadings)
        ridge = np.eye(self.hierarchy.n_slots) * (1e-12 * squares + 1e-300)
        shift = np.linalg.solve(squares + ridge, designs.sum_rows(loadings.mT @ change))
        left = np.abs(change - loadings @ shift[designs.unit]).max(axis=(0, 2), initial=0)
        return shift, bool((left <= EXACT * np.abs(change).max(axis=(0, 2), initial=0)).all())

    def declared_law(self, theta: np.ndarray, effect: Effect, slot: int, grid: np.ndarray) -> np.ndarray:
        """The log ratio of an effect's density to the standard normal's."""
        latents = np.setdiff1d(self.hierarchy.clusters.index[:, slot], [-1])
        found = []
        for part in np.array_split(grid, 1 + len(grid) // points_at_once(self.hierarchy.n_latents)):
            z = np.repeat(self.general.latent_start[:, None], len(part), axis=1)
            z[latents] = part
            rows = self.general.laws(np.repeat(theta[:, None], len(part), axis=1), z, self.hierarchy.y)
            rows = np.where(rows < np.inf, rows, -np.inf)[np.isin(self.general.law_latents, latents)]
            if not np.allclose(rows, rows[0]):
                raise UnsupportedModelError(f"the law of `{effect.name}` differs between clusters")
            found.append(rows[0])
        return np.concatenate(found)


@dataclass
class _Placement:
    """Where the nodes last were, which is where the next search starts."""

    modes: np.ndarray
    roots: np.ndarray
    steps: np.ndarray
    theta: np.ndarray | None = None
    at_nodes: tuple[Rule, np.ndarray, np.ndarray, np.ndarray] | None = None
    """At that θ, the last rule with what `_placed` gave for it."""


class GraphQuadrature(MarginalLikelihood):
    """Under a family the nodes stay where normal effects put them, and the law's density weighs them."""

    cheap_hessian = True

    def __init__(self, integrator: Integrator, sample: Sample) -> None:
        super().__init__(integrator, sample)
        hierarchy = self.hierarchy
        assert hierarchy.clusters.latent_of is not None
        self.rows: GraphRows = integrator.density
        self.general = self.rows.general
        self.n_own = len(hierarchy.parameters)
        self._origin = np.append(self.general.latent_start, 0)[hierarchy.clusters.latent_of[sample.cluster]]
        roots = np.tile(np.eye(hierarchy.n_slots), (len(sample), 1, 1))
        self._last = _Placement(self._origin, roots, np.full(self.n_own, BOUNDED_STEP))

    @functools.cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Units whose clusters differ can share a run of the graph. Each unit's run, and each run's responses."""
        sample = self.sample
        order = np.argsort(sample.cluster, kind="stable")
        run = np.empty(len(sample), dtype=int)
        run[order] = np.arange(len(order)) - np.searchsorted(sample.cluster[order], sample.cluster[order])
        y = np.tile(self.hierarchy.y, (run.max() + 1, 1))
        for column, index in self.hierarchy.response_index.items():
            held = index[sample.rows] >= 0
            y[run[sample.unit[held]], index[sample.rows[held]]] = sample.data[held, column]
        return run, y

    def _densities(
        self, thetas: np.ndarray, z: np.ndarray, whole: bool = True, wanted: np.ndarray | None = None
    ) -> np.ndarray:
        """(units, θs, nodes), at `z` shaped (units or 1, slots, nodes). Only runs with a `wanted` unit are made."""
        hierarchy, sample = self.hierarchy, self.sample
        assert hierarchy.clusters.latent_of is not None
        z = np.broadcast_to(z, (len(sample), *z.shape[1:]))
        which, node = np.divmod(np.arange(len(thetas) * z.shape[2]), z.shape[2])
        run, responses = self._runs
        needed = np.unique(run if wanted is None else run[wanted])
        most = points_at_once(len(hierarchy.cluster))
        found = np.full((len(sample), len(node)), -np.inf)
        for runs in np.array_split(needed, -(-len(needed) // max(1, most // len(node)))):
            units = np.flatnonzero(np.isin(run, runs))
            clusters, place = sample.cluster[units], np.searchsorted(runs, run[units])
            for points in np.array_split(np.arange(len(node)), -(-len(node) // most)):
                latents = np.tile(np.append(self.general.latent_start, 0)[:, None, None], (len(runs), len(points)))
                latents[hierarchy.clusters.latent_of[clusters], place[:, None]] = z[units][:, :, node[points]]
                theta = np.tile(thetas[which[points], : self.n_own].T, len(runs))
                y = responses[runs[0]] if len(runs) == 1 else np.repeat(responses[runs].T, len(points), axis=1)
                with contextlib.suppress(FloatingPointError):  # an operator failed at every point
                    rows = self.general.densities(theta, latents[:-1].reshape(hierarchy.n_latents, -1), y)
                    sums = (self.rows.sums[whole] @ rows).reshape(-1, len(runs), len(points))
                    found[units[:, None], points] = sums[clusters, place]
                tick()
        return np.where(found < np.inf, found, -np.inf).reshape(len(sample), len(thetas), -1)

    def log_prior(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Of `z` shaped (units, slots, nodes), less the constant of the standard normal."""
        if (family := self.integrator.family) is None:
            return -0.5 * (z * z).sum(axis=1)
        density = family.law.pdf(theta[self.n_own :], z[:, family.slots].swapaxes(0, 1))
        normal = -0.5 * (z[:, family.normal_slots] ** 2).sum(axis=1)
        return np.log(density + 1e-300) + len(family.slots) * LOG_ROOT_TWO_PI + normal

    def adapt(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's posterior mode (units, slots), and a square root of its covariance. Newton's method."""
        theta = theta[: self.n_own]
        q = self.hierarchy.n_slots
        last, origin, sample = self._last, self._origin, self.sample
        if last.theta is not None and np.array_equal(last.theta, theta):
            return last.modes, last.roots
        trial, modes, roots = last.modes, origin.copy(), last.roots.copy()
        best = np.full(len(sample), -np.inf)
        moving = np.ones(len(sample), dtype=bool)
        step = trial - origin
        for _ in range(100):
            z = trial[:, :, None] + MODE_STEP * roots @ stencil(q).T
            values = self._densities(theta[None], z, wanted=moving)[:, 0] - 0.5 * (z * z).sum(axis=1)
            better = moving & np.isfinite(values).all(axis=1) & (values[:, 0] >= best - MODE_TOLERANCE)
            worse = moving & ~better
            step[worse] *= 0.3
            roots[worse & np.isfinite(values[:, 0]) & ~np.isfinite(values).all(axis=1)] *= 0.3  # near an edge
            _, slopes, bends = from_stencil(values[better], np.full(q, MODE_STEP))
            root = roots[better]
            inverse = np.linalg.inv(root)
            precisions, axes = np.linalg.eigh(-inverse.mT @ bends @ inverse)
            wider = axes / np.sqrt(np.maximum(np.abs(precisions), MIN_PRECISION))[:, None]
            along = (wider.mT @ inverse.mT @ slopes[:, :, None])[..., 0]
            best[better], modes[better] = values[better, 0], trial[better]
            lower = np.linalg.qr(wider.mT, mode="r").mT  # the Cholesky factor, without squaring the condition number
            roots[better] = lower * np.sign(np.diagonal(lower, axis1=1, axis2=2))[:, None]
            step[better] = (wider @ along[:, :, None])[..., 0]
            trial = modes + step
            settled = np.zeros(len(sample), dtype=bool)
            rescaled = np.abs(np.log(np.abs(np.linalg.det(wider) / np.linalg.det(root))))
            settled[better] = ((along**2).sum(axis=1) < MODE_TOLERANCE) & (rescaled < 1)
            modes[settled] = trial[settled]
            lost = np.abs(np.linalg.solve(roots, step[:, :, None])).max(axis=(1, 2)) < MODE_TOLERANCE
            moving &= ~settled & ~(worse & lost & (np.isfinite(best) | ~np.isfinite(values[:, 0])))
            if not moving.any():
                break
        roots[~np.isfinite(best)] = np.eye(q)
        last.theta, last.modes, last.roots, last.at_nodes = theta.copy(), modes, roots, None
        return modes, roots

    def _placed(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes (units, slots, nodes), their log weights, and the log density of the rows there."""
        modes, roots = self.adapt(theta)
        last, grid = self._last, self.rule.grid
        if last.at_nodes is None or last.at_nodes[0].nodes != self.rule.nodes:
            z = modes[:, :, None] + roots @ grid.points[:, grid.sign != 0]
            log_weights = grid.log_weight[grid.sign != 0] + np.linalg.slogdet(roots)[1][:, None]
            last.at_nodes = self.rule, z, log_weights, self._densities(theta[None], z)[:, 0]
        return last.at_nodes[1:]

    def _rows_at_once(self, copies: int) -> int:
        """Whole data sets, since a run costs the same for some clusters as for all."""
        units = MAX_CELLS // (len(self.rule.grid.sign) * max(copies, self.hierarchy.n_slots))
        rows = len(self.hierarchy.cluster)
        return max(1, min(units // self.hierarchy.n_clusters, MAX_ROWS // rows)) * rows

    @property
    def piece_rows(self) -> int:
        return self._rows_at_once(1)

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        logliks = np.empty(len(self.sample))
        for units, part in self.parts(self.piece_rows):
            z, log_weights, densities = part._placed(theta)
            logliks[units] = special.logsumexp(log_weights + densities + self.log_prior(theta, z), axis=1)
        return logliks

    def _steps(self, theta: np.ndarray) -> np.ndarray:
        """For each θ, a power of two that changes the clusters' densities at their modes by about `STEP_SIZE`."""
        modes, roots = self.adapt(theta)
        steps = self._last.steps
        longest = np.where(self.hierarchy.parameters.bounded, BOUNDED_STEP, 2.0**64)
        first_run = self._runs[0] == 0
        z = (modes + roots.sum(axis=2) / 2)[:, :, None]  # at a mode of zero a scale would change nothing
        for _ in range(12):
            points = theta[: self.n_own] + steps * stencil(self.n_own)[: 1 + 2 * self.n_own]
            values = self._densities(points, z, wanted=first_run)[first_run, :, 0]
            values = values[np.isfinite(values[:, 0])]
            up, down = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
            size = np.nan_to_num((np.abs(up + down) + (up - down) ** 2 / 4).mean(axis=0), nan=np.inf, posinf=1e300)
            doublings = np.round(np.log2(STEP_SIZE / (size + 1e-300)) / 2).clip(-8, 8)
            better = np.minimum(steps * 2.0**doublings, longest)
            if (np.abs(np.log2(better / steps)) <= 1).all():
                break
            steps = better
        self._last.steps = steps
        return np.r_[steps, np.full(len(theta) - self.n_own, BOUNDED_STEP)]

    def steps(self, theta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return next(self.parts(self.piece_rows))[1]._steps(theta) / 16

    def _absorbed(self, theta: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Which θ the effects can absorb, and the shift that does it for each of the moves."""
        coefficients: Callable[[np.ndarray], np.ndarray] = self.hierarchy.to_coefficients
        own = slice(self.n_own)
        absorbed = np.ones(len(theta), dtype=bool)
        reliability = 1 - (self.adapt(theta)[1] ** 2).sum(axis=2).mean(axis=0)
        for j, move in enumerate(moves[1 : 1 + self.n_own]):
            shift, exact = self.rows.shift(coefficients(theta[own]), coefficients((theta + move)[own]))
            sizes = np.abs(shift).max(axis=(0, 2))
            informed = (reliability[sizes > EXACT * sizes.max()] > MIN_RELIABILITY).all()
            absorbed[j] = exact and informed and sizes.max() < MAX_SHIFT and not self.general.direct[j]
        found = [
            self.rows.shift(coefficients((theta + move * ~absorbed)[own]), coefficients((theta + move)[own]))
            for move in moves
        ]
        if all(exact for _, exact in found):
            return absorbed, [shift for shift, _ in found]
        return np.arange(len(theta)) >= self.n_own, [0 * found[0][0]] * len(moves)

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        n, p = len(self.sample), len(theta)
        logliks, scores, hessians = np.empty(n), np.empty((n, p)), np.empty((n, p, p))
        with np.errstate(all="ignore"):
            for units, part in self.parts(self._rows_at_once(1 + int(self.general.direct.sum()) ** 2)):
                z, log_weights, densities = part._placed(theta)
                prior = self.log_prior(theta, z)
                logliks[units] = special.logsumexp(log_weights + densities + prior, axis=1)
                if not np.isfinite(logliks[units]).any():
                    scores[units] = hessians[units] = 0
                    continue
                if not units.start or not np.isfinite(logliks[: units.start]).any():
                    steps = part._steps(theta)
                    moves = steps * stencil(p)
                    absorbed, shifts = part._absorbed(theta, moves)
                    runs, run_of = np.unique(moves * ~absorbed + 0.0, axis=0, return_inverse=True)
                    moved = runs.any(axis=1)
                weights = np.exp(log_weights + densities + prior - logliks[units, None])
                changes = np.zeros((len(part.sample), len(runs), z.shape[2]))
                if moved.any():
                    changes[:, moved] = part._densities(theta + runs[moved], z) - densities[:, None]
                values = np.empty((len(part.sample), len(moves)))
                for k, (move, shift) in enumerate(zip(moves, shifts, strict=True)):
                    own = shift[part.sample.cluster]
                    change = (
                        changes[:, run_of[k]]
                        + self.log_prior(theta + move, z + own[..., :-1] @ z + own[..., -1:])
                        - prior
                    )
                    gain = np.vecdot(weights, np.expm1(np.where(np.isfinite(change), change, 0).clip(max=50)))
                    values[:, k] = (
                        np.log1p(gain) + np.linalg.slogdet(np.eye(z.shape[1]) + shift[..., :-1])[1][part.sample.cluster]
                    )
                _, scores[units], hessians[units] = from_stencil(values, steps)
        return logliks, scores, hessians

    @property
    def work(self) -> float:
        direct = int(self.general.direct.sum())
        return super().work * ROW_COST * (1 + direct * (direct + 1) / 4)

    def confirm(self, theta: np.ndarray) -> None:
        """The clusters were found near the start. Here too, none may change when only other effects do."""
        hierarchy, sample = self.hierarchy, self.sample
        assert hierarchy.clusters.latent_of is not None
        clusters = np.arange(hierarchy.n_clusters)
        bits = (clusters[:, None] >> np.arange(hierarchy.n_clusters.bit_length())) % 2 == 1
        moved = np.column_stack([np.zeros(len(bits), dtype=bool), bits, ~bits])  # any two differ in some column
        modes, roots = (values[sample.unit_of[clusters]] for values in self.adapt(theta))
        z = np.append(self.general.latent_start, 0)[:, None] + 0.5 * moved.any(axis=0)
        z[hierarchy.clusters.latent_of] = modes[:, :, None] + roots.sum(axis=2, keepdims=True) * moved[:, None]
        thetas = np.repeat(theta[: self.n_own, None], moved.shape[1], axis=1)
        sums = self.rows.sums[True] @ self.general.densities(thetas, z[:-1], sample.y[0])
        held = ~moved | (hierarchy.clusters.latent_of < 0).all(axis=1, keepdims=True)
        if not np.isclose(sums, sums[:, :1], rtol=UNLINKED, atol=UNLINKED, equal_nan=True)[held].all():
            raise UnsupportedModelError(
                f"At the estimate, rows of {hierarchy.observed_names} depend on effects that they did not depend on at "
                "the starting values, so their clusters are not known. Give the parameters an `initval` near the truth."
            )

    def conditional(self, theta: np.ndarray, z: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        if held is not None:
            before = self.held_coefficients(theta[: self.n_own], held[: self.n_own])
            shift = self.rows.shift(before, self.hierarchy.to_coefficients(theta[: self.n_own]))[0][self.sample.cluster]
            z = z + shift[..., :-1] @ z + shift[..., -1:]
        return self._densities(theta[None], z, whole=False)[:, 0]

    def nodes(self, theta: np.ndarray) -> Nodes:
        z, log_weights, densities = self._placed(theta)
        return Nodes(special.softmax(log_weights + densities + self.log_prior(theta, z), axis=1), z)
