"""How `relative()` turns effects into shares, and what a summary says of that."""

import ast
import re

import numpy as np
import pandas as pd

from didbayes.arrays import Floats
from didbayes.cells.trends.links import LoggedOutcome
from didbayes.errors import DataError, listing
from didbayes.joint.distribution import Joint
from didbayes.joint.scale import Scale
from didbayes.results.about import About
from didbayes.support.checks import advise

_LIKE_A_LOGARITHM = re.compile(r"\b(log(2|10|1p)?|a(rc)?sinh)\(")
OF_LOGARITHM = (
    "Each effect is exp(τ) - 1, for the effect τ on a logarithm: -0.05 is a geometric mean that is "
    "5% lower."
)


def is_logarithm(outcome: str) -> bool:
    """Whether the formula's left side takes a natural logarithm. One that may is refused."""
    code = re.sub(r"`[^`]*`", "x", outcome)
    if not _LIKE_A_LOGARITHM.search(code):
        return False
    try:
        call = ast.parse(code, mode="eval").body
    except SyntaxError:  # A product such as 100:np.log(y).
        call = ast.Constant(None)
    if isinstance(call, ast.Call) and ast.unparse(call.func).rpartition(".")[2] == "log":
        return True
    raise DataError(
        f"relative() cannot tell what the units of {outcome!r} are. Pass log=True if its changes "
        "are those of a natural logarithm, or log=False to divide by its mean."
    )


def logged_scale(powers: Floats) -> Scale:
    """The means play no part. Each share is exp(effect) to its power, less one."""
    return Scale(np.ones(len(powers)), powers, LoggedOutcome())


def require_positive_means(scale: Scale, effects: Joint, terms: pd.Index, about: About) -> None:
    if (doubtful := ~scale.has_share(effects)).any():
        advice = " Ask it of an average, or leave them out." if len(terms) > 1 else ""
        if (scale.observed > 0).all() and "proportional" not in about.features:
            instead = "For an outcome that is never negative, trends='proportional' gives shares."
            advice += advise(about.features, "proportional", instead)
        if about.supports("relative(log=True)"):
            advice += " If it is a logarithm, pass log=True."
        raise DataError(
            f"relative() needs means of {about.outcome!r} that are clearly positive, with and "
            f"without treatment. Those of {listing(terms[doubtful], 3)} are not.{advice}"
        )


def describe_ratio(scale: Scale, effects: Joint) -> str:
    """It names the divisor, by which a reader can tell that a logarithm was taken for a level."""
    means = scale.counterfactual(effects.estimates)
    divisor = " to ".join(dict.fromkeys(f"{mean:.4g}" for mean in (means.min(), means.max())))
    return (
        "Each effect is a ratio of totals, less one: the treated's observed outcome over their "
        "counterfactual, so -0.05 is 5% lower. It is not a mean of the units' percentages. The "
        f"counterfactual mean that it divides by is {divisor}."
    )
