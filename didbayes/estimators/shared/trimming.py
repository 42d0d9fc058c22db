"""Drop the units whose propensity score is too high for a comparison."""

from functools import partial

import numpy as np

from didbayes.arrays import Flags
from didbayes.cells.block import Block
from didbayes.cells.plan import Plan
from didbayes.estimators.shared.columns import sort_columns
from didbayes.estimators.shared.options import Options
from didbayes.estimators.shared.propensity import held_out_scores, learner_for
from didbayes.parallel import Workers
from didbayes.threads import blas_threads


def trim_plan(plan: Plan, options: Options, workers: Workers) -> tuple[Plan, list[str]]:
    """Trim before anything is learnt from the units. Also gives the learners' warnings."""
    if options.trim is None:
        return plan, []
    task = partial(_kept, options, 1 - options.trim)
    results = list(workers.map(task, plan.blocks(), len(plan.all_memberships()), "block"))
    trimmed = plan.trimmed_to(kept for kept, _ in results)
    return trimmed, [message for _, messages in results for message in messages]


def _kept(options: Options, highest: float, block: Block) -> tuple[list[Flags], list[str]]:
    """A target unit goes if its score against any comparison is too high."""
    kept = []
    kept_target = np.ones(len(block.target), dtype=bool)
    messages = list[str]()
    unscaled = options.method == "dml" and not isinstance(options.score_model, str)
    for pair in block.pairs:
        with blas_threads(), np.errstate(all="ignore"):
            inputs = pair.covariates if unscaled else sort_columns(pair).standardised
            learner = learner_for(pair, options.score_model, inputs, options.seed, messages)
            low_enough = held_out_scores(pair, learner) <= highest
        kept.append(low_enough[pair.controls])
        kept_target &= low_enough[pair.target]
    return [*kept, kept_target], messages
