"""Write steps to a folder as they happen, a whole Parquet file at a time."""

import os
import secrets
import time
import weakref
from pathlib import Path
from typing import Any

from offpol_agents.logs.writing.step_buffer import Steps
from offpol_agents.system import extras
from offpol_gym import checks

BATCH = 4096


class Folder:
    """Where one writer's files go. Their names are its own, so that several writers can share a folder."""

    def __init__(self, path: str | os.PathLike[str], batch: int, append: bool) -> None:
        extras.require("logs", only=("pandas", "pyarrow"))
        self.path, self.batch = Path(path).absolute(), checks.integer("batch", batch, 1)
        if self.path.is_file() or self.path.suffix.lower() in (".csv", ".gz"):
            raise ValueError(f"a running log is a folder of Parquet files, and {path} names a file")
        if not checks.flag("append", append) and any(self.path.glob("**/*.parquet")):
            raise ValueError(
                f"{path} already holds a log. Choose another folder, or pass append=True to add to it. "
                "Don't add a run with the same seed: its episodes would count twice"
            )
        self.path.mkdir(parents=True, exist_ok=True)
        self._run = ""
        self._parts = 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_run": "", "_parts": 0}  # a copy must not write over this one's files

    def write(self, steps: Steps) -> None:
        """The steps are forgotten only once they are on disk."""
        from offpol_agents.logs import export

        if len(steps):
            self._run = self._run or f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{secrets.token_hex(4)}"
            piece = steps.piece()
            header = export.describe([piece], steps.meaning)._replace(run=self._run, part=self._parts)
            export.write_parquet([piece], header, self.path / f"{self._run}-{self._parts:06}.parquet")
            self._parts += 1
            steps.clear()


class Writer:
    """Writes each full batch, and the rest when it is told to, is discarded, or Python exits."""

    def __init__(self, folder: Folder, steps: Steps) -> None:
        self.folder, self.steps = folder, steps
        weakref.finalize(self, _write_rest, folder, steps, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        return Writer, (self.folder, self.steps.without_steps())  # the unwritten ones are ours to write

    def flush_if_full(self) -> None:
        if len(self.steps) >= self.folder.batch:
            self.flush()

    def flush(self) -> None:
        self.folder.write(self.steps)


def _write_rest(folder: Folder, steps: Steps, process: int) -> None:
    if os.getpid() == process and folder.path.is_dir():  # a forked child would write the same steps again
        folder.write(steps)
