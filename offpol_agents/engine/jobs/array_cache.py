"""A least-recently-used cache of the arrays that several jobs need, with a limit on its size in bytes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from numpy.typing import NDArray

Arrays = tuple[NDArray[Any], ...]
_ENTRY_OVERHEAD = 1000  # the bytes that Python spends on an entry besides its arrays


class _Entry(NamedTuple):
    owner: object  # kept alive so that no other object can take its id
    arrays: Arrays

    @property
    def nbytes(self) -> int:
        return _ENTRY_OVERHEAD + sum(array.nbytes for array in self.arrays)


class ArrayCache:
    """A thread-safe, least-recently-used cache of at most `capacity` bytes of arrays."""

    def __init__(self, capacity: int) -> None:
        self._free_bytes = capacity
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()

    def get(self, owner: object, key: Hashable, compute: Callable[[], Arrays]) -> Arrays:
        """Return the cached arrays, or compute and cache them.

        Args:
            owner: a part of the key that is compared by identity, so it need not be hashable.
            key: the rest of the key.
            compute: makes the arrays. It runs outside the lock, so two threads may both call it.
        """
        full_key = (id(owner), key)
        with self._lock:
            if full_key in self._entries:
                self._entries.move_to_end(full_key)
                return self._entries[full_key].arrays
        entry = _Entry(owner, compute())
        with self._lock:
            if full_key not in self._entries:
                self._entries[full_key] = entry
                self._free_bytes -= entry.nbytes
            while self._free_bytes < 0:
                _, oldest = self._entries.popitem(last=False)
                self._free_bytes += oldest.nbytes
        return entry.arrays
