"""Centre covariates that lie far from their origin, as calendar years do, so that no sum cancels.

Such a column is nearly a multiple of earlier ones, usually of the constant. It is replaced by what is left of it, and
the coefficients of the others take up the rest. That changes θ and nothing else: the effects, the likelihood and all
that users see stay as they are. The same step straightens the Cholesky factor of a random intercept and slope.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.hierarchy.rows import inputs_without_effects, row_derivatives
from pmcheck.kernels.derivative import derivative
from pmcheck.kernels.expr import ZERO, Node, evaluate, exp, substitute, total

NEARLY_PARALLEL = 0.03
"""A column of which earlier ones leave less than this share is centred. With more, sums lose under three digits."""
REDUNDANT = 1e-11
"""With less than this left, the rest is rounding error. The column stays, and the fit reports it as collinear."""
TAKES_A_SHARE = 3.0
"""An earlier column is subtracted only if its part is this many times what is left, so that few parameters mix."""

Moves = dict[int, float]
"""For some θ, how far each moves to add a column to its channel."""


def _free_terms(hierarchy: Hierarchy) -> dict[int, Moves]:
    """The terms whose coefficient is a multiple of one unbounded θ that does nothing else."""
    nodes = [*hierarchy.coefficients, *(hierarchy.correlation.values if hierarchy.correlation else ())]
    uses = collections.Counter(variable for node in nodes for variable in node.variables)
    tied = hierarchy.parameters.bounded | (hierarchy.general.direct if hierarchy.general else False)
    position = {v: j for j, v in enumerate(thetas(len(tied))) if uses[v] == 1 and not tied[j]}
    found = {}
    for term, coefficient in enumerate(hierarchy.coefficients):
        if len(coefficient.variables) == 1 and (variable := next(iter(coefficient.variables))) in position:
            (slope,) = derivative([coefficient], variable)
            if not slope.variables and slope is not ZERO:
                found[term] = {position[variable]: 1 / float(slope.payload)}
    return found


def _cutpoints_as_intercept(hierarchy: Hierarchy) -> Moves | None:
    """An ordinal model has no constant, but its cut points can move together: by the first θ, or by all."""
    start, cutpoints = hierarchy.parameters.start, hierarchy.likelihood.cutpoints
    rows = row_derivatives(hierarchy)
    shifted = inputs_without_effects(hierarchy, start, hierarchy.data[:50], hierarchy.design[:50])
    shifted[hierarchy.predictor] += 1
    for moves in (dict.fromkeys(moved, sign) for moved in (cutpoints[:1], cutpoints) for sign in (-1.0, 1.0)):
        theta = start + [moves.get(j, 0) for j in range(len(start))]
        inputs = inputs_without_effects(hierarchy, theta, hierarchy.data[:50], hierarchy.design[:50])
        if np.allclose(rows.over(inputs)[0], rows.over(shifted)[0], rtol=1e-9):
            return moves
    return None


def _remainders(columns: np.ndarray, n_free: int) -> Iterator[tuple[int, np.ndarray]]:
    """Centre the columns in place. Each that changes comes with the multiples of earlier free ones that it lost."""
    products = columns.T @ columns
    for k in range(1, columns.shape[1]):
        n = min(k, n_free)
        sizes = np.sqrt(products.diagonal()[: k + 1]) + 1e-300
        cosines = products[:n, [*range(n), k]] / sizes[:n, None] / sizes[[*range(n), k]]
        explained = cosines[:, -1] @ np.linalg.solve(cosines[:, :-1] + 1e-12 * np.eye(n), cosines[:, -1])
        if explained < 1 - NEARLY_PARALLEL**2:
            continue
        earlier = columns[:, :n] / sizes[:n]
        parts = np.linalg.lstsq(earlier, columns[:, k])[0]
        left = np.linalg.norm(columns[:, k] - earlier @ parts)
        if left > REDUNDANT * sizes[k] and (taken := np.abs(parts) > TAKES_A_SHARE * left).any():
            multiples = np.zeros(n)
            multiples[taken] = np.linalg.lstsq(earlier[:, taken], columns[:, k])[0] / sizes[:n][taken]
            columns[:, k] -= columns[:, :n] @ multiples
            products[k] = products[:, k] = columns[:, k] @ columns
            yield k, multiples


def _at_declared(
    function: Callable[..., np.ndarray], declared: list[Node], theta: np.ndarray, *rest: np.ndarray
) -> np.ndarray:
    return function(np.array(evaluate(declared, dict(zip(thetas(len(declared)), theta, strict=True)))), *rest)


def centred(hierarchy: Hierarchy) -> Hierarchy:
    """The same model. It is returned as it is unless a column is nearly parallel to earlier ones."""
    free = _free_terms(hierarchy)
    design = hierarchy.design
    absorbed: list[tuple[int, Moves]] = []  # a term, and the moves that stand for what its column lost
    for channel, slot in dict.fromkeys((hierarchy.channel[t], hierarchy.slot[t]) for t in free):
        terms = np.flatnonzero((hierarchy.channel == channel) & (hierarchy.slot == slot)).tolist()
        terms.sort(key=lambda term: (term not in free, np.ptp(design[:, term]) > 0))
        columns, moves = design[:, terms], [free[term] for term in terms if term in free]
        is_ordinal = hierarchy.likelihood.cutpoints and (channel, slot) == (hierarchy.predictor, -1)
        if is_ordinal and np.ptp(columns[:, 0]) > 0 and (constant := _cutpoints_as_intercept(hierarchy)):
            terms, columns, moves = [-1, *terms], np.column_stack([hierarchy.observed, columns]), [constant, *moves]
        for k, multiples in _remainders(columns, len(moves)):
            design = design.copy() if design is hierarchy.design else design
            design[:, terms[k]] = columns[:, k]
            lost = {
                j: multiple * move for multiple, each in zip(multiples, moves, strict=False) for j, move in each.items()
            }
            absorbed.append((terms[k], {j: float(move) for j, move in lost.items() if move}))
    return _reparametrised(hierarchy, design, absorbed) if absorbed else hierarchy


def _reparametrised(hierarchy: Hierarchy, design: np.ndarray, absorbed: list[tuple[int, Moves]]) -> Hierarchy:
    """Each coefficient keeps its expression, in the new θ. Whatever else reads θ gets the user's back."""
    old = hierarchy.parameters
    variables = thetas(len(old))
    inverse, declared = list(variables), list(variables)
    for term, moves in reversed(absorbed):  # a term takes up only from later ones, so its own θ is known by now
        (coefficient,) = substitute([hierarchy.coefficients[term]], dict(zip(variables, declared, strict=True)))
        for j, move in moves.items():
            declared[j] = total([declared[j], -move * coefficient])
            inverse[j] = total([inverse[j], move * hierarchy.coefficients[term]])
    users = dict(zip(variables, declared, strict=True))

    def carried(nodes: dict) -> dict:
        return dict(zip(nodes, substitute(list(nodes.values()), users), strict=True))

    def carried_prior(node: Node | str) -> Node | str:
        return node if isinstance(node, str) else substitute([node], users)[0]

    start = np.array(evaluate(inverse, dict(zip(variables, old.start, strict=True))), dtype=float)
    natural = list(old.canonical.values())
    if of_effects := [j for term, moves in absorbed if hierarchy.slot[term] >= 0 for j in moves]:
        start[of_effects] = 0  # no correlation at the centre
        scales = {v for node in old.canonical.items() if node[0].startswith("var(") for v in node[1].variables}
        natural = [exp(2 * v) if v in scales and old.bounded[j] else v for j, v in enumerate(variables)]
    parameters = dataclasses.replace(
        old,
        start=start,
        blocks=tuple(
            dataclasses.replace(b, value=np.reshape(np.array(substitute(list(b.value.flat), users)), b.value.shape))
            for b in old.blocks
        ),
        reported=carried(old.reported),
        canonical=carried(old.canonical),
        log_prior=carried_prior(old.log_prior),
        log_jacobian=carried_prior(old.log_jacobian),
        natural=tuple(natural),
        declared=tuple(declared),
        inverse=tuple(inverse),
    )
    density = hierarchy.density
    if general := hierarchy.general:
        densities, laws = (functools.partial(_at_declared, f, declared) for f in (general.densities, general.laws))
        density = dataclasses.replace(general, densities=densities, laws=laws)
    return dataclasses.replace(
        hierarchy,
        parameters=parameters,
        density=density,
        design=design,
        columns=tuple(
            dataclasses.replace(c, values=c.values.copy(), loadings=carried(c.loadings)) for c in hierarchy.columns
        ),
        simulator=dataclasses.replace(hierarchy.simulator, declared=parameters.to_declared),
    )
