"""Read what a user gives for the terms of a result: by name, or in their order."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from didbayes.arrays import Floats
from didbayes.errors import is_number, nearest


def read_weights(terms: list[str], weights: Any) -> Floats:
    """Those of one combination of the terms."""
    if isinstance(weights, Mapping | pd.Series):
        for term in dict(weights):
            if term not in terms:
                raise ValueError(f"There is no term {term!r}. {nearest(term, terms)}")
        weights = [weights.get(term, 0.0) for term in terms]
    vector = np.asarray(weights, dtype=float)
    if vector.shape != (len(terms),) or not np.isfinite(vector).all() or not vector.any():
        raise ValueError(f"A contrast needs {len(terms)} finite weights, not all zero.")
    return vector


def read_restrictions(terms: list[str], given: Any) -> Any:
    """Terms × restrictions. By default each term is one."""
    if given is None:
        return sparse.eye(len(terms), format="csc")
    if isinstance(given, pd.DataFrame):
        given = given.to_dict("records")
    is_one = isinstance(given, str | Mapping | pd.Series) or not isinstance(given, Iterable)
    rows = [given] if is_one else list(given)
    if not rows:
        raise ValueError("terms= is empty.")
    if all(map(is_number, rows)):
        rows = [rows]
    return np.column_stack(
        [read_weights(terms, {row: 1.0} if isinstance(row, str) else row) for row in rows]
    )


def read_per_term(terms: list[str], argument: str, given: Any) -> Floats:
    """One finite number for all the terms, or one for each."""
    if isinstance(given, Mapping | pd.Series):
        given = [given.get(term, np.nan) for term in terms]
    values = np.atleast_1d(np.array(given, dtype=object))
    if values.shape not in ((1,), (len(terms),)) or not all(map(is_number, values)):
        raise ValueError(f"{argument}= must be a finite number, or one for each of the terms.")
    return np.broadcast_to(values.astype(float), len(terms))
