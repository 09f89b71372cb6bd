"""Read a log from a Parquet file, a block of rows at a time."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from offpol_agents.logs import checksums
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
        return isinstance(source, Path) and not source.is_dir() and is_parquet(source)

    def open(self, source: Path, options: ReadOptions) -> list[TableSource]:
        return [ParquetTable(source, options)]


def is_parquet(path: Path) -> bool:
    """Return whether a file is Parquet, by its suffix or else by its first bytes."""
    if path.suffix.lower() in (".parquet", ".pq", ".parq"):
        return True
    with path.open("rb") as file:
        return file.peek(4).startswith(b"PAR1")


class ParquetTable:
    """A `TableSource` that reads a Parquet file on demand. It keeps no file open, so it can be pickled.

    Args:
        path: the file.
        options: the arguments of `read_log`.
        partition: columns that the names of the file's folders stand for, each with its one value.
    """

    all_text = False

    def __init__(self, path: Path, options: ReadOptions, partition: Mapping[str, str] | None = None) -> None:
        self.name = str(path)
        self._path = path.absolute()
        self._decimal_mark = DecimalMark(options.decimal)
        self._stamp = self._size_and_mtime()

        with self._path.open("rb") as raw_file:
            intact = checksums.parquet_is_intact(raw_file) if options.verify else True
        if intact is False:
            raise checksums.mismatch_error(self.name)
        with self._open() as file:
            self.schema = file.schema_arrow.remove_metadata()
            metadata = file.metadata
            encoded_header = (metadata.metadata or {}).get(checksums.PARQUET_HEADER_KEY.encode())
            width = _values_per_row(metadata)
        if encoded_header is not None and intact is None:  # we saved it, and its checksum is gone
            raise checksums.mismatch_error(self.name)

        memory_limit.require(_BYTES_PER_VALUE * width, f"a row of {self.name}")
        self.header = None if encoded_header is None else header.decode(encoded_header, self.name, width)
        self.num_rows: int = metadata.num_rows
        self._block_rows = max(1, min(PIECE_ROWS, PIECE_NUMBERS // width))
        self._partition = {key: value for key, value in (partition or {}).items() if key not in self.schema.names}
        for key in self._partition:
            self.schema = self.schema.append(pa.field(key, pa.string()))

    def _size_and_mtime(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    @contextlib.contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        if self._size_and_mtime() != self._stamp:
            raise ValueError(f"{self.name} has changed since read_log opened it; read it again")
        try:
            with pq.ParquetFile(
                self._path, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
            ) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            raise ValueError(f"{self.name} is damaged, or is not a Parquet file: {error}") from None

    def blocks(self, names: Sequence[str]) -> Iterator[Block]:
        stored_names = [name for name in dict.fromkeys(names) if name not in self._partition]
        rows_read = 0
        with self._open() as file:
            for batch in file.iter_batches(self._block_rows, columns=stored_names, use_threads=False):
                arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
                arrays.update({key: pa.repeat(value, len(batch)) for key, value in self._partition.items()})
                yield Block(pa.table(arrays), Origin(self.name, first_row=rows_read), self._decimal_mark)
                rows_read += len(batch)
        if rows_read != self.num_rows:
            raise ValueError(f"{self.name} is damaged: it should hold {self.num_rows:,} rows, and holds {rows_read:,}")


def _values_per_row(metadata: pq.FileMetaData) -> int:
    """Estimate how many values a row holds, from the first row group."""
    if not metadata.num_row_groups or not metadata.row_group(0).num_rows:
        return max(1, metadata.num_columns)
    group = metadata.row_group(0)
    num_values = sum(group.column(k).num_values for k in range(group.num_columns))
    return max(1, num_values // group.num_rows)
