"""Write transitions as a Parquet or CSV file, with a header and a checksum, so that `read_log` restores them."""

import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from gymnasium import spaces

from offpol_agents.logs import checksums
from offpol_agents.logs.rows import Column, Piece, SpaceInfo, saved_columns, space_start
from offpol_agents.logs.schema import categories, column_roles
from offpol_agents.logs.schema.header import Header, SavedArray, encode
from offpol_agents.system.atomic_files import atomic

PieceReader = Callable[[], Iterable[Piece]]  # each call starts a new pass over the log

_MAX_PARQUET_COLUMNS = 256  # for one array; a wider one goes in a single column of lists


def save(read_pieces: PieceReader, space_info: SpaceInfo, path: str | os.PathLike[str]) -> None:
    """Write a log atomically, as Parquet or CSV according to the suffix of `path`."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".parquet", ".csv"):
        raise ValueError(f"a log's path must end in .parquet or .csv, got {os.fspath(path)!r}")
    if suffix == ".csv":
        _write_csv(read_pieces, build_header(read_pieces(), space_info, for_csv=True), path)
    else:
        write_parquet(read_pieces(), build_header(read_pieces(), space_info), path)


def build_header(pieces: Iterable[Piece], space_info: SpaceInfo, for_csv: bool = False) -> Header:
    """Choose the names and dtypes of the file's columns.

    A column of `info` may hold integers in one piece and NaN in another, so a log with any is read in full.
    """
    info_dtypes: dict[str, np.dtype[Any]] = {}
    for piece in pieces:
        for key, values in piece.info.items():
            dtype = _saved_dtype(f"info[{key!r}]", values)
            info_dtypes[key] = np.result_type(info_dtypes.get(key, dtype), dtype)
        if not piece.info:
            break

    obs_shape = piece.obs.shape[1:]
    obs = SavedArray(_column_names("obs", obs_shape, for_csv), obs_shape, _saved_dtype("obs", piece.obs))
    action_shape = piece.actions.shape[1:]
    action_dtype = piece.actions.dtype.newbyteorder("=") if piece.actions.dtype.kind == "f" else np.dtype(np.int64)
    action = SavedArray(_column_names("action", action_shape, for_csv), action_shape, action_dtype)

    used_names: set[str] = set()
    info = {}
    for key, dtype in info_dtypes.items():
        shape = piece.info[key].shape[1:]
        stem = categories.escape(key) if for_csv else key
        while _collides(names := _column_names(stem, shape, for_csv), used_names):
            stem = f"info.{stem}"
        used_names.update(map(column_roles.normalize, names))
        info[key] = SavedArray(names, shape, dtype)
    return Header(space_info, obs, action, info)


def _saved_dtype(name: str, values: Column) -> np.dtype[Any]:
    """Return the dtype that the header records for a column, which is `object` for strings."""
    if values.dtype.kind == "U" or (values.dtype == object and all(isinstance(entry, str) for entry in values.flat)):
        if values.ndim == 1:
            return np.dtype(object)
    elif values.dtype.kind in "biufmM" and values.dtype.itemsize <= 8 and values.size:
        return values.dtype.newbyteorder("=")
    raise ValueError(f"{name} can't be saved: a row may hold numbers, times or one word, got {values[0]!r:.80}")


def _column_names(stem: str, shape: tuple[int, ...], for_csv: bool) -> tuple[str, ...]:
    """Name the columns of an array: `stem` alone, or `stem_0`, `stem_1` and so on."""
    size = math.prod(shape)
    if not shape or (size > _MAX_PARQUET_COLUMNS and not for_csv):
        return (stem,)
    return tuple(f"{stem}_{k}" for k in range(size))


def _collides(names: tuple[str, ...], used_names: set[str]) -> bool:
    return any(column_roles.is_reserved(name) or column_roles.normalize(name) in used_names for name in names)


def _to_table(piece: Piece, header: Header, for_csv: bool) -> pa.Table:
    space_info = header.space_info
    obs = _decode_categories(piece.obs, space_info.observation_names, space_info.observation_space)
    next_obs = _decode_categories(piece.next_obs, space_info.observation_names, space_info.observation_space)
    actions = _decode_categories(piece.actions, space_info.action_names, space_info.action_space)

    columns: dict[str, Column | pa.Array] = {"episode": piece.episode}
    columns |= _to_arrow(header.obs.columns, obs, for_csv)
    columns |= _to_arrow(header.action.columns, actions, for_csv)
    columns |= {"reward": piece.rewards, "terminated": piece.terminated, "truncated": piece.truncated}
    if piece.behavior_probs is not None:
        columns["behavior_prob"] = piece.behavior_probs
    columns |= _to_arrow(tuple(f"next_{name}" for name in header.obs.columns), next_obs, for_csv)
    for key, values in _info_as_saved(piece, header).items():
        columns |= _to_arrow(header.info[key].columns, values, for_csv)
    return pa.table(columns)


def _info_as_saved(piece: Piece, header: Header) -> dict[str, Column]:
    return {key: piece.info[key].astype(saved.dtype, copy=False) for key, saved in header.info.items()}


def _decode_categories(codes: Column, names: tuple[str, ...] | None, space: spaces.Space[Any] | None) -> Column:
    """Replace codes with their names, if they have any."""
    return codes if names is None else np.array(names, dtype=object)[codes - np.int64(space_start(space))]


def _to_arrow(names: tuple[str, ...], values: Column, for_csv: bool) -> dict[str, pa.Array]:
    """Lay an (n, ...) array out as Arrow columns with these names."""
    if values.dtype == object:
        encoded = pa.array(values, pa.string()).dictionary_encode()
        distinct = encoded.dictionary.to_pylist()
        if for_csv:
            distinct = [categories.escape(string) for string in distinct]
        return {names[0]: pa.array(distinct, pa.string()).take(encoded.indices)}
    if values.dtype.kind in "mM":  # Arrow lacks most of NumPy's units of time
        values = values.astype(np.int64) if values.dtype.kind == "m" else np.datetime_as_string(values)
    elif values.dtype == np.float16:
        values = values.astype(np.float32)
    flat = values.astype(values.dtype.newbyteorder("="), copy=False).reshape(len(values), -1)
    if len(names) < flat.shape[1]:
        return {names[0]: pa.FixedSizeListArray.from_arrays(flat.ravel(), flat.shape[1])}
    return {name: pa.array(column) for name, column in zip(names, flat.T, strict=True)}


def write_parquet(pieces: Iterable[Piece], header: Header, path: str | os.PathLike[str]) -> None:
    """Write the pieces to a Parquet file atomically, with the header and the checksum in its footer."""
    tables = (_to_table(piece, header, for_csv=False) for piece in pieces)
    first = next(tables)
    with atomic(path) as file:
        with pq.ParquetWriter(file, first.schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
            # These stay out of the schema, which other programs would carry over to files with other contents.
            writer.add_key_value_metadata(
                {
                    checksums.PARQUET_HEADER_KEY: encode(header),
                    checksums.PARQUET_CHECKSUM_KEY: checksums.PARQUET_PLACEHOLDER,
                }
            )
        with open(file.name, "rb") as reader:
            checksums.write_parquet_checksum(file, reader)


def _write_csv(read_pieces: PieceReader, header: Header, path: str | os.PathLike[str]) -> None:
    """Write a CSV file with one extra column, whose first cell holds the header and the checksum."""
    checksum = checksums.ValuesChecksum()
    for piece in read_pieces():
        checksum.add(saved_columns(piece._replace(info=_info_as_saved(piece, header)), piece.episode))
    header_cell = checksums.format_header_cell(checksums.HeaderCell(encode(header), checksum.value()))
    with atomic(path) as file:
        for index, piece in enumerate(read_pieces()):
            is_first = index == 0
            table = _to_table(piece, header, for_csv=True)
            top_cell = pa.array([header_cell if is_first else None], pa.string())
            header_column = pa.concat_arrays([top_cell, pa.nulls(len(table) - 1, pa.string())])
            table = table.append_column(column_roles.HEADER_COLUMN, header_column)
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=is_first))
