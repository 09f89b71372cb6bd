"""The checksums by which damage to a saved log is noticed."""

import re
import zlib
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from offpol_agents.logs.messages import Column

PARQUET_HEADER = "offpol_log"
PARQUET_CHECKSUM = "offpol_log_checksum"
UNSEALED = b"offpol-crc32:00000000"
_PARQUET_SEAL = re.compile(rb"offpol-crc32:([0-9a-f]{8})")
_CSV_SEAL = re.compile(r"offpol-log:([0-9a-f]{8}):([0-9a-f]{8}):((?:[0-9a-f]{2})+)")
_CHUNK = 2**20


def changed(name: str) -> ValueError:
    return ValueError(
        f"{name} is damaged, or has been edited since it was saved: it does not match its checksum. "
        "If you changed it on purpose, pass verify=False"
    )


def seal_parquet(file: BinaryIO, written: BinaryIO) -> None:
    """Put the checksum of a finished file in its footer. `written` reads what `file` has written."""
    file.flush()
    found = _parquet_seal(written)
    assert found is not None
    file.seek(found[0])
    file.write(b"%08x" % _checksum(written, found[0]))


def parquet_is_whole(file: BinaryIO) -> bool | None:
    """None if the file has no seal. Nothing is unpacked to find out."""
    found = _parquet_seal(file)
    return None if found is None else found[1] == _checksum(file, found[0])


def _parquet_seal(file: BinaryIO) -> tuple[int, int] | None:
    """Where the checksum's digits are, and what they say."""
    size = file.seek(0, 2)
    file.seek(max(size - 8, 0))
    footer = min(int.from_bytes(file.read(4), "little") + 8, size, 64 * _CHUNK)
    start = file.seek(size - footer)
    found = list(_PARQUET_SEAL.finditer(file.read()))  # a user's word may look like one, but those come earlier
    return (start + found[-1].start(1), int(found[-1][1], 16)) if found else None


def _checksum(file: BinaryIO, digits: int) -> int:
    """Of every byte but the checksum's own."""
    total = 0
    file.seek(0)
    for start in range(0, digits, _CHUNK):
        total = zlib.crc32(file.read(min(_CHUNK, digits - start)), total)
    file.seek(digits + 8)
    return zlib.crc32(file.read(), total)


class Digest:
    """A checksum of values, which another separator, encoding or spelling of the same table leaves as it is."""

    def __init__(self) -> None:
        self._sums: dict[str, int] = {}

    def add(self, columns: Mapping[str, Column | None]) -> None:
        for name, values in columns.items():
            if values is not None:
                self._sums[name] = zlib.crc32(_bytes_of(values), self._sums.get(name, 0))

    def value(self) -> int:
        return zlib.crc32(ascii(sorted(self._sums.items())).encode())


def _bytes_of(values: Column) -> bytes:
    if values.dtype.kind in "OU":
        return "".join(f"{len(word)}:{word}" for word in values.flat).encode()
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), np.nan, values + 0)  # text keeps no NaN's bits, and may lose a zero's sign
    return values.astype(values.dtype.newbyteorder("<")).tobytes()


def csv_seal(header: bytes, digest: int) -> str:
    """It has no character that needs quotes, so other programs write it back without them."""
    return f"offpol-log:{zlib.crc32(header):08x}:{digest:08x}:{header.hex()}"


def open_csv_seal(cell: str, name: str) -> tuple[bytes, int]:
    """The header, and the digest of the values."""
    found = _CSV_SEAL.fullmatch(cell.strip().lower())
    header = bytes.fromhex(found[3]) if found else b""
    if not found or zlib.crc32(header) != int(found[1], 16):
        raise ValueError(
            f"{name} is damaged in the column 'offpol_log'. Without that column it reads as any table does"
        )
    return header, int(found[2], 16)
