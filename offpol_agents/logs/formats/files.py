"""`File`, which is what the formats of files read: a path, or the contents of a file that the user had open."""

import io
import zipfile
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Literal, TypeGuard


@dataclass(frozen=True)
class MemoryFile:
    """A file's bytes, with the few members of `Path` that the formats use."""

    name: str
    data: bytes = field(repr=False)

    def __str__(self) -> str:
        return self.name

    @property
    def suffixes(self) -> list[str]:
        return PurePath(self.name).suffixes

    def open(self, mode: Literal["rb"]) -> io.BytesIO:
        return io.BytesIO(self.data)


File = Path | MemoryFile


def is_file(source: object) -> TypeGuard[File]:
    """Return whether a source is one file."""
    return isinstance(source, MemoryFile) or (isinstance(source, Path) and not source.is_dir())


def has_suffix(file: File, *suffixes: str) -> bool:
    """Return whether a file's name ends with one of these, in any letter case, before any .gz or the like."""
    found = [suffix.lower() for suffix in file.suffixes]
    if found and found[-1] in (".gz", ".bz2", ".xz", ".zip"):
        found.pop()
    return bool(found) and found[-1] in suffixes


def starts_with(source: object, *signatures: bytes) -> bool:
    """Return whether a source is a file that begins with one of these."""
    if not is_file(source):
        return False
    with source.open("rb") as file:
        return file.read(max(map(len, signatures))).startswith(signatures)


def zip_members(source: object) -> dict[str, int]:
    """Return the unpacked size of each file in a zip archive, by name. Any other source has none.

    `zipfile` never unpacks more than the size that is stated here.
    """
    if not is_file(source) or not starts_with(source, b"PK\x03\x04"):
        return {}
    try:
        with source.open("rb") as file, zipfile.ZipFile(file) as archive:
            return {member.filename: member.file_size for member in archive.infolist()}
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):  # `text_files` then reports the damage
        return {}
