"""The cells, given that the leads are truly zero (Chen, Sant'Anna and Xie)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Ints
from didbayes.errors import DataError, count
from didbayes.joint.cells import Cells
from didbayes.joint.estimates import VariancePart
from didbayes.joint.law import Joint
from didbayes.joint.pretrend import Restrictions, restrictions_on

# A slope that is estimated on d degrees of freedom costs about 1/d of the variance.
_DOF_PER_SLOPE = 20


class Conditioned(NamedTuple):
    """The `cells` that are left, which of the fit's they are, and what they were conditioned on."""

    cells: Cells
    kept: Ints
    used: str


def condition(cells: Cells) -> Conditioned:
    """Regress the later cells on the finest combinations of leads that the clusters support."""
    leads, joint = cells.leads, cells.joint
    used, found, is_every_lead = _choose(cells, leads)
    number, kept = found.weights.shape[1], np.delete(np.arange(len(cells.times)), leads)
    placing = sparse.eye(len(joint.estimates), format="csc")
    weights = sparse.hstack(
        [placing[:, kept], placing[:, len(cells.times) :], sparse.csc_array(found.weights)]
    )
    root, both = joint.scale_root(weights), joint.linear(weights)
    slopes = root[:, -number:].T @ root[:, :-number]
    slopes[:, len(kept) :] = 0.0  # The cohorts' sizes define the estimand, and stay as they are.
    # Estimated slopes overfit, which both hides variance and adds some.
    spare = max(found.dof - number, 3.0)
    stretch = np.sqrt((spare + number) / spare * (spare + number - 1) / (spare - 1))
    if is_every_lead and joint.normal:  # The published estimator, with its standard errors.
        stretch = 1.0

    def residual(values: Floats) -> Floats:
        return values[..., :-number] - values[..., -number:] @ slopes

    estimates = residual(both.estimates)
    law = Joint(
        estimates,
        estimates + stretch * residual(both.draws - both.estimates),
        None if both.root is None else stretch * residual(both.root),
    )
    left = replace(
        cells,
        joint=law,
        cohorts=cells.cohorts[kept],
        times=cells.times[kept],
        bases=cells.bases[kept],
        targets=[cells.targets[cell] for cell in kept],
        cohort_index=cells.cohort_index[kept],
        target=VariancePart(*(field[kept] for field in cells.target)),
        comparisons=VariancePart(*(field[kept] for field in cells.comparisons)),
    )
    return Conditioned(left, kept, used)


def _choose(cells: Cells, leads: Ints) -> tuple[str, Restrictions, bool]:
    for name, weights in _candidates(cells, leads):
        found = restrictions_on(cells, leads, weights)
        number = found.weights.shape[1]
        if number == 0:
            raise DataError("The leads have no sampling variation to condition on.")
        if number == 1 or (found.dof >= _DOF_PER_SLOPE * number and not found.strained):
            return name, found, weights.shape[1] == len(leads)
    raise AssertionError("The last candidate is a single average.")


def _candidates(cells: Cells, leads: Ints) -> Iterator[tuple[str, Floats]]:
    every, cohorts = count(len(leads), "lead"), cells.cohort_index[leads]
    most = min(cells.clusters, cells.joint.scale_dof()) / _DOF_PER_SLOPE
    if len(leads) <= max(most, 1):
        yield every, np.eye(len(leads))
    # Each cohort counts as it does in the overall effect.
    later = np.bincount(cells.cohort_index, cells.event_times >= 0)
    mass = (cells.sizes * np.maximum(later, 1))[cohorts]
    events, position = np.unique(cells.event_times[leads], return_inverse=True)
    if 2 < len(events) <= most:
        averages = (position[:, None] == np.arange(len(events))) * mass[:, None]
        yield f"{len(events)} event-time averages of {every}", averages
    mean = mass / np.bincount(cohorts)[cohorts]
    if len(events) > 1:
        yield (
            f"the mean and the latest of {every}",
            np.column_stack([mean, mass * (position == len(events) - 1)]),
        )
    yield f"the mean of {every}", mean[:, None]
