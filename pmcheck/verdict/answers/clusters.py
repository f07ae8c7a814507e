"""The clusters whose effect or rank depends on the model."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pmcheck import policy
from pmcheck.bayes.predictive import clusters_at_estimate
from pmcheck.errors import PmcheckError
from pmcheck.verdict.answers.models import Candidate

COLUMNS = ["estimate", "sd", "rank", "model", "other_estimate", "other_rank", "shift"]


def _centred(table: pd.DataFrame) -> pd.Series:
    """The intercept takes up whatever all clusters share."""
    return table["estimate"] - table["estimate"].groupby("effect").transform("mean")


def _moves(own: pd.DataFrame, model: Candidate, seed: int) -> pd.DataFrame:
    """Beside a wider model's further terms an effect has another scale, so there only ranks are compared."""
    other = clusters_at_estimate(model.fit, seed)
    other = other[~other.index.duplicated()].reindex(own.index)
    shift = (other["rank"] - own["rank"]) / ((own["rank_upper"] - own["rank_lower"]) / 4).clip(lower=1)
    if model.keeps_graph:
        moved = (_centred(other) - _centred(own)) / own["sd"]
        shift = moved.where(moved.abs() > shift.abs(), shift)
    estimates = other["estimate"] if model.keeps_graph else np.nan
    return own.assign(model=model.name, other_estimate=estimates, other_rank=other["rank"], shift=shift)[COLUMNS]


def dependent_clusters(written: Candidate, better: Sequence[Candidate], seed: int) -> pd.DataFrame:
    """Each under the model that moves it most, of the `better` ones; the largest move first."""
    parts = []
    with contextlib.suppress(PmcheckError):  # the groupings cannot be told apart
        own = clusters_at_estimate(written.fit, seed) if better and not written.fit.estimate.boundary else None
        for model in better if own is not None else ():
            with contextlib.suppress(PmcheckError):
                parts.append(_moves(own, model, seed))
    if not parts:
        return pd.DataFrame([], pd.MultiIndex.from_arrays([[], []], names=["cluster", "effect"]), COLUMNS)
    moves = pd.concat(parts).sort_values("shift", key=np.abs, ascending=False, kind="stable")
    return moves[~moves.index.duplicated() & (moves["shift"].abs() >= policy.CLUSTER_SHIFT)]
