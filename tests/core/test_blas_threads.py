import numpy  # noqa: F401 (it loads a BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from pearsoncorr.core import arrays


def get_max_blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"])


def test_overlapping_contexts_restore_the_thread_limit():
    with threadpool_limits(2):
        first, second = arrays.limit_blas_threads(), arrays.limit_blas_threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert get_max_blas_threads() == 1
        second.__exit__(None, None, None)
        assert get_max_blas_threads() == 2
