"""A snapshot as an `.npz` file. docs/formats.md describes it."""

import contextlib
import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.diagnostics.value_bounds import EXTREMES
from offpol_agents.rules import State
from offpol_agents.system import atomic_files
from offpol_agents.system.npz_archive import Archive, Shape
from offpol_gym import checks
from offpol_gym.tabular.tables import MAX_STATES

FORMAT_VERSION = 2
PREVIOUS = ("gamma", "rho", "pi")


class Snapshot(NamedTuple):
    """All that a learner has learned, as plain data."""

    header: dict[str, Any]
    arrays: dict[str, Any]
    origin: str | os.PathLike[str] = "the earlier training"  # for messages


class Expected(NamedTuple):
    """What a learner already knows about a file that would fit it."""

    learner: str
    shape: tuple[int, int] | None
    features: Shape | None  # of its task's table


def key(field: str) -> str:
    """The name of a field's array. A rule's own fields can't clash with ours."""
    return field if field in State._fields else f"own.{field}."


def write(path: str | os.PathLike[str], snapshot: Snapshot) -> None:
    with atomic_files.atomic(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, header=json.dumps(snapshot.header), **snapshot.arrays)


@contextlib.contextmanager
def interpreting(origin: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever a strange header causes into one clear error."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError, OverflowError) as error:
        if str(error).startswith(str(origin)):
            raise
        raise ValueError(f"{origin} is damaged or not a saved learner: bad or missing {error!s:.200}") from None


def read(path: str | os.PathLike[str], expected: Expected) -> Snapshot:
    """Nothing but the header is unpacked until every array is known to have the right shape."""
    with Archive(path, "a saved learner") as archive, interpreting(path):
        version, header = archive.version(FORMAT_VERSION), archive.json("header")
        count, size = shape = archive.shape("weights", 2)
        check_fit(path, header["learner"], shape, expected)
        if version == 1:
            header = _from_version_1(header, archive)
        shapes = _shapes(header, count, size)
        if header["task"] and (expected.features or not expected.shape):  # a learner with no env may get a task later
            shapes["features"] = expected.features or (min(archive.shape("features", 2)[0], MAX_STATES), size)
            if archive.shape("features", 2) != shapes["features"]:
                raise other_features(path)
        if not count or not size:
            raise archive.damaged("weights")
        return Snapshot(header, archive.read(shapes), path)


def check_fit(origin: str | os.PathLike[str], learner: Any, shape: Shape, expected: Expected) -> None:
    if learner != expected.learner:
        raise ValueError(f"{origin} was saved by {learner!s:.100}, and this learner is {expected.learner}")
    if expected.shape not in (None, shape):
        raise ValueError(f"{origin} holds weights of shape {shape}, and this learner's are {expected.shape}")


def other_features(origin: str | os.PathLike[str]) -> ValueError:
    return ValueError(
        f"{origin} was learned with other features (another feature_seed or coder?), so it does not apply"
    )


def _from_version_1(header: dict[str, Any], archive: Archive) -> dict[str, Any]:
    """Version 1 has the same arrays, all dense. Its header did not list them."""
    streams = []
    for entry in header["streams"]:
        started = "b" in entry
        listed = {"vectors": ["z", "z_b"] * started, "numbers": ["followon", "memo"] * started, "peaks": []}
        streams.append({**entry, **listed, "age": int(started), "held": None, "active": None})
    dense = "alpha" not in header["params"]
    return header | {
        "task": "features" in archive.entries,
        "question": None,
        "coder": None,
        "vectors": ["h"],
        "numbers": [],
        "scaled": {},
        "probes": 0,
        "sums": {"form": "dense", "units": False} if dense else None,
        "extremes": False,
        "streams": streams,
    }


def _shapes(header: dict[str, Any], count: int, size: int) -> dict[str, Shape]:
    shapes: dict[str, Shape] = {"weights": (count, size), "diverged": (count,)}
    shapes |= {key(name): (count, size) for name in header["vectors"]}
    shapes |= {key(name): (count, 1) for name in header["numbers"]}
    shapes |= {f"{key(name)}_probes": (count, header["probes"]) for name in header["scaled"]}
    if header["extremes"]:
        shapes["extremes"] = (EXTREMES, count)
    if sums := header["sums"]:
        if sums["units"]:
            shapes["units"] = (size,)
        if sums["form"] == "dense":
            shapes["A"] = (count, size, size)
        elif sums["form"] == "sparse":
            entries = checks.integer("entries", sums["entries"], 0, count * size**2)
            shapes |= {"A_values": (entries,), "A_places": (3, entries)}
    for entry in header["streams"]:
        index = checks.integer("index", entry["index"])
        shapes |= {f"{name}_{index}": shape for name, shape in _stream_shapes(entry, count, size).items()}
    return shapes


def _stream_shapes(entry: dict[str, Any], count: int, size: int) -> dict[str, Shape]:
    shapes: dict[str, Shape] = {}
    rows = size
    if entry["held"] is not None:
        rows = checks.integer("held", entry["held"], 0, size + 64)
        shapes["held"] = shapes["recent"] = (rows,)
    shapes |= {key(name): (count, rows) for name in entry["vectors"]}
    shapes |= {f"{key(name)}_peak": (count, rows) for name in entry["peaks"]}
    shapes |= {key(name): (count, 1) for name in entry["numbers"]}
    if "b" in entry:
        shapes |= dict.fromkeys(PREVIOUS, (count, 1))
    if "state" in entry:
        shapes |= {"x": (size,), "interest": (count,)}
        if entry["active"] is not None:
            shapes["x"] = shapes["x_indices"] = (checks.integer("active", entry["active"], 0, size),)
    return shapes
