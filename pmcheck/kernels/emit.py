"""LLVM instructions for each scalar operation, on one number or on a short vector of them.

exp, log and the polygamma functions are written out, because the C library's versions take one number at a time.
"""

from __future__ import annotations

import ctypes
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import bernoulli

from pmcheck.compat import special_capsules
from pmcheck.kernels.expr import External, Node, Polygamma, var, walk
from pmcheck.kernels.special import TERM, Fraction, parameters


def _economised(series: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """A power series with fewer terms, whose error is spread evenly over an interval. It keeps its value at zero.

    The series starts with its constant, and the result with its highest power.
    """
    rest = Polynomial(series[1:])
    error = Polynomial([0] * (terms - 1) + list(series[terms:]))  # the terms that go, in Chebyshev's basis
    kept = error.convert(domain=[low, high], kind=Chebyshev).truncate(terms - 1).convert(kind=Polynomial)
    return [*(rest.truncate(terms - 1) + kept).coef[::-1].tolist(), series[0]]


DOUBLE = ir.DoubleType()
INT = ir.IntType(64)
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_ATANH = [2 / k for k in range(1, 50, 2)]  # log((1 + s) / (1 − s)) / s, in powers of s²
_EXP_SERIES = _economised([1 / math.factorial(k) for k in range(20)], -0.35, 0.35, 12)
_EXPM1_SERIES = _economised([1 / math.factorial(k) for k in range(1, 20)], -0.35, 0.35, 12)
_LOG_SERIES = _economised(_ATANH, 0, 0.172**2, 8)  # from 1 / √2 to √2
_SOFTPLUS_SERIES = _economised(_ATANH, 0, 1 / 9, 11)  # from 1 to 2
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the low bits
_LARGEST_EXPONENT = 709.0  # exp overflows a little above this
_SMALLEST_EXPONENT = -708.0  # and is subnormal a little below this, which is flushed to zero
_LOG1P_CORRECTED = 0.25  # nearer to zero, the digits of x that 1 + x loses must be put back
_EXPM1_BY_SERIES = 0.34  # just under ln 2 / 2, the range for which the series of exp is long enough
_POLYGAMMA_SHIFT = 10  # from here on, seven terms of the asymptotic series give about 14 digits
_TERMS_AT_ONCE = 4  # of a continued fraction, between two divisions and tests of convergence
_MOST_TERMS = 1000  # the largest shapes need about 300
_CONVERGED = 4e-16
_SLOW = frozenset({"pow", "gammaln", "ndtr", "log_ndtr"})  # the library takes these one number at a time
_BERNOULLI_NUMBERS = {k: float(bernoulli(14)[k]) for k in range(14, 0, -2)}


@functools.cache
def _scipy_address(name: str, arity: int) -> int | None:
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    for key, capsule in special_capsules.items():
        if re.sub(r"^__pyx_fuse_[\d_]+", "", key) == name and get_name(capsule) == wanted:
            return int(get(capsule, wanted))
    return None


@functools.cache
def _callback(function: Any, arity: int) -> Any:
    """A C entry point for a Python function. The cache keeps it alive for the code that calls it."""

    def call(*values: float) -> float:
        try:
            return float(function(*values[:-1]))
        except (ArithmeticError, ValueError):
            return math.nan

    return ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * arity, ctypes.c_int)(call)


@functools.lru_cache(maxsize=4096, typed=True)
def _constant(kind: Any, value: float, width: int) -> Any:
    """Shared, since writing a constant out takes longer than an instruction, and each keeps its text."""
    return ir.Constant(kind, value if width == 1 else [value] * width)


def is_slow(op: Any) -> bool:
    """Whether an operation costs far more than a test of whether it is needed."""
    return op in _SLOW or (isinstance(op, External) and not isinstance(op, Polygamma))


class Emitter:
    """Writes operations of one width into a builder's current block."""

    def __init__(self, builder: ir.IRBuilder, width: int) -> None:
        self.builder = builder
        self.width = width
        self.real = DOUBLE if width == 1 else ir.VectorType(DOUBLE, width)
        self.whole = INT if width == 1 else ir.VectorType(INT, width)
        self._decays: dict[Any, Any] = {}
        self._ladders: dict[Any, Any] = {}
        self._flags: dict[Any, Any] = {}

    def number(self, value: float, kind: Any = None) -> Any:
        return _constant(kind or self.real, value, self.width)

    def spread(self, scalar: Any) -> Any:
        return self._vector([scalar] * self.width)

    def load(self, array: Any, at: Any) -> Any:
        return self.builder.load(self.builder.bitcast(self.builder.gep(array, [at]), self.real.as_pointer()), align=8)

    def store(self, value: Any, array: Any, at: Any) -> None:
        self.builder.store(value, self.builder.bitcast(self.builder.gep(array, [at]), self.real.as_pointer()), align=8)

    def _vector(self, lanes: Sequence[Any]) -> Any:
        if self.width == 1:
            return lanes[0]
        vector = ir.Constant(self.real, ir.Undefined)
        for k, lane in enumerate(lanes):
            vector = self.builder.insert_element(vector, lane, INT(k))
        return vector

    def _intrinsic(self, name: str, *args: Any) -> Any:
        full = f"llvm.{name}.{'f64' if self.width == 1 else f'v{self.width}f64'}"
        module = self.builder.module
        signature = ir.FunctionType(self.real, [self.real] * len(args))
        return self.builder.call(module.globals.get(full) or ir.Function(module, signature, full), args)

    def _compare(self, sign: str, x: Any, y: float) -> Any:
        return self.builder.fcmp_ordered(sign, x, self.number(y))

    def _true(self, x: Any) -> Any:
        """A number as a flag. One that was made from a flag gives that back, so conditions combine as bits."""
        return self._flags[x] if x in self._flags else self.builder.fcmp_unordered("!=", x, self.number(0.0))

    def _truth(self, flag: Any) -> Any:
        number = self.builder.select(flag, self.number(1.0), self.number(0.0))
        self._flags[number] = flag
        return number

    def _any(self, flag: Any) -> Any:
        bits = flag if self.width == 1 else self.builder.bitcast(flag, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def _branch(self, flag: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
        """`compute()` if any lane has the flag. The other lanes get it too, then."""
        builder = self.builder
        wanted = self._any(flag)
        before = builder.block
        with builder.if_then(wanted):
            value = compute()
            after = builder.block
        merged = builder.phi(self.real)
        merged.add_incoming(otherwise, before)
        merged.add_incoming(value, after)
        return merged

    def guarded(self, op: Any, args: Sequence[Any], guards: Sequence[tuple[Any, bool]]) -> Any:
        """An operation that is skipped unless the conditions have the given truth values in some lane."""
        if not guards:
            return self.operation(op, args)
        flags = [self._true(value) if truth else self.builder.not_(self._true(value)) for value, truth in guards]
        flag = functools.reduce(self.builder.and_, flags)
        skipped = self.number(math.nan)
        if isinstance(op, Fraction):  # so that lanes which are not needed do not keep its loop going
            args = [self.builder.select(flag, args[0], skipped), *args[1:]]
        return self._branch(flag, lambda: self.operation(op, args), skipped)

    def _polynomial(self, x: Any, coefficients: Sequence[float]) -> Any:
        """Highest power first. Estrin's scheme, whose steps do not wait for each other as Horner's do."""
        terms = [self.number(c) for c in coefficients[-2::-1]]
        power = x
        while len(terms) > 1:
            pairs = [
                self._intrinsic("fmuladd", high, power, low) for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = pairs + terms[2 * len(pairs) :]
            power = self.builder.fmul(power, power)
        return self._intrinsic("fmuladd", terms[0], x, self.number(coefficients[-1]))

    def exp(self, x: Any) -> Any:
        overflows = self._compare(">", x, _LARGEST_EXPONENT)
        return self.builder.select(overflows, self.number(math.inf), self._finite_exp(x))

    def _finite_exp(self, x: Any) -> Any:
        builder = self.builder
        number = self.number
        shifted = self._intrinsic("fmuladd", x, number(1 / math.log(2)), number(_ROUNDER))
        k = builder.fsub(shifted, number(_ROUNDER))
        r = self._intrinsic("fmuladd", k, number(-_LN2_LOW), self._intrinsic("fmuladd", k, number(-_LN2_HIGH), x))
        bits = builder.shl(
            builder.add(builder.bitcast(shifted, self.whole), number(1023, self.whole)), number(52, self.whole)
        )
        result = builder.fmul(self._polynomial(r, _EXP_SERIES), builder.bitcast(bits, self.real))
        return builder.select(self._compare("<", x, _SMALLEST_EXPONENT), number(0.0), result)

    def log(self, x: Any) -> Any:
        builder = self.builder
        number = self.number
        root_half = 0x3FE6A09E667F3BCD
        bits = builder.add(builder.bitcast(x, self.whole), number(0x3FF0000000000000 - root_half, self.whole))
        exponent = builder.or_(builder.lshr(bits, number(52, self.whole)), number(0x4330000000000000, self.whole))
        k = builder.fsub(builder.bitcast(exponent, self.real), number(2.0**52 + 1023))
        m = builder.bitcast(
            builder.add(builder.and_(bits, number(2**52 - 1, self.whole)), number(root_half, self.whole)), self.real
        )
        s = builder.fdiv(builder.fsub(m, number(1.0)), builder.fadd(m, number(1.0)))
        series = builder.fmul(s, self._polynomial(builder.fmul(s, s), _LOG_SERIES))
        result = self._intrinsic("fmuladd", k, number(math.log(2)), series)
        result = builder.select(self._compare("<", x, math.inf), result, x)
        result = builder.select(self._compare("<", x, 2.0**-1022), number(-math.inf), result)
        return builder.select(self._compare("<", x, 0.0), number(math.nan), result)

    def log1p(self, x: Any) -> Any:
        builder = self.builder
        one = self.number(1.0)
        u = builder.fadd(x, one)
        lost = builder.fsub(x, builder.fsub(u, one))
        near = self._compare("<", self._intrinsic("fabs", x), _LOG1P_CORRECTED)
        return builder.fadd(
            self.log(u), builder.select(near, builder.fmul(lost, builder.fsub(one, x)), self.number(0.0))
        )

    def expm1(self, x: Any) -> Any:
        near = self._compare("<", self._intrinsic("fabs", x), _EXPM1_BY_SERIES)
        return self.builder.select(
            near,
            self.builder.fmul(x, self._polynomial(x, _EXPM1_SERIES)),
            self.builder.fsub(self.exp(x), self.number(1.0)),
        )

    def _decay(self, x: Any) -> tuple[Any, Any, Any]:
        """e = exp(−|x|), 1 / (1 + e) and log(1 + e), shared between x and −x."""
        key = x.operands[0] if getattr(x, "opname", "") == "fneg" else x
        if key not in self._decays:
            builder = self.builder
            e = self._finite_exp(builder.fneg(self._intrinsic("fabs", x)))
            s = builder.fdiv(e, builder.fadd(e, self.number(2.0)))  # 1 + e is at most 2, so its log needs no scaling
            self._decays[key] = (
                e,
                builder.fdiv(self.number(1.0), builder.fadd(e, self.number(1.0))),
                builder.fmul(s, self._polynomial(builder.fmul(s, s), _SOFTPLUS_SERIES)),
            )
        return self._decays[key]

    def _ladder(self, x: Any) -> tuple[Any, list[Any]]:
        """The top of the ladder x, x + 1, …, and the reciprocals of its rungs. A negative x is reflected to 1 − x."""
        if x not in self._ladders:
            builder = self.builder
            foot = builder.select(self._compare("<", x, 0.0), builder.fsub(self.number(1.0), x), x)
            rungs = [builder.fadd(foot, self.number(float(k))) for k in range(_POLYGAMMA_SHIFT + 1)]
            self._ladders[x] = rungs[-1], [builder.fdiv(self.number(1.0), rung) for rung in rungs]
        return self._ladders[x]

    def polygamma(self, order: int, x: Any) -> Any:
        """By the recurrence, the asymptotic series and the reflection formula (DLMF 5.15.5, 5.15.9 and 5.15.6)."""
        builder = self.builder
        top, (*below, reciprocal) = self._ladder(x)
        factorial = self.number(float(math.factorial(order)))

        def power(base: Any, exponent: int) -> Any:
            return functools.reduce(builder.fmul, [base] * exponent)

        series = [value * math.factorial(k + order - 1) / math.factorial(k) for k, value in _BERNOULLI_NUMBERS.items()]
        far = builder.fmul(power(reciprocal, order + 2), self._polynomial(power(reciprocal, 2), series))
        half = builder.fmul(self.number(0.5), power(reciprocal, order + 1))
        near = builder.fmul(factorial, functools.reduce(builder.fadd, [power(r, order + 1) for r in below], half))
        if order:
            leading = builder.fmul(self.number(float(math.factorial(order - 1))), power(reciprocal, order))
        else:
            leading = builder.fneg(self.log(top))
        size = builder.fadd(builder.fadd(far, near), leading)
        result = size if order % 2 else builder.fneg(size)

        negative = self._compare("<", x, 0.0)

        def reflected() -> Any:
            return builder.select(negative, builder.fsub(builder.fneg(size), self._poles(order, x)), result)

        return self._branch(negative, reflected, result)  # the tangent is slow

    def _poles(self, order: int, x: Any) -> Any:
        """The term of the reflection formula that holds the poles: a polynomial in cot πx."""
        polynomial = Polynomial([0, math.pi])
        for _ in range(order):
            polynomial = polynomial.deriv() * Polynomial([-math.pi, 0, -math.pi])
        angle = self.builder.fmul(self.number(math.pi), self.builder.fsub(x, self._intrinsic("floor", x)))
        cotangent = self.builder.fdiv(self.number(1.0), self._call("tan", [angle]))
        return self._polynomial(cotangent, polynomial.coef[::-1].tolist())

    def _expressions(self, roots: Sequence[Node], values: dict[Node, Any]) -> list[Any]:
        for node in walk(roots):
            if node not in values:
                args = [values[a] for a in node.args]
                values[node] = self.operation(node.op, args) if args else self.number(node.payload)
        return [values[root] for root in roots]

    def of(self, formula: Callable[..., Node], *values: Any) -> Any:
        variables = [var("operand", k) for k in range(len(values))]
        return self._expressions([formula(*variables)], dict(zip(variables, values, strict=True)))[0]

    def split(self, wider: Any) -> list[Any]:
        """The halves of a vector of twice this width."""
        lanes = [self.builder.extract_element(wider, INT(k)) for k in range(2 * self.width)]
        return [self._vector(lanes[: self.width]), self._vector(lanes[self.width :])]

    def fraction(self, op: Fraction, first: Any, args: Sequence[Any]) -> Any:
        """By the forward recurrence for its convergents A / B (DLMF 1.12.5), rescaled so that the last B is one.

        A lane keeps the value at which it converged, whatever its neighbours need. An undefined one ends at once.
        """
        builder = self.builder
        one = self.number(1.0)
        zero = self.number(0.0)
        before = builder.block
        body = builder.append_basic_block()
        end = builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        state = [builder.phi(self.real) for _ in range(6)]
        n, previous_above, previous_below, above, result, active = state
        below = one
        for _ in range(_TERMS_AT_ONCE):
            n = builder.fadd(n, one)
            values = dict(zip([TERM, *parameters(len(args))], [n, *args], strict=True))
            a, b = self._expressions([op.numerator, op.denominator], values)
            above, previous_above = self._intrinsic("fmuladd", b, above, builder.fmul(a, previous_above)), above
            below, previous_below = self._intrinsic("fmuladd", b, below, builder.fmul(a, previous_below)), below
        scale = builder.fdiv(one, below)
        above, previous_above, previous_below = (
            builder.fmul(scale, value) for value in (above, previous_above, previous_below)
        )
        result = builder.select(self._true(active), above, result)
        change = self._intrinsic("fabs", builder.fsub(builder.fmul(above, previous_below), previous_above))
        limit = builder.fmul(self.number(_CONVERGED), self._intrinsic("fabs", previous_above))
        going = builder.and_(builder.fcmp_ordered(">", change, limit), self._compare("<", n, _MOST_TERMS))
        going = builder.and_(going, self._true(active))
        ends = n, previous_above, previous_below, above, result, self._truth(going)
        for phi, at_start, at_end in zip(state, (zero, one, zero, first, first, one), ends, strict=True):
            phi.add_incoming(at_start, before)
            phi.add_incoming(at_end, builder.block)
        builder.cbranch(self._any(going), body, end)
        builder.position_at_end(end)
        return result

    def _call(self, op: Any, args: Sequence[Any]) -> Any:
        name = op.name if isinstance(op, External) else op
        module = self.builder.module
        flag = ir.IntType(32)
        lanes = [
            [a if self.width == 1 else self.builder.extract_element(a, INT(k)) for a in args] for k in range(self.width)
        ]
        if re.fullmatch(r"(arc)?(sin|cos|tan)h?|arctan2", name):  # the C library has these
            name = name.replace("arc", "a")
            signature = ir.FunctionType(DOUBLE, [DOUBLE] * len(args))
            function = module.globals.get(name) or ir.Function(module, signature, name)
            return self._vector([self.builder.call(function, lane) for lane in lanes])
        address = _scipy_address(name, len(args)) or ctypes.cast(_callback(op, len(args)), ctypes.c_void_p).value
        function = self.builder.inttoptr(
            INT(address), ir.FunctionType(DOUBLE, [*[DOUBLE] * len(args), flag]).as_pointer()
        )
        return self._vector([self.builder.call(function, [*lane, flag(0)]) for lane in lanes])

    def operation(self, op: Any, args: Sequence[Any]) -> Any:
        builder = self.builder
        x = args[0]
        match op:
            case Polygamma(order):
                return self.polygamma(order, x)
            case Fraction():
                return self.fraction(op, x, args[1:])
            case "add" | "mul" | "div" | "neg":
                return getattr(builder, f"f{op}")(*args)
            case "exp" | "log" | "log1p" | "expm1":
                return getattr(self, op)(x)
            case "sqrt" | "floor" | "pow" | "abs":
                return self._intrinsic("fabs" if op == "abs" else op, *args)
            case "lt" | "le" | "eq":
                return self._truth(builder.fcmp_ordered({"lt": "<", "le": "<=", "eq": "=="}[op], *args))
            case "and" | "or":
                return self._truth(getattr(builder, f"{op}_")(*map(self._true, args)))
            case "not":
                return self._truth(builder.not_(self._true(x)))
            case "switch":
                return builder.select(self._true(x), args[1], args[2])
            case "sigmoid":
                decay, upper, _ = self._decay(x)
                return builder.select(self._compare(">", x, 0.0), upper, builder.fmul(decay, upper))
            case "softplus":
                return builder.fadd(builder.select(self._compare(">", x, 0.0), x, self.number(0.0)), self._decay(x)[2])
            case "log1mexp":
                far = self._compare("<", x, -math.log(2))
                return builder.select(far, self.log1p(builder.fneg(self.exp(x))), self.log(builder.fneg(self.expm1(x))))
        return self._call(op, args)
