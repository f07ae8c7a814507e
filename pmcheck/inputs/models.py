"""Finding the ``pm.Model`` in whatever the user passes: a model, a Bambi model, a ``with`` block or a file."""

import contextlib
import copy
import dataclasses
import re
import runpy
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.inputs.formulas.columns import Columns
from pmcheck.inputs.formulas.specification import Centring, FormulaTable, FormulaText, Specification, attach, describe
from pmcheck.inputs.formulas.terms import expand

_SMOOTH = re.compile(r"hsgp\(\s*(\w+)[^()]*\)")
"""Bambi's smooth term, and its first covariate, which the causes try like any other."""
_WEIGHTED = "Bambi's weighted() draws new responses without the weights"


def resolve_model(obj: object) -> tuple[pm.Model, str | None]:
    """The PyMC model behind ``obj``, and the reason, if any, why its responses cannot be simulated faithfully.

    ``obj`` is a ``pm.Model``, a Bambi model, or None for the enclosing ``with`` block. It is never changed.
    """
    if obj is None:
        obj = pm.Model.get_context(error_if_none=False)
        if obj is None:
            raise UnsupportedModelError("No model was given. Pass one, or call this inside a `with pm.Model():` block.")
    if isinstance(obj, pm.Model):
        return obj, None
    if _is_bambi(obj):
        return _from_bambi(obj)
    hint = " from_formula(formula, data) makes a model from a formula." if isinstance(obj, str) else ""
    raise UnsupportedModelError(f"Expected a PyMC or Bambi model, but got {type(obj).__name__}.{hint}")


def _is_bambi(obj: object) -> bool:
    bambi = sys.modules.get("bambi")
    return bambi is not None and isinstance(obj, bambi.Model)


def _centring(model: Any) -> Centring:
    renamed = hasattr(model, "conditional_parameters")  # in the Bambi that goes with PyMC 6
    components = model.conditional_parameters if renamed else model.distributional_components
    return {
        intercept.alias or intercept.name: {
            term.alias or term.name: np.reshape(term.data, (len(term.data), -1)).mean(axis=0)
            for term in component.common_terms.values()
        }
        for component in components.values()
        if model.center_predictors and (intercept := component.intercept_term)
    }


def _from_bambi(model: Any) -> tuple[pm.Model, str | None]:
    if not model.built:
        model = copy.copy(model)  # build() only assigns to the model's own attributes
        try:
            with outside_any_model():
                model.build()
        except Exception as error:
            raise UnsupportedModelError(f"Bambi could not build the model: {error}") from error
    written = Specification()
    with contextlib.suppress(DataError), warnings.catch_warnings():  # beyond lme4's notation, the graph must tell
        warnings.simplefilter("ignore")
        text, n_smooth = _SMOOTH.subn(r"\1", model.formula.main)
        parsed = expand(text, model.data.columns)
        written = describe(
            FormulaText(text, is_bambi=True), FormulaTable(parsed, Columns(model.data, parsed.columns()))
        )
        written = dataclasses.replace(written, formula=None) if n_smooth else written
    attach(model.backend.model, dataclasses.replace(written, centring=_centring(model)))
    response = model.response_term if hasattr(model, "response_term") else model.response_component.term
    return model.backend.model, _WEIGHTED if response.is_weighted else None


@contextlib.contextmanager
def outside_any_model() -> Iterator[None]:
    """Leave the enclosing ``with`` blocks for a while, since PyMC adds a new model's variables to the open one."""
    left = []
    while (model := pm.Model.get_context(error_if_none=False)) is not None:
        model.__exit__(None, None, None)
        left.append(model)
    try:
        yield
    finally:
        for model in reversed(left):
            model.__enter__()


def load_model(target: str) -> object:
    """Run the file in ``"MODEL.py[:name]"`` and return its model.

    The file defines ``name`` (``model`` by default) as a model, or as a function that returns one. It runs as
    ordinary Python with its folder importable, and what it prints goes to standard error.
    """
    match = re.fullmatch(r"(.+):(\w+)", str(target))
    path, name = (Path(match[1]), match[2]) if match else (Path(target), "model")
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read the model file {path}: {getattr(error, 'strerror', error)}.") from None
    try:
        with _as_script(path):
            namespace = runpy.run_path(str(path), run_name="pmcheck_model")
            found = namespace.get(name)
            if callable(found) and not _is_model(found):
                found = found()
    except (Exception, SystemExit) as error:
        raise DataError(_failure(path, error)) from None
    if name not in namespace:
        others = [f"{path}:{key}" for key, value in namespace.items() if _is_model(value)]
        advice = f"Did you mean {' or '.join(others)}?" if others else f"Define it, or choose a name with {path}:NAME."
        raise DataError(f"{path} does not define `{name}`. {advice}")
    if not _is_model(found):
        raise DataError(f"`{name}` in {path} gives {type(found).__name__}, not a PyMC or Bambi model.")
    return found


def _is_model(obj: object) -> bool:
    return isinstance(obj, pm.Model) or _is_bambi(obj)


@contextlib.contextmanager
def _as_script(path: Path) -> Iterator[None]:
    saved = sys.path, sys.argv
    sys.path = [str(path.resolve().parent), *sys.path]
    sys.argv = [str(path)]
    try:
        with contextlib.redirect_stdout(sys.stderr), outside_any_model():
            yield
    finally:
        sys.path, sys.argv = saved


def _failure(path: Path, error: BaseException) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    where = f" at line {lines[-1]}" if lines else ""
    return f"{path} failed{where}: {type(error).__name__}: {' '.join(str(error).split())[:500]}"
