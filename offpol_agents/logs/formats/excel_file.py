"""Read a log from an Excel workbook."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from offpol_agents.logs.formats import files, python_cells
from offpol_agents.logs.formats.base import MemoryBudget
from offpol_agents.logs.formats.csv_header_row import find_header_row
from offpol_agents.logs.formats.files import File
from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.schema import column_roles, table_source
from offpol_agents.logs.schema.table_source import TableSource
from offpol_agents.system import extras

if TYPE_CHECKING:
    from openpyxl import Workbook

_MAX_UNPACKED_BYTES = 2**28  # about a minute of parsing
_MAX_ROWS = 2**20  # Excel's own limit
_MAX_TITLE_ROWS = 200
_BYTES_PER_CELL = 8
_CONVINCING_NAMES = 3  # a sheet with this many of the expected names in one row is a log


class _Sheet(NamedTuple):
    """The cells of one worksheet, or of its first rows."""

    title: str
    rows: list[list[Any]]  # each without the empty cells at its end
    blanks: set[tuple[int, int]]  # the row and column, from 1, of each cell that is in the file and has no value


class ExcelFormat:
    """An .xlsx or .xlsm workbook in which one sheet has a row for each step. That sheet is read whole into memory."""

    description = "the path of an Excel workbook"

    def matches(self, source: object) -> bool:
        return "xl/workbook.xml" in files.zip_members(source)

    def open(self, source: File, options: ReadOptions) -> list[TableSource]:
        extras.require("logs", only=("defusedxml", "openpyxl"))  # openpyxl uses the first against harmful XML
        _check_size(source)
        expected_names = column_roles.expected_names(options.columns)
        with _open_workbook(source, data_only=True) as workbook:
            tops = [_read_sheet(workbook, sheet.title, source, _MAX_TITLE_ROWS) for sheet in workbook.worksheets]
            title = _choose_sheet(tops, expected_names, source)
            sheet = _read_sheet(workbook, title, source, _MAX_ROWS + 1)
        if len(sheet.rows) > _MAX_ROWS:
            raise ValueError(f"{source} is damaged: a sheet has over {_MAX_ROWS:,} rows")
        lines = ["\t".join(_plain_text(cell) for cell in row) for row in sheet.rows[:_MAX_TITLE_ROWS]]
        header_line = find_header_row(lines, expected_names, "\t", source).line
        _refuse_uncomputed_formulas(sheet, header_line, source)
        _warn_of_similar_sheets(tops, title, len(sheet.rows[header_line]), source)
        return [_to_table(sheet, header_line, source, options)]


def _check_size(source: File) -> None:
    size = sum(size for name, size in files.zip_members(source).items() if not name.startswith("xl/media/"))
    if size > _MAX_UNPACKED_BYTES:
        raise ValueError(
            f"{source} unpacks to {size / 2**20:,.0f} MiB, and the limit for a workbook is "
            f"{_MAX_UNPACKED_BYTES // 2**20} MiB. Save the log's sheet as CSV"
        )
    MemoryBudget(str(source)).spend(size)


@contextlib.contextmanager
def _open_workbook(source: File, data_only: bool) -> Iterator[Workbook]:
    import openpyxl

    with source.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and the like, which it could not save again
        with _damage_reported(source):
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)
        with contextlib.closing(workbook):
            yield workbook


@contextlib.contextmanager
def _damage_reported(source: File) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # openpyxl lets through whatever the parsers of zip, XML and values raise
        raise ValueError(f"{source} is damaged, or is not an Excel workbook: {error!r:.200}") from None


def _rows(workbook: Workbook, title: str, source: File) -> Iterator[tuple[Any, ...]]:
    with _damage_reported(source):
        worksheet = workbook[title]
        worksheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
        yield from worksheet.iter_rows()


def _read_sheet(workbook: Workbook, title: str, source: File, max_rows: int) -> _Sheet:
    budget = MemoryBudget(str(source))
    sheet = _Sheet(title, [], set())
    for cells in itertools.islice(_rows(workbook, title, source), max_rows):
        budget.spend(_BYTES_PER_CELL * len(cells))  # one cell far to the right makes a long row
        values = [cell.value for cell in cells]
        for cell in cells if None in values else ():
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                sheet.blanks.add((cell.row, cell.column))
        while values and values[-1] is None:
            values.pop()
        sheet.rows.append(values)
    return sheet


def _plain_text(cell: object) -> str:
    return "" if cell is None else " ".join(str(cell).replace('"', "").split())


def _choose_sheet(tops: list[_Sheet], expected_names: set[str], source: File) -> str:
    """Return the title of the sheet that has the most expected names in one row."""
    scores = {}
    for sheet in tops:
        names_by_row = [{column_roles.normalize(str(cell)) for cell in row} for row in sheet.rows if row]
        if names_by_row:
            scores[sheet.title] = max(len(names & expected_names) for names in names_by_row)
    if not scores:
        raise ValueError(f"{source} has no cells")
    best = max(scores.values())
    titles = [title for title, score in scores.items() if score >= min(best, _CONVINCING_NAMES)]
    if best and len(titles) > 1:
        raise ValueError(
            f"{source} has the sheets {titles[0]!r} and {titles[1]!r}, and either may be the log. "
            f"Choose one, as in read_log(pandas.read_excel(path, sheet_name={titles[0]!r}))"
        )
    return titles[0]


def _warn_of_similar_sheets(tops: list[_Sheet], title: str, width: int, source: File) -> None:
    """Warn of another sheet that is as wide as the log, and so may be the rest of it."""
    for sheet in tops:
        if sheet.title != title and any(len(row) == width for row in sheet.rows):
            warn(f"only the sheet {title!r} of {source} is read, and so {sheet.title!r} is not", changes_values=False)


def _refuse_uncomputed_formulas(sheet: _Sheet, header_line: int, source: File) -> None:
    """Refuse a formula with no stored result, as a script writes it. It would be taken for an empty cell."""
    width = len(sheet.rows[header_line])
    blanks = {(row, column) for row, column in sheet.blanks if row > header_line + 1 and column <= width}
    if not blanks:
        return
    with _open_workbook(source, data_only=False) as workbook:
        for cells in itertools.islice(_rows(workbook, sheet.title, source), max(blanks)[0]):
            for cell in cells[:width]:
                if cell.data_type == "f" and (cell.row, cell.column) in blanks:
                    raise ValueError(
                        f"{source}, cell {cell.coordinate}: the formula has no stored result. "
                        "Open the workbook in a spreadsheet, and save it"
                    )


def _to_table(sheet: _Sheet, header_line: int, source: File, options: ReadOptions) -> TableSource:
    """Make a table of the named columns. Its rows have the numbers that Excel shows."""
    names = {k: str(cell).strip() for k, cell in enumerate(sheet.rows[header_line]) if cell is not None}
    numbered = enumerate(sheet.rows[header_line + 1 :], start=header_line + 2)
    rows = {number: row for number, row in numbered if row and not _is_comment(row)}
    MemoryBudget(str(source)).spend(_BYTES_PER_CELL * len(rows) * len(names))
    columns = [[row[k] if k < len(row) else None for row in rows.values()] for k in names]
    origin = Origin(str(source), row_numbers=np.array(list(rows), dtype=np.int64))
    block = python_cells.to_block(columns, list(names.values()), origin, options)
    return table_source.from_block(block, all_text=True)  # numbers are often stored as text


def _is_comment(row: list[Any]) -> bool:
    return len(row) == 1 and str(row[0]).startswith("# ")
