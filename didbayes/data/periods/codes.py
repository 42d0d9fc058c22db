"""The ways of writing a year and a part of it: 200112, 2010:3, 11/2010, 4Q10, Nov-10, 2020-W53."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from didbayes.data.periods.dates import MONTHS
from didbayes.data.values import parse_number

_LETTERS = {"qtr": "q", "t": "q", "semester": "h", "s": "h", "wk": "w"}
_PIECES = {
    "YYYY": r"(?:fy[ _]?)?(?P<year>[12]\d{3})",
    "CCYY": r"(?P<year>(?:19|20)\d\d)",
    "YY": r"(?:fy[ _]?)?(?P<year>\d\d)",
    "LETTER": r"(?P<letter>quarter|qtr|half|semester|month|week|wk|[qthsmw])",
    "NAME": f"(?P<name>{'|'.join(MONTHS)})",
    "PART": r"(?P<part>\d\d?)(?:st|nd|rd|th)?",
    "DIGIT": r"(?P<part>[1-4])",
    "GAP": r"[-/.,:_'’\s]*",
    "MARK": r"[-/.,:_\s]+",
}


class Code(NamedTuple):
    """`letter` says what the part counts: q, h, m or w; "-w" for ISO weeks; or nothing."""

    year: int
    letter: str
    part: int


class Spelling(NamedTuple):
    """Patterns that may stand side by side in a column.

    A spelling is `plain` if its values could be something else altogether, such as a running count
    or a day of the month. It is then believed only if few of its periods are absent. `decimals`
    are the places to which a number is written first.
    """

    patterns: list[re.Pattern[str]]
    plain: bool
    decimals: int = 0

    def read(self, value: Any, near: int | None = None) -> Code | None:
        """A year of two digits is put in the century that brings it closest to `near`."""
        text = self._text(value)
        match = next((m for pattern in self.patterns if (m := pattern.fullmatch(text))), None)
        if match is None:
            return None
        parts = match.groupdict()
        year = int(match["year"])
        if year < 100:
            near = 2010 if near is None else near
            year = near + (year - near + 50) % 100 - 50
        if "name" in parts:
            return Code(year, "m", MONTHS[parts["name"]])
        letter = parts.get("letter") or ""
        letter = "-w" if re.match(r"\d{4}-w\d", text) else _LETTERS.get(letter, letter[:1])
        return Code(year, letter, int(parts["part"]))

    def _text(self, value: Any) -> str:
        number = parse_number(value)
        if number is None:
            return str(value).lower()
        text = f"{number:.{self.decimals}f}"
        return text if abs(float(text) - number) < 2e-4 else ""  # Single precision rounds so far.


def _spelling(*templates: str, plain: bool = False, decimals: int = 0) -> Spelling:
    patterns = [
        "".join(_PIECES.get(piece, piece) for piece in template.split()) for template in templates
    ]
    return Spelling([re.compile(pattern) for pattern in patterns], plain, decimals)


YEAR_FIRST_DIGITS = _spelling("CCYY PART", plain=True)
YEAR_LAST_DIGITS = [
    _spelling("PART CCYY", plain=True),
    _spelling(r"PART \. CCYY", plain=True, decimals=4),
]
DECIMALS = [_spelling(r"CCYY \. PART", plain=True, decimals=places) for places in (1, 2)]
WORDS = [
    _spelling(
        "YYYY GAP LETTER GAP PART",
        "LETTER GAP PART GAP (?:fy[ _]?)? CCYY",
        "PART GAP LETTER GAP (?:of)? GAP YYYY",
        "LETTER GAP CCYY MARK PART",
        "YYYY GAP NAME",
        "NAME GAP YYYY",
        "YYYY MARK PART",
        "PART MARK YYYY",
    ),
    _spelling("LETTER GAP DIGIT GAP YY", "LETTER GAP PART MARK YY", "DIGIT GAP LETTER GAP YY"),
    _spelling("LETTER GAP CCYY PART"),
    _spelling("YY GAP LETTER GAP PART"),
    _spelling("NAME GAP YY", "YY GAP NAME", plain=True),
    _spelling("PART MARK YY", plain=True),
    _spelling("YY MARK PART", plain=True),
]


def read_codes(
    values: list[Any], spellings: list[Spelling]
) -> Iterator[tuple[Spelling, list[Code]]]:
    """Each spelling that fits all the values, with their codes."""
    for spelling in spellings:
        if first := spelling.read(values[0]):
            codes = [code for value in values if (code := spelling.read(value, first.year))]
            if len(codes) == len(values):
                yield spelling, codes
