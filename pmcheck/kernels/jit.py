"""Compile the loops that are the same for every model, with numba, and let them call a model's own kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from pmcheck.compat import WITHOUT_C_WRAPPER, WITHOUT_REFERENCE_COUNTS
from pmcheck.kernels.native import SIGNATURE

Array = np.ndarray
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}} | WITHOUT_C_WRAPPER


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile with numba, and keep the machine code on disk if there is a folder that can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # numba has found no such folder
        return numba.njit(**_OPTIONS, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For a step that is taken for each unit and makes no array. Counting references would cost as much again.

    Pass it no literal whole number, for which numba would compile it anew.
    """
    return compiled(function, forceinline=True, **WITHOUT_REFERENCE_COUNTS)


@intrinsic
def call_kernel(context: Any, address: Any, count: Any, fixed: Any, varying: Any, out: Any, offset: Any) -> Any:
    """Run a kernel on `count` points, with `count` as the stride, writing from `offset` in `out`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = [context.make_array(signature.args[k])(context, builder, args[k]).data for k in (2, 3, 4)]
        data[2] = builder.gep(data[2], [args[5]])
        builder.call(builder.inttoptr(args[0], SIGNATURE.as_pointer()), [args[1], args[1], *data])

    return numba.void(numba.int64, numba.int64, fixed, varying, out, numba.int64), generate


@intrinsic
def short_loops(context: Any) -> Any:
    """Tell LLVM not to unroll or vectorise the function that calls this. For loops over a few effects, doing so takes
    seconds and gains nothing."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.add("optsize")

    return numba.void(), generate
