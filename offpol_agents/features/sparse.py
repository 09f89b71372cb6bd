"""A sparse feature vector, which lists only its active entries, and conversions to it."""

from __future__ import annotations

import functools
import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from offpol_gym import checks
from offpol_gym.checks import Array

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

Indices = NDArray[np.int64]


class SparseVector:
    """A sparse vector, which is zero except at `indices`. It can be used wherever a feature vector can.

    >>> np.asarray(SparseVector([3, 0, 3], size=5))
    array([1., 0., 0., 2., 0.])

    Args:
        indices: the active features, from 0 to `size` - 1. The values of a repeated index are summed.
        size: the number of features.
        values: one number for each index, or one for all. They are 1 by default.

    The attributes of the same names are read-only. `indices` is sorted, and has no repeats.
    """

    __slots__ = ("_indices", "_size", "_values")

    def __init__(self, indices: ArrayLike, size: int, values: ArrayLike | None = None) -> None:
        self._size = checks.integer("size", size, 1)
        active = _as_index_array(indices)
        if values is None:
            active.sort()
            active_values = _ones(len(active))
        else:
            order = active.argsort(kind="stable")
            active = active[order]
            active_values = _as_value_array(values, len(active))[order]
        if len(active) and (active.item(0) < 0 or active.item(-1) >= self._size):
            bad_index = active[0] if active[0] < 0 else active[-1]
            raise ValueError(f"index {bad_index} is out of range: indices must be from 0 to {self._size - 1}")
        if np.count_nonzero(active[1:] == active[:-1]):
            active, starts = np.unique(active, return_index=True)
            with np.errstate(over="ignore"):
                sums = np.add.reduceat(active_values, starts)
                active_values = checks.finite_array("the sums of repeated values", sums)
        self.__setstate__((active, active_values, self._size))

    def __getstate__(self) -> tuple[Indices, Array, int]:
        return self._indices, self._values, self._size

    def __setstate__(self, state: tuple[Indices, Array, int]) -> None:
        self._indices, self._values, self._size = state
        self._indices.setflags(write=False)  # compiled kernels use them without checking
        self._values.setflags(write=False)

    @property
    def indices(self) -> Indices:
        """The active features, in increasing order."""
        return self._indices

    @property
    def values(self) -> Array:
        """The value at each of `indices`."""
        return self._values

    @property
    def size(self) -> int:
        """The number of features, active or not."""
        return self._size

    @property
    def shape(self) -> tuple[int]:
        """The shape of the dense vector, `(size,)`."""
        return (self._size,)

    def __len__(self) -> int:
        return self._size

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("a SparseVector has no dense array to share; it must be copied")
        dense = np.zeros(self._size, dtype)
        dense[self._indices] = self._values
        return dense

    def __repr__(self) -> str:
        indices = np.array2string(self._indices, separator=", ")
        values = np.array2string(self._values, separator=", ")
        return f"SparseVector({indices}, size={self._size}, values={values})"


Vector: TypeAlias = Array | SparseVector


def binary(indices: Indices, size: int) -> SparseVector:
    """Make a vector of ones at `indices`, without checks. The indices must be strictly increasing and in range."""
    x = SparseVector.__new__(SparseVector)
    x.__setstate__((indices, _ones(len(indices)), size))
    return x


@functools.lru_cache(maxsize=64)
def _ones(count: int) -> Array:
    return np.ones(count)


def _as_index_array(indices: object) -> Indices:
    """Check a user's indices, and copy them into a new int64 array."""
    if type(indices) is np.ndarray and indices.ndim == 1 and indices.dtype.kind in "iu":
        return indices.astype(np.int64)
    try:
        array = np.array(indices if isinstance(indices, np.ndarray | list) else _as_list(indices), ndmin=1)
    except ValueError as error:
        raise ValueError(f"indices must be a list of whole numbers: {error}") from None
    if array.dtype.kind == "b":
        raise ValueError("indices must be whole numbers, not True and False; np.flatnonzero gives a mask's indices")
    are_whole = array.dtype.kind in "iu" or (array.dtype.kind == "f" and _are_whole(array))
    if array.ndim != 1 or not are_whole:
        raise ValueError(f"indices must be a list of whole numbers, got {indices!r:.200}")
    return array.astype(np.int64, copy=False)


def _as_list(indices: object) -> object:
    """Turn a tensor, a set, a generator or the like into a list. Anything else is unchanged."""
    if hasattr(indices, "tolist"):
        return indices.tolist()
    if np.iterable(indices) and not isinstance(indices, dict):
        return list(indices)
    return indices


def _are_whole(numbers: Array) -> bool:
    return bool(((numbers == np.floor(numbers)) & (abs(numbers) < 2**53)).all())


def _as_value_array(values: ArrayLike, count: int) -> Array:
    """Check a user's values, and return one for each of `count` indices."""
    array = checks.finite_array("values", values)
    if array.shape not in ((), (count,)):
        raise ValueError(f"values must hold one number for each of the {count} indices, got shape {array.shape}")
    return array if array.ndim else np.full(count, array)


def is_scipy(value: object) -> bool:
    """Whether this is a SciPy sparse array or matrix. Whoever made one has imported SciPy, so this need not."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


def from_scipy(name: str, row: sparray | spmatrix) -> SparseVector:
    """Convert one SciPy sparse row. `name` is what an error message calls it."""
    if row.shape[:-1] not in ((), (1,)):
        raise ValueError(f"{name} must be one sparse row, of shape (1, d), got shape {row.shape}")
    if row.format == "csr":
        return SparseVector(row.indices[: row.nnz], row.shape[-1], row.data[: row.nnz])
    entries = row.tocoo()
    return SparseVector(entries.col, row.shape[-1], entries.data)


def from_dense(x: ArrayLike | SparseVector) -> SparseVector:
    """Convert a dense vector. A `SparseVector` is returned as it is."""
    if isinstance(x, SparseVector):
        return x
    dense = checks.array("the features", x)
    active = np.flatnonzero(dense)
    return SparseVector(active, len(dense), dense[active])
