"""Parse the text map of a gridworld, from a string or a file."""

import codecs
import os
import re
from pathlib import Path
from typing import NamedTuple

from offpol_gym.tabular import tables
from offpol_gym.tabular.layout import Cell

WALL = "#"
HALLWAY = "H"
START = "S"

_MAX_SIDE = 100
_MAX_BYTES = 1_000_000
_LEGEND = "a map holds '.' (floor), '#' (wall), 'H' (hallway) and 'S' (floor where the agent starts)"
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


class GridMap(NamedTuple):
    """A parsed map."""

    width: int
    height: int
    symbols: dict[Cell, str]  # the character of each open cell, row by row from the bottom left


def parse(source: str | os.PathLike[str]) -> GridMap:
    """Parse a map's text, or the file at a path. Line endings, a byte-order mark and outer white space don't matter."""
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"a map must be a string or a pathlib.Path, got {type(source).__name__}")
    text = source if isinstance(source, str) else _read_text(source)
    text = text.replace("\ufeff", "").rstrip("\x1a")  # a byte-order mark, and DOS's end-of-file character
    lines = [line.strip() for line in re.split(r"\r*\n|\r", text)]
    nonblank = [i for i, line in enumerate(lines) if line]
    if not nonblank:
        raise ValueError(f"the map is empty; {_LEGEND}")

    rows = lines[nonblank[0] : nonblank[-1] + 1]
    width = len(rows[0])
    height = len(rows)
    if max(width, height) > _MAX_SIDE:
        raise ValueError(f"the map is {width} by {height} cells; the limit is {_MAX_SIDE} by {_MAX_SIDE}")
    for line_number, row in enumerate(rows, nonblank[0] + 1):
        if unknown := re.search(r"[^.#HS]", row):
            may_be_file_name = isinstance(source, str) and height == 1
            hint = ". To read a file, pass a pathlib.Path" if may_be_file_name else ""
            raise ValueError(
                f"line {line_number}, column {unknown.end()} of the map is {unknown[0]!r}; {_LEGEND}{hint}"
            )
        if len(row) != width:
            raise ValueError(f"line {line_number} of the map has {len(row)} cells, but its first row has {width}")

    symbols = {(x, y): symbol for y, row in enumerate(reversed(rows)) for x, symbol in enumerate(row) if symbol != WALL}
    tables.check_size(states=len(symbols))
    return GridMap(width, height, symbols)


def _read_text(path: os.PathLike[str]) -> str:
    """Read a file as UTF-8, or as UTF-16 or UTF-32 if it starts with one of their byte-order marks."""
    with Path(path).open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a map; the limit is {_MAX_SIDE} by {_MAX_SIDE} cells")
    encoding = next((name for name, marks in _BYTE_ORDER_MARKS.items() if data.startswith(marks)), "utf-8")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not {encoding.upper()} text (byte {error.start}); {_LEGEND}") from None
