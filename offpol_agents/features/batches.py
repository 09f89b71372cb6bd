"""Tell one observation from a batch of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.features.sparse import SparseVector, is_scipy


def split(obs: Any, space: spaces.Space[Any] | None, shape: Sequence[int] | None) -> list[Any] | None:
    """The observations in a batch, or None for one observation. `shape` serves where the space is unknown.

    A batch is a list of observations, or what a vector env gives: an array, or a tuple or dict of arrays.
    """
    if is_scipy(obs):
        rows = obs.tocsr()
        return [rows[i : i + 1] for i in range(obs.shape[0])] if obs.shape[:-1] not in ((), (1,)) else None
    if isinstance(obs, list) and not obs and not isinstance(space, spaces.Sequence):
        return []
    if isinstance(obs, list | tuple) and obs and _is_sparse(obs[0]):
        return list(obs)
    if _is_sparse(obs) or (space is None and shape is None):
        return None
    if hasattr(obs, "iloc"):
        obs = obs.to_dict("records") if isinstance(space, spaces.Dict) and obs.ndim == 2 else obs
    if space is None or space.shape is not None:
        return _rows(obs) if _axes(obs) == len((shape if space is None else space.shape) or ()) + 1 else None
    if _is_one(obs, space):
        return None
    if _is_columns(obs, space):
        return _zip_columns(obs, space)
    rows = _rows(obs) if _is_sequence(obs) else [obs]
    if not all(_is_one(row, space) for row in rows):
        return None  # the feature function may know better
    return [_as_tuple(row) if isinstance(space, spaces.Tuple) else row for row in rows]


def _is_sparse(value: Any) -> bool:
    return isinstance(value, SparseVector) or is_scipy(value)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0


def _axes(value: Any) -> int:
    """As `np.ndim`, but for tensors with gradients and ragged lists too."""
    if isinstance(value, list | tuple | range):
        return 1 + (_axes(value[0]) if value else 0)
    return len(getattr(value, "shape", ()))


def _rows(batch: Any) -> list[Any]:
    return list(batch.to_numpy() if hasattr(batch, "iloc") else batch)


def _as_tuple(row: Any) -> tuple[Any, ...]:
    return tuple(row.tolist() if hasattr(row, "tolist") else row)


def _is_one(obs: Any, space: spaces.Space[Any]) -> bool:
    """Whether this has the structure of one observation, whatever its values."""
    if isinstance(space, spaces.Dict):
        keyed = isinstance(obs, Mapping) or hasattr(obs, "iloc")
        return keyed and all(key in obs and _is_one(obs[key], part) for key, part in space.items())
    if isinstance(space, spaces.Tuple):
        return _is_sequence(obs) and len(obs) == len(space) and all(map(_is_one, _rows(obs), space))
    if isinstance(space, spaces.Sequence):
        return _is_sequence(obs) and all(_is_one(item, space.feature_space) for item in obs)
    if isinstance(space, spaces.OneOf):
        return _is_sequence(obs) and len(obs) == 2 and not _is_sequence(obs[0])
    if isinstance(space, spaces.Graph):
        return isinstance(obs, spaces.GraphInstance)
    if isinstance(space, spaces.Text):
        return isinstance(obs, str)
    return not isinstance(obs, list) if space.shape is None else _axes(obs) == len(space.shape)


def _is_columns(obs: Any, space: spaces.Space[Any]) -> bool:
    """Three tuples of three are three observations. A vector env's parts are arrays."""
    if isinstance(space, spaces.Dict):
        return isinstance(obs, Mapping) and all(key in obs for key in space)
    if not isinstance(space, spaces.Tuple) or not isinstance(obs, tuple) or len(obs) != len(space):
        return False
    return not all(isinstance(item, list | tuple) and _is_one(item, space) for item in obs)


def _zip_columns(obs: Any, space: Any) -> list[Any]:
    keys = list(space) if isinstance(space, spaces.Dict) else range(len(space))
    columns = [split(obs[key], space[key], None) for key in keys]
    if any(column is None for column in columns) or len({len(column or ()) for column in columns}) > 1:
        raise ValueError(f"this is neither one observation of {space} nor a batch of them: {obs!r:.200}")
    rows = zip(*columns, strict=True)
    return [dict(zip(keys, row, strict=True)) for row in rows] if isinstance(space, spaces.Dict) else list(rows)


def as_numpy(obs: Any) -> Any:
    """An observation in the form that an env gives, which is what a feature function expects."""
    if hasattr(obs, "detach"):
        return np.asarray(obs.detach().cpu())[()]
    return obs
