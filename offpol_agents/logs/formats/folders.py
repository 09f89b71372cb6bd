"""List the files of a folder in the order in which they are read, with the columns that Hive partitions stand for.

A subfolder named site=north stands for a column `site`, which the files in it lack.
"""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from offpol_agents.logs.formats import delta_log
from offpol_agents.logs.schema import column_roles

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# As in a CSV file, a value with a leading zero or with too many digits is an identifier, and stays text.
_INFERRED_TYPES = (
    (r"-?(0|[1-9]\d{0,17})", pa.int64()),
    (r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][+-]?\d+)?|-?inf|nan", pa.float64()),
    (r"(?i)true|false", pa.bool_()),
)


class DataFile(NamedTuple):
    """One file of a folder."""

    path: Path
    partition: dict[str, str | None]  # the text of each column that its folders stand for
    delta: delta_log.Snapshot | None = None  # the Delta table that it belongs to


def list_files(folder: Path) -> list[DataFile]:
    """Return the files in and below a folder, by name, with part-2 before part-10; or as a Delta table added them."""
    table = absolute = folder.resolve()
    while "=" in table.name:  # the folder may be one partition of a table
        table = table.parent
    if table != absolute and (table / delta_log.LOG_FOLDER).is_dir():
        snapshot = delta_log.read_snapshot(table)
        paths = [path.relative_to(absolute) for path in snapshot.files if path.is_relative_to(absolute)]
        return [DataFile(folder / path, _partition(path), snapshot) for path in paths]
    return [DataFile(path, _partition(path.relative_to(folder)), delta) for path, delta in _walk(folder)]


def _walk(folder: Path) -> Iterator[tuple[Path, delta_log.Snapshot | None]]:
    """Names that begin with . or _ are skipped: they are unfinished, or Spark's and Dask's metadata."""
    if (folder / delta_log.LOG_FOLDER).is_dir():
        snapshot = delta_log.read_snapshot(folder)
        yield from ((path, snapshot) for path in snapshot.files)
        return
    if (folder / ".hoodie").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        raise ValueError(
            f"{folder} is an Iceberg or Hudi table, whose files include rows that were removed. "
            "Read it with a library for such tables, and pass the result"
        )
    for name in sorted(os.listdir(folder), key=_sort_key):
        path = folder / name
        if not name.startswith((".", "_")):
            yield from _walk(path) if path.is_dir() else [(path, None)]


def _sort_key(name: str) -> list[str | float]:
    """Return text at even indices, and numbers at odd ones. A partition's number may have a sign and a fraction."""
    if match := re.fullmatch(r"([^=\d]*=)(-?\d+\.\d+|-\d+)", name):
        return [match[1], float(match[2]), ""]
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def _partition(path: Path) -> dict[str, str | None]:
    pairs = [part.split("=", 1) for part in path.parent.parts if "=" in part]
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def refuse_split_steps(files: Sequence[DataFile]) -> None:
    """Refuse a folder that is partitioned by a part of the transition, under that part's usual name."""
    for file in files:
        for key in file.partition:
            if column_roles.is_reserved(key) and column_roles.normalize(key) != "episode":
                raise ValueError(f"{file.path} is in a folder split by {key!r}, which loses the order of the steps")


def typed_partitions(files: Sequence[DataFile], stated_types: Mapping[str, pa.DataType]) -> list[dict[str, pa.Scalar]]:
    """Return each file's partition, with one type for each column throughout the folder.

    Args:
        files: the folder's files.
        stated_types: the types that the writer noted. Other columns are numbers or flags if all their values are.
    """
    columns = {}
    for key in {key for file in files for key in file.partition}:
        columns[key] = _typed([file.partition.get(key) for file in files], stated_types.get(key))
    return [{key: columns[key][k] for key in file.partition} for k, file in enumerate(files)]


def _typed(values: list[str | None], stated_type: pa.DataType | None) -> pa.Array:
    text = pa.array(values, pa.string())
    distinct = text.drop_null().unique().to_pylist()
    inferred = [each for pattern, each in _INFERRED_TYPES if all(re.fullmatch(pattern, value) for value in distinct)]
    for arrow_type in inferred if stated_type is None else [stated_type]:
        with contextlib.suppress(pa.ArrowInvalid):
            typed = text.cast(arrow_type)
            if len(typed.drop_null().unique()) == len(distinct):  # the versions 1.1 and 1.10 are not one number
                return typed
    return text
