"""A results folder. docs/formats.md describes it."""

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
from offpol_agents.study.sweeps import added, arrays, manifest, spreadsheet
from offpol_agents.study.sweeps.results import Block, Results
from offpol_agents.system import atomic_files
from offpol_agents.system.npz_archive import Shape
from offpol_gym import user_warnings
from offpol_gym.checks import Array

Stored = TypeVar("Stored")
_OUTPUTS = ("summary.csv", "baselines.csv", "fresh.csv", "results.npz", added.NAME, "parts", "figures", "report.html")


def _finished_file(folder: Path, name: str) -> Path:
    if not (folder / name).exists():
        raise ValueError(f"the sweep in {folder} is not finished; run the same command again to resume it")
    return folder / name


def _load_sweep(folder: Path) -> Results:
    """All but the added runs."""
    if not (folder / "manifest.json").exists():
        raise ValueError(f"{folder} holds no sweep: it has no manifest.json")
    stored = manifest.read(folder / "manifest.json")
    return Results(stored, arrays.read_results(_finished_file(folder, "results.npz"), stored["request"]))


def load_results(folder: str | os.PathLike[str]) -> Results:
    """The results of a finished sweep or study."""
    results = _load_sweep(Path(folder))
    if "looks" not in results.manifest["request"]:
        return results
    return results.with_added(added.read(_finished_file(Path(folder), added.NAME), results))


class Store:
    """The folder of one request."""

    def __init__(self, folder: str | os.PathLike[str], request: manifest.Request) -> None:
        self.folder, self._request = Path(folder), request
        self._parts = self.folder / "parts"

    @contextlib.contextmanager
    def claim(self) -> Iterator[None]:
        """Hold the folder. A refusal writes nothing."""
        self._check()
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.folder / ".lock")  # the system releases it however this process ends
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(
                f"another sweep is writing to {self.folder}; wait for it, or choose another folder"
            ) from None
        try:
            if not self._check():
                with atomic_files.atomic(self.folder / "manifest.json") as file:
                    file.write(json.dumps(manifest.manifest_for(self._request), indent=1).encode())
            for name in (*_OUTPUTS, "manifest.json"):
                for stray in self.folder.glob(f".{name}.*.tmp"):
                    stray.unlink()
            yield
        finally:
            lock.release()

    def _check(self) -> bool:
        """Whether the folder already holds this request."""
        if (self.folder / "manifest.json").exists():
            stored = manifest.read(self.folder / "manifest.json")["request"]
            if stored != self._request:
                raise ValueError(
                    f"{self.folder} holds a different request ({manifest.difference(stored, self._request)}); "
                    "choose another folder, or delete that one"
                )
            self._request = stored  # equal, but it may spell a number differently, and stamps hash the spelling
            return True
        if self.folder.is_file():
            raise ValueError(f"{self.folder} is a file, and a sweep needs a folder")
        if taken := [name for name in _OUTPUTS if (self.folder / name).exists()]:
            raise ValueError(f"{self.folder} has no manifest but holds {taken[0]}; choose another folder")
        return False

    def _readable(self, name: str, read: Callable[[], Stored]) -> Stored | None:
        if not (self.folder / name).exists():
            return None
        try:
            return read()
        except ValueError as error:
            user_warnings.warn(f"{error}. It is being computed again")
            return None

    def finished(self) -> Results | None:
        return self._readable("results.npz", lambda: _load_sweep(self.folder))

    def added_runs(self, results: Results) -> Array | None:
        return self._readable(added.NAME, lambda: added.read(self.folder / added.NAME, results))

    def has_part(self, name: str) -> bool:
        return (self._parts / f"{name}.npz").exists()

    def read_part(self, name: str, shapes: dict[str, Shape]) -> Scores | None:
        """None if the part is gone, damaged or another job's. It is then computed again."""
        try:
            return arrays.read_part(self._parts / f"{name}.npz", self._request, shapes)
        except (FileNotFoundError, ValueError):
            return None

    def write_part(self, name: str, scores: Scores) -> None:
        self._parts.mkdir(exist_ok=True)
        arrays.write_part(self._parts / f"{name}.npz", self._request, scores)

    def write_results(self, blocks: Sequence[Block]) -> None:
        arrays.write_results(self.folder / "results.npz", self._request, blocks)

    def write_added_runs(self, runs: Array) -> None:
        added.write(self.folder / added.NAME, self._request, runs)

    def write_tables(self, results: Results) -> None:
        """The CSV files are views of results.npz. summary.csv comes last, so it marks a finished sweep."""
        shutil.rmtree(self._parts, ignore_errors=True)
        for name in ("baselines", "fresh", "summary"):
            with atomic_files.atomic(self.folder / f"{name}.csv") as file:
                file.write(spreadsheet.to_csv(getattr(results, name)))
