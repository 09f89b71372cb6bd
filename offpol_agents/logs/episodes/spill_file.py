"""A spill file: it stores small arrays for later, in memory at first, and on disk once there are many."""

import io
import os
import tempfile
import threading
import weakref
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from offpol_agents.logs.rows import Column

_MAX_BYTES_IN_MEMORY = 2**22


class Extent(NamedTuple):
    """Where one entry lies in a spill file, in bytes."""

    start: int
    size: int


class SpillFile:
    """An append-only temporary file, each of whose entries is a list of arrays. Threads may share it."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY)  # noqa: SIM115 (it lasts as long as the log)
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, arrays: Iterable[Column]) -> Extent:
        """Store the arrays as one entry, and return where it is."""
        packed = io.BytesIO()
        for array in arrays:
            np.save(packed, array)
        with self._lock:
            start = self._file.seek(0, os.SEEK_END)
            size = self._file.write(packed.getvalue())
        return Extent(start, size)

    def __getitem__(self, extent: Extent) -> bytes:
        """Return an entry's bytes, for `unpack`."""
        with self._lock:
            self._file.seek(extent.start)
            return self._file.read(extent.size)


def unpack(entry: bytes) -> list[Column]:
    """Return the arrays in an entry of a spill file."""
    packed = io.BytesIO(entry)
    arrays = []
    while packed.tell() < len(entry):
        arrays.append(np.load(packed))
    return arrays
