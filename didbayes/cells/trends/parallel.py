"""Parallel trends: given the covariates, both arms' means would have changed by the same amount."""

from didbayes.arrays import Ints
from didbayes.cells.block import Block
from didbayes.cells.trends.base import Trends


class Parallel(Trends):
    """The usual assumption, which needs nothing beyond the changes in the outcome."""

    def extend(self, block: Block, times: Ints, bases: Ints, sign: int) -> Block:
        return block

    def facts(self) -> list[tuple[str, str]]:
        return []
