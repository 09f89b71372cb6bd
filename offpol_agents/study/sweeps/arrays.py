"""results.npz and the files in parts/. Each is checked against the request before it is unpacked."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from offpol_agents.engine.jobs.job import Scores, bin_edges
from offpol_agents.study.sweeps import manifest
from offpol_agents.study.sweeps.manifest import FORMAT_VERSION, Request
from offpol_agents.study.sweeps.results import Block
from offpol_agents.system import atomic_files
from offpol_agents.system.npz_archive import Archive, Shape

_GROUP = {"role": str, "columns": dict, "params": list, "first_seed": int, "sources": list, "initial_error": float}
_SHARED = ("env", "metric", "steps", "runs")  # columns that repeat the experiment's fields
_ROLES = ("sweep", "baseline", "fresh")


def score_shapes(settings: int, runs: int, steps: int) -> dict[str, Shape]:
    return {"runs": (settings, 3, runs), "curves": (settings, 2, len(bin_edges(steps)) - 1)}


def _write(path: Path, request: Request, **arrays: Any) -> None:
    with atomic_files.atomic(path) as file:
        np.savez(file, stamp=json.dumps(manifest.stamp(request, path.name)), **arrays)


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} does not answer the request in manifest.json: one of the two is damaged or from another sweep"
    )


def _check_stamp(archive: Archive, path: Path, request: Request) -> None:
    """Release 0.1 wrote no stamp."""
    if "stamp" in archive.entries and archive.json("stamp") != manifest.stamp(request, path.name):
        raise _foreign(path)


def write_part(path: Path, request: Request, scores: Scores) -> None:
    _write(path, request, **scores._asdict())


def read_part(path: Path, request: Request, shapes: dict[str, Shape]) -> Scores:
    with Archive(path, "a part of a sweep") as archive:
        _check_stamp(archive, path, request)
        return Scores(**archive.read(shapes))


def write_results(path: Path, request: Request, blocks: Sequence[Block]) -> None:
    arrays = {f"{name}_{i}": getattr(block, name) for i, block in enumerate(blocks) for name in Block._fields[1:]}
    _write(path, request, format_version=FORMAT_VERSION, groups=json.dumps([b.about for b in blocks]), **arrays)


def read_results(path: Path, request: Request) -> list[Block]:
    with Archive(path, "a sweep's results") as archive:
        archive.version(FORMAT_VERSION)
        _check_stamp(archive, path, request)
        groups = _read_groups(archive)
        counts = [archive.shape(f"params_{i}", 2)[0] for i in range(len(groups))]
        if not _fits(request, groups, counts):
            raise _foreign(path)
        shapes: dict[str, Shape] = {}
        for i, (about, count) in enumerate(zip(groups, counts, strict=True)):
            own = score_shapes(count, about["columns"]["runs"], about["columns"]["steps"])
            own |= {"params": (count, len(about["params"])), "edges": (own["curves"][2] + 1,)}
            shapes |= {f"{name}_{i}": shape for name, shape in own.items()}
        arrays = archive.read(shapes)
    blocks = [Block(about, *(arrays[f"{name}_{i}"] for name in Block._fields[1:])) for i, about in enumerate(groups)]
    if not _same_grids(request, blocks):
        raise _foreign(path)
    return blocks


def _read_groups(archive: Archive) -> list[dict[str, Any]]:
    groups = archive.json("groups")
    if not isinstance(groups, list) or not groups:
        raise archive.damaged("groups")
    try:
        for about in groups:
            manifest.require_fields(about, _GROUP)
            manifest.require_fields(about["columns"], {"experiment": str, "learner": str, "steps": int, "runs": int})
            if about["role"] not in _ROLES or not all(isinstance(name, str) for name in about["params"]):
                raise KeyError("groups")
    except KeyError as error:
        raise archive.damaged(error.args[0]) from None
    return groups


def _learner_of(about: dict[str, Any]) -> tuple[str, str]:
    return about["columns"]["experiment"], about["columns"]["learner"]


def _requested(request: Request) -> dict[tuple[str, str], dict[str, Any]]:
    return {(e["name"], learner["learner"]): learner for e in request["experiments"] for learner in e["learners"]}


def _fits(request: Request, groups: list[dict[str, Any]], counts: list[int]) -> bool:
    """Whether these groups, with these numbers of settings, are what the request would give."""
    shared = {e["name"]: [e[name] for name in _SHARED] for e in request["experiments"]}
    expected = {key: manifest.settings_in(learner) for key, learner in _requested(request).items()}
    rows = sum(expected.values())
    swept: Counter[tuple[str, str]] = Counter()
    for about, count in zip(groups, counts, strict=True):
        columns, sources = about["columns"], about["sources"]
        if [columns.get(name) for name in _SHARED] != shared.get(columns["experiment"]) or not 0 < count <= rows:
            return False
        if len(sources) != (count if about["role"] == "fresh" else 0):
            return False
        if not all(isinstance(row, int) and 0 <= row < rows for row in sources):
            return False
        if about["role"] == "sweep":
            swept[_learner_of(about)] += count
    return dict(swept) == expected


def _same_grids(request: Request, blocks: list[Block]) -> bool:
    """Whether each parameter took the values that were listed for it, spelled as the manifest spells them."""
    taken: dict[tuple[tuple[str, str], str], list[Any]] = defaultdict(list)
    for block in (block for block in blocks if block.about["role"] == "sweep"):
        numbers = {
            name: np.unique(column).tolist() for name, column in zip(block.about["params"], block.params.T, strict=True)
        }
        options = {name: [value] for name, value in block.about["columns"].items()}
        for name, values in (numbers | options).items():
            taken[_learner_of(block.about), name] += json.loads(json.dumps(values), parse_constant=str)
    return all(
        all(value in values for value in taken[key, name]) and all(value in taken[key, name] for value in values)
        for key, learner in _requested(request).items()
        for name, values in learner["grid"].items()
        if isinstance(values, list)
    )
