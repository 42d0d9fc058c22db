"""Choose the outcomes on which length-scales are searched, and run the search."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, count_distinct, ratio, standardise
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.cluster_noise import find_copies, noise_components
from didbayes.gp.likelihood import Sample
from didbayes.gp.regression import prior_offset
from didbayes.gp.row_noise import RowNoise
from didbayes.gp.search import LARGEST_NOISE, Search, search
from didbayes.gp.settings import GP

_MOST_OUTCOMES = 12
# An outcome joins the search if it shows a covariate's effect at this many standard errors, and
# at twice as many as any outcome that is in already.
_CLEAR_SIGNAL = 4.0
_SCREENED_ROWS = 2_000
# In log likelihood. An outcome that stands to gain the first from smoother length-scales starts a
# alternative search, and those that stand to gain the second in the same covariate join it.
_STARTS_ALTERNATIVE = 4.0
_JOINS_ALTERNATIVE = 2.0


class Controls(NamedTuple):
    """One comparison group's rows, and its outcome in each of some cells."""

    covariates: Floats
    outcomes: Floats
    weights: Floats
    clusters: Ints

    @classmethod
    def of(cls, pair: Pair, inputs: Floats, *, clustered: bool) -> "Controls":
        """`inputs` are the pair's. Unless `clustered`, the rows count as independent."""
        clusters = pair.clusters[pair.controls] if clustered else np.arange(pair.n_control)
        return cls(inputs[pair.controls], settled_outcomes(pair), pair.control_weights, clusters)

    def row_noise(self) -> RowNoise:
        """The weights, and the clusters' shock (method.md, equation 2)."""
        if self.covariates.shape[1] == 0 or count_distinct(self.clusters) == len(self.clusters):
            return RowNoise(self.weights)
        distinct = self.without_copies()
        (shock,) = noise_components(*distinct).shocks
        copies = len(self.weights) - len(distinct.weights)
        # The shock is a multiple of a distinct row's noise, whose weight is that of all its copies.
        shock *= len(distinct.weights) / len(self.weights)
        return RowNoise(self.weights, self.clusters, shock, copies)

    def without_copies(self) -> "Controls":
        """With one row for each set of copies, and weights of mean one."""
        if count_distinct(self.clusters) == len(self.clusters):
            return self
        copies = find_copies(self.covariates, self.outcomes, self.clusters)
        if copies is None:
            return self
        first = np.unique(copies.position, return_index=True)[1]
        weights = copies.sum(self.weights)
        return Controls(
            self.covariates[first],
            self.outcomes[first],
            weights / weights.mean(),
            self.clusters[first],
        )


def settled_outcomes(pair: Pair) -> Floats:
    """The controls' outcomes; one that varies by rounding alone is made exactly constant."""
    outcomes = pair.outcomes[pair.controls]
    is_flat = pair.flat_controls
    return np.where(is_flat, outcomes[0], outcomes) if is_flat.any() else outcomes


def signal_strength(covariates: Floats, outcomes: Floats) -> Floats:
    """Covariates × outcomes: the larger z-statistic of the covariate and of its square."""
    every = slice(None, None, 1 + len(outcomes) // _SCREENED_ROWS)
    linear = standardise(covariates[every])
    outcomes = standardise(outcomes[every])
    strengths = []
    for values in (linear, standardise(np.round(linear**2, 9))):
        strengths.append(np.abs(ratio(values.T @ outcomes, np.sqrt(values.T**2 @ outcomes**2))))
    return np.maximum(*strengths)


def with_missed_signals(chosen: Ints, strength: Floats) -> Ints:
    """Add an outcome for each covariate that clearly matters, but not in the `chosen` ones."""
    for row in strength:
        if row.max() > max(_CLEAR_SIGNAL, 2 * row[chosen].max()):
            chosen = np.append(chosen, row.argmax())
    return np.unique(chosen)


def spread_evenly(count: int, most: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def as_sample(group: Controls, gp: GP) -> Sample:
    """The group as length-scales are compared on it: centred, and under the noise that it shows.

    If heavy units are not as quiet as σ²/ω says, short length-scales would mimic their noise.
    """
    inputs, outcomes, weights, clusters = group
    centred = outcomes - prior_offset(outcomes, weights, gp)
    if len(group.without_copies().weights) < len(weights):
        return Sample(inputs, centred, group.row_noise(), gp)
    components = noise_components(*group)
    if _reweighted(group, gp):
        weights = 1 / components.of_rows(weights)
    row_noise = RowNoise(weights / weights.mean(), clusters, components.shocks[0])
    return Sample(inputs, centred, row_noise, gp)


def find_lengthscales(
    groups: list[Controls], gp: GP, fixed: Floats, alternatives: int = 0
) -> list[Search]:
    """One search for all the groups, and up to so many `alternatives` for outcomes it fits badly.

    The groups' covariates are standardised, and `fixed` may hold NaN.
    """
    groups = [
        searched for group in groups if (searched := _to_search(group, len(groups))) is not None
    ]
    if not groups:
        return [Search(np.nan_to_num(fixed, nan=1.0), LARGEST_NOISE, 0, 0, converged=True)]
    samples = [as_sample(group, gp) for group in groups]
    found = [search(samples, fixed)]
    for outcomes in _badly_served(found[0].needless)[:alternatives]:
        found.append(search(_only(samples, outcomes), fixed))
    if any(_reweighted(group, gp) for group in groups):
        return [replace(result, rows=0) for result in found]
    return found


def _to_search(group: Controls, groups: int) -> Controls | None:
    """The group with its share of the outcomes, if it has anything to learn."""
    inputs = group.covariates
    outcomes = group.outcomes[:, np.ptp(group.outcomes, axis=0) > 0]
    if outcomes.size == 0 or inputs.shape[1] == 0:
        return None
    chosen = spread_evenly(outcomes.shape[1], max(_MOST_OUTCOMES // groups, 2))
    if len(chosen) < outcomes.shape[1]:
        outcomes = outcomes[:, with_missed_signals(chosen, signal_strength(inputs, outcomes))]
    return group._replace(outcomes=outcomes).without_copies()


def _badly_served(needless: Floats | None) -> list[Flags]:
    """Sets of outcomes, each with a covariate that it needs far less than the rest; worst first."""
    if needless is None or len(needless) == 1:
        return []
    gains = needless.sum(axis=1)
    column = needless.argmax(axis=1)
    starting = gains > _STARTS_ALTERNATIVE + needless.shape[1] / 2  # Chance gives ½ per covariate.
    at_stake = np.bincount(column[starting], gains[starting])
    columns = np.argsort(-at_stake, kind="stable")[: np.count_nonzero(at_stake)]
    return [(column == worst) & (gains > _JOINS_ALTERNATIVE) for worst in columns]


def _only(samples: list[Sample], outcomes: Flags) -> list[Sample]:
    ends = np.cumsum([sample.outcomes.shape[1] for sample in samples])
    return [
        replace(sample, outcomes=sample.outcomes[:, chosen])
        for sample, chosen in zip(samples, np.split(outcomes, ends[:-1]), strict=True)
        if chosen.any()
    ]


def _reweighted(group: Controls, gp: GP) -> bool:
    return bool(np.ptp(group.weights) > 0) and gp.noise_sd is None
