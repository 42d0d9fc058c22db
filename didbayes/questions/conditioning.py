"""The cells, given that the leads are truly zero (Chen, Sant'Anna and Xie)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from didbayes.arrays import Ints
from didbayes.errors import count
from didbayes.joint.cells import Cells
from didbayes.joint.leads import Candidate, Restrictions, finest_supported


class Conditioned(NamedTuple):
    """The `cells` that are left, which of the fit's they are, and what they were conditioned on."""

    cells: Cells
    kept: Ints
    used: str


def condition(cells: Cells) -> Conditioned:
    """Regress the later cells on the finest combinations of leads that the clusters support."""
    leads = cells.leads
    joint = cells.joint
    used, found = _choose(cells, leads)
    number = found.weights.shape[1]
    kept = np.delete(np.arange(len(cells.times)), leads)
    placing = sparse.eye(len(joint.estimates), format="csc")
    weights = sparse.hstack(
        [placing[:, kept], placing[:, len(cells.times) :], sparse.csc_array(found.weights)]
    )
    root = joint.scale_root(weights)
    both = joint.linear(weights)
    slopes = root[:, -number:].T @ root[:, :-number]
    slopes[:, len(kept) :] = 0.0  # The cohorts' sizes define the estimand, and stay as they are.
    # Estimated slopes overfit, which both hides variance and adds some.
    spare = max(found.dof - number, 3.0)
    stretch = np.sqrt((spare + number) / spare * (spare + number - 1) / (spare - 1))
    if used.weights.shape[1] == len(leads) and joint.normal:  # The published estimator.
        stretch = 1.0

    to_residuals = sparse.vstack([sparse.eye(slopes.shape[1]), sparse.csr_array(-slopes)], "csc")
    residuals = both.linear(to_residuals)
    given_leads = residuals.rescaled(residuals.estimates, np.full(slopes.shape[1], stretch))
    return Conditioned(cells.subset(kept, given_leads), kept, used.name)


def _choose(cells: Cells, leads: Ints) -> tuple[Candidate, Restrictions]:
    every = count(len(leads), "lead")
    cohorts = cells.cohort_index[leads]
    # Each cohort counts as it does in the overall effect.
    later = np.bincount(cells.cohort_index, cells.event_times >= 0)
    mass = (cells.sizes * np.maximum(later, 1))[cohorts]
    events = cells.event_times[leads]
    mean = mass / np.bincount(cohorts)[cohorts]
    latest = mass * (events == events.max())
    both = Candidate(f"the mean and the latest of {every}", np.column_stack([mean, latest]))
    coarse = [Candidate(f"the mean of {every}", mean[:, None])]
    if np.ptp(events) > 0:
        coarse.insert(0, both)
    return finest_supported(cells, leads, every, mass, coarse)
