"""Set BLAS threads to suit the size of the matrices, and put them back afterwards."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The setting belongs to the whole process, and a Dask worker runs several fits in it at once.
_lock = threading.Lock()
_requests: list[bool] = []
_original: list[int] = []


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(*, many: bool) -> Iterator[None]:
    """One thread for small matrices, where more cost more than they give; all for large ones.

    NumPy's and SciPy's wheels each bring a BLAS, and the two pools spin against each other. So
    NumPy's stays at one thread, and the large products go through SciPy's.
    """
    with _lock:
        if not _requests:
            _original[:] = [library.num_threads for library in _libraries()]
        _requests.append(many)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _requests.remove(many)
            _apply()


def _apply() -> None:
    for library, original in zip(_libraries(), _original, strict=True):
        numpys_own = len(_original) > 1 and "numpy" in library.filepath
        single = _requests and (numpys_own or not all(_requests))
        library.set_num_threads(1 if single else original)
