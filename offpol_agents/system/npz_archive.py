"""Read an `.npz` file that may be damaged, foreign or too large."""

import contextlib
import json
import math
import os
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.system import atomic_files, memory_limit

Shape = tuple[int, ...]
_TEXT_BYTES = 2**23  # text may unpack to this, or to the size of the whole file


class Entry(NamedTuple):
    shape: Shape
    dtype: np.dtype[Any]
    size: int  # in bytes


class Archive:
    """Opening reads only the arrays' headers, so that shapes can be checked before anything is unpacked.

    Every failure is a `ValueError` that names the file. `kind` says what the file should have been.
    """

    def __init__(self, path: str | os.PathLike[str], kind: str) -> None:
        self.path, self._kind = path, kind
        self._file = open(path, "rb")  # noqa: SIM115 (closed on leaving the `with` block)
        try:
            with self._unpacking():
                self._zip = zipfile.ZipFile(self._file)
                self.entries = {info.filename.removesuffix(".npy"): self._entry(info) for info in self._zip.infolist()}
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> "Archive":
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    @contextlib.contextmanager
    def _unpacking(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # NumPy remarks on some damaged headers
                yield
        except Exception as error:  # damage surfaces as any of a dozen types, from zipfile, zlib and NumPy
            raise ValueError(f"{self.path} is truncated, damaged or not an .npz file ({error!s:.200})") from None

    def _entry(self, info: zipfile.ZipInfo) -> Entry:
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without bound
            raise ValueError(f"{info.filename} is packed in a way that NumPy never uses")
        with self._zip.open(info) as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"{info.filename} has an unknown header")
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            size = math.prod(shape) * dtype.itemsize
            # zip verifies its checksum only when a member is read to its very end.
            if dtype.hasobject or min(shape, default=0) < 0 or member.tell() + size != info.file_size:
                raise ValueError(f"{info.filename} does not hold what its header says")
        return Entry(shape, dtype, size)

    def damaged(self, what: object) -> ValueError:
        return ValueError(f"{self.path} is damaged or not {self._kind}: bad or missing {what!r:.200}")

    def shape(self, name: str, axes: int) -> Shape:
        if name not in self.entries or len(self.entries[name].shape) != axes:
            raise self.damaged(name)
        return self.entries[name].shape

    def read(self, shapes: Mapping[str, Shape]) -> dict[str, Any]:
        """These arrays of numbers, once all are known to have these shapes and to fit in memory."""
        for name, shape in shapes.items():
            if self.shape(name, len(shape)) != tuple(shape) or self.entries[name].dtype.kind not in "fiub":
                raise self.damaged(name)
        needed = sum(16 * math.prod(shape) for shape in shapes.values())  # as float64, and one copy
        if needed > _TEXT_BYTES:
            memory_limit.require(needed, f"reading {self.path}")
        return {name: self._unpack(name) for name in shapes}

    def version(self, newest: int) -> int:
        found = self.read({"format_version": ()})["format_version"].item()
        atomic_files.check_version(self.path, found, newest)
        return found

    def json(self, name: str) -> Any:
        self.shape(name, 0)
        entry = self.entries[name]
        if entry.dtype.kind != "U" or entry.size > max(_TEXT_BYTES, os.fstat(self._file.fileno()).st_size):
            raise self.damaged(name)
        packed = self._unpack(name)
        try:
            return json.loads(str(packed))
        except (ValueError, RecursionError, SystemError):
            raise self.damaged(name) from None

    def _unpack(self, name: str) -> Any:
        with self._unpacking(), self._zip.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)
