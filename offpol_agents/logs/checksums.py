"""The CRC-32 checksums that show whether a saved log has been damaged or edited.

A Parquet file has a checksum of its bytes, in its footer. A CSV file has a checksum of its values, in one cell, so
that it still matches after a spreadsheet has saved the same table in another way.
"""

import os
import re
import zlib
from collections.abc import Mapping
from typing import BinaryIO, NamedTuple

import numpy as np

from offpol_agents.logs.rows import Column

PARQUET_HEADER_KEY = "offpol_log"
PARQUET_CHECKSUM_KEY = "offpol_log_checksum"
PARQUET_PLACEHOLDER = b"offpol-crc32:00000000"
_PARQUET_CHECKSUM = re.compile(rb"offpol-crc32:([0-9a-f]{8})")
_PARQUET_TRAILER_BYTES = 8  # the footer's length, and then "PAR1"
_CSV_HEADER_CELL = re.compile(
    r"offpol-log:(?P<header_checksum>[0-9a-f]{8}):(?P<values_checksum>[0-9a-f]{8}):(?P<header>(?:[0-9a-f]{2})+)"
)
_DIGITS = 8
_CHUNK_BYTES = 2**20
_MAX_FOOTER_BYTES = 2**26


def mismatch_error(name: str) -> ValueError:
    """Return the error for a file that does not match its checksum."""
    return ValueError(
        f"{name} is damaged, or has been edited since it was saved: it does not match its checksum. "
        "If you changed it on purpose, pass verify=False"
    )


class _StoredChecksum(NamedTuple):
    offset: int  # of its digits in the file
    value: int


def write_parquet_checksum(file: BinaryIO, reader: BinaryIO) -> None:
    """Replace the placeholder in a finished Parquet file with its checksum. `reader` reads what `file` has written."""
    file.flush()
    placeholder = _stored_checksum(reader)
    assert placeholder is not None
    file.seek(placeholder.offset)
    file.write(b"%08x" % _file_checksum(reader, placeholder.offset))


def parquet_is_intact(file: BinaryIO) -> bool | None:
    """Return whether a Parquet file matches its checksum, or None if it has none. Nothing is decompressed."""
    stored = _stored_checksum(file)
    return None if stored is None else stored.value == _file_checksum(file, stored.offset)


def _stored_checksum(file: BinaryIO) -> _StoredChecksum | None:
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - _PARQUET_TRAILER_BYTES, 0))
    footer_bytes = int.from_bytes(file.read(4), "little") + _PARQUET_TRAILER_BYTES
    start = file.seek(size - min(footer_bytes, size, _MAX_FOOTER_BYTES))
    matches = list(_PARQUET_CHECKSUM.finditer(file.read()))
    if not matches:
        return None
    last = matches[-1]  # a user's string may look like a checksum, but those come earlier
    return _StoredChecksum(start + last.start(1), int(last[1], 16))


def _file_checksum(file: BinaryIO, digits_offset: int) -> int:
    """Return the checksum of every byte of a file but the checksum's own digits."""
    checksum = 0
    file.seek(0)
    for start in range(0, digits_offset, _CHUNK_BYTES):
        checksum = zlib.crc32(file.read(min(_CHUNK_BYTES, digits_offset - start)), checksum)
    file.seek(digits_offset + _DIGITS)
    return zlib.crc32(file.read(), checksum)


class ValuesChecksum:
    """A checksum of a table's values. It does not depend on the separator, the encoding or the spelling of numbers."""

    def __init__(self) -> None:
        self._by_column: dict[str, int] = {}

    def add(self, columns: Mapping[str, Column | None]) -> None:
        """Take in the next block of rows."""
        for name, values in columns.items():
            if values is not None:
                self._by_column[name] = zlib.crc32(_canonical_bytes(values), self._by_column.get(name, 0))

    def value(self) -> int:
        """Return the checksum of the rows so far."""
        return zlib.crc32(ascii(sorted(self._by_column.items())).encode())


def _canonical_bytes(values: Column) -> bytes:
    if values.dtype.kind in "OU":
        return "".join(f"{len(string)}:{string}" for string in values.flat).encode()
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), np.nan, values + 0)  # text keeps no NaN's bits, and may lose a zero's sign
    return values.astype(values.dtype.newbyteorder("<")).tobytes()


class HeaderCell(NamedTuple):
    """The contents of the cell in which a saved CSV file describes itself."""

    header: bytes  # as `header.encode` gives it
    values_checksum: int


def format_header_cell(cell: HeaderCell) -> str:
    """Return the cell's text. No character in it needs quotes, so other programs write it back without them."""
    return f"offpol-log:{zlib.crc32(cell.header):08x}:{cell.values_checksum:08x}:{cell.header.hex()}"


def parse_header_cell(text: str, name: str) -> HeaderCell:
    """Undo `format_header_cell`, and check the header against its own checksum. `name` is the table's, for errors."""
    match = _CSV_HEADER_CELL.fullmatch(text.strip().lower())
    header = bytes.fromhex(match["header"]) if match else b""
    if not match or zlib.crc32(header) != int(match["header_checksum"], 16):
        raise ValueError(
            f"{name} is damaged in the column 'offpol_log'. Without that column it reads as any table does"
        )
    return HeaderCell(header, int(match["values_checksum"], 16))
