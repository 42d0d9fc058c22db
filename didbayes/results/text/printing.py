"""The printed summary of a result."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from didbayes.results.about import About
from didbayes.results.text.grid import Grid
from didbayes.results.text.markup import Document


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def number_format(tidy: pd.DataFrame, decimals: int = 4) -> Callable[[float], str]:
    """At least `decimals` places, and more where the s.d.s would otherwise lose their digits."""
    spreads = tidy["std_error"] if (tidy["std_error"] > 0).any() else tidy["estimate"].abs()
    typical = spreads[spreads > 0].median() if (spreads > 0).any() else 1.0
    magnitude = int(np.floor(np.log10(typical)))
    if not -8 < magnitude < 9:
        return f"{{:.{decimals}e}}".format
    return f"{{:.{1 if magnitude >= 3 else max(decimals, 1 - magnitude)}f}}".format


def figure_columns(tidy: pd.DataFrame, about: About, alpha: float) -> dict[str, list[str]]:
    """The estimates, their s.d.s and their intervals, by heading."""
    write = number_format(tidy)
    return {
        "Estimate": [write(value) for value in tidy["estimate"]],
        about.spread_name: [write(value) for value in tidy["std_error"]],
        f"{percent(1 - alpha)} {about.interval_name} interval": _intervals(
            tidy["conf_low"], tidy["conf_high"], write
        ),
    }


def _intervals(low: pd.Series, high: pd.Series, write: Callable[[float], str]) -> list[str]:
    return [f"[{write(a)}, {write(b)}]" for a, b in zip(low, high, strict=True)]


def effect_grid(
    tidy: pd.DataFrame,
    about: About,
    alpha: float,
    caption: str,
    band: pd.DataFrame | None = None,
) -> Grid:
    """One row per term."""
    columns = {"": list(tidy["term"])} | figure_columns(tidy, about, alpha)
    columns["Tail prob." if about.bayesian else "p-value"] = [
        "<0.001" if p < 1e-3 else f"{p:.3f}" for p in tidy["p_value"]
    ]
    if band is not None:
        columns["Simultaneous band"] = _intervals(band[0], band[1], number_format(tidy))
    return Grid.of_columns(columns, caption)


def summarise(
    about: About, grids: list[Grid], notes: list[str], *, tail_probabilities: bool = True
) -> Document:
    """The facts of the fit, the tables, and all that the reader should know of them."""
    title = "Bayesian difference-in-differences" if about.bayesian else "Difference-in-differences"
    facts = Grid([[[f"{name}:" if name else "", value] for name, value in about.facts]])
    legend = ["Tail prob. is twice the smaller posterior probability on either side of zero."]
    warnings = [f"Warning: {message}" for message in about.warnings]
    return Document(
        title,
        [facts, *grids],
        [
            *notes,
            *(legend if about.bayesian and tail_probabilities else []),
            *about.notes,
            *warnings,
        ],
    )
