"""How large a cell's groups are, and whether that is enough."""

from typing import NamedTuple

import numpy as np

from didbayes.arrays import Ints, count_distinct
from didbayes.cells.block import Block

LEAST_CONTROL_CLUSTERS = 2
LEAST_CONTROLS_WITH_COVARIATES = 5
CONTROLS = "controls"


class Sizes(NamedTuple):
    """Units and clusters in the target, and in the comparisons together."""

    n_treated: int
    n_control: int
    treated_clusters: int
    control_clusters: int


def count_groups(target: Ints, comparisons: list[Ints]) -> Sizes:
    """From the cluster of each unit in each group."""
    controls = np.concatenate(comparisons)
    return Sizes(len(target), len(controls), count_distinct(target), count_distinct(controls))


def sizes_of(block: Block) -> Sizes:
    return count_groups(block.target.clusters, [c.group.clusters for c in block.comparisons])


def obstacle(target: Ints, comparisons: dict[str, Ints], *, covariates: bool) -> str | None:
    """Why a cell cannot be estimated, if it cannot; each group is given by its units' clusters."""
    if len(target) == 0:
        return "no treated units"
    for name, clusters in comparisons.items():
        if len(clusters) == 0:
            return f"no {name}"
        if count_distinct(clusters) < LEAST_CONTROL_CLUSTERS:
            lone = "one control" if len(clusters) == 1 else "all controls in one cluster"
            return f"too few {name}: {lone}, which shows nothing of the noise"
        if covariates and len(clusters) < LEAST_CONTROLS_WITH_COVARIATES:
            return f"too few {name}: covariates need at least {LEAST_CONTROLS_WITH_COVARIATES}"
    return None
