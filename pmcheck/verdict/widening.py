"""`pmcheck.widen`: from the user's model and some changes, or their saved form, to the wider model."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pmcheck import families, parallel
from pmcheck.bayes.export import exported_fit, to_model
from pmcheck.changes.change import Change
from pmcheck.changes.effects import ChangeFamily
from pmcheck.changes.saved import from_record
from pmcheck.display import progress
from pmcheck.display.files import FORMAT
from pmcheck.editing.editor import editable
from pmcheck.editing.rebuild import handed_out
from pmcheck.errors import DataError, NotApplicable, UnsupportedModelError
from pmcheck.estimation.climbing import ascend
from pmcheck.estimation.diagnosis import Estimate
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.fitting import fit_hierarchy, with_family
from pmcheck.graph.read.model import read_model
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.models import resolve_model
from pmcheck.integration.choose import choose_integrator
from pmcheck.verdict.extra_covariates import given_covariates
from pmcheck.verdict.findings import Finding
from pmcheck.verdict.mended import Mending
from pmcheck.verdict.takeaways import model_record, named_family
from pmcheck.verdict.wider import applied

MAX_BYTES = 50_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class _Request:
    changes: list[Change]
    what: str = "These changes"
    model: Any = None
    """The `model_record` of the model that they were found for, if that is known."""
    findings: Sequence[Finding] = ()
    """They know the values of any covariates that were given beside the model."""


def _loaded(path: Path) -> Any:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise DataError(f"{path} is too large to be a mending's JSON.")
        return json.loads(path.read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except DataError:
        raise
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is damaged, or is not JSON: {error}.") from None


def _changes(records: Sequence[Any], what: str) -> list[Change]:
    try:
        return [own if isinstance(own, Change) else from_record(own, k) for k, own in enumerate(records, 1)]
    except ValueError as error:
        raise DataError(f"{what} cannot be read: {error}.") from None


def _saved(saved: Any, what: str) -> _Request:
    """What `Mending.to_dict` or `Finding.to_dict` gave."""
    if not isinstance(saved, Mapping) or not {"steps", "advice"} & set(saved):
        raise DataError(f"{what} is not the JSON of a mending or of a finding.")
    if saved.get("format", FORMAT) != FORMAT:
        raise DataError(f"{what} has the format {saved['format']!r:.20}, and this release of pmcheck reads {FORMAT}.")
    if "changes" not in saved:
        raise DataError(
            f"{what} holds no changes, since an earlier release of pmcheck saved it. Mend the model again, with the "
            "seed in that file, and save the result."
        )
    if not isinstance(saved["changes"], list) or not isinstance(saved.get("model"), Mapping):
        raise DataError(f"{what} is damaged: it needs a list under `changes`, and the `model` that they are for.")
    if "advice" in saved and not saved["changes"]:
        raise UnsupportedModelError(f"{what} is of a finding that has no wider model.")
    return _Request(_changes(saved["changes"], what), what, saved["model"])


def _request(given: Any) -> _Request:
    if isinstance(given, str | os.PathLike):
        return _saved(_loaded(Path(given).expanduser()), str(given))
    if isinstance(given, Mending):
        return _Request(list(given.changes), "This mending", model_record(given.first), given.findings)
    if isinstance(given, Mapping):
        return _saved(given, "This dictionary")
    items = [given] if isinstance(given, Finding | Change) else given
    if not isinstance(items, list | tuple):
        raise DataError(
            f"changes must be changes, findings, a mending or the path of its JSON, not {type(given).__name__}."
        )
    if not items or not all(isinstance(item, Finding) for item in items):
        return _Request(_changes(items, "The list of changes"))
    for finding in (finding for finding in items if not finding.changes):
        raise UnsupportedModelError(f"There is no wider model for `{finding.kind}`. {finding.advice}")
    changes = dict.fromkeys(change for finding in items for change in finding.changes)
    return _Request(list(changes), "This finding", model_record(items[0].widener.fit), items)


def _require_same_model(request: _Request, hierarchy: Hierarchy) -> None:
    ours = model_record(hierarchy)
    for key, own in ours.items():
        theirs = request.model.get(key)
        if isinstance(own, float) and isinstance(theirs, int | float):
            same = math.isclose(own, theirs, rel_tol=1e-6, abs_tol=1e-6 * ours["response_sd"])
        else:
            same = own == theirs
        if not same:
            raise DataError(
                f"{request.what} belongs to another model or to other data: its `{key}` is {theirs!r:.200}, and this "
                f"model's is {own!r:.200}. To apply the changes all the same, pass their list alone."
            )


def _in_family(source: Any, hierarchy: Hierarchy, change: ChangeFamily) -> Fitted:
    normal = fit_hierarchy(choose_integrator(hierarchy), source=source)
    fit = with_family(normal, named_family(families.get(change.family), change.effects, hierarchy))
    known, own = dict(change.estimate), hierarchy.parameters
    if set(known) != set(fit.parameters.names):
        return fit
    start = np.array([known[name] for name in fit.parameters.names])
    objective = fit.estimate.objective.afresh()
    optimum = ascend(objective, np.r_[own.from_declared(start[: len(own)]), start[len(own) :]])
    if not optimum.converged or abs(optimum.value - fit.estimate.optimum.value) < 1e-3:
        return fit
    return dataclasses.replace(fit, estimate=Estimate(objective, optimum, optimum.theta))


def widen(model: Any, changes: Any, *, covariates: Any = None) -> Any:
    """Build a wider model again from the user's own, in this process or in another.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The model that was checked. It is not changed.
    changes : Mending, Finding, path, dict or list
        A mending, a finding or a list of findings; the JSON of one of those, as a path or a dictionary; or the
        `changes` themselves, also as JSON holds them. Only the last can be applied to another model or to other data.
    covariates : DataFrame or dict of arrays, optional
        As for `check`. JSON holds no data, so give again any that a change names and that the model does not hold.

    Returns
    -------
    pymc.Model
        As from `Mending.to_model`. Nothing is fitted, unless a change gives the effects another family.

    Raises
    ------
    DataError
        If the changes belong to another model, or their file is damaged or holds none.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> saved = pmcheck.check(model, "slope", bootstrap=0, random_seed=1).findings[0].to_dict()
    >>> print(round(pmcheck.fit(pmcheck.widen(model, saved)).loglik, 2))
    -875.97
    """
    request = _request(changes)
    source, unsimulable = resolve_model(model)
    if isinstance(changes, Mending | Finding):
        fit = changes.first if isinstance(changes, Mending) else changes.widener.fit
        if fit.route == "draws" and fit.source is source:  # only its draws can read this model
            return changes.to_model()
    steps = request.changes
    if (known := exported_fit(source)) and (family := known.integrator.family):
        source, steps = known.source, [ChangeFamily(known.re_family, tuple(family.effect_names)), *steps]
    effects = request.model.get("effects") if request.model else None
    is_known = isinstance(effects, list) and all(
        isinstance(name, str) and name in source.named_vars for name in effects
    )
    with progress.stage("Widening"), parallel.one_thread(), np.errstate(all="ignore"):
        hierarchy = read_model(source, effects if is_known and effects else None, unsimulable)
        if request.model is not None:
            _require_same_model(request, hierarchy)
        given: dict[str, np.ndarray] = {}
        for finding in request.findings:
            hierarchy = _with_covariates_of(hierarchy, finding)
            given |= finding.weighed.rival.given
        if covariates is not None:
            hierarchy = hierarchy.relabelled(**given_covariates(hierarchy, source, covariates))
        for number, change in enumerate(request.changes, 1):
            if not isinstance(change, ChangeFamily):
                try:
                    source, effects = applied(editable(source, hierarchy), [change], given)
                except NotApplicable as reason:
                    raise DataError(
                        f"{request.what}: change {number} ({change.kind}) cannot be made, because {reason}."
                    ) from None
                hierarchy = read_model(source, effects, hierarchy.unsimulable)
        if asked := [change for change in steps if isinstance(change, ChangeFamily)]:
            return to_model(_in_family(source, hierarchy, asked[-1]))
        return handed_out(source, hierarchy, hierarchy.y, {})


def _with_covariates_of(hierarchy: Hierarchy, finding: Finding) -> Hierarchy:
    """The covariates that a finding's model was given, where this one does not have them."""
    theirs = finding.widener.fit.hierarchy
    labels = {}
    for kind in ("covariates", "omitted"):
        given = getattr(theirs.labels, kind).items()
        labels[kind] = {name: type(own).from_table(hierarchy, name, own.column(theirs)) for name, own in given}
        labels[kind] |= getattr(hierarchy.labels, kind)
    return hierarchy.relabelled(**labels)
