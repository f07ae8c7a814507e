"""Run pytensor's `scan` as a Python loop over any function of arrays that stands for its step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def run_scan(op: Any, step: Callable[..., Sequence[Any]], values: Sequence[Any]) -> list[Any]:
    """The outputs of a `Scan` from its inputs. A state's buffer holds its initial values and room for the rest."""
    values = list(values)
    sequences = op.outer_seqs(values)
    buffers = [np.array(buffer) for buffer in [*op.outer_mitsot(values), *op.outer_sitsot(values)]]
    taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    depths = [-min(lags) for lags in taps]
    carried = op.outer_untraced_sit_sot(values)
    constants = op.outer_non_seqs(values)
    collected: list[list[Any]] = [[] for _ in op.outer_nitsot(values)]
    n_traced = len(buffers) + len(collected)
    done = 0
    for t in range(int(values[0])):
        past = [
            buffer[t + depth + lag] for buffer, depth, lags in zip(buffers, depths, taps, strict=True) for lag in lags
        ]
        results = step(*(sequence[t] for sequence in sequences), *past, *carried, *constants)
        for buffer, depth, result in zip(buffers, depths, results, strict=False):
            buffer[t + depth] = result
        for outputs, result in zip(collected, results[len(buffers) :], strict=False):
            outputs.append(result)
        carried = results[n_traced : n_traced + len(carried)]
        done = t + 1
        if op.info.as_while and results[-1]:
            break
    states = [buffer[: done + depth] for buffer, depth in zip(buffers, depths, strict=True)]
    return [*states, *map(np.array, collected), *carried]
