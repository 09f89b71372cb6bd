"""Read a log from a folder of Parquet files, such as `LogWrapper`, Spark and Dask write."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from offpol_agents.logs.formats.parquet_file import ParquetTable, is_parquet
from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema import column_roles


class ParquetFolderFormat:
    """The Parquet files in and below a folder, in the order of their names, with part-2 before part-10."""

    description = "the path of a folder of Parquet files"

    def matches(self, source: object) -> bool:
        return isinstance(source, Path) and source.is_dir()

    def open(self, source: Path, options: ReadOptions) -> list[ParquetTable]:
        files = sorted(_visible_files(source), key=lambda path: [_natural_sort_key(part) for part in path.parts])
        parquet_files = [path for path in files if is_parquet(path)]
        if not parquet_files:
            raise ValueError(f"{source} holds no Parquet files, and is not a Minari dataset")
        csv_files = [path for path in files if {".csv", ".tsv"} & set(path.suffixes)]
        if csv_files:
            warn(
                f"only the Parquet files in {source} are read, and so {csv_files[0].name} is not", changes_values=False
            )
        tables = [ParquetTable(path, options, _partition(path.relative_to(source))) for path in parquet_files]
        _check_part_numbers(tables)
        return tables


def _visible_files(folder: Path) -> Iterator[Path]:
    """Walk a folder. Names that begin with . or _ are skipped: they are unfinished, or Spark's and Dask's metadata."""
    with os.scandir(folder) as entries:
        paths = [Path(entry.path) for entry in entries if not entry.name.startswith((".", "_"))]
    for path in paths:
        if path.is_dir():
            yield from _visible_files(path)
        else:
            yield path


def _natural_sort_key(name: str) -> list[str | int]:
    # The split gives text at even indices, and runs of digits at odd ones.
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def _partition(path: Path) -> dict[str, str]:
    """Return a file's Hive partition: a folder named episode=3 stands for a column that its files lack."""
    pairs = [part.split("=", 1) for part in path.parent.parts if "=" in part]
    for key, _ in pairs:
        if column_roles.is_reserved(key) and column_roles.normalize(key) != "episode":
            raise ValueError(f"{path} is in a folder split by {key!r}, which loses the order of the steps")
    return {unquote(key): unquote(value) for key, value in pairs}


def _check_part_numbers(tables: list[ParquetTable]) -> None:
    """Refuse a repeated file, and warn of a missing one. Our writer numbers the files of each run, so both show."""
    next_part_by_run: dict[str, int] = {}
    for table in tables:
        header = table.header
        if header is None or header.run is None:
            continue
        expected = next_part_by_run.get(header.run, 0)
        if header.part < expected:
            raise ValueError(f"{table.name} is part {header.part} of its run, and is repeated or out of order")
        if header.part > expected:
            warn(
                f"part {expected} of the run is missing before {table.name}, so some episodes start midway",
                changes_values=True,
            )
        next_part_by_run[header.run] = header.part + 1
