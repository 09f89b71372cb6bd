"""Read the text of a file, however it was compressed and encoded."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

from offpol_agents.logs.formats.files import File
from offpol_agents.system import memory_limit

GUESSED_ENCODING = "cp1252"
_MEMORY_PER_BYTE = 10  # bytes of memory for each byte of text, by the time it is a log
_CHUNK_BYTES = 2**22
_SAMPLED_BYTES = 400
_PEEKED_BYTES = 2**12
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNREAD_FORMATS = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run any code, and is never loaded",
    (b"\xd0\xcf\x11\xe0",): "an .xls workbook, or one with a password. Save it as .xlsx, with no password",
    (b"\x93NUMPY",): "one NumPy array. Save an array for each column with numpy.savez",
    (b"FEA1",): "of Feather's version 1. Pass pandas.read_feather(path)",
}


class DecodedText(NamedTuple):
    """A file's text, and whether `GUESSED_ENCODING` had to be assumed to read it."""

    text: str
    encoding_is_guess: bool


def read_text(path: File, encoding: str | None, memory_per_byte: int = _MEMORY_PER_BYTE) -> DecodedText:
    """Decompress a file if it is gzip, bzip2, xz or zip, and decode it. With no `encoding`, one is detected."""
    return _decode(_read_bytes(path, memory_per_byte), path, encoding)


def first_characters(path: File) -> str:
    """Return the start of a file's text, after any white space. Only its ASCII is sure to be right."""
    with _open_decompressed(path) as file:
        data = bytearray(file.read(_PEEKED_BYTES))
    return data.decode(_detect_unicode_encoding(data) or "utf-8", "replace").lstrip("\ufeff").lstrip()


def _read_bytes(path: File, memory_per_byte: int) -> bytearray:
    """Read and decompress a file, and stop as soon as it proves too large for memory."""
    data = bytearray()
    limit = memory_limit.available_bytes() // memory_per_byte
    with _open_decompressed(path) as file:
        while chunk := file.read(_CHUNK_BYTES):
            data += chunk
            if len(data) > limit:
                raise ValueError(
                    f"{path} holds over {limit / 2**20:,.0f} MiB of text, too much for memory. "
                    "Save it as Parquet, which is read in pieces"
                )
    return data


@contextlib.contextmanager
def _open_decompressed(path: File) -> Iterator[IO[bytes] | io.BufferedIOBase]:
    with path.open("rb") as file:
        magic = file.read(6)
        file.seek(0)
        try:
            if magic.startswith(b"\x1f\x8b"):
                yield gzip.open(file)  # noqa: SIM115
            elif magic.startswith(b"BZh"):
                yield bz2.open(file)  # noqa: SIM115
            elif magic.startswith(b"\xfd7zXZ"):
                yield lzma.open(file)  # noqa: SIM115
            elif magic.startswith(b"PK\x03\x04"):
                yield _open_only_member(zipfile.ZipFile(file), path)
            else:
                yield file
        except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged, and can't be unpacked: {error}") from None


def _open_only_member(archive: zipfile.ZipFile, path: File) -> IO[bytes]:
    members = [
        member for member in archive.infolist() if not member.is_dir() and not member.filename.startswith("__MACOSX")
    ]
    if len(members) != 1:
        raise ValueError(f"{path} is an archive of {len(members)} files. Unpack it, or save the log alone, as CSV")
    return archive.open(members[0])


def _decode(data: bytearray, path: File, encoding: str | None) -> DecodedText:
    for signature, advice in _UNREAD_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"{path} is {advice}")
    known_encoding = encoding or _detect_unicode_encoding(data)
    encoding_is_guess = False
    try:
        text = data.decode(known_encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must be one that Python knows, such as 'cp1252', got {encoding!r}") from None
    except UnicodeDecodeError as error:
        if not known_encoding and _is_mostly_utf8(data):  # a stray byte; a code page would garble all the rest
            known_encoding = "utf-8"
        if known_encoding:
            row = data[: error.start].decode(known_encoding, "replace").count("\n") + 1
            raise ValueError(
                f"{path}, row {row}: the text is not valid {known_encoding}. Mend it, or pass encoding="
            ) from None
        text = data.decode(GUESSED_ENCODING, "replace")
        encoding_is_guess = True
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, row {row}: found a zero byte, so the file is damaged, or is of no known format")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and DOS's end-of-file mark
    return DecodedText(text, encoding_is_guess)


def _is_mostly_utf8(data: bytearray) -> bool:
    """Return whether at least half of the characters outside ASCII are valid UTF-8."""
    text = data.decode("utf-8", "replace")
    non_ascii = len(text) - len(text.encode("ascii", "ignore"))
    invalid = text.count("\ufffd")
    return non_ascii - invalid >= invalid


def _detect_unicode_encoding(data: bytearray) -> str | None:
    """Detect an encoding by its byte order mark, or UTF-16 by the zero in every other byte."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLED_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(sample) / 4 > min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None
