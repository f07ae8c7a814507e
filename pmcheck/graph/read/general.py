"""The general route's reading: the rows' densities stay the user's own graph, which is run as it stands.

The channels are then only the last values that are affine in the effects before the graph bends. They name the effects'
variances and the covariates, and tell which parameters act through the effects alone.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmcheck.graph.evaluate.batched import Batched
from pmcheck.graph.evaluate.program import SHAPES
from pmcheck.graph.read.interpreter import Interpreter, rescalings
from pmcheck.graph.read.layout import FlatVariables, parts_of
from pmcheck.graph.read.probing import probed_clusters
from pmcheck.graph.read.rows import Rows, cut
from pmcheck.graph.read.tensors import READING_ERRORS, Algebra, ResponseLeaf, Tensor, Unreadable
from pmcheck.graph.variables import Random
from pmcheck.hierarchy.normal_form import GraphDensity
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI
from pmcheck.kernels.expr import Node, exp, total
from pmcheck.limits import MAX_GENERAL_SLOTS


@dataclass(frozen=True, eq=False)
class _Densities:
    """The rows of some log densities, end to end, at many points."""

    programs: tuple[Batched, Batched]
    """For responses that all points share, and for responses with a column for each point."""
    parts: tuple[list[tuple[slice, tuple[int, ...]]], ...]
    """Of θ, of the latents and of the responses."""
    dtypes: list[str]
    kept: np.ndarray | slice = dataclasses.field(default_factory=lambda: slice(None))

    def terms(self, *flat: np.ndarray) -> list[np.ndarray]:
        theta, z, y = (
            [x[part].reshape(shape + x.shape[1:]) for part, shape in parts]
            for x, parts in zip(flat, self.parts, strict=True)
        )
        return self.programs[flat[2].ndim - 1](*theta, *z, *map(np.astype, y, self.dtypes))

    def __call__(self, theta: np.ndarray, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        rows = [term.reshape(-1, z.shape[1]) for term in self.terms(theta, z, y)]
        return (rows[0] if len(rows) == 1 else np.concatenate(rows))[self.kept]


def _densities(layout: FlatVariables, graphs: Sequence[Variable]) -> _Densities:
    responses = [v.value for v in layout.observed]
    shared, separate = (
        Batched(
            [*layout.inputs, *responses],
            graphs,
            [True] * len(layout.inputs) + [varies] * len(responses),
            layout.aliases | layout.held,
        )
        for varies in (False, True)
    )
    dtypes = [v.dtype if "int" in v.dtype else "float64" for v in responses]
    return _Densities((shared, separate), (layout.parameter_parts, layout.latent_parts, layout.response_parts), dtypes)


def _by_response(v: Random) -> Variable:
    """A joint density of several responses is shared out among them, so that each row holds one response."""
    density = v.log_density
    if density.ndim == v.start.ndim:
        return density
    shares = np.ones(v.start.shape[density.ndim :])
    return pt.shape_padright(density, shares.ndim) * (shares / shares.size)


def _unsummed(graph: Variable) -> Iterator[Variable]:
    """A potential's terms before they are added up, since each cluster's own part is needed."""
    op = graph.owner.op if graph.owner else None
    name = type(op if type(op).__name__ == "Sum" else getattr(op, "scalar_op", op)).__name__
    if name in ("Sum", "ViewOp") or (name == "Add" and not graph.ndim):
        for term in graph.owner.inputs:
            yield from _unsummed(term)
    elif name in ("Neg", "Sub") and not graph.ndim:
        *added, taken = graph.owner.inputs
        yield from (term for each in added for term in _unsummed(each))
        yield from (-term for term in _unsummed(taken))
    elif name == "Mul" and not graph.ndim and sum(v.owner is not None for v in graph.owner.inputs) == 1:
        (inner,) = (v for v in graph.owner.inputs if v.owner)
        yield from (math.prod([term, *(v for v in graph.owner.inputs if v is not inner)]) for term in _unsummed(inner))
    else:
        yield graph


class _Channels:
    """Walks back from the likelihood to the affine values, and sets them out by row."""

    def __init__(self, interpreter: Interpreter, of_latent: np.ndarray, rows: Sequence[np.ndarray]) -> None:
        self.interpreter = interpreter
        self.algebra: Algebra = interpreter.algebra
        self.of_latent = np.append(of_latent, -1)
        self.rows = rows
        """For each block, its rows' clusters."""
        self.found: list[list[Tensor]] = [[] for _ in rows]
        self.passed: set[Variable] = set()
        """The variables that reach the likelihood by another way than through a channel."""

    def _owners(self, tensor: Tensor) -> np.ndarray | None:
        """Each element's cluster, if the tensor is affine and nothing in it is shared between clusters."""
        terms = self.algebra.terms(tensor)
        if terms is None or not self.algebra.has_latents(tensor):
            return None
        weights, features, latents = (
            np.array([np.broadcast_to(a, tensor.shape).ravel() for a in arrays]) for arrays in zip(*terms, strict=True)
        )
        clusters = np.where(weights != 0, self.of_latent[latents], -1)
        owners = clusters.max(axis=0)
        shared = ((weights != 0) & (features != 0)).any(axis=0) & (latents < 0).all(axis=0)
        return None if shared.any() or ((clusters >= 0) & (clusters != owners)).any() else owners

    def _take(self, variable: Variable) -> bool:
        try:
            tensor = self.interpreter.tensor(variable)
        except READING_ERRORS:
            return False
        if (owners := self._owners(tensor)) is None:
            return False
        for found, clusters in zip(self.found, self.rows, strict=True):
            if len(owners) == len(clusters) and ((owners == clusters) | (owners < 0)).all():
                found.append(self.algebra.gather(tensor, np.arange(len(owners))))
                return True
        order = np.argsort(owners, kind="stable")[(owners < 0).sum() :]
        ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        if ranks.max(initial=0) >= MAX_GENERAL_SLOTS:
            return False
        for rank in np.unique(ranks):
            element = np.full(self.of_latent.max() + 2, -1)
            element[owners[order[ranks == rank]]] = order[ranks == rank]
            for found, clusters in zip(self.found, self.rows, strict=True):
                options = [self.algebra.data(np.zeros(())), self.algebra.gather(tensor, element[clusters].clip(0))]
                found.append(self.algebra.choose((element[clusters] >= 0).astype(int), options))
        return True

    def collect(self, roots: Sequence[Variable]) -> None:
        stack = list(reversed(roots))
        seen = set()
        while stack:
            variable = stack.pop()
            node = variable.owner
            if variable in seen or (node and type(node.op).__name__ in SHAPES):
                continue
            seen.add(variable)
            # A change of sign or a constant factor belongs to the link, and not to the effects.
            if list(rescalings(variable)) or not self._take(variable):
                self.passed.add(variable)
                aliases = self.interpreter.aliases
                stack += [aliases[variable]] if variable in aliases else reversed(node.inputs if node else [])


def general_rows(
    layout: FlatVariables, reason: str
) -> tuple[list[Rows], GraphDensity, tuple[np.ndarray, np.ndarray], list[Node]]:
    """The blocks of rows with their channels, their densities, the (row, latent) pairs, and the terms' features."""
    declared = [
        (v, z, part)
        for v, z, (part, _) in zip(layout.effects, layout.latents, layout.latent_parts, strict=True)
        if not v.is_normal
    ]
    laws = [v.log_density + v.log_jacobian + 0.5 * z * z + LOG_ROOT_TWO_PI for v, z, _ in declared]
    potentials = [(name, term) for name, graph in layout.terms.items() for term in _unsummed(graph)]
    likelihoods = [*((v.name, _by_response(v)) for v in layout.observed), *potentials]
    densities = _densities(layout, [*(graph for _, graph in likelihoods), *laws])
    start, latents = layout.start, layout.latent_start
    shapes = [term.shape[:-1] for term in densities.terms(start[:, None], latents[:, None], layout.y)]
    extremes = [
        np.concatenate([np.full(v.start.size, end(v.start)) for v in layout.observed])
        for end in (np.min, np.max)
        if layout.observed
    ]
    names = np.repeat([v.name for v in layout.effects], [v.start.size for v in layout.effects])
    of_row, of_latent = probed_clusters(densities, start, latents, [layout.y, *extremes], shapes, names)

    parts = [part for part, _ in parts_of(shapes)]
    n_observed = parts[len(likelihoods) - 1].stop
    of_latent[~np.isin(of_latent, of_row[:n_observed])] = -1  # a level without data
    kept = np.ones(len(of_row), dtype=bool)
    for (_, _, own), part in zip(declared, parts[len(likelihoods) :], strict=True):
        of_row[part] = of_latent[own]
        kept[part] = of_latent[own] >= 0
    if of_latent.max() < 0:
        raise Unreadable("none of its rows depends on the effects")
    clusters = [of_row[part][kept[part]] for part in parts]
    interpreter = layout.interpreter()
    channels = _Channels(interpreter, of_latent, clusters[: len(likelihoods)])
    roots = [*(v.law for v in layout.observed), *(term for _, term in potentials), *(v.law for v, _, _ in declared)]
    channels.collect(roots)

    algebra = interpreter.algebra
    blocks = []
    for k, (name, _) in enumerate(likelihoods):
        held = [exp(tensor.node) for tensor in channels.found[k]]  # any function that keeps them apart will do
        block = cut(algebra, name, Tensor(total(held), clusters[k].shape))
        block.data = [ResponseLeaf(np.arange(parts[k].start, parts[k].stop))] * (k < len(layout.observed))
        blocks.append(block)
    blocks += [
        Rows(v.name, len(own), False, total([]))
        for (v, _, _), own in zip(declared, clusters[len(blocks) :], strict=True)
    ]
    direct = np.zeros(len(start), dtype=bool)
    for v, (part, _) in zip(layout.free, layout.parameter_parts, strict=True):
        direct[part] = v.unconstrained in channels.passed
    own_laws = _densities(layout, laws)
    if not kept.all():
        densities = dataclasses.replace(densities, kept=np.flatnonzero(kept))
        own_laws = dataclasses.replace(own_laws, kept=np.flatnonzero(kept[n_observed:]))
    law_latents = np.concatenate([np.empty(0, dtype=int), *(np.arange(own.start, own.stop) for _, _, own in declared)])
    general = GraphDensity(reason, densities, own_laws, law_latents[kept[n_observed:]], latents, direct)
    return blocks, general, _pairs(of_row[kept], of_latent), algebra.features


def _pairs(of_row: np.ndarray, of_latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every row with every latent of its cluster."""
    order = np.argsort(of_latent, kind="stable")
    first, last = (np.searchsorted(of_latent[order], of_row, side) for side in ("left", "right"))
    counts = np.where(of_row >= 0, last - first, 0)
    rows = np.repeat(np.arange(len(of_row)), counts)
    return rows, order[first[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)]
