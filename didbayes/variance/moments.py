"""What a block keeps for the questions of how its effect varies."""

from dataclasses import dataclass

from didbayes.arrays import Floats, Ints
from didbayes.variance.rows import Rows
from didbayes.variance.working import WorkingModel


@dataclass(frozen=True, kw_only=True)
class Moments:
    """The mean effect under each function of a `Basis`, and the rows behind its variance.

    Attributes
    ----------
    units, values, shares
        Of the target's units; `values` are those of `by`, or the doses.
    unit_effects
        Units × cells: the outcome less its counterfactual.
    means, imbalance
        Functions × cells.
    """

    cells: Ints
    units: Ints
    values: Floats
    shares: Floats
    unit_effects: Floats
    means: Floats
    imbalance: Floats
    rows: Rows
    model: WorkingModel
