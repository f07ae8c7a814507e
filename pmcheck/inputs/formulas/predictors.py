"""The PyMC variables and the linear predictor for one side of a formula."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmcheck.errors import DataError
from pmcheck.inputs.formulas import priors
from pmcheck.inputs.formulas.columns import Columns
from pmcheck.inputs.formulas.design import Design, design, distinct, grouping
from pmcheck.inputs.formulas.expressions import evaluate_numbers
from pmcheck.inputs.formulas.terms import Side, Term, label
from pmcheck.limits import MAX_MATRIX, MAX_SLOTS


def free_name(name: str, *reserved: str) -> str:
    """``name``, changed only if PyMC would refuse it or the open model already uses it."""
    model = pm.modelcontext(None)
    name = name.replace("/", " over ").replace("::", "__").strip(":") or "_"
    taken = {*model.named_vars, *model.coords, *reserved, "chain", "draw", "__sample__"}
    return distinct([*taken, name])[-1]


@dataclass
class Builder:
    """Adds variables to the open model. The sides of a formula share a grouping's dimension."""

    columns: Columns
    reserved: tuple[str, ...]
    """Names that variables will need later."""
    renamed: dict[str, str] = field(default_factory=dict)
    """The user's name for each grouping whose dimension could not take it."""
    sizes: dict[str, int] = field(default_factory=dict)
    """The number of parameters in each array that has been added. Effects have none."""
    _groupings: dict[frozenset[Any], tuple[str, Any]] = field(default_factory=dict)
    _n_effects: int = 0

    def predictor(
        self,
        side: Side,
        fixed: Design,
        level: float,
        unit: float,
        first: int = 0,
        part: str = "",
        centre_offset: bool = False,
    ) -> Any:
        """The sum of the offsets, the columns of `fixed` from `first` on, and the effects.

        `level` is a typical value of it, and `unit` a large change. `part` goes into the names.
        """
        suffix = f"_{part}" if part else ""
        offset = sum((evaluate_numbers(node, self.columns) for node in side.offsets), np.zeros(len(self.columns)))
        offset -= offset.mean() * centre_offset
        terms = [pt.constant(offset)] if side.offsets else []
        if len(fixed.labels) > first:
            terms.append(self._fixed_effects(fixed, level - offset.mean(), unit, first, suffix))
        for group, designs in self._blocks(side).items():
            terms += self._random_effects(group, label(group) + suffix, designs, unit)
        return sum(terms[1:], terms[0]) if terms else pt.constant(offset)

    def _blocks(self, side: Side) -> dict[Term, list[Design]]:
        """For each grouping, the designs of its independent blocks of effects."""
        blocks: dict[Term, list[Design]] = {}
        for term in dict.fromkeys(side.random):
            group = next((known for known in blocks if set(known) == set(term.group)), term.group)
            block = design(term.predictor, self.columns)
            self._n_effects += len(block.labels)
            if len(block.labels) > MAX_MATRIX:
                raise DataError(
                    f"`{label(group)}` has {len(block.labels)} correlated effects, and the limit is {MAX_MATRIX}. "
                    "The levels of a factor f can share one variance, as in (1 | id:f)."
                )
            if self._n_effects > MAX_SLOTS:
                raise DataError(f"The formula gives each row more than {MAX_SLOTS} effects, which is the limit.")
            blocks.setdefault(group, []).append(block)
        return blocks

    def _fixed_effects(self, fixed: Design, level: float, unit: float, first: int, suffix: str) -> Any:
        means = priors.coefficient_means(fixed, level)
        scales = priors.WIDTH * priors.coefficient_scales(fixed, unit)
        pm.modelcontext(None).add_coord(dim := free_name(f"term{suffix}"), fixed.labels[first:])
        beta = pm.Normal(free_name(f"beta{suffix}"), means[first:], scales[first:], dims=dim)
        self.sizes[beta.name] = len(fixed.labels) - first
        return pt.constant(np.ascontiguousarray(fixed.matrix[:, first:]), name=f"X{suffix}") @ beta

    def _dimension(self, group: Term) -> tuple[str, Any]:
        """The name of a grouping's dimension, and each row's place along it."""
        if frozenset(group) not in self._groupings:
            clusters = grouping(group, self.columns)
            pm.modelcontext(None).add_coord(dim := free_name(label(group), *self.reserved), clusters.levels)
            if dim != label(group):
                self.renamed[dim] = label(group)
            index = pt.constant(clusters.codes)  # pytensor would loop over a NumPy index in Python
            self._groupings[frozenset(group)] = dim, index
        return self._groupings[frozenset(group)]

    def _random_effects(self, group: Term, name: str, blocks: list[Design], unit: float) -> list[Any]:
        """What each effect of one grouping adds to the linear predictor."""
        dim, index = self._dimension(group)
        labels = distinct([name for block in blocks for name in block.labels])
        scales = [priors.coefficient_scales(block, unit) for block in blocks]
        if len(labels) == 1:
            sd = pm.HalfNormal(free_name(f"sd_{name}"), scales[0][0])
            effect = (self._standard_effects(name, dim) * sd)[index]
            return [effect if blocks[0].intercept else effect * blocks[0].matrix[:, 0]]

        pm.modelcontext(None).add_coord(effect_dim := free_name(f"{name}_effect"), labels)
        z = self._standard_effects(name, dim, effect_dim)
        if len(blocks) == len(labels):
            sd = pm.HalfNormal(free_name(f"sd_{name}"), np.concatenate(scales), dims=effect_dim)
            self.sizes[sd.name] = len(labels)
            effects = z * sd
        else:
            effects = z @ self._cholesky(name, scales).T
        slopes = [column for block in blocks for column in block.matrix.T]
        return [effects[index, j] if (x == 1).all() else effects[index, j] * x for j, x in enumerate(slopes)]

    def _standard_effects(self, name: str, *dims: str) -> Any:
        z = pm.Normal(free_name(f"z_{name}"), dims=dims)
        self.sizes[z.name] = 0
        return z

    def _cholesky(self, name: str, scales: list[np.ndarray]) -> Any:
        """The Cholesky factor of the effects' covariance, with one block on the diagonal for each term."""
        factors = []
        for scale in scales:
            if len(scale) == 1:
                factors.append(pm.HalfNormal(free_name(f"sd_{name}"), scale[0])[None, None])
            else:
                packed = free_name(f"chol_{name}")
                factors.append(pm.LKJCholeskyCov(packed, n=len(scale), eta=1, sd_dist=pm.HalfNormal.dist(scale))[0])
                self.sizes[packed] = len(scale) * (len(scale) + 1) // 2
        return factors[0] if len(factors) == 1 else pt.linalg.block_diag(*factors)
