"""The facts about a fit that all its results share."""

from dataclasses import dataclass, replace
from typing import Any

from didbayes.data.account import Loss
from didbayes.data.identities import Identities
from didbayes.data.periods.clock import event_time
from didbayes.deferred import Deferred
from didbayes.support.checks import is_supported, require_support
from didbayes.support.features import FeatureSet

# Those of a plain call, in the order of a table's rows. A table names any other.
PLAIN_SETTINGS = {
    "Design": "Panel",
    "Trends": "Parallel",
    "Exposure": "No",
    "Effect": "In levels",
    "Controls": "Never treated",
    "Carryover": "No",
    "Per unit of treatment": "No",
    "Anticipation": "0",
    "Event window": "No",
    "Weights": "No",
    "Trimming": "No",
    "Placebo": "No",
    "Prior": "No",
}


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
    settings: dict[str, str]
    """What tells this fit from another in a table, beyond its method and covariates."""
    units: int
    """This count and the others are zero where they are not known."""
    clusters: int
    treated_units: int
    mean_before: float | None
    """The treated's mean outcome before their treatment, where its level is known."""
    pretrend_pvalue: Deferred[float | None]
    rows_in: int
    units_in: int
    losses: list[Loss]
    blank_cohorts: tuple[int, int]
    """The rows and units whose missing cohort made them controls."""
    facts: list[tuple[str, str]]
    notes: list[str]
    warnings: tuple[str, ...]
    seed: int
    """That of the draws, which depends on the data too."""
    identities: Identities | None
    """None for a result of several fits."""
    progress: bool | str
    features: FeatureSet
    """Those of the call and its data, and of the questions that led to this result."""

    @property
    def rows_used(self) -> int:
        return self.rows_in - sum(loss.rows for loss in self.losses)

    @property
    def relative(self) -> bool:
        return "relative" in self.features

    @property
    def logged(self) -> bool:
        """Whether `relative()` has taken the outcome for a logarithm."""
        return "logged" in self.features

    @property
    def per_dose(self) -> bool:
        return "per_dose" in self.features

    @property
    def transformed(self) -> bool:
        return "transformed" in self.features

    @property
    def has_prior(self) -> bool:
        """Whether `pool()` or `with_prior()` has moved these effects, or their sources."""
        return self.settings["Prior"] != "No"

    @property
    def has_leads(self) -> bool:
        """False once the pre-treatment effects have been used to adjust the later ones."""
        return self.features.isdisjoint({"conditioned", "relaxed"})

    @property
    def spread_name(self) -> str:
        return "Posterior s.d." if self.bayesian else "Standard error"

    @property
    def interval_name(self) -> str:
        return "credible" if self.bayesian else "confidence"

    @property
    def effect_label(self) -> str:
        return self._effect + self.prior_label

    @property
    def prior_label(self) -> str:
        """What a label adds, so that no figure hides a prior."""
        if "pooled" in self.features:
            return f", {self.settings['Prior'].lower()}"
        return ", with a prior" if self.has_prior else ""

    @property
    def _effect(self) -> str:
        if self.transformed:
            return "Value"
        if "joined" in self.features:
            return "Effect"
        if self.logged:
            return f"exp(effect on {self.outcome}) - 1"
        if self.relative:
            return f"Effect on {self.outcome} / counterfactual"
        label = f"Effect on {self.outcome}"
        if "differenced" in self.features:
            label += ", summed over periods"
        if "cumulative" in self.features:
            label += ", summed over event times"
        if self.per_dose:
            label += ", per unit of treatment"
        return label

    @property
    def event_label(self) -> str:
        if self.counted or self.step == 1:
            return "Periods since treatment"
        return f"Time since treatment, in units of {self.time_name}"

    def reference_events(self) -> dict[float, float]:
        return {g: float(event_time(g, b)) for g, b in self.references.items()}

    def with_feature(self, name: str, **changes: Any) -> "About":
        """For a result that a question has derived from this one."""
        return replace(self, features=self.features | {name}, **changes)

    def require_support(self, question: str) -> None:
        """Refuse a question that the table of support refuses for this result."""
        require_support(self.features, question)

    def supports(self, question: str) -> bool:
        return is_supported(self.features | {question})
