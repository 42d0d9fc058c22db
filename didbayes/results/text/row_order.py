"""The order of a comparison's rows, where its columns have different terms."""

import re
from typing import Any

import numpy as np
import pandas as pd

from didbayes.data.periods.clock import read_clock
from didbayes.errors import DataError


def term_keys(table: pd.DataFrame) -> list[tuple[Any, ...]]:
    """For each row of a tidy table: the family of its term, and what orders that family."""
    columns = [name for name in ("cohort", "time", "at") if name in table]
    columns = columns or [name for name in ("event_time",) if name in table]
    families = [re.sub(r"=.*|\([^=]*$", "(", term) for term in table["term"]]
    return list(zip(families, *(table[name] for name in columns), strict=True))


def merged_terms(points: pd.DataFrame) -> list[str]:
    """All the terms, by their keys wherever that agrees with each column's own order."""
    columns = [list(part["term"]) for _, part in points.groupby("model", sort=False)]
    merged: list[str] = []
    for terms in columns:
        position = len(merged)
        for term in terms[::-1]:
            if term in merged:
                position = merged.index(term)
            else:
                merged.insert(position, term)
    keys = dict(zip(points["term"], points["key"], strict=True))
    families: dict[Any, list[str]] = {}
    for term in merged:
        families.setdefault((keys[term][0], len(keys[term])), []).append(term)
    ordered = []
    for terms in families.values():
        by_part = zip(*(keys[term] for term in terms), strict=True)
        rank = dict(zip(terms, zip(*map(_sortable, by_part), strict=True), strict=True))
        orders = ([rank[term] for term in column if term in rank] for column in columns)
        agrees = all(order == sorted(order) for order in orders)
        ordered += sorted(terms, key=rank.__getitem__) if agrees else terms
    return sorted(ordered, key=lambda term: term != "ATT")


def _sortable(labels: tuple[Any, ...]) -> list[Any]:
    """Numbers and periods in order of time, and any other labels in that of their text."""
    try:
        positions = read_clock(pd.Series(labels, dtype=object)).positions
    except DataError:
        positions = np.array([np.nan])
    return list(map(str, labels)) if np.isnan(positions).any() else positions.tolist()
