"""What fitting a block produces, and what the pipeline asks of an estimator."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Block
from didbayes.cells.plan import Plan
from didbayes.cells.sizes import Sizes
from didbayes.estimators.shared.options import Options
from didbayes.joint.estimates import Estimates
from didbayes.joint.inference import Inference
from didbayes.variance.moments import Moments

SCORE_BINS = np.linspace(0, 1, 41)
# One value for the whole block, or an array with one per cell; None where it does not apply.
Figure = float | str | np.ndarray | None


class Figures(NamedTuple):
    """The columns of `diagnostics` that follow the sizes; docs/troubleshooting.md explains them."""

    effective_treated: Figure = None
    effective_controls: Figure = None
    degrees_of_freedom: Figure = None
    noise_skewness: Figure = None
    folds: Figure = None
    covariates_used: Figure = None
    held_out_r2: Figure = None
    past_distance: Figure = None
    max_score: Figure = None
    extreme_scores: Figure = None
    scores_capped: Figure = None
    controls_excluded: Figure = None
    trimmed: Figure = None
    constant_controls: Figure = None
    solver: Figure = None
    rank: Figure = None
    rank_limited: Figure = None
    converged: Figure = None
    evaluations: Figure = None
    pilot_shift: Figure = None
    dispersion: Figure = None
    model_variance_share: Figure = None
    mean: Figure = None
    signal_sd: Figure = None
    noise_sd: Figure = None


class ColumnFlags(NamedTuple):
    """Indices of the design columns that need a word; `Columns` defines each kind."""

    constant: Ints
    unsupported: Ints
    beyond_range: Ints
    outlying: Ints


@dataclass(frozen=True, kw_only=True)
class Overlap:
    """How one comparison resembles the target. Arrays run over the design columns.

    Attributes
    ----------
    weighted_mean
        Cells × columns: the comparison's mean under the weights that it has in the estimate.
    slopes
        Cells × columns: the outcome's slope on each column alone, or zero where it is not clear.
    score_shares, arm_sizes
        (Comparison, target) × `SCORE_BINS`: the shares of each arm's weight; and its units.
    """

    name: str
    target_mean: Floats
    comparison_mean: Floats
    weighted_mean: Floats
    slopes: Floats
    pooled_sd: Floats
    score_shares: Floats
    arm_sizes: tuple[int, int]
    flags: ColumnFlags


@dataclass(frozen=True, kw_only=True)
class BlockFit:
    """Some cells, fitted or `skipped` for a reason.

    `control_weights` are signed, and units × cells; a single column serves all the cells.
    `past_gaps` are what they leave between the two arms' histories.
    """

    cells: Ints
    sizes: Sizes
    skipped: str | None = None
    estimates: Estimates | None = None
    figures: Figures = field(default_factory=Figures)
    overlaps: list[Overlap] = field(default_factory=list)
    lengthscales: Floats | None = None
    moments: Moments | None = None
    target_units: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    comparison_units: list[Ints] = field(default_factory=list)
    control_weights: list[Floats] | None = None
    past_gaps: Floats | None = None


class CohortFit(NamedTuple):
    """A cohort's blocks and its learners' warnings."""

    blocks: list[BlockFit]
    messages: list[str]


class CellEstimator(Protocol):
    """An estimator that works cell by cell."""

    @property
    def options(self) -> Options: ...

    @property
    def inference(self) -> Inference: ...

    def with_seed_of_draws(self, seed: int) -> "CellEstimator":
        """The same estimator, whose folds and learners keep the seed that they had."""

    def without_diagnostics(self) -> "CellEstimator":
        """The same estimator, free to leave out whatever no estimate or variance needs."""

    def check(self, plan: Plan) -> None:
        """Refuse what cannot be fitted, before any fitting."""

    def prepared(self, plan: Plan) -> "CellEstimator":
        """The estimator, with the work done that all the cohorts share."""

    def fit_cohort(self, blocks: Iterable[Block]) -> CohortFit:
        """Fit the blocks of one cohort, or of several small ones."""
