"""Read a log from JSON or JSON lines, in the layouts that people and pandas write."""

import collections
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from offpol_agents.logs.formats import array_dict, files, python_cells, text_files
from offpol_agents.logs.formats.base import MemoryBudget
from offpol_agents.logs.formats.files import File
from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.schema import column_roles, table_source
from offpol_agents.logs.schema.table_source import TableSource

JsonObject = dict[str, Any]

_MEMORY_PER_BYTE = 40  # every value is a Python object for a time
_BYTES_PER_CELL = 8
_WHITE_SPACE = re.compile(r"\s*")


class JsonFormat:
    """A JSON file, or one with a JSON object on each line, perhaps compressed. It is read whole into memory."""

    description = "the path of a JSON or JSON lines file"

    def matches(self, source: object) -> bool:
        if not files.is_file(source) or files.has_suffix(source, ".csv", ".tsv"):
            return False
        start = text_files.first_characters(source)
        if files.has_suffix(source, ".json", ".jsonl", ".ndjson"):
            return start.startswith("[") or "{" in start
        return bool(re.match(r'(\[\s*)?\{\s*"', start))

    def open(self, source: File, options: ReadOptions) -> list[TableSource]:
        name = str(source)
        text, encoding_is_guess = text_files.read_text(source, options.encoding, _MEMORY_PER_BYTE)
        if encoding_is_guess:
            guess = text_files.GUESSED_ENCODING
            warn(f"{name} is not UTF-8, and was read as {guess}. Pass encoding= to confirm it", changes_values=False)
        try:
            documents, lines = _parse(text, name)
            if len(documents) == 1 and not files.has_suffix(source, ".jsonl", ".ndjson"):
                return [_from_document(documents[0], name, options)]
            if len(documents) == 1 and isinstance(documents[0], list):
                return [_from_records(documents[0], Origin(name), options)]
            return [_from_records(documents, Origin(name, row_numbers=np.array(lines)), options)]
        except RecursionError:
            raise ValueError(f"{name} is nested too deeply to be a table") from None
        except UnicodeEncodeError as error:
            raise ValueError(f"{name} holds an escape that is not a character: {error}") from None


def _parse(text: str, name: str) -> tuple[list[Any], list[int]]:
    """Return the JSON values that follow each other in the text, and the line on which each starts, from 1."""
    decoder = json.JSONDecoder(object_pairs_hook=_object_with_unique_keys)
    text = re.sub(r"\r+\n|\r", "\n", text)
    documents = []
    lines = []
    line = 1
    start = end = 0
    while (space := _WHITE_SPACE.match(text, end)) and space.end() < len(text):
        line += text.count("\n", start, space.end())
        start = space.end()
        try:
            document, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            found = text[error.pos : error.pos + 30].partition("\n")[0]
            raise ValueError(f"{name}, line {error.lineno}: not valid JSON at {found!r}. {error.msg}") from None
        except ValueError as error:
            raise ValueError(f"{name}, in the value that starts on line {line}: {error}") from None
        documents.append(document)
        lines.append(line)
    return documents, lines


def _object_with_unique_keys(pairs: list[tuple[str, Any]]) -> JsonObject:
    entries = dict(pairs)
    if len(entries) < len(pairs):
        [(key, _)] = collections.Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"an object has the key {key!r} twice; remove one")
    return entries


def _from_document(document: Any, name: str, options: ReadOptions) -> TableSource:
    """Make a table of a file's one value. The comments name each layout as `DataFrame.to_json` does."""
    if not isinstance(document, dict):  # "records"
        return _from_records(document if isinstance(document, list) else [document], Origin(name), options)
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):  # "split"
        return _from_records(list(_split_records(document, name)), Origin(name), options)
    if document and all(isinstance(value, dict) for value in document.values()):
        return _from_records(_labeled_records(document, options), Origin(name), options)
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    of_records = [key for key, value in lists.items() if isinstance(value[0], dict)]
    if not of_records or _has_rewards(lists.keys() - of_records, options):
        return array_dict.from_arrays(document, name, options)
    if len(of_records) > 1:
        raise ValueError(
            f"{name} has the lists {of_records[0]!r} and {of_records[1]!r}, and either may be the steps. "
            "Load it with json, and pass pandas.DataFrame of the right one"
        )
    return _from_records(lists[of_records[0]], Origin(name), options)  # "table", or steps beside some metadata


def _has_rewards(keys: set[str], options: ReadOptions) -> bool:
    """Return whether the rewards are among these keys, which are then the names of columns."""
    reward = options.columns["reward"]
    names = [reward] if isinstance(reward, str) else ["reward", "rewards"]
    return not set(map(column_roles.normalize, names)).isdisjoint(map(column_roles.normalize, keys))


def _split_records(document: JsonObject, name: str) -> Iterator[JsonObject]:
    columns = list(map(str, document["columns"]))
    column_roles.ColumnNames(columns, name)  # refuses a name that is repeated
    for k, row in enumerate(document["data"]):
        if not isinstance(row, list) or len(row) != len(columns):
            raise ValueError(f"{name}, row {k}: found {row!r:.80}, but expected a list of {len(columns)} values")
        yield dict(zip(columns, row, strict=True))


def _labeled_records(document: dict[str, JsonObject], options: ReadOptions) -> list[JsonObject]:
    """Return the rows of "index", which is {label: {column: value}}, or of "columns", which is the other way round."""
    rows = document
    if _has_rewards(set(document), options) or not _has_rewards(set(next(iter(document.values()))), options):
        rows = {}
        for column, cells in document.items():
            for label, value in cells.items():
                rows.setdefault(label, {})[column] = value
    labels = list(rows)
    if labels == sorted(labels) and all(map(str.isdecimal, labels)):  # sorting the keys has put "10" before "2"
        labels.sort(key=int)
    return [rows[label] for label in labels]


def _from_records(records: list[Any], origin: Origin, options: ReadOptions) -> TableSource:
    """Make a table of an object for each row. A key that a row lacks is an empty cell."""
    budget = MemoryBudget(origin.name)
    columns: dict[str, list[Any]] = {}
    for k, record in enumerate(records):
        if not isinstance(record, dict):
            raise ValueError(
                f"{origin.row(k)}: found {record!r:.80}, but expected an object with a key for each column"
            )
        for key, value in _flatten(record):
            if key not in columns:
                budget.spend(_BYTES_PER_CELL * len(records))  # a small file may have new keys in every row
                columns[key] = [None] * len(records)
            if columns[key][k] is not None:
                raise ValueError(f"{origin.row(k)}: it has two values for {key!r}; remove one")
            columns[key][k] = value
    _refuse_respelled_keys(columns, origin)
    block = python_cells.to_block(list(columns.values()), list(columns), origin, options)
    return table_source.from_block(block, all_text=False)


def _flatten(record: JsonObject, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values in nested objects, with their keys joined by dots."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _refuse_respelled_keys(columns: dict[str, list[Any]], origin: Origin) -> None:
    """Refuse a key that some rows spell in another way, since it would become two columns that each have gaps."""
    spellings: dict[str, str] = {}
    for key, cells in columns.items():
        other = spellings.setdefault(column_roles.normalize(key), key)
        if other != key and all(a is None or b is None for a, b in zip(cells, columns[other], strict=True)):
            row = next((k for k, cell in enumerate(cells) if cell is not None), 0)
            raise ValueError(f"{origin.row(row)}: found the key {key!r}, where other rows have {other!r}")
