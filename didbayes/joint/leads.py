"""Which combinations of the leads the clusters can support."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Ints, ratio
from didbayes.errors import DataError, count
from didbayes.joint.cells import Cells
from didbayes.solvers import whitening

# With fewer degrees of freedom for each, heavy tails leave a check short of its size, and
# estimated slopes cost over a twentieth of the variance apiece.
DOF_PER_RESTRICTION = 20
# Hotelling's approximation fails where one cohort carries restrictions with fewer than this each.
_LEAST_DOF = 4


class Candidate(NamedTuple):
    """Weights (leads × combinations), and the degrees of freedom that each combination needs."""

    name: str
    weights: Floats
    needs: float = DOF_PER_RESTRICTION


class Restrictions(NamedTuple):
    """Combinations (columns) of the distribution's columns, with unit covariance and this `dof`."""

    weights: Floats
    dof: float
    short_of_clusters: bool


def finest_supported(
    cells: Cells,
    leads: Ints,
    every: str,
    mass: Floats,
    coarse: list[Candidate],
    least_dof: float = 0.0,
) -> tuple[Candidate, Restrictions]:
    """The finest set of combinations of these `leads` that the clusters support.

    That is `every` lead, their event-time averages by `mass`, or else one of the `coarse`.
    One or two combinations are taken to have at least `least_dof`.
    """
    for candidate in (*_fine_candidates(cells, leads, every, mass), *coarse):
        found = restrictions_on(cells, leads, candidate.weights)
        number = found.weights.shape[1]
        if number == 0:
            raise DataError("The pre-treatment cells have no sampling variation to work with.")
        if candidate.weights.shape[1] <= 2 and least_dof:
            found = found._replace(dof=max(found.dof, least_dof), short_of_clusters=False)
        if number == 1 or (found.dof >= candidate.needs * number and not found.short_of_clusters):
            return candidate, found
    raise AssertionError("The last candidate is a single combination.")


def _fine_candidates(cells: Cells, leads: Ints, every: str, mass: Floats) -> Iterator[Candidate]:
    most = min(cells.clusters, cells.joint.scale_dof()) / DOF_PER_RESTRICTION
    if len(mass) <= max(most, 1):
        yield Candidate(every, np.eye(len(mass)))
    events, position = np.unique(cells.event_times[leads], return_inverse=True)
    if len(events) <= most:
        averages = (position[:, None] == np.arange(len(events))) * mass[:, None]
        yield Candidate(f"{count(len(events), 'event-time average')} of {every}", averages)


def restrictions_on(cells: Cells, leads: Ints, weights: Floats) -> Restrictions:
    """Whiten some combinations of the leads, and find how well their covariance is known.

    That covariance is a sum of independent estimates, one per cohort and one for the controls, and
    a Wishart distribution is matched to it (Krishnamoorthy and Yu, 2004). It is `short_of_clusters`
    if one of them carries more restrictions than it has clusters for.
    """

    def covariance_of(columns: Ints, combinations: Floats) -> Floats:
        root = cells.joint.scale_root(_on_columns(cells, columns, combinations))
        return root.T @ root

    whitened = weights @ whitening(covariance_of(leads, weights))
    number = whitened.shape[1]
    target = cells.target
    share = ratio(target.variance, target.variance + cells.comparisons.variance)[leads]
    cohorts = cells.cohort_index[leads]
    parts = []
    for in_cohort in (cohorts == cohort for cohort in np.unique(cohorts)):
        part = covariance_of(
            leads[in_cohort], whitened[in_cohort] * np.sqrt(share[in_cohort, None])
        )
        parts.append((part, np.median(target.dof[leads[in_cohort]])))
    rest = np.eye(number) - sum(part for part, _ in parts)
    parts.append((rest, np.median(cells.comparisons.dof[leads])))
    # A covariance that comes from draws has their simulation error too.
    variability = number * (number + 1) / cells.joint.scale_dof()
    variability += sum((np.trace(part) ** 2 + (part**2).sum()) / df for part, df in parts)
    short_of_clusters = any(np.trace(part) > df / _LEAST_DOF for part, df in parts)
    dof = float(ratio(number * (number + 1), variability))
    return Restrictions(_on_columns(cells, leads, whitened).toarray(), dof, short_of_clusters)


def _on_columns(cells: Cells, columns: Ints, combinations: Floats) -> Any:
    placing = sparse.eye(len(cells.joint.estimates), format="csc")[:, columns]
    return sparse.csr_array(placing @ sparse.csr_array(combinations))
