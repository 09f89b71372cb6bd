"""Read a log from a folder of Parquet files, such as `LogWrapper`, Spark, Dask and Delta Lake write."""

from pathlib import Path

from offpol_agents.logs.formats import folders, row_order
from offpol_agents.logs.formats.parquet_file import ParquetTable, is_parquet
from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions


class ParquetFolderFormat:
    """The Parquet files in and below a folder, in the order of their names, with part-2 before part-10."""

    description = "the path of a folder of Parquet files"

    def matches(self, source: object) -> bool:
        return isinstance(source, Path) and source.is_dir()

    def open(self, source: Path, options: ReadOptions) -> list[ParquetTable]:
        all_files = folders.list_files(source)
        files = [file for file in all_files if is_parquet(file.path)]
        if not files:
            raise ValueError(f"{source} holds no Parquet files and no CSV files, and is not a Minari dataset")
        csv_files = [file.path for file in all_files if {".csv", ".tsv"} & set(file.path.suffixes)]
        if csv_files:
            warn(
                f"only the Parquet files in {source} are read, and so {csv_files[0].name} is not", changes_values=False
            )
        folders.refuse_split_steps(files)
        tables = [ParquetTable(file.path, options) for file in files]
        stated_types = files[0].delta.partition_types if files[0].delta else tables[0].partition_types
        for table, partition in zip(tables, folders.typed_partitions(files, stated_types), strict=True):
            table.add_partition(partition)
        _check_part_numbers(tables)
        row_order.check(tables, files, options)
        return tables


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
