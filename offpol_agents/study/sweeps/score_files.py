"""Read and write results.npz, and the files in parts/ that each hold one job's scores.

A file is checked against the manifest's request before its arrays are unpacked.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from offpol_agents.engine.jobs.job import Scores, bin_edges
from offpol_agents.study.sweeps import manifest
from offpol_agents.study.sweeps.manifest import FORMAT_VERSION, Request
from offpol_agents.study.sweeps.results import CURVE_STATISTICS, RUN_SCORES, Block, BlockMetadata
from offpol_agents.system import atomic_files
from offpol_agents.system.npz_archive import Archive, Shape

_BLOCK_ARRAYS = ("params", "runs", "curves", "edges")  # block i's are stored as "params_i" and so on
_METADATA_FIELDS: dict[str, type] = {
    "role": str,
    "columns": dict,
    "params": list,
    "first_seed": int,
    "sources": list,
    "initial_error": float,
}
_REQUIRED_COLUMNS: dict[str, type] = {"experiment": str, "learner": str, "steps": int, "runs": int}
_EXPERIMENT_COLUMNS = ("env", "metric", "steps", "runs")  # these repeat fields of the request's experiment
_STORED_ROLES = ("sweep", "baseline", "fresh")

_LearnerKey = tuple[str, str]  # the names of an experiment and of a learner


def score_shapes(settings: int, runs: int, steps: int) -> dict[str, Shape]:
    """Return the shape of each array of `Scores`, for so many settings, runs and steps."""
    bins = len(bin_edges(steps)) - 1
    return {"runs": (settings, len(RUN_SCORES), runs), "curves": (settings, len(CURVE_STATISTICS), bins)}


def write_part(path: Path, request: Request, scores: Scores) -> None:
    """Write one job's scores."""
    _write_stamped(path, request, **scores._asdict())


def read_part(path: Path, request: Request, shapes: dict[str, Shape]) -> Scores:
    """Read one job's scores, and raise `ValueError` unless they belong to the request and have these shapes."""
    with Archive(path, "a part of a sweep") as archive:
        _check_stamp(archive, path, request)
        return Scores(**archive.read(shapes))


def write_results(path: Path, request: Request, blocks: Sequence[Block]) -> None:
    """Write the scores of a whole sweep."""
    arrays = {f"{name}_{index}": getattr(block, name) for index, block in enumerate(blocks) for name in _BLOCK_ARRAYS}
    metadata = json.dumps([block.metadata for block in blocks])
    _write_stamped(path, request, format_version=FORMAT_VERSION, groups=metadata, **arrays)


def read_results(path: Path, request: Request) -> list[Block]:
    """Read the scores of a whole sweep, and raise `ValueError` if they are damaged or are not the request's."""
    with Archive(path, "a sweep's results") as archive:
        archive.version(FORMAT_VERSION)
        _check_stamp(archive, path, request)
        all_metadata = _read_metadata(archive)
        setting_counts = [archive.shape(f"params_{index}", 2)[0] for index in range(len(all_metadata))]
        if not _sizes_match(request, all_metadata, setting_counts):
            raise _mismatch_error(path)
        shapes = {
            f"{name}_{index}": shape
            for index, metadata in enumerate(all_metadata)
            for name, shape in _block_shapes(metadata, setting_counts[index]).items()
        }
        arrays = archive.read(shapes)
    blocks = [
        Block(metadata, **{name: arrays[f"{name}_{index}"] for name in _BLOCK_ARRAYS})
        for index, metadata in enumerate(all_metadata)
    ]
    if not _grids_match(request, blocks):
        raise _mismatch_error(path)
    return blocks


def _write_stamped(path: Path, request: Request, **arrays: Any) -> None:
    with atomic_files.atomic(path) as file:
        np.savez(file, stamp=json.dumps(manifest.stamp(request, path.name)), **arrays)


def _mismatch_error(path: Path) -> ValueError:
    return ValueError(f"{path} does not match manifest.json: one of the two is damaged or from another sweep")


def _check_stamp(archive: Archive, path: Path, request: Request) -> None:
    """A file with no stamp passes, since release 0.1 wrote none."""
    if "stamp" in archive.entries and archive.json("stamp") != manifest.stamp(request, path.name):
        raise _mismatch_error(path)


def _read_metadata(archive: Archive) -> list[BlockMetadata]:
    all_metadata = archive.json("groups")
    if not isinstance(all_metadata, list) or not all_metadata:
        raise archive.damaged("groups")
    try:
        for metadata in all_metadata:
            manifest.require_fields(metadata, _METADATA_FIELDS)
            manifest.require_fields(metadata["columns"], _REQUIRED_COLUMNS)
            if metadata["role"] not in _STORED_ROLES or not all(isinstance(name, str) for name in metadata["params"]):
                raise KeyError("groups")
    except KeyError as error:
        raise archive.damaged(error.args[0]) from None
    return all_metadata


def _block_shapes(metadata: BlockMetadata, settings: int) -> dict[str, Shape]:
    columns = metadata["columns"]
    return {
        **score_shapes(settings, columns["runs"], columns["steps"]),
        "params": (settings, len(metadata["params"])),
        "edges": bin_edges(columns["steps"]).shape,
    }


def _learner_key(metadata: BlockMetadata) -> _LearnerKey:
    return metadata["columns"]["experiment"], metadata["columns"]["learner"]


def _requested_grids(request: Request) -> dict[_LearnerKey, dict[str, Any]]:
    return {
        (experiment["name"], learner["learner"]): learner["grid"]
        for experiment in request["experiments"]
        for learner in experiment["learners"]
    }


def _sizes_match(request: Request, all_metadata: list[BlockMetadata], setting_counts: list[int]) -> bool:
    """Whether blocks with this metadata, and these numbers of settings, are what the request would produce."""
    expected_columns = {
        experiment["name"]: [experiment[name] for name in _EXPERIMENT_COLUMNS] for experiment in request["experiments"]
    }
    expected_counts = {key: manifest.count_settings(grid) for key, grid in _requested_grids(request).items()}
    total_rows = sum(expected_counts.values())
    actual_counts: Counter[_LearnerKey] = Counter()
    for metadata, count in zip(all_metadata, setting_counts, strict=True):
        columns = metadata["columns"]
        source_rows = metadata["sources"]
        if [columns.get(name) for name in _EXPERIMENT_COLUMNS] != expected_columns.get(columns["experiment"]):
            return False
        if not 0 < count <= total_rows:
            return False
        if len(source_rows) != (count if metadata["role"] == "fresh" else 0):
            return False
        if not all(isinstance(row, int) and 0 <= row < total_rows for row in source_rows):
            return False
        if metadata["role"] == "sweep":
            actual_counts[_learner_key(metadata)] += count
    return dict(actual_counts) == expected_counts


def _grids_match(request: Request, blocks: list[Block]) -> bool:
    """Whether each parameter took exactly the values that the request lists for it."""
    values_taken: dict[tuple[_LearnerKey, str], list[object]] = defaultdict(list)
    for block in blocks:
        if block.metadata["role"] != "sweep":
            continue
        numbers = {name: np.unique(column).tolist() for name, column in block.parameter_columns.items()}
        options = {name: [value] for name, value in block.metadata["columns"].items()}
        for name, values in (numbers | options).items():
            values_taken[_learner_key(block.metadata), name] += manifest.as_json(values)

    for key, grid in _requested_grids(request).items():
        for name, requested in grid.items():
            if not isinstance(requested, list):  # a default
                continue
            taken = values_taken[key, name]
            if any(value not in requested for value in taken) or any(value not in taken for value in requested):
                return False
    return True
