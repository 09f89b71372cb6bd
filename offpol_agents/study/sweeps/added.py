"""added.npz: the runs that a study adds to the settings whose comparisons are still undecided."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from offpol_agents.study.sweeps import manifest
from offpol_agents.study.sweeps.manifest import Request
from offpol_agents.study.sweeps.results import ADDED, Block, Results
from offpol_agents.system import atomic_files
from offpol_agents.system.npz_archive import Archive
from offpol_gym.checks import Array

FORMAT_VERSION = 1
NAME = "added.npz"


def rows_of(blocks: Sequence[Block]) -> Array:
    """A row for each run of each setting, with the columns `ADDED`."""
    tables = [np.empty((0, len(ADDED)))]
    for block in blocks:
        seeds = block.about["first_seed"] + np.arange(block.runs.shape[-1])
        for source, scores in zip(block.about["sources"], block.runs, strict=True):
            tables.append(np.column_stack([np.full(len(seeds), source), seeds, *scores]))
    return np.concatenate(tables)


def write(path: Path, request: Request, runs: Array) -> None:
    with atomic_files.atomic(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, stamp=json.dumps(manifest.stamp(request, NAME)), runs=runs)


def read(path: Path, results: Results) -> Array:
    request = results.manifest["request"]
    with Archive(path, "a study's added runs") as archive:
        archive.version(FORMAT_VERSION)
        if archive.json("stamp") != manifest.stamp(request, NAME):
            raise ValueError(f"{path} does not answer the request in manifest.json: it is from another study")
        runs = archive.read({"runs": (archive.shape("runs", 2)[0], len(ADDED))})["runs"]
        if not _follows_the_looks(runs, results):
            raise archive.damaged("runs")
    return runs


def _follows_the_looks(runs: Array, results: Results) -> bool:
    """Whether each setting has exactly the seeds that bring it from its fresh runs up to one of the looks."""
    sizes = {**results.summary["runs"], **results.baselines["runs"]}
    for source in np.unique(runs[:, 0]).tolist():
        if source not in sizes:
            return False
        size, seeds = sizes[source], runs[runs[:, 0] == source, 1]
        if len(seeds) / size + 1 not in results.manifest["request"]["looks"]:
            return False
        if not np.array_equal(seeds, 2 * size + np.arange(len(seeds))):
            return False
    return True
