"""Turn each assumption about trends into a problem with parallel trends, and back again."""

from didbayes.cells.trends import Parallel, Proportional, Synthetic, Trends
from didbayes.estimators.bayes.reductions.base import Reduction
from didbayes.estimators.bayes.reductions.growth import GrowthReduction
from didbayes.estimators.bayes.reductions.history import HistoryReduction

_BY_TRENDS: dict[type[Trends], type[Reduction]] = {
    Parallel: Reduction,
    Proportional: GrowthReduction,
    Synthetic: HistoryReduction,
}


def reduction_for(trends: Trends) -> type[Reduction]:
    """The reduction that serves an assumption."""
    return _BY_TRENDS[type(trends)]
