"""Read and write added.npz: the runs that a study adds to the settings whose comparisons are still undecided."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from offpol_agents.study.sweeps import manifest
from offpol_agents.study.sweeps.manifest import Request
from offpol_agents.study.sweeps.results import ADDED_COLUMNS, Block, Results
from offpol_agents.system import atomic_files
from offpol_agents.system.npz_archive import Archive
from offpol_gym.checks import Array

FORMAT_VERSION = 1
NAME = "added.npz"
_SOURCE = ADDED_COLUMNS.index("source")
_SEED = ADDED_COLUMNS.index("seed")


def to_array(blocks: Sequence[Block]) -> Array:
    """Convert blocks of added runs to an array with `ADDED_COLUMNS`, and a row for each run of each setting."""
    tables = [np.empty((0, len(ADDED_COLUMNS)))]
    for block in blocks:
        seeds = block.seeds
        for source_row, scores in zip(block.metadata["sources"], block.runs, strict=True):
            tables.append(np.column_stack([np.full(len(seeds), source_row), seeds, *scores]))
    return np.concatenate(tables)


def write(path: Path, request: Request, runs: Array) -> None:
    """Write an array from `to_array`, stamped with the study's request."""
    with atomic_files.atomic(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, stamp=json.dumps(manifest.stamp(request, NAME)), runs=runs)


def read(path: Path, results: Results) -> Array:
    """Read the runs that were added to these results, and raise `ValueError` if they are damaged or another study's."""
    request = results.manifest["request"]
    with Archive(path, "a study's added runs") as archive:
        archive.version(FORMAT_VERSION)
        if archive.json("stamp") != manifest.stamp(request, NAME):
            raise ValueError(f"{path} does not match manifest.json: it is from another study")
        num_rows, _ = archive.shape("runs", 2)
        runs = archive.read({"runs": (num_rows, len(ADDED_COLUMNS))})["runs"]
        if not _follows_schedule(runs, results):
            raise archive.damaged("runs")
    return runs


def _follows_schedule(runs: Array, results: Results) -> bool:
    """Whether each setting has exactly the seeds that bring it from its fresh runs up to one of the study's looks."""
    runs_by_row = {**results.summary["runs"], **results.baselines["runs"]}
    for source_row in np.unique(runs[:, _SOURCE]).tolist():
        if source_row not in runs_by_row:
            return False
        batch_size = runs_by_row[source_row]
        seeds = runs[runs[:, _SOURCE] == source_row, _SEED]
        fresh_batches = len(seeds) / batch_size + 1  # the first is in results.npz
        if fresh_batches not in results.manifest["request"]["looks"]:
            return False
        first_seed = 2 * batch_size  # after the batch that chose the setting, and the first fresh one
        if not np.array_equal(seeds, first_seed + np.arange(len(seeds))):
            return False
    return True
