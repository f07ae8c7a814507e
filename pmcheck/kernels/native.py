"""Compile scalar expressions into loops over arrays."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from pmcheck.kernels import store
from pmcheck.kernels.derivative import gradient
from pmcheck.kernels.emit import DOUBLE, INT, Emitter, is_slow
from pmcheck.kernels.expr import ZERO, Node, evaluate, exp, var, walk
from pmcheck.kernels.guards import guards
from pmcheck.kernels.special import written_out

WIDTH = 8
"""The most points that a kernel takes at a time. Its arrays are padded to a multiple of this."""
LONG = 30_000
"""With more operations, as in the Hessian of 40 ordinal grades, optimising the code takes longer than it saves."""

_POINTER = DOUBLE.as_pointer()
SIGNATURE = ir.FunctionType(ir.VoidType(), [INT, INT, _POINTER, _POINTER, _POINTER])
_C_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 3)
_LOCK = threading.Lock()


def padded(n: int) -> int:
    return -(-n // WIDTH) * WIDTH


@contextlib.contextmanager
def counting(builder: ir.IRBuilder, first: Any, stop: Any, step: int, *carried: Any) -> Iterator[list[Any]]:
    """A loop. It gives the counter, and values that start as `carried`, to each of which the body adds its next."""
    before, head, body, end = builder.block, *(builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    state = [builder.phi(value.type) for value in (first, *carried)]
    for phi, value in zip(state, (first, *carried), strict=True):
        phi.add_incoming(value, before)
    builder.cbranch(builder.icmp_signed("<", state[0], stop), body, end)
    builder.position_at_end(body)
    yield state
    state[0].add_incoming(builder.add(state[0], INT(step)), builder.block)
    builder.branch(head)
    builder.position_at_end(end)


def _module(outputs: Sequence[Node], fixed: Sequence[Node], varying: Sequence[Node]) -> ir.Module:
    module = ir.Module()
    function = ir.Function(module, SIGNATURE, "kernel")
    count, stride, fixed_at, varying_at, out_at = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    narrow = Emitter(builder, 1)
    outputs = written_out(outputs, varying)
    nodes = walk(outputs)
    moving = set(varying)
    guards_of = guards(nodes, outputs) if any(is_slow(node.op) for node in nodes) else {}

    def emitted(emitter: Emitter, node: Node, values: dict[Node, Any]) -> Any:
        needs = guards_of[node] if is_slow(node.op) else ()
        known = [(values[condition], truth) for condition, truth in needs if condition in values]
        return emitter.guarded(node.op, [values[a] for a in node.args], known)

    once = {v: builder.load(builder.gep(fixed_at, [INT(k)])) for k, v in enumerate(fixed)}
    for node in nodes:
        if node.op == "const":
            once[node] = DOUBLE(node.payload)
        elif node.args and not node.variables & moving:
            once[node] = emitted(narrow, node, once)
    needed = dict.fromkeys([*outputs, *(a for node in nodes if node not in once for a in node.args)])
    needed |= dict.fromkeys(c for node in nodes if node not in once and is_slow(node.op) for c, _ in guards_of[node])

    width = 1 if not varying else WIDTH if "+avx512f" in _processor()[2] else WIDTH // 2
    wide = Emitter(builder, width)
    each = {n: wide.number(n.payload) if n.op == "const" else wide.spread(once[n]) for n in needed if n in once}
    with counting(builder, INT(0), count, width) as (at,):
        cells = [builder.add(builder.mul(stride, INT(row)), at) for row in range(max(len(varying), len(outputs)))]
        each.update({v: wide.load(varying_at, cell) for v, cell in zip(varying, cells, strict=False)})
        for node in nodes:
            if node not in once and node not in each:
                each[node] = emitted(wide, node, each)
        for node, cell in zip(outputs, cells, strict=False):
            wide.store(each[node], out_at, cell)
    builder.ret_void()
    return module


@functools.cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


class Kernel:
    """Machine code `kernel(count, stride, fixed, varying, out)` that evaluates expressions at `count` points.

    `fixed` holds one number for each fixed input, and whatever depends on those alone is computed once.
    `varying` and `out` hold one row of `stride` numbers for each varying input and each output.
    Get one from `compile_kernel`.
    """

    def __init__(self, outputs: tuple[Node, ...], fixed: tuple[Node, ...], varying: tuple[Node, ...]) -> None:
        self._key = outputs, fixed, varying
        self.n_outputs = len(outputs)
        level = 2 if varying and len(walk(outputs)) < LONG else 0
        name = store.key(outputs, fixed, varying, " ".join(_processor()))
        code = store.load(name)
        text = "" if code else str(_module(outputs, fixed, varying))
        with _LOCK:
            triple, cpu, features = _processor()
            machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=level, jit=True)
            if not code:
                module = llvm.parse_assembly(text)
                module.triple, module.data_layout = triple, str(machine.target_data)
                code = machine.emit_object(module)
                if "inttoptr" not in text:  # a call into SciPy or Python is to an address of this process alone
                    store.save(name, code)
            self._code = code  # LLVM does not copy it
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("kernel")
        self._call = _C_SIGNATURE(self.address)

    def __reduce__(self) -> tuple[Any, ...]:
        return compile_kernel, self._key

    def at(self, fixed: np.ndarray) -> np.ndarray:
        """The outputs of a kernel that has no varying input."""
        out = np.empty(self.n_outputs)
        self._call(1, 1, np.asarray(fixed, dtype=float).tobytes(), None, out.ctypes.data)
        return out

    def over(self, varying: np.ndarray, fixed: Any = ()) -> np.ndarray:
        """The outputs (outputs, points), from the varying inputs (inputs, points)."""
        n = varying.shape[1]
        if n and n == padded(n):
            inputs = np.ascontiguousarray(varying, dtype=float)
        else:
            inputs = np.zeros((len(varying), padded(max(n, 1))))
            inputs[:, :n] = varying
        out = np.empty((self.n_outputs, inputs.shape[1]))
        self._call(n, inputs.shape[1], np.asarray(fixed, dtype=float).tobytes(), inputs.ctypes.data, out.ctypes.data)
        return out[:, :n]


class Interpreted(Kernel):
    """The same by NumPy, for a machine on which nothing compiles. Compiled loops cannot call it."""

    def __init__(self, outputs: tuple[Node, ...], fixed: tuple[Node, ...], varying: tuple[Node, ...]) -> None:
        self._key = outputs, fixed, varying
        self.n_outputs = len(outputs)

    def at(self, fixed: np.ndarray) -> np.ndarray:
        return np.array(evaluate(self._key[0], dict(zip(self._key[1], fixed, strict=False))), dtype=float)

    def over(self, varying: np.ndarray, fixed: Any = ()) -> np.ndarray:
        values = evaluate(self._key[0], dict(zip(self._key[1] + self._key[2], [*fixed, *varying], strict=True)))
        return np.array([np.broadcast_to(value, varying.shape[1]) for value in values])


@functools.cache
def compiles() -> bool:
    """Whether LLVM can be set up here. Some systems forbid code that is made at run time."""
    x = var("trial")
    try:
        return bool(np.allclose(Kernel((exp(x),), (), (x,)).over(np.ones((1, 1))), np.e))
    except Exception:  # a changed llvmlite could fail in any way
        return False


@functools.lru_cache(maxsize=1024)
def compile_kernel(outputs: tuple[Node, ...], fixed: tuple[Node, ...], varying: tuple[Node, ...] = ()) -> Kernel:
    return (Kernel if compiles() else Interpreted)(outputs, fixed, varying)


class SmoothMap:
    """A vector function of a few variables, with its exact Jacobian and second derivatives."""

    def __init__(self, outputs: Sequence[Node], variables: Sequence[Node]) -> None:
        self.outputs = tuple(outputs)
        self.variables = tuple(variables)

    @functools.cached_property
    def _values(self) -> Kernel:
        return compile_kernel(self.outputs, self.variables)

    @functools.cached_property
    def sparse(self) -> tuple[Kernel, np.ndarray]:
        """A kernel for the entries that are not identically zero, and where each belongs."""
        n_variables = len(self.variables)
        jacobian_at = len(self.outputs)
        hessians_at = len(self.outputs) * (1 + n_variables)
        entries = dict(enumerate(self.outputs))
        position = {v: j for j, v in enumerate(self.variables)}
        for k, output in enumerate(self.outputs):
            used = sorted(position[v] for v in output.variables)
            variables = [self.variables[i] for i in used]
            for count, (i, first) in enumerate(zip(used, gradient(output, variables), strict=True), start=1):
                entries[jacobian_at + k * n_variables + i] = first
                for j, second in zip(used, gradient(first, variables[:count]), strict=False):
                    entries[hessians_at + (k * n_variables + i) * n_variables + j] = second
                    entries[hessians_at + (k * n_variables + j) * n_variables + i] = second
        entries = {k: node for k, node in entries.items() if node is not ZERO}
        return compile_kernel(tuple(entries.values()), self.variables), np.array(list(entries), dtype=np.intp)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._values.at(x)

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For m outputs and p variables: values (m,), Jacobian (m, p) and second derivatives (m, p, p)."""
        m = len(self.outputs)
        p = len(self.variables)
        kernel, places = self.sparse
        flat = np.zeros(m * (1 + p + p * p))
        flat[places] = kernel.at(x)
        return flat[:m], flat[m : m + m * p].reshape(m, p), flat[m + m * p :].reshape(m, p, p)
