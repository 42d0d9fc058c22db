"""One progress bar for each long call, where someone is watching."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

from tqdm import tqdm

_QUIET_SECONDS = 2.0
_UNCOUNTED = "{desc} [{elapsed}]"

Item = TypeVar("Item")
Method = TypeVar("Method", bound=Callable[..., Any])

# One entry for each call under way. Only the outermost has a bar.
_calls: ContextVar[tuple[Any, ...]] = ContextVar("calls", default=())


@contextmanager
def progress_shown(progress: bool | str, task: str, *, asked: bool = True) -> Iterator[None]:
    """The bar waits a little, unless this very call `asked` for it with progress=True."""
    calls = _calls.get()
    if not calls and not (progress is True or (progress and _someone_is_watching())):
        yield
        return
    delay = 0.0 if asked and progress is True else _QUIET_SECONDS
    with _ticking_bar(task, delay, hidden=bool(calls)) as bar:
        token = _calls.set((*calls, bar))
        try:
            yield
        finally:
            _calls.reset(token)


def shows_progress(method: Method) -> Method:
    """For a question to a result, which follows its fit's progress=."""

    @wraps(method)
    def asked(result: Any, *args: Any, **kwargs: Any) -> Any:
        with progress_shown(result._about.progress, method.__name__, asked=False):
            return method(result, *args, **kwargs)

    return cast(Method, asked)


def name_stage(stage: str) -> None:
    if (bar := _current_bar()) is not None:
        bar.bar_format = _UNCOUNTED
        bar.set_description_str(f"didbayes, {stage}", refresh=not bar.delay)


def counted(items: Iterable[Item], total: int, unit: str) -> Iterator[Item]:
    """The items, while the bar counts them."""
    if (bar := _current_bar()) is not None:
        bar.total = total
        bar.n = 0
        bar.unit = unit
        bar.bar_format = None
        bar.set_description_str("didbayes", refresh=not bar.delay)
    for item in items:
        if bar is not None:
            bar.n += 1  # The clock draws it.
        yield item


def _current_bar() -> Any:
    return calls[-1] if (calls := _calls.get()) else None


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = hasattr(ipython and ipython.get_ipython(), "kernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def _ticking_bar(task: str, delay: float, *, hidden: bool) -> Iterator[Any]:
    """A single step can take minutes, and the bar should show that it is alive."""
    if hidden:
        yield None
        return
    style = {"bar_format": _UNCOUNTED, "leave": False, "miniters": 0, "smoothing": 0}
    with tqdm(desc=f"didbayes, {task}", delay=delay, **style) as bar:
        if bar.disable:  # By the environment variable TQDM_DISABLE.
            yield None
            return
        done = threading.Event()

        def keep_time() -> None:
            while not done.wait(0.1):
                bar.update(0)

        clock = threading.Thread(target=keep_time, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            done.set()
            clock.join()
