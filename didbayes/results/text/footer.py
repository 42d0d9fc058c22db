"""The rows under a comparison's estimates: what was fitted, to what, and the user's own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from didbayes.errors import check_choice, nearest
from didbayes.results.about import PLAIN_SETTINGS
from didbayes.results.columns import Column

# The results by panel, and then by column. A table without panels has one, named "".
Panels = dict[str, dict[str, Column]]
# A row's text, by panel and column.
Entries = dict[tuple[str, str], str]


def _count(number: int) -> str:
    return f"{number:,}" if number else ""


def _figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:#.4g}"


def _pvalue(column: Column) -> str:
    pvalue = None if column.pretrend_pvalue is None else column.pretrend_pvalue.value
    return "" if pvalue is None else "<0.001" if pvalue < 1e-3 else f"{pvalue:.3f}"


STANDARD_ROWS: dict[str, tuple[str, Callable[[Column], str]]] = {
    "observations": ("Observations", lambda column: _count(column.observations)),
    "units": ("Units", lambda column: _count(column.units)),
    "treated_units": ("Treated units", lambda column: _count(column.treated_units)),
    "clusters": ("Clusters", lambda column: _count(column.clusters)),
    "weights": ("Weights", lambda column: column.settings.get("Weights", "")),
    "mean_before": ("Treated mean before", lambda column: _figure(column.mean_before)),
    "pretrend": ("Pre-trend p-value", _pvalue),
}


def footer_rows(
    panels: Panels, names: list[str], rows: Any, label: Callable[[str], str]
) -> tuple[dict[str, Entries], list[str]]:
    """The rows by their titles, and notes that spell out the covariates."""
    columns = {(panel, name): one for panel, each in panels.items() for name, one in each.items()}

    def entries(read: Callable[[Column], str]) -> Entries:
        return {place: read(column) for place, column in columns.items()}

    found = {
        "Outcome": entries(lambda column: label(column.outcome)),
        "Method": entries(lambda column: column.method),
        "Inference": entries(lambda column: column.inference),
    }
    for setting, plain in PLAIN_SETTINGS.items():
        values = {place: column.settings.get(setting, "") for place, column in columns.items()}
        if set(values.values()) - {plain, ""}:
            found[setting] = values
    found["Covariates"], notes = _covariate_sets(columns, label)
    has_foreign = any("foreign" in column.features for column in columns.values())
    chosen = _chosen(rows)
    if not any(isinstance(row, str) for row in chosen):
        chosen += ["observations", "units", "clusters"] if has_foreign else ["units", "clusters"]
    asked = list[str]()
    for row in chosen:
        if isinstance(row, str):
            title, read = STANDARD_ROWS[row]
            found.pop(title, None)
            found[title] = entries(read)
        else:
            asked += map(str, row)
            found |= {str(k): _own_entries(k, v, list(panels), names) for k, v in row.items()}
    return {
        title: row for title, row in found.items() if any(row.values()) or title in asked
    }, notes


def _chosen(rows: Any) -> list[Any]:
    if rows is None:
        return []
    chosen = [rows] if isinstance(rows, str | Mapping) else list(rows)
    for row in chosen:
        if not isinstance(row, Mapping):
            check_choice("rows", row, STANDARD_ROWS)
    return chosen


def _own_entries(title: Any, values: Any, panels: list[str], names: list[str]) -> Entries:
    """One value for all, one for each column in order or by name, or such values by panel."""
    if isinstance(values, pd.Series):
        values = values.to_dict() if set(map(str, values.index)) <= set(names) else list(values)
    if isinstance(values, Mapping):
        values = {str(key): value for key, value in values.items()}
        if values and values.keys() <= set(panels):
            by_panel = (_own_entries(title, values[panel], [panel], names) for panel in values)
            return {place: text for entries in by_panel for place, text in entries.items()}
        for key in values.keys() - set(names):
            raise ValueError(f"The row {title!r} names no column {key!r}. {nearest(key, names)}")
        values = [values.get(name) for name in names]
    if isinstance(values, str) or not isinstance(values, Sequence | np.ndarray):
        values = [values] * len(names)
    if len(values) != len(names):
        raise ValueError(f"The row {title!r} has {len(values)} values for {len(names)} columns.")
    texts = dict(zip(names, map(_as_text, values), strict=True))
    return {(panel, name): text for panel in panels for name, text in texts.items()}


def _as_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, float | np.floating):
        return str(value) if float(f"{value:.4g}") == value else _figure(float(value))
    return str(value)


def _covariate_sets(
    columns: dict[tuple[str, str], Column], label: Callable[[str], str]
) -> tuple[Entries, list[str]]:
    """A short mark for each column, and notes that spell the sets out."""
    spelled = {
        place: ", ".join(map(label, column.covariates))
        for place, column in columns.items()
        if column.covariates is not None
    }
    distinct = [text for text in dict.fromkeys(spelled.values()) if text]
    marks = {text: f"Set {number}" for number, text in enumerate(distinct, start=1)}
    notes = [f"{mark}: {text}." for text, mark in marks.items()]
    if len(distinct) == 1:
        marks, notes = {distinct[0]: "Yes"}, [f"Covariates: {distinct[0]}."]
    return {place: marks.get(text, "No") for place, text in spelled.items()}, notes
