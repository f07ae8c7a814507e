"""Which conclusions hold, and which depend on what."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from pmcheck import policy
from pmcheck.verdict.answers.models import WRITTEN, Candidate

NAMED_CLUSTERS = 3
_SIDES = {1: "is above zero", -1: "is below zero", 0: "could be zero"}


def _side(row: pd.Series) -> int:
    return int(row["lower"] > 0) - int(row["upper"] < 0)


def _about(name: str, written: pd.Series, allowed: pd.DataFrame, overall: pd.Series) -> str:
    """`allowed` has the models behind `overall`."""
    side = _side(written)
    figures = f"{overall['estimate']:.3g} ({overall['lower']:.3g} to {overall['upper']:.3g})"
    if dissent := [(model, _side(row)) for model, row in allowed.iterrows() if _side(row) != side]:
        model, other = dissent[0]
        under = "with a robust interval" if model == WRITTEN else f"under `{model}`"
        return (
            f"`{name}` depends on the model: as written it {_SIDES[side]}, but {under} it {_SIDES[other]}. Overall it "
            f"is {figures}."
        )
    moves = (allowed["estimate"] - written["estimate"]).abs()
    least = max((written["upper"] - written["lower"]) / 4, policy.RELATIVE_SHIFT * abs(written["estimate"]))
    if moves.max() >= least:
        return (
            f"`{name}` {_SIDES[side]}, but its size depends on the model: {written['estimate']:.3g} as "
            f"written, and {allowed['estimate'][moves.idxmax()]:.3g} under `{moves.idxmax()}`. Overall it is {figures}."
        )
    return f"`{name}` holds: it {_SIDES[side]} as written, and overall, at {figures}."


def _opening(written: Candidate, allowed: Sequence[Candidate]) -> str:
    if not allowed[0].passes:
        return "No model passes its check. `overall` spans the robust intervals of them all, and may still be biased."
    state = "passes its check" if written.passes else "fails its check"
    count = "one model that passes" if len(allowed) == 1 else f"{len(allowed)} models that pass"
    return f"The model as written {state}. `overall` spans the robust intervals of {count}."


def verdict(
    written: Candidate,
    own: pd.DataFrame,
    allowed: dict[Candidate, pd.DataFrame],
    overall: pd.DataFrame,
    clusters: pd.DataFrame,
) -> str:
    """`own` has the intervals as written, for the quantities that are worth a sentence."""
    lines = [_opening(written, list(allowed))]
    for name, row in own.iterrows():
        if rows := {model.name: table.loc[name] for model, table in allowed.items() if name in table.index}:
            lines.append(_about(name, row, pd.DataFrame(rows).T, overall.loc[name]))
        else:
            lines.append(f"`{name}` has no counterpart in those models. Ask for a pmcheck.Difference in its place.")
    if len(clusters):
        labels = clusters.index.unique("cluster")
        named = ", ".join(f"`{label}`" for label in labels[:NAMED_CLUSTERS])
        lines.append(
            f"The effect or the rank of {len(labels)} cluster{'s' * (len(labels) > 1)} depends on the model, most of "
            f"all {named}: up to {clusters['shift'].abs().max():.1f} posterior standard deviations, under "
            f"`{clusters['model'].iloc[0]}`."
        )
    return "\n".join(lines)
