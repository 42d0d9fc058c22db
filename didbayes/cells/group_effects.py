"""Compare each state with itself: fixed effects of the levels that a cell's groups share."""

from dataclasses import replace

import numpy as np

from didbayes.arrays import Floats, Grouping, apply, ratio, standardise
from didbayes.cells.block import Block
from didbayes.solvers import symmetric_eigen


def with_clusters_as_levels(block: Block) -> Block:
    """The block with an effect for each cluster, if a covariate would reweigh their levels.

    That takes one that varies mostly between clusters, and clusters that lie in several groups.
    """
    groupings = [Grouping(group.clusters) for group in block.groups]
    counts = np.bincount(
        Grouping(np.concatenate([grouping.distinct for grouping in groupings])).position
    )
    if block.target.levels is not None or (counts == 1).any():
        return block
    total, between = np.zeros((2, block.target.covariates.shape[1]))
    for group, clusters in zip(block.groups, groupings, strict=True):
        centred = group.covariates - np.full(len(group), 1 / len(group)) @ group.covariates
        total += np.einsum("ik,ik->k", centred, centred)
        between += 1 / np.bincount(clusters.position) @ clusters.sum(centred) ** 2
    varying = np.ptp(np.concatenate([group.covariates for group in block.groups]), axis=0) > 0
    if not np.any(varying & (between > total / 2)):
        return block
    return block.with_groups([replace(group, levels=group.clusters) for group in block.groups])


def without_group_effects(block: Block, *, with_target: bool) -> Block:
    """The block with the effects of its levels, if it has any, taken out of the outcomes.

    `with_target` serves an estimator that will cancel them exactly later on. Then the target helps
    to find them, so that no group is fitted perfectly, and the linear slopes go out too.
    """
    if block.target.levels is None:
        return block
    outcomes = np.concatenate([group.outcomes for group in block.groups])
    fitted = GroupEffects(block, with_target=with_target, with_slopes=with_target).of(outcomes)
    ends = np.cumsum([len(group) for group in block.groups])[:-1]
    # The effects leave each comparison's level open. It stays as it was, as GP(mean=) needs, and
    # the target's moves so that the estimate does not.
    of_groups = zip(block.groups[:-1], np.split(fitted, ends), strict=False)
    levels = [group.weights @ part / group.weights.sum() for group, part in of_groups]
    levels.append(sum(sign * level for sign, level in zip(block.signs, levels, strict=True)))
    parts = np.split(outcomes - fitted, ends)
    groups = zip(block.groups, map(np.add, parts, levels), strict=True)
    return block.with_groups([replace(group, outcomes=part) for group, part in groups])


class GroupEffects:
    """The fit Hy of a within regression on the covariates and the groups' dummies (equation 7).

    It holds the levels' effects, and `with_slopes` the covariates' too. Rows are in the order of
    the block's groups, and the target's count only `with_target`.
    """

    def __init__(self, block: Block, *, with_target: bool, with_slopes: bool) -> None:
        groups = block.groups
        self._levels = Grouping(np.concatenate([group.levels for group in groups]))  # type: ignore[misc]
        number = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        weights = np.concatenate(block.weights) * (with_target | (number < len(groups) - 1))
        self._shares = ratio(weights, self._by_level(weights))[:, None]
        covariates = np.concatenate([group.covariates for group in groups])
        covariates = standardise(covariates[:, np.ptp(covariates, axis=0) > 0])
        design = np.column_stack([covariates, number[:, None] == np.arange(len(groups))])
        self._means = self._by_level(self._shares * design)
        within = design - self._means
        # The fit is a level's mean outcome, less this times the slopes.
        self._offsets = self._means.copy()
        self._offsets[:, : covariates.shape[1]] -= covariates * with_slopes
        # A covariate that barely varies within levels gets no slope, where it would get a wild one.
        ridge = np.diag(np.append(np.ones(covariates.shape[1]), np.zeros(len(groups))))
        weighted = weights[:, None] * within
        values, vectors = symmetric_eigen(within.T @ weighted + ridge)
        self._slopes = (vectors * ratio(values > 1e-10 * len(number), values)) @ (
            weighted @ vectors
        ).T

    def of(self, outcomes: Floats) -> Floats:
        """Hy."""
        means = self._by_level(self._shares * outcomes)
        return means - self._offsets @ (self._slopes @ (outcomes - means))

    def cancelling(self, coefficients: Floats) -> Floats:
        """-H'c: what makes the coefficients of every level add up to zero."""
        through_slopes = apply(self._slopes.T, apply(self._offsets.T, coefficients))
        return through_slopes - self._shares[..., None] * self._by_level(coefficients)

    def _by_level(self, values: Floats) -> Floats:
        return self._levels.sum(values)[self._levels.position]
