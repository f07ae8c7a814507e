"""What the tests and the docstrings' examples share."""

import gc
import os
from collections.abc import Iterator

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")
os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # pytest's own workers fill the cores, so only `cores=` starts more
gc.set_threshold(200_000)


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """One worker starts on a long file that needs no loops, while the other compiles them into the shared cache."""
    items.sort(key=lambda item: item.path.name != "test_simulation.py")


@pytest.fixture(autouse=True, scope="module")
def spare_the_collector() -> None:
    """Imports, shared fits and compiled code stay, and searching their millions of objects for cycles is slow."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def examples_run_from_the_root(request: pytest.FixtureRequest) -> Iterator[None]:
    """The examples read files in models/data, wherever pytest was started."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.config.rootpath)
    yield
    plt.close("all")
