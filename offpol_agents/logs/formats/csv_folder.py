"""Read a log from a folder of CSV files, such as one for each day."""

import contextlib
from pathlib import Path

from offpol_agents.logs.formats import csv_file, files, folders, row_order
from offpol_agents.logs.formats.parquet_file import is_parquet
from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema import column_roles, number_parsing
from offpol_agents.logs.schema.table_source import InMemoryTable

_SUFFIXES = (".csv", ".tsv")
_OTHER_TABLE_SUFFIXES = (".xlsx", ".xls", ".ods", ".jsonl", ".ndjson", ".feather", ".arrow", ".npz", ".h5", ".hdf5")


class CsvFolderFormat:
    """The .csv and .tsv files in and below a folder that has no Parquet files. They are read whole into memory."""

    description = "the path of a folder of CSV files"

    def matches(self, source: object) -> bool:
        if not isinstance(source, Path) or not source.is_dir():
            return False
        paths = [file.path for file in folders.list_files(source)]
        return any(files.has_suffix(path, *_SUFFIXES) for path in paths) and not any(map(is_parquet, paths))

    def open(self, source: Path, options: ReadOptions) -> list[InMemoryTable]:
        tables = []
        read_files = []
        for file in folders.list_files(source):
            if files.has_suffix(file.path, *_SUFFIXES):
                with contextlib.suppress(csv_file.NoRowsError):  # a day on which nothing happened
                    tables.append(csv_file.read_table(file.path, options, file.partition))
                    read_files.append(file)
            elif files.has_suffix(file.path, *_OTHER_TABLE_SUFFIXES):
                warn(f"only the CSV files in {source} are read, and so {file.path.name} is not", changes_values=False)
        folders.refuse_split_steps(read_files)
        _check_same_columns(tables, options)
        _check_same_decimal_mark(tables, options)
        row_order.check_unlabeled_files(tables, options)
        row_order.check(tables, read_files, options)
        return tables


def _check_same_columns(tables: list[InMemoryTable], options: ReadOptions) -> None:
    """Refuse a column for `step.info` that some files lack, or that would be numbers in some and text in others."""
    roles = column_roles.expected_names(options.columns)
    kinds: dict[str, dict[str, str]] = {}  # for each column, the first file in which it is of each kind
    names = {name for table in tables for name in table.schema.names}
    for name in sorted(names):
        is_kept = options.info_keys is None or name in options.info_keys
        if not is_kept or column_roles.is_reserved(name) or column_roles.normalize(name) in roles:
            continue
        for table in tables:
            if kind := _kind(table, name):
                kinds.setdefault(name, {}).setdefault(kind, table.name)
    for name, file_by_kind in kinds.items():
        if len(file_by_kind) > 1:
            found = " and ".join(f"{kind} in {file}" for kind, file in file_by_kind.items())
            raise ValueError(f"the column {name!r} is {found}. List the columns that you need with info=[...]")


def _kind(table: InMemoryTable, name: str) -> str | None:
    """Return a column's kind, in the words of an error, or None if all its cells are empty."""
    if name not in table.schema.names:
        return "missing"
    [block] = table.blocks([name])
    cells = number_parsing.normalize_cells(block.column(name).unique()).drop_null()
    if not len(cells):
        return None
    return "numbers" if number_parsing.look_like_numbers(cells).all() else "text"


def _check_same_decimal_mark(tables: list[InMemoryTable], options: ReadOptions) -> None:
    """Refuse files that disagree, since one that has only the like of 1.234 is taken to have decimal points."""
    blocks = [block for table in tables for block in table.blocks([])]
    with_commas = [block.origin.name for block in blocks if block.decimal_mark.inferred == ","]
    if options.decimal or not with_commas:
        return
    for block in blocks:
        for column in block.table.columns if block.decimal_mark.inferred == "." else ():
            cells = column.combine_chunks()
            has_point = number_parsing.matches(cells, r"^\s*[+-]?\d*\.\d+\s*$")
            may_be_thousands = number_parsing.matches(cells, r"^\s*[+-]?[1-9]\d{0,2}\.\d{3}\s*$")
            if has_point.any() and (has_point == may_be_thousands).all():
                raise ValueError(
                    f"{block.origin.row(int(has_point.argmax()))}: a point may mark thousands here, since "
                    f'{with_commas[0]} has decimal commas. Pass decimal="," if it does'
                )
