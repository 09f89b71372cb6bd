"""The header of a saved log: JSON that records its spaces, and how its arrays were laid out in columns.

A Parquet file keeps it in its footer, and a CSV file in one cell. It is not a CSV file's row of column names.
"""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.rows import Column, SpaceInfo
from offpol_agents.logs.schema import values
from offpol_agents.system.format_version import check_version
from offpol_gym import __version__, checks

JsonObject = dict[str, Any]

FORMAT_VERSION = 1
_MAX_DIMENSIONS = 32
_DEFAULT_ACTION = {"columns": ["action"], "shape": [], "dtype": "int64"}  # for a header that does not describe it


class SavedArray(NamedTuple):
    """The columns over which one array was laid out, and the shape and dtype of one row of it."""

    columns: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class Header(NamedTuple):
    """What a saved log says about itself."""

    space_info: SpaceInfo
    obs: SavedArray
    action: SavedArray
    info: dict[str, SavedArray]
    run: str | None = None  # an id that the files of one writer share; their episodes go on from one to the next
    part: int = 0  # the file's index among those


def encode(header: Header) -> bytes:
    """Return the header as JSON."""
    space_info = header.space_info
    document = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "obs": _array_to_json(header.obs),
        "action": _array_to_json(header.action),
        "info": {key: _array_to_json(saved) for key, saved in header.info.items()},
        "observation_space": _space_to_json(space_info.observation_space),
        "action_space": _space_to_json(space_info.action_space),
        "observation_names": space_info.observation_names,
        "action_names": space_info.action_names,
        "run": header.run,
        "part": header.part,
    }
    return json.dumps(document, separators=(",", ":")).encode()


def decode(text: bytes, name: str, max_width: int) -> Header:
    """Parse and check a header, which may be damaged.

    Args:
        text: what `encode` gave.
        name: the file's name, for errors.
        max_width: the most numbers that a row of the file can hold. No larger space is built.
    """
    try:
        document = json.loads(text)
        version = document["format_version"]
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise ValueError(f"{name} is damaged: its description can't be read ({error!r:.80})") from None
    check_version(name, version, FORMAT_VERSION)
    try:
        obs = _array_from_json(document["obs"], max_width)
        action = _array_from_json(document.get("action", _DEFAULT_ACTION), max_width)
        space_info = SpaceInfo(
            observation_space=_optional_space_from_json(document["observation_space"], obs.shape),
            action_space=_action_space_from_json(document["action_space"], action),
            observation_names=_names_from_json(document["observation_names"], document["observation_space"]),
            action_names=_names_from_json(document["action_names"], document["action_space"]),
        )
        info = {key: _array_from_json(entry, max_width) for key, entry in document["info"].items()}
        run = None if document["run"] is None else str(document["run"])
        return Header(space_info, obs, action, info, run, checks.integer("part", document["part"]))
    except (ValueError, TypeError, KeyError, AttributeError, AssertionError, OverflowError) as error:
        raise ValueError(f"{name} is damaged: its description makes no sense ({error!r:.120})") from None


def _array_to_json(saved: SavedArray) -> JsonObject:
    return {"columns": saved.columns, "shape": saved.shape, "dtype": saved.dtype.name}


def _array_from_json(entry: JsonObject, max_width: int) -> SavedArray:
    shape = tuple(checks.integer("a size", size, 1) for size in entry["shape"])
    if len(shape) > _MAX_DIMENSIONS or math.prod(shape) > max_width:
        raise ValueError(f"a shape of {shape} does not fit in a row")
    dtype = np.dtype(str(entry["dtype"]))
    if dtype.kind not in "biufmMO":
        raise ValueError(f"no column has the dtype {dtype}")
    return SavedArray(tuple(map(str, entry["columns"])), shape, dtype)


def _names_from_json(names: Sequence[object] | None, space: JsonObject) -> tuple[str, ...] | None:
    if names is None:
        return None
    if (space["kind"], space["n"]) != ("Discrete", len(names)):
        raise ValueError("the names do not fit their space")
    return tuple(map(str, names))


def _space_to_json(space: spaces.Space[Any] | None) -> JsonObject | None:
    if space is None:
        return None
    if isinstance(space, spaces.Discrete):
        return {"kind": "Discrete", "n": int(space.n), "start": int(space.start)}
    if isinstance(space, spaces.Box):
        return {
            "kind": "Box",
            "low": _bounds_to_json(space.low),
            "high": _bounds_to_json(space.high),
            "dtype": str(space.dtype),
        }
    if isinstance(space, spaces.MultiDiscrete):
        return {
            "kind": "MultiDiscrete",
            "n": space.nvec.tolist(),
            "start": space.start.tolist(),
            "dtype": str(space.dtype),
        }
    if isinstance(space, spaces.MultiBinary):
        return {"kind": "MultiBinary", "flat": isinstance(space.n, int)}
    assert isinstance(space, spaces.Tuple)
    return {"kind": "Tuple", "parts": [_space_to_json(part) for part in space]}


def _bounds_to_json(bounds: Column) -> float | list[Any]:
    """Return one number if all the bounds are equal, and otherwise nested lists."""
    return bounds.flat[0].item() if (bounds == bounds.flat[0]).all() else bounds.tolist()


def _action_space_from_json(entry: JsonObject | None, action: SavedArray) -> spaces.Space[Any] | None:
    space = _optional_space_from_json(entry, action.shape)
    continuous = action.dtype.kind == "f"
    if space is None:
        fits = continuous or not action.shape
    else:
        values.check_action_space(space)
        fits = space.shape == action.shape and continuous == isinstance(space, spaces.Box)
    if not fits or not (continuous or action.dtype == np.int64):
        raise ValueError("the actions do not fit their space")
    return space


def _optional_space_from_json(entry: JsonObject | None, shape: tuple[int, ...]) -> spaces.Space[Any] | None:
    return None if entry is None else _space_from_json(entry, shape)


def _space_from_json(entry: JsonObject, shape: tuple[int, ...]) -> spaces.Space[Any]:
    kind = checks.choice("a space", entry["kind"], ["Discrete", "Box", "MultiDiscrete", "MultiBinary", "Tuple"])
    if kind == "Discrete":
        return spaces.Discrete(checks.integer("n", entry["n"], 1), start=int(entry["start"]))
    if kind == "Box":
        low = np.full(shape, entry["low"], entry["dtype"])
        high = np.full(shape, entry["high"], entry["dtype"])
        return spaces.Box(low, high, dtype=entry["dtype"])
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(entry["n"], entry["dtype"], start=entry["start"])
    if kind == "MultiBinary":
        return spaces.MultiBinary(shape[0] if entry["flat"] else shape)
    return spaces.Tuple([_space_from_json(part, ()) for part in entry["parts"]])
