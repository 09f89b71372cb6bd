"""Find a CSV file's separator and its row of column names, which may lie below a title."""

import csv
from collections.abc import Iterator
from typing import NamedTuple

from offpol_agents.logs.formats.files import File
from offpol_agents.logs.schema import categories, column_roles

_SEPARATORS = (",", ";", "\t", "|")
_CONVINCING_NAMES = 3  # a row with this many of the expected names is the header, once data follows it


class HeaderRow(NamedTuple):
    """The row that names a CSV file's columns."""

    line: int  # counted from 0
    separator: str
    names: list[str]


class _Score(NamedTuple):
    """How much a line looks like the header row. Scores compare field by field."""

    expected_names: int
    cells: int  # counted only if it has no expected name


def find_header_row(lines: list[str], expected_names: set[str], sep: str | None, path: File) -> HeaderRow:
    """Return the line with the most expected names, or, if none has any, the one with the most cells.

    Args:
        lines: the file's first lines.
        expected_names: the normalized names that tell the header row from a title.
        sep: the separator that the user gave, if any.
        path: the file, for errors.
    """
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'):
        raise ValueError(f"sep must be one character, such as ';', got {sep!r}")
    best = None
    best_score = _Score(0, 0)
    for number, line in enumerate(lines):
        if best is not None and best_score.expected_names >= _CONVINCING_NAMES and _looks_like_data(line, best):
            break
        for separator in _possible_separators(line, sep):
            names = split_line(line, separator)
            num_expected = len(expected_names.intersection(map(column_roles.normalize, names)))
            score = _Score(num_expected, 0 if num_expected or separator == " " else len(names))
            if score > best_score:
                best = HeaderRow(number, separator, [name.strip() for name in names])
                best_score = score
    if best is None:
        raise ValueError(f"{path} has no header row that names its columns, such as: episode,obs,action,reward")
    for number, line in enumerate(lines[: best.line]):
        if _looks_like_data(line, best):
            raise ValueError(f"{path}, row {number + 1}: found data above the header, which is in row {best.line + 1}")
    return best


def _possible_separators(line: str, sep: str | None) -> Iterator[str]:
    if sep:
        yield sep
    elif any(separator in line for separator in _SEPARATORS):
        yield from (separator for separator in _SEPARATORS if separator in line)
    elif " " in line:  # a sentence in a title splits at spaces too, so they are the last resort
        yield " "


def split_line(line: str, separator: str) -> list[str]:
    """Split one line into its cells."""
    if separator == " ":
        line = line.strip("# ")
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell too long to be a name
        return []


def _looks_like_data(line: str, header_row: HeaderRow) -> bool:
    """Return whether a line has as many cells as the header row, and at least half of them are numbers."""
    cells = split_line(line, header_row.separator)
    if len(cells) != len(header_row.names):
        return False
    num_numbers = sum(categories.is_number(cell.replace(",", ".")) for cell in cells)
    return 2 * num_numbers >= len(cells)
