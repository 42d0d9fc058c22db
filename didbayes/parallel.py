"""Run independent tasks through joblib."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import joblib

from didbayes.arrays import chunks
from didbayes.errors import check_integer
from didbayes.progress import counted

_BATCHES_PER_WORKER = 8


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
        return counted(self._results(function, tasks, total), total, unit)

    def map_in_batches(
        self, function: Callable[[Any], Any], tasks: Sequence[Any], unit: str
    ) -> Iterator[Any]:
        """`map`, for quick tasks whose `function` holds much data: that is sent once a batch."""
        workers = joblib.effective_n_jobs(self.n_jobs)
        size = 1 if workers == 1 else -(-len(tasks) // (_BATCHES_PER_WORKER * workers))
        batches = [tasks[run] for run in chunks(len(tasks), size)]
        results = self._results(partial(_each, function), batches, len(batches))
        return counted(chain.from_iterable(results), len(tasks), unit)

    def _results(
        self, function: Callable[[Any], Any], tasks: Iterable[Any], total: int
    ) -> Iterable[Any]:
        results: Iterable[Any] = map(function, tasks)
        if total > 1 and joblib.effective_n_jobs(self.n_jobs) > 1:
            try:
                parallel = joblib.Parallel(n_jobs=self.n_jobs, return_as="generator")
            except ValueError:  # The multiprocessing backend returns everything at once.
                parallel = joblib.Parallel(n_jobs=self.n_jobs)
            if "sklearn" in sys.modules:
                function = partial(_configured, sys.modules["sklearn"].get_config(), function)
            results = parallel(map(joblib.delayed(function), tasks))
        return results


def _each(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    return [function(task) for task in tasks]


def _configured(config: dict[str, Any], function: Callable[[Any], Any], task: Any) -> Any:
    """scikit-learn's settings, such as metadata routing, do not reach a worker by themselves."""
    from sklearn import config_context

    with config_context(**config):
        return function(task)
