"""Parse numbers as people write them, and refuse those that can be read in two ways, such as 1,234.

The functions work on whole Arrow columns of strings.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import Column

SAMPLED_ROWS = 2000  # from which a table's decimal mark is inferred

_MISSING_VALUES = pa.array(["", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "null"])
_PLAIN_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_NUMBER_LIKE = r"^[+\-−]?[.,]?\d[\d.,'’\x{a0}\x{202f} ]*(e[+\-−]?\d+)?\s?%?$"
_SPACED_THOUSANDS = r"^[+-]?\d{1,3}(['’\x{a0}\x{202f} ]\d{3})+([.,]\d*)?$"  # such as 1 234 or 1'234
_UNSIGNED = r"[.,]?\d(?:[\d.,]*\d)?(?:['’\x{a0}\x{202f} ]\d{3})*(?:[.,]\d+)?(?:\s?%)?"
ACCOUNTING_NEGATIVE = rf"^\s*(?:\(\s*({_UNSIGNED})\s*\)|({_UNSIGNED})\s?[-−])\s*$"  # such as (1,234.50) or 12.50-
_MARKS = (".", ",")
_THOUSANDS_MARK = {".": ",", ",": "."}  # for each decimal mark
_EXPECTED_UNAMBIGUOUS = 'a number that can be read in only one way. Pass decimal="." or decimal=","'


class DecimalMark(NamedTuple):
    """What is known of a table's decimal mark."""

    stated: str | None = None  # the user's `decimal=`
    inferred: str | None = "."  # for a column that does not show its own; None if the table leaves it ambiguous


def to_numpy(array: pa.Array) -> Column:
    """Convert an Arrow array, with a copy if one is needed."""
    return array.to_numpy(zero_copy_only=False)


def is_text(arrow_type: pa.DataType) -> bool:
    """Return whether an Arrow type is any kind of string, dictionary-encoded or not."""
    if pa.types.is_dictionary(arrow_type):
        arrow_type = arrow_type.value_type
    return pa.types.is_string(arrow_type) or pa.types.is_large_string(arrow_type) or pa.types.is_string_view(arrow_type)


def normalize_cells(text: pa.Array) -> pa.Array:
    """Return the cells trimmed and in lower case, with null for every way of writing that there is no value."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    return pc.if_else(pc.is_in(text, _MISSING_VALUES), None, text)


def look_like_numbers(text: pa.Array) -> Column:
    """Return, for each cell, whether it looks like a number in any convention."""
    return matches(normalize_cells(text), f"{_NUMBER_LIKE}|{ACCOUNTING_NEGATIVE}")


def matches(text: pa.Array, pattern: str) -> Column:
    """Return, for each cell, whether a regular expression is found in it. A null gives False."""
    return to_numpy(pc.match_substring_regex(text, pattern).fill_null(False))


def infer_decimal_mark(columns: list[pa.Array], stated: str | None, separator: str = ",") -> DecimalMark:
    """Infer a table's decimal mark from its first rows.

    Args:
        columns: the table's columns of text.
        stated: the user's `decimal=`.
        separator: a CSV file's separator. Spreadsheets write semicolons where commas are decimal marks, so in such a
            file 1.234 is ambiguous without more evidence.
    """
    cells = pc.utf8_trim_whitespace(pa.concat_arrays([column.slice(0, SAMPLED_ROWS) for column in columns]))
    # (1,5) may be a tuple, so it shows nothing of the decimal mark.
    cells = _with_leading_minus(cells.filter(~matches(cells, r"^\([\d,]*\)$")))
    proven = [mark for mark in _MARKS if _proves_decimal_mark(cells, mark).any()]
    if len(proven) == 1:
        return DecimalMark(stated, proven[0])
    is_ambiguous = len(proven) > 1 or separator == ";"
    return DecimalMark(stated, None if is_ambiguous else ".")


def parse(text: pa.Array, name: str, origin: Origin, decimal_mark: DecimalMark) -> Column:
    """Parse a column as float64, with NaN where there is no value.

    Thousands marks, percentages and accountants' negatives are understood.

    Args:
        text: the cells.
        name: the column's name, for errors.
        origin: where the rows came from.
        decimal_mark: what is known of the table's decimal mark.
    """
    mark = decimal_mark.stated or decimal_mark.inferred
    with contextlib.suppress(pa.ArrowInvalid):  # most columns need none of the slow care below
        if mark == ".":
            return to_numpy(text.cast(pa.float64()))
        if mark == "," and not pc.any(pc.match_substring(text, ".")).as_py():
            return to_numpy(pc.replace_substring(text, ",", ".").cast(pa.float64()))
    cells = pc.replace_substring(_with_leading_minus(normalize_cells(text)), "−", "-")
    is_percentage = matches(cells, r"\d\s?%$")
    cells = _remove_where(cells, is_percentage, r"\s?%$")
    cells = _remove_where(cells, matches(cells, _SPACED_THOUSANDS), r"['’\x{a0}\x{202f} ]")
    cells = _with_decimal_points(cells, text, name, origin, decimal_mark)
    origin.refuse(to_numpy(cells.is_valid()) & ~matches(cells, _PLAIN_NUMBER), name, text, "a number")
    numbers = to_numpy(cells.cast(pa.float64()))
    return np.where(is_percentage, numbers / 100, numbers)


def _with_leading_minus(cells: pa.Array) -> pa.Array:
    """Rewrite (12.50) and 12.50- as -12.50."""
    return pc.replace_substring_regex(cells, ACCOUNTING_NEGATIVE, r"-\1\2")


def _with_decimal_points(
    cells: pa.Array, original: pa.Array, name: str, origin: Origin, decimal_mark: DecimalMark
) -> pa.Array:
    """Rewrite the cells with a point as their decimal mark, and no thousands marks. Errors quote the `original`."""
    mark = decimal_mark.stated
    if mark is None:
        votes = {candidate: _proves_decimal_mark(cells, candidate).sum() for candidate in _MARKS}
        mark = max(votes, key=votes.__getitem__) if any(votes.values()) else decimal_mark.inferred
    if mark is None:
        origin.refuse(matches(cells, r"^[+-]?\d+[.,]\d+$"), name, original, _EXPECTED_UNAMBIGUOUS)
        return cells

    thousands = _THOUSANDS_MARK[mark]
    has_thousands = matches(cells, rf"^[+-]?[1-9]\d{{0,2}}([{thousands}]\d{{3}})+([{mark}]\d*)?$")
    # A lone 1,234 among decimal points may be a slip for 1.234, unless the column also has the like of 1,234.5.
    if decimal_mark.stated or (has_thousands & matches(cells, "[.,].*[.,]")).any():
        cells = _remove_where(cells, has_thousands, f"[{thousands}]")
    else:
        origin.refuse(has_thousands, name, original, _EXPECTED_UNAMBIGUOUS)
    has_other_mark = matches(cells, rf"^[+-]?\d*[{thousands}]\d*(e[+-]?\d+)?$") & matches(cells, r"\d")
    origin.refuse(has_other_mark, name, original, f"a number with {mark!r} as its decimal mark, like the others")
    return pc.replace_substring(cells, ",", ".") if mark == "," else cells


def _proves_decimal_mark(cells: pa.Array, mark: str) -> Column:
    """Return, for each cell, whether it is a number only if `mark` is the decimal mark.

    For the point, 1.5, 1,234.5 and 1,234,567 are such cells, and 1.234 is not.
    """
    by_fraction = matches(cells, rf"^[+\-−]?\d*[{mark}]\d+([eE][+-]?\d+)?$")
    if by_fraction.any():
        by_fraction = by_fraction & ~matches(cells, rf"^[+\-−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")
    thousands = _THOUSANDS_MARK[mark]
    grouped = rf"^[+\-−]?[1-9]\d{{0,2}}([{thousands}]\d{{3}})+([{mark}]\d+|[{thousands}]\d{{3}})$"
    return by_fraction | matches(cells, grouped)


def _remove_where(cells: pa.Array, selected: Column, pattern: str) -> pa.Array:
    """Remove a regular expression's matches from the selected cells."""
    if not selected.any():
        return cells
    return pc.if_else(selected, pc.replace_substring_regex(cells, pattern, ""), cells)
