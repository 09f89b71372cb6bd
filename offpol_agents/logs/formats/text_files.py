"""Get the text out of a file, however it was compressed and encoded."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from offpol_agents.system import memory_limit

_COST = 10  # bytes of memory for each byte of text, by the time it is a log
_CHUNK = 2**22
_ADVICE = "Save it as Parquet, which is read in pieces"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
GUESSED_ENCODING = "cp1252"


def unpacked(path: Path) -> bytearray:
    data, limit = bytearray(), memory_limit.available_bytes() // _COST
    with _opened(path) as file:
        while chunk := file.read(_CHUNK):
            data += chunk
            if len(data) > limit:
                raise ValueError(f"{path} holds over {limit / 2**20:,.0f} MiB of text, too much for memory. {_ADVICE}")
    return data


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        start = file.peek(6)
        try:
            if start.startswith(b"\x1f\x8b"):
                yield gzip.open(file)  # noqa: SIM115
            elif start.startswith(b"BZh"):
                yield bz2.open(file)  # noqa: SIM115
            elif start.startswith(b"\xfd7zXZ"):
                yield lzma.open(file)  # noqa: SIM115
            elif start.startswith(b"PK\x03\x04"):
                yield _only_member(zipfile.ZipFile(file), path)
            else:
                yield file
        except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged, and can't be unpacked: {error}") from None


def _only_member(archive: zipfile.ZipFile, path: Path) -> Any:
    members = [each for each in archive.infolist() if not each.is_dir() and not each.filename.startswith("__MACOSX")]
    if len(members) != 1:
        raise ValueError(f"{path} is a workbook, or an archive of {len(members)} files. Save the log alone, as CSV")
    return archive.open(members[0])


def decoded(data: bytearray, path: Path, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is only a guess."""
    known = encoding or _shown_encoding(data)
    guessed = False
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must be one that Python knows, such as 'cp1252', got {encoding!r}") from None
    except UnicodeDecodeError as error:
        if not known and _is_mostly_utf8(data):
            known = "utf-8"
        if known:
            row = data[: error.start].decode(known, "replace").count("\n") + 1
            raise ValueError(f"{path}, row {row}: the text is not valid {known}. Mend it, or pass encoding=") from None
        text, guessed = data.decode(GUESSED_ENCODING, "replace"), True
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, row {row}: found a zero byte, so the file is damaged, or is neither CSV nor Parquet")
    return text.lstrip("\ufeff").rstrip("\x1a"), guessed


def _is_mostly_utf8(data: bytearray) -> bool:
    """Then a byte has strayed into it, and a code page would garble all the rest."""
    text = data.decode("utf-8", "replace")
    invalid = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - invalid >= invalid


def _shown_encoding(data: bytearray) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
