"""Read a PyMC model into a `Hierarchy`."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.errors import DataError, IdentifiabilityWarning, PmcheckError, UnsupportedModelError
from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.read import anatomy, verify
from pmcheck.graph.read.assemble import assemble
from pmcheck.graph.read.correlated import correlated_rows, sorted_correlation
from pmcheck.graph.read.general import general_rows
from pmcheck.graph.read.layout import FlatVariables
from pmcheck.graph.read.rows import Rows, cut
from pmcheck.graph.read.starts import valid_start
from pmcheck.graph.read.tensors import READING_ERRORS, Tensor, Term, Unreadable
from pmcheck.graph.refusals import refuse_early
from pmcheck.graph.variables import Random, Variables, arguments_of, builds_graphs, element_labels
from pmcheck.hierarchy import naming
from pmcheck.hierarchy import terms as user_terms
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.normal_form import ErrorCorrelation, Hierarchy, Labels
from pmcheck.hierarchy.origins import centred
from pmcheck.hierarchy.parameters import ParameterBlock, Parameters, thetas
from pmcheck.hierarchy.rows import has_kink
from pmcheck.hierarchy.simulator import Observed, Simulator
from pmcheck.inputs.formulas.specification import CENTRED, Specification, data_checksum, shifted_intercepts
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI
from pmcheck.kernels.expr import Node, evaluate, total
from pmcheck.kernels.native import compiles

UNREAD = "The priors were not read."


@builds_graphs
def read_model(
    model: pm.Model,
    effects: Sequence[str] | str | None = None,
    unsimulable: str | None = None,
    sketch: bool = False,
    held: Mapping[str, np.ndarray] | None = None,
) -> Hierarchy:
    """The model in normal form, confirmed against its own `logp`. What cannot be lowered goes the general route.

    Raises `UnsupportedModelError`, naming the variable, for anything that is not understood. A `sketch` is a copy that
    pmcheck has built only to maximise its likelihood, so its priors are not read. The variables in `held` are fixed.
    """
    refuse_early(model, held or ())
    layout = FlatVariables(Variables(model).holding(held or {}), effects)
    reader = _Reader(layout, sketch)
    try:
        if not compiles():
            raise _NotLowered("pmcheck's compiler could not be set up on this machine")
        hierarchy = reader.fast()
    except _NotLowered as obstacle:
        try:
            hierarchy = reader.general(str(obstacle))
        except Unreadable as error:
            raise obstacle.refusal(error) from None
        except DataError as error:
            raise obstacle.fault or error from None
    if not layout.variables.held and (idle := [v.name for v in layout.unused if not v.name.endswith("_unobserved")]):
        message = f"The likelihood does not depend on {', '.join(f'`{name}`' for name in idle)}; left out."
        warnings.warn(message, IdentifiabilityWarning, stacklevel=3)
    hierarchy = reader.with_terms(hierarchy)
    unsimulable = unsimulable or verify.why_unsimulable(hierarchy, list(layout.terms))
    return centred(dataclasses.replace(hierarchy, unsimulable=unsimulable, kinked=has_kink(hierarchy)))


class _NotLowered(Exception):
    """Why the fast route cannot take a model. `fault` is what to raise if the general route cannot either."""

    def __init__(self, reason: str, fault: PmcheckError | None = None) -> None:
        super().__init__(reason)
        self.fault = fault

    def refusal(self, error: Unreadable) -> PmcheckError:
        return self.fault or UnsupportedModelError(
            f"pmcheck cannot use this model. The fast route does not apply, because {self}. Nor does the general "
            f"route, because {error}."
        )


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except PmcheckError:
        raise
    except Unreadable as error:
        raise _NotLowered(f"`{name}` {str(error).removeprefix('it ')}") from None
    except READING_ERRORS as error:
        raise _NotLowered(f"the density of `{name}` could not be lowered ({error})") from error


def _has_edge(value: np.ndarray, part: slice) -> list[bool]:
    """For each θ of a transformed variable, whether its value bends with it.

    One that only adds to it is in the user's units and has no edge, as the lower entries of a Cholesky factor are.
    """
    n = part.stop - part.start
    bases = np.sin(np.arange(1.0, 2 * n + 1)).reshape(2, n, 1)
    points = bases + np.eye(n, n + 1)  # each θ moved by 1, and then none
    at = dict(zip(thetas(part.stop)[part], points.swapaxes(0, 1), strict=True))
    if not all(node.variables <= at.keys() for node in value.flat):  # its range depends on other parameters
        return [True] * n
    values = np.array([np.broadcast_to(each, (2, n + 1)) for each in evaluate(value.flat, at)])
    changes = values[..., :-1] - values[..., -1:]
    return (~np.isclose(changes[:, 0], changes[:, 1], atol=1e-9 * np.abs(changes).max()).all(axis=0)).tolist()


class _Reader:
    def __init__(self, layout: FlatVariables, sketch: bool) -> None:
        self.sketch = sketch
        self.layout = layout
        self.variables = layout.variables
        self.observed = layout.observed
        self.effects = layout.effects
        self.interpreter = layout.interpreter()
        self.algebra = self.interpreter.algebra
        names = {v.name for v in layout.free}
        centring = self.variables.written.centring
        self.centring = {name: terms for name, terms in centring.items() if names >= {name, *terms}}

    def _density(self, v: Random, extra: Variable | None = None) -> Tensor:
        graph = v.log_density
        upstream = set(ancestors([v.law]))
        whole = set(ancestors([graph]))
        if not any(a.owner and a not in whole for a in v.arguments) or any(a.owner for a in upstream & whole):
            self.interpreter.sealed |= whole - upstream
        density = self.interpreter.tensor(graph)
        if extra is None:
            return density
        return self.algebra.combine(lambda a, b: a + b, [density, self.interpreter.tensor(extra)], sealed=True)

    def _rows(self) -> list[Rows]:
        blocks = []
        for v in self.observed:
            with _reading(v.name):
                if v.start.size:
                    blocks.append(cut(self.algebra, v.name, self._density(v)))
        for name, graph in self.layout.terms.items():
            while graph.owner and type(graph.owner.op).__name__ in ("Sum", "ViewOp"):
                graph = graph.owner.inputs[0]
            with _reading(name):
                blocks.append(cut(self.algebra, name, self.interpreter.tensor(graph)))
        return blocks

    def _laws(self, blocks: Sequence[Rows]) -> list[Rows]:
        """Rows for the densities of effects that are not normal, for the elements that some row uses."""
        laws: list[Rows] = []
        for v, (part, _) in reversed(list(zip(self.effects, self.layout.latent_parts, strict=True))):
            if not v.is_normal:
                touched = [t.latent.ravel() for b in [*blocks, *laws] for terms in b.latent for t in terms]
                used = np.intersect1d(np.concatenate(touched), np.arange(part.start, part.stop)) - part.start
                with _reading(v.name):
                    self.interpreter.sealed |= set(ancestors([v.log_jacobian])) - set(ancestors([v.law]))
                    z = self.interpreter.tensor(v.unconstrained)
                    ratio = self.algebra.combine(
                        lambda density, z: density + 0.5 * z * z + LOG_ROOT_TWO_PI,
                        [self._density(v, v.log_jacobian), z],
                        sealed=True,
                    )
                    laws.append(cut(self.algebra, v.name, self.algebra.gather(ratio, used), observed=False))
        return laws

    def _nodes(self, graph: Variable) -> np.ndarray:
        return self.algebra.to_nodes(self.interpreter.tensor(graph))

    def _log_prior(self) -> Node | str:
        graphs = {name: g for name, g in self.variables.potentials.items() if name not in self.layout.terms}
        terms: list[Node] = []
        for name, graph in ({v.name: v for v in self.layout.free} | graphs).items():
            try:
                terms += list(self._nodes(graph.log_density if isinstance(graph, Random) else graph).flat)
            except READING_ERRORS as error:
                return f"pmcheck cannot evaluate the prior `{name}`: {error}."
        return total(terms)

    def _log_jacobian(self) -> Node | str:
        for name, graph in self.variables.potentials.items():
            if idle := set(self.variables.parents([graph])) & set(self.layout.unused):
                return f"The potential `{name}` depends on `{idle.pop().name}`, which the likelihood does not."
        terms: list[Node] = []
        for v in self.layout.free:
            try:
                terms += list(self._nodes(v.log_jacobian).flat)
            except READING_ERRORS as error:
                return f"pmcheck cannot evaluate the Jacobian of `{v.name}`: {error}."
        return total(terms)

    def _parameters(self) -> Parameters:
        names: list[str] = []
        blocks = []
        bounded = []
        reported: dict[str, Node] = {}
        own_scale: dict[str, Node] = {}
        values = {}
        for v in self.layout.free:
            with _reading(v.name):
                values[v.name] = self._nodes(v.value)[None]
        as_reported = shifted_intercepts(values, self.centring, -1)
        for v, (part, shape) in zip(self.layout.free, self.layout.parameter_parts, strict=True):
            value = values[v.name].reshape(v.start.shape)
            with _reading(v.name):
                reported_value = as_reported[v.name].reshape(v.start.shape)
                shown = {v.name.removesuffix(CENTRED) if v.name in self.centring else v.name: reported_value}
                if v.kind == "LKJCholeskyCov" and f"{v.name}_stds" in self.variables.deterministics:
                    derived = (f"{v.name}_stds", f"{v.name}_corr")
                    shown = {name: self._nodes(self.variables.deterministics[name]) for name in derived}
            for name, nodes in shown.items():
                labels = element_labels(name, self.variables.axis_labels(name, nodes.shape))
                square = v.kind.startswith("LKJ") and nodes.ndim == 2
                for label, (at, node) in zip(labels, np.ndenumerate(nodes), strict=True):
                    if node.variables and (not square or at[0] > at[1] or name == v.name):
                        reported[label] = node
            raw = self._nodes(v.unconstrained)
            labels = element_labels(
                v.name, v.labels if value.shape == shape else [list(map(str, range(n))) for n in shape]
            )
            names += labels
            own_scale.update(zip(labels, (reported_value if value.shape == shape else raw).flat, strict=True))
            bounded += _has_edge(value, part) if v.transformed else [False] * len(labels)
            blocks.append(ParameterBlock(v.name, part, shape, value))
        return Parameters(
            names,
            self.layout.start,
            np.array(bounded, dtype=bool),
            tuple(blocks),
            reported,
            own_scale,
            UNREAD if self.sketch else self._log_prior(),
            UNREAD if self.sketch else self._log_jacobian(),
        )

    def _residual_scales(self) -> dict[str, Node]:
        scales = {}
        for v in self.observed:
            if v.kind == "Normal":
                terms: Sequence[Term] = ()
                with contextlib.suppress(*READING_ERRORS):
                    terms = self.algebra.terms(self.interpreter.tensor(v.arguments[1])) or ()
                if len(terms) == 1 and all(array.ndim == 0 for array in terms[0]):
                    scales[f"{v.name} errors"] = self.algebra.features[int(terms[0].feature)]
        return scales

    def _place(self, v: Random, part: slice) -> Observed:
        place = np.arange(part.start, part.stop).reshape(v.start.shape)
        name = v.name.removesuffix("_observed")
        missing = [u for u in self.layout.unused if u.name == f"{name}_unobserved"]
        if not missing or name not in self.variables.deterministics:
            return Observed(v.name, place, v.value.dtype)
        given = {u.value: u.start for u in self.variables.free} | {v.value: place}
        given[missing[0].value] = np.full(missing[0].start.shape, -1)
        (whole,) = Program(list(given), [self.variables.deterministics[name]])(*given.values())
        return Observed(name, whole.astype(int), v.value.dtype)

    def _means(self, grades: Sequence[float] = ()) -> Program | None:
        means = [anatomy.mean_of(v.law, grades) for v in self.observed]
        if not means or any(mean is None for mean in means):
            return None
        try:
            return self.layout.over_draws(
                [pt.broadcast_to(m, v.start.shape) for m, v in zip(means, self.observed, strict=True)]
            )
        except (KeyError, ValueError):  # one response is a covariate of another, or the mean has another shape
            return None

    def _simulator(self) -> Simulator:
        drawn = [*self.observed, *(v for v in self.effects if not v.is_normal)]
        parts = self.layout.response_parts
        return Simulator(
            self.layout.program([v.value for v in self.observed], drawn),
            self.layout.program([v.value for v in self.effects]),
            self.layout.parameter_parts,
            self.layout.latent_parts,
            tuple(self._place(v, part) for v, (part, _) in zip(self.observed, parts, strict=True)),
            self._means(),
            self._means(grades) if (grades := self.variables.written.grades) else None,
        )

    def _row_labels(self, hierarchy: Hierarchy) -> pd.Index:
        """A row keeps its label, or its number, when others are left out for a missing response."""
        simulator = hierarchy.simulator
        if not simulator.observed or hierarchy.observed.sum() != len(hierarchy.y):
            return pd.RangeIndex(hierarchy.observed.sum())
        labels = self.variables.cell_labels(simulator.observed[0].name, simulator.n_cells)
        return labels if len(labels) == len(hierarchy.y) else labels[simulator.positions]

    def _known_errors(self, hierarchy: Hierarchy, named: Mapping[str, np.ndarray]) -> Covariate | None:
        """Under the name of the data that hold them."""
        errors = self.layout.known_errors(self.observed[0]) if len(self.observed) == 1 else None
        if errors is None or np.ptp(errors) == 0 or len(errors) != hierarchy.observed.sum():
            return None
        values = hierarchy.from_users_order(errors)
        table = self.variables.written.table
        written = [table.parsed.errors.text] if table and table.parsed.errors else []
        names = [*written, *(name for name, data in named.items() if np.allclose(data, values)), "standard error"]
        return Covariate.of(hierarchy, names[0], values)

    def with_terms(self, hierarchy: Hierarchy) -> Hierarchy:
        """The user's terms: as a formula wrote them, or else as the columns of the mean show them."""
        named = user_terms.named_by_row(hierarchy, self.variables.columns())
        columns = user_terms.mean_columns(hierarchy, named)
        n_rows = int(hierarchy.observed.sum())
        written = self.variables.written
        checksum = data_checksum(self.variables.model)
        if written.row_labels is None or len(written.row_labels) != n_rows:
            covariates = user_terms.recovered(hierarchy, columns, named)
            written = Specification(row_labels=self._row_labels(hierarchy))
        else:
            covariates = {name: Covariate.from_table(hierarchy, name, v) for name, v in written.covariates.items()}
        errors = self._known_errors(hierarchy, named)
        if errors and not any(
            user_terms.same_column(errors.values, c.values, hierarchy.observed) for c in covariates.values()
        ):
            covariates[errors.name] = errors
        labels = Labels(
            known_errors=errors,
            success=self.variables.written.success,
            renamed=written.renamed,
            covariates={name: c for name, c in covariates.items() if np.ptp(c.values[hierarchy.observed]) > 0},
            omitted={name: Covariate.from_table(hierarchy, name, v) for name, v in written.omitted.items()},
            in_tail=user_terms.in_tail(hierarchy, columns, named),
            mean_columns={column.name: column.values for column in columns},
            formula=written.formula,
            centring=self.centring,
            rows=written.row_labels,
            grades=self.variables.written.grades,
            checksum=checksum,
            held=self.variables.held,
        )
        effects = (
            dataclasses.replace(e, grouping=written.renamed.get(e.grouping, e.grouping)) for e in hierarchy.effects
        )
        return dataclasses.replace(hierarchy, effects=tuple(effects), labels=labels)

    def _hierarchy(self, fields: dict[str, Any], correlation: ErrorCorrelation | None = None) -> Hierarchy:
        try:
            parameters = self._parameters()
        except _NotLowered as obstacle:
            raise UnsupportedModelError(f"pmcheck cannot read a parameter's transform: {obstacle}.") from None
        return Hierarchy(
            parameters=parameters, columns=(), simulator=self._simulator(), correlation=correlation, **fields
        )

    def _confirmed(self, hierarchy: Hierarchy) -> Hierarchy:
        hierarchy = dataclasses.replace(hierarchy, columns=naming.random_columns(hierarchy))
        canonical = naming.canonical(hierarchy, self._residual_scales())
        parameters = dataclasses.replace(hierarchy.parameters, canonical=canonical, start=valid_start(hierarchy))
        hierarchy = dataclasses.replace(hierarchy, parameters=parameters)
        verify.same_density(hierarchy, self.variables, self.effects, list(self.layout.terms), self.sketch)
        verify.has_intercepts(hierarchy)
        return hierarchy

    def fast(self) -> Hierarchy:
        layout = self.layout
        correlation = None
        if any(v.kind.endswith("MvNormal") for v in self.observed):
            with _reading(next(v.name for v in self.observed if v.kind.endswith("MvNormal"))):
                if len(self.observed) > 1 or layout.terms or not all(v.is_normal for v in self.effects):
                    raise Unreadable(
                        "it has correlated errors beside other likelihoods, or effects that are not normal"
                    )
                rows, correlation = correlated_rows(self.observed[0], self.interpreter, self.variables)
                blocks = [rows]
        else:
            blocks = self._rows()
            blocks += self._laws(blocks)
        links = correlation.partners if correlation else None
        hierarchy = self._hierarchy(assemble(blocks, self.effects, self.algebra.features, layout.y, links), correlation)
        if (row := verify.undefined_row(hierarchy)) is not None:  # such as 1 / dose, which a density may yet survive
            name = f"`{blocks[np.searchsorted(np.cumsum([block.size for block in blocks]), row, 'right')].name}`"
            fault = DataError(f"A covariate of {name} is missing or infinite, first in row {row}. Drop such rows.")
            raise _NotLowered(f"a term of {name} is infinite in row {row}", fault)
        if hierarchy.observed.sum() == len(layout.y) and not layout.terms:
            with np.errstate(all="ignore"):
                censored = (anatomy.base_law(v.law) for v in self.observed if v.kind == "Censored")
                for argument in (argument for law in censored for argument in arguments_of(law)):
                    with contextlib.suppress(*READING_ERRORS):
                        self.interpreter.tensor(argument)  # PyMC builds this density from a copy of the graph
                values = self.interpreter.values
                hierarchy = anatomy.with_anatomy(hierarchy, self.variables, values, self.algebra, layout.program)
        return self._confirmed(dataclasses.replace(hierarchy, correlation=sorted_correlation(correlation, hierarchy)))

    def general(self, reason: str) -> Hierarchy:
        """Raises `Unreadable` if the model has no independent clusters, or cannot be run."""
        try:
            with np.errstate(all="ignore"):
                blocks, general, pairs, features = general_rows(self.layout, reason)
        except (*READING_ERRORS, FloatingPointError) as error:
            raise error if isinstance(error, Unreadable) else Unreadable(f"it could not be run ({error})") from error
        fields = assemble(blocks, self.effects, features, self.layout.y, pairs=pairs)
        if fields["clusters"].structure != "clustered":
            raise Unreadable("it needs two or more independent clusters, each with one level of every effect")
        return self._confirmed(self._hierarchy(fields | {"density": general}))
