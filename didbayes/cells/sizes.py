"""How large a cell's groups are, and whether that is enough."""

from typing import NamedTuple

import numpy as np

from didbayes.arrays import Ints, count_distinct
from didbayes.cells.block import Block, Role

LEAST_CONTROL_CLUSTERS = 2
LEAST_CONTROLS_WITH_COVARIATES = 5
# A comparison, and the cluster of each of its units.
Clustered = tuple[Role, Ints]


class Sizes(NamedTuple):
    """Units and clusters in the target and among the controls, and units by comparison."""

    n_treated: int
    n_control: int
    treated_clusters: int
    control_clusters: int
    by_name: dict[str, int]


def count_groups(target: Ints, comparisons: list[Clustered]) -> Sizes:
    of_controls = [clusters for role, clusters in comparisons if role.source is not None]
    controls = np.concatenate(of_controls) if len(of_controls) > 1 else of_controls[0]
    by_name = dict.fromkeys((role.name for role, _ in comparisons), 0)
    for role, clusters in comparisons:
        by_name[role.name] += len(clusters)
    return Sizes(
        len(target), len(controls), count_distinct(target), count_distinct(controls), by_name
    )


def clustered(block: Block) -> list[Clustered]:
    return [(comparison.role, comparison.group.clusters) for comparison in block.comparisons]


def sizes_of(block: Block) -> Sizes:
    return count_groups(block.target.clusters, clustered(block))


def obstacle(target: Ints, comparisons: list[Clustered], *, covariates: bool) -> str | None:
    """Why a cell cannot be estimated, if it cannot."""
    if len(target) == 0:
        return "no treated units"
    for (name, _, source, _), clusters in comparisons:
        if len(clusters) == 0:
            return f"no {name}"
        # The cohort's other groups may lie in the target's one cluster, whose noise is borrowed.
        with_target = source is None and clusters[0] in target
        if count_distinct(clusters) < LEAST_CONTROL_CLUSTERS and not with_target:
            noun = "unit" if source is None else "control"
            lone = f"one {noun}" if len(clusters) == 1 else f"all {noun}s in one cluster"
            return f"too few {name}: {lone}, which shows nothing of the noise"
        if covariates and len(clusters) < LEAST_CONTROLS_WITH_COVARIATES:
            return f"too few {name}: covariates need at least {LEAST_CONTROLS_WITH_COVARIATES}"
    return None
