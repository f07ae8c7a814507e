"""Local workers, whether they are forked as on Linux or start afresh as on macOS and Windows."""

import contextlib
import functools
import io
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent import futures
from pathlib import Path

import numba.extending
import psutil
import pytest

import pmcheck
from pmcheck import parallel

pytestmark = pytest.mark.processes
ROOT = Path(__file__).parents[2]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")
BOTH_WAYS = [pytest.param(True, id="forked", marks=on_linux), pytest.param(False, id="fresh")]


@pytest.fixture(params=BOTH_WAYS)
def forks(request, monkeypatch):
    monkeypatch.setattr(parallel, "_forks", lambda: request.param)
    return request.param


def on_two_cores(job, n=20):
    return parallel.run_all(job, n, "", 2, None, False)


def script(folder, text, forks=False):
    """The command that runs a script without a `__main__` guard."""
    start = f"import sys\nsys.path.insert(0, {str(ROOT)!r})\nfrom pmcheck import parallel\n"
    (folder / "script.py").write_text(f"{start}parallel._forks = lambda: {forks}\n{text}")
    return [sys.executable, str(folder / "script.py")]


def test_results_come_from_other_processes_and_in_order(forks):
    squares, processes = zip(*on_two_cores(lambda k: (k * k, os.getpid())), strict=True)
    assert list(squares) == [k * k for k in range(20)]
    assert os.getpid() not in processes[1:]
    assert not any(map(psutil.pid_exists, processes[1:]))


def test_an_error_and_a_death_reach_the_caller(forks):
    parent = os.getpid()
    with pytest.raises(ZeroDivisionError):
        on_two_cores(lambda k: 1 / (k - 7))
    with pytest.raises(pmcheck.PmcheckError, match="worker process died"):
        on_two_cores(lambda k: os.getpid() == parent or os._exit(1))


def test_only_a_forked_worker_takes_a_job_that_cannot_be_pickled(forks):
    lock = threading.Lock()
    with contextlib.nullcontext() if forks else pytest.raises(pmcheck.DataError, match="cores=1"):
        assert on_two_cores(lambda k: lock.locked()) == [False] * 20


def test_a_job_that_asks_for_cores_itself_stays_in_its_worker(forks):
    def job(k):
        return set(parallel.run_all(lambda _: os.getpid(), 5, "", 2 if k else 1, None, False)) == {os.getpid()}

    assert all(on_two_cores(job, 5))


CHECK = """
import pmcheck

print("the script runs")
fit = pmcheck.fit(pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv"))
one, two = (pmcheck.check(fit, "mimt", bootstrap=9, cores=cores, random_seed=1) for cores in (1, 2))
assert len(two.replicates) == 9 and one.replicates.equals(two.replicates)
"""


def test_a_script_without_a_guard_runs_once_and_gets_the_result_of_one_core(tmp_path):
    done = subprocess.run(script(tmp_path, CHECK), cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "the script runs\n"), done.stderr


REDIRECTED = """
import contextlib, io

with contextlib.redirect_stderr(io.StringIO()):
    print(sum(parallel.run_all(abs, 10, "", 2, None, True)))
"""


@on_linux
def test_workers_start_while_standard_error_is_no_file(tmp_path):
    done = subprocess.run(script(tmp_path, REDIRECTED, True), capture_output=True, text=True, timeout=120)
    assert done.stdout == "45\n", done.stderr


STALLED = """
import os, signal, time

def job(k):
    if k:
        os.write(1, b"%d\\n" % os.getpid())
        time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts background jobs with it ignored
try:
    parallel.run_all(job, 40, "", 2, None, False)
except KeyboardInterrupt:
    sys.exit(130)
"""


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(os.name != "posix", reason="it uses process groups")
@pytest.mark.parametrize("how", ["kill", "interrupt"])
def test_no_worker_outlives_its_parent(how, forks, tmp_path):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(script(tmp_path, STALLED, forks), process_group=0, **pipes) as process:
        try:
            workers = [psutil.Process(int(process.stdout.readline())) for _ in range(2)]
            if how == "interrupt":
                os.killpg(process.pid, signal.SIGINT)  # as a terminal does
                assert process.communicate(timeout=30)[1] == b""
                assert process.returncode == 130
        finally:
            process.kill()
    deadline = time.monotonic() + 30
    while any(map(is_alive, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextlib.contextmanager
def another_thread_compiles():
    """It stays inside numba's compiler, with that compiler's lock, for as long as the block lasts."""
    inside, done = threading.Event(), threading.Event()

    def stall():
        raise NotImplementedError

    @numba.extending.overload(stall)
    def while_typing():
        inside.set()
        done.wait()
        return lambda: 0

    thread = threading.Thread(target=numba.njit(lambda: stall()), daemon=True)
    thread.start()
    inside.wait()
    try:
        yield
    finally:
        done.set()
        thread.join()


def compiling(k):
    """A worker that inherited the lock would wait for ever. The alarm ends it, and the caller gets an error."""
    if k == 0:  # this one runs in the caller
        return 0
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(30)
    return numba.njit(lambda x: x * x)(k)


@on_linux
def test_workers_do_not_hang_when_another_thread_compiles():
    with another_thread_compiles():
        assert on_two_cores(compiling, 3) == [0, 1, 4]


@on_linux
def test_a_thread_that_starts_to_compile_at_the_last_moment_is_noticed(monkeypatch):
    """The forked workers are given up. This job cannot be sent to fresh ones, so it stays here."""
    lock, fork = threading.Lock(), os.fork
    with contextlib.ExitStack() as stack:
        start = functools.cache(lambda: stack.enter_context(another_thread_compiles()))
        monkeypatch.setattr(os, "fork", lambda: start() or fork())
        assert on_two_cores(lambda k: lock and os.getpid(), 3) == [os.getpid()] * 3


@on_linux
def test_an_idle_thread_does_not_stop_a_fork():
    lock = threading.Lock()
    with futures.ThreadPoolExecutor(1) as idle:
        idle.submit(int).result()
        assert os.getpid() not in on_two_cores(lambda k: lock and os.getpid(), 3)[1:]


@on_linux
def test_the_default_cores_keep_to_a_containers_quota(monkeypatch):
    """The kernel's file gives the microseconds of processor time in each period, and the period."""
    quota, exists, opened = "/sys/fs/cgroup/cpu.max", os.path.exists, open
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(os.path, "exists", lambda path: path == quota or exists(path))
    monkeypatch.setattr(
        "builtins.open",
        lambda path, *how, **options: io.StringIO("300000 100000") if path == quota else opened(path, *how, **options),
    )
    assert parallel.count_cores(None) == 3
