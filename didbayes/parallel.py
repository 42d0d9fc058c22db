"""Run independent tasks through joblib, with a progress bar where someone is watching."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import joblib
from tqdm import tqdm

from didbayes.errors import check_integer

_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Workers:
    """The `n_jobs` and `progress` of a call."""

    n_jobs: int | None = None
    progress: bool | str = False

    def __post_init__(self) -> None:
        if self.n_jobs is not None:
            check_integer("n_jobs", self.n_jobs)
        if self.n_jobs == 0:
            raise ValueError("n_jobs=0 means nothing; use 1, a larger number, or -1 for all cores.")
        automatic = isinstance(self.progress, str) and self.progress == "auto"
        if not (isinstance(self.progress, bool) or automatic):
            raise ValueError(f"progress={self.progress!r} must be 'auto', True or False.")

    def map(
        self, function: Callable[[Any], Any], tasks: Iterable[Any], total: int, unit: str
    ) -> Iterator[Any]:
        """`function(task)` for each task, in order and as soon as it is ready."""
        results: Iterable[Any] = map(function, tasks)
        if total > 1 and joblib.effective_n_jobs(self.n_jobs) > 1:
            try:
                parallel = joblib.Parallel(n_jobs=self.n_jobs, return_as="generator")
            except ValueError:  # The multiprocessing backend returns everything at once.
                parallel = joblib.Parallel(n_jobs=self.n_jobs)
            if "sklearn" in sys.modules:
                function = partial(_configured, sys.modules["sklearn"].get_config(), function)
            results = parallel(map(joblib.delayed(function), tasks))
        with _progress_bar(total, self.progress, unit) as advance:
            for result in results:
                advance()
                yield result


def _configured(config: dict[str, Any], function: Callable[[Any], Any], task: Any) -> Any:
    """scikit-learn's settings, such as metadata routing, do not reach a worker by themselves."""
    from sklearn import config_context

    with config_context(**config):
        return function(task)


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = hasattr(ipython and ipython.get_ipython(), "kernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def _progress_bar(total: int, progress: bool | str, unit: str) -> Iterator[Callable[[], Any]]:
    automatic = progress == "auto"
    if not progress or (automatic and not _someone_is_watching()):
        yield lambda: None
        return
    delay = _QUIET_SECONDS if automatic else 0.0
    with tqdm(
        total=total, desc="didbayes", unit=unit, delay=delay, leave=False, miniters=0, smoothing=0
    ) as bar:
        done, lock = threading.Event(), threading.Lock()

        def advance(steps: int = 1) -> None:
            with lock:
                bar.update(steps)

        def keep_time() -> None:
            # A single large cell can take minutes, and the bar should show that it is alive.
            while not done.wait(0.5):
                advance(0)

        clock = threading.Thread(target=keep_time, daemon=True)
        clock.start()
        try:
            yield advance
        finally:
            done.set()
            clock.join()
