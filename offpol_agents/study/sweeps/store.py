"""The folder that holds a sweep's results, and from which it resumes. docs/formats.md describes its files."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import filelock

from offpol_agents.engine.jobs.job import Scores
from offpol_agents.study.sweeps import added_runs_file, csv_export, manifest, score_files
from offpol_agents.study.sweeps.results import Block, Results
from offpol_agents.system import atomic_files
from offpol_agents.system.npz_archive import Shape
from offpol_gym import user_warnings
from offpol_gym.checks import Array

Contents = TypeVar("Contents")

_RESULTS_FILE = "results.npz"
# All that a sweep or its report writes into a folder, besides the manifest.
_OUTPUTS = (
    "summary.csv",
    "baselines.csv",
    "fresh.csv",
    _RESULTS_FILE,
    added_runs_file.NAME,
    "parts",
    "figures",
    "report.html",
)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Load the results of a finished sweep or study.

    Args:
        folder: the folder that was given as `out`.

    Returns:
        The scores and learning curves of every setting.

    Raises:
        ValueError: if the folder holds no sweep, or one that is unfinished or damaged.
    """
    folder = Path(folder)
    results = _load_without_added_runs(folder)
    if "looks" not in results.manifest["request"]:
        return results
    return results.with_added(added_runs_file.read(_require_finished(folder, added_runs_file.NAME), results))


def _load_without_added_runs(folder: Path) -> Results:
    if not (folder / manifest.NAME).exists():
        raise ValueError(f"{folder} holds no sweep: it has no {manifest.NAME}")
    contents = manifest.read(folder / manifest.NAME)
    return Results(contents, score_files.read_results(_require_finished(folder, _RESULTS_FILE), contents["request"]))


def _require_finished(folder: Path, file_name: str) -> Path:
    """Return the path of a file that only a finished sweep has."""
    path = folder / file_name
    if not path.exists():
        raise ValueError(f"the sweep in {folder} is not finished; run the same command again to resume it")
    return path


class Store:
    """Reads and writes the folder of one request. A *part* is the file of one job's scores."""

    def __init__(self, folder: str | os.PathLike[str], request: manifest.Request) -> None:
        self.folder = Path(folder)
        self._request = request
        self._parts_folder = self.folder / "parts"

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Lock the folder against other sweeps, creating it and its manifest if need be.

        Raises:
            ValueError: if the folder is in use, or holds anything else's results. Nothing is written then.
        """
        self._check_folder()
        self.folder.mkdir(parents=True, exist_ok=True)
        file_lock = filelock.FileLock(self.folder / ".lock")  # the system releases it however this process ends
        try:
            file_lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(
                f"another sweep is writing to {self.folder}; wait for it, or choose another folder"
            ) from None
        try:
            has_manifest = self._check_folder()  # again, since another sweep may have got here first
            if not has_manifest:
                with atomic_files.atomic(self.folder / manifest.NAME) as file:
                    file.write(json.dumps(manifest.manifest_for(self._request), indent=1).encode())
            for name in (*_OUTPUTS, manifest.NAME):
                for half_written in self.folder.glob(f".{name}.*.tmp"):
                    half_written.unlink()
            yield
        finally:
            file_lock.release()

    def read_results(self) -> Results | None:
        """Read the results, without any added runs. Return None if they have to be computed."""
        return self._read_if_intact(_RESULTS_FILE, lambda: _load_without_added_runs(self.folder))

    def write_results(self, blocks: Sequence[Block]) -> None:
        """Write results.npz."""
        score_files.write_results(self.folder / _RESULTS_FILE, self._request, blocks)

    def read_added_runs(self, results: Results) -> Array | None:
        """Read the runs that a study added to its results. Return None if they have to be computed."""
        name = added_runs_file.NAME
        return self._read_if_intact(name, lambda: added_runs_file.read(self.folder / name, results))

    def write_added_runs(self, runs: Array) -> None:
        """Write added.npz."""
        added_runs_file.write(self.folder / added_runs_file.NAME, self._request, runs)

    def has_part(self, name: str) -> bool:
        """Whether there is a part of this name, intact or not."""
        return self._part_path(name).exists()

    def read_part(self, name: str, shapes: dict[str, Shape]) -> Scores | None:
        """Read a job's scores. Return None if the part is gone, damaged or another job's."""
        try:
            return score_files.read_part(self._part_path(name), self._request, shapes)
        except (FileNotFoundError, ValueError):
            return None

    def write_part(self, name: str, scores: Scores) -> None:
        """Write a job's scores."""
        self._parts_folder.mkdir(exist_ok=True)
        score_files.write_part(self._part_path(name), self._request, scores)

    def finish(self, results: Results) -> None:
        """Delete the parts, and write the tables as CSV. summary.csv comes last, so it marks a finished sweep."""
        shutil.rmtree(self._parts_folder, ignore_errors=True)
        tables = {"baselines.csv": results.baselines, "fresh.csv": results.fresh, "summary.csv": results.summary}
        for name, table in tables.items():
            with atomic_files.atomic(self.folder / name) as file:
                file.write(csv_export.to_csv(table))

    def _part_path(self, name: str) -> Path:
        return self._parts_folder / f"{name}.npz"

    def _check_folder(self) -> bool:
        """Raise `ValueError` if the folder can't be used. Otherwise return whether it has this request's manifest."""
        if (self.folder / manifest.NAME).exists():
            stored = manifest.read(self.folder / manifest.NAME)["request"]
            if stored != self._request:
                raise ValueError(
                    f"{self.folder} holds a different request ({manifest.first_difference(stored, self._request)}); "
                    "choose another folder, or delete that one"
                )
            self._request = stored  # equal, but it may spell a number differently, and stamps hash the spelling
            return True
        if self.folder.is_file():
            raise ValueError(f"{self.folder} is a file, and a sweep needs a folder")
        for name in _OUTPUTS:
            if (self.folder / name).exists():
                raise ValueError(f"{self.folder} has no manifest but holds {name}; choose another folder")
        return False

    def _read_if_intact(self, file_name: str, read: Callable[[], Contents]) -> Contents | None:
        if not (self.folder / file_name).exists():
            return None
        try:
            return read()
        except ValueError as error:
            user_warnings.warn(f"{error}. It is being computed again")
            return None
