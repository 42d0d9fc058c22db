"""What is assumed of the untreated trends: one class for each value of `trends=`."""

from didbayes.cells.trends.base import Trends
from didbayes.cells.trends.parallel import Parallel
from didbayes.cells.trends.proportional import Proportional
from didbayes.cells.trends.synthetic import BalancedSynthetic, Synthetic
from didbayes.data.dataset import Dataset

_BY_NAME: dict[str, type[Trends]] = {
    "parallel": Parallel,
    "proportional": Proportional,
    "synthetic": Synthetic,
}


def trends_of(data: Dataset) -> Trends:
    """The assumption that the call names."""
    if {"synthetic", "classic"} <= data.spec.features:
        return BalancedSynthetic(data)
    return _BY_NAME[data.spec.trends](data)
