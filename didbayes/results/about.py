"""The facts about a fit that all its results share."""

from dataclasses import dataclass
from typing import Any

from didbayes.data.account import Loss
from didbayes.data.periods.clock import event_time
from didbayes.errors import DataError


@dataclass(frozen=True)
class Model:
    """The model of a fit, under the names that statsmodels' table makers read.

    Attributes
    ----------
    formula : str
    endog_names : str
        The outcome.
    exog_names : list of str
        The terms that the result has estimates for.
    exog_columns : list of str
        The columns of the design matrix.
    """

    formula: str
    endog_names: str
    exog_names: list[str]
    exog_columns: list[str]


@dataclass(frozen=True, kw_only=True)
class About:
    """Facts about a fit that its aggregates share."""

    bayesian: bool
    method: str
    inference: str
    inference_label: str
    formula: str
    outcome: str
    columns: list[str]
    terms: list[str]
    time_name: str
    labels: dict[float, Any]
    references: dict[float, float]
    """Under a universal base: each cohort's reference period."""
    step: float
    """The smallest gap between periods."""
    counted: bool
    """Whether event time counts periods, and is not in the units of the time column."""
    differenced: bool
    settings: dict[str, str]
    """What tells this fit from another in a table, beyond its method and covariates."""
    units: int
    clusters: int
    rows_in: int
    units_in: int
    losses: list[Loss]
    blank_cohorts: tuple[int, int]
    """The rows and units whose missing cohort made them controls."""
    facts: list[tuple[str, str]]
    notes: list[str]
    warnings: tuple[str, ...]
    seed: int
    progress: bool | str
    trends: str = "parallel"
    relative: bool = False
    per_dose: bool = False
    leads_spent_by: str = ""
    """The method that has used the leads up, if any has."""

    @property
    def spread_name(self) -> str:
        return "Posterior s.d." if self.bayesian else "Standard error"

    @property
    def interval_name(self) -> str:
        return "credible" if self.bayesian else "confidence"

    @property
    def effect_label(self) -> str:
        if self.relative:
            return f"Effect on {self.outcome} / counterfactual"
        summed, per_dose = ", summed over periods", ", per unit of treatment"
        return f"Effect on {self.outcome}{summed * self.differenced}{per_dose * self.per_dose}"

    @property
    def event_label(self) -> str:
        if self.counted or self.step == 1:
            return "Periods since treatment"
        return f"Time since treatment, in units of {self.time_name}"

    def reference_events(self) -> dict[float, float]:
        return {g: float(event_time(g, b)) for g, b in self.references.items()}

    def require_leads(self, method: str, *, one_base: bool = True) -> None:
        """Refuse a question about the leads that this result cannot answer."""
        if self.leads_spent_by:
            raise DataError(
                f"{method} needs the leads, which {self.leads_spent_by} has spent. Ask it of the "
                "original result."
            )
        if one_base and self.trends == "synthetic":
            raise DataError(
                f"{method} cannot apply with trends='synthetic', which does not assume parallel "
                "trends and whose leads have their own base."
            )
        if one_base and not self.references:
            raise DataError(f"{method} needs base_period='universal', not a varying base.")
