"""The notes that explain a comparison's brackets and stars."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from didbayes.errors import is_number
from didbayes.results.columns import Column
from didbayes.results.text.printing import percent


def star_levels(stars: Any) -> list[float]:
    if isinstance(stars, bool):
        return [0.1, 0.05, 0.01] if stars else []
    if not isinstance(stars, Sequence) or not all(is_number(s) and 0 < s < 1 for s in stars):
        raise ValueError(f"stars={stars!r} must be True, False or levels such as (0.05, 0.01).")
    return sorted(set(stars), reverse=True)


def explain(
    columns: list[Column], points: pd.DataFrame, uncertainty: str, alpha: float, levels: list[float]
) -> list[str]:
    """`points` are the figures that the table shows."""
    notes = _brackets_and_stars({column.bayesian for column in columns}, uncertainty, alpha, levels)
    features = [column.features for column in columns]
    if any("logged" in each for each in features):
        notes.append("The relative effect on a logarithm is exp(effect) - 1.")
    if any("relative" in each and "logged" not in each for each in features):
        notes.append("A relative effect is a ratio of totals, less one: -0.05 is 5% lower.")
    if any("pooled" in each for each in features):
        notes.append("Pooled or smoothed intervals are right on average, and not for each term.")
    return notes + _uncertain_stars(points[points["draws"] > 0], levels)


def _uncertain_stars(simulated: pd.DataFrame, levels: list[float]) -> list[str]:
    """A note if a tail probability is within three simulation errors of a level for stars."""
    is_near = pd.Series(False, simulated.index)
    for level in levels:
        error = (level * (2 - level) / simulated["draws"]) ** 0.5
        is_near |= (simulated["p_value"] - level).abs() < 3 * error
    if not is_near.any():
        return []
    return [
        f"In {', '.join(simulated['model'][is_near].unique())}, a tail probability is within "
        "simulation error of a level for stars. More draws= would settle it."
    ]


def _brackets_and_stars(
    kinds: set[bool], uncertainty: str, alpha: float, levels: list[float]
) -> list[str]:
    def either(bayesian: str, classical: str) -> str:
        if len(kinds) == 2:
            return f"{bayesian} for Bayesian methods, {classical} for the others"
        return bayesian if True in kinds else classical

    if uncertainty == "sd":
        notes = [f"In parentheses: {either('posterior standard deviations', 'standard errors')}."]
    else:
        notes = [
            f"In brackets: {percent(1 - alpha)} "
            + f"{either('credible intervals', 'confidence intervals')}."
        ]
    if levels:
        key = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(levels, start=1))
        meaning = either("the two-sided posterior tail probability", "the two-sided p-value")
        notes.append(f"{key}, where p is {meaning}.")
    return notes
