"""Order units and clusters by their data, so that labels and row order move no fold or draw."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints, any_in_row, index_type, marked, number_rows


def canonical_order(keys: Iterable[tuple[Floats, float]], clusters: Ints) -> tuple[Ints, Ints]:
    """The order of the units, and their clusters renumbered by first appearance in it.

    Each key is a value per unit and the gap under which two values tie. Later keys are only
    computed while ties remain.
    """
    rank = np.zeros(len(clusters), dtype=np.int64)
    for values, tolerance in keys:
        order = np.argsort(values)  # As lexsort, whose stable sort of floats is slow.
        order = order[rank.astype(np.min_scalar_type(rank.max()))[order].argsort(kind="stable")]
        ranks, values = rank[order], values[order]
        new = (ranks[1:] > ranks[:-1]) | (values[1:] - values[:-1] > tolerance)
        rank[order[1:]] = new.cumsum()
        if new.all():
            break
    else:  # Units that still tie are told apart by who else is in their cluster.
        marks = np.random.default_rng(0).integers(2**40, size=len(rank))
        fingerprint = np.zeros(clusters.max() + 1, dtype=np.int64)
        np.add.at(fingerprint, clusters, marks[rank])
        order = np.lexsort((clusters, fingerprint[clusters], rank))
    return order, pd.factorize(clusters[order])[0]


def number_points(covariates: Floats, rows: Ints) -> Ints:
    """For each row of the frame, the number of its covariates' values by first appearance."""
    # Most rows repeat the last, and they are compared in the frame's order, which is quicker.
    changed = np.append(True, any_in_row(covariates[1:] != covariates[:-1]))
    numbers = number_rows(covariates.compress(changed, axis=0), sort=False)
    lengths = np.diff(np.flatnonzero(changed), append=len(changed))
    points = numbers.astype(index_type(len(numbers))).repeat(lengths)
    in_order = points[marked(rows.ravel(), rows.ravel() >= 0)]
    first = pd.unique(in_order[np.append(True, in_order[1:] != in_order[:-1])])
    renumbered = np.zeros(len(numbers), dtype=index_type(len(numbers)))
    renumbered[first] = np.arange(len(first))
    return renumbered.take(numbers).repeat(lengths)


def label_free(covariates: Floats) -> list[Floats]:
    """The columns in an order that renaming a factor's levels seldom changes."""
    return sorted(covariates.T, key=lambda column: np.count_nonzero(column == 1))


def sort_keys(
    strata: list[Floats], outcomes: Floats, resolution: float, rows: Ints, by_row: list[Floats]
) -> Iterator[tuple[Floats, float]]:
    """Keys that no fixed effect, treatment effect, or change of units or sign can reorder."""
    alike = np.zeros(len(rows), dtype=int)
    observed = rows >= 0
    for values in (*strata, *observed.T[~observed.all(axis=0)]):
        codes, distinct = pd.factorize(values, sort=True)
        alike = pd.factorize(alike * len(distinct) + codes, sort=True)[0]
    yield alike.astype(float), 0.0
    first = outcomes[np.arange(len(rows)), observed.argmax(axis=1)]
    sizes = np.bincount(alike)

    def changes() -> Iterator[Floats]:
        later = (np.where(np.isnan(period), 0.0, period - first) for period in outcomes.T[1:])
        return later if outcomes.shape[1] > 1 else iter([first])

    for change in changes():
        means = np.bincount(alike, change) / sizes
        yield np.abs(change - means[alike]), 4 * resolution
    for values in by_row:
        if observed.all() and values.min() == values.max():  # It tells no units apart.
            continue
        for period in rows.T:
            present = (period >= 0) & ~np.isnan(values[period])
            yield np.where(present, values[period], -1e300), 0.0
    for change in changes():  # Only mirror images still tie.
        yield change, resolution
