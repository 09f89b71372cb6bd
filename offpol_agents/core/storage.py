"""A learner's `.npz` file. docs/formats.md describes it."""

import contextlib
import json
import os
import warnings
from collections.abc import Iterator
from dataclasses import astuple
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import offpol_gym
from offpol_agents.core import files
from offpol_agents.core.monitors import MismatchTest
from offpol_agents.features import OneHot
from offpol_agents.rules import Params
from offpol_gym.checks import Array

if TYPE_CHECKING:
    from offpol_agents.core.learner import Learner, Stream

FORMAT_VERSION = 1
_SCHEDULE = "schedule"  # stands for a function, which can't be stored without pickle
_TRACES = ("z", "z_b", "followon", "memo")
_PREVIOUS = ("gamma", "rho", "pi")


class Saved(NamedTuple):
    path: str | os.PathLike[str]
    header: dict[str, Any]
    arrays: dict[str, Any]


def _stored_params(learner: "Learner") -> dict[str, Any]:
    return {name: _SCHEDULE if callable(value) else value for name, value in learner.params.items()}


def snapshot(learner: "Learner", path: str | os.PathLike[str]) -> Saved:
    arrays: dict[str, Any] = {"weights": learner.weights, "h": learner._h, "diverged": learner._lost}
    if learner._matrix is not None:
        arrays["A"] = learner._matrix
    if learner.task is not None:
        arrays["features"] = learner.task.features
    streams = []
    for index, stream in learner._streams.items():
        entry: dict[str, Any] = {"index": index}
        if stream.traces is not None:
            entry["b"] = stream.previous[3]
            values = (*stream.traces, *stream.previous[:3])
            arrays.update({f"{name}_{index}": v for name, v in zip(_TRACES + _PREVIOUS, values, strict=True)})
        if stream.position is not None:
            arrays[f"x_{index}"], arrays[f"interest_{index}"], *rest = stream.position
            entry |= zip(("behavior", "targets", "state"), rest, strict=True)
        streams.append(entry)
    header = {
        "learner": learner.name,
        "package_version": offpol_gym.__version__,
        "params": _stored_params(learner),
        "predictions": learner.prediction_names,
        "observation_shape": learner._observation_shape,
        "one_hot": astuple(learner._features) if isinstance(learner._features, OneHot) else None,
        "steps": learner.steps,
        "streams": streams,
        "mismatch_test": learner._mismatch.to_json(),
    }
    return Saved(path, header, arrays)


def save(learner: "Learner", path: str | os.PathLike[str]) -> None:
    _, header, arrays = snapshot(learner, path)
    with files.atomic(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, header=json.dumps(header), **arrays)


@contextlib.contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged or not a saved learner: bad or missing {error}") from None


def read(path: str | os.PathLike[str]) -> Saved:
    arrays = files.read_arrays(path)
    with _reading(path):
        files.check_version(path, int(arrays["format_version"]), FORMAT_VERSION)
        header = json.loads(str(arrays["header"]))
        return Saved(path, {**header, "params": {**header["params"]}}, arrays)


def restore(learner: "Learner", saved: Saved) -> None:
    """Check and build everything first, so that a bad file leaves the learner as it was."""
    path, header, arrays = saved
    with _reading(path):
        _check_fit(learner, header, arrays, path)
        count, size = shape = arrays["weights"].shape
        lost = _take(arrays, "diverged", (count,)).astype(bool)
        solves = learner._method.least_squares
        streams = {entry["index"]: _stream(entry, arrays, count, size) for entry in header["streams"]}
        own_shape = learner._observation_shape
        kept = _stored_params(learner)
        params = {**header["params"]}
        if _SCHEDULE in (kept.get("alpha"), params.get("alpha")):
            params["alpha"] = learner.params["alpha"]
        restored = {
            "_shape": shape,
            "_w": np.where(lost[:, None], np.nan, np.zeros(shape) if solves else _take(arrays, "weights", shape)),
            "_h": _take(arrays, "h", shape),
            "_lost": lost,
            "_matrix": _take(arrays, "A", (count, size, size)) if solves else None,
            "_solution": None,
            "_observation_shape": header["observation_shape"] if own_shape is None else own_shape,
            "_params": Params(**learner._method.parameters(params, learner.task)),
            "_streams": streams | _elsewhere(learner, streams),
            "_mismatch": MismatchTest.from_json(header["mismatch_test"]),
            "steps": int(header["steps"]),
        }
        changes = [
            f"{name} is {value!r} in the file and {kept[name]!r} here; using "
            + ("the one given here" if _SCHEDULE in (value, kept[name]) else "the file's")
            for name, value in header["params"].items()
            if value != kept[name]
        ]
    if changes:
        warnings.warn(f"{path}: {'. '.join(changes)}", stacklevel=3)
    vars(learner).update(restored)


def _elsewhere(learner: "Learner", saved: dict[int, "Stream"]) -> dict[int, "Stream"]:
    """Envs that are known to stand somewhere else than in the file go on from there, without its traces."""
    moved = {}
    for index, own in learner._streams.items():
        here, there = own.position, saved[index].position if index in saved else None
        if here and not (there and here.state == there.state and np.array_equal(here.x, there.x)):
            moved[index] = type(own)(position=here)
    return moved


def _check_fit(learner: "Learner", header: dict[str, Any], arrays: dict[str, Any], path: Any) -> None:
    if header["learner"] != learner.name:
        raise ValueError(f"{path} was saved by {header['learner']}, and this learner is {learner.name}")
    shape = arrays["weights"].shape
    if len(shape) != 2 or learner._shape not in (None, shape):
        raise ValueError(f"{path} holds weights of shape {shape}, and this learner's are {learner._shape}")
    names = learner.prediction_names
    if names and (len(names) != shape[0] or tuple(header["predictions"] or names) != names):
        raise ValueError(f"{path} holds the predictions {header['predictions']}, and this learner has {list(names)}")
    if learner.task is not None and "features" in arrays:
        saved, features = arrays["features"], learner.task.features
        if saved.shape != features.shape or not np.allclose(saved, features, rtol=1e-9, atol=1e-12):
            raise ValueError(f"{path} was learned with other features (another feature_seed?), so it does not apply")


def _take(arrays: dict[str, Any], name: str, shape: tuple[int, ...]) -> Array:
    if arrays[name].shape != shape or arrays[name].dtype.kind not in "fb":
        raise KeyError(name)
    return arrays[name].astype(np.float64)


def _stream(entry: dict[str, Any], arrays: dict[str, Any], count: int, size: int) -> "Stream":
    from offpol_agents.core.learner import Position, Stream

    stream, index = Stream(), entry["index"]
    if "b" in entry:
        shapes = [(count, size)] * 2 + [(count, 1)] * 5
        values = [_take(arrays, f"{name}_{index}", s) for name, s in zip(_TRACES + _PREVIOUS, shapes, strict=True)]
        stream.traces, stream.previous = tuple(values[:4]), (*values[4:], float(entry["b"]), 0.0)
    if "state" in entry:
        x, interest = _take(arrays, f"x_{index}", (size,)), _take(arrays, f"interest_{index}", (count,))
        stream.position = Position(x, interest, list(entry["behavior"]), list(entry["targets"]), int(entry["state"]))
    return stream
