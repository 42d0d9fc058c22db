"""What a fit keeps of its data and its call, and the refits that it makes from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from didbayes.data.arrange import arrange
from didbayes.data.over_time import OverTime
from didbayes.data.parse import ParsedData
from didbayes.data.raw_means import raw_means
from didbayes.data.spec import default_controls
from didbayes.errors import DataError
from didbayes.estimators.classic.twfe import TwoWayEvents, estimate_twfe_events
from didbayes.estimators.shared.options import BayesOptions, ClassicOptions
from didbayes.joint.cells import Cells
from didbayes.parallel import Workers
from didbayes.progress import progress_shown
from didbayes.recording import warning_guard
from didbayes.support.features import features_of

if TYPE_CHECKING:
    from didbayes.results.fit import Fit

AnyOptions = BayesOptions | ClassicOptions
_OF_THE_FORMULA = {"covariates", "shifted", "lagged_outcome"}


@dataclass(frozen=True)
class Source:
    """`run` and `estimate_cells` are the pipeline's. `parsed` shares no memory with the frame."""

    parsed: ParsedData
    options: AnyOptions
    workers: Workers
    run: Callable[[ParsedData, AnyOptions, Workers], "Fit"]
    estimate_cells: Callable[[ParsedData, AnyOptions], Cells]

    @cached_property
    def raw_means(self) -> pd.DataFrame:
        return raw_means(self.parsed)

    @cached_property
    def twfe_events(self) -> TwoWayEvents:
        return estimate_twfe_events(arrange(self.parsed), self.options)

    def with_rows(self, question: str) -> "Source":
        """Itself. A loaded fit's source has no rows, and refuses."""
        return self

    def fit(self, parsed: ParsedData | None = None) -> "Fit":
        """The whole fit, of these data or else of its own."""
        with warning_guard:
            return self.run(parsed or self.parsed, self.options, self.workers)

    def refit_each(
        self,
        make: Callable[[Any], ParsedData],
        tasks: Sequence[Any],
        read: Callable[[Cells], Any],
    ) -> list[Any]:
        """For each task, `read` of the cells of the data that it makes; or the `DataError`."""
        refit = partial(_refit, self.estimate_cells, self.options, make, read)
        with warning_guard:
            return list(self.workers.map_in_batches(refit, tasks, "refit"))

    def changed(
        self, options: AnyOptions | None = None, *, covariates: bool = True, **arguments: Any
    ) -> "Source":
        """As if the call had had other `options` and `arguments`, on the same rows.

        It has no `by` or dose, which do not change the overall effect.
        """
        parsed = self.parsed
        options = options or self.options
        spec = replace(parsed.spec, by=None, dose=None, **arguments)
        is_default = spec.control_group == default_controls(spec.carryover, options.method)
        call = vars(spec) | vars(options)
        call["function"] = "did_bayes" if isinstance(options, BayesOptions) else "did_classic"
        call["control_group"] = None if is_default else spec.control_group
        features = set(features_of(call))
        if covariates and parsed.column_names:
            features |= {"covariates"} | (spec.features & _OF_THE_FORMULA)
        else:
            none = np.empty((len(parsed.outcome), 0))
            parsed = replace(
                parsed, covariates=none, column_names=[], column_terms=[], over_time=OverTime(none)
            )
        if spec.weights is None:
            parsed = replace(parsed, weights=np.broadcast_to(1.0, len(parsed.outcome)))
        if options is not self.options:
            parsed = replace(parsed, scores=None, folds=None)
        spec = replace(spec, features=frozenset()).with_features(features)
        parsed = replace(parsed, spec=spec, variation=None).reassigned()
        return replace(self, parsed=parsed, options=options)


def _refit(
    estimate_cells: Callable[[ParsedData, AnyOptions], Cells],
    options: AnyOptions,
    make: Callable[[Any], ParsedData],
    read: Callable[[Cells], Any],
    task: Any,
) -> Any:
    with progress_shown(False, "refitting"):
        try:
            return read(estimate_cells(make(task), options))
        except DataError as error:
            return DataError(str(error))  # Without the traceback, which holds the data.


@dataclass(frozen=True)
class LoadedSource:
    """What a saved fit has kept in place of its rows. A text says why there is no event study."""

    raw_means: pd.DataFrame
    events: TwoWayEvents | str

    @property
    def twfe_events(self) -> TwoWayEvents:
        if isinstance(self.events, str):
            raise DataError(self.events)
        return self.events

    def with_rows(self, question: str) -> NoReturn:
        raise DataError(
            f"{question} needs the rows of the data, which a saved file does not hold. Fit the "
            "data again and ask that fit; its answer can be saved too."
        )
