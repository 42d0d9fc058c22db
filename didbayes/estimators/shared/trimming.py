"""Drop the units whose propensity score is too high for a comparison."""

from typing import Any, NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Block, Pair
from didbayes.cells.sizes import clustered, obstacle
from didbayes.estimators.shared.columns import sort_columns
from didbayes.estimators.shared.propensity import held_out_scores, learner_for


class Trimmed(NamedTuple):
    """The block that is left, the units that went, and why it cannot be estimated, if so."""

    block: Block
    units: Ints
    obstacle: str | None


def trim_block(
    block: Block,
    trim: float | None,
    choice: Any,
    seed: int,
    messages: list[str],
    *,
    unscaled: bool = False,
) -> Trimmed:
    """A target unit goes if its score against any comparison exceeds 1 - `trim`."""
    if trim is None:
        return Trimmed(block, np.zeros(0, dtype=int), None)
    kept, kept_target = [], np.ones(len(block.target), dtype=bool)
    for pair in block.pairs:
        low_enough = _scores(pair, choice, seed, messages, unscaled) <= 1 - trim
        kept.append(low_enough[pair.controls])
        kept_target &= low_enough[pair.target]
    groups = list(zip(block.groups, [*kept, kept_target], strict=True))
    left = block.with_groups([group.keep(own) for group, own in groups])
    reason = obstacle(left.target.clusters, clustered(left), covariates=True)
    gone = np.concatenate([group.units[~own] for group, own in groups])
    return Trimmed(left, gone, reason and f"{reason} after trimming")


def _scores(pair: Pair, choice: Any, seed: int, messages: list[str], unscaled: bool) -> Floats:
    own_learner = not isinstance(choice, str)
    inputs = pair.covariates if unscaled and own_learner else sort_columns(pair).standardised
    return held_out_scores(pair, learner_for(pair, choice, inputs, seed, messages))
