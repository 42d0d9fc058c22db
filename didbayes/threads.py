"""Set BLAS threads to suit the size of the matrices, and put them back afterwards."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

_THREADED_ROWS = 2_500


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads(rows: int = 0) -> AbstractContextManager[object]:
    """One thread for work on few `rows`, where more cost more than they give; all for many.

    NumPy's and SciPy's wheels each bring a BLAS, and the two pools spin against each other. So
    NumPy's stays at one thread, and the large products go through SciPy's.
    """
    limited = _libraries()
    if rows > _THREADED_ROWS:
        paths = [library["filepath"] for library in limited.info()]
        limited = limited.select(filepath=[p for p in paths if len(paths) > 1 and "numpy" in p])
    return limited.limit(limits=1)
