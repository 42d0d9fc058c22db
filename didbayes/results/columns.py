"""What a table needs of one result, whether it is ours or another package's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didbayes.deferred import Deferred
from didbayes.errors import nearest
from didbayes.results.effects import Effects
from didbayes.results.fit import Fit
from didbayes.results.sensitivity import Sensitivity
from didbayes.results.text.row_order import term_keys

FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]


@dataclass(frozen=True, kw_only=True)
class Column:
    """`points` has a row for each term. A count is zero where it is not known."""

    points: pd.DataFrame
    outcome: str
    method: str
    inference: str
    settings: dict[str, str]
    covariates: list[str] | None
    observations: int
    units: int = 0
    treated_units: int = 0
    clusters: int = 0
    mean_before: float | None = None
    pretrend_pvalue: Deferred[float | None] | None = None
    bayesian: bool = False
    features: frozenset[str] = frozenset({"foreign"})
    draws: int = 0
    """The number behind its tail probabilities, if those are simulated."""


def read_column(name: str, result: Any, alpha: float, coefficient: list[str]) -> Column:
    """Of another package's model, the `coefficient` that it has becomes the effect, "ATT"."""
    if isinstance(result, Effects):
        return _ours(result, alpha)
    if isinstance(result, Sensitivity):
        raise TypeError(f"{name!r} has intervals but no estimate. Use its summary().")
    for signs, read in _PACKAGES:
        if all(hasattr(result, sign) for sign in signs):
            return _foreign(name, *read(result, alpha), coefficient)
    raise TypeError(
        f"{name!r} is a {type(result).__name__}, not a didbayes result, nor a fitted model of "
        "statsmodels, linearmodels or pyfixest. For another package's event study, use "
        "from_estimates()."
    )


def _ours(result: Effects, alpha: float) -> Column:
    parts = [result]
    if isinstance(result, Fit) and "ATT" not in result.params:
        parts.insert(0, result.aggregate("simple"))
    tables = [part.tidy(alpha) for part in parts]
    table = pd.concat([part.assign(key=term_keys(part)) for part in tables])
    events = table["event_time"] if getattr(result, "kind", None) == "event" else np.nan
    about = result._about
    is_imported = "imported" in about.features
    settings = about.settings
    if is_imported:
        settings = {name: settings[name] for name in ("Effect", "Prior")}
    points = table[["term", "key", *FIGURES]].assign(
        event_time=events, event_label=about.event_label, prior=about.prior_label
    )
    return Column(
        points=points,
        outcome=about.outcome,
        method=about.method,
        inference=about.inference_label,
        settings=settings,
        covariates=None if is_imported else about.terms,
        observations=about.rows_used,
        units=about.units,
        treated_units=about.treated_units,
        clusters=about.clusters,
        mean_before=about.mean_before,
        pretrend_pvalue=about.pretrend_pvalue,
        bayesian=about.bayesian,
        features=about.features,
        draws=0 if result._joint.normal else result._joint.count,
    )


def _foreign(
    name: str, terms: Any, figures: list[Any], facts: dict[str, Any], coefficient: list[str]
) -> Column:
    numbers = np.column_stack([np.asarray(figure, dtype=float) for figure in figures])
    if numbers.shape != (len(terms), len(FIGURES)):
        raise TypeError(f"{name!r} has several equations. Give compare() one model for each.")
    points = pd.DataFrame(numbers, columns=FIGURES).assign(term=list(map(str, terms)))
    if coefficient:
        found = points[points["term"].isin(coefficient)]
        if len(found) != 1:
            raise ValueError(
                f"coefficient= must name one term of {name!r}, but names {len(found)}. "
                f"{nearest(coefficient[0], points['term'])}"
            )
        points = found.assign(term="ATT")
    points = points.assign(key=term_keys(points), event_time=np.nan, event_label="", prior="")
    weights = {"Weights": "Yes" if facts.pop("weighted") else "No"}
    return Column(
        points=points, settings=weights | {"Effect": "In levels"}, covariates=None, **facts
    )


def _statsmodels(result: Any, alpha: float) -> tuple[Any, list[Any], dict[str, Any]]:
    model = result.model
    figures = [result.params, result.bse, result.conf_int(alpha), result.pvalues]
    groups = getattr(result, "cov_kwds", {}).get("groups", 0)
    weights = [getattr(model, name, None) for name in ("var_weights", "freq_weights")]
    if type(model).__name__ == "WLS":
        weights.append(model.weights)
    facts = {
        "outcome": str(model.endog_names),
        "method": type(model).__name__,
        "inference": str(getattr(result, "cov_type", "")),
        "observations": int(result.nobs),
        "clusters": pd.Series(np.asarray(groups)).nunique() if np.ndim(groups) == 1 else 0,
        "weighted": any(values is not None and np.ptp(values) > 0 for values in weights),
    }
    return getattr(result.params, "index", model.exog_names), figures, facts


def _linearmodels(result: Any, alpha: float) -> tuple[Any, list[Any], dict[str, Any]]:
    model = result.model
    figures = [result.params, result.std_errors, result.conf_int(1 - alpha), result.pvalues]
    is_panel = hasattr(result, "entity_info")
    facts = {
        "outcome": str((model.dependent.vars if is_panel else model.dependent.cols)[0]),
        "method": type(model).__name__,
        "inference": str(getattr(result, "cov_type", getattr(result, "_cov_type", ""))).lower(),
        "observations": int(result.nobs),
        "units": int(result.entity_info["total"]) if is_panel else 0,
        "weighted": np.ptp(model.weights.values2d if is_panel else model.weights.ndarray) > 0,
    }
    return result.params.index, figures, facts


def _pyfixest(result: Any, alpha: float) -> tuple[Any, list[Any], dict[str, Any]]:
    """Its facts have no public names, so each is read only if it is there."""
    figures = [result.coef(), result.se(), result.confint(alpha=alpha), result.pvalue()]
    clusters = set(getattr(result, "_G", None) or [])
    facts = {
        "outcome": str(getattr(result, "_depvar", "")),
        "method": str(getattr(result, "_method", "")),
        "inference": str(getattr(result, "_vcov_type_detail", "")),
        "observations": int(getattr(result, "_N_rows", None) or getattr(result, "_N", 0)),
        "clusters": int(clusters.pop()) if len(clusters) == 1 else 0,
        "weighted": getattr(result, "_has_weights", False),
    }
    return result.coef().index, figures, facts


# A package is known by its results' members, so that none has to be installed.
_PACKAGES = [
    (("params", "bse", "pvalues", "conf_int", "model", "nobs"), _statsmodels),
    (("params", "std_errors", "pvalues", "conf_int", "model", "nobs"), _linearmodels),
    (("coef", "se", "pvalue", "confint"), _pyfixest),
]
