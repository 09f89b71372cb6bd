"""Write steps to a folder as they happen, a whole Parquet file at a time."""

import json
import os
import secrets
import time
import weakref
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from offpol_agents.logs.messages import LogWarning
from offpol_agents.logs.writing.step_buffer import StepBuffer, UnloggableStep
from offpol_agents.system import extras
from offpol_gym import checks, user_warnings

STEPS_PER_FILE = 4096


class LogFolder:
    """The folder that one writer's Parquet files go to.

    The files are named for the writer's run, which has a random id, so that several writers can share a folder.

    Args:
        path: the folder, which is made if it does not exist.
        batch: how many steps go in each file.
        append: whether the folder may already hold a log.
    """

    def __init__(self, path: str | os.PathLike[str], batch: int, append: bool) -> None:
        extras.require("logs", only=("pandas", "pyarrow"))
        self.path = Path(path).absolute()
        self.batch = checks.integer("batch", batch, 1)
        if self.path.is_file() or self.path.suffix.lower() in (".csv", ".gz"):
            raise ValueError(f"a running log is a folder of Parquet files, and {path} names a file")
        if not checks.flag("append", append) and any(self.path.glob("**/*.parquet")):
            raise ValueError(
                f"{path} already holds a log. Choose another folder, or pass append=True to add to it. "
                "Don't add a run with the same seed: its episodes would count twice"
            )
        self.path.mkdir(parents=True, exist_ok=True)
        self.start_new_run()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_run_id": "", "_next_part": 0}  # a copy must not write over this one's files

    def start_new_run(self) -> None:
        """Give the next files names of their own."""
        self._run_id = ""  # chosen at the first write
        self._next_part = 0

    def write(self, steps: StepBuffer) -> None:
        """Write the buffered steps as the run's next file. The buffer is cleared only once they are on disk.

        Steps that no log can hold go to a text file, with a warning, so that they don't spoil the others.
        """
        if not len(steps):
            return
        if not self._run_id:
            self._run_id = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{secrets.token_hex(4)}"
        unloggable = steps.unloggable_steps()
        text_file = self.path / f"_unlogged-{self._run_id}.txt"  # readers of Parquet folders skip names with a "_"
        if unloggable:
            _append_as_text(unloggable.values(), text_file)
            steps.remove(unloggable)
        if len(steps):
            self._write_parquet(steps)
        if unloggable:
            reason = next(iter(unloggable.values())).reason
            message = f"some steps can't be logged, because {reason}. They are left out, and listed in {text_file}"
            user_warnings.warn(message, LogWarning)

    def _write_parquet(self, steps: StepBuffer) -> None:
        from offpol_agents.logs import export

        piece = steps.to_piece()
        header = export.build_header([piece], steps.space_info)._replace(run=self._run_id, part=self._next_part)
        export.write_parquet([piece], header, self.path / f"{self._run_id}-{self._next_part:06}.parquet")
        self._next_part += 1
        steps.clear()


def _append_as_text(steps: Iterable[UnloggableStep], path: Path) -> None:
    """One line of JSON for each step, with NaN as Python writes it."""

    def plain(value: object) -> object:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)

    with path.open("a", encoding="ascii") as file:
        for step in steps:
            print(json.dumps({"reason": step.reason, **step.fields}, default=plain), file=file)


class FolderWriter:
    """Moves steps from a buffer to a folder: on request, when it is garbage collected, and when Python exits.

    A copy, whether pickled or in a forked process, leaves the buffered steps to the original and writes its own files.
    """

    def __init__(self, folder: LogFolder, steps: StepBuffer) -> None:
        self.folder = folder
        self.steps = steps
        weakref.finalize(self, _write_remaining_steps, folder, steps)
        _WRITERS.add(self)

    def __reduce__(self) -> tuple[type["FolderWriter"], tuple[LogFolder, StepBuffer]]:
        return FolderWriter, (self.folder, self.steps.empty_copy())

    def flush_if_full(self) -> None:
        """Write the buffered steps, if they make a whole batch."""
        if len(self.steps) >= self.folder.batch:
            self.flush()

    def flush(self) -> None:
        """Write the buffered steps, however few."""
        self.folder.write(self.steps)


def _write_remaining_steps(folder: LogFolder, steps: StepBuffer) -> None:
    if folder.path.is_dir():
        folder.write(steps)


def _separate_from_parent_process() -> None:
    for writer in _WRITERS:
        writer.steps.clear()
        writer.folder.start_new_run()


_WRITERS: weakref.WeakSet[FolderWriter] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_separate_from_parent_process)
