"""Without inputs, only the flat level of the process is left: each comparison's weighted mean."""

import numpy as np

from didbayes.arrays import Flags, Floats, flat_columns, ratio
from didbayes.cells.block import Block
from didbayes.estimators.bayes.contribution import Contribution, Terms
from didbayes.estimators.shared.figures import PairReport
from didbayes.estimators.shared.propensity import SCORE_CAP
from didbayes.estimators.shared.records import Figures


def compare_means(block: Block, *, diagnoses: bool) -> list[Contribution]:
    """One for each of the block's comparisons. Their residuals keep the level."""
    target = block.target
    masses = target.weights[:, None] * target.estimands
    shares = ratio(masses, masses.sum(axis=0))
    totals = shares.sum(axis=0)[:, None]
    folds = np.zeros(len(shares), dtype=int)
    nothing = np.zeros((len(totals), len(block.cells)))
    contributions = []
    for position, (_, group) in enumerate(block.comparisons):
        outcomes = group.outcomes
        is_flat = flat_columns(outcomes, block.resolution)
        weights = group.weights / group.weights.sum()
        # Going by way of the first row makes the level of a constant outcome exact.
        residuals = outcomes - outcomes[0]
        residuals[:, is_flat] = 0.0
        shift = weights @ residuals
        residuals -= shift
        level = outcomes[0] + shift
        at_target = level[None].repeat(len(shares), axis=0)
        on_controls = (totals * weights)[..., None]
        terms = Terms(totals * level, on_controls, nothing, residuals, at_target, nothing)
        report = _report(block, position, terms, level, is_flat) if diagnoses else None
        contributions.append(Contribution(terms, shares, folds, report, np.zeros(0)))
    return contributions


def _report(block: Block, position: int, terms: Terms, level: Floats, is_flat: Flags) -> PairReport:
    weights = terms.weights[0, :, 0]
    noise_sd = np.sqrt(weights @ terms.residuals**2)
    of_target = float(block.weights[-1].sum())
    score = of_target / (of_target + float(block.weights[position].sum()))
    figures = Figures(
        effective_controls=float(1 / (weights @ weights)),
        folds=1,
        covariates_used=0,
        held_out_r2=np.where(is_flat, np.nan, 0.0),
        max_score=score,
        extreme_scores=(len(weights) + len(block.target)) * (score > SCORE_CAP),
        scores_capped=0,
        constant_controls=is_flat & (len(weights) > 1),
        solver="none",
        rank=0,
        rank_limited=False,
        converged=True,
        evaluations=0,
        mean=level,
        signal_sd=0.0,
        noise_sd=noise_sd,
    )
    return PairReport(figures, None, terms.weights[0])
