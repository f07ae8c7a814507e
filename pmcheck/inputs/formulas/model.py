"""From a formula in lme4's notation and a table to a plain ``pm.Model``."""

import dataclasses
import functools
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pmcheck.errors import DataError
from pmcheck.inputs.formulas import arguments, priors
from pmcheck.inputs.formulas.columns import Columns
from pmcheck.inputs.formulas.design import Design, design, full_rank, require_few_parameters
from pmcheck.inputs.formulas.expressions import evaluate_numbers
from pmcheck.inputs.formulas.likelihoods import HURDLE, INFLATED, PARAMETER_NAMES, ROW, ResponseFamily, choose
from pmcheck.inputs.formulas.predictors import Builder, free_name
from pmcheck.inputs.formulas.responses import ResponseValues, Weights, with_errors
from pmcheck.inputs.formulas.specification import DataSource, FormulaTable, FormulaText, attach, describe
from pmcheck.inputs.formulas.syntax import Syntax, parse, spelled_out
from pmcheck.inputs.formulas.terms import FixedPart, Formula, Side, expand, expression
from pmcheck.inputs.tables.reading import read_table

DISPERSION_UNIT = 0.5
"""A large change in the logarithm of a scale or a dispersion, which sets the priors of its terms."""
_CONSTANT = Side(FixedPart(True, ()), (), ())
_GIVEN_WEIGHTS = Syntax("name", "(weights)", "weights")
"""Stands for weights that came as numbers, and not from the table."""


def from_formula(
    formula: str,
    data: pd.DataFrame | str | os.PathLike[str],
    family: str = "gaussian",
    link: str | None = None,
    *,
    weights: Any = None,
    dispformula: str | None = None,
    ziformula: str | None = None,
) -> pm.Model:
    """Build the model that lme4 or glmmTMB means by ``formula``, with weak priors scaled to the data.

    Rows with a missing value in a used column are dropped, with a ``DataWarning`` that counts them.

    Parameters
    ----------
    formula
        Such as ``"y ~ treat * month + (1 | id)"``. It can call a fixed list of functions, and never runs as code.
        A response with a floor or a ceiling is written ``censored(y, lower = 0, upper = 100)``.
        Estimates with known standard errors are written ``y | se(column)``, as in brms.
        The arguments from `family` on may follow in the text, as in a call in R, and then override those given here:
        ``"y ~ x + (1 | id), family = poisson, ziformula = ~ x"``. A finding's formula is written so.
    data
        A DataFrame, or a path for ``read_table``.
    family
        ``gaussian``, ``t``, ``bernoulli``, ``binomial``, ``betabinomial``, ``poisson``, ``negativebinomial``,
        ``nbinom1``, ``gamma``, ``lognormal``, ``beta`` or ``ordinal``, or glmmTMB's name for one of them. Those for
        counts may have ``zero_inflated_``, ``truncated_`` or ``hurdle_`` in front, and gamma and lognormal the last.
    link
        ``identity``, ``log``, ``inverse``, ``sqrt``, ``logit``, ``probit``, ``cloglog`` or ``loglog``.
        The default is R's for the family.
    weights
        As in lme4: the trials behind a binomial proportion, or the precisions of ``gaussian`` or ``t`` rows. A column's
        name, an expression such as ``"1 / se^2"``, or a number for each row of the table.
    dispformula
        As in glmmTMB, such as ``"~ arm"``: terms for the logarithm of the family's scale or dispersion.
    ziformula
        As in glmmTMB: terms for the log odds of a further zero. A truncated family becomes a hurdle model.

    Returns
    -------
    pm.Model
        The fixed effects are ``beta``. The effects of a grouping ``g`` are a standard normal ``z_g`` times ``sd_g``,
        or times the Cholesky factor ``chol_g`` if they are correlated. Numeric covariates are also kept as
        ``pm.Data``, for checks to look up; changing those does not change the design. `Fit.predict` takes new rows, and
        in the model from `Fit.to_model` the design follows its ``pm.Data``.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> [variable.name for variable in model.free_RVs]
    ['beta', 'sd_Subject', 'z_Subject', 'sigma']
    """
    formula, stated = arguments.separated(formula)
    given = {"family": family, "link": link, "weights": weights, "dispformula": dispformula, "ziformula": ziformula}
    given = arguments.in_force(given, stated)
    chosen = choose(given["family"], given["link"])
    parse(formula)  # a slip in the formula is told before a large file is read
    table = _table(data)
    header = list(map(str, table.columns))
    formula = spelled_out(formula, header)
    stated |= arguments.dots_spelled_out(formula, given)
    given |= stated
    folded = [name.strip().casefold() for name in header]
    parsed = expand(formula, folded, given["dispformula"], given["ziformula"])
    if given["ziformula"] is not None and not parsed.zeros and chosen.zeros in (INFLATED, HURDLE):
        raise DataError(f"The ziformula allows no further zeros, but the family is {chosen.name}.")
    chosen = chosen.with_ziformula() if parsed.zeros else chosen
    columns, row_weights = _columns(table, parsed, given["weights"], folded)
    response = chosen.response(parsed.response, columns, row_weights)
    if parsed.errors:
        if chosen.name not in ("gaussian", "t") or row_weights or parsed.dispersion:
            raise DataError("se() is for the gaussian and t families, and goes with no weights and no dispformula.")
        response = with_errors(response, parsed.errors, columns)
    builder = Builder(columns, (response.name, *parsed.covariates(), *PARAMETER_NAMES))
    model = _model(parsed, chosen, response, builder)
    text = FormulaText(formula, family=chosen, stated=tuple(stated.items()), dispformula=given["dispformula"])
    precisions = row_weights if response.precisions is not None else None
    kept = FormulaTable(parsed, columns, row_weights.node if row_weights else None)
    written = describe(text.with_precisions(precisions, _GIVEN_WEIGHTS), kept, builder.renamed)
    numeric = zip(model.data_vars, columns.numeric(parsed.covariates()), strict=True)
    sources = {data.name: DataSource(name, "table") for data, name in numeric}
    attach(model, dataclasses.replace(written, data=sources, grades=response.grades, success=response.success))
    return model


def _model(parsed: Formula, family: ResponseFamily, response: ResponseValues, builder: Builder) -> pm.Model:
    columns = builder.columns
    has_cutpoints = family.likelihood.has_cutpoints
    if parsed.dispersion and not family.likelihood.has_dispersion and parsed.dispersion != _CONSTANT:
        raise DataError(
            f"The {family.name} family has no dispersion for a dispformula. "
            "For counts use negativebinomial, and for trials betabinomial."
        )
    # Cutpoints are the intercepts, so the design is coded with one and then loses it.
    fixed = full_rank(design(FixedPart(parsed.mean.fixed.intercept or has_cutpoints, parsed.mean.fixed.terms), columns))
    level, unit = (0.0, 1.0) if has_cutpoints else priors.predictor_scale(response, family.link)
    with pm.Model(coords={ROW: columns.kept}, model=None) as model:
        eta = builder.predictor(parsed.mean, fixed, level, unit, first=int(has_cutpoints))
        spread = functools.partial(_dispersion, parsed.dispersion, builder)
        law = family.law(eta, response, spread, functools.partial(_psi, parsed.zeros, builder))
        law = change_dist_size(law, (model.dim_lengths[ROW],))
        observed = response.values.astype(float)  # PyMC would cut whole numbers to 32 bits
        model.register_rv(law, free_name(response.name), observed=observed, dims=(ROW,))
        for name, values in columns.numeric(parsed.covariates()).items():
            pm.Data(free_name(name), values, dims=ROW)
    shapes = (variable.type.shape for variable in model.free_RVs if variable.name not in builder.sizes)
    sizes = [math.prod(length or 1 for length in shape) for shape in shapes]
    require_few_parameters(sum(sizes) + sum(builder.sizes.values()))
    return model


def _dispersion(side: Side | None, builder: Builder, name: str, prior: Any) -> Any:
    """The family's own parameter stands for the intercept, so the terms are centred and it is their geometric mean."""
    parameter = pm.modelcontext(None).register_rv(prior, name)
    if side is None or side == _CONSTANT:
        return parameter
    columns = builder.columns
    own = design(side.fixed, columns)
    if not own.intercept:
        ones = np.ones(len(columns))
        if not own.labels or not np.allclose(own.matrix @ np.linalg.lstsq(own.matrix, ones)[0], ones):
            raise DataError("The dispformula needs an intercept. Leave out its `0 +` or `- 1`.")
        own = design(FixedPart(True, side.fixed.terms), columns)
    own = full_rank(own, "the dispformula")
    centred = Design(own.matrix - np.r_[0, own.matrix[:, 1:].mean(axis=0)], own.labels, True)
    return parameter * pt.exp(builder.predictor(side, centred, 0, DISPERSION_UNIT, 1, "disp", centre_offset=True))


def _psi(side: Side | None, builder: Builder) -> Any:
    """PyMC's `psi` is the chance of the other outcome than the one that glmmTMB's terms describe."""
    if side is None or side == _CONSTANT:
        return pm.Beta("psi", 1, 1)
    fixed = full_rank(design(side.fixed, builder.columns), "the ziformula")
    return pt.sigmoid(-builder.predictor(side, fixed, 0, 1, part="zi"))


def _columns(table: pd.DataFrame, parsed: Formula, weights: Any, header: list[str]) -> tuple[Columns, Weights | None]:
    """The complete rows, and their weights."""
    if weights is None:
        return Columns(table, parsed.columns()), None
    if isinstance(weights, str):
        is_column = weights.strip().casefold() in header
        node = Syntax("name", weights, weights) if is_column else expression(weights, header)
        columns = Columns(table, [*parsed.columns(), *node.names()])
    else:
        node = _GIVEN_WEIGHTS
        columns = Columns(table, parsed.columns(), {node.head: _one_for_each_row(weights, table)})
    values = evaluate_numbers(node, columns)
    if (values <= 0).any():
        raise DataError(
            f"Weights must be positive, but `{node.text}` is {values[np.argmax(values <= 0)]:g} in "
            f"{columns.where(values <= 0)}. Leave such rows out."
        )
    return columns, Weights(node, values)


def _one_for_each_row(weights: Any, table: pd.DataFrame) -> pd.Series:
    if np.ndim(weights) != 1 or len(weights) != len(table):
        raise DataError(f"weights must name a column, or hold a number for each of the table's {len(table):,} rows.")
    if isinstance(weights, pd.Series) and not weights.index.equals(table.index):
        raise DataError("weights has another index than the table. Make it a column of the table, and give its name.")
    return pd.Series(weights)


def _table(data: object) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data)
        except (TypeError, ValueError) as error:
            raise DataError(f"The data do not form a table: {error}.") from None
    raise DataError(f"The data must be a pandas DataFrame or the path of a table, not {type(data).__name__}.")
