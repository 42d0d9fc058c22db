"""An event study that was estimated in one piece, as the cells of a single cohort."""

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.estimated import CellIndex
from didbayes.cells.timing.base import Size
from didbayes.cells.trends.links import IdentityLink
from didbayes.joint.cells import Cells, join_cells
from didbayes.joint.estimates import ByCluster, Estimates, VariancePart
from didbayes.joint.inference import Inference

_ONE_SIZE = Size(np.zeros(1, dtype=int), np.ones(1))


def cells_of_path(
    events: Floats,
    reference: float,
    values: Floats,
    errors: ByCluster,
    inference: Inference,
    *,
    clusters: int,
    targets: list[Ints],
) -> Cells:
    """The cohort adopts at time 0. The `inference` must take sizes as known."""
    count = len(events)
    zeros = np.zeros(count, dtype=int)
    periods = np.union1d(events, [reference])
    index = CellIndex(
        cohorts=np.zeros(count),
        times=events,
        bases=np.full(count, reference),
        signs=zeros + 1,
        cohort_index=zeros,
        size_index=zeros,
        pools=zeros,
        noise_kinds=zeros,
        doses=None,
        targets=targets,
        observed=None,
        link=IdentityLink(),
        clusters=clusters,
        periods=periods,
        elapsed=periods,
        anticipation=0,
        skipped=np.empty((0, 3)),
    )
    # Nothing says how the variance splits between the arms.
    half = VariancePart(errors.squares() / 2, np.full(count, max(clusters - 1, 1) / 2))
    estimates = Estimates(cells=np.arange(count), values=values, parts=[half, half], normal=errors)
    return join_cells(index, [_ONE_SIZE], [], [estimates], inference)
