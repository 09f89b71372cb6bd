"""Read an `.npz` file that may be damaged, made by another program, or too large for memory."""

import contextlib
import json
import math
import os
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.system import memory_limit
from offpol_agents.system.format_version import check_version

Shape = tuple[int, ...]
_SMALL_BYTES = 2**23  # this much may always be unpacked, without a check on memory or on the file's size


class Entry(NamedTuple):
    """The header of one array in an archive."""

    shape: Shape
    dtype: np.dtype[Any]
    size: int  # in bytes


class Archive:
    """An open `.npz` file, for use in a `with` block.

    Opening it reads only the arrays' headers, so that shapes can be checked before anything is unpacked. Any damage
    raises a `ValueError` that names the file.

    Args:
        path: the file.
        kind: what the file should be, for error messages, as in "a saved learner".

    Attributes:
        entries: the header of each array, by name.
    """

    def __init__(self, path: str | os.PathLike[str], kind: str) -> None:
        self.path = path
        self._kind = kind
        self._file = open(path, "rb")  # noqa: SIM115 (closed on leaving the `with` block)
        try:
            with self._reporting_damage():
                self._zip = zipfile.ZipFile(self._file)
                self.entries = {
                    info.filename.removesuffix(".npy"): self._read_header(info) for info in self._zip.infolist()
                }
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> "Archive":
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    @contextlib.contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        """Turn any error inside the block into a `ValueError` that names the file."""
        try:
            with warnings.catch_warnings(action="ignore"):  # NumPy warns about some damaged headers
                yield
        except Exception as error:  # damage surfaces as any of a dozen types, from zipfile, zlib and NumPy
            raise ValueError(f"{self.path} is truncated, damaged or not an .npz file ({error!s:.200})") from None

    def _read_header(self, info: zipfile.ZipInfo) -> Entry:
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others can expand without bound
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
        """The error to raise when `what`, usually the name of an array, is bad or missing."""
        return ValueError(f"{self.path} is damaged or not {self._kind}: bad or missing {what!r:.200}")

    def shape(self, name: str, axes: int) -> Shape:
        """The shape of an array, which must exist and have this many axes."""
        if name not in self.entries or len(self.entries[name].shape) != axes:
            raise self.damaged(name)
        return self.entries[name].shape

    def read(self, shapes: Mapping[str, Shape]) -> dict[str, NDArray[Any]]:
        """Read the named numeric arrays, after checking that all have the given shapes and fit in memory."""
        for name, shape in shapes.items():
            if self.shape(name, len(shape)) != tuple(shape) or self.entries[name].dtype.kind not in "fiub":
                raise self.damaged(name)
        needed = sum(16 * math.prod(shape) for shape in shapes.values())  # as float64, and one copy
        if needed > _SMALL_BYTES:
            memory_limit.require(needed, f"reading {self.path}")
        return {name: self._unpack(name) for name in shapes}

    def version(self, newest: int) -> int:
        """Read the file's format version, which must be at most `newest`."""
        version = self.read({"format_version": ()})["format_version"].item()
        check_version(self.path, version, newest)
        return version

    def json(self, name: str) -> Any:
        """Read and parse an entry that holds JSON text. Long text may not unpack to more than the file's size."""
        self.shape(name, 0)  # raises unless the entry exists and is a scalar
        entry = self.entries[name]
        if entry.dtype.kind != "U" or entry.size > max(_SMALL_BYTES, os.fstat(self._file.fileno()).st_size):
            raise self.damaged(name)
        text = self._unpack(name)
        try:
            return json.loads(str(text))
        except (ValueError, RecursionError, SystemError):
            raise self.damaged(name) from None

    def _unpack(self, name: str) -> NDArray[Any]:
        with self._reporting_damage(), self._zip.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)
