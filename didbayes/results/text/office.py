"""Tables for Word and Excel. Every cell is written as text, so none can be a formula."""

import io
from collections.abc import Iterator
from importlib import import_module
from typing import Any, NamedTuple

from didbayes.results.text.grid import FIGURE, Grid, one_line

_TEXT_WIDTH_INCHES = 6.5


class _Cell(NamedTuple):
    """`above` and `below` are the weights of its rules: 0 for none, 1 for thin, 2 for thick."""

    text: str
    row: int
    column: int
    width: int = 1
    align: str = "center"
    italic: bool = False
    above: int = 0
    below: int = 0


def _optional(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"This format needs {package}, which didbayes's 'office' extra has. Install it with: "
            f"pip install {package}"
        ) from None


def _cells(grid: Grid) -> list[_Cell]:
    """With the rules of a journal's table."""
    cells = list[_Cell]()

    def add(entries: list[tuple[str, int, str]], *, ruled: bool, **style: Any) -> None:
        row = cells[-1].row + 1 if cells else 0
        column = 0
        for text, width, align in entries:
            above = 2 if row == 0 else int(ruled)
            cells.append(_Cell(one_line(text), row, column, width, align, above=above, **style))
            column += width

    def plain(row: list[str]) -> list[tuple[str, int, str]]:
        return [(text, 1, align) for text, align in zip(row, grid.alignment, strict=True)]

    if grid.spans:
        add([(text, width, "center") for text, width in grid.spanning_row()], ruled=False)
        cells[:] = [cell._replace(below=int(bool(cell.text))) for cell in cells]
    if grid.header:
        add(plain(grid.header), ruled=False)
    for number, section in enumerate(grid.sections):
        if has_title := number in grid.titles:
            add([(grid.titles[number], grid.width, "left")], ruled=True, italic=True)
        for place, row in enumerate(section):
            add(plain(row), ruled=place == 0 and not has_title)
    return [cell._replace(below=2) if cell.row == cells[-1].row else cell for cell in cells]


def _widths(grid: Grid) -> list[int]:
    """In characters."""
    columns = zip(*grid.rows(), *filter(None, [grid.header]), strict=True)
    return [min(max(map(len, column)), 60) + 3 for column in columns]


def word_document(title: str, grids: list[Grid], notes: list[str]) -> bytes:
    docx = _optional("docx", "python-docx")
    document = docx.Document()
    style = document.styles["Normal"]
    style.font.name, style.font.size = "Times New Roman", docx.shared.Pt(10)
    style.paragraph_format.space_after = docx.shared.Pt(1)
    style.paragraph_format.line_spacing = 1
    page = document.sections[0]
    page.left_margin = page.right_margin = docx.shared.Inches(1)
    document.core_properties.author = document.core_properties.comments = ""
    for heading, grid in _headed(title, grids):
        paragraph = document.add_paragraph()
        paragraph.add_run(heading).bold = True
        paragraph.paragraph_format.keep_with_next = True
        paragraph.paragraph_format.space_after = docx.shared.Pt(4)
        if grid is not None:
            _add_table(docx, document, grid)
    paragraph = document.add_paragraph()
    paragraph.paragraph_format.space_before = docx.shared.Pt(4)
    paragraph.add_run(one_line(" ".join(notes))).font.size = docx.shared.Pt(8.5)
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _headed(title: str, grids: list[Grid]) -> Iterator[tuple[str, Grid | None]]:
    if title:
        yield one_line(title), None
    for grid in grids:
        yield one_line(grid.caption), grid


def _add_table(docx: Any, document: Any, grid: Grid) -> None:
    cells = _cells(grid)
    table = document.add_table(cells[-1].row + 1, grid.width)
    table.autofit = False
    widths = _widths(grid)
    for column, width in zip(table.columns, widths, strict=True):
        column.width = docx.shared.Inches(_TEXT_WIDTH_INCHES * width / sum(widths))
    rows = [row.cells for row in table.rows]
    for cell in cells:
        target = rows[cell.row][cell.column]
        if cell.width > 1:
            target = target.merge(rows[cell.row][cell.column + cell.width - 1])
        share = sum(widths[cell.column : cell.column + cell.width]) / sum(widths)
        target.width = docx.shared.Inches(_TEXT_WIDTH_INCHES * share)
        paragraph = target.paragraphs[0]
        paragraph.alignment = ["left", "center", "right"].index(cell.align)
        figure = FIGURE.fullmatch(cell.text) if cell.column else None
        stars = figure[1] if figure else ""
        paragraph.add_run(cell.text.removesuffix(stars)).italic = cell.italic
        if stars:
            paragraph.add_run(stars).font.superscript = True
        _rule_cell(docx, target, {"top": cell.above, "bottom": cell.below})


def _rule_cell(docx: Any, target: Any, weights: dict[str, int]) -> None:
    """python-docx has no method for borders."""
    borders = docx.oxml.OxmlElement("w:tcBorders")
    for side, weight in weights.items():
        if weight:
            border = docx.oxml.OxmlElement(f"w:{side}")
            for name, value in (("val", "single"), ("sz", str(4 * weight)), ("color", "000000")):
                border.set(docx.oxml.ns.qn(f"w:{name}"), value)
            borders.append(border)
    target._tc.get_or_add_tcPr().append(borders)


def spreadsheet(title: str, grids: list[Grid], notes: list[str]) -> bytes:
    content = io.BytesIO()
    book = _optional("xlsxwriter", "XlsxWriter").Workbook(content, {"in_memory": True})
    sheet = book.add_worksheet("Table")
    sheet.hide_gridlines(2)
    sheet.fit_to_pages(1, 0)
    sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})

    def write(top: int, cell: _Cell, **more: Any) -> None:
        style = {
            "align": cell.align,
            "italic": cell.italic,
            "top": cell.above,
            "bottom": cell.below,
        }
        # The text format keeps a cell from becoming a formula when someone edits it.
        look = book.add_format(style | {"num_format": "@"} | more)
        row = top + cell.row
        if cell.width > 1:
            sheet.merge_range(row, cell.column, row, cell.column + cell.width - 1, "", look)
        if cell.text:
            sheet.write_string(row, cell.column, cell.text, look)
        else:
            sheet.write_blank(row, cell.column, None, look)

    widest = max(grids, key=lambda grid: grid.width)
    widths = _widths(widest)
    for column, width in enumerate(widths):
        sheet.set_column(column, column, width)
    top = 0
    for heading, grid in _headed(title, grids):
        if heading:
            write(top, _Cell(heading, 0, 0, align="left"), bold=True)
            top += 1
        if grid is not None:
            cells = _cells(grid)
            for cell in cells:
                write(top, cell)
            top += cells[-1].row + 2
    for row, note in enumerate(notes):
        cell = _Cell(one_line(note), row, 0, widest.width, "left")
        write(top, cell, text_wrap=True, valign="top", font_size=9)
        sheet.set_row(top + row, 13 * (1 + len(note) // sum(widths)))
    book.close()
    return content.getvalue()
