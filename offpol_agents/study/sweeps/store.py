"""A results folder. docs/formats.md describes it."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

import offpol_gym
from offpol_agents.core import files
from offpol_agents.engine.job import Scores
from offpol_agents.study.sweeps.results import Block, Results

FORMAT_VERSION = 1
_OUTPUTS = ("summary.csv", "baselines.csv", "fresh.csv", "results.npz", "parts", "figures", "report.html")


def manifest_for(request: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "package_version": offpol_gym.__version__, "request": request}


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / "manifest.json"
    try:
        manifest = json.loads(path.read_bytes())
        files.check_version(path, manifest["format_version"], FORMAT_VERSION)
        if not manifest["request"]["experiments"]:
            raise KeyError("experiments")
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged or not a sweep's manifest ({error})") from None
    return manifest


def load_results(folder: str | os.PathLike[str]) -> Results:
    """The results of a finished sweep or study."""
    folder = Path(folder)
    if not (folder / "manifest.json").exists():
        raise ValueError(f"{folder} holds no sweep: it has no manifest.json")
    manifest, path = _read_manifest(folder), folder / "results.npz"
    if not path.exists():
        raise ValueError(f"the sweep in {folder} is not finished; run the same command again to resume it")
    arrays = files.read_arrays(path)
    try:
        files.check_version(path, int(arrays["format_version"]), FORMAT_VERSION)
        groups = json.loads(str(arrays["groups"]))
        blocks = [
            Block(about, *(arrays[f"{name}_{i}"] for name in Block._fields[1:])) for i, about in enumerate(groups)
        ]
    except KeyError as error:
        raise ValueError(f"{path} is not a sweep's results: it lacks {error}") from None
    return Results(manifest, blocks)


def _difference(old: Any, new: Any, place: str = "request") -> str:
    """Where two unequal requests first differ."""
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        key = next(key for key in old if old[key] != new[key])
        return _difference(old[key], new[key], f"{old.get('learner', '')} {key}".strip())
    if isinstance(old, list) and isinstance(new, list) and old and isinstance(old[0], dict):
        if len(old) == len(new):
            return next(_difference(a, b, place) for a, b in zip(old, new, strict=True) if a != b)
        old, new = ([item.get("learner") or item.get("name") for item in side] for side in (old, new))
    if place.endswith(("rule", "task")):
        return f"the {place} has changed"
    return f"{place}: {old!s:.80} there, {new!s:.80} here"


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a user's name as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._parts = self.folder / "parts"

    @contextlib.contextmanager
    def claim(self, request: dict[str, Any]) -> Iterator[None]:
        """Hold the folder for this request. A refusal writes nothing."""
        self._check(request)
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.folder / ".lock")  # the system releases it however this process ends
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(
                f"another sweep is writing to {self.folder}; wait for it, or choose another folder"
            ) from None
        try:
            if not self._check(request):
                with files.atomic(self.folder / "manifest.json") as file:
                    file.write(json.dumps(manifest_for(request), indent=1).encode())
            for name in (*_OUTPUTS, "manifest.json"):
                for stray in self.folder.glob(f".{name}.*.tmp"):
                    stray.unlink()
            yield
        finally:
            lock.release()

    def _check(self, request: dict[str, Any]) -> bool:
        """Whether the folder already holds this request."""
        if (self.folder / "manifest.json").exists():
            stored = _read_manifest(self.folder)["request"]
            if stored != request:
                raise ValueError(
                    f"{self.folder} holds a different request ({_difference(stored, request)}); "
                    "choose another folder, or delete that one"
                )
            return True
        if self.folder.is_file():
            raise ValueError(f"{self.folder} is a file, and a sweep needs a folder")
        if taken := [name for name in _OUTPUTS if (self.folder / name).exists()]:
            raise ValueError(f"{self.folder} has no manifest but holds {taken[0]}; choose another folder")
        return False

    def finished(self) -> Results | None:
        try:
            return load_results(self.folder)
        except ValueError:
            return None  # absent or damaged; either way it is computed again

    def has_part(self, name: str) -> bool:
        return (self._parts / f"{name}.npz").exists()

    def read_part(self, name: str) -> Scores | None:
        try:
            return Scores(**files.read_arrays(self._parts / f"{name}.npz"))
        except (FileNotFoundError, ValueError, TypeError):
            return None

    def write_part(self, name: str, scores: Scores) -> None:
        self._parts.mkdir(exist_ok=True)
        with files.atomic(self._parts / f"{name}.npz") as file:
            np.savez(file, **scores._asdict())

    def write_results(self, blocks: Sequence[Block]) -> None:
        arrays = {f"{name}_{i}": getattr(block, name) for i, block in enumerate(blocks) for name in Block._fields[1:]}
        with files.atomic(self.folder / "results.npz") as file:
            np.savez(file, format_version=FORMAT_VERSION, groups=json.dumps([b.about for b in blocks]), **arrays)

    def write_tables(self, results: Results) -> None:
        """The CSV files are views of results.npz. summary.csv comes last, so it marks a finished sweep."""
        shutil.rmtree(self._parts, ignore_errors=True)
        for name in ("baselines", "fresh", "summary"):
            table: pd.DataFrame = getattr(results, name)
            text = table.assign(**{column: table[column].map(_as_text) for column in ("env", "learner")})
            with files.atomic(self.folder / f"{name}.csv") as file:
                file.write(text.to_csv(index=False, lineterminator="\n").encode())
