"""The diagnostics that every estimator reports in the same way."""

from typing import Any

import numpy as np

from didbayes.arrays import Floats, effective_count, ratio
from didbayes.estimators.design import Design
from didbayes.estimators.propensity import SCORE_CAP, trim_block
from didbayes.estimators.summary import SCORE_BINS, CellReport, PoolFit, by_cluster
from didbayes.panel.block import Block, obstacle


def sizes(block: Block) -> dict[str, Any]:
    """Units and clusters in each arm."""
    return {
        "n_treated": block.n_treated,
        "n_control": block.n_control,
        "treated_clusters": block.treated_clusters,
        "control_clusters": block.control_clusters,
    }


def skip(fit: PoolFit, block: Block, reason: str, trimmed: int) -> None:
    """Record that the block's cells cannot be estimated."""
    for cell in block.cells:
        fit.reports[cell] = CellReport(
            figures=sizes(block) | {"skipped": reason, "trimmed": trimmed}
        )


def after_trimming(
    fit: PoolFit, block: Block, choice: Any, trim: float | None, seed: int, unscaled: bool = False
) -> tuple[Block | None, int]:
    """The block that is left (None if its cells must be skipped), and how many units went."""
    if trim is None:
        return block, 0
    kept = trim_block(block, choice, trim, seed, fit.messages, unscaled)
    fit.trimmed_units.append(np.setdiff1d(block.units, kept.units))
    trimmed = len(block.units) - len(kept.units)
    reason = obstacle(kept.n_treated, kept.n_control, kept.control_clusters, covariates=True)
    if reason is not None:
        skip(fit, kept, f"{reason} after trimming", trimmed)
    return (kept if reason is None else None), trimmed


def explained_share(block: Block, control_residuals: Floats) -> Floats:
    """R² of the controls' outcomes, given held-out residuals."""
    outcomes, weights = block.outcomes[~block.treated], block.weights[~block.treated]
    centred = outcomes - np.average(outcomes, axis=0, weights=weights)
    share = 1 - ratio(weights @ control_residuals**2, weights @ centred**2)
    return np.where(block.flat_controls, np.nan, share)


def report_cells(
    fit: PoolFit,
    block: Block,
    design: Design,
    scores: Floats,
    control_weights: Floats,
    figures: dict[str, Any],
    *,
    capped: bool,
    lengthscales: Floats | None = None,
) -> None:
    """Record the block's cells.

    `control_weights` (controls × cells) are those with which the controls enter the estimates.
    Each of `figures` is one value for the block, or an array with one per cell.
    """
    fit.used_units.append(block.units)
    fit.treated_units.append((block.cells, block.units[block.treated]))
    treated, controls = block.treated, ~block.treated
    moments = [_moments(block.covariates[arm], block.weights[arm]) for arm in (treated, controls)]
    (treated_mean, treated_variance), (control_mean, control_variance) = moments
    pooled_sd = np.sqrt((treated_variance + control_variance) / 2)
    pooled_sd[design.constant] = 0.0
    weighted_means = ratio(
        block.covariates[controls].T @ control_weights, control_weights.sum(axis=0)
    )
    counts = np.array([np.histogram(scores[arm], SCORE_BINS)[0] for arm in (controls, treated)])
    treated_sizes = by_cluster(block.clusters[treated], block.weights[treated]).values
    extreme = int((scores > SCORE_CAP).sum())
    figures = sizes(block) | {
        "effective_treated": float(effective_count(treated_sizes)),
        "covariates_used": len(design.learnable),
        "max_score": float(scores.max()),
        "extreme_scores": extreme,
        "scores_capped": extreme * capped,
        "effective_controls": effective_count(np.abs(control_weights)),
        "constant_controls": block.flat_controls,
        **figures,
    }
    columns = {
        name: getattr(design, name)
        for name in ("constant", "unsupported", "beyond_range", "outlying")
    }
    for position, cell in enumerate(block.cells):
        fit.reports[cell] = CellReport(
            figures={k: v[position] if np.ndim(v) else v for k, v in figures.items()},
            lengthscales=lengthscales,
            balance=np.column_stack(
                [treated_mean, control_mean, weighted_means[:, position], pooled_sd]
            ),
            score_counts=counts,
            columns=columns,
        )


def _moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    shares = weights / weights.sum()
    mean = shares @ values
    return mean, shares @ (values - mean) ** 2
