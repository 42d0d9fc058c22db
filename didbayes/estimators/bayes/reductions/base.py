"""What the Bayesian estimator asks of a reduction."""

from collections.abc import Callable
from typing import ClassVar

from didbayes.arrays import Floats
from didbayes.cells.block import Block
from didbayes.estimators.shared.records import BlockFit

# Fits the outcome model to a block, and gives its mean at each row (rows × cells).
Pilot = Callable[[Block], Floats]


class Reduction:
    """Gives the estimator a `block` with parallel trends, and converts the fit of that block back.

    This base class serves parallel trends themselves, and changes nothing. A reduction may call
    the `pilot`, where there is one, to refine its block.
    """

    adds_features: ClassVar[bool] = False
    """Whether each block gets inputs of its own, so that none can share a kernel."""

    block: Block

    def __init__(self, planned: Block, pilot: Pilot | None = None) -> None:
        self.block = planned

    def restore(self, fit: BlockFit) -> BlockFit:
        """The fit of some of the block's cells, in terms of the planned block.

        It must convert the estimates, the moments and the controls' weights alike.
        """
        return fit
