"""A table of text, before it is set in any format."""

import re
from dataclasses import dataclass, field

_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
# An estimate with its stars, an s.d. in parentheses, or an interval.
FIGURE = re.compile(rf"[(\[]?{_NUMBER}(?:, {_NUMBER})?[)\]]?(\**)")


@dataclass(frozen=True)
class Grid:
    """Sections of rows under one header. Without a header it is a list of facts.

    Attributes
    ----------
    spans
        Headings above the header: each one's text, its first column and the number of its columns.
    titles
        By the number of a section, the title of the panel that it starts.
    label
        LaTeX's, for cross-references.
    """

    sections: list[list[list[str]]]
    header: list[str] = field(default_factory=list)
    caption: str = ""
    figures_at: str = "right"
    spans: list[tuple[str, int, int]] = field(default_factory=list)
    titles: dict[int, str] = field(default_factory=dict)
    label: str = ""

    @classmethod
    def of_columns(cls, columns: dict[str, list[str]], caption: str) -> "Grid":
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        return cls([rows], list(columns), caption)

    @property
    def width(self) -> int:
        return len(self.sections[0][0])

    @property
    def alignment(self) -> list[str]:
        return ["left", *[self.figures_at if self.header else "left"] * (self.width - 1)]

    def rows(self) -> list[list[str]]:
        return [row for section in self.sections for row in section]

    def spanning_row(self) -> list[tuple[str, int]]:
        """The text and width of each cell above the header, from the left."""
        cells = list[tuple[str, int]]()
        for text, first, width in [*self.spans, ("", self.width, 0)]:
            cells += [("", 1)] * (first - sum(width for _, width in cells)) + [(text, width)]
        return cells[:-1]

    def flattened(self, separator: str = ": ") -> "Grid":
        """For a format that cannot merge cells: spans join the header, and titles become rows."""
        above = [text for text, width in self.spanning_row() for _ in range(width)]
        header = [
            separator.join(filter(None, pair)) for pair in zip(above, self.header, strict=False)
        ]
        sections = [
            [[self.titles[number], *[""] * (self.width - 1)], *section]
            if number in self.titles
            else section
            for number, section in enumerate(self.sections)
        ]
        return Grid(sections, header, self.caption, self.figures_at)


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]+", " ", text)
