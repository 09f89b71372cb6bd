"""Write and read a saved learner's `.npz` file. docs/formats.md describes its arrays."""

import contextlib
import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.diagnostics.value_bounds import NUM_EXTREMES
from offpol_agents.rules import State
from offpol_agents.system import atomic_files
from offpol_agents.system.npz_archive import Archive, Shape
from offpol_gym import checks
from offpol_gym.tabular.tables import MAX_STATES

FORMAT_VERSION = 2
PREVIOUS_STEP_KEYS = ("gamma", "rho", "pi")  # the arrays that hold a stream's previous signals
_MAX_SCALE_ROWS = 64  # an active set may have these beside the d features

Header = dict[str, Any]  # a JSON object: the whole header, or a part of it
Arrays = dict[str, NDArray[Any]]  # by their keys in the file


class Snapshot(NamedTuple):
    """A learner's whole state as plain data, laid out as in the file."""

    header: Header
    arrays: Arrays
    origin: str | os.PathLike[str] = "the earlier training"  # for messages


class Expected(NamedTuple):
    """What a file must match in order to be loaded into a learner. None matches anything."""

    learner: str  # the method's name
    shape: tuple[int, int] | None  # (K, d)
    features: Shape | None  # the shape of the task's feature table


def array_key(field: str) -> str:
    """The key for a field of a rule's state. A rule's extra fields are marked, so they can't clash with other keys."""
    return field if field in State._fields else f"own.{field}."


def write(path: str | os.PathLike[str], snapshot: Snapshot) -> None:
    """Write a snapshot to a file, atomically."""
    header = json.dumps(snapshot.header)
    entries: dict[str, Any] = {"format_version": FORMAT_VERSION, "header": header, **snapshot.arrays}
    with atomic_files.atomic(path) as file:
        np.savez(file, **entries)


@contextlib.contextmanager
def reporting_damage(origin: str | os.PathLike[str]) -> Iterator[None]:
    """Turn any error that a malformed snapshot causes inside the block into a `ValueError` that names the file."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError, OverflowError) as error:
        if str(error).startswith(str(origin)):
            raise
        raise ValueError(f"{origin} is damaged or not a saved learner: bad or missing {error!s:.200}") from None


def read(path: str | os.PathLike[str], expected: Expected) -> Snapshot:
    """Read a file of any format version. Only the header is unpacked until every array's shape is known to be right."""
    with Archive(path, "a saved learner") as archive, reporting_damage(path):
        version = archive.version(FORMAT_VERSION)
        header = archive.json("header")
        shape = archive.shape("weights", 2)
        check_matches(path, header["learner"], shape, expected)
        if version == 1:
            header = _upgrade_version_1(header, archive)
        count, size = shape
        shapes = _array_shapes(header, count, size)
        may_have_task = expected.features or not expected.shape  # a learner with no env yet may get a task later
        if header["task"] and may_have_task:
            stored_shape = archive.shape("features", 2)
            shapes["features"] = expected.features or (min(stored_shape[0], MAX_STATES), size)
            if stored_shape != shapes["features"]:
                raise other_features_error(path)
        if not count or not size:
            raise archive.damaged("weights")
        return Snapshot(header, archive.read(shapes), path)


def check_matches(origin: str | os.PathLike[str], learner: object, shape: Shape, expected: Expected) -> None:
    """Raise unless a file was saved by the expected method, with weights of the expected shape.

    Args:
        origin: the file, for messages.
        learner: the method's name in its header.
        shape: that of its weights.
        expected: what they must be.
    """
    if learner != expected.learner:
        raise ValueError(f"{origin} was saved by {learner!s:.100}, and this learner is {expected.learner}")
    if expected.shape not in (None, shape):
        raise ValueError(f"{origin} holds weights of shape {shape}, and this learner's are {expected.shape}")


def other_features_error(origin: str | os.PathLike[str]) -> ValueError:
    """The error for a file whose weights are for other features than the learner's."""
    return ValueError(
        f"{origin} was learned with other features (another feature_seed or coder?), so it does not apply"
    )


def _upgrade_version_1(header: Header, archive: Archive) -> Header:
    """Turn a header of version 1 into one of version 2. Version 1 has the same arrays, all dense, but lists none."""
    streams = []
    for entry in header["streams"]:
        in_episode = "b" in entry
        added: Header = {
            "vectors": ["z", "z_b"] if in_episode else [],
            "numbers": ["followon", "memo"] if in_episode else [],
            "peaks": [],
            "age": int(in_episode),
            "held": None,
            "active": None,
        }
        streams.append({**entry, **added})
    is_least_squares = "alpha" not in header["params"]
    return header | {
        "task": "features" in archive.entries,
        "question": None,
        "coder": None,
        "vectors": ["h"],
        "numbers": [],
        "scaled": {},
        "probes": 0,
        "sums": {"form": "dense", "units": False} if is_least_squares else None,
        "extremes": False,
        "streams": streams,
    }


def _array_shapes(header: Header, count: int, size: int) -> dict[str, Shape]:
    """The key and the shape of each array that the header calls for."""
    shapes: dict[str, Shape] = {"weights": (count, size), "diverged": (count,)}
    shapes |= {array_key(name): (count, size) for name in header["vectors"]}
    shapes |= {array_key(name): (count, 1) for name in header["numbers"]}
    shapes |= {f"{array_key(name)}_probes": (count, header["probes"]) for name in header["scaled"]}
    if header["extremes"]:
        shapes["extremes"] = (NUM_EXTREMES, count)
    if sums := header["sums"]:
        if sums["units"]:
            shapes["units"] = (size,)
        if sums["form"] == "dense":
            shapes["A"] = (count, size, size)
        elif sums["form"] == "sparse":
            num_entries = checks.integer("entries", sums["entries"], 0, count * size**2)
            shapes |= {"A_values": (num_entries,), "A_places": (3, num_entries)}
    for entry in header["streams"]:
        index = checks.integer("index", entry["index"])
        shapes |= {f"{name}_{index}": shape for name, shape in _stream_shapes(entry, count, size).items()}
    return shapes


def _stream_shapes(entry: Header, count: int, size: int) -> dict[str, Shape]:
    """Likewise for one stream's entry, with keys that still lack the stream's index."""
    shapes: dict[str, Shape] = {}
    trace_length = size
    if entry["held"] is not None:  # the size of the active set
        trace_length = checks.integer("held", entry["held"], 0, size + _MAX_SCALE_ROWS)
        shapes["held"] = shapes["recent"] = (trace_length,)
    shapes |= {array_key(name): (count, trace_length) for name in entry["vectors"]}
    shapes |= {f"{array_key(name)}_peak": (count, trace_length) for name in entry["peaks"]}
    shapes |= {array_key(name): (count, 1) for name in entry["numbers"]}
    if "b" in entry:
        shapes |= dict.fromkeys(PREVIOUS_STEP_KEYS, (count, 1))
    if "state" in entry:
        shapes |= {"x": (size,), "interest": (count,)}
        if entry["active"] is not None:  # the length of a sparse x
            shapes["x"] = shapes["x_indices"] = (checks.integer("active", entry["active"], 0, size),)
    return shapes
