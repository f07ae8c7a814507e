"""Run numbered jobs in chunks, here, on local cores or on an executor. Results do not depend on where."""

from __future__ import annotations

import contextlib
import faulthandler
import functools
import gc
import multiprocessing
import os
import queue
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from typing import Any

import cloudpickle
import psutil
import threadpoolctl

import pmcheck
from pmcheck.display import progress
from pmcheck.errors import DataError, PmcheckError

Job = Callable[[int], Any]
Finished = Generator[tuple[int, list[Any]], None, None]
Chunks = Sequence[Sequence[int]]
Workers = Callable[[Chunks, Any], Finished]
"""They run some chunks. Unless the second argument is None, the job's `many` gets it beside each chunk."""
WATCH_INTERVAL = 0.25
"""Seconds between a worker's looks at whether its parent still lives."""
STANDARD_ERROR = 2
TAKE_LOCKS = {"pmcheck", "pymc", "pytensor", "numba", "llvmlite", "importlib"}
"""Packages whose locks a worker needs too: those of their compilers, their cached properties and unfinished imports."""
_job: Job | bytes | None = None
_ONE_AT_A_TIME = threading.RLock()
"""A job keeps scratch arrays, and the limit on BLAS threads is global, so an executor's threads take turns."""


def count_cores(cores: int | None) -> int:
    if cores is None:
        import loky

        return loky.cpu_count()  # the least of the machine's cores, this process's affinity and a container's quota
    if not isinstance(cores, int) or isinstance(cores, bool) or cores < 1:
        raise DataError(f"cores must be a positive whole number, not {cores!r}.")
    return cores


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_thread() -> Any:
    """Keep BLAS to one thread: workers must not oversubscribe, and sums must not depend on the number of cores."""
    return _thread_pools().limit(limits=1)


def _run(job: Job, chunk: Sequence[int], option: Any = None) -> list[Any]:
    with one_thread():
        if hasattr(job, "many"):
            return job.many(chunk) if option is None else job.many(chunk, option)
        return [job(k) for k in progress.ticking(chunk)]


def _follow(parent_id: int) -> None:
    """End this worker when its parent ends. loky leaves the workers of a killed process waiting for ever."""
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(WATCH_INTERVAL)
    os._exit(1)


def _start_worker(job: Job | bytes, parent_id: int) -> None:
    global _job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its workers
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_follow, args=(parent_id,), daemon=True).start()  # unless it is killed outright
    faulthandler.enable(STANDARD_ERROR)  # loky would use sys.stderr, and die if that is redirected to no real file
    gc.freeze()  # loky collects after the first task, which would search and so copy all that was inherited
    _job = job


def _run_in_worker(chunk: Sequence[int], option: Any) -> list[Any]:
    """The job is unpickled here and not at the start, so that an error in it reaches the caller."""
    assert _job is not None
    return _run(_unpickled(_job) if isinstance(_job, bytes) else _job, chunk, option)


@functools.lru_cache(maxsize=4)
def _unpickled(job: bytes) -> Job:
    return cloudpickle.loads(job)


def _run_pickled(chunk: Sequence[int], job: bytes, version: str, option: Any = None) -> list[Any]:
    if version != pmcheck.__version__:
        raise PmcheckError(f"A worker has pmcheck {pmcheck.__version__} and this process has {version}. Use one.")
    with _ONE_AT_A_TIME:
        return _run(_unpickled(job), chunk, option)


def _pickled(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise DataError(f"The work cannot be sent to other processes ({error}). Run it with cores=1.") from error


def _as_finished(submitted: Sequence[Any]) -> Finished:
    """The wait is cut short now and then, to move the progress line and to let Ctrl-C through on Windows."""
    finished: queue.SimpleQueue[int] = queue.SimpleQueue()
    for position, future in enumerate(submitted):
        future.add_done_callback(lambda _, position=position: finished.put(position))
    left = len(submitted)
    while left:
        progress.tick()
        try:
            position = finished.get(timeout=progress.INTERVAL)
        except queue.Empty:
            continue
        left -= 1
        yield position, submitted[position].result()


def _here(job: Job) -> Workers:
    return lambda chunks, option: ((k, _run(job, chunk, option)) for k, chunk in enumerate(chunks))


def _forks() -> bool:
    """A forked worker inherits the compiled kernels and a job that cannot be pickled, but is safe on Linux alone."""
    return sys.platform == "linux"


def _others_may_hold_locks() -> bool:
    """A fork copies another thread's locks but not the thread, so nothing in the worker would ever release them.

    Idle threads, such as a notebook's, are no obstacle.
    """
    return any(
        str(frame.f_globals.get("__name__")).partition(".")[0] in TAKE_LOCKS
        for thread, innermost in sys._current_frames().items()
        if thread != threading.get_ident()
        for frame, _ in traceback.walk_stack(innermost)
    )


def _pool(job: Job, cores: int) -> Any:
    """Local workers, or None if the job must stay here.

    A worker that is not forked starts afresh, without running the user's script again, and gets the job pickled.
    """
    from loky.backend.context import LokyContext
    from loky.process_executor import LokyRecursionError, ProcessPoolExecutor

    def start(context: Any, sent: Job | bytes) -> Any:
        return ProcessPoolExecutor(cores, context=context, initializer=_start_worker, initargs=(sent, os.getpid()))

    if _forks() and not _others_may_hold_locks():
        try:
            pool = start(multiprocessing.get_context("fork"), job)
        except LokyRecursionError:  # this is a worker of the user's own pool, and loky lets it fork no others
            return None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork.*", DeprecationWarning)
            pool.submit(int)  # the first task forks every worker
        if not _others_may_hold_locks():  # a thread may have set to work since the first look
            return pool
        pool.shutdown(kill_workers=True)
    try:
        return start(LokyContext(), _pickled(job))
    except LokyRecursionError:
        return None
    except DataError:
        if _forks():  # a job that needs no pickling must not fail for what other threads are doing
            return None
        raise


@contextlib.contextmanager
def _on_cores(job: Job, cores: int) -> Iterator[Workers]:
    pool = _pool(job, cores)
    if pool is None:
        yield _here(job)
        return
    busy = False

    def run(chunks: Chunks, option: Any) -> Finished:
        nonlocal busy
        busy = True
        try:
            yield from _as_finished([pool.submit(_run_in_worker, chunk, option) for chunk in chunks])
        except futures.BrokenExecutor:
            raise PmcheckError("A worker process died, perhaps for lack of memory. Try fewer cores.") from None
        busy = False

    try:
        yield run
    finally:
        pool.shutdown(kill_workers=busy)


def _on_executor(job: Job, executor: futures.Executor) -> Workers:
    pickled = _pickled(job)

    def run(chunks: Chunks, option: Any) -> Finished:
        submitted = [executor.submit(_run_pickled, chunk, pickled, pmcheck.__version__, option) for chunk in chunks]
        try:
            yield from _as_finished(submitted)
        finally:
            for future in submitted:
                future.cancel()

    return run


@contextlib.contextmanager
def _on_dask(job: Job, client: Any) -> Iterator[Workers]:
    import distributed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Scattered data die with their worker. The scheduler keeps a task, and runs it again when that happens.
        sent = client.submit(bytes, _pickled(job), pure=False)
    every = [sent]

    def run(chunks: Chunks, option: Any) -> Finished:
        options = {"job": sent, "version": pmcheck.__version__, "option": option, "pure": False}
        submitted = client.map(_run_pickled, [list(chunk) for chunk in chunks], **options)
        every.extend(submitted)
        position = {future.key: k for k, future in enumerate(submitted)}
        try:
            for future in distributed.as_completed(submitted, loop=client.loop):
                yield position[future.key], future.result()
        except distributed.KilledWorker:
            raise PmcheckError("One chunk of work killed several Dask workers, perhaps for lack of memory.") from None
        except futures.CancelledError as error:
            raise PmcheckError(f"Dask cancelled the work: {error}") from None

    try:
        yield run
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel(every)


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


def _workers(job: Job, n_chunks: int, cores: int | None, executor: Any) -> contextlib.AbstractContextManager[Workers]:
    cores = min(count_cores(cores), n_chunks)
    check_executor(executor)
    if executor is not None and n_chunks > 0:
        return _on_dask(job, executor) if _is_dask(executor) else contextlib.nullcontext(_on_executor(job, executor))
    if cores > 1 and _job is None and not multiprocessing.current_process().daemon:
        return _on_cores(job, cores)
    return contextlib.nullcontext(_here(job))


def run_chunks(job: Job, chunks: Chunks, cores: int | None, executor: Any) -> Finished:
    """Each chunk's position and results, in the order in which they finish. Closing it stops the work."""
    with _workers(job, len(chunks), cores, executor) as workers:
        yield from workers(chunks, None)


@contextlib.contextmanager
def in_rounds(
    job: Job, most: int, label: str, cores: int | None, executor: Any, progressbar: bool
) -> Iterator[Callable[..., list[Any]]]:
    """A function from a range of job numbers, and an option for `many`, to their results. The workers are kept.

    Job 0 runs here and first, so that whatever it compiles is compiled once.
    """
    with progress.progress_bar(label, most, progressbar) as advance, contextlib.ExitStack() as stack:
        workers = functools.cache(lambda: stack.enter_context(_workers(job, most - 1, cores, executor)))

        def run(numbers: range, option: Any = None) -> list[Any]:
            done = {-1: _run(job, [0], option) if 0 in numbers else []}
            advance(len(done[-1]))
            rest = numbers[len(done[-1]) :]
            size = max(1, min(25, (len(numbers) + 1) // (4 * count_cores(cores))))
            chunks = [rest[k : k + size] for k in range(0, len(rest), size)]
            with contextlib.closing(workers()(chunks, option)) as finished:
                for k, results in finished:
                    done[k] = results
                    advance(len(results))
            return [result for k in sorted(done) for result in done[k]]

        yield run


def run_all(job: Job, n: int, label: str, cores: int | None, executor: Any, progressbar: bool) -> list[Any]:
    """`job(0)` to `job(n − 1)`."""
    with in_rounds(job, n, label, cores, executor, progressbar) as run:
        return run(range(n))
