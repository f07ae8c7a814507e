"""Edits of a fixed size, by which studies put a fault into the model that simulates. Rows are the hierarchy's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pmcheck.changes.scales import move_cutpoints
from pmcheck.editing.editor import Editor

Edit = Callable[[Editor], None]


def added_column(column: np.ndarray) -> Edit:
    return lambda model: model.add(model.rows(column))


def scaled_errors(factors: np.ndarray) -> Edit:
    return lambda model: model.scale_errors(model.rows(factors))


def random_scales(grouping: str, sd: float) -> Edit:
    """The logarithm of the rows' scale gains a normal effect for each cluster."""
    return lambda model: model.scale_errors(pt.exp(sd * model.cluster_effect("e", model.grouping(grouping))))


def spread_cutpoints(growth: np.ndarray) -> Edit:
    """Each row's cut points move away from their mean, by this share of their distance."""
    return lambda model: move_cutpoints(
        model, model.rows(growth)[..., None] * (model.cutpoints - model.cutpoints.mean())
    )
