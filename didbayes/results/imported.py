"""Another package's event study, as one of ours."""

from typing import Any

import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.arrays import Floats, ratio
from didbayes.cells.seeds import seed_for_groups
from didbayes.deferred import Deferred
from didbayes.errors import DataError, check_integer, examples, is_number, show
from didbayes.estimators.classic.inference import FixedSharesInference
from didbayes.joint.aggregate import average_cells
from didbayes.joint.estimates import ByCluster
from didbayes.joint.inference import Layout
from didbayes.joint.influence import Influence, Kind, Normals
from didbayes.joint.paths import cells_of_path
from didbayes.results.about import PLAIN_SETTINGS, About
from didbayes.results.aggregates import Aggregate, label_averages
from didbayes.solvers import covariance_root, symmetric_eigen

# Without a count of the clusters, the covariance is taken to be as good as known.
_MANY_CLUSTERS = 10**9
# A matrix that was copied from a printed table is rounded.
_ROUNDING = 1e-4


class _GivenInference(FixedSharesInference):
    """The rows of the covariance's root are no clusters."""

    def _influence(self, layout: Layout) -> Influence:
        terms = {Normals(Kind.PRIVATE, "given"): self._terms(layout)}
        return Influence.of(terms.copy, len(layout.centre()))


def from_estimates(
    estimates: pd.Series,
    covariance: Any,
    *,
    reference: float | None = None,
    clusters: int | None = None,
    method: str = "Imported",
    outcome: str = "the outcome",
    draws: int = 5000,
    seed: int = 0,
) -> Aggregate:
    """Make an event study of another package's estimates, to table, plot, bound or relax it.

    Parameters
    ----------
    estimates : Series
        By event time, where 0 is the first treated period. The reference period may be among them,
        with an estimate of zero and no variance.
    covariance : DataFrame or array
        Of the estimates: a frame with their event times, or an array in their order.
    reference : number, optional
        The event time that all the estimates are measured from. By default it is the one that has
        no variance, or else the one just before 0, if that is absent.
    clusters : int, optional
        How many the covariance rests on. Give it where they are few, so that bounds and relaxed
        trends do not trust the covariance too far.
    method, outcome : str
        What tables and plots call them.
    draws, seed : int
        Of the normal draws behind simultaneous bands.

    Returns
    -------
    Aggregate
        Its ``overall`` is the mean over the event times from 0 on.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from didbayes import from_estimates
    >>> event = from_estimates(pd.Series({-2: 0.1, 0: 1.0, 1: 2.0}), 0.04 * np.eye(3))
    >>> event.overall.params.item()
    1.5
    """
    check_integer("draws", draws, limits.MIN_DRAWS, limits.DRAWS)
    check_integer("seed", seed, 0)
    if clusters is not None:
        check_integer("clusters", clusters, 2)
    events, values, matrix = _read(estimates, covariance)
    is_fixed = (np.nan_to_num(values) == 0) & (np.nan_to_num(np.diag(matrix)) == 0) & (events < 0)
    omitted = events[is_fixed].tolist()
    events, values, matrix = (
        events[~is_fixed],
        values[~is_fixed],
        matrix[np.ix_(~is_fixed, ~is_fixed)],
    )
    _check_figures(events, values, matrix)
    step = float(np.diff(np.union1d(events, omitted)).min(initial=np.inf))
    step = step if np.isfinite(step) and len(events) > 2 else min(step, 1.0)
    reference = _find_reference(events, omitted, step, reference)
    omitted = sorted({*omitted, *([] if reference is None else [reference])})
    features = {"classic", "imported"}
    if len(omitted) != 1:
        features.add("two_references" if omitted else "no_reference")

    root = covariance_root((matrix + matrix.T) / 2)
    seed = seed_for_groups(seed, [values[:, None], root], 0.0)
    cells = cells_of_path(
        events,
        min(events[0], 0.0) - step if reference is None else reference,
        values,
        ByCluster(np.arange(len(root)), root),
        _GivenInference(draws, seed, len(root)),
        clusters=clusters or _MANY_CLUSTERS,
        targets=[np.zeros(0, dtype=int)] * len(events),
    )
    about = About(
        bayesian=False,
        method=str(method),
        inference="given",
        inference_label="as given",
        formula="",
        outcome=str(outcome),
        columns=[],
        terms=[],
        time_name="event time",
        labels={},
        references={} if reference is None else {0.0: reference},
        step=step,
        counted=False,
        settings=PLAIN_SETTINGS,
        units=0,
        clusters=clusters or 0,
        treated_units=0,
        mean_before=None,
        pretrend_pvalue=Deferred.known(None),
        rows_in=0,
        units_in=0,
        losses=[],
        blank_cohorts=(0, 0),
        facts=[
            ("Outcome", str(outcome)),
            ("Method", str(method)),
            ("Inference", "normal, as given"),
        ],
        notes=["Intervals and tests take the covariance that was given to be known."],
        warnings=(),
        seed=seed,
        identities=None,
        progress="auto",
        features=frozenset(features),
    )
    return label_averages(
        average_cells(cells, "event", None, None, None), about, cells, omitted, ""
    )


def _read(estimates: Any, covariance: Any) -> tuple[Floats, Floats, Floats]:
    """In order of time."""
    if not isinstance(estimates, pd.Series):
        raise TypeError("estimates must be a pandas Series, with the event times as its index.")
    if unread := [label for label in estimates.index if not is_number(label)]:
        raise DataError(
            f"The index of the estimates must be event times, as numbers, but has "
            f"{examples(unread)}. Rename it, and the covariance's too."
        )
    if not estimates.index.is_unique or not 0 < len(estimates) <= limits.JOINED_TERMS:
        raise DataError(f"There must be 1 to {limits.JOINED_TERMS:,} event times, each only once.")
    if isinstance(covariance, pd.DataFrame):
        is_unlabelled = all(
            isinstance(axis, pd.RangeIndex) and axis.start == 0 for axis in covariance.axes
        )
        lacking = estimates.index.difference(covariance.index.intersection(covariance.columns))
        if not estimates[lacking].fillna(0).any():  # The reference period need not be in it.
            covariance = covariance.reindex(index=estimates.index, columns=estimates.index)
        elif not is_unlabelled:
            raise DataError(
                f"The covariance lacks event time {examples(lacking)}. Label it as the estimates "
                "are, or pass an array in their order."
            )
    matrix = np.asarray(covariance, dtype=float)
    if matrix.shape != (len(estimates),) * 2:
        raise DataError(
            f"The covariance must be {len(estimates)} by {len(estimates)}, but has the shape "
            f"{matrix.shape}. Standard errors alone do not say how the estimates err together."
        )
    events = estimates.index.to_numpy(float).round(9)
    order = np.argsort(events)
    return events[order], estimates.to_numpy(float)[order], matrix[np.ix_(order, order)]


def _check_figures(events: Floats, values: Floats, matrix: Floats) -> None:
    is_usable = np.isfinite(values) & np.isfinite(matrix).all(axis=0) & (np.diag(matrix) > 0)
    if not is_usable.all() or len(events) == 0:
        raise DataError(
            "Each event time needs a finite estimate and covariances, and a positive variance. "
            f"Leave out {examples(events[~is_usable])}."
        )
    sds = np.sqrt(np.diag(matrix))
    correlation = ratio(matrix, np.outer(sds, sds))
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise DataError("The covariance is not symmetric.")
    if symmetric_eigen(correlation)[0][0] < -_ROUNDING * len(sds):
        raise DataError(
            "The covariance gives some combination of the estimates a negative variance, as "
            "two-way clustering can. Cluster one way, or repair its eigenvalues."
        )


def _find_reference(events: Floats, omitted: list[float], step: float, given: Any) -> float | None:
    if given is None:
        if omitted:
            return omitted[-1]
        return None if np.isclose(events, -step).any() else -step
    if not is_number(given) or given >= 0:
        raise ValueError(f"reference={given!r} must be an event time before 0.")
    if given in events:
        raise DataError(f"The reference period, {show(given)}, cannot have an estimate of its own.")
    return float(given)
