"""Tables as text, Markdown, HTML and LaTeX. Everything in them is escaped as plain text."""

import html
import re
import sys
import textwrap
from dataclasses import dataclass, field

from tabulate import SEPARATING_LINE, tabulate

_WIDTH = 88
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
_FIGURE = re.compile(rf"[(\[]?{_NUMBER}(?:, {_NUMBER})?[)\]]?(\**)")


@dataclass(frozen=True)
class Grid:
    """Sections of rows under one header. Without a header it is a list of facts."""

    sections: list[list[list[str]]]
    header: list[str] = field(default_factory=list)
    caption: str = ""
    figures_at: str = "right"

    @property
    def alignment(self) -> list[str]:
        columns = len(self.sections[0][0])
        return ["left", *[self.figures_at if self.header else "left"] * (columns - 1)]

    def rows(self) -> list[list[str]]:
        return [row for section in self.sections for row in section]


class Document:
    """A title, tables and notes, which print in a terminal and render in a notebook."""

    def __init__(self, title: str, grids: list[Grid], notes: list[str]) -> None:
        self._title, self._grids, self._notes = title, grids, notes

    def as_text(self) -> str:
        """Plain text, as printed."""
        parts = [f"{self._title}\n{'=' * len(self._title)}"] if self._title else []
        parts += [f"{grid.caption}\n{_text(grid)}".strip("\n") for grid in self._grids]
        wrapped = (textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in self._notes)
        return "\n\n".join([*parts, "\n".join(wrapped)]).rstrip()

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        parts = [f"**{_markdown(self._title)}**"] if self._title else []
        for grid in self._grids:
            rows = [[_markdown(cell) for cell in row] for row in grid.rows()]
            header = [_markdown(cell) for cell in grid.header] or [""] * len(rows[0])
            parts += [f"*{_markdown(grid.caption)}*"] if grid.caption else []
            parts.append(
                tabulate(rows, header, "pipe", disable_numparse=True, colalign=grid.alignment)
            )
        return "\n\n".join([*parts, *map(_paragraph, self._notes)])

    def as_html(self) -> str:
        """An HTML fragment."""
        parts = [f"<p><strong>{html.escape(self._title)}</strong></p>"] if self._title else []
        parts += [_html(grid) for grid in self._grids]
        notes = "<br>\n".join(map(html.escape, self._notes))
        parts += [f'<p style="font-size:smaller;max-width:50em">{notes}</p>'] if notes else []
        return "\n".join(["<div>", *parts, "</div>"])

    def as_latex(self) -> str:
        """A LaTeX fragment; the preamble needs the booktabs package."""
        parts = [rf"\textbf{{{_latex(self._title)}}}"] if self._title else []
        for grid in self._grids:
            parts += [rf"\emph{{{_latex(grid.caption)}}}"] if grid.caption else []
            parts.append(_tabular(grid))
        if self._notes:
            parts.append(rf"\parbox{{\linewidth}}{{\footnotesize {_latex(' '.join(self._notes))}}}")
        return "\\noindent\n" + "\n\\par\\smallskip\\noindent\n".join(parts) + "\n"

    def __str__(self) -> str:
        return printable(self.as_text())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


def printable(text: str) -> str:
    """The text, with an escape for each character of a label that the console cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f]+", " ", text)


def _text(grid: Grid) -> str:
    if not grid.header:
        margin = max(len(row[0]) for row in grid.rows()) + 2
        facts = [[name, textwrap.fill(value, _WIDTH - margin)] for name, value in grid.rows()]
        return tabulate(facts, tablefmt="plain", disable_numparse=True)
    rows: list[list[str] | str] = []
    for section in grid.sections:
        rows += [SEPARATING_LINE] if rows else []
        rows += [[_one_line(cell) for cell in row] for row in section]
    header = [_one_line(cell) for cell in grid.header]
    return tabulate(rows, header, "simple", disable_numparse=True, colalign=grid.alignment)


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]#|$~])", r"\\\1", _one_line(text))
    return html.escape(escaped, quote=False)


def _paragraph(text: str) -> str:
    """At the start of a line these would begin a list, a rule or a block of code."""
    return re.sub(r"^([-+=])|^(\d+)([.)])", r"\2\\\1\3", _markdown(text).strip())


def _html(grid: Grid) -> str:
    def row(cells: list[str], tag: str, rule: str) -> str:
        styles = (f"text-align:{side};padding:2px 10px;{rule}" for side in grid.alignment)
        pairs = zip(styles, cells, strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} style="{s}">{html.escape(c)}</{tag}>' for s, c in pairs)
            + "</tr>"
        )

    lines = [
        '<table style="border-collapse:collapse;margin-bottom:1em;'
        'border-top:2px solid;border-bottom:2px solid">'
    ]
    lines += [f"<caption>{html.escape(grid.caption)}</caption>"] if grid.caption else []
    lines += [f"<thead>{row(grid.header, 'th', '')}</thead>"] if grid.header else []
    for section in grid.sections:
        body = (
            row(cells, "td", "" if i else "border-top:1px solid") for i, cells in enumerate(section)
        )
        lines += ["<tbody>", *body, "</tbody>"]
    return "\n".join([*lines, "</table>"])


def _latex(text: str) -> str:
    return re.sub(r"([-',])(?=\1)", r"\1{}", _one_line(text).translate(_LATEX))  # No ligatures.


def _latex_figure(text: str) -> str:
    """A number gets a true minus sign, and its stars go up."""
    match = _FIGURE.fullmatch(text)
    if not match:
        return _latex(text)
    stars = f"$^{{{match[1]}}}$" if match[1] else ""
    return text.rstrip("*").replace("-", "$-$") + stars


def _tabular(grid: Grid) -> str:
    columns = "".join(side[0] for side in grid.alignment) if grid.header else r"lp{0.7\linewidth}"
    blocks = [" & ".join(map(_latex, grid.header)) + r" \\"] if grid.header else []
    for section in grid.sections:
        rows = (" & ".join([_latex(row[0]), *map(_latex_figure, row[1:])]) for row in section)
        blocks.append("\n".join(row + r" \\" for row in rows))
    body = "\n\\midrule\n".join(blocks)
    return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\n\\bottomrule\n\\end{{tabular}}"
