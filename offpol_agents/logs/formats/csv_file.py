"""The CSV reader. It reads a file as people and spreadsheets save one, into a table whose cells are all text.

`text_files.py` decompresses and decodes the file, and `csv_header_row.py` finds its separator and its column names.
The cells are turned into numbers later, once the role of each column is known.
"""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from offpol_agents.logs import checksums
from offpol_agents.logs.formats import files, text_files
from offpol_agents.logs.formats.csv_header_row import HeaderRow, find_header_row, split_line
from offpol_agents.logs.formats.files import File
from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ColumnChoice, ReadOptions
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import Column, saved_columns
from offpol_agents.logs.schema import column_roles, inference, number_parsing, table_source
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.table_source import InMemoryTable, TableSource

_MAX_TITLE_LINES = 200
_SAMPLED_ROWS = 20
_MAX_BLOCK_BYTES = 2**26
# `Log.save` quotes these needlessly. If the quotes are still there, no other program has written the table again, so
# its checksum applies.
_AS_WE_WROTE = re.compile(rf'"{column_roles.HEADER_COLUMN}"|"offpol-log:')


class CsvFormat:
    """A text file with a row for each step, under any name, and perhaps compressed. It is read whole into memory."""

    description = "the path of a CSV file"

    def matches(self, source: object) -> bool:
        return files.is_file(source)

    def open(self, source: File, options: ReadOptions) -> list[TableSource]:
        return [read_table(source, options, partition={})]


class NoRowsError(ValueError):
    """A file has a header row, and nothing below it."""


def read_table(path: File, options: ReadOptions, partition: Mapping[str, str | None]) -> InMemoryTable:
    """Read a CSV file.

    Args:
        path: the file.
        options: the arguments of `read_log`.
        partition: columns that the names of the file's folders stand for, each with its one value.
    """
    table, is_as_we_wrote = _read_table(path, options, partition)
    if options.verify and is_as_we_wrote:
        _verify_checksum(table)
    return table


def _read_table(path: File, options: ReadOptions, partition: Mapping[str, str | None]) -> tuple[InMemoryTable, bool]:
    """Return the file's table, and whether it seems that we wrote the file, and no other program has rewritten it."""
    text, encoding_is_guess = text_files.read_text(path, options.encoding)
    lines = re.sub(r"\r+\n|\r", "\n", text).split("\n", _MAX_TITLE_LINES)  # the last entry is the rest of the file
    expected_names = column_roles.expected_names(options.columns)
    header_row = find_header_row(lines[:_MAX_TITLE_LINES], expected_names, options.sep, path)
    cells, row_numbers = _parse_cells("\n".join(lines[header_row.line + 1 :]), header_row, path)
    if encoding_is_guess:
        _warn_of_encoding(lines, header_row, path)

    columns = [column.chunk(0) for column in cells.columns]
    decimal_mark = number_parsing.infer_decimal_mark(columns, options.decimal, header_row.separator)
    block = Block(cells, Origin(str(path), row_numbers=row_numbers), decimal_mark)
    _refuse_unclosed_quotes(block, header_row.separator)
    if partition:
        block = _with_partition(block, partition)
    names_and_first_row = "".join(lines[header_row.line : header_row.line + 2])
    return table_source.from_block(block, all_text=True), bool(_AS_WE_WROTE.search(names_and_first_row))


def _with_partition(block: Block, partition: Mapping[str, str | None]) -> Block:
    block = block.without_empty_rows(column_roles.ColumnNames(block.table.column_names, block.origin.name).all)
    table = block.table
    for key, value in partition.items():
        if key not in table.column_names:
            table = table.append_column(key, pa.repeat(value or "", table.num_rows))
    return block._replace(table=table)


def _parse_cells(body: str, header_row: HeaderRow, path: File) -> tuple[pa.Table, Column]:
    """Return the cells below the header row as text, and each row's number as a spreadsheet would show it."""
    if not body.strip():
        raise NoRowsError(f"{path} has a header, and no rows below it")
    separator = header_row.separator
    body = _without_padding(body, separator)
    names = _column_names(body, header_row)
    skipped_rows: list[int] = []
    ragged_rows: list[pyarrow.csv.InvalidRow] = []

    def on_wrong_cell_count(row: pyarrow.csv.InvalidRow) -> str:
        is_blank = not row.text.strip(f' \t\xa0"{separator}')
        if is_blank or row.text.startswith("#"):
            skipped_rows.append(row.number - 1)
            return "skip"
        ragged_rows.append(row)
        return "error"

    data = (body + "\n").encode()
    placeholders = [str(k) for k in range(len(names))]  # the real names may be empty or repeated
    block_size = min(len(data) + 1, _MAX_BLOCK_BYTES)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=placeholders, use_threads=False, block_size=block_size),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_wrong_cell_count,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(placeholders, pa.string())),
        )
    except pa.ArrowInvalid as error:
        if ragged_rows:
            raise _ragged_row_error(ragged_rows[0], names, header_row, path) from None
        raise ValueError(f"{path} is not a table: {error}") from None
    first_row_number = header_row.line + 2  # the line after the header row, counted from 1
    row_numbers = np.delete(np.arange(len(table) + len(skipped_rows)), skipped_rows) + first_row_number
    return table.combine_chunks().rename_columns(names), row_numbers


def _without_padding(body: str, separator: str) -> str:
    """Remove the spaces outside quotes that would mislead the parser."""
    if separator == " ":  # columns may be lined up with runs of spaces
        return re.sub(r'("[^"]*")|^ +| +$|( ) +', r"\1\2", body, flags=re.MULTILINE)
    if separator + ' "' in body:  # a quote counts only at the start of its cell
        return re.sub(rf'("[^"]*")|({re.escape(separator)}) +(?=")', r"\1\2", body)
    return body


def _column_names(body: str, header_row: HeaderRow) -> list[str]:
    """Return a name for each cell of a row, since the rows may have one cell more or less than the header row."""
    names = header_row.names
    lines = body.split("\n", _SAMPLED_ROWS)[:_SAMPLED_ROWS]
    rows = [split_line(line, header_row.separator) for line in lines if line.strip()]
    if rows and all(len(row) == len(names) + 1 for row in rows):
        if not any(row[-1].strip() for row in rows):  # each row ends with a separator
            return [*names, ""]
        if len(rows) > 1 and [row[0] for row in rows] == [str(k + 1) for k in range(len(rows))]:  # R's row names
            return ["", *names]
    if rows and not names[-1] and all(len(row) == len(names) - 1 for row in rows):  # only the header ends with one
        return names[:-1]
    return names


def _ragged_row_error(row: pyarrow.csv.InvalidRow, names: list[str], header_row: HeaderRow, path: File) -> ValueError:
    if row.actual_columns < len(names):
        problem = f"it ends before column {names[row.actual_columns]!r}"
    else:
        problem = f"it goes on past column {names[-1]!r}; a cell that holds {header_row.separator!r} needs quotes"
    return ValueError(
        f"{path}, row {row.number + header_row.line + 1}: found {row.actual_columns} cells, "
        f"but the header has {len(names)}, so {problem}. The row is {row.text!r:.80}"
    )


def _refuse_unclosed_quotes(block: Block, separator: str) -> None:
    """Refuse a cell that holds a whole row. A quote that is never closed turns the rows below it into one cell."""
    num_separators = min(block.table.num_columns - 1, 100)
    whole_row = rf"\n([^\n]*\x{{{ord(separator):x}}}){{{num_separators}}}"
    for name, column in zip(block.table.column_names, block.table.columns, strict=True):
        text = column.chunk(0)
        if pc.any(pc.match_substring(text, "\n")).as_py():
            block.origin.refuse(number_parsing.matches(text, whole_row), name, text, "one cell. Is a quote left open?")


def _warn_of_encoding(lines: list[str], header_row: HeaderRow, path: File) -> None:
    """Warn if the guessed encoding matters. ASCII reads the same in any code page, and a title is not used."""
    text = "\n".join(lines[header_row.line :])
    non_ascii = re.search(r"\w{0,20}[^\x00-\x7f\xa0]\w{0,20}", text)
    if non_ascii:
        row = header_row.line + text.count("\n", 0, non_ascii.start()) + 1
        warn(
            f"{path} is not UTF-8, and was read as {text_files.GUESSED_ENCODING}, which gives {non_ascii[0]!r} in row "
            f"{row}. Pass encoding= to confirm or correct that",
            changes_values=False,
        )


def _verify_checksum(table: InMemoryTable) -> None:
    """Compare a saved log's values with its checksum.

    The checksum is of the table as it was saved, so it is decoded that way, whatever roles the user now gives.
    """
    if table.header is None:
        raise checksums.mismatch_error(table.name)
    if not table.num_rows:  # it is refused later, for having none
        return
    names = column_roles.ColumnNames(table.schema.names, table.name)
    columns: dict[str, ColumnChoice] = dict.fromkeys(column_roles.ROLES)
    columns["obs"] = table.header.obs.columns
    columns["action"] = table.header.action.columns
    columns["time"] = False
    for role in ("episode", "terminated", "truncated"):
        columns[role] = role if names.find(role) else False

    [decoder] = inference.infer_decoders([table], ReadOptions(columns))
    checksum = checksums.ValuesChecksum()
    for rows in decoder.read(table):
        saved_info = {key: column for key, column in rows.info.items() if key in table.header.info}
        checksum.add(saved_columns(rows._replace(info=saved_info), rows.labels))
    if checksum.value() != table.values_checksum:
        raise checksums.mismatch_error(table.name)
