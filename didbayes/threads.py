"""BLAS threads belong to the whole process: borrow them, and give them back."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_THREADED_ROWS = 2_500
_blas_owner = threading.RLock()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(rows: int = 0) -> Iterator[None]:
    """One thread for work on few `rows`, where more cost more than they give; all for many.

    NumPy's and SciPy's wheels each bring a BLAS, and the two pools spin against each other. So
    NumPy's stays at one thread, and the large products go through SciPy's.
    """
    # A second thread would take the first one's limit for the caller's setting, and restore that.
    if not _blas_owner.acquire(blocking=False):
        yield
        return
    try:
        limited = _libraries()
        if all(library.num_threads == 1 for library in limited.lib_controllers):
            yield
            return
        if rows > _THREADED_ROWS:
            paths = [library["filepath"] for library in limited.info()]
            limited = limited.select(filepath=[p for p in paths if len(paths) > 1 and "numpy" in p])
        with limited.limit(limits=1):
            yield
    finally:
        _blas_owner.release()
