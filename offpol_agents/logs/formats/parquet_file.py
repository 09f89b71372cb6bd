"""Read a log from a Parquet file, a block of rows at a time."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from offpol_agents.logs import checksums
from offpol_agents.logs.formats import arrow_types, files, pandas_metadata
from offpol_agents.logs.formats.files import File
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import PIECE_NUMBERS, PIECE_ROWS
from offpol_agents.logs.schema import header
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.number_parsing import DecimalMark
from offpol_agents.logs.schema.table_source import TableSource
from offpol_agents.system import memory_limit

_BUFFER_BYTES = 2**18  # without a buffer, a column is read a whole row group at a time
_BYTES_PER_VALUE = 64  # the memory to allow for each value of a row


class ParquetFormat:
    """A Parquet file with a row for each step."""

    description = "the path of a Parquet file"

    def matches(self, source: object) -> bool:
        return files.is_file(source) and is_parquet(source)

    def open(self, source: File, options: ReadOptions) -> list[TableSource]:
        return [ParquetTable(source, options)]


def is_parquet(path: File) -> bool:
    """Return whether a file is Parquet, by its suffix or else by its first bytes."""
    suffix = "".join(path.suffixes[-1:]).lower()
    return suffix in (".parquet", ".pq", ".parq") or files.starts_with(path, b"PAR1")


class ParquetTable:
    """A `TableSource` that reads a Parquet file on demand. It keeps no file open, so it can be pickled.

    Args:
        path: the file.
        options: the arguments of `read_log`.

    Attributes:
        partition_types: the types that the file notes for columns that its folders stand for.
    """

    all_text = False

    def __init__(self, path: File, options: ReadOptions) -> None:
        self.name = str(path)
        self._path = path.absolute() if isinstance(path, Path) else path
        self._decimal_mark = DecimalMark(options.decimal)
        self._stamp = self._size_and_mtime()

        with self._path.open("rb") as raw_file:
            intact = checksums.parquet_is_intact(raw_file) if options.verify else True
        if intact is False:
            raise checksums.mismatch_error(self.name)
        with self._open() as file:
            stored_schema = file.schema_arrow
            metadata = file.metadata
            encoded_header = (metadata.metadata or {}).get(checksums.PARQUET_HEADER_KEY.encode())
            width = _values_per_row(metadata)
        if encoded_header is not None and intact is None:  # we saved it, and its checksum is gone
            raise checksums.mismatch_error(self.name)

        memory_limit.require(_BYTES_PER_VALUE * width, f"a row of {self.name}")
        self.header = None if encoded_header is None else header.decode(encoded_header, self.name, width)
        self.num_rows: int = metadata.num_rows
        self._block_rows = max(1, min(PIECE_ROWS, PIECE_NUMBERS // width))
        self.partition_types = pandas_metadata.partition_types(stored_schema)
        self._partition: dict[str, pa.Scalar] = {}
        self._indexes = pandas_metadata.range_indexes(stored_schema, self.num_rows)
        index_fields = [pa.field(key, pa.int64()) for key in self._indexes]
        self.schema = pa.schema([*arrow_types.plain_schema(stored_schema), *index_fields])

    def add_partition(self, partition: Mapping[str, pa.Scalar]) -> None:
        """Add the columns that the names of the file's folders stand for, each with its one value."""
        for key, value in partition.items():
            if key not in self.schema.names:
                self._partition[key] = value
                self.schema = self.schema.append(pa.field(key, value.type))

    def _size_and_mtime(self) -> tuple[int, int] | None:
        if not isinstance(self._path, Path):
            return None
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    @contextlib.contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        if self._size_and_mtime() != self._stamp:
            raise ValueError(f"{self.name} has changed since read_log opened it; read it again")
        source = self._path if isinstance(self._path, Path) else pa.BufferReader(self._path.data)
        try:
            with pq.ParquetFile(
                source, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
            ) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            raise ValueError(f"{self.name} is damaged, or is not a Parquet file: {error}") from None

    def blocks(self, names: Sequence[str]) -> Iterator[Block]:
        stored_names = [name for name in dict.fromkeys(names) if name not in self._partition | self._indexes]
        rows_read = 0
        with self._open() as file:
            batches = file.iter_batches(self._block_rows, columns=stored_names, use_threads=False)
            for stored in _even_blocks(batches, self._block_rows):
                num_rows = stored.num_rows
                arrays = {name: arrow_types.plain_column(stored[name]) for name in stored.column_names}
                for key, value in self._partition.items():
                    arrays[key] = pa.repeat(value, num_rows)
                for key, index in self._indexes.items():
                    arrays[key] = index.start + index.step * np.arange(rows_read, rows_read + num_rows)
                yield Block(pa.table(arrays), Origin(self.name, first_row=rows_read), self._decimal_mark)
                rows_read += num_rows
        if rows_read != self.num_rows:
            raise ValueError(f"{self.name} is damaged: it should hold {self.num_rows:,} rows, and holds {rows_read:,}")


def _even_blocks(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.Table]:
    """Regroup batches, so that all but the last have `size` rows.

    Arrow ends a batch at each row group if a categorical column is read, and the blocks must not depend on the columns.
    """
    pending: list[pa.RecordBatch] = []
    missing_rows = size
    for batch in batches:
        start = 0
        while start < batch.num_rows:
            length = min(missing_rows, batch.num_rows - start)
            pending.append(batch.slice(start, length))
            start += length
            missing_rows -= length
            if not missing_rows:
                yield pa.Table.from_batches(pending)
                pending = []
                missing_rows = size
    if pending:
        yield pa.Table.from_batches(pending)


def _values_per_row(metadata: pq.FileMetaData) -> int:
    """Estimate how many values a row holds, from the first row group."""
    if not metadata.num_row_groups or not metadata.row_group(0).num_rows:
        return max(1, metadata.num_columns)
    group = metadata.row_group(0)
    num_values = sum(group.column(k).num_values for k in range(group.num_columns))
    return max(1, num_values // group.num_rows)
