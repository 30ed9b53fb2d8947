"""Array type aliases and low-level NumPy helpers."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]
Booleans = NDArray[np.bool_]

T = TypeVar("T")

_lock = threading.Lock()
_active_limit = ExitStack()
_active_count = 0


def iter_blocks(length: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of at most `size` elements that cover range(length)."""
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


def sum_row_products(a: Floats, b: Floats) -> Floats:
    """Return inner products along the last axis, without a temporary array."""
    return np.einsum("...i,...i->...", a, b)


def collapse_if_constant(values: Floats) -> Floats:
    """Return one element if all `values` are equal, so that work on them is done only once."""
    return values if np.ptp(values) else values.ravel()[:1]


def differentiate(f: Callable[[Floats], Floats], x: Floats, step: Floats | float) -> Floats:
    """Return the fourth-order central difference of an elementwise function."""
    inner, outer = f(x + step) - f(x - step), f(x + 2 * step) - f(x - 2 * step)
    return (8 * inner - outer) / (12 * step)


def raise_malloc_trim_threshold() -> None:
    """Raise glibc's trim threshold, so that temporary arrays reuse memory without page faults.

    glibc hands freed memory back to the system past twice the largest block that it has freed, for
    blocks up to 32 MiB: see mallopt(3). This block is never touched, so it costs nothing.
    """
    np.empty(30 * 2**20, np.uint8)


@contextmanager
def limit_blas_threads() -> Iterator[None]:
    """Limit BLAS to one thread, for a sequence of small matrix products.

    Threads do not speed those up, and on a loaded machine each product waits for the slowest
    thread. The limit is process-wide, so it is reference-counted.
    """
    global _active_count
    with _lock:
        if not _active_count:
            _active_limit.enter_context(
                _get_threadpool_controller().limit(limits=1, user_api="blas")
            )
        _active_count += 1
    try:
        yield
    finally:
        with _lock:
            _active_count -= 1
            if not _active_count:
                _active_limit.close()


def map_blocks(
    function: Callable[[slice], T], blocks: Sequence[slice], threads: int
) -> Iterator[tuple[slice, T]]:
    """Yield each block with its result, in order."""
    raise_malloc_trim_threshold()
    pool = ThreadPoolExecutor(threads) if min(threads, len(blocks)) > 1 else None
    context = copy_context()  # It holds rpy2's converters, which a user's function may need.
    try:
        results = (pool.map if pool else map)(lambda b: context.copy().run(function, b), blocks)
        yield from zip(blocks, results, strict=True)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)


def count_blas_threads() -> int:
    """Return the number of threads that BLAS may use, which OMP_NUM_THREADS can limit."""
    libraries = _get_threadpool_controller().select(user_api="blas").info()
    return int(min((library["num_threads"] for library in libraries), default=1))


@cache
def _get_threadpool_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
