"""Which rule averages over the effects: a closed form, quadrature or Laplace's approximation; and how finely."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from pmcheck.integration import lattice
from pmcheck.integration.grids import Grid, even_grid, fifth_degree_grid, product_grid, stretched_grid

LADDERS = {
    1: (4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384),
    2: (4, 6, 8, 12, 16, 22, 30, 42, 60),
    3: (3, 4, 6, 8, 10, 14, 18, 24),
    4: (3, 4, 5, 6, 8),
    5: (3, 4, 5, 6),
    6: (3, 4, 5),
}
"""The nodes for each dimension that the error estimate chooses from, by the number of dimensions. Beyond three,
only the general route uses them."""
MAX_POINTS = 20_000
"""The most points in a product rule. Each is a pass over every row."""
EVEN_REACH = {1: 8.0, 2: 6.0, 3: 4.75}
"""By the number of effects, the posterior standard deviations that evenly spaced nodes reach."""
WORTH_HALVING = 12
"""Half of fewer Gauss–Hermite nodes would not even point the way to the maximum."""
COARSE_RESOLUTION = 0.02
"""The gain in log-likelihood that is about the error of a rule with half the nodes."""


@dataclass(frozen=True)
class Rule:
    name: str
    """One of "exact", "quadrature" and "laplace"."""
    dimensions: int
    nodes: int | None = None
    """For each dimension."""
    spacing: str = "hermite"
    """Or "lattice" and "stretched", which are Gauss–Hermite while the nodes are few; "heavy", for effects with
    heavy tails; or "even", for a density with a kink."""
    ladder: tuple[int, ...] = ()
    """The counts that `nodes` is chosen from. It is empty if the count is fixed."""
    accurate: bool = True
    """Whether the scores are those of the true likelihood, as large-sample p-values assume."""
    error: float = 0.0
    """An estimate of the error in the log-likelihood, where there is one."""
    resolution: float = 0.0
    """A gain in log-likelihood that is too small beside the rule's own error to be worth a step."""
    by_level: bool = False
    """Whether Laplace's determinant leaves out the entries that join one level to another."""

    @property
    def on_lattice(self) -> bool:
        return self.spacing == "lattice" and (self.nodes or 0) >= lattice.FEWEST[self.dimensions]

    @property
    def grid(self) -> Grid:
        if self.nodes is None:
            return fifth_degree_grid(self.dimensions)
        if self.on_lattice:
            return lattice.lattice_grid(self.nodes, self.dimensions)
        if self.spacing == "even":
            return even_grid(self.nodes, self.dimensions, EVEN_REACH[self.dimensions])
        if self.spacing == "stretched" and self.nodes > 16:
            return stretched_grid(self.nodes, self.dimensions)
        return product_grid(self.nodes, self.dimensions, self.spacing == "heavy")

    def with_nodes(self, nodes: int) -> Rule:
        return dataclasses.replace(self, nodes=nodes)

    def at_least(self, nodes: int) -> Rule:
        """The same with more nodes, if it is an accurate quadrature with fewer."""
        return self.with_nodes(max(self.nodes, nodes)) if self.nodes and self.accurate else self

    def halved(self) -> Rule | None:
        """With about half the nodes, unless those would be too few."""
        if self.spacing not in ("hermite", "lattice") or not (self.on_lattice or (self.nodes or 0) >= WORTH_HALVING):
            return None
        assert self.nodes is not None
        fewest = lattice.FEWEST[self.dimensions] if self.on_lattice else 0
        nodes = max(self.nodes // 2, fewest if self.nodes >= 1.5 * fewest else 0)
        return dataclasses.replace(self, nodes=nodes, resolution=max(self.resolution, COARSE_RESOLUTION))

    def supersedes(self, other: Rule) -> bool:
        """Whether a climb under `other` should go on. One that began where the rule was poor has stopped short."""
        return self.nodes != other.nodes or self.resolution < other.resolution / 2


def quadrature_rule(dimensions: int, nodes: int | None, heavy_tails: bool = False, may_lattice: bool = True) -> Rule:
    """Without `nodes` the count starts low, to be chosen later. One that is given stays Gauss–Hermite, as in lme4."""
    spacing = "heavy" if heavy_tails else "hermite"
    if nodes is not None:
        return Rule("quadrature", dimensions, nodes, spacing)
    ladder = LADDERS[dimensions]
    if may_lattice and not heavy_tails and dimensions in lattice.FEWEST:
        spacing, ladder = "lattice", lattice.LADDERS[dimensions]
    first = ladder[1 if dimensions > 3 else 4 if heavy_tails else 4 - dimensions]
    return Rule("quadrature", dimensions, first, spacing, ladder)
