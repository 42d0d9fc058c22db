"""Order units and clusters by their data, so that labels and row order move no fold or draw."""

from collections.abc import Iterable

import numpy as np

from didbayes.arrays import Floats, Ints


def canonical_order(keys: Iterable[tuple[Floats, float]], clusters: Ints) -> tuple[Ints, Ints]:
    """The order of the units, and their clusters renumbered by first appearance in it.

    Each key is a value per unit and the gap under which two values tie. Later keys are only
    computed while ties remain.
    """
    rank = np.zeros(len(clusters), dtype=np.int64)
    for values, tolerance in keys:
        order = np.lexsort((values, rank))
        new = (np.diff(rank[order]) > 0) | (np.diff(values[order]) > tolerance)
        rank[order] = np.append(0, np.cumsum(new))
        if new.all():
            break
    # Units that still tie are told apart by who else is in their cluster.
    fingerprint = np.zeros(clusters.max() + 1, dtype=np.int64)
    np.add.at(fingerprint, clusters, np.random.default_rng(0).integers(2**40, size=len(rank))[rank])
    order = np.lexsort((clusters, fingerprint[clusters], rank))
    _, first, position = np.unique(clusters[order], return_index=True, return_inverse=True)
    return order, np.argsort(np.argsort(first))[position]
