"""Tables as text, Markdown, HTML and LaTeX. Everything in them is escaped as plain text."""

import html
import re
import sys
import textwrap
from dataclasses import dataclass

from tabulate import SEPARATING_LINE, tabulate

from didbayes.files import PathLike
from didbayes.results.text import latex
from didbayes.results.text.export import export
from didbayes.results.text.grid import Grid, one_line

_WIDTH = 88


@dataclass(frozen=True, eq=False, repr=False)
class Document:
    """A title, tables and notes, which print in a terminal and render in a notebook."""

    _title: str
    _grids: list[Grid]
    _notes: list[str]

    def as_text(self) -> str:
        """Plain text, as printed."""
        parts = [f"{self._title}\n{'=' * len(self._title)}"] if self._title else []
        parts += [f"{grid.caption}\n{_text(grid)}".strip("\n") for grid in self._grids]
        wrapped = (textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in self._notes)
        return "\n\n".join([*parts, "\n".join(wrapped)]).rstrip()

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        parts = [f"**{_markdown(self._title)}**"] if self._title else []
        for grid in map(Grid.flattened, self._grids):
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
        """A LaTeX fragment that breaks across pages; the preamble needs the booktabs package."""
        return latex.report(self._title, self._grids, self._notes)

    def save(self, path: PathLike) -> None:
        """Write it in the format that the extension names.

        Parameters
        ----------
        path : str or path
            Ending in .tex, .md, .html, .csv, .txt, .docx or .xlsx. The last two need the "office"
            extra. A file of that name is replaced.
        """
        export(self, path)

    def __str__(self) -> str:
        return printable(self.as_text())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


def printable(text: str) -> str:
    """The text, with an escape for each character of a label that the console cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _text(grid: Grid) -> str:
    if not grid.header:
        margin = max(len(row[0]) for row in grid.rows()) + 2
        facts = [[name, textwrap.fill(value, _WIDTH - margin)] for name, value in grid.rows()]
        return tabulate(facts, tablefmt="plain", disable_numparse=True)
    rows: list[list[str] | str] = []
    for section in grid.flattened().sections:
        rows += [SEPARATING_LINE] if rows else []
        rows += [[one_line(cell) for cell in row] for row in section]
    header = [one_line(cell) for cell in grid.header]
    for text, first, width in grid.spans:  # So that the columns are as wide as their heading.
        for column in range(first, first + width):
            header[column] = header[column].center(-(-len(text) // width) - 2, "\0")
    table = tabulate(rows, header, "simple", disable_numparse=True, colalign=grid.alignment)
    rule = table.splitlines()[1]
    return _spanning_line(grid, rule) + table.replace("\0", " ")


def _spanning_line(grid: Grid, rule: str) -> str:
    if not grid.spans:
        return ""
    columns = [match.span() for match in re.finditer("-+", rule)]
    line = ""
    for text, first, width in grid.spans:
        start, stop = columns[first][0], columns[first + width - 1][1]
        line = line.ljust(start) + f" {one_line(text)} ".center(stop - start, "-").strip()
    return line + "\n"


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]#|$~])", r"\\\1", one_line(text))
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
    above = "".join(
        f'<th colspan="{width}" style="text-align:center;border-bottom:1px solid">'
        f"{html.escape(text)}</th>"
        if text
        else "<th></th>"
        for text, width in grid.spanning_row()
    )
    above = f"<tr>{above}</tr>" if grid.spans else ""
    lines += [f"<thead>{above}{row(grid.header, 'th', '')}</thead>"] if grid.header else []
    for number, section in enumerate(grid.sections):
        rule = "border-top:1px solid"
        body = []
        if number in grid.titles:
            body.append(
                f'<tr><td colspan="{grid.width}" style="text-align:left;padding:2px 10px;{rule}">'
                f"<em>{html.escape(grid.titles[number])}</em></td></tr>"
            )
        for cells in section:
            body.append(row(cells, "td", "" if body else rule))
        lines += ["<tbody>", *body, "</tbody>"]
    return "\n".join([*lines, "</table>"])
