"""Who is compared with whom: one class for each way in which treatment and sampling unfold."""

from didbayes.cells.timing.absorbing import PanelAdoption, SurveyAdoption
from didbayes.cells.timing.base import Timing
from didbayes.cells.timing.switching import Switching
from didbayes.data.dataset import Dataset, PanelData, SurveyData, SwitchingData


def timing_of(data: Dataset) -> Timing:
    """The timing that suits a kind of data."""
    if isinstance(data, SwitchingData):
        return Switching(data)
    if isinstance(data, SurveyData):
        return SurveyAdoption(data)
    assert isinstance(data, PanelData)
    return PanelAdoption(data)
