"""Compiled expressions and their derivatives, against SciPy and against pytensor's own gradients."""

import itertools
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

from pmcheck.graph.read.interpreter import Interpreter
from pmcheck.graph.read.tensors import Algebra
from pmcheck.kernels.derivative import derivative, gradient, is_quadratic, with_derivatives
from pmcheck.kernels.expr import ZERO, External, Polygamma, apply, evaluate, exp, log, sqrt, switch, total, var
from pmcheck.kernels.native import WIDTH, SmoothMap, compile_kernel
from pmcheck.kernels.scalar_ops import PytensorFunction

X = var("theta", 0)
Y = var("theta", 1)


def compiled(nodes, points):
    return compile_kernel(tuple(nodes), (), (X,)).over(np.atleast_2d(points))


SCIPY = {
    "exp": np.exp,
    "log": np.log,
    "log1p": special.log1p,
    "expm1": special.expm1,
    "sigmoid": stats.logistic.cdf,
    "softplus": lambda x: -special.log_expit(-x),
    "log1mexp": lambda x: np.where(x < -1, special.log1p(-np.exp(x)), np.log(-special.expm1(x))),
    "log_ndtr": special.log_ndtr,
}


@pytest.mark.parametrize("op", SCIPY)
def test_functions_are_accurate_over_their_whole_range(op):
    sizes = np.r_[10 ** np.random.default_rng(0).uniform(-300, 300, 2000), np.linspace(0, 700, 7001), np.inf, np.nan]
    points = np.r_[sizes, -sizes]
    points = points[~((np.abs(points) > 700) & (np.abs(points) < 750))]  # subnormal results are flushed to zero
    with np.errstate(all="ignore"):
        expected = SCIPY[op](points)
    for found in (compiled([apply(op, X)], points), evaluate([apply(op, X)], {X: points})):
        np.testing.assert_allclose(found[0], expected, rtol=1e-14, atol=1e-305)


@pytest.mark.parametrize("order", range(4))
def test_polygamma_functions_hold_on_both_sides_of_zero(order):
    points = np.r_[10.0 ** np.linspace(-8, 30, 200), -np.arange(40) - 0.37, -1e-3, 2.5]
    node = apply(Polygamma(order), X)
    expected = special.polygamma(order, points)
    np.testing.assert_allclose(compiled([node], points)[0], expected, rtol=1e-11)
    np.testing.assert_allclose([SmoothMap([node], [X])([point])[0] for point in points], expected, rtol=1e-11)


def test_derivatives_of_a_logit_are_right_at_800():
    p, points = apply("sigmoid", X), np.array([-800.0, -40, 0, 40, 800])
    success, failure = special.expit([points, -points])
    for root, slope in ((log(p), failure), (log(1 - p), -success)):
        _, first, second = with_derivatives(root, [X])
        expected = [slope, -success * failure, success * failure * (success - failure)]
        np.testing.assert_allclose(compiled([first, second, *derivative([second], X)], points), expected, rtol=1e-13)


def test_derivatives_of_log_probabilities_are_right_far_in_the_tails():
    points = np.array([-200.0, -40, -3, 0, 6, 30])
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-points / np.sqrt(2))
    _, first, second = compiled(with_derivatives(log(apply("ndtr", X)), [X]), points)
    np.testing.assert_allclose(first, hazard, rtol=1e-10)
    np.testing.assert_allclose(second, -hazard * (points + hazard), rtol=1e-6)

    points = np.array([-800.0, -600, -40, -1, -1e-12])
    odds = np.exp(points) / -np.expm1(points)
    _, first, second = compiled(with_derivatives(log(1 - exp(X)), [X]), points)
    np.testing.assert_allclose([first, second], [-odds, -odds * (1 + odds)], rtol=1e-13)


def test_the_branch_that_is_not_taken_does_not_spoil_a_derivative():
    root = sqrt(X)  # undefined at the first point, where neither of the branches that use it is taken
    pieces = switch(apply("lt", 2, X), root * X, switch(apply("lt", 0, X), log(root), X * X * X))
    expected = [[-1, 0, 8], [3, 0.5, 3], [-6, -0.5, 0.375]]
    np.testing.assert_allclose(compiled(with_derivatives(pieces, [X]), [-1.0, 1.0, 4.0]), expected, atol=1e-15)


def test_powers_and_absolute_values_have_derivatives_at_zero():
    for exponent, expected in ((0, [1, 0, 0]), (1, [0, 1, 0]), (2, [0, 0, 2])):
        assert evaluate(with_derivatives(X**Y, [X]), {X: 0.0, Y: exponent}) == expected
    assert evaluate(with_derivatives(apply("abs", X) ** 2, [X]), {X: 0.0}) == [0, 0, 2]


def test_structural_zeros_are_recognised():
    assert derivative([exp(Y), apply("floor", X), switch(apply("lt", X, 0), Y, 1), (X - X) * Y], X) == [ZERO] * 4
    assert with_derivatives(X * exp(Y), [X, Y])[3] is ZERO


def test_the_logit_of_a_sigmoid_is_its_argument():
    p = apply("sigmoid", X + Y)
    assert log(p) - log(1 - p) is X + Y


def test_a_long_sum_is_differentiated():
    variables = [var("theta", j) for j in range(1500)]
    slopes = gradient(total(v * v for v in variables), variables)
    assert evaluate(slopes, {v: float(j) for j, v in enumerate(variables)}) == list(range(0, 3000, 2))


WATCHED_FIT = """
import numpy as np, pytensor, pmcheck
from models import toenail
from pmcheck.integration.densities import CompiledDensity
from pmcheck.graph.read.model import read_model

grad = pytensor.grad
calls = []
pytensor.grad = lambda *args, **options: calls.append(args) or grad(*args, **options)
pmcheck.fit(toenail.model())
print(len(calls))

from pmcheck.kernels import derivative
for remembered in (derivative._gradient, derivative._differentiated, derivative._general_slope):
    remembered.cache_clear()
pytensor.grad = lambda *args, **options: [0.0 * g for g in grad(*args, **options)]
hierarchy = read_model(toenail.model())
inputs = np.ones((hierarchy.n_channels + len(hierarchy.data.T), 1))
print(np.abs(CompiledDensity(hierarchy).newton.over(inputs)[1:]).max())
"""


@pytest.mark.processes
def test_the_derivatives_of_a_toenail_fit_come_from_pytensor_grad():
    """In a new process, where none is remembered. Once `pytensor.grad` gives zeros, so do the kernels."""
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", WATCHED_FIT], cwd=root, capture_output=True, text=True, check=True)
    calls, largest = map(float, done.stdout.split())
    assert calls > 0 and largest == 0


def test_log_probabilities_survive_extreme_predictors():
    p, points = apply("sigmoid", X), np.array([-800.0, -40, 40, 800])
    np.testing.assert_allclose(
        compiled([log(p), log(1 - p)], points), special.log_expit([points, -points]), atol=1e-300
    )
    value, first, _ = compiled(with_derivatives(log(1 - exp(-exp(X))), [X]), [-60.0])
    assert (value[0], first[0]) == pytest.approx((-60, 1))
    assert compiled([log(1 - apply("ndtr", X))], [50.0])[0, 0] == pytest.approx(special.log_ndtr(-50))


FUNCTIONS = {
    "gammaln": pt.gammaln,
    "erf": lambda x: pt.erf(x) * pt.erfc(x) + pt.erfcx(x),
    "trigonometric": lambda x: pt.sin(x) * pt.arctan(x) + pt.tanh(x) / pt.cosh(x),
    "powers": lambda x: x**x + pt.sqrt(x) ** 3.5 + 2**x,
    "softplus": lambda x: pt.log1pexp(x) * pt.sigmoid(x) + pt.log1mexp(-x) + pt.expm1(x) * pt.log1p(x),
    "incomplete gamma": lambda x: pt.gammainc(2.5, x),
    "bessel": pt.i0,
    "polygamma": lambda x: pt.psi(x - 15.6) + pt.tri_gamma(x) + pt.polygamma(2, x),
    "its own slope": lambda x: pt.sinh(x) * pt.cosh(x) + pt.exp(x) * pt.exp(x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_equal_pytensors(name):
    x, algebra = pt.dscalar("x"), Algebra([])
    value = FUNCTIONS[name](x)
    first = pytensor.grad(value, x)
    reference = pytensor.function([x], [value, first, pytensor.grad(first, x)], mode=pytensor.compile.Mode("py", None))
    interpreter = Interpreter(algebra, {})
    interpreter.values[x] = algebra.from_nodes(np.array(X, dtype=object))
    node = algebra.to_nodes(interpreter.tensor(value)).item()
    points = np.array([0.05, 0.7, 1.9, 6.0])
    expected = np.array([reference(np.array(point)) for point in points]).T
    np.testing.assert_allclose(compiled(with_derivatives(node, [X]), points), expected, rtol=1e-6)


def test_smooth_map_survives_pickling():
    smooth = SmoothMap([X * exp(Y), Y], [X, Y])
    smooth.derivatives(np.zeros(2))
    value, jacobian, second = pickle.loads(pickle.dumps(smooth)).derivatives(np.array([2.0, 0.0]))
    assert (value.tolist(), jacobian.tolist(), second[0].tolist()) == ([2, 0], [[1, 2], [0, 1]], [[0, 1], [1, 2]])


def test_a_piecewise_quadratic_is_not_gaussian():
    assert is_quadratic(-0.5 * (X - 1) ** 2, [X])
    assert not is_quadratic(-apply("abs", X) * X, [X]) and not is_quadratic(exp(X), [X])


Z = var("theta", 2)
GAMMAINC, GAMMAINCC, BETAINC = (PytensorFunction(op) for op in (ps.gammainc, ps.gammaincc, ps.betainc))


def test_the_log_gamma_function_equals_scipys():
    points = np.r_[10.0 ** np.linspace(-305, 305, 999), np.linspace(-3.05, 30, 999), 0, 1, 2, np.inf, np.nan]
    np.testing.assert_allclose(compiled([apply("gammaln", X)], points)[0], special.gammaln(points), 1e-14, 2e-14)


def test_incomplete_gamma_functions_equal_scipys_in_both_tails():
    rng = np.random.default_rng(0)
    a = 10 ** rng.uniform(-3, 4, 30_000)
    x = a * np.exp(rng.normal(size=len(a)) * rng.choice([0.03, 0.3, 3, 30], len(a)))
    x[:1000] = a[:1000] + rng.choice([0, 1], 1000)  # where the fraction changes, or starts with a zero
    edges = np.array(list(itertools.product([-1, 0, 1, 2, np.inf, np.nan], repeat=2))).T
    points = np.hstack([[a, x], edges])
    found = compile_kernel((apply(GAMMAINC, X, Y), apply(GAMMAINCC, X, Y)), (), (X, Y)).over(points)
    np.testing.assert_allclose(found, [special.gammainc(*points), special.gammaincc(*points)], 2e-11, 1e-290)


def test_the_incomplete_beta_function_equals_scipys():
    rng = np.random.default_rng(0)
    a, b = 10 ** rng.uniform(-3, 4, (2, 30_000))
    x = special.expit(np.log(a / b) + rng.normal(size=len(a)) * rng.choice([0.03, 0.3, 3, 30], len(a)))
    edges = np.array(list(itertools.product([-1, 0, 0.5, 1, 2, np.nan], repeat=3))).T
    points = np.hstack([[a, b, x], edges])
    lower = apply(BETAINC, X, Y, Z)
    found = compile_kernel((lower, 1 - lower), (), (X, Y, Z)).over(points)
    np.testing.assert_allclose(found, [special.betainc(*points), special.betaincc(*points)], 1e-9, 1e-200)


def test_powers_equal_numpys():
    points = np.array(list(itertools.product([-np.inf, -2, -0.5, 0, 1e-9, 0.3, 1, 17.5, np.inf, np.nan], repeat=2))).T
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compile_kernel((X**Y,), (), (X, Y)).over(points)[0], np.power(*points), 1e-13)


@pytest.mark.parametrize("limit", [0.3, 4.0, 60.0])
def test_the_upper_tail_of_a_gamma_law_has_the_moments_of_its_logarithm_as_derivatives(limit):
    """Also where the lower tail, from which PyMC takes it, rounds to one."""
    shape = 2.5
    upper = apply("log1mexp", switch(apply("lt", Y, 0), -np.inf, log(apply(GAMMAINC, X, Y))))
    found = compile_kernel(tuple(with_derivatives(upper, [X, Y])), (), (X, Y)).over(np.array([[shape], [limit]]))[:, 0]
    mass, first, second = (
        integrate.quad(lambda t, k=k: np.log(t) ** k * t ** (shape - 1) * np.exp(limit - t), limit, np.inf)[0]
        for k in range(3)
    )
    mean = first / mass
    hazard = limit ** (shape - 1) / mass
    expected = [
        *(np.log(special.gammaincc(shape, limit)), mean - special.psi(shape), -hazard),
        second / mass - mean**2 - special.polygamma(1, shape),
        *(-hazard * (np.log(limit) - mean), -hazard * ((shape - 1) / limit - 1 + hazard)),
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_shape_that_stands_twice_moves_in_both_places():
    nu, t, step = 3.0, 1.7, 1e-3
    lower = apply(BETAINC, X / 2, X / 2, (1 + t / sqrt(t * t + X)) / 2)
    down, here, up = stats.t.logcdf(t, nu + step * np.array([-1, 0, 1]))
    expected = [here, (up - down) / (2 * step), (up + down - 2 * here) / step**2]
    np.testing.assert_allclose(compiled(with_derivatives(log(lower), [X]), [nu])[:, 0], expected, rtol=1e-5)
    above = compiled(with_derivatives(1 - lower, [X]), [nu])[1:]
    np.testing.assert_allclose(above, -compiled(with_derivatives(lower, [X]), [nu])[1:], rtol=1e-6)


def test_a_slow_function_is_called_only_where_its_branch_is_taken():
    calls = []

    class Counted(External):
        def __call__(self, value):
            calls.append(value)
            return 2 * value

    points = np.arange(4.0 * WIDTH)
    found = compiled([switch(apply("lt", X, WIDTH), apply(Counted(), X) + 1, -X)], points)[0]
    assert found.tolist() == np.where(points < WIDTH, 2 * points + 1, -points).tolist()
    assert calls == list(range(WIDTH))


@pytest.mark.parametrize("count", [WIDTH * k for k in (1, 2, 3, 7)])
def test_a_long_expression_writes_every_node_and_nothing_beyond(count):
    long = total(exp(X * Y / k) for k in range(1, 80))
    nodes, out = np.linspace(-1, 1, count), np.full(count + 8, 7.0)
    fixed = np.array([0.5])
    compile_kernel((long,), (Y,), (X,))._call(count, count, fixed.ctypes.data, nodes.ctypes.data, out.ctypes.data)
    np.testing.assert_allclose(out, np.r_[np.exp(0.5 * nodes[:, None] / np.arange(1, 80)).sum(axis=1), [7.0] * 8])
