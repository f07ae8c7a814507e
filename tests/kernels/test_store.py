"""Kernels that are kept on disk give the numbers of their own expression, whatever has happened to the files."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special

from pmcheck.kernels import native, store
from pmcheck.kernels.expr import apply, exp, var
from pmcheck.kernels.native import Kernel

X, Y = var("stored x"), var("stored y")
POINTS = np.array([[0.1, 0.2, 0.7, 0.9], [1.0, 2.0, 3.0, 4.0]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path / "pmcheck"


def values(output, varying=(X, Y)):
    return Kernel((output,), (), varying).over(POINTS)[0]


def test_a_kept_kernel_is_not_compiled_again(monkeypatch):
    values(exp(X) - Y)
    monkeypatch.setattr(native, "_module", None)
    np.testing.assert_allclose(values(exp(X) - Y), np.exp(POINTS[0]) - POINTS[1])


def test_constants_the_order_of_inputs_and_the_processor_are_in_the_key():
    x, y = POINTS
    np.testing.assert_array_equal(values(X - Y), x - y)
    np.testing.assert_array_equal(values(X - Y, (Y, X)), y - x)
    for factor in (0.1, np.nextafter(0.1, 1)):
        np.testing.assert_array_equal(values(factor * Y), factor * y)
    assert store.key([X - Y], [], [X, Y], "one") != store.key([X - Y], [], [X, Y], "another")


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:200] + bytes(50) + b[250:]])
def test_a_damaged_file_is_replaced(folder, damage):
    values(X * Y)
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert store.load(file.name) is None
    np.testing.assert_array_equal(values(X * Y), POINTS.prod(axis=0))
    assert store.load(file.name)


def test_a_reader_never_sees_half_of_a_file_that_others_write():
    def write_and_read(k):
        store.save("one", bytes([k]) * 100_000)
        return len(set(store.load("one")))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(40))) == {1}


def test_a_kernel_that_holds_an_address_is_not_kept(folder):
    np.testing.assert_allclose(values(apply("erfcx", X)), special.erfcx(POINTS[0]))
    assert not list(folder.glob("*"))


def test_the_folder_stays_small(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_FILES", 6)
    for k in range(20):
        store.save(str(k), b"code")
    assert 0 < len(list(folder.iterdir())) <= 6
