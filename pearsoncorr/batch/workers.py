"""Running tasks in worker processes, from local threads or from those of a Dask cluster.

Each thread has its own single-process Pebble pool, so a crash or a timeout affects one task only.
"""

import gc
import importlib
import multiprocessing
import os
import signal
import sysconfig
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, suppress
from typing import Any

import pebble
from loky.backend.context import LokyContext
from loky.backend.process import LokyProcess

from pearsoncorr.batch.task import Task, TaskResult
from pearsoncorr.display.progress import hide_progress
from pearsoncorr.errors import InputError, SetupError
from pearsoncorr.rbridge.startup import configure_minimal_startup, get_rinterface

TaskResults = Generator[tuple[Task, TaskResult], None, None]

_SINGLE_THREAD_VARIABLES = dict.fromkeys(
    [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS")]
    + ["VECLIB_MAXIMUM_THREADS"],
    "1",
)
_MAX_START_ATTEMPTS = 3
_MAX_CHUNK_TASKS = 32
_MAX_CHUNKED_BYTES = 250_000
_CANCELLATION_POLL_SECONDS = 0.2

_daemon_flag_lock = threading.Lock()
_thread_state = threading.local()


def run_tasks(
    tasks: Sequence[Task], jobs: int, timeout: float | None, scheduler: Any
) -> TaskResults:
    """Yield each task with its result, in order of completion. Closing it cancels the rest."""
    if scheduler is not None:
        yield from _run_on_cluster(tasks, scheduler, timeout)
        return
    cancelled, workers = threading.Event(), list[_Worker]()

    def start_thread() -> None:
        _thread_state.worker = _Worker()
        workers.append(_thread_state.worker)

    executor = futures.ThreadPoolExecutor(jobs, initializer=start_thread)
    try:
        chunks = _iter_chunks(tasks, jobs, timeout)
        submitted = [executor.submit(_run_chunk, c, timeout, cancelled.is_set) for c in chunks]
        for future in futures.as_completed(submitted):
            yield from future.result()
    finally:
        cancelled.set()
        executor.shutdown(cancel_futures=True)
        with futures.ThreadPoolExecutor(jobs) as stoppers:  # Each takes a tenth of a second.
            list(stoppers.map(_Worker.stop, workers))


def _run_on_cluster(tasks: Sequence[Task], scheduler: Any, timeout: float | None) -> TaskResults:
    try:
        import distributed
    except ImportError:
        raise SetupError(
            'A scheduler needs the dask extra. In the checkout: pip install ".[dask]"'
        ) from None

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            try:
                if isinstance(scheduler, str):  # Client would refuse it too, then hang on exit.
                    distributed.comm.addressing.get_address_host(scheduler)
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, TypeError, ValueError) as error:
                raise InputError(
                    f"No scheduler answers at {scheduler} ({error}). Start one, and give the "
                    "address that it prints, such as tcp://127.0.0.1:8786."
                ) from None
        chunks = list(_iter_chunks(tasks, max(sum(client.nthreads().values()), 1), timeout))
        submitted = client.map(
            _run_chunk, chunks, timeout=timeout, is_cancelled=_is_dask_task_cancelled, pure=False
        )
        stack.callback(client.cancel, submitted)
        chunk_by_future = dict(zip(submitted, chunks, strict=True))
        for future in distributed.as_completed(submitted, loop=client.loop):
            try:
                results = future.result()
            except SetupError:
                raise
            except Exception as error:
                reason = f"The cluster lost the task ({type(error).__name__})."
                results = [(task, task.make_failure(reason)) for task in chunk_by_future[future]]
            yield from results


def _is_dask_task_cancelled() -> bool:
    """Return whether Dask has cancelled the current task, which it does not interrupt itself."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled"


def _iter_chunks(
    tasks: Sequence[Task], worker_count: int, timeout: float | None
) -> Iterator[list[Task]]:
    """Batch the quick tasks, in shrinking chunks so that the workers finish together."""
    chunk: list[Task] = []
    for index, task in enumerate(tasks):
        if timeout or not _is_quick(task):  # The timeout applies to each file.
            yield [task]
            continue
        chunk.append(task)
        if len(chunk) >= min((len(tasks) - index) // (2 * worker_count), _MAX_CHUNK_TASKS):
            yield chunk
            chunk = []
    if chunk:
        yield chunk


def _is_quick(task: Task) -> bool:
    with suppress(OSError):
        is_small = task.source.stat().st_size <= _MAX_CHUNKED_BYTES
        return is_small and not (task.options.validate or task.options.diagnose)
    return False


def _run_chunk(
    chunk: list[Task], timeout: float | None, is_cancelled: Callable[[], bool]
) -> list[tuple[Task, TaskResult]]:
    """Run the tasks in this thread's worker process."""
    if not hasattr(_thread_state, "worker"):  # A Dask thread keeps its process between runs.
        _thread_state.worker = _Worker()
    try:
        results = _thread_state.worker.convert(chunk, timeout, is_cancelled)
    except TimeoutError:
        results = [chunk[0].make_failure("It took longer than the timeout.")]
    except pebble.ProcessExpired:
        if len(chunk) > 1:  # Retry one by one, to find the file that caused the crash.
            return [pair for task in chunk for pair in _run_chunk([task], timeout, is_cancelled)]
        reason = "Its worker died, perhaps from a crash in R or for lack of memory."
        results = [chunk[0].make_failure(reason)]
    return list(zip(chunk, results, strict=True))


class _Worker:
    """A process with its own R, which starts on first use and restarts after any failure."""

    def __init__(self) -> None:
        self._pool: pebble.ProcessPool | None = None
        self._cleanup = ExitStack()

    def convert(
        self, chunk: list[Task], timeout: float | None, is_cancelled: Callable[[], bool]
    ) -> list[TaskResult]:
        for _ in range(_MAX_START_ATTEMPTS):
            try:
                self._pool = self._pool or self._start_pool()
                if self._pool.active:
                    future = self._pool.schedule(_convert_files, [chunk], timeout=timeout)
                    while not futures.wait([future], _CANCELLATION_POLL_SECONDS).done:
                        if is_cancelled():
                            raise futures.CancelledError
                    return future.result()
            except futures.BrokenExecutor:  # The process died while it was idle or starting.
                pass
            except BaseException:
                self.stop()
                raise
            self.stop()
        raise SetupError("A worker process could not start. Run: pearsoncorr doctor")

    def stop(self) -> None:
        self._pool = None
        self._cleanup.close()

    def _start_pool(self) -> pebble.ProcessPool:
        enter = self._cleanup.enter_context
        # A terminated R cannot delete its own temporary directory.
        directory = enter(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        reader, _ = map(enter, multiprocessing.Pipe(duplex=False))
        pool = pebble.ProcessPool(1, 0, _initialize_worker, (reader, directory), _WorkerContext())
        self._cleanup.callback(pool.join)
        self._cleanup.callback(pool.stop)
        return pool


class _WorkerProcess(LokyProcess):  # type: ignore[misc]
    """Unlike multiprocessing's processes, loky's do not import the user's script again."""

    def start(self) -> None:
        self.daemon, self.env = True, dict(_SINGLE_THREAD_VARIABLES)
        path, library = os.environ.get("LD_LIBRARY_PATH"), sysconfig.get_config_var("LIBDIR")
        if path and library:  # This interpreter's libpython must come first.
            self.env["LD_LIBRARY_PATH"] = f"{library}{os.pathsep}{path}"
        # Dask's workers are daemons, which may not have children lest those become orphans.
        with _daemon_flag_lock:
            parent = multiprocessing.current_process()
            was_daemon, parent.daemon = parent.daemon, False
            try:
                super().start()
            finally:
                parent.daemon = was_daemon


class _WorkerContext(LokyContext):  # type: ignore[misc]
    Process = _WorkerProcess


def _initialize_worker(parent_pipe: Any, temporary_directory: str) -> None:
    threading.Thread(target=_exit_with_parent, args=(parent_pipe,), daemon=True).start()
    os.environ["TMPDIR"] = tempfile.tempdir = temporary_directory
    configure_minimal_startup()
    hide_progress()
    gc.disable()  # Imports create no garbage, so the collector need never scan their objects.
    with suppress(SetupError):  # .npz sources need no R.
        get_rinterface()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # Pebble's handler would wait for R to return.
    os.environ.update(_SINGLE_THREAD_VARIABLES)  # R has read .Renviron, which may override them.
    importlib.import_module("pearsoncorr.batch.file_conversion")  # Outside any task's timeout.
    gc.freeze()
    gc.enable()


def _exit_with_parent(parent_pipe: Any) -> None:
    """Exit when the parent dies, which closes this otherwise unused pipe."""
    with suppress(EOFError, OSError):
        parent_pipe.recv()
    os._exit(1)


def _convert_files(chunk: list[Task]) -> list[TaskResult]:
    from pearsoncorr.batch.file_conversion import convert_files

    return convert_files(chunk)
