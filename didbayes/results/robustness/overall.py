"""Read a refit's overall effect in the form of the result that asked for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from didbayes.errors import DataError, count, listing, warn
from didbayes.joint.aggregate import average_cells
from didbayes.joint.cells import Cells
from didbayes.joint.distribution import Joint
from didbayes.questions.conditioning import condition
from didbayes.results.shares import logged_scale
from didbayes.support.features import FeatureSet

FIGURES = ["estimate", "std_error", "conf_low", "conf_high"]


def average_like(features: FeatureSet, cells: Cells, kind: str = "simple") -> Joint:
    """Conditioned or relative, if the result with these `features` is."""
    if "conditioned" in features:
        if len(cells.leads) == 0:
            raise DataError("No lead is left to condition on.")
        cells = condition(cells)[0]
    averages = average_cells(cells, kind, None, None, None)
    rows = slice(len(averages.keys))
    if features.isdisjoint({"relative", "proportional"}):
        return averages.joint.select(rows)
    joint, scale = averages.shown(rows)
    if "relative" not in features:
        return joint
    if "logged" in features:
        scale = logged_scale(np.ones(len(averages.keys)))
    elif scale is None or not scale.has_share(joint).all():
        raise DataError("relative() needs means that are clearly positive.")
    return scale.shown(scale.linear(joint), relative=True)


def figures_of(joint: Joint, alpha: float) -> list[float]:
    """The `FIGURES` of a single effect."""
    return [joint.estimates.item(), joint.sd().item(), *joint.interval(alpha)[0].tolist()]


def tabulate_refits(found: Sequence[Any], columns: list[str]) -> pd.DataFrame:
    """A row for each refit, whose `error` says why the data refused it, if they did."""
    errors = [str(one) if isinstance(one, DataError) else None for one in found]
    rows = [[np.nan] * len(columns) if isinstance(one, DataError) else one for one in found]
    return pd.DataFrame(rows, columns=columns).assign(error=pd.Series(errors, dtype=object))


def report_refusals(table: pd.DataFrame) -> list[str]:
    """Warn of the refits that gave no estimate, and return the warning."""
    errors = table["error"].dropna()
    if len(errors) == 0:
        return []
    message = (
        f"The data refused {len(errors):,} of {count(len(table), 'refit')}; tidy() gives each "
        f"reason. The most common: {listing(errors.value_counts().index[:1])}"
    )
    warn(message)
    return [message]
