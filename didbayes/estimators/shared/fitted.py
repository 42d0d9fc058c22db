"""The fits of all the cohorts, gathered."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Flags
from didbayes.cells.plan import Plan, Skipped
from didbayes.estimators.shared.checks import require_an_effect
from didbayes.estimators.shared.records import BlockFit, CohortFit, Figures


@dataclass(frozen=True)
class FittedCells:
    """`used` marks the units that are in any cell."""

    estimated: list[BlockFit]
    skipped: list[BlockFit]
    used: Flags
    messages: list[str]

    @classmethod
    def gather(cls, plan: Plan, fits: list[CohortFit], messages: list[str]) -> "FittedCells":
        blocks = [
            BlockFit(
                cells=s.cells, sizes=s.sizes, skipped=s.reason, figures=Figures(trimmed=s.trimmed)
            )
            for s in plan.skipped
        ]
        blocks += [block for fit in fits for block in fit.blocks]
        require_an_effect(plan, [Skipped(b.cells, b.sizes, b.skipped) for b in blocks if b.skipped])
        used = np.zeros(len(plan.data.cohorts), dtype=bool)
        for block in blocks:
            used[np.concatenate([block.target_units, *block.comparison_units])] = True
        if (outside := plan.timing.counted_outside_window()) is not None:
            used |= outside
        return cls(
            [block for block in blocks if not block.skipped],
            [block for block in blocks if block.skipped],
            used,
            list(dict.fromkeys([*messages, *(m for fit in fits for m in fit.messages)])),
        )
