"""Read a text map of rooms."""

import codecs
import os
import re
from pathlib import Path
from typing import NamedTuple

from offpol_gym.tabular import tables
from offpol_gym.tabular.layout import Cell

MAX_SIDE = 100
_MAX_BYTES = 1_000_000
_LEGEND = "a map holds '.' (floor), '#' (wall), 'H' (hallway) and 'S' (floor where the agent starts)"
# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


class Map(NamedTuple):
    width: int
    height: int
    marks: dict[Cell, str]  # the open cells, row by row from the bottom left


def _read(path: os.PathLike[str]) -> str:
    with Path(path).open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a map; the limit is {MAX_SIDE} by {MAX_SIDE} cells")
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), "utf-8")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not {encoding.upper()} text (byte {error.start}); {_LEGEND}") from None


def parse(source: str | os.PathLike[str]) -> Map:
    """The map in a string or a file. Line ends, a byte-order mark and white space around it don't matter."""
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"a map must be a string or a pathlib.Path, got {type(source).__name__}")
    text = source if isinstance(source, str) else _read(source)
    lines = [line.strip() for line in re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a"))]
    filled = [i for i, line in enumerate(lines) if line]
    if not filled:
        raise ValueError(f"the map is empty; {_LEGEND}")
    rows = lines[filled[0] : filled[-1] + 1]
    width, height = len(rows[0]), len(rows)
    if max(width, height) > MAX_SIDE:
        raise ValueError(f"the map is {width} by {height} cells; the limit is {MAX_SIDE} by {MAX_SIDE}")
    for number, row in enumerate(rows, filled[0] + 1):
        if unknown := re.search(r"[^.#HS]", row):
            hint = ". To read a file, pass a pathlib.Path" if isinstance(source, str) and height == 1 else ""
            raise ValueError(f"line {number}, column {unknown.end()} of the map is {unknown[0]!r}; {_LEGEND}{hint}")
        if len(row) != width:
            raise ValueError(f"line {number} of the map has {len(row)} cells, but its first row has {width}")
    marks = {(x, y): mark for y, row in enumerate(reversed(rows)) for x, mark in enumerate(row) if mark != "#"}
    tables.check_size(len(marks))
    return Map(width, height, marks)
