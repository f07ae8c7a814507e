"""Long calls show one line that vanishes, and stop on Ctrl-C."""

import io
import os
import select
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numba
import pytest

import pmcheck
from pmcheck import parallel
from pmcheck.display import progress

ROOT = Path(__file__).parents[2]
ERASE_LINE = "\x1b[2K"
SHOW_CURSOR = "\x1b[?25h"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def attach(monkeypatch):
    """`attach(stream)` makes it standard error, on which every tick draws."""
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "INTERVAL", 0)

    def attached(stream):
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    return attached


@pytest.mark.slow
def test_nothing_is_drawn_until_the_delay_has_passed(attach, monkeypatch):
    screen = attach(Terminal())
    monkeypatch.setattr(progress, "DELAY", 1)
    threads = threading.active_count()
    with progress.stage("Working"):
        progress.tick()
        assert screen.getvalue() == ""
        time.sleep(1)
        progress.tick()
        assert "0:01 Working" in screen.getvalue()
        assert threading.active_count() == threads
    assert screen.getvalue().endswith(ERASE_LINE)


def test_stages_nest_inside_a_bar_and_a_hidden_one_adds_nothing(attach):
    screen = attach(Terminal())
    with progress.progress_bar("Steps", 4) as advance:
        advance(1)
        with progress.stage("Inner"), progress.stage("Hidden", shown=False), progress.stage("Deeper"):
            progress.tick()
    assert "1/4 > Inner" in screen.getvalue()
    assert "Hidden" not in screen.getvalue() and "Deeper" not in screen.getvalue()


def test_an_error_clears_the_line_and_gives_standard_error_back(attach):
    screen = attach(Terminal())
    with pytest.raises(KeyboardInterrupt), progress.stage("Working"):
        raise KeyboardInterrupt
    written = screen.getvalue()
    progress.tick()
    assert sys.stderr is screen and SHOW_CURSOR in written and screen.getvalue() == written


def test_the_line_moves_while_numba_compiles(attach):
    screen = attach(Terminal())
    with progress.stage("Working"):
        before = screen.getvalue().count("Working")
        numba.njit(lambda x: x + 1)(1)
        assert screen.getvalue().count("Working") > before


def test_a_file_and_another_thread_get_nothing(attach):
    def work():
        with progress.stage("Working"):
            progress.tick()

    file = attach(io.StringIO())
    work()
    screen = attach(Terminal())
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert file.getvalue() == screen.getvalue() == ""


@pytest.mark.skipif(sys.platform != "linux", reason="only a forked worker inherits the screen")
@pytest.mark.processes
def test_a_worker_draws_nothing(attach):
    screen = attach(Terminal())

    def job(k):
        before = len(screen.getvalue())
        with progress.stage("In a job"):
            progress.tick()
        return len(screen.getvalue()) - before

    here, *in_workers = parallel.run_all(job, 9, "Jobs", 2, None, True)
    assert here > 0 and in_workers == [0] * 8
    assert "9/9" in screen.getvalue()


CALLS = {
    "Fitting": pmcheck.fit,
    "Checking > Wider model: slope": lambda model, **how: pmcheck.check(
        model, "slope", 0, random_seed=1, cores=1, **how
    ),
    "0/1 > Checking > Simulating": lambda model, **how: pmcheck.mend(model, 0, 1, cores=1, **how),
    "Comparing > Fitting t(5)": lambda model, **how: pmcheck.compare(model, ["t(5)"], **how),
    "Null models": lambda model, **how: pmcheck.variance_components(model, 3, cores=1, **how),
    "Data sets": lambda model, **how: pmcheck.study(model, tests="mimt", n_datasets=2, cores=1, **how),
}


@pytest.mark.parametrize("label", CALLS)
@pytest.mark.usefixtures("small_pools")
def test_public_calls_say_what_they_do_unless_told_not_to(label, attach, dataset):
    model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", dataset("sleepstudy"))
    screen = attach(Terminal())
    CALLS[label](model, progressbar=False)
    assert screen.getvalue() == ""
    CALLS[label](model)
    assert label in screen.getvalue()


@pytest.mark.processes
def test_a_notebook_shows_the_line_and_then_empties_it(tmp_path):
    nbformat = pytest.importorskip("nbformat")
    nbclient = pytest.importorskip("nbclient")
    from jupyter_client import AsyncKernelManager
    from jupyter_client.kernelspec import KernelSpecManager

    code = "from pmcheck.display import progress\nprogress.DELAY = 0\nwith progress.stage('Working'): pass"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    if os.name != "nt":
        manager.transport, manager.ip = "ipc", str(tmp_path / "k")
    shown = []

    class Client(nbclient.NotebookClient):
        def process_message(self, msg, cell, cell_index):
            if msg["msg_type"].endswith("display_data"):
                shown.append(msg["content"]["data"]["text/plain"])
            return super().process_message(msg, cell, cell_index)

    Client(notebook, manager, timeout=120).execute(cwd=str(ROOT), cleanup_kc=True)
    assert shown == ["0:00 Working", ""]


LONG_FIT = """
import signal
import numpy as np, pandas as pd, pmcheck

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts background jobs with it ignored
rng = np.random.default_rng(0)
g = np.repeat(np.arange(20_000), 10)
x = rng.normal(size=len(g))
data = pd.DataFrame({"g": g, "x": x, "y": rng.poisson(np.exp(0.3 * x + rng.normal(size=20_000)[g]))})
pmcheck.fit(pmcheck.from_formula("y ~ x + (1 | g)", data, "poisson"), re_family="mixture(4)")
"""


@pytest.mark.skipif(os.name != "posix", reason="it needs a pseudo-terminal")
@pytest.mark.processes
def test_a_long_fit_shows_progress_on_a_terminal_and_stops_on_ctrl_c():
    ours, theirs = os.openpty()
    seen = bytearray()

    def read_until(condition, seconds):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, seen.decode(errors="replace")[-2000:]
            if select.select([ours], [], [], 0.1)[0]:
                seen.extend(os.read(ours, 65536))

    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen([sys.executable, "-c", LONG_FIT], cwd=ROOT, stderr=theirs, env=environment) as process:
        try:
            read_until(lambda: seen.count(b" Fitting") > 10 or process.poll() is not None, 240)
            assert process.poll() is None, seen.decode(errors="replace")[-2000:]
            process.send_signal(signal.SIGINT)
            read_until(lambda: process.poll() is not None and not select.select([ours], [], [], 0)[0], 15)
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    assert process.returncode == -signal.SIGINT
    assert seen.rindex(SHOW_CURSOR.encode()) < seen.rindex(b"KeyboardInterrupt")
