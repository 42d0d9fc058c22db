"""Cross-fitting folds: whole clusters, spread evenly over both arms."""

import numpy as np

from didbayes.arrays import Ints
from didbayes.panel.block import Block

AUTO_FOLDS = 5
# With fewer, a fold's few controls cost more precision than cross-fitting gains.
_LEAST_UNITS, _LEAST_CLUSTERS = 100, 20


def automatic_fold_count(block: Block) -> int:
    """Five where both arms are large enough, otherwise one."""
    enough_units = min(block.n_treated, block.n_control) >= _LEAST_UNITS
    enough_clusters = min(block.treated_clusters, block.control_clusters) >= _LEAST_CLUSTERS
    return AUTO_FOLDS if enough_units and enough_clusters else 1


def assign_folds(block: Block, folds: int | str, seed: int) -> Ints:
    """The fold of each unit: the user's own labels, or a draw of `folds` folds."""
    if block.folds is not None:
        return np.unique(block.folds, return_inverse=True)[1]
    count = automatic_fold_count(block) if isinstance(folds, str) else folds
    if count == 1:
        return np.zeros(len(block.units), dtype=int)
    clusters, first, position = np.unique(block.clusters, return_index=True, return_inverse=True)
    has_treated = np.bincount(position, block.treated) > 0
    has_control = np.bincount(position, ~block.treated) > 0
    # Mixed clusters are dealt between the pure ones, so each arm's clusters form one run.
    kind = has_treated.astype(int) - has_control
    lottery = np.empty(len(clusters))
    lottery[np.argsort(first)] = np.random.default_rng([seed, 1]).random(len(clusters))
    of_cluster = np.empty(len(clusters), dtype=int)
    of_cluster[np.lexsort((lottery, kind))] = np.arange(len(clusters)) % count
    return of_cluster[position]


def fold_obstacle(block: Block, folds: int | str) -> str | None:
    """Why some fold would lack treated units or controls, if one would."""
    if block.folds is not None:
        if set(block.folds[block.treated]) != set(block.folds[~block.treated]):
            return "some of the given folds lack treated units or controls"
    elif isinstance(folds, int) and folds > min(block.treated_clusters, block.control_clusters):
        return (
            f"{folds} folds need {folds} clusters (or units) in each arm, but there are "
            f"{block.treated_clusters} treated and {block.control_clusters} control"
        )
    return None
