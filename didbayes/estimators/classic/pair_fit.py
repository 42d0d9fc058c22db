"""A classical estimate of the target against one comparison."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Floats
from didbayes.cells.block import Pair
from didbayes.estimators.classic.inference import Refit
from didbayes.estimators.shared.propensity import CONTROL_SCORE_LIMIT
from didbayes.estimators.shared.records import Figures

NO_MATCH = "no weighting of the controls matches the treated units' covariates"
NO_WEIGHT_LEFT = f"every control has a propensity score of {CONTROL_SCORE_LIMIT} or more"


class NotEstimable(Exception):
    """The method cannot fit this block; the message is the reason for skipping it."""


@dataclass(frozen=True, kw_only=True)
class PairFit:
    """`influence` (units × cells) is each unit's share of the error.

    `weights` go on the controls, and have a column for each cell if they differ by cell.
    """

    values: Floats
    influence: Floats
    weights: Floats
    scores: Floats
    figures: Figures
    refit: Refit | None = None


def count_excluded(pair: Pair, scores: Floats) -> int:
    return int(np.sum(scores[pair.controls] >= CONTROL_SCORE_LIMIT))
