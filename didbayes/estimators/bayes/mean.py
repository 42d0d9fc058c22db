"""Without inputs, only the flat level of the process is left: a comparison's weighted mean."""

from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, flat_columns, ratio
from didbayes.cells.block import Block
from didbayes.estimators.bayes.contribution import Contribution, Terms
from didbayes.estimators.shared.figures import PairReport
from didbayes.estimators.shared.propensity import SCORE_CAP
from didbayes.estimators.shared.records import Figure, Figures


class Mean(NamedTuple):
    """A group's `level` in each cell, from `weights` that sum to one. No unit is held out."""

    level: Floats
    weights: Floats
    residuals: Floats
    is_flat: Flags

    @classmethod
    def of(cls, outcomes: Floats, weights: Floats, resolution: float) -> "Mean":
        is_flat = flat_columns(outcomes, resolution)
        weights = weights / weights.sum()
        # Going by way of the first row makes the level of a constant outcome exact.
        residuals = outcomes - outcomes[0]
        residuals[:, is_flat] = 0.0
        shift = weights @ residuals
        residuals -= shift
        return cls(outcomes[0] + shift, weights, residuals, is_flat)

    def terms(self, shares: Floats) -> Terms:
        """For a target whose units have these `shares` in each estimand."""
        totals = shares.sum(axis=0)[:, None]
        values = totals * self.level
        nothing = np.zeros(values.shape)
        at_target = self.level[None].repeat(len(shares), axis=0)
        weights = (totals * self.weights)[..., None]
        return Terms(values, weights, nothing, self.residuals, at_target, nothing)

    def figures(self, **others: Figure) -> Figures:
        return Figures(
            folds=1,
            held_out_r2=np.where(self.is_flat, np.nan, 0.0),
            solver="none",
            rank=0,
            rank_limited=False,
            converged=True,
            evaluations=0,
            mean=self.level,
            signal_sd=0.0,
            noise_sd=np.sqrt(self.weights @ self.residuals**2),
            **others,
        )


def compare_means(block: Block, *, diagnoses: bool) -> list[Contribution]:
    """Each comparison's, where the block has no covariates and so needs no scores or folds."""
    target = block.target
    masses = target.weights[:, None] * target.estimands
    shares = ratio(masses, masses.sum(axis=0))
    folds = np.zeros(len(shares), dtype=int)
    contributions = []
    for position, (_, group) in enumerate(block.comparisons):
        mean = Mean.of(group.outcomes, group.weights, block.resolution)
        report = _report(block, position, mean) if diagnoses else None
        contributions.append(Contribution(mean.terms(shares), shares, folds, report, np.zeros(0)))
    return contributions


def _report(block: Block, position: int, mean: Mean) -> PairReport:
    """Every unit's score is the target's share of the pair."""
    controls = len(mean.weights)
    of_target = float(block.weights[-1].sum())
    score = of_target / (of_target + float(block.weights[position].sum()))
    figures = mean.figures(
        effective_controls=float(1 / (mean.weights @ mean.weights)),
        covariates_used=0,
        max_score=score,
        extreme_scores=(controls + len(block.target)) * (score > SCORE_CAP),
        scores_capped=0,
        constant_controls=mean.is_flat & (controls > 1),
    )
    return PairReport(figures, None, mean.weights[:, None])
