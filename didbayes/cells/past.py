"""How noisy each cluster's outcome was before any treatment (method.md, equation 11)."""

import numpy as np

from didbayes.arrays import Flags, Floats, Grouping, ratio
from didbayes.data.dataset import Dataset
from didbayes.data.spec import Spec


def past_variance(data: Dataset, spec: Spec, reference: int) -> Floats:
    """By cluster, the variance of its mean's steps up to this period; NaN with fewer than two.

    In triple differences they are the steps of its gap between the eligible and the rest. A steady
    drift is left out, so that a unit's own pre-trend does not excuse itself.
    """
    if reference < 2 or data.groups is None or spec.trends == "synthetic":
        return np.full(data.clusters.max() + 1, np.nan)
    untreated = (data.periods[reference] + spec.anticipation < data.cohorts) | data.design.switching
    sides = [untreated] if data.eligible is None else [data.eligible, ~data.eligible]
    first, *second = (
        _steps(data, reference, side & untreated, proportional=spec.trends == "proportional")
        for side in sides
    )
    steps = np.ascontiguousarray((first - second[0] if second else first).T)
    unknown = np.isnan(steps)
    for axis in (1, 0):
        steps[unknown] = 0.0
        counts = steps.shape[axis] - np.count_nonzero(unknown, axis, keepdims=True)
        steps -= ratio(steps.sum(axis, keepdims=True), counts)
    steps[unknown], counts = 0.0, counts[0]
    return np.where(counts > 1, ratio(np.einsum("tj,tj->j", steps, steps), counts - 1), np.nan)


def _steps(data: Dataset, reference: int, counted: Flags, *, proportional: bool) -> Floats:
    """Clusters × steps, for the `counted` units."""
    periods, clusters = reference + 1, data.clusters.max() + 1
    rows = data.rows[:, reference if data.seen_in is None else 0]
    weights: Floats = np.nan_to_num(data.weights[rows]) * (counted & (rows >= 0))
    if data.seen_in is not None:
        place, size = data.clusters * len(data.periods) + data.seen_in, clusters * len(data.periods)
        sums: Floats
        totals: Floats
        sums, totals = (
            1.0 * np.bincount(place, own, size).reshape(clusters, -1)[:, :periods]
            for own in (weights * data.outcomes[:, 0], weights)
        )
        return np.diff(np.where(totals > 0, ratio(sums, totals), np.nan))
    if proportional:  # Steps are contrasts of the clusters' totals.
        levels, by_cluster = data.outcomes[:, :periods], Grouping(data.clusters)
        steps = weights[:, None] * np.nan_to_num(np.diff(levels))
        sizes = by_cluster.sum(weights[:, None] * np.nan_to_num(levels[:, 1:] + levels[:, :-1]))
        return np.where(sizes > 0, ratio(by_cluster.sum(steps), sizes), np.nan)
    steps = np.diff(data.outcomes[:, :periods])
    if data.spells is not None:
        steps[np.diff(data.spells[:, :periods]) != 0] = np.nan
    if clusters == len(steps):  # Then they are numbered as the units are.
        steps[weights == 0] = np.nan
        return steps
    mass, by_cluster = weights[:, None] * ~np.isnan(steps), Grouping(data.clusters)
    sums, totals = by_cluster.sum(mass * np.nan_to_num(steps)), by_cluster.sum(mass)
    return np.where(totals > 0, ratio(sums, totals), np.nan)
