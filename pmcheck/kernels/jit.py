"""Compile the loops that are the same for every model, with numba, and let them call a model's own kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from pmcheck.compat import WITHOUT_C_WRAPPER, WITHOUT_PYTHON_WRAPPER, WITHOUT_REFERENCE_COUNTS
from pmcheck.kernels.native import SIGNATURE

Array = np.ndarray
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}} | WITHOUT_C_WRAPPER
_UNITWISE = {"fastmath": {"contract"}} | WITHOUT_REFERENCE_COUNTS  # reordering would undo the rounding in our exp


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile with numba, and keep the machine code on disk if there is a folder that can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS | options)(function)
    except RuntimeError:  # numba has found no such folder
        return numba.njit(**_OPTIONS | options)(function)


def unitwise(function: Callable[..., Any]) -> Any:
    """For a loop over units that works by `vectors` and makes no array, and so need not count references."""
    return compiled(function, **_UNITWISE)


def step(function: Callable[..., Any]) -> Any:
    """A part of such a loop. Pass it no literal whole number, for which numba would compile it anew."""
    return numba.njit(**_OPTIONS | _UNITWISE | WITHOUT_PYTHON_WRAPPER)(function)


@intrinsic
def call_kernel(context: Any, address: Any, count: Any, fixed: Any, varying: Any, out: Any) -> Any:
    """Run a kernel on the first `count` columns of `varying` and `out`, which have equally many."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = [context.make_array(signature.args[k])(context, builder, args[k]) for k in (2, 3, 4)]
        sizes = args[1], builder.extract_value(arrays[2].shape, 1)
        builder.call(builder.inttoptr(args[0], SIGNATURE.as_pointer()), [*sizes, *(array.data for array in arrays)])

    return numba.void(numba.int64, numba.int64, fixed, varying, out), generate


@intrinsic
def short_loops(context: Any) -> Any:
    """Tell LLVM not to unroll or vectorise the function that calls this. For loops over a few effects, doing so takes
    seconds and gains nothing."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.add("optsize")

    return numba.void(), generate
