"""Write transitions as a Parquet or CSV file."""

import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from offpol_agents.logs import checksums
from offpol_agents.logs.messages import Column
from offpol_agents.logs.rows import Meaning, Piece, by_name
from offpol_agents.logs.schema import categories, column_roles
from offpol_agents.logs.schema.header import Field, Header, encode
from offpol_agents.system.atomic_files import atomic

Pieces = Callable[[], Iterable[Piece]]

_MOST_COLUMNS = 256  # in Parquet, a wider array goes in one column of lists


def save(pieces: Pieces, meaning: Meaning, path: str | os.PathLike[str]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".parquet", ".csv"):
        raise ValueError(f"a log's path must end in .parquet or .csv, got {os.fspath(path)!r}")
    if suffix == ".csv":
        _write_csv(pieces, describe(pieces(), meaning, for_csv=True), path)
    else:
        write_parquet(pieces(), describe(pieces(), meaning), path)


def describe(pieces: Iterable[Piece], meaning: Meaning, for_csv: bool = False) -> Header:
    """Choose the columns. One of `info` may hold integers in one piece and NaN in another, so all are looked at."""
    dtypes: dict[str, np.dtype[Any]] = {}
    for piece in pieces:
        for key, values in piece.info.items():
            dtype = _saved_dtype(f"info[{key!r}]", values)
            dtypes[key] = np.result_type(dtypes.get(key, dtype), dtype)
        if not piece.info:
            break
    shape = piece.obs.shape[1:]
    obs = Field(_spread_names("obs", shape, for_csv), shape, _saved_dtype("obs", piece.obs))
    shape, dtype = piece.actions.shape[1:], piece.actions.dtype.newbyteorder("=")
    action = Field(_spread_names("action", shape, for_csv), shape, dtype if dtype.kind == "f" else np.dtype(np.int64))
    used: set[str] = set()
    info = {}
    for key, dtype in dtypes.items():
        shape, stem = piece.info[key].shape[1:], categories.escape(key) if for_csv else key
        while _collides(names := _spread_names(stem, shape, for_csv), used):
            stem = f"info.{stem}"
        used.update(map(column_roles.folded, names))
        info[key] = Field(names, shape, dtype)
    return Header(meaning, obs, action, info)


def _saved_dtype(name: str, values: Column) -> np.dtype[Any]:
    if values.dtype.kind == "U" or (values.dtype == object and all(isinstance(each, str) for each in values.flat)):
        if values.ndim == 1:
            return np.dtype(object)
    elif values.dtype.kind in "biufmM" and values.dtype.itemsize <= 8 and values.size:
        return values.dtype.newbyteorder("=")
    raise ValueError(f"{name} can't be saved: a row may hold numbers, times or one word, got {values[0]!r:.80}")


def _spread_names(stem: str, shape: tuple[int, ...], for_csv: bool) -> tuple[str, ...]:
    size = math.prod(shape)
    if not shape or (size > _MOST_COLUMNS and not for_csv):
        return (stem,)
    return tuple(f"{stem}_{k}" for k in range(size))


def _collides(names: tuple[str, ...], used: set[str]) -> bool:
    return any(column_roles.is_reserved(name) or column_roles.folded(name) in used for name in names)


def _table(piece: Piece, header: Header, for_csv: bool) -> pa.Table:
    meaning, obs = header.meaning, header.obs
    arrays: dict[str, Any] = {"episode": piece.episode}

    def add(names: Iterable[str], values: Column) -> None:
        arrays.update(_spread(tuple(names), values, for_csv))

    add(obs.columns, _as_words(piece.obs, meaning.observation_names, meaning.observation_space))
    add(header.action.columns, _as_words(piece.actions, meaning.action_names, meaning.action_space))
    arrays.update(reward=piece.rewards, terminated=piece.terminated, truncated=piece.truncated)
    if piece.behavior_probs is not None:
        arrays["behavior_prob"] = piece.behavior_probs
    next_obs = _as_words(piece.next_obs, meaning.observation_names, meaning.observation_space)
    add((f"next_{name}" for name in obs.columns), next_obs)
    for key, field in header.info.items():
        add(field.columns, piece.info[key].astype(field.dtype, copy=False))
    return pa.table(arrays)


def _as_words(codes: Column, names: tuple[str, ...] | None, space: Any) -> Column:
    return codes if names is None else np.array(names, dtype=object)[codes - space.start]


def _spread(names: tuple[str, ...], values: Column, for_csv: bool) -> dict[str, pa.Array]:
    if values.dtype == object:
        encoded = pa.array(values, pa.string()).dictionary_encode()
        distinct = map(categories.escape, encoded.dictionary.to_pylist()) if for_csv else encoded.dictionary.to_pylist()
        return {names[0]: pa.array(distinct, pa.string()).take(encoded.indices)}
    if values.dtype.kind in "mM":  # Arrow lacks most of NumPy's units
        values = values.astype(np.int64) if values.dtype.kind == "m" else np.datetime_as_string(values)
    elif values.dtype == np.float16:
        values = values.astype(np.float32)
    flat = values.astype(values.dtype.newbyteorder("="), copy=False).reshape(len(values), -1)
    if len(names) < flat.shape[1]:
        return {names[0]: pa.FixedSizeListArray.from_arrays(flat.ravel(), flat.shape[1])}
    return {name: pa.array(column) for name, column in zip(names, flat.T, strict=True)}


def write_parquet(pieces: Iterable[Piece], header: Header, path: str | os.PathLike[str]) -> None:
    tables = (_table(piece, header, for_csv=False) for piece in pieces)
    first = next(tables)
    with atomic(path) as file:
        with pq.ParquetWriter(file, first.schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
            # Not in the schema, which other programs would carry over to files with other contents.
            writer.add_key_value_metadata(
                {checksums.PARQUET_HEADER: encode(header), checksums.PARQUET_CHECKSUM: checksums.UNSEALED}
            )
        with open(file.name, "rb") as written:
            checksums.seal_parquet(file, written)


def _write_csv(pieces: Pieces, header: Header, path: str | os.PathLike[str]) -> None:
    digest = checksums.Digest()
    for piece in pieces():
        info = {key: piece.info[key].astype(field.dtype, copy=False) for key, field in header.info.items()}
        digest.add(by_name(piece._replace(info=info), piece.episode))
    seal: str | None = checksums.csv_seal(encode(header), digest.value())
    with atomic(path) as file:
        for piece in pieces():
            table = _table(piece, header, for_csv=True)
            cells = pa.concat_arrays([pa.array([seal], pa.string()), pa.nulls(len(table) - 1, pa.string())])
            options = pyarrow.csv.WriteOptions(include_header=seal is not None)
            pyarrow.csv.write_csv(table.append_column(column_roles.SEAL, cells), file, options)
            seal = None
