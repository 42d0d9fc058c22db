"""A Wald check that the effects before treatment are zero, sound with few clusters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import fdtrc

from didbayes.arrays import Floats, Ints, ratio
from didbayes.errors import DataError, count
from didbayes.joint.cells import Cells

# With fewer degrees of freedom per restriction, heavy tails leave the check short of its size.
DOF_PER_RESTRICTION = 20
# The drift and the last step are the two things most worth seeing, so they need fewer.
_DOF_PER_SHAPE = 10
# Hotelling's approximation fails where one cohort carries restrictions with fewer than this each.
_LEAST_DOF = 4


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


class Restrictions(NamedTuple):
    """Combinations (columns) of the law's columns, with unit covariance and this `dof`."""

    weights: Floats
    dof: float
    strained: bool


def check_pretrend(cells: Cells) -> PretrendTest:
    """Test the finest combinations of the leads that the clusters can support."""
    leads = cells.leads
    if len(leads) == 0:
        raise DataError(
            "A pre-trend check needs at least two periods before some cohort's treatment."
        )
    for tested, weights, needed in _candidates(cells, leads):
        found = restrictions_on(cells, leads, weights)
        number = found.weights.shape[1]
        if number == 0:
            raise DataError("The pre-treatment cells have no sampling variation to test against.")
        if weights.shape[1] <= 2 and np.isfinite(cells.joint.dof):
            # So few averages over all the cohorts are known as well as the overall effect is.
            found = found._replace(dof=max(found.dof, cells.joint.dof), strained=False)
        if number == 1 or (found.dof >= needed * number and not found.strained):
            statistic = float(((cells.joint.estimates @ found.weights) ** 2).sum())
            spare = max(found.dof - number + 1, 1.0)
            pvalue = float(fdtrc(number, spare, statistic * spare / found.dof / number))
            return PretrendTest(statistic, number, pvalue, found.dof, len(leads), tested)
    raise AssertionError("The last candidate is a single restriction.")


def _candidates(cells: Cells, leads: Ints) -> Iterator[tuple[str, Floats, int]]:
    """What is tested, its weights (leads × restrictions), and the dof that each needs."""
    cohorts, all_cells = cells.cohort_index[leads], count(len(leads), "cell")
    most = min(cells.clusters, cells.joint.scale_dof())
    if DOF_PER_RESTRICTION * len(leads) <= most or len(leads) == 1:
        yield all_cells, np.eye(len(leads)), DOF_PER_RESTRICTION
    events, position = np.unique(cells.event_times[leads], return_inverse=True)
    sizes = cells.sizes[cohorts]
    if DOF_PER_RESTRICTION * len(events) <= most:
        averages = (position[:, None] == np.arange(len(events))) * sizes[:, None]
        name = count(len(events), "event-time average")
        yield f"{name} of {all_cells}", averages, DOF_PER_RESTRICTION
    shapes = np.empty((len(leads), 2))
    for own in (cohorts == cohort for cohort in np.unique(cohorts)):
        shapes[own] = _drift_and_dip(cells.times[leads[own]], cells.bases[leads[own]])
    shapes *= sizes[:, None]
    yield f"the drift and the last step of {all_cells}", shapes, _DOF_PER_SHAPE
    yield f"the drift of {all_cells}", shapes[:, :1], _DOF_PER_SHAPE


def _drift_and_dip(times: Floats, bases: Floats) -> Floats:
    """Weights on one cohort's leads: its path's slope, and its last period against the rest."""
    periods = np.union1d(times, bases)
    differences = 1.0 * (periods[:, None] == times) - (periods[:, None] == bases)
    shapes = np.column_stack([periods, periods == periods[-1]])
    return np.linalg.lstsq(differences, shapes - shapes.mean(axis=0), rcond=None)[0]


def restrictions_on(cells: Cells, leads: Ints, weights: Floats) -> Restrictions:
    """Whiten some combinations of the leads, and find how well their covariance is known.

    That covariance is a sum of independent estimates, one per cohort and one for the controls, and
    a Wishart law is matched to it (Krishnamoorthy and Yu, 2004). It is `strained` if one of them
    carries more restrictions than it has clusters for.
    """

    def covariance_of(columns: Ints, combinations: Floats) -> Floats:
        root = cells.joint.scale_root(_on_columns(cells, columns, combinations))
        return root.T @ root

    whitened = weights @ _whitening(covariance_of(leads, weights))
    number, target = whitened.shape[1], cells.target
    share = ratio(target.variance, target.variance + cells.comparisons.variance)[leads]
    cohorts, parts = cells.cohort_index[leads], []
    for own in (cohorts == cohort for cohort in np.unique(cohorts)):
        part = covariance_of(leads[own], whitened[own] * np.sqrt(share[own, None]))
        parts.append((part, np.median(target.dof[leads[own]])))
    rest = np.eye(number) - sum(part for part, _ in parts)
    parts.append((rest, np.median(cells.comparisons.dof[leads])))
    # A covariance that comes from draws has their simulation error too.
    variability = number * (number + 1) / cells.joint.scale_dof()
    variability += sum((np.trace(part) ** 2 + (part**2).sum()) / df for part, df in parts)
    strained = any(np.trace(part) > df / _LEAST_DOF for part, df in parts)
    dof = float(ratio(number * (number + 1), variability))
    return Restrictions(_on_columns(cells, leads, whitened).toarray(), dof, strained)


def _on_columns(cells: Cells, columns: Ints, combinations: Floats) -> Any:
    placing = sparse.eye(len(cells.joint.estimates), format="csc")[:, columns]
    return sparse.csr_array(placing @ sparse.csr_array(combinations))


def _whitening(covariance: Floats) -> Floats:
    sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    values, vectors = np.linalg.eigh(ratio(covariance, np.outer(sd, sd)))
    kept = values > 1e-9 * max(values[-1], 1.0)
    return ratio(vectors[:, kept] / np.sqrt(values[kept]), sd[:, None])
