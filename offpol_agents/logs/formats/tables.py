"""Open a file, a folder or a DataFrame as a log's contents."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from offpol_agents.logs import checksums
from offpol_agents.logs.episodes import table_contents
from offpol_agents.logs.formats import csv_file, parquet
from offpol_agents.logs.in_memory import Held
from offpol_agents.logs.log import Contents, Log
from offpol_agents.logs.rows import by_name, join
from offpol_agents.logs.schema import column_roles, inference, table_source
from offpol_agents.logs.schema.assigned_table import Request
from offpol_agents.logs.schema.table_source import HeldSheet, TableSource


class FileOptions(NamedTuple):
    sep: str | None
    decimal: str | None
    encoding: str | None
    episodes_span_files: bool | None
    verify: bool


def read(source: Any, request: Request, options: FileOptions) -> Log:
    if isinstance(source, pd.DataFrame):
        return _held(table_source.from_frame(source, options.decimal), request, verify=False)
    if isinstance(source, pa.Table):
        return _held(table_source.from_table(source, "the table", options.decimal), request, verify=False)
    if not isinstance(source, Path):
        raise ValueError(
            "source must be the path of a CSV file, a Parquet file or a folder, or a DataFrame, a Minari dataset or "
            f"a Stable-Baselines3 replay buffer, got {type(source).__name__}"
        )
    if source.is_dir():
        found = parquet.folder_sheets(source, options.decimal, options.verify)
    elif parquet.is_parquet(source):
        found = [parquet.ParquetSheet(source, options.decimal, options.verify)]
    else:
        wanted = column_roles.wanted_names(request.roles)
        sheet = csv_file.read(source, wanted, options.sep, options.decimal, options.encoding, options.verify)
        return _held(sheet, request, options.verify)
    filled = [sheet for sheet in found if sheet.rows]
    if not filled:
        raise table_contents.no_transitions(str(source), 0)
    contents = _stored(filled, request, options.episodes_span_files)
    return _log(contents, contents.roles)


def _log(contents: Contents, roles: column_roles.Roles) -> Log:
    log = Log.of(contents)
    log.observation_columns = roles.obs
    log.action_columns = roles.action
    log.reward_column = roles.reward
    return log


def _stored(found: Sequence[TableSource], request: Request, span_files: bool | None) -> table_contents.Stored:
    return table_contents.Stored(found, inference.decoders(found, request), span_files)


def _held(sheet: HeldSheet, request: Request, verify: bool) -> Log:
    if not sheet.block.table.num_rows:
        raise table_contents.no_transitions(sheet.name, 0)
    if verify and sheet.digest is not None:
        _check_digest(sheet)
    contents = _stored([sheet], request, None)
    return _log(Held(join(list(contents.pieces(len(contents)))), contents.meaning), contents.roles)


def _check_digest(sheet: HeldSheet) -> None:
    """The digest is of the table as we meant it, whatever roles its columns are now given."""
    assert sheet.header is not None
    names = column_roles.Names(sheet.schema.names, sheet.name)
    ours = {role: role if names.find(role) else False for role in ("episode", "terminated", "truncated")}
    roles = dict.fromkeys(column_roles.ROLES) | ours | {"time": False}
    roles |= {"obs": sheet.header.obs.columns, "action": sheet.header.action.columns}
    decoder = inference.decoders([sheet], Request(roles))[0]
    digest = checksums.Digest()
    for rows in table_contents.checked_rows(sheet, decoder):
        info = {key: column for key, column in rows.info.items() if key in sheet.header.info}
        digest.add(by_name(rows._replace(info=info), rows.labels))
    if digest.value() != sheet.digest:
        raise checksums.changed(sheet.name)
