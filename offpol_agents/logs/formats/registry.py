"""The list of the formats that `read_log` accepts. To add one, write its file in this folder and yield it here."""

from collections.abc import Iterator
from typing import Any

from offpol_agents.logs.formats import minari_dataset, sb3_buffer
from offpol_agents.logs.formats.base import Format
from offpol_agents.system import extras


def formats() -> Iterator[Format[Any]]:
    """Yield every format, in the order in which they are tried.

    The formats of tables come last and are imported late, so that the others work without pandas and pyarrow.
    """
    yield sb3_buffer.ReplayBufferFormat()
    yield minari_dataset.MinariFormat()

    extras.require("logs", only=("pandas", "pyarrow"))
    from offpol_agents.logs.formats import (
        array_dict,
        arrow_table,
        csv_file,
        csv_folder,
        dataframe,
        excel_file,
        feather_file,
        hdf5_file,
        json_file,
        npz_file,
        open_file,
        parquet_file,
        parquet_folder,
    )

    yield dataframe.DataFrameFormat()
    yield arrow_table.ArrowTableFormat()
    yield array_dict.ArrayDictFormat()
    yield open_file.OpenFileFormat(format_of)
    yield csv_folder.CsvFolderFormat()
    yield parquet_folder.ParquetFolderFormat()  # matches any folder, so other kinds of folder go above it
    yield parquet_file.ParquetFormat()
    yield feather_file.FeatherFormat()
    yield hdf5_file.Hdf5Format()
    yield npz_file.NpzFormat()
    yield excel_file.ExcelFormat()
    yield json_file.JsonFormat()
    yield csv_file.CsvFormat()  # matches any file, so other kinds of file go above it


def format_of(source: object) -> Format[Any]:
    """Return the first format that matches the source."""
    descriptions = []
    for candidate in formats():
        if candidate.matches(source):
            return candidate
        descriptions.append(candidate.description)
    *others, last = descriptions
    raise ValueError(f"source must be {', '.join(others)} or {last}, got {type(source).__name__}")
