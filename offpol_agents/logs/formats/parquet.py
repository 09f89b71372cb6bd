"""Parquet files and folders of them, read a block at a time."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from offpol_agents.logs import checksums
from offpol_agents.logs.messages import Origin, warn
from offpol_agents.logs.rows import PIECE_ROWS
from offpol_agents.logs.schema import column_roles, header
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.number_parsing import Marks
from offpol_agents.system import memory_limit

_BLOCK_NUMBERS = 2**22
_BUFFER = 2**18  # without one, a column is read a whole row group at a time


def is_parquet(path: Path) -> bool:
    if path.suffix.lower() in (".parquet", ".pq", ".parq"):
        return True
    with path.open("rb") as file:
        return file.peek(4).startswith(b"PAR1")


class ParquetSheet:
    """It holds no open file, so it can be sent to another process."""

    all_text = False

    def __init__(self, path: Path, decimal: str | None, verify: bool, constants: dict[str, str] | None = None) -> None:
        self.name, self._path, self._marks = str(path), path.absolute(), Marks(decimal)
        self._stamp = self._current_stamp()
        with self._path.open("rb") as raw:
            whole = checksums.parquet_is_whole(raw) if verify else True
        if whole is False:
            raise checksums.changed(self.name)
        with self._opened() as file:
            self.schema, metadata = file.schema_arrow.remove_metadata(), file.metadata
            described = (metadata.metadata or {}).get(checksums.PARQUET_HEADER.encode())
            width = self._width(metadata)
        if described is not None and whole is None:
            raise checksums.changed(self.name)
        memory_limit.require(64 * width, f"a row of {self.name}")
        self.header = None if described is None else header.decode(described, self.name, width)
        self.rows, self._block_rows = metadata.num_rows, max(1, min(PIECE_ROWS, _BLOCK_NUMBERS // width))
        self._constants = {key: value for key, value in (constants or {}).items() if key not in self.schema.names}
        for key in self._constants:
            self.schema = self.schema.append(pa.field(key, pa.string()))

    def _width(self, metadata: pq.FileMetaData) -> int:
        """How many values a row holds, going by the first row group."""
        if not metadata.num_row_groups or not metadata.row_group(0).num_rows:
            return max(1, metadata.num_columns)
        group = metadata.row_group(0)
        return max(1, sum(group.column(k).num_values for k in range(group.num_columns)) // group.num_rows)

    def _current_stamp(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    @contextlib.contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        if self._current_stamp() != self._stamp:
            raise ValueError(f"{self.name} has changed since read_log opened it; read it again")
        try:
            options = {"buffer_size": _BUFFER, "pre_buffer": False, "page_checksum_verification": True}
            with pq.ParquetFile(self._path, **options) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            raise ValueError(f"{self.name} is damaged, or is not a Parquet file: {error}") from None

    def blocks(self, names: Sequence[str]) -> Iterator[Block]:
        stored = [name for name in dict.fromkeys(names) if name not in self._constants]
        done = 0
        with self._opened() as file:
            for batch in file.iter_batches(self._block_rows, columns=stored, use_threads=False):
                arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
                arrays.update({key: pa.repeat(value, len(batch)) for key, value in self._constants.items()})
                yield Block(pa.table(arrays), Origin(self.name, first_row=done), self._marks)
                done += len(batch)
        if done != self.rows:
            raise ValueError(f"{self.name} is damaged: it should hold {self.rows:,} rows, and holds {done:,}")


def folder_sheets(folder: Path, decimal: str | None, verify: bool) -> list[ParquetSheet]:
    """The Parquet files in and below a folder, by name, with part-2 before part-10."""
    files = sorted(_visible_files(folder), key=lambda path: [_natural(part) for part in path.parts])
    tables = [path for path in files if is_parquet(path)]
    if not tables:
        raise ValueError(f"{folder} holds no Parquet files, and is not a Minari dataset")
    if others := [path for path in files if {".csv", ".tsv"} & set(path.suffixes)]:
        warn(f"only the Parquet files in {folder} are read, and so {others[0].name} is not", changes_values=False)
    found = [ParquetSheet(path, decimal, verify, _partition(path.relative_to(folder))) for path in tables]
    _check_runs(found)
    return found


def _visible_files(folder: Path) -> Iterator[Path]:
    """Names that begin with . or _ are unfinished files, or Spark's and Dask's own notes."""
    with os.scandir(folder) as entries:
        paths = [Path(entry.path) for entry in entries if not entry.name.startswith((".", "_"))]
    for path in paths:
        yield from _visible_files(path) if path.is_dir() else [path]


def _natural(name: str) -> list[str | int]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def _partition(path: Path) -> dict[str, str]:
    """A folder named episode=3 stands for a column that its files lack."""
    pairs = [part.split("=", 1) for part in path.parts[:-1] if "=" in part]
    for key, _ in pairs:
        if column_roles.is_reserved(key) and column_roles.folded(key) != "episode":
            raise ValueError(f"{path} is in a folder split by {key!r}, which loses the order of the steps")
    return {unquote(key): unquote(value) for key, value in pairs}


def _check_runs(sheets: list[ParquetSheet]) -> None:
    """A writer numbers its files, so one that is missing or copied shows."""
    next_parts: dict[str, int] = {}
    for sheet in sheets:
        if sheet.header is not None and sheet.header.run is not None:
            expected = next_parts.get(sheet.header.run, 0)
            if sheet.header.part < expected:
                raise ValueError(
                    f"{sheet.name} is part {sheet.header.part} of its run, and is repeated or out of order"
                )
            if sheet.header.part > expected:
                warn(
                    f"part {expected} of the run is missing before {sheet.name}, so some episodes start midway",
                    changes_values=True,
                )
            next_parts[sheet.header.run] = sheet.header.part + 1
