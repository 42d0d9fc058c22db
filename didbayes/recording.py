"""Record one thread's warnings, although warning filters belong to the whole process."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


class _SharedCatch:
    """One `warnings.catch_warnings`, which the first thread in opens and the last one out closes.

    Threads that overlap with one each would restore each other's state.
    """

    def __init__(self, set_up: Callable[[], None] = lambda: None) -> None:
        self._set_up = set_up
        self._lock = threading.Lock()
        self._inside = 0
        self._open = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._open.enter_context(warnings.catch_warnings())
                self._set_up()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._open.close()


class _Records(threading.local):
    """The calling thread's open records, innermost last, each with the category that it takes."""

    def __init__(self) -> None:
        self.open: list[tuple[type[Warning], list[str]]] = []


def _route_warnings() -> None:
    """To the thread's record; or, if it has none for them, as the user's filters said."""
    filters = list(warnings.filters)
    show = warnings.showwarning

    def route(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        for kind, record in _records.open[::-1]:
            if issubclass(category, kind):
                record.append(str(message))
                return
        actions = (
            action
            for action, text, kind, module, _ in filters
            if issubclass(category, kind) and not module and (not text or text.match(str(message)))
        )
        if (action := next(actions, "default")) == "error":
            raise message
        if action != "ignore":
            show(message, category, *where, **more)

    warnings.simplefilter("always")
    warnings.showwarning = route


# pandas and scikit-learn use `catch_warnings`, so a whole fit runs inside this guard.
warning_guard = _SharedCatch()
_routing = _SharedCatch(_route_warnings)
_records = _Records()


@contextmanager
def recorded_warnings(category: type[Warning] = Warning) -> Iterator[list[str]]:
    """Collect this thread's warnings of a category, and leave other threads' alone."""
    record: list[str] = []
    with warning_guard, _routing:
        _records.open.append((category, record))
        try:
            yield record
        finally:
            _records.open.pop()
