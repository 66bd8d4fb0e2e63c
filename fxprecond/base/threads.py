"""The number of threads that BLAS may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@cache
def known_libraries() -> ThreadpoolController:
    """The libraries that were loaded at the first call, or the last ``watch_new_libraries``."""
    return ThreadpoolController()


def watch_new_libraries() -> None:
    """Call this after an import that may bring a BLAS of its own."""
    known_libraries.cache_clear()


@contextmanager
def blas_threads(libraries: ThreadpoolController | None = None) -> Iterator[None]:
    """Hold BLAS to one thread, unless the user has set a number of threads.

    NumPy, SciPy and PETSc may each load their own BLAS, whose idle threads spin and slow the
    others down; under ``mpirun`` they also take the other ranks' cores. Finding the loaded
    ``libraries`` takes a millisecond or more, so a quick call passes those found earlier.
    """
    if any(name in os.environ for name in _SETTINGS):
        yield
        return
    # The controller's own ``limit`` costs a single query a tenth of its time.
    counts = [
        (library, count)
        for library in (libraries or ThreadpoolController()).lib_controllers
        if library.user_api == "blas" and (count := library.num_threads) != 1
    ]
    for library, _ in counts:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)
