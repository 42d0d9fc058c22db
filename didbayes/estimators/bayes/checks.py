"""What the process requires of the data, checked before any fitting."""

from collections.abc import Mapping

import numpy as np

from didbayes import limits
from didbayes.arrays import Floats
from didbayes.cells.plan import Plan
from didbayes.data.dataset import Dataset
from didbayes.errors import DataError, count, examples, listing, nearest
from didbayes.estimators.shared.options import BayesOptions
from didbayes.gp.families import FAMILIES
from didbayes.gp.settings import GP


def check_process(plan: Plan, options: BayesOptions) -> None:
    """The solver's limits, and the family's support."""
    data = plan.data
    largest = plan.largest_pair()[1]
    if options.gp.solver == "exact" and largest > limits.EXACT_UNITS:
        raise DataError(
            f"A cell of {largest:,} units is past the exact solver's memory limit of "
            f"{limits.EXACT_UNITS:,}. Use GP(solver='auto')."
        )
    if options.family == "gaussian":
        return
    name = f"family={options.family!r}"
    if largest > limits.LAPLACE_UNITS:
        raise DataError(
            f"{largest:,} units are past the limit of {limits.LAPLACE_UNITS:,} for {name}. "
            "family='gaussian' has no such limit, and suits any outcome under robust inference."
        )
    family = FAMILIES[options.family]
    outcome = data.outcomes[:, 1]
    outside = ~family.supports(outcome)
    if outside.any():
        raise DataError(
            f"{name} needs outcomes that are {family.support}, but {data.outcome_name!r} is "
            f"outside that support in {count(int(outside.sum()), 'row')}: "
            f"{examples(np.unique(outcome[outside]))}."
        )
    pair = next(plan.blocks()).pairs[0]
    if pair.flat_controls[0]:
        raise DataError(
            f"{name} cannot be fitted, because all the controls have the outcome "
            f"{examples(pair.outcomes[0])}. Use family='gaussian'."
        )


def fixed_lengthscales(data: Dataset, gp: GP) -> Floats:
    """The user's length-scale for each design column, or NaN."""
    names = data.column_names
    given = gp.lengthscales
    if isinstance(given, Mapping):
        for name in given:
            if name not in names and name not in data.column_terms:
                raise DataError(
                    f"lengthscales names {name!r}, which is no column. {nearest(name, names)}"
                )
        pairs = zip(names, data.column_terms, strict=True)
        return np.array(
            [given.get(name, given.get(term, np.nan)) for name, term in pairs], dtype=float
        )
    values = np.asarray(np.nan if given is None else given, dtype=float)
    if values.ndim and len(values) != len(names):
        raise DataError(
            f"lengthscales has {count(len(values), 'value')}, but the formula makes "
            f"{count(len(names), 'column')}: {listing(names, 12)}."
        )
    return np.broadcast_to(values, len(names)).copy()
