"""Keep small arrays for later, on disk once there are many of them."""

import io
import tempfile
import threading
import weakref
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from offpol_agents.logs.messages import Column

_IN_MEMORY = 2**22


class Ticket(NamedTuple):
    start: int
    size: int


class Shelf:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (it lasts as long as the log)
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def put(self, arrays: Iterable[Column]) -> Ticket:
        packed = io.BytesIO()
        for array in arrays:
            np.save(packed, array)
        with self._lock:
            return Ticket(self._file.seek(0, 2), self._file.write(packed.getvalue()))

    def __getitem__(self, ticket: Ticket) -> bytes:
        with self._lock:
            self._file.seek(ticket.start)
            return self._file.read(ticket.size)


def unpack(data: bytes) -> list[Column]:
    packed, arrays = io.BytesIO(data), []
    while packed.tell() < len(data):
        arrays.append(np.load(packed))
    return arrays
