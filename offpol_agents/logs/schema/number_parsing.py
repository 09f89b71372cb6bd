"""Read numbers as people write them, and refuse those that can be read in two ways."""

import contextlib
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from offpol_agents.logs.messages import Column, Origin

_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "null"])
_PLAIN = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_NUMBER_LIKE = r"^[+\-−]?[.,]?\d[\d.,'’\x{a0}\x{202f} ]*(e[+\-−]?\d+)?\s?%?$"
_SPACED_GROUPS = r"^[+-]?\d{1,3}(['’\x{a0}\x{202f} ]\d{3})+([.,]\d*)?$"
_OTHER = {".": ",", ",": "."}
_ADVICE = 'a number that can be read in only one way. Pass decimal="." or decimal=","'


class Marks(NamedTuple):
    """What is known of a file's decimal mark."""

    stated: str | None = None
    usual: str | None = "."  # for a column that does not show its own; None if the file leaves it open


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def tidied(text: pa.Array) -> pa.Array:
    """Trimmed and in lower case, with null for every way of writing that there is no value."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    return pc.if_else(pc.is_in(text, _MISSING), None, text)


def like_numbers(text: pa.Array) -> Column:
    return matches(tidied(text), _NUMBER_LIKE)


def matches(text: pa.Array, pattern: str) -> Column:
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def marks_of(columns: list[pa.Array], stated: str | None, separator: str = ",") -> Marks:
    """Spreadsheets write semicolons where commas are decimal marks, so there 1.234 needs more evidence."""
    cells = pc.utf8_trim_whitespace(pa.concat_arrays([column.slice(0, 2000) for column in columns]))
    shown = [mark for mark in _OTHER if _shows(cells, mark).any()]
    if len(shown) == 1:
        return Marks(stated, shown[0])
    return Marks(stated, None if shown or separator == ";" else ".")


def parse(text: pa.Array, name: str, origin: Origin, marks: Marks) -> Column:
    """float64, with NaN where there is no value."""
    mark = marks.stated or marks.usual
    with contextlib.suppress(pa.ArrowInvalid):  # most columns need none of the slow care below
        if mark == ".":
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if mark == "," and not pc.any(pc.match_substring(text, ".")).as_py():
            return pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)
    cells = pc.replace_substring(tidied(text), "−", "-")
    percent = matches(cells, r"\d\s?%$")
    cells = _rewritten(cells, percent, r"\s?%$", "")
    cells = _rewritten(cells, matches(cells, _SPACED_GROUPS), r"['’\x{a0}\x{202f} ]", "")
    cells = _with_points(cells, text, name, origin, marks)
    present = cells.is_valid().to_numpy(zero_copy_only=False)
    origin.refuse(present & ~matches(cells, _PLAIN), name, text, "a number")
    numbers = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(percent, numbers / 100, numbers)


def _with_points(cells: pa.Array, text: pa.Array, name: str, origin: Origin, marks: Marks) -> pa.Array:
    """The cells with a point for their decimal mark, and with no marks between thousands."""
    mark = marks.stated
    if mark is None:
        counts = {each: _shows(cells, each).sum() for each in _OTHER}
        mark = max(counts, key=counts.__getitem__) if any(counts.values()) else marks.usual
    if mark is None:
        origin.refuse(matches(cells, r"^[+-]?\d+[.,]\d+$"), name, text, _ADVICE)
        return cells
    other = _OTHER[mark]
    grouped = matches(cells, rf"^[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?$")
    # A lone 1,234 among decimal points may be a slip for 1.234, unless the column also has the like of 1,234.5.
    if marks.stated or (grouped & matches(cells, "[.,].*[.,]")).any():
        cells = _rewritten(cells, grouped, f"[{other}]", "")
    else:
        origin.refuse(grouped, name, text, _ADVICE)
    mixed = matches(cells, rf"^[+-]?\d*[{other}]\d*(e[+-]?\d+)?$") & matches(cells, r"\d")
    origin.refuse(mixed, name, text, f"a number with {mark!r} as its decimal mark, like the others")
    return pc.replace_substring(cells, ",", ".") if mark == "," else cells


def _shows(cells: pa.Array, mark: str) -> Column:
    """Where `mark` can only be the decimal mark."""
    alone = matches(cells, rf"^[+\-−]?\d*[{mark}]\d+([eE][+-]?\d+)?$")
    if alone.any():
        alone = alone & ~matches(cells, rf"^[+\-−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")
    other = _OTHER[mark]
    return alone | matches(cells, rf"^[+\-−]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d+|[{other}]\d{{3}})$")


def _rewritten(cells: pa.Array, where: Column, pattern: str, replacement: str) -> pa.Array:
    return pc.if_else(where, pc.replace_substring_regex(cells, pattern, replacement), cells) if where.any() else cells
