"""BLAS threads and warning filters belong to the whole process: borrow them, and give them back."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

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
        if rows > _THREADED_ROWS:
            paths = [library["filepath"] for library in limited.info()]
            limited = limited.select(filepath=[p for p in paths if len(paths) > 1 and "numpy" in p])
        with limited.limit(limits=1):
            yield
    finally:
        _blas_owner.release()


class _Recording(threading.local):
    """The calling thread's open records, innermost last, each with the category that it takes."""

    def __init__(self) -> None:
        self.records: list[tuple[type[Warning], list[str]]] = []

    def record_for(self, category: type) -> list[str] | None:
        return next((log for kind, log in self.records[::-1] if issubclass(category, kind)), None)


_recording = _Recording()


class _MatchesWhileRecording(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _recording.record_for(category) is not None


class _Recorded(Warning, metaclass=_MatchesWhileRecording):
    """As a filter's category, it matches only in a thread that is recording."""


class _WarningGuard:
    """While any thread is inside, a filter and a hook pass warnings to those that are recording.

    `warnings.catch_warnings` cannot serve: two threads that overlap restore each other's state.
    pandas and scikit-learn do use it, so after an overlap the state is put back as it was found.
    """

    _FILTER = ("always", None, _Recorded, None, 0)

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._threads: set[int] = set()

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._filters: Any = warnings.filters
                self._found, self._show = list(self._filters), warnings.showwarning
                self._writer = getattr(warnings, "_showwarnmsg_impl", None)
                self._threads.clear()
            self._inside += 1
            self._threads.add(threading.get_ident())
            warnings.showwarning = self._route
            warnings.simplefilter("always", _Recorded)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside > 0:
                return
            if len(self._threads) > 1:
                self._filters[:] = self._found
                vars(warnings).update(filters=self._filters, _showwarnmsg_impl=self._writer)
            with suppress(ValueError):
                self._filters.remove(self._FILTER)
            warnings.showwarning = self._show

    def _route(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        record = _recording.record_for(category)
        if record is None:
            self._show(message, category, *where, **more)
        else:
            record.append(str(message))


warning_guard = _WarningGuard()


@contextmanager
def recorded_warnings(category: type[Warning] = Warning) -> Iterator[list[str]]:
    """Collect this thread's warnings of a category, and leave other threads' alone."""
    record: list[str] = []
    with warning_guard:
        _recording.records.append((category, record))
        try:
            yield record
        finally:
            _recording.records.pop()
