"""Write a document to a file, in the format of its extension."""

import csv
import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from didbayes.files import PathLike, written_atomically
from didbayes.results.text.grid import FIGURE, one_line
from didbayes.results.text.office import spreadsheet, word_document

if TYPE_CHECKING:
    from didbayes.results.text.markup import Document

_PAGE = (
    '<!DOCTYPE html>\n<html>\n<head><meta charset="utf-8"></head>\n<body>\n{}\n</body>\n</html>\n'
)


def _csv(document: "Document") -> bytes:
    rows = [[document._title]] if document._title else []
    for grid in (grid.flattened() for grid in document._grids):
        rows += [row for row in ([grid.caption], grid.header) if any(row)] + grid.rows()
    rows += [[note] for note in document._notes]
    width = max(map(len, rows))
    text = io.StringIO()
    csv.writer(text).writerows([*map(_inert, row), *[""] * (width - len(row))] for row in rows)
    return text.getvalue().encode("utf-8-sig")  # Excel needs the mark to read it as UTF-8.


def _inert(cell: str) -> str:
    """A spreadsheet takes a cell that starts with one of these for a formula."""
    cell = one_line(cell)
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not FIGURE.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


TABLE_FORMATS: dict[str, Callable[["Document"], bytes]] = {
    ".tex": lambda document: document.as_latex().encode(),
    ".md": lambda document: f"{document.as_markdown()}\n".encode(),
    ".html": lambda document: _PAGE.format(document.as_html()).encode(),
    ".csv": _csv,
    ".txt": lambda document: f"{document.as_text()}\n".encode(),
    ".docx": lambda document: word_document(document._title, document._grids, document._notes),
    ".xlsx": lambda document: spreadsheet(document._title, document._grids, document._notes),
}


def export(document: "Document", path: PathLike) -> None:
    extension = Path(path).suffix.lower()
    if extension not in TABLE_FORMATS:
        raise ValueError(f"{Path(path).name!r} must end in one of {', '.join(TABLE_FORMATS)}.")
    content = TABLE_FORMATS[extension](document)
    with written_atomically(path) as file:
        file.write(content)
