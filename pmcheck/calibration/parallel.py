"""Run numbered jobs in chunks, here, on local cores or on an executor. Results do not depend on where."""

from __future__ import annotations

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from typing import Any

import cloudpickle
import threadpoolctl
from rich import progress
from rich.console import Console

import pmcheck
from pmcheck.errors import DataError, PmcheckError

Job = Callable[[int], Any]
Finished = Generator[tuple[int, list[Any]], None, None]
_job: Job | None = None
_ONE_AT_A_TIME = threading.RLock()
"""A job keeps scratch arrays, and the limit on BLAS threads is global, so an executor's threads take turns."""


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
        return job.many(chunk) if hasattr(job, "many") else [job(k) for k in chunk]


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _start_worker(job: Job | bytes) -> None:
    global _job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its workers
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_follow_parent, daemon=True).start()  # unless it is killed outright
    _job = cloudpickle.loads(job) if isinstance(job, bytes) else job


def _run_in_worker(chunk: Sequence[int]) -> list[Any]:
    assert _job is not None
    return _run(_job, chunk)


@functools.lru_cache(maxsize=4)
def _unpickled(job: bytes) -> Job:
    return cloudpickle.loads(job)


def _run_pickled(chunk: Sequence[int], job: bytes, version: str) -> list[Any]:
    if version != pmcheck.__version__:
        raise PmcheckError(f"A worker has pmcheck {pmcheck.__version__} and this process has {version}. Use one.")
    with _ONE_AT_A_TIME:
        return _run(_unpickled(job), chunk)


def _pickled(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise DataError(f"The work cannot be sent to other processes ({error}). Run it with cores=1.") from error


def _on_cores(job: Job, chunks: Sequence[Sequence[int]], cores: int) -> Finished:
    # A forked worker inherits the compiled kernels. Other systems start afresh, and get the job pickled.
    fork = sys.platform == "linux"
    context = multiprocessing.get_context("fork" if fork else "spawn")
    pool = futures.ProcessPoolExecutor(cores, context, _start_worker, (job if fork else _pickled(job),))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork.*", DeprecationWarning)
            pending = {pool.submit(_run_in_worker, chunk): k for k, chunk in enumerate(chunks)}
        for future in futures.as_completed(pending):
            yield pending[future], future.result()
    except futures.BrokenExecutor:
        raise PmcheckError("A worker process died, perhaps for lack of memory. Try fewer cores.") from None
    except BaseException:
        for worker in list(pool._processes.values()):
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _on_executor(job: Job, chunks: Sequence[Sequence[int]], executor: futures.Executor) -> Finished:
    pickled = _pickled(job)
    pending = {executor.submit(_run_pickled, chunk, pickled, pmcheck.__version__): k for k, chunk in enumerate(chunks)}
    try:
        for future in futures.as_completed(pending):
            yield pending[future], future.result()
    finally:
        for future in pending:
            future.cancel()


def _on_dask(job: Job, chunks: Sequence[Sequence[int]], client: Any) -> Finished:
    import distributed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Scattered data die with their worker. The scheduler keeps a task, and runs it again when that happens.
        sent = client.submit(bytes, _pickled(job), pure=False)
    submitted = client.map(_run_pickled, [list(c) for c in chunks], job=sent, version=pmcheck.__version__, pure=False)
    position = {future.key: k for k, future in enumerate(submitted)}
    try:
        for future in distributed.as_completed(submitted, loop=client.loop):
            yield position[future.key], future.result()
    except distributed.KilledWorker:
        raise PmcheckError("One chunk of work killed several Dask workers, perhaps for lack of memory.") from None
    except futures.CancelledError as error:
        raise PmcheckError(f"Dask cancelled the work: {error}") from None
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel([*submitted, sent])


def _is_dask(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def check_executor(executor: Any) -> None:
    if _is_dask(executor):
        if executor.asynchronous or executor.status != "running":
            raise DataError("The Dask client must be connected, and not asynchronous.")
    elif executor is not None and not isinstance(executor, futures.Executor):
        raise DataError(
            f"executor must be a distributed.Client or a concurrent.futures.Executor, not {type(executor).__name__}."
        )


@contextlib.contextmanager
def connected(address: str | None, timeout: float = 10) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`, or None without one."""
    if address is None:
        yield None
        return
    if not address.strip():
        raise DataError("The scheduler's address is empty. Give one such as tcp://HOST:8786.")
    try:
        import distributed
    except ImportError:
        raise DataError("A scheduler needs Dask: pip install 'pmcheck[dask]'.") from None
    try:
        client = distributed.Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def run_chunks(job: Job, chunks: Sequence[Sequence[int]], cores: int | None, executor: Any) -> Finished:
    """Each chunk's position and results, in the order in which they finish. Closing it stops the work."""
    cores = min(count_cores(cores), len(chunks))
    check_executor(executor)
    if executor is not None and chunks:
        yield from (_on_dask if _is_dask(executor) else _on_executor)(job, chunks, executor)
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
        with contextlib.closing(run_chunks(job, chunks, cores, executor)) as finished:
            for k, results in finished:
                done[k] = results
                advance(len(results))
    return [result for k in sorted(done) for result in done[k]]
