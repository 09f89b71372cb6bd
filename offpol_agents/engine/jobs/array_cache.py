"""Arrays that neighbouring jobs would each compute, kept up to a total size."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

from numpy.typing import NDArray

Arrays = tuple[NDArray[Any], ...]
_ENTRY_BYTES = 1000  # what Python spends on an entry besides its arrays


def _size(arrays: Arrays) -> int:
    return _ENTRY_BYTES + sum(array.nbytes for array in arrays)


class Memo:
    """Threads may share one. The entries that were used longest ago go first."""

    def __init__(self, capacity: int) -> None:
        self._room, self._lock = capacity, threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[object, Arrays]] = OrderedDict()

    def get(self, owner: object, key: Hashable, compute: Callable[[], Arrays]) -> Arrays:
        """`owner` counts by its identity. An entry holds on to it, so that no other object can take its id."""
        key = (id(owner), key)
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][1]
        arrays = compute()
        with self._lock:
            if key not in self._entries:
                self._entries[key] = (owner, arrays)
                self._room -= _size(arrays)
            while self._room < 0:
                _, (_, dropped) = self._entries.popitem(last=False)
                self._room += _size(dropped)
        return arrays
