"""Read a column as numbers, flags, identifiers or a factor, whatever its dtype.

Work on text is done once per distinct value. No function here writes to its input.
"""

import datetime
import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_complex_dtype, is_numeric_dtype

from didbayes.arrays import Floats, Ints
from didbayes.errors import DataError, examples

_MISSING = {"", ".", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL"}
# These could be real labels, so they count as missing only among numbers.
_MISSING_NUMBER = re.compile(r"na|n/a|n\.a\.|nan|null|none|\.[a-z]", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_DECORATED_NUMBER = re.compile(r"[(+\-$€£¥\s]*[\d.,'\s]*\d[)%$€£¥\s]*")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][+-]?\d+)?")
_THOUSANDS_COMMA = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?([eE][+-]?\d+)?")
_CODE = re.compile(r"[A-Z]{2,5}")
_FLAGS = {"yes": 1.0, "true": 1.0, "y": 1.0, "treated": 1.0}
_FLAGS |= {"no": 0.0, "false": 0.0, "n": 0.0, "control": 0.0, "untreated": 0.0}


def distinct_values(column: pd.Series, levels: Collection[Any] = ()) -> tuple[Ints, list[Any]]:
    """A code for each row (-1 where missing) and the distinct values, text stripped of spaces.

    `levels` are labels that look like marks for a missing value, but are known not to be.
    """
    try:
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {column.name!r} must hold single values, not lists.") from None
    if is_numeric_dtype(column.dtype):
        values = uniques.tolist()
        # Nullable and Arrow floats keep NaN apart from their own missing value.
        if not np.isnan(uniques.to_numpy(dtype=float)).any():
            return codes, values
    position: dict[Any, int] = {}
    renumbered = []
    marks = _MISSING.difference(levels)
    for value in uniques.tolist():
        if isinstance(value, str):
            value = " ".join(value.strip("\ufeff").split())
        missing = value in marks if isinstance(value, str) else value != value
        renumbered.append(-1 if missing else position.setdefault(value, len(position)))
    return np.array([*renumbered, -1])[codes], list(position)


def spread_over_rows(codes: Ints, per_value: Any) -> Floats:
    """One number per distinct value, back on the rows; NaN where the row is missing."""
    return np.append(np.asarray(per_value, dtype=float), np.nan)[codes]


def parse_number(value: Any) -> float | None:
    """The number that a value plainly is, or None."""
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    if isinstance(value, str):
        text = value.replace("−", "-")
        if _NUMBER.fullmatch(text):
            return float(text)
        if _MISSING_NUMBER.fullmatch(text):
            return np.nan
    return None


def parse_flag(value: Any) -> float | None:
    """A number, or yes/no and the like in any letter case, or None."""
    number = parse_number(value)
    return _FLAGS.get(str(value).lower()) if number is None else number


def read_numbers(column: pd.Series, notices: list[str]) -> Floats:
    """The column as floats, with NaN for what is missing or infinite."""
    numbers = _numbers_unless_text(column, notices, may_be_factor=False)
    if numbers is None:
        text = [value for value in distinct_values(column)[1] if parse_number(value) is None]
        raise DataError(f"Column {column.name!r} must hold numbers, but has {examples(text)}.")
    return numbers


def read_variable(
    column: pd.Series,
    notices: list[str],
    *,
    factor: bool,
    levels: Collection[Any] = (),
    may_be_factor: bool = True,
) -> pd.Series:
    """A column of the formula: floats, flags, or a factor. `factor` says that it is in C()."""
    if is_bool_dtype(column.dtype):
        return column.astype("boolean" if column.isna().any() else bool)
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_numeric_dtype(column.dtype) or not (factor or categorical):
        numbers = _numbers_unless_text(column, notices, may_be_factor=may_be_factor)
        if numbers is not None:
            return pd.Series(numbers, copy=False)
    codes, values = distinct_values(column, [*levels, *_declared_levels(column)])
    _note_case_variants(column.name, values, notices)
    _note_lost_code(column, values, notices)
    if categorical and column.dtype.ordered:
        return column
    if not factor and any(isinstance(v, datetime.date | datetime.timedelta) for v in values):
        raise DataError(
            f"Column {column.name!r} holds dates ({examples(values, 2)}). Turn them into numbers."
            + _as_factor(column.name, may_be_factor)
        )
    if len({type(value) for value in values}) > 1:
        values = [str(value) for value in values]
    return pd.Series(np.array([*values, None], dtype=object)[codes], dtype=object)


def read_as_stored(column: pd.Series, notices: list[str], levels: Collection[Any]) -> pd.Series:
    """A column in its own type, for an expression that compares it or calls its methods."""
    if holds_text(column):
        stored = read_variable(column, notices, factor=True, levels=levels)
        return stored.astype("category") if column.dtype == "category" else stored
    if column.dtype.kind == "f":
        return column.where(np.isfinite(read_numbers(column, notices)))
    return column


def holds_text(column: pd.Series) -> bool:
    """Whether the type is one for labels, whatever they spell."""
    return column.dtype.kind in "OUS" and not isinstance(column.dtype, pd.PeriodDtype)


def _declared_levels(column: pd.Series) -> list[Any]:
    """NA may be Namibia, or North America, where the user made it a category."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    return [level for level in column.dtype.categories if level not in ("", ".")]


def read_treatment(column: pd.Series, role: str = "treat", for_amounts: str = "") -> Floats:
    """0, 1 or NaN. `for_amounts` is further advice for a column with many values."""
    codes, values = distinct_values(column)
    flags = [parse_flag(value) for value in values]
    if any(flag is None or (flag not in (0, 1) and not np.isnan(flag)) for flag in flags):
        if role != "treat":
            advice = "Recode it."
        elif len(values) > 2:
            advice = f"Recode it; a first treated period belongs in cohort=.{for_amounts}"
        else:
            advice = "It is unclear which is treated: recode the treated as 1 and the rest as 0."
        raise DataError(
            f"The {role} column {column.name!r} must be binary (0/1, true/false or yes/no), but "
            f"has the values {examples(values, 6)}. {advice}"
        )
    return spread_over_rows(codes, flags)


def read_ids(column: pd.Series, notices: list[str]) -> tuple[Ints, list[Any]]:
    """Codes for the ids (-1 where missing), and their labels."""
    codes, labels = distinct_values(column, _declared_levels(column))
    if column.dtype.kind == "f":
        exact_up_to = 2.0**53 if column.dtype.itemsize > 4 else 2.0**24
        if labels and max(map(abs, labels)) >= exact_up_to:
            notices.append(
                f"The ids in {column.name!r} are floats too large to be exact, so different ids "
                "may have merged. Read that column as integers or text."
            )
    elif not is_numeric_dtype(column.dtype):
        _note_case_variants(column.name, labels, notices)
        _note_lost_code(column, labels, notices)
    return codes, labels


def has_code_na(column: pd.Series) -> bool:
    """Whether the text NA stands among codes like it, such as EU, and so may well be one."""
    if not holds_text(column):
        return False
    labels = distinct_values(column, ["NA"])[1]
    return "NA" in labels and len(labels) > 1 and all(_CODE.fullmatch(str(v)) for v in labels)


def _note_lost_code(column: pd.Series, labels: list[Any], notices: list[str]) -> None:
    if labels and _CODE.fullmatch(str(labels[0])) and "NA" not in labels and has_code_na(column):
        notices.append(
            f"In column {column.name!r} the text 'NA' counts as missing. If it is a code like "
            f"{labels[0]!r}, make the column categorical."
        )


def _as_factor(name: Any, possible: bool) -> str:
    return f" If its values are labels, write C({quoted(name)})." if possible else ""


def quoted(name: Any) -> str:
    """A column's name as it must be written inside a call in a formula."""
    if not isinstance(name, str) or "`" in name:
        return f"Q({name!r})"
    is_plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain and as_python_reads(name) == name else f"`{name}`"


def as_python_reads(name: str) -> str:
    """Python normalises the names in its code, so that the micro sign becomes a mu."""
    return unicodedata.normalize("NFKC", name)


def _numbers_unless_text(
    column: pd.Series, notices: list[str], *, may_be_factor: bool
) -> Floats | None:
    """Floats, or None for a column of labels. Anything in between is an error."""
    if is_complex_dtype(column.dtype):
        raise DataError(f"Column {column.name!r} holds complex numbers.")
    if is_numeric_dtype(column.dtype):
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isfinite(numbers), numbers, np.nan)
    codes, values = distinct_values(column)
    parsed: list[Any] = [parse_number(value) for value in values]
    unread = [str(value) for value, number in zip(values, parsed, strict=True) if number is None]
    if unread and all(text.lower() in ("true", "false") for text in unread):
        parsed = [parse_flag(value) for value in values]
    elif any(_DECORATED_NUMBER.fullmatch(text) for text in unread):
        parsed = _read_commas(column.name, values, parsed, unread, notices, may_be_factor)
    elif unread:
        if sum(number is not None and number == number for number in parsed) < len(unread):
            return None
        raise DataError(
            f"Column {column.name!r} holds numbers, but also {examples(unread)}. Replace those "
            f"with numbers or missing values.{_as_factor(column.name, may_be_factor)}"
        )
    numbers = spread_over_rows(codes, parsed)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _read_commas(
    name: Any,
    values: list[Any],
    parsed: list[Any],
    unread: list[str],
    notices: list[str],
    may_be_factor: bool,
) -> list[Any]:
    """Numbers written with commas, where only one convention fits every value."""
    texts = {i: v for i, v in enumerate(values) if isinstance(v, str) and parsed[i] == parsed[i]}
    decimal = all(_DECIMAL_COMMA.fullmatch(text) for text in texts.values())
    thousands = all(_THOUSANDS_COMMA.fullmatch(text) for text in texts.values())
    if decimal == thousands:
        raise DataError(
            f"Column {name!r} holds numbers as text whose reading is ambiguous: "
            f"{examples(unread)}. Remove symbols and separators, or read the file with decimal= "
            f"or thousands=.{_as_factor(name, may_be_factor)}"
        )
    role = "a decimal comma" if decimal else "a thousands separator"
    notices.append(f"In column {name!r} the comma was read as {role}, as in {unread[0]!r}.")
    table = str.maketrans({",": ".", ".": None} if decimal else {",": None})
    return [float(texts[i].translate(table)) if i in texts else n for i, n in enumerate(parsed)]


def _note_case_variants(name: Any, labels: list[Any], notices: list[str]) -> None:
    texts = [label for label in labels if isinstance(label, str)]
    folded = Counter(text.casefold() for text in texts)
    variants = sorted((text for text in texts if folded[text.casefold()] > 1), key=str.casefold)
    if variants:
        notices.append(
            f"Column {name!r} has values that differ only in letter case ({examples(variants)}). "
            "They were kept apart; make the case uniform if they mean the same."
        )
