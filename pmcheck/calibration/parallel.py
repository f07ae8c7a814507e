"""Run numbered jobs in chunks, here, on local cores or on an executor. Results do not depend on where."""

from __future__ import annotations

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import cloudpickle
import threadpoolctl
from rich import progress
from rich.console import Console

from pmcheck.errors import DataError

Job = Callable[[int], Any]
_job: Job | None = None


def count_cores(cores: int | None) -> int:
    if cores is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not isinstance(cores, int) or isinstance(cores, bool) or cores < 1:
        raise DataError(f"cores must be a positive whole number, not {cores!r}.")
    return cores


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_thread() -> Any:
    """Keep BLAS to one thread: workers must not oversubscribe, and sums must not depend on the number of cores."""
    return _thread_pools().limit(limits=1)


def _run(job: Job, chunk: Sequence[int]) -> list[Any]:
    with one_thread():
        return [job(k) for k in chunk]


def _start_worker(job: Job | bytes) -> None:
    global _job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its workers
    _job = cloudpickle.loads(job) if isinstance(job, bytes) else job


def _run_in_worker(chunk: Sequence[int]) -> list[Any]:
    assert _job is not None
    return _run(_job, chunk)


@functools.lru_cache(maxsize=4)
def _unpickled(job: bytes) -> Job:
    return cloudpickle.loads(job)


def _run_pickled(job: bytes, chunk: Sequence[int]) -> list[Any]:
    return _run(_unpickled(job), chunk)


def _on_cores(job: Job, chunks: Sequence[Sequence[int]], cores: int) -> Iterator[tuple[int, list[Any]]]:
    # A forked worker inherits the compiled kernels. Other systems start afresh, and get the job pickled.
    fork = sys.platform == "linux"
    context = multiprocessing.get_context("fork" if fork else "spawn")
    pool = futures.ProcessPoolExecutor(cores, context, _start_worker, (job if fork else cloudpickle.dumps(job),))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork.*", DeprecationWarning)
            pending = {pool.submit(_run_in_worker, chunk): k for k, chunk in enumerate(chunks)}
        for future in futures.as_completed(pending):
            yield pending[future], future.result()
    except BaseException:
        for worker in list(pool._processes.values()):
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _on_executor(job: Job, chunks: Sequence[Sequence[int]], executor: Any) -> Iterator[tuple[int, list[Any]]]:
    pickled = cloudpickle.dumps(job)
    pending = {executor.submit(_run_pickled, pickled, chunk): k for k, chunk in enumerate(chunks)}
    try:
        for future in futures.as_completed(pending):
            yield pending[future], future.result()
    finally:
        for future in pending:
            future.cancel()


def run_chunks(
    job: Job, chunks: Sequence[Sequence[int]], cores: int | None, executor: Any
) -> Iterator[tuple[int, list[Any]]]:
    """Each chunk's position and results, in the order in which they finish."""
    cores = min(count_cores(cores), len(chunks))
    if executor is not None:
        yield from _on_executor(job, chunks, executor)
    elif cores > 1 and not multiprocessing.current_process().daemon:
        yield from _on_cores(job, chunks, cores)
    else:
        yield from ((k, _run(job, chunk)) for k, chunk in enumerate(chunks))


@contextlib.contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar on standard error. It starts no thread, so that forking stays safe."""
    console = Console(stderr=True)
    if not shown or not (console.is_terminal or console.is_jupyter):
        yield lambda n: None
        return
    columns = (
        progress.TextColumn(label),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ipywidgets.*")
        with progress.Progress(
            *columns, console=console, auto_refresh=False, transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task(label, total=total)
            yield lambda n: bar.update(task, advance=n, refresh=True)


def run_all(job: Job, n: int, label: str, cores: int | None, executor: Any, progressbar: bool) -> list[Any]:
    """`job(0)` to `job(n − 1)`. The first runs here, so that whatever it compiles is compiled once."""
    size = max(1, min(25, n // (8 * count_cores(cores))))
    chunks = [range(k, min(k + size, n)) for k in range(1, n, size)]
    with progress_bar(label, n, progressbar) as advance:
        done = {-1: _run(job, range(min(n, 1)))}
        advance(1)
        for k, results in run_chunks(job, chunks, cores, executor):
            done[k] = results
            advance(len(results))
    return [result for k in sorted(done) for result in done[k]]
