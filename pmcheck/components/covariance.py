"""A model's random coefficients as Lin (1997) sees them: sparse matrices Z, and a covariance linear in its entries."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.naming import covariance
from pmcheck.hierarchy.normal_form import Clusters, Column, Effect, Hierarchy, Labels
from pmcheck.hierarchy.parameters import Parameters, thetas
from pmcheck.kernels.expr import ZERO, Node, evaluate, exp, substitute

Matrix = Any
"""A sparse array, or a dense one where the problem is small enough for that to be quicker."""
Entry = tuple[int, int]
SMALL_LEVELS = 150
"""Up to this many levels in all, dense matrices are quicker than the bookkeeping of sparse ones."""
SMALL_WORK = 20_000_000
"""The same for rows × levels², which is the cost of a dense Z′WZ."""
SOLVED = 1e-5
"""If latents cannot give arbitrary coefficients this closely, the model ties the coefficients together."""
COINCIDENT = 1e-11
"""What is left of a column beside another is rounding error below this share of it."""


@dataclass(frozen=True, eq=False)
class Component:
    """One random coefficient. It has several columns if it enters a row more than once, as a team does."""

    name: str
    channel: int
    columns: list[Column]
    level: np.ndarray
    """(columns, rows)."""
    design: np.ndarray
    """(columns, rows), zero where the row has no level."""
    n_levels: int

    @functools.cached_property
    def z(self) -> sparse.csr_array:
        rows = np.broadcast_to(np.arange(self.level.shape[1]), self.level.shape).ravel()
        shape = self.level.shape[1], self.n_levels
        return sparse.csr_array((self.design.ravel(), (rows, self.level.ravel())), shape=shape)


def find_components(hierarchy: Hierarchy) -> list[Component]:
    """The model's random coefficients. Columns through which one coefficient enters a row twice are joined."""
    if other := [effect for effect in hierarchy.effects if not effect.normal]:
        raise NotApplicable(
            f"`{other[0].name}` is declared as {other[0].law}. Under the null hypothesis its law does not matter, "
            "so declare it as a normal term of the linear predictor"
        )
    if smooth := [effect for effect in hierarchy.effects if effect.smooth]:
        raise NotApplicable(f"`{smooth[0].name}` is a smooth term. Give its basis fixed coefficients, or leave it out")
    alike: dict[Any, list[Column]] = {}
    for position, column in enumerate(hierarchy.columns):
        slot = column.slot
        key = column.name.rstrip("′"), column.channel, tuple(column.loadings.values())
        taken = any(member.slot == slot for member in alike.get(key, []))
        alike.setdefault(position if taken or hierarchy.clusters.structure == "clustered" else key, []).append(column)
    found = []
    for columns in alike.values():
        slots = [member.slot for member in columns]
        effect = next(candidate for candidate in hierarchy.effects if slots[0] in candidate.slots)
        if hierarchy.clusters.structure == "clustered":
            level = hierarchy.cluster[None]
            n_levels = hierarchy.n_clusters
        else:
            level = effect.level[(hierarchy.clusters.index[:, slots].T - effect.offset).clip(0)]
            n_levels = len(effect.level_labels)
        design = np.array([member.values for member in columns])
        found.append(Component(columns[0].name, columns[0].channel, columns, level, design, n_levels))
    return found


def covariance_entries(components: Sequence[Component]) -> list[Entry]:
    """The variances, and then the covariances that the model does not fix at zero."""

    def linked(first: Component, second: Component) -> bool:
        free = any(covariance(column, other) is not ZERO for column in first.columns for other in second.columns)
        same_levels = first.n_levels == second.n_levels
        return free and same_levels and bool(abs(first.z).sum(axis=0) @ abs(second.z).sum(axis=0) > 0)

    pairs = itertools.combinations(range(len(components)), 2)
    return [(k, k) for k in range(len(components))] + [(k, j) for k, j in pairs if linked(components[k], components[j])]


def orthogonalised(components: Sequence[Component]) -> tuple[list[Component], np.ndarray]:
    """The same family of covariances, with each slope's origin moved to its centre where a free correlation allows it.

    Far from its origin a slope is nearly an intercept, and their scores could not be told apart. The matrix takes
    the given coefficients to the new ones.
    """
    entries = covariance_entries(components)
    linked = [{end for entry in entries if k in entry for end in entry} for k in range(len(components))]
    found = list(components)
    change = np.eye(len(found))
    for k, j in entries[len(components) :]:
        first, second = found[k], found[j]
        if linked[k] == linked[j] and first.channel == second.channel and np.array_equal(first.level, second.level):
            centre = (first.design * second.design).sum() / (first.design**2).sum()
            design = second.design - centre * first.design
            if np.abs(design).max() > COINCIDENT * np.abs(second.design).max():
                found[j] = dataclasses.replace(second, design=design)
                change[k] += centre * change[j]
    return found, change


class Stack:
    """The Z of several components side by side, and the derivative Ḋ of their covariance in each of its entries."""

    def __init__(self, components: Sequence[Component], entries: Sequence[Entry]) -> None:
        self.components = components
        self.entries = entries
        self.offsets = np.cumsum([0, *(component.n_levels for component in components)])
        z = sparse.hstack([component.z for component in components], format="csr")
        size = int(self.offsets[-1])
        self.small = size <= SMALL_LEVELS and z.shape[0] * size**2 <= SMALL_WORK
        self.z = self._stored(z)
        self.patterns = []
        for k, j in entries:
            levels = np.arange(components[k].n_levels)
            cells = self.offsets[k] + levels, self.offsets[j] + levels
            one = sparse.csr_array((np.ones(len(levels)), cells), shape=(size, size))
            self.patterns.append(one if k == j else sparse.csr_array(one + one.T))

    def _stored(self, matrix: sparse.csr_array) -> Matrix:
        return matrix.toarray() if self.small else matrix

    def in_channel(self, channel: int) -> Matrix:
        kept = np.repeat([float(component.channel == channel) for component in self.components], np.diff(self.offsets))
        return self.z * kept if self.small else sparse.csr_array(self.z * kept)


def weighted_product(a: Matrix, weights: np.ndarray, b: Matrix) -> Matrix:
    """A′ diag(w) B."""
    product = a.T @ (b * weights[:, None])
    return sparse.csr_array(product) if sparse.issparse(product) else product


def trace_products(patterns: Sequence[Matrix], middle: Matrix) -> np.ndarray:
    """tr(Ḋₖ M Ḋⱼ M) for each pair."""
    products = [pattern @ middle for pattern in patterns]
    traces = np.empty((len(patterns),) * 2)
    for k, j in itertools.combinations_with_replacement(range(len(patterns)), 2):
        traces[k, j] = traces[j, k] = (products[k] * products[j].T).sum()
    return traces


def fixed_parameters(hierarchy: Hierarchy) -> list[int]:
    """The θ that are left when the effects vanish."""
    used = {
        variable
        for coefficient, slot in zip(hierarchy.coefficients, hierarchy.slot, strict=True)
        if slot < 0
        for variable in coefficient.variables
    }
    return [j for j, variable in enumerate(thetas(len(hierarchy.parameters))) if variable in used]


class Reduced:
    """The model with only some components, whose covariance has a Cholesky factor of its own for parameters.

    It is clustered if they share one grouping, even where the whole model is crossed. Row k of `hierarchy` is row
    `order[k]` of the whole, and its θ starts with the `fixed` ones of the whole.
    """

    def __init__(self, hierarchy: Hierarchy, kept: Sequence[Component]) -> None:
        self.kept = kept
        self.fixed = fixed_parameters(hierarchy)
        self.entries = covariance_entries(kept)
        old = thetas(len(hierarchy.parameters))
        new = thetas(len(self.fixed) + len(self.entries))
        sizes = [np.sqrt((component.design[component.design != 0] ** 2).mean()) for component in kept]
        self._root = {
            (j, k): (exp(variable) if j == k else variable) / sizes[j]
            for (k, j), variable in zip(self.entries, new[len(self.fixed) :], strict=True)
        }
        fixed = np.flatnonzero(hierarchy.slot < 0)
        nodes = substitute(
            [hierarchy.coefficients[position] for position in fixed],
            dict(zip([old[j] for j in self.fixed], new, strict=False)),
        )
        terms = [
            (int(hierarchy.channel[position]), -1, node, hierarchy.design[:, position])
            for position, node in zip(fixed, nodes, strict=True)
        ]
        slots = np.cumsum([0, *(len(component.columns) for component in kept)])
        for (j, k), node in self._root.items():
            if len(kept[j].columns) != len(kept[k].columns):
                raise NotApplicable(f"`{kept[j].name}` and `{kept[k].name}` are correlated but enter rows differently")
            terms += [
                (kept[j].channel, int(slots[k] + repeat), node, values) for repeat, values in enumerate(kept[j].design)
            ]
        terms.sort(key=lambda term: term[:2])

        offsets = np.cumsum([0, *(component.n_levels for component in kept)])
        latents = [level + offsets[k] for k, component in enumerate(kept) for level in component.level]
        index = np.array(latents, dtype=np.int64)
        clustered = bool(kept) and all(len(each.level) == 1 and (each.level == kept[0].level).all() for each in kept)
        cluster = kept[0].level[0] if clustered else np.zeros(len(hierarchy.design), dtype=int)
        self.order = order = np.argsort(cluster, kind="stable")
        index = index.reshape(-1, len(order)).T[order]
        start = np.r_[np.unique(cluster[order], return_index=True)[1], len(order)]
        names = [hierarchy.parameters.names[j] for j in self.fixed] + [f"root[{k}, {j}]" for k, j in self.entries]
        shown = dict(zip(names, new, strict=True))
        bounded = np.array([*hierarchy.parameters.bounded[self.fixed], *(k == j for k, j in self.entries)], dtype=bool)
        first = np.r_[hierarchy.parameters.start[self.fixed], np.zeros(len(self.entries))]
        effects = [
            Effect(
                component.name,
                "Normal",
                True,
                (component.n_levels,),
                int(offsets[k]),
                tuple(range(slots[k], slots[k + 1])),
                (component.name,) * len(component.columns),
                np.arange(component.n_levels),
                list(map(str, range(component.n_levels))),
            )
            for k, component in enumerate(kept)
        ]
        self.hierarchy = dataclasses.replace(
            hierarchy,
            parameters=Parameters(names, first, bounded, (), shown, shown, "it has no priors"),
            effects=tuple(effects),
            columns=(),
            coefficients=tuple(term[2] for term in terms),
            channel=np.array([term[0] for term in terms], dtype=np.int64),
            slot=np.array([term[1] for term in terms], dtype=np.int64),
            design=np.column_stack([term[3][order] for term in terms] or [np.empty((len(order), 0))]),
            data=hierarchy.data[order],
            response_index={k: at[order] for k, at in hierarchy.response_index.items()},
            observed=hierarchy.observed[order],
            source_row=hierarchy.source_row[order],
            clusters=Clusters(
                "clustered" if clustered else "crossed" if hierarchy.clusters.structure == "crossed" else "nested",
                start,
                list(map(str, range(len(start) - 1))),
                index,
                index[start[:-1]] if clustered else None,
            ),
            labels=Labels(),
            predictor=0,
        )

    def root(self, theta: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the kept components' covariance."""
        root = np.zeros((len(self.kept),) * 2)
        for cell, value in zip(self._root, _values(list(self._root.values()), theta), strict=True):
            root[cell] = value
        return root


def _values(nodes: Sequence[Node], theta: np.ndarray) -> list[float]:
    return [float(x) for x in evaluate(nodes, dict(zip(thetas(len(theta)), theta, strict=True)))]


class NullSimulator:
    """Draws responses under a reduced model from the user's own graph, by solving for the latents that it needs."""

    def __init__(
        self, hierarchy: Hierarchy, components: Sequence[Component], reduced: Reduced, theta: np.ndarray
    ) -> None:
        self.simulator = hierarchy.simulator
        self.n_latents = hierarchy.n_latents
        # Any scales will do, since the latents are solved for. The sines keep each loading away from zero.
        self.theta = hierarchy.parameters.start + 0.1 * np.sin(1.0 + np.arange(len(hierarchy.parameters)))
        self.theta[reduced.fixed] = theta[: len(reduced.fixed)]
        self.root = reduced.root(theta)
        self.sizes = [component.n_levels for component in reduced.kept]
        if not reduced.kept:
            return
        # One equation for each level of each component: Σ loading × latent is the coefficient that is wanted.
        blocks = []
        dropped = [component for component in components if component not in reduced.kept]
        for component in [*reduced.kept, *dropped]:
            cells: dict[tuple[int, int], float] = {}
            for column, level, design in zip(component.columns, component.level, component.design, strict=True):
                for slot, value in zip(column.loadings, _values([*column.loadings.values()], self.theta), strict=True):
                    used = (design != 0) & (hierarchy.clusters.index[:, slot] >= 0)
                    cells |= dict.fromkeys(
                        zip(level[used].tolist(), hierarchy.clusters.index[used, slot].tolist(), strict=True), value
                    )
            where = tuple(np.array(list(cells)).T)
            shape = component.n_levels, hierarchy.n_latents
            blocks.append(sparse.csr_array((list(cells.values()), where), shape=shape))
        self.equations = sparse.vstack(blocks, format="csr")
        wanted = np.sin(1.0 + np.arange(self.equations.shape[0])) * (abs(self.equations).sum(axis=1) > 0)
        if not np.allclose(self.equations @ self._latents(wanted), wanted, atol=SOLVED):
            raise NotApplicable("the model ties its random coefficients together, so one cannot vanish alone")

    def _latents(self, coefficients: np.ndarray) -> np.ndarray:
        return linalg.lsmr(self.equations, coefficients, atol=1e-12, btol=1e-12, conlim=1e14, maxiter=500)[0]

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        z = np.zeros(self.n_latents)
        if self.sizes:
            noise = self.root @ rng.standard_normal((len(self.sizes), max(self.sizes)))
            wanted = np.zeros(self.equations.shape[0])
            coefficients = [draws[:size] for draws, size in zip(noise, self.sizes, strict=True)]
            wanted[: sum(self.sizes)] = np.concatenate(coefficients)
            z = self._latents(wanted * (np.diff(self.equations.indptr) > 0))
        return self.simulator.draw(self.theta, z, rng)
