"""Cross-fitting folds: whole clusters, spread evenly over a block's groups."""

import numpy as np

from didbayes.arrays import Ints
from didbayes.cells.block import Block

AUTO_FOLDS = 5
# With fewer, a fold's few controls cost more precision than cross-fitting gains.
_LEAST_UNITS = 100
_LEAST_CLUSTERS = 20


def automatic_fold_count(block: Block) -> int:
    """Five where all the groups are large enough, otherwise one."""
    large = (len(g) >= _LEAST_UNITS and g.cluster_count >= _LEAST_CLUSTERS for g in block.groups)
    return AUTO_FOLDS if all(large) else 1


def assign_folds(block: Block, folds: int | str, seed: int) -> list[Ints]:
    """For each pair, its units' folds: the user's own labels, or a draw of `folds` folds."""
    groups = block.groups
    given = [group.folds for group in groups if group.folds is not None]
    count = automatic_fold_count(block) if isinstance(folds, str) else folds
    if count == 1 and not given:
        return [np.zeros(len(group) + len(block.target), dtype=int) for group in groups[:-1]]
    labels: Ints
    if given:
        labels = np.unique(np.concatenate(given), return_inverse=True)[1]
    else:
        labels = _deal(block, count, seed)
    *comparisons, target = np.split(labels, np.cumsum([len(group) for group in groups[:-1]]))
    return [np.concatenate([controls, target]) for controls in comparisons]


def _deal(block: Block, count: int, seed: int) -> Ints:
    groups = block.groups
    in_order = np.concatenate([group.clusters for group in groups])
    clusters, first, position = np.unique(in_order, return_index=True, return_inverse=True)
    # Clusters that hold the same groups are dealt in one run. In Gray's order, mixed clusters
    # come between the pure ones, so with two groups each one's clusters are a single run too.
    kind = np.zeros(len(clusters))
    parity = np.zeros(len(clusters), dtype=bool)
    for group in groups[::-1]:
        parity ^= np.isin(clusters, group.clusters)
        kind = 2 * kind + parity
    lottery = np.empty(len(clusters))
    lottery[np.argsort(first)] = np.random.default_rng([seed, 1]).random(len(clusters))
    of_cluster = np.empty(len(clusters), dtype=int)
    of_cluster[np.lexsort((lottery, kind))] = np.arange(len(clusters)) % count
    return of_cluster[position]


def fold_obstacle(block: Block, folds: int | str, seed: int) -> str | None:
    """Why some fold would lack one of the groups, if one would."""
    if folds == "auto":
        return None
    fewest = min(comparison.group.cluster_count for comparison in block.comparisons)
    if isinstance(folds, int) and folds > min(block.target.cluster_count, fewest):
        return (
            f"{folds} folds need {folds} clusters (or units) in each arm, but there are "
            f"{block.target.cluster_count} treated and {fewest} control"
        )
    for comparison, labels in zip(block.comparisons, assign_folds(block, folds, seed), strict=True):
        controls, target = np.split(labels, [len(comparison.group)])
        if not np.array_equal(np.unique(controls), np.unique(target)):
            return f"some of the given folds lack treated units or {comparison.role.name}"
    return None
