"""What a saved log says about itself."""

import json
import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.rows import Meaning
from offpol_agents.logs.schema import values
from offpol_agents.system.atomic_files import check_version
from offpol_gym import __version__, checks

FORMAT_VERSION = 1
_MOST_DIMENSIONS = 32
_ONE_INTEGER = {"columns": ["action"], "shape": [], "dtype": "int64"}  # the action, where a header does not say


class Field(NamedTuple):
    """How one array was laid out in columns."""

    columns: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class Header(NamedTuple):
    meaning: Meaning
    obs: Field
    action: Field
    info: dict[str, Field]
    run: str | None = None  # shared by the files of one writer, whose episodes go on from one to the next
    part: int = 0  # the file's place among them


def encode(header: Header) -> bytes:
    meaning = header.meaning
    described = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "obs": _field_to_json(header.obs),
        "action": _field_to_json(header.action),
        "info": {name: _field_to_json(field) for name, field in header.info.items()},
        "observation_space": _space_to_json(meaning.observation_space),
        "action_space": _space_to_json(meaning.action_space),
        "observation_names": meaning.observation_names,
        "action_names": meaning.action_names,
        "run": header.run,
        "part": header.part,
    }
    return json.dumps(described, separators=(",", ":")).encode()


def decode(text: bytes, name: str, widest: int) -> Header:
    """`widest` is the most numbers that a row of the file can hold. No larger space is built."""
    try:
        described = json.loads(text)
        version = described["format_version"]
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise ValueError(f"{name} is damaged: its description can't be read ({error!r:.80})") from None
    check_version(name, version, FORMAT_VERSION)
    try:
        obs = _field(described["obs"], widest)
        action = _field(described.get("action", _ONE_INTEGER), widest)
        meaning = Meaning(
            observation_space=_space(described["observation_space"], obs.shape),
            action_space=_action_space(described["action_space"], action),
            observation_names=_names(described["observation_names"], described["observation_space"]),
            action_names=_names(described["action_names"], described["action_space"]),
        )
        info = {key: _field(field, widest) for key, field in described["info"].items()}
        run = None if described["run"] is None else str(described["run"])
        return Header(meaning, obs, action, info, run, checks.integer("part", described["part"]))
    except (ValueError, TypeError, KeyError, AttributeError, AssertionError, OverflowError) as error:
        raise ValueError(f"{name} is damaged: its description makes no sense ({error!r:.120})") from None


def _field_to_json(field: Field) -> dict[str, Any]:
    return {"columns": field.columns, "shape": field.shape, "dtype": field.dtype.name}


def _field(described: dict[str, Any], widest: int) -> Field:
    shape = tuple(checks.integer("a size", size, 1) for size in described["shape"])
    if len(shape) > _MOST_DIMENSIONS or math.prod(shape) > widest:
        raise ValueError(f"a shape of {shape} does not fit in a row")
    dtype = np.dtype(str(described["dtype"]))
    if dtype.kind not in "biufmMO":
        raise ValueError(f"no column has the dtype {dtype}")
    return Field(tuple(map(str, described["columns"])), shape, dtype)


def _names(names: Any, space: Any) -> tuple[str, ...] | None:
    if names is not None and (space["kind"], space["n"]) != ("Discrete", len(names)):
        raise ValueError("the names do not fit their space")
    return None if names is None else tuple(map(str, names))


def _space_to_json(space: Any) -> dict[str, Any] | None:
    if isinstance(space, spaces.Discrete):
        return {"kind": "Discrete", "n": int(space.n), "start": int(space.start)}
    if isinstance(space, spaces.Box):
        return {"kind": "Box", "low": _brief(space.low), "high": _brief(space.high), "dtype": str(space.dtype)}
    if isinstance(space, spaces.MultiDiscrete):
        return {
            "kind": "MultiDiscrete",
            "n": space.nvec.tolist(),
            "start": space.start.tolist(),
            "dtype": str(space.dtype),
        }
    if isinstance(space, spaces.MultiBinary):
        return {"kind": "MultiBinary", "flat": isinstance(space.n, int)}
    return None if space is None else {"kind": "Tuple", "parts": [_space_to_json(part) for part in space]}


def _brief(bounds: Any) -> Any:
    return bounds.flat[0].item() if (bounds == bounds.flat[0]).all() else bounds.tolist()


def _discrete(described: dict[str, Any]) -> spaces.Discrete:
    return spaces.Discrete(checks.integer("n", described["n"], 1), start=int(described["start"]))


def _action_space(described: dict[str, Any] | None, field: Field) -> Any:
    space = _space(described, field.shape)
    continuous = field.dtype.kind == "f"
    if space is None:
        fits = continuous or not field.shape
    else:
        fits = values.action_space(space).shape == field.shape and continuous == isinstance(space, spaces.Box)
    if not fits or not (continuous or field.dtype == np.int64):
        raise ValueError("the actions do not fit their space")
    return space


def _space(described: dict[str, Any] | None, shape: tuple[int, ...]) -> Any:
    if described is None:
        return None
    kind = checks.choice("a space", described["kind"], ["Discrete", "Box", "MultiDiscrete", "MultiBinary", "Tuple"])
    if kind == "Discrete":
        return _discrete(described)
    if kind == "Box":
        low, high = (np.full(shape, described[bound], described["dtype"]) for bound in ("low", "high"))
        return spaces.Box(low, high, dtype=described["dtype"])
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(described["n"], described["dtype"], start=described["start"])
    if kind == "MultiBinary":
        return spaces.MultiBinary(shape[0] if described["flat"] else shape)
    return spaces.Tuple([_space(part, ()) for part in described["parts"]])
