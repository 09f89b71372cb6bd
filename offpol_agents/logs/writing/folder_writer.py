"""Write steps to a folder as they happen, a whole Parquet file at a time."""

import os
import secrets
import time
import weakref
from pathlib import Path

from offpol_agents.logs.writing.step_buffer import StepBuffer
from offpol_agents.system import extras
from offpol_gym import checks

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
        self._run_id = ""  # chosen at the first write
        self._next_part = 0

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_run_id": "", "_next_part": 0}  # a copy must not write over this one's files

    def write(self, steps: StepBuffer) -> None:
        """Write the buffered steps as the run's next file. The buffer is cleared only once they are on disk."""
        from offpol_agents.logs import export

        if not len(steps):
            return
        if not self._run_id:
            self._run_id = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{secrets.token_hex(4)}"
        piece = steps.to_piece()
        header = export.build_header([piece], steps.space_info)._replace(run=self._run_id, part=self._next_part)
        export.write_parquet([piece], header, self.path / f"{self._run_id}-{self._next_part:06}.parquet")
        self._next_part += 1
        steps.clear()


class FolderWriter:
    """Moves steps from a buffer to a folder: on request, when it is garbage collected, and when Python exits."""

    def __init__(self, folder: LogFolder, steps: StepBuffer) -> None:
        self.folder = folder
        self.steps = steps
        weakref.finalize(self, _write_remaining_steps, folder, steps, os.getpid())

    def __reduce__(self) -> tuple[type["FolderWriter"], tuple[LogFolder, StepBuffer]]:
        # The original writes the steps that are buffered now.
        return FolderWriter, (self.folder, self.steps.empty_copy())

    def flush_if_full(self) -> None:
        """Write the buffered steps, if they make a whole batch."""
        if len(self.steps) >= self.folder.batch:
            self.flush()

    def flush(self) -> None:
        """Write the buffered steps, however few."""
        self.folder.write(self.steps)


def _write_remaining_steps(folder: LogFolder, steps: StepBuffer, owner_pid: int) -> None:
    if os.getpid() == owner_pid and folder.path.is_dir():  # a forked child would write the same steps again
        folder.write(steps)
