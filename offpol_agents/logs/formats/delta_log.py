"""Find the files of a Delta table. Its folder also keeps the removed ones, and only `_delta_log` tells them apart.

The log is replayed as the Delta protocol says: from a checkpoint if there must be one, and then commit by commit.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

LOG_FOLDER = "_delta_log"

Action = dict[str, Any]  # one entry of the log, such as {"add": {"path": ...}}

_PARTITION_TYPES = {"string": pa.string(), "date": pa.date32(), "timestamp_ntz": pa.timestamp("us")}
_REWRITING_OPERATIONS = {"DELETE", "UPDATE", "MERGE", "OPTIMIZE"}
# These change nothing in how a file is read, unless a table uses them in a way that `_refuse_unsupported` finds.
_KNOWN_FEATURES = {"timestampNtz", "deletionVectors", "columnMapping", "vacuumProtocolCheck", "variantType"}


class Snapshot(NamedTuple):
    """The latest version of a Delta table."""

    files: list[Path]  # in the order in which they were added
    partition_types: dict[str, pa.DataType]  # of the columns of text or dates
    was_rewritten: bool  # an update, a delete or a compaction may have moved rows to other files


class _UnsupportedError(Exception):
    """The table needs more of the protocol than is implemented here."""


def read_snapshot(table: Path) -> Snapshot:
    """Replay the log of the Delta table in this folder."""
    try:
        return _replay(table)
    except _UnsupportedError as error:
        raise ValueError(
            f"the Delta table {table} {error}, so its files can't be read directly. Read it with a library for Delta "
            "tables, as in polars.read_delta(path), and pass the result"
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OSError, pa.ArrowException) as error:
        raise ValueError(f"the Delta table {table} is damaged: {error!r:.200}") from None


def _replay(table: Path) -> Snapshot:
    live: dict[str, Action] = {}
    settings: Action = {}
    was_rewritten = False
    for actions in _commits(table / LOG_FOLDER):
        removed = [unquote(action["remove"]["path"]) for action in actions if action.get("remove")]
        added = {unquote(action["add"]["path"]): action["add"] for action in actions if action.get("add")}
        if removed:
            operations = {action["commitInfo"].get("operation") for action in actions if action.get("commitInfo")}
            is_overwrite = live.keys() == set(removed) and operations.isdisjoint(_REWRITING_OPERATIONS)
            was_rewritten = not is_overwrite  # a checkpoint does not say why it lists a file as removed
        for path in removed:
            live.pop(path, None)
        live.update(added)
        for action in actions:
            settings.update(action.get("protocol") or action.get("metaData") or {})
    _refuse_unsupported(settings, live)
    for path in live:
        if not (table / path).is_file():
            raise ValueError(f"{path} is missing")
    fields = json.loads(settings.get("schemaString", "{}")).get("fields", [])
    types = {field["name"]: _PARTITION_TYPES.get(str(field["type"])) for field in fields}
    stated_types = {name: arrow_type for name, arrow_type in types.items() if arrow_type is not None}
    return Snapshot([table / path for path in live], stated_types, was_rewritten)


def _commits(log: Path) -> Iterator[list[Action]]:
    """Yield the actions of each commit. Those that have been cleaned away come as one, from a checkpoint."""
    commits = _by_version(log, ".json")
    checkpoints = _by_version(log, ".checkpoint.parquet")
    if not commits:
        raise ValueError(f"{LOG_FOLDER} has no commits")
    first = max(commits) + 1
    while first - 1 in commits:
        first -= 1
    if first > 0:  # a checkpoint does not keep the order of the commits, so the earliest that will do is used
        usable = [version for version in checkpoints if version >= first - 1]
        if not usable:
            raise _UnsupportedError(f"lacks commit {first - 1}, and has no checkpoint in one file to replace it")
        yield _checkpoint_actions(checkpoints[min(usable)])
        first = min(usable) + 1
    for version in range(first, max(commits) + 1):
        yield [json.loads(line) for line in commits[version].read_bytes().splitlines() if line.strip()]


def _by_version(log: Path, suffix: str) -> dict[int, Path]:
    matches = [(re.fullmatch(rf"(\d{{20}}){re.escape(suffix)}", path.name), path) for path in log.iterdir()]
    return {int(match[1]): path for match, path in matches if match}


def _checkpoint_actions(path: Path) -> list[Action]:
    with pq.ParquetFile(path) as file:
        actions = file.read(columns=["add", "remove", "metaData", "protocol"]).to_pylist()
    return sorted(actions, key=lambda action: action["add"]["modificationTime"] if action["add"] else 0)


def _refuse_unsupported(settings: Action, live: dict[str, Action]) -> None:
    unknown_features = set(settings.get("readerFeatures") or ()) - _KNOWN_FEATURES
    if unknown_features:
        raise _UnsupportedError(f"uses the feature {min(unknown_features)}")
    if dict(settings.get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none":
        raise _UnsupportedError("uses column mapping")
    for path, add in live.items():
        parts = PurePosixPath(path).parts
        if add.get("deletionVector"):
            raise _UnsupportedError("uses deletion vectors")
        if parts[0] == "/" or ".." in parts or re.match(r"[\w+.-]+:", path):
            raise _UnsupportedError("has files outside its folder")
        keys_in_path = {unquote(part.partition("=")[0]) for part in parts[:-1]}
        if not keys_in_path.issuperset(settings.get("partitionColumns") or ()):
            raise _UnsupportedError("has partitions that its folders do not name")
