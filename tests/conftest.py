"""Fits that many tests share, and the data that are read in place."""

import contextlib
import warnings
from pathlib import Path
from unittest import mock

import pandas as pd
import pytensor
import pytest

import pmcheck
from models import toenail

ROOT = Path(__file__).parent.parent
pytensor.config.traceback__limit = 0  # or it notes the stack at which every variable is made


@pytest.fixture
def uncompiled():
    """PyMC's own functions run by NumPy. For a small model, compiling them takes far longer than running them."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def fewer_clusters():
    return mock.patch("pmcheck.calibration.pool.CLUSTERS", 2000)


@pytest.fixture
def small_pools():
    """An eighth of the simulated clusters, for tests that ask what a gross fault leads to and not for its p-value."""
    with fewer_clusters():
        yield


@pytest.fixture(autouse=True)
def small_pools_in_some_folders(request):
    if request.path.parent.name in ("bayes", "causes", "changes", "conclusions", "graph", "inputs", "verdict"):
        request.getfixturevalue("small_pools")


@pytest.fixture(scope="session")
def dataset():
    """A table by name, from models/data or from the reference data beside the repository."""

    def read(name):
        found = [*ROOT.glob(f"models/data/{name}.csv"), *ROOT.parent.glob(f"shared/data/*/{name}.csv")]
        if not found:
            pytest.skip(f"{name}.csv is not distributed with pmcheck, and ../shared/data does not have it")
        return pd.read_csv(found[0])

    return read


@pytest.fixture(scope="session")
def formula_fit(dataset):
    """`formula_fit(data name, formula, family, link, **options of fit)`, fitted once."""
    fits = {}

    def fit(name, formula, family="gaussian", link=None, **options):
        key = name, formula, family, link, *sorted(options.items())
        if key not in fits:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
                fits[key] = pmcheck.fit(pmcheck.from_formula(formula, dataset(name), family, link), **options)
        return fits[key]

    return fit


@pytest.fixture(scope="session")
def toenail_fit():
    return pmcheck.fit(toenail.model())


@pytest.fixture(scope="session")
def quick_check():
    """`pmcheck.check` without refits, with one seed and without warnings about the data."""

    def check(model_or_fit, tests=None, small_pool=False, **options):
        with warnings.catch_warnings(), fewer_clusters() if small_pool else contextlib.nullcontext():
            warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
            return pmcheck.check(model_or_fit, tests, bootstrap=0, random_seed=0, cores=1, **options)

    return check
