"""Find the table in a CSV file, as people and spreadsheets save one."""

import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from offpol_agents.logs import checksums
from offpol_agents.logs.formats import text_files
from offpol_agents.logs.messages import Column, Origin, warn
from offpol_agents.logs.schema import categories, column_roles, number_parsing, table_source
from offpol_agents.logs.schema.cells import Block

_SEPARATORS = (",", ";", "\t", "|", " ")
_TITLE_LINES = 200
# We quote these, though they need no quotes. A program that writes the table again leaves the quotes out.
_AS_WE_WROTE = re.compile(rf'"{column_roles.SEAL}"|"offpol-log:')


class _Top(NamedTuple):
    line: int  # the header's, from 0
    separator: str
    names: list[str]


def read(
    path: Path, wanted: set[str], sep: str | None, decimal: str | None, encoding: str | None, verify: bool
) -> table_source.HeldSheet:
    """`wanted` are the names by which the header is told from a title."""
    text, guessed = text_files.decoded(text_files.unpacked(path), path, encoding)
    lines = re.sub(r"\r+\n|\r", "\n", text).split("\n", _TITLE_LINES)
    top = _find_header(lines[:_TITLE_LINES], wanted, sep, path)
    table, numbers = _cells("\n".join(lines[top.line + 1 :]), top, path)
    if guessed:
        _warn_of_encoding(lines[top.line :], top, path)
    marks = number_parsing.marks_of([column.chunk(0) for column in table.columns], decimal, top.separator)
    block = Block(table, Origin(str(path), row_numbers=numbers), marks)
    _refuse_swallowed_rows(block, top.separator)
    sheet = table_source.held(block, all_text=True)
    if not (verify and _AS_WE_WROTE.search("".join(lines[top.line : top.line + 2]))):
        sheet.digest = None
    elif sheet.digest is None:
        raise checksums.changed(str(path))
    return sheet


def _split(line: str, separator: str) -> list[str]:
    try:
        line = line.strip("# ") if separator == " " else line
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell too long to be a name
        return []


def _find_header(lines: list[str], wanted: set[str], sep: str | None, path: Path) -> _Top:
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'):
        raise ValueError(f"sep must be one character, such as ';', got {sep!r}")
    best, best_score = None, (0, 0)
    for number, line in enumerate(lines):
        if best is not None and best_score[0] >= 3 and _looks_like_data(line, best):
            break
        # A sentence in a title splits at spaces too, so those are tried only on a line with no other separator.
        for separator in [sep] if sep else [each for each in _SEPARATORS if each in line]:
            if separator == " " and not sep and any(each in line for each in _SEPARATORS[:-1]):
                continue
            names = _split(line, separator)
            known = len(wanted.intersection(map(column_roles.folded, names)))
            score = (known, 0 if known or separator == " " else len(names))
            if score > best_score:
                best, best_score = _Top(number, separator, [name.strip() for name in names]), score
    if best is None:
        raise ValueError(f"{path} has no header row that names its columns, such as: episode,obs,action,reward")
    for number, line in enumerate(lines[: best.line]):
        if _looks_like_data(line, best):
            raise ValueError(f"{path}, row {number + 1}: found data above the header, which is in row {best.line + 1}")
    return best


def _looks_like_data(line: str, top: _Top) -> bool:
    cells = _split(line, top.separator)
    return len(cells) == len(top.names) and 2 * sum(categories.is_number(c.replace(",", ".")) for c in cells) >= len(
        cells
    )


def _cells(body: str, top: _Top, path: Path) -> tuple[pa.Table, Column]:
    """The cells as text, and each row's number as a spreadsheet would show it."""
    if not body.strip():
        raise ValueError(f"{path} has a header, and no rows below it")
    if top.separator == " ":  # columns may be lined up with runs of spaces
        body = re.sub(r'("[^"]*")|^ +| +$|( ) +', r"\1\2", body, flags=re.MULTILINE)
    elif top.separator + ' "' in body:  # a quote counts only at the start of its cell
        body = re.sub(rf'("[^"]*")|({re.escape(top.separator)}) +(?=")', r"\1\2", body)
    names = _names_for_rows(body, top)
    skipped: list[int] = []
    ragged: list[Any] = []

    def odd_row(row: Any) -> str:
        if row.text.strip(f' \t\xa0"{top.separator}') and not row.text.startswith("#"):
            ragged.append(row)
            return "error"
        skipped.append(row.number - 1)
        return "skip"

    data = (body + "\n").encode()
    places = list(map(str, range(len(names))))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=places, use_threads=False, block_size=min(len(data) + 1, 2**26)),
            pyarrow.csv.ParseOptions(
                delimiter=top.separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=odd_row
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string())),
        )
    except pa.ArrowInvalid as error:
        raise (
            _ragged(ragged[0], names, top, path) if ragged else ValueError(f"{path} is not a table: {error}")
        ) from None
    numbers = np.delete(np.arange(len(table) + len(skipped)), skipped) + top.line + 2
    return table.combine_chunks().rename_columns(names), numbers


def _names_for_rows(body: str, top: _Top) -> list[str]:
    """The rows may have one cell more than the header: R's row names in front, or a last separator behind."""
    rows = [_split(line, top.separator) for line in body.split("\n", 20)[:20] if line.strip()]
    if rows and all(len(row) == len(top.names) + 1 for row in rows):
        if not any(row[-1].strip() for row in rows):
            return [*top.names, ""]
        if len(rows) > 1 and [row[0] for row in rows] == [str(k + 1) for k in range(len(rows))]:
            return ["", *top.names]
    if rows and not top.names[-1] and all(len(row) == len(top.names) - 1 for row in rows):
        return top.names[:-1]
    return top.names


def _ragged(row: Any, names: list[str], top: _Top, path: Path) -> ValueError:
    if row.actual_columns < len(names):
        problem = f"it ends before column {names[row.actual_columns]!r}"
    else:
        problem = f"it goes on past column {names[-1]!r}; a cell that holds {top.separator!r} needs quotes"
    return ValueError(
        f"{path}, row {row.number + top.line + 1}: found {row.actual_columns} cells, "
        f"but the header has {len(names)}, so {problem}. The row is {row.text!r:.80}"
    )


def _refuse_swallowed_rows(block: Block, separator: str) -> None:
    """A quote that is never closed turns the rows below it into the text of one cell."""
    least = block.table.num_columns - 1
    for name, column in zip(block.table.column_names, block.table.columns, strict=True):
        text = column.chunk(0)
        if pc.any(pc.match_substring(text, "\n")).as_py():
            whole_row = rf"\n([^\n]*\x{{{ord(separator):x}}}){{{min(least, 100)}}}"
            block.origin.refuse(number_parsing.matches(text, whole_row), name, text, "one cell. Is a quote left open?")


def _warn_of_encoding(lines: list[str], top: _Top, path: Path) -> None:
    """Numbers read the same in any code page, so a title alone is no reason to warn."""
    text = "\n".join(lines)
    if found := re.search(r"\w{0,20}[^\x00-\x7f\xa0]\w{0,20}", text):
        row = top.line + text.count("\n", 0, found.start()) + 1
        warn(
            f"{path} is not UTF-8, and was read as {text_files.GUESSED_ENCODING}, which gives {found[0]!r} in row "
            f"{row}. Pass encoding= to confirm or correct that",
            changes_values=False,
        )
