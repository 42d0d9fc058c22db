"""What a block keeps so that its effect can be split by subgroup or dose."""

from dataclasses import dataclass

from didbayes.arrays import Floats, Ints
from didbayes.variance.rows import Rows
from didbayes.variance.working import WorkingModel


@dataclass(frozen=True, kw_only=True)
class Moments:
    """The mean effect under each function of a `Basis`, and the rows behind its variance.

    Attributes
    ----------
    units, values, clusters, shares
        Of the target's units; `values` are those of `by`, or the doses.
    means, imbalance
        Functions × cells.
    unit_effects
        Treated rows × cells: the outcome less its counterfactual. Their spread about the effects
        of a whole average is its noise. None if the residuals of `rows` are to be used instead.
    outcomes
        The target's units × cells, if effects can be given as shares of their mean.
    stretch
        A factor on each function's s.d.
    """

    cells: Ints
    units: Ints
    values: Floats
    clusters: Ints
    shares: Floats
    means: Floats
    imbalance: Floats
    unit_effects: Floats | None
    rows: Rows
    model: WorkingModel
    outcomes: Floats | None = None
    stretch: Floats | float = 1.0
