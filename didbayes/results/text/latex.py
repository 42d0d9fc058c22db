"""Tables and notes in LaTeX, for a preamble that has only the booktabs package."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from didbayes.results.text.grid import FIGURE, Grid, one_line
from didbayes.results.text.symbols import MATH_SYMBOLS

_ESCAPES = str.maketrans(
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
    | {character: f"${command}$" for character, command in MATH_SYMBOLS.items()}
)
_NEXT = "\n\\par\\smallskip\\noindent\n"
# In small type, the article class has room for this many characters in a line, two of them
# between columns. A tabular cannot break, so it is kept to half a page.
_LINE = 78
_LABEL = 32
_ROWS = 24


def table(grid: Grid, notes: list[str]) -> str:
    """In one piece, to go in a float. With a caption it is a float itself."""
    parts = [_tabular(grid, "".join(side[0] for side in grid.alignment))]
    if notes:
        parts.append(rf"\parbox{{\linewidth}}{{\footnotesize {escape(' '.join(notes))}}}")
    if not grid.caption:
        return f"\\noindent\n{_NEXT.join(parts)}\n"
    start = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{escape(grid.caption)}}}"]
    if grid.label:
        start.append(rf"\label{{{grid.label}}}")
    return "\n".join([*start, r"\smallskip", _NEXT.join(parts), "\\end{table}\n"])


def report(title: str, grids: list[Grid], notes: list[str]) -> str:
    """As running text, in pieces that fit a page."""
    parts = [rf"\textbf{{{escape(title)}}}\par\nopagebreak"]
    for grid in grids:
        for number, piece in enumerate(p for columns in _narrow(grid) for p in _short(columns)):
            if grid.caption:
                caption = escape(grid.caption) + (", continued" if number else "")
                parts.append(rf"\medskip\noindent\emph{{{caption}}}\par\nopagebreak")
            parts.append(
                f"\\smallskip\\noindent\n{_tabular(piece, _columns(piece), _stacked)}\\par"
            )
    parts += [rf"\smallskip\noindent {escape(note)}\par" for note in notes]
    style = r"\par\begingroup\footnotesize\raggedright\setlength{\tabcolsep}{4pt}\noindent"
    return "\n".join([style, *parts, "\\endgroup\n"])


def escape(text: str) -> str:
    return re.sub(r"([-',])(?=\1)", r"\1{}", one_line(text).translate(_ESCAPES))  # No ligatures.


def _widths(grid: Grid) -> list[int]:
    """In digits. Headings take two lines."""

    def width(text: str) -> int:
        wide, thin = (len(re.findall(kind, text)) for kind in ("[-A-Z=+%mw]", r"[][().,il ]"))
        return round(len(text) + (wide - thin) / 2 + 0.5)

    columns = zip(grid.header, *grid.rows(), strict=True)
    return [max(map(width, [*heading.rsplit(" ", 1), *cells])) for heading, *cells in columns]


def _stacked(heading: str) -> str:
    lines = (rf"{escape(line)}\strut" for line in heading.rsplit(" ", 1))
    return r"\shortstack[r]{" + r"\\[-4pt]".join(lines) + "}"


def _columns(grid: Grid) -> str:
    if not grid.header:
        return r"p{0.22\linewidth}p{0.72\linewidth}"
    label = rf"p{{{_LABEL / 2}em}}" if _widths(grid)[0] > _LABEL else "l"
    return label + "".join(side[0] for side in grid.alignment[1:])


def _narrow(grid: Grid) -> Iterator[Grid]:
    """As many columns at a time as fit beside the first."""
    if not grid.header:
        yield grid
        return
    first, *widths = _widths(grid)
    runs: list[list[int]] = [[]]
    for column, width in enumerate(widths, 1):
        taken = min(first, _LABEL) + 2 + sum(widths[number - 1] + 2 for number in runs[-1])
        if runs[-1] and taken + width + 2 > _LINE:
            runs.append([])
        runs[-1].append(column)
    for run in runs:
        sections = [[[row[k] for k in (0, *run)] for row in section] for section in grid.sections]
        yield replace(grid, sections=sections, header=[grid.header[k] for k in (0, *run)])


def _short(grid: Grid) -> Iterator[Grid]:
    rows = grid.rows()
    if len(rows) <= _ROWS:
        yield grid
        return
    pieces = -(-len(rows) // _ROWS)
    for piece in range(pieces):
        piece_rows = rows[piece * len(rows) // pieces : (piece + 1) * len(rows) // pieces]
        yield replace(grid, sections=[piece_rows])


def _figure(text: str) -> str:
    """A number gets a true minus sign, and its stars go up."""
    match = FIGURE.fullmatch(text)
    if not match:
        return escape(text)
    stars = f"$^{{{match[1]}}}$" if match[1] else ""
    return text.rstrip("*").replace("-", "$-$") + stars


def _tabular(grid: Grid, columns: str, heading: Callable[[str], str] = escape) -> str:
    blocks = [" & ".join(map(heading, grid.header)) + r" \\"] if grid.header else []
    if grid.spans:
        cells = (
            rf"\multicolumn{{{width}}}{{c}}{{{escape(text)}}}" if text else ""
            for text, width in grid.spanning_row()
        )
        rules = (rf"\cmidrule(lr){{{first + 1}-{first + width}}}" for _, first, width in grid.spans)
        blocks[0] = "\n".join([" & ".join(cells) + r" \\", "".join(rules), blocks[0]])
    for number, section in enumerate(grid.sections):
        rows = [" & ".join([escape(row[0]), *map(_figure, row[1:])]) for row in section]
        if number in grid.titles:
            title = escape(grid.titles[number])
            rows.insert(0, rf"\multicolumn{{{grid.width}}}{{l}}{{\emph{{{title}}}}}")
        blocks.append("\n".join(row + r" \\" for row in rows))
    body = "\n\\midrule\n".join(blocks)
    return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\n\\bottomrule\n\\end{{tabular}}"
