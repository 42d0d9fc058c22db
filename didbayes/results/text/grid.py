"""A table of text, before it is set in any format."""

import re
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Grid:
    """Sections of rows under one header. Without a header it is a list of facts."""

    sections: list[list[list[str]]]
    header: list[str] = field(default_factory=list)
    caption: str = ""
    figures_at: str = "right"

    @classmethod
    def of_columns(cls, columns: dict[str, list[str]], caption: str) -> "Grid":
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        return cls([rows], list(columns), caption)

    @property
    def alignment(self) -> list[str]:
        columns = len(self.sections[0][0])
        return ["left", *[self.figures_at if self.header else "left"] * (columns - 1)]

    def rows(self) -> list[list[str]]:
        return [row for section in self.sections for row in section]


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f]+", " ", text)
