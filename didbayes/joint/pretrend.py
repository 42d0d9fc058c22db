"""A Wald check that the effects before treatment are zero, sound with few clusters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from didbayes.arrays import Floats, Ints, ratio
from didbayes.errors import DataError, count
from didbayes.joint.cells import Cells
from didbayes.joint.draws import LEAST_FREEDOM
from didbayes.joint.estimates import pooled_part

# Hotelling's approximation needs a covariance with several degrees of freedom per restriction.
_FREEDOM_PER_RESTRICTION = 4


@dataclass(frozen=True)
class PretrendTest:
    """The result of `pretrend_test()`.

    Attributes
    ----------
    statistic : float
        The Wald statistic.
    df : int
        The number of restrictions tested.
    pvalue : float
        From Hotelling's F approximation, which allows for the noise in the covariance.
    df_covariance : float
        The effective degrees of freedom of that covariance.
    n_cells : int
        The number of pre-treatment cells used.
    tested : str
        What the restrictions are: the cells, or averages of them where the clusters are too few
        to estimate the cells' covariance.
    """

    statistic: float
    df: int
    pvalue: float
    df_covariance: float
    n_cells: int
    tested: str

    def __str__(self) -> str:
        return (
            f"Pre-trend check on {self.tested}: Wald statistic {self.statistic:.2f}, "
            f"df {self.df}, p = {self.pvalue:.3f}"
        )


def check_pretrend(cells: Cells) -> PretrendTest:
    """Test the finest averages of the pre-treatment cells that the clusters can support."""
    before = np.flatnonzero(cells.event_times < -cells.anticipation)
    if len(before) == 0:
        raise DataError(
            "A pre-trend check needs at least two periods before some cohort's treatment."
        )
    joint = cells.joint.transform(lambda values: values[:, before])
    covariance = joint.covariance()
    if cells.student_tails:  # The F law must not count them twice.
        overall = pooled_part([cells.target, cells.comparisons]).freedom
        shrink = np.sqrt(1 - 2 / np.maximum(overall[before], LEAST_FREEDOM))
        covariance = covariance * np.outer(shrink, shrink)
    for tested, averaging in _candidates(cells, before):
        if _FREEDOM_PER_RESTRICTION * len(averaging) > len(joint.draws):
            continue
        whitening = _whitening(averaging @ covariance @ averaging.T) @ averaging
        restrictions = len(whitening)
        if restrictions == 0:
            raise DataError("The pre-treatment cells have no sampling variation to test against.")
        freedom, strained = _covariance_freedom(cells, before, covariance, whitening)
        if restrictions == 1 or (
            freedom >= _FREEDOM_PER_RESTRICTION * restrictions and not strained
        ):
            statistic = float(((whitening @ joint.estimates) ** 2).sum())
            spare = max(freedom - restrictions + 1, 1.0)
            pvalue = float(fdtrc(restrictions, spare, statistic * spare / freedom / restrictions))
            return PretrendTest(statistic, restrictions, pvalue, freedom, len(before), tested)
    raise AssertionError("The last candidate is a single restriction.")


def _candidates(cells: Cells, before: Ints) -> Iterator[tuple[str, Floats]]:
    """The cells; their event-time averages; and ever coarser bins of neighbouring event times."""
    yield count(len(before), "cell"), np.eye(len(before))
    events, position = np.unique(cells.event_times[before], return_inverse=True)
    sizes = cells.joint.estimates[len(cells.times) + cells.cohort_index[before]]
    bins = len(events)
    while bins >= 1:
        averaging = (position * bins // len(events) == np.arange(bins)[:, None]) * sizes
        what = "event-time average" if bins == len(events) else "binned average"
        tested = f"{count(bins, what)} of {count(len(before), 'cell')}"
        yield tested, averaging / averaging.sum(axis=1, keepdims=True)
        bins = min(bins - 1, int(0.8 * bins))


def _whitening(covariance: Floats) -> Floats:
    sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    values, vectors = np.linalg.eigh(ratio(covariance, np.outer(sd, sd)))
    kept = values > 1e-9 * max(values[-1], 1.0)
    return ratio((vectors[:, kept] / np.sqrt(values[kept])).T, sd)


def _covariance_freedom(
    cells: Cells, before: Ints, covariance: Floats, whitening: Floats
) -> tuple[float, bool]:
    """The Wishart degrees of freedom that match the covariance's own variability.

    The covariance is a sum of independent estimates, one per cohort and one for the controls
    (Krishnamoorthy and Yu, 2004). Also says whether one of them carries more restrictions than it
    has clusters for.
    """
    restrictions = len(whitening)
    share = ratio(cells.target.variance, cells.target.variance + cells.comparisons.variance)[before]
    treated, control = cells.target.freedom[before], cells.comparisons.freedom[before]
    # A covariance that comes from draws has their simulation error too.
    simulated = cells.joint.root is None
    variability = simulated * restrictions * (restrictions + 1) / len(cells.joint.draws)
    strained, rest = False, np.eye(restrictions)
    for cohort in [*np.unique(cells.cohort_index[before]), None]:
        part, freedom = rest, np.median(control)
        if cohort is not None:
            own = cells.cohort_index[before] == cohort
            loadings = whitening[:, own] * np.sqrt(share[own])
            part, freedom = (
                loadings @ covariance[np.ix_(own, own)] @ loadings.T,
                np.median(treated[own]),
            )
            rest = rest - part
        variability += (np.trace(part) ** 2 + (part**2).sum()) / freedom
        strained |= bool(np.trace(part) > freedom / _FREEDOM_PER_RESTRICTION)
    return float(restrictions * (restrictions + 1) / variability), strained
