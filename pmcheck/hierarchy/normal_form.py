"""The normal form: all that the rest of the package knows about a model.

Row i has the log density `tail(u, data[i])`. Its channels `u` are sums of terms, and term t adds

    design[i, t] × coefficients[t](θ) × z[slot[t]]

to channel `channel[t]`, where z is 1 for slot −1. Every latent z is standard normal. An effect with another law has
an extra row for each element, holding the logarithm of the ratio of its density to the standard normal's.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.parameters import Parameters, thetas
from pmcheck.inputs.formulas.specification import Centring, FormulaText, Specification
from pmcheck.kernels.derivative import derivative, is_quadratic
from pmcheck.kernels.expr import Node, var
from pmcheck.kernels.native import SmoothMap

if TYPE_CHECKING:
    from pmcheck.hierarchy.simulator import Simulator


NO_PREDICTOR = "it needs a predictor for each row, which the general route does not have"
GENERAL_CELLS = 300_000
"""The rows × points for which it runs the user's graph at once. Fewer would leave a loop's steps too little to do."""


def points_at_once(n_rows: int) -> int:
    return max(1, GENERAL_CELLS // n_rows)


@dataclass(frozen=True, eq=False)
class Effect:
    """A free variable of the user's model that is integrated out."""

    name: str
    law: str
    normal: bool
    shape: tuple[int, ...]
    offset: int
    """Where its elements start among all latents."""
    slots: tuple[int, ...]
    slot_names: tuple[str, ...]
    level: np.ndarray
    """The level of each element."""
    level_labels: list[str]
    grouping: str = ""
    """What the user calls its levels: their dimension, or else the effect itself."""
    smooth: bool = False
    """Whether its elements together make one curve, as a spline's do. They are integrated out, but have no grouping."""
    sums_to_zero: bool = False
    extras: tuple[str, ...] = ()
    """Scalar variables with the same law, which are its last levels. In a loop it is one of those itself."""

    @property
    def variables(self) -> list[tuple[str, slice, tuple[int, ...]]]:
        """The name, the latents and the shape of each of the user's variables in it."""
        own = len(self.level) - len(self.extras)
        scalars = [(name, slice(k, k + 1), ()) for k, name in enumerate(self.extras, self.offset + own)]
        shape = self.shape if not scalars else (own,) if own > 1 else ()
        return [(self.name, slice(self.offset, self.offset + own), shape), *scalars]


@dataclass(frozen=True, eq=False)
class Column:
    """One random coefficient: it multiplies `values` in a channel, and is the sum of `loadings[slot] × z[slot]`."""

    name: str
    channel: int
    values: np.ndarray
    """For each row."""
    loadings: dict[int, Node]
    slot: int
    """Its own, after which it is named. The others are those of the coefficients that it is correlated with."""


@dataclass(frozen=True, eq=False)
class ErrorCorrelation:
    """Normal errors that are correlated within blocks of rows. The tail then only names the mean and the response."""

    partners: np.ndarray
    """(rows, width): the rows of each row's block, padded with −1."""
    entry: np.ndarray
    """(rows, width): which of `values` is the covariance with each partner."""
    values: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class GraphDensity:
    """The rows' densities as the user's own graph, where they could not be lowered to a tail."""

    reason: str
    densities: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    """From θ, all latents and the responses, each with a column for each point, to (the user's rows, points).
    Responses that all points share may be given once."""
    laws: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    """The same for the rows of the effects' densities alone."""
    law_latents: np.ndarray
    """The latent of each of those rows."""
    latent_start: np.ndarray
    direct: np.ndarray
    """Whether each θ reaches the rows by another way than through the channels."""


@dataclass(frozen=True)
class Likelihood:
    """The parts of the rows' distribution that a wider model can change. Several observed variables must agree."""

    kind: str | None = None
    """Such as "Poisson": PyMC's name for the distribution inside any censoring or zero inflation."""
    wrapper: str | None = None
    """PyMC's name for what surrounds it, such as "Censored"."""
    predictors: tuple[int, ...] = ()
    """Where the linear predictor stands in the graph of each observed variable, if all have one."""
    scale_name: str | None = None
    """The user's variable for the errors' scale or the dispersion."""
    scale: tuple[int, ...] = ()
    """Its places in θ."""
    spread: tuple[int, ...] = ()
    """Those of all that sets the scale of normal or t errors and has no part in their mean."""
    cutpoints_name: str | None = None
    cutpoints: tuple[int, ...] = ()
    n_categories: int = 0
    is_nominal: bool = False
    """Whether there are three or more categories, without an order."""
    bounds: tuple[float, float] | None = None
    """The floor and the ceiling of a censored law, if all rows have the same."""
    trials: np.ndarray | None = field(default=None, compare=False)
    """Of each response that counts successes."""

    @property
    def is_sequential(self) -> bool:
        """Whether each row is drawn given the one before it."""
        return str(self.kind).startswith("PmcheckSerial")

    @property
    def is_count(self) -> bool:
        return self.kind in ("Poisson", "NegativeBinomial")


@dataclass(frozen=True, eq=False)
class View:
    """Says that a hierarchy's clusters are the levels of one grouping among several. See `groupings.py`."""

    name: str
    slots: tuple[int, ...]
    """Those of the grouping's effects. A grouping that the model omits has none."""
    rows: np.ndarray
    """The whole model's row behind each row here."""
    speaks_for_rows: bool
    """Whether this is the one view in which whatever concerns single rows is tested."""
    parts: tuple[str, ...]
    """The name, or for one grouping by another their two names."""


@dataclass(frozen=True, eq=False)
class Clusters:
    """How the effects tie the rows together."""

    structure: str
    """One of "clustered" (one short latent vector for each cluster), "nested", "crossed" or "regrouped"."""
    start: np.ndarray
    """Cluster k has the rows from `start[k]` to `start[k + 1]`. A crossed model may have a single cluster."""
    labels: list[str]
    index: np.ndarray
    """(rows, slots): the latent in each slot, or −1."""
    latent_of: np.ndarray | None
    """(clusters, slots) for a clustered model or a view: the same by cluster."""
    view: View | None = None

    @functools.cached_property
    def of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))


@dataclass(frozen=True, eq=False)
class Labels:
    """What the user calls the model's parts. No likelihood depends on these."""

    covariates: dict[str, Covariate] = field(default_factory=dict)
    omitted: dict[str, Covariate] = field(default_factory=dict)
    """Factors that the user gave beside the model, and that could be groupings."""
    in_tail: dict[str, Covariate] = field(default_factory=dict)
    """The user's data that enter a nonlinear mean and multiply no coefficient, as time does in a curve of decay."""
    mean_columns: dict[str, np.ndarray] = field(default_factory=dict)
    """Single columns, such as one level of a factor, for users who name one."""
    formula: FormulaText | None = None
    centring: Centring = field(default_factory=dict)
    renamed: dict[str, str] = field(default_factory=dict)
    """The user's name for each grouping whose dimension has another."""
    rows: pd.Index | None = None
    """The user's index, in the user's order."""
    grades: tuple[float, ...] = ()
    """The user's values for ordered categories, unless they are their numbers from 0."""
    success: str | None = None
    """The label that a binary response counts as 1."""
    known_errors: Covariate | None = None
    """The responses' standard errors, where they are given as data, as in a meta-analysis."""
    checksum: int = 0
    """Of the model's `pm.Data` when it was read."""
    held: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The variables that were fixed for the reading, such as a modelled covariate, or a sampled spatial field."""


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A model's numbers, beside its `clusters` and its `labels`.

    Rows are sorted by cluster, and keep the user's order within one.
    """

    parameters: Parameters
    effects: tuple[Effect, ...]
    columns: tuple[Column, ...]

    density: Node | GraphDensity
    """The `tail`, or what stands in for it."""
    n_channels: int
    n_latent_channels: int
    """The channels that hold effects come first."""
    coefficients: tuple[Node, ...]
    channel: np.ndarray
    slot: np.ndarray
    design: np.ndarray
    data: np.ndarray
    response_index: dict[int, np.ndarray]
    """For each data column that holds responses, each row's place in `y`, or −1."""
    observed: np.ndarray
    """Whether each row belongs to the likelihood, and not to an effect's density."""
    y: np.ndarray
    """The responses of all observed variables, end to end, in the user's order."""
    source_row: np.ndarray
    """Each row's place in the user's order."""

    clusters: Clusters
    simulator: Simulator
    predictor: int = 0
    """The channel that is the linear predictor."""
    likelihood: Likelihood = Likelihood()
    correlation: ErrorCorrelation | None = None
    unsimulable: str | None = None
    """Why simulated responses would not follow the likelihood."""
    kinked: bool = False
    """Whether the tail has no second derivative, somewhere that matters. A kink in the mean shows only in a fit."""
    labels: Labels = field(default_factory=Labels)
    views: list[Hierarchy] = field(default_factory=list, init=False, repr=False)
    """The model by each of its groupings, which `groupings.py` makes when they are first needed."""

    def relabelled(self, **labels: Any) -> Hierarchy:
        return dataclasses.replace(self, labels=dataclasses.replace(self.labels, **labels))

    @property
    def general(self) -> GraphDensity | None:
        return self.density if isinstance(self.density, GraphDensity) else None

    @property
    def tail(self) -> Node:
        """An expression in `channels` and `data_variables`."""
        if isinstance(self.density, GraphDensity):
            raise NotApplicable(NO_PREDICTOR)
        return self.density

    def require_smooth(self) -> None:
        """Raises `NotApplicable` unless the tail's own second derivatives are right."""
        if self.kinked:
            raise NotApplicable("it needs a density without a kink")

    def require_rows(self) -> None:
        """Raises `NotApplicable` unless each row has a density of its own, in its own channels."""
        if self.correlation is not None:
            raise NotApplicable("it needs rows that are independent given the effects, and the errors are correlated")
        if self.general:
            raise NotApplicable(NO_PREDICTOR)

    @property
    def observed_names(self) -> str:
        """For a message."""
        return ", ".join(f"`{observed.name}`" for observed in self.simulator.observed) or "the potential"

    @property
    def outside_range(self) -> str:
        """A refusal."""
        family = self.labels.formula and self.labels.formula.family
        return (
            f"Under {f'the {family.link_name}' if family else 'its'} link, likely values of the effects carry the mean "
            f"of {self.observed_names} outside its range. Use a link that cannot, such as the log for amounts and "
            "counts or the logit for chances."
        )

    @property
    def effect_names(self) -> list[str]:
        """The user's variables that are integrated out."""
        return [name for effect in self.effects for name, _, _ in effect.variables]

    @property
    def group_effects(self) -> list[Effect]:
        return [effect for effect in self.effects if not effect.smooth]

    @property
    def n_clusters(self) -> int:
        return len(self.clusters.start) - 1

    @property
    def n_slots(self) -> int:
        return self.clusters.index.shape[1]

    @property
    def slot_names(self) -> list[str]:
        names = {slot: name for e in self.effects for slot, name in zip(e.slots, e.slot_names, strict=True)}
        return [names[slot] for slot in range(self.n_slots)]

    @property
    def n_latents(self) -> int:
        return sum(len(effect.level) for effect in self.effects)

    @property
    def channels(self) -> list[Node]:
        return [var("channel", c) for c in range(self.n_channels)]

    @property
    def data_variables(self) -> list[Node]:
        return [var("data", k) for k in range(self.data.shape[1])]

    @property
    def cluster(self) -> np.ndarray:
        """Each row's cluster."""
        return self.clusters.of_row

    @functools.cached_property
    def to_coefficients(self) -> SmoothMap:
        return SmoothMap(self.coefficients, thetas(len(self.parameters)))

    @functools.cached_property
    def column_sizes(self) -> np.ndarray:
        """The root mean square of each term's column."""
        return np.sqrt(np.einsum("rt,rt->t", self.design, self.design) / len(self.design))

    @property
    def is_continuous(self) -> bool:
        """Whether some response is. Its predictor may then be in the user's units, as a count's is not."""
        return any("float" in observed.dtype for observed in self.simulator.observed)

    @functools.cached_property
    def is_gaussian(self) -> bool:
        """Whether the effects are exactly normal given the data, so that the integral has a closed form."""
        return not self.general and is_quadratic(self.tail, self.channels[: self.n_latent_channels])

    @property
    def has_normal_errors(self) -> bool:
        """Whether the responses are normal given the effects, with the linear predictor as their mean."""
        responses = [self.data_variables[k] for k in self.response_index]
        return self.is_gaussian and is_quadratic(self.tail, [self.channels[0], *responses])

    @functools.cached_property
    def linear_parameters(self) -> list[int]:
        """The θ that enter the linear predictor's mean linearly, and nothing else."""
        in_mean = (self.channel == 0) & (self.slot < 0) & (not self.general)
        elsewhere = {v for c, inside in zip(self.coefficients, in_mean, strict=True) if not inside for v in c.variables}
        mean = [c for c, inside in zip(self.coefficients, in_mean, strict=True) if inside]
        return [
            j
            for j, v in enumerate(thetas(len(self.parameters)))
            if v not in elsewhere and any(v in c.variables for c in mean) and _is_linear(mean, v)
        ]

    @functools.cached_property
    def idle_parameters(self) -> list[int]:
        """The θ that the likelihood does not read: an element that is overwritten, or a part of a prior alone."""
        read = {v for node in (*self.coefficients, *getattr(self.correlation, "values", ())) for v in node.variables}
        return [j for j, v in enumerate(thetas(len(self.parameters))) if v not in read and not self.general]

    @property
    def grouping(self) -> str:
        """The user's name for the clusters."""
        return (
            self.clusters.view.name
            if self.clusters.view
            else min(self.group_effects, key=lambda e: len(e.level_labels)).grouping
        )

    @property
    def own_slots(self) -> list[int]:
        """In a view those of its grouping, and otherwise all."""
        return list(self.clusters.view.slots if self.clusters.view else range(self.n_slots))

    @property
    def speaks_for_rows(self) -> bool:
        return self.clusters.view is None or self.clusters.view.speaks_for_rows

    def in_users_order(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row here to one for each observed row, as the user gave them."""
        return values[self.observed][np.argsort(self.source_row[self.observed])]

    def from_users_order(self, values: np.ndarray) -> np.ndarray:
        """The way back. Rows that hold an effect's density get zero."""
        by_row = np.zeros((len(self.design), *values.shape[1:]))
        by_row[self.observed] = values[self.source_row[self.observed]]
        return by_row

    def written(self, before: Specification) -> Specification:
        """What a copy of the model should remember, given what the model did."""
        labels = self.labels
        covariates, omitted = (
            {n: c.column(self) for n, c in own.items()} for own in (labels.covariates, labels.omitted)
        )
        return dataclasses.replace(
            before,
            covariates=covariates,
            row_labels=labels.rows,
            omitted=omitted,
            formula=labels.formula,
            centring=labels.centring,
        )

    def data_for(self, y: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The data columns of some rows, with other responses in place."""
        data = np.array(self.data[rows])
        for column, index in self.response_index.items():
            data[:, column] = np.where(index[rows] >= 0, y[index[rows]], data[:, column])
        return data


def _is_linear(nodes: Sequence[Node], variable: Node) -> bool:
    return not any(d.variables for d in derivative(nodes, variable))
