"""Tell one observation from a batch of them, and split a batch into its observations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.features.sparse import SparseVector, is_scipy


def split(obs: Any, space: spaces.Space[Any] | None, shape: Sequence[int] | None) -> list[Any] | None:
    """Split a batch into its observations.

    Args:
        obs: one observation, or a batch. A batch is a list of observations, a data frame, a SciPy sparse matrix, or
            what a vector env gives: an array, or a tuple or dict of arrays.
        space: the observation space, if it is known.
        shape: the shape of one observation, for when the space is not known.

    Returns:
        The observations, or None if `obs` is not recognized as a batch.
    """
    if is_scipy(obs):
        if obs.shape[:-1] in ((), (1,)):
            return None
        matrix = obs.tocsr()
        return [matrix[i : i + 1] for i in range(obs.shape[0])]
    if isinstance(obs, list) and not obs and not isinstance(space, spaces.Sequence):
        return []
    if isinstance(obs, list | tuple) and obs and _is_sparse(obs[0]):
        return list(obs)
    if _is_sparse(obs):
        return None

    if space is not None:
        shape = space.shape
    if shape is not None:
        return _rows(obs) if _ndim(obs) == len(shape) + 1 else None
    if space is None:
        return None

    # The space has no shape: it is a Dict, a Tuple or the like.
    if hasattr(obs, "iloc") and isinstance(space, spaces.Dict) and obs.ndim == 2:
        obs = obs.to_dict("records")
    if _is_one_observation(obs, space):
        return None
    if _is_columnar(obs, space):
        return _columns_to_rows(obs, space)
    rows = _rows(obs) if _is_sequence(obs) else [obs]
    if not all(_is_one_observation(row, space) for row in rows):
        return None  # leave it to the feature function, which may accept more than the space does
    return [_as_tuple(row) if isinstance(space, spaces.Tuple) else row for row in rows]


def _is_sparse(value: object) -> bool:
    return isinstance(value, SparseVector) or is_scipy(value)


def _is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0


def _ndim(value: object) -> int:
    """Like `np.ndim`, but it also works on ragged lists and on tensors that have gradients."""
    if isinstance(value, list | tuple | range):
        return 1 + (_ndim(value[0]) if value else 0)
    return len(getattr(value, "shape", ()))


def _rows(batch: Any) -> list[Any]:
    return list(batch.to_numpy() if hasattr(batch, "iloc") else batch)


def _as_tuple(row: Any) -> tuple[Any, ...]:
    return tuple(row.tolist() if hasattr(row, "tolist") else row)


def _is_one_observation(obs: Any, space: spaces.Space[Any]) -> bool:
    """Whether this has the structure of one observation, whatever its values."""
    if isinstance(space, spaces.Dict):
        has_keys = isinstance(obs, Mapping) or hasattr(obs, "iloc")
        return has_keys and all(key in obs and _is_one_observation(obs[key], part) for key, part in space.items())
    if isinstance(space, spaces.Tuple):
        return _is_sequence(obs) and len(obs) == len(space) and all(map(_is_one_observation, _rows(obs), space))
    if isinstance(space, spaces.Sequence):
        return _is_sequence(obs) and all(_is_one_observation(item, space.feature_space) for item in obs)
    if isinstance(space, spaces.OneOf):
        return _is_sequence(obs) and len(obs) == 2 and not _is_sequence(obs[0])
    if isinstance(space, spaces.Graph):
        return isinstance(obs, spaces.GraphInstance)
    if isinstance(space, spaces.Text):
        return isinstance(obs, str)
    if space.shape is None:
        return not isinstance(obs, list)
    return _ndim(obs) == len(space.shape)


def _is_columnar(obs: Any, space: spaces.Space[Any]) -> bool:
    """Whether this is a batch with one entry for each part of a Dict or Tuple space, as a vector env gives.

    Three tuples of three could be either rows or columns. They count as rows, since a vector env's columns are arrays.
    """
    if isinstance(space, spaces.Dict):
        return isinstance(obs, Mapping) and all(key in obs for key in space)
    if not isinstance(space, spaces.Tuple) or not isinstance(obs, tuple) or len(obs) != len(space):
        return False
    return not all(isinstance(item, list | tuple) and _is_one_observation(item, space) for item in obs)


def _columns_to_rows(obs: Any, space: Any) -> list[Any]:
    """Split a columnar batch of a Dict or Tuple space into its observations."""
    keys = list(space) if isinstance(space, spaces.Dict) else range(len(space))
    columns = [split(obs[key], space[key], None) for key in keys]
    if any(column is None for column in columns) or len({len(column or ()) for column in columns}) > 1:
        raise ValueError(f"this is neither one observation of {space} nor a batch of them: {obs!r:.200}")
    rows = zip(*columns, strict=True)
    if isinstance(space, spaces.Dict):
        return [dict(zip(keys, row, strict=True)) for row in rows]
    return list(rows)


def as_numpy(obs: Any) -> Any:
    """Convert a PyTorch tensor to NumPy, which is what a feature function expects. Anything else is unchanged."""
    if hasattr(obs, "detach"):
        return np.asarray(obs.detach().cpu())[()]
    return obs
