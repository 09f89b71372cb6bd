"""`read_log`, which reads a log from a source in any of the formats in `formats/`."""

from __future__ import annotations

import errno
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from gymnasium import spaces

from offpol_agents.logs import messages
from offpol_agents.logs.formats import registry
from offpol_agents.logs.log import Log
from offpol_agents.logs.options import InfoKeys, ReadOptions, info_keys
from offpol_agents.logs.schema import values
from offpol_gym import checks

OptionalColumn = str | Literal[False] | None
OptionalColumns = Sequence[str] | OptionalColumn


def read_log(
    source: object,
    obs: str | Sequence[str] | None = None,
    action: str | Sequence[str] | None = None,
    reward: str | None = None,
    episode: OptionalColumns = None,
    behavior_prob: OptionalColumn = None,
    *,
    terminated: str | bool | None = None,
    truncated: OptionalColumn = None,
    next_obs: OptionalColumns = None,
    time: OptionalColumn = None,
    actions: Sequence[Any] | int | None = None,
    action_space: spaces.Space[Any] | None = None,
    observations: Sequence[Any] | None = None,
    info: InfoKeys = True,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    episodes_span_files: bool | None = None,
    verify: bool = True,
) -> Log:
    """Read a log of transitions from a file, a folder or another library's object, and check it.

    The arguments from `obs` to `time` name a table's columns. Each defaults to the argument's own name, in any letter
    case. False says that there is no such column.

    Args:
        source: the path of a CSV, Parquet, Excel, JSON, JSON lines, Feather, .npz or HDF5 file, or such a file that is
            open; the path of a folder of CSV or Parquet files, a Delta table or a Minari dataset; or a pandas
            DataFrame, an Arrow table or stream (as of Polars or DuckDB), a dict of arrays, a Minari dataset, or a
            Stable-Baselines3 replay buffer.
        obs: the column of observations, or a list of columns. By default `obs`, or `obs_0`, `obs_1` and so on.
        action: the column of actions, as integers or strings; or, like `obs`, the columns of an action that is an
            array.
        reward: the column of rewards.
        episode: the column of episode labels, or a list of columns that together tell episodes apart. Episodes may be
            interleaved, and a label may be used again after an ending.
        behavior_prob: the column of the probability with which the action was chosen, or of its density. For Minari,
            it is a key of the infos.
        terminated: the column that says whether the episode reached a terminal state in this step. True makes each
            row an episode of its own, as in the log of a contextual bandit.
        truncated: the column that says whether the episode was cut short after this step.
        next_obs: the columns of the next observation, like `obs`. By default the names of `obs` with `next_` in front.
            Without them, the episode's next row is used. If an episode's last row is not terminal, it is then used
            only as the previous row's `next_obs`.
        time: the column of step numbers, dates or times that gives the order of an episode's rows. Rows that are out of
            order are sorted by it, and times that repeat or skip give a warning. By default `step`, `time` or the like.
        actions: every action, in the order that policies use, or else how many there are.
        action_space: the env's action space. A table needs it unless an action is one integer or string, or is clearly
            continuous and was never clipped.
        observations: every value of a single column of observations, in the order of their codes.
        info: the other columns to keep for `step.info`: True for all, False for none, or a list of their names.
        sep: a CSV file's separator, if it is not detected correctly.
        decimal: the decimal mark, "." or ",", if numbers such as 1,234 leave it ambiguous.
        encoding: a CSV or JSON file's encoding, if it is not Unicode.
        episodes_span_files: whether an episode that is unfinished in one file of a folder goes on in a later file that
            has the same label.
        verify: whether to compare a log that this library saved with its checksum.

    Returns:
        The log. Its `warnings` hold the assumptions that were made in reading it.

    Raises:
        ValueError: if the log is broken or ambiguous. The message names the row and the column.
        FileNotFoundError: if `source` is a path that does not exist.
    """
    keys = info_keys(info)
    if action_space is not None:
        values.check_action_space(action_space)
    if decimal is not None:
        checks.choice("decimal", decimal, [".", ","])
    if episodes_span_files is not None:
        episodes_span_files = checks.flag("episodes_span_files", episodes_span_files)
    if isinstance(source, str | os.PathLike):
        source = _existing_path(source)
    options = ReadOptions(
        columns={
            "obs": obs,
            "action": action,
            "reward": reward,
            "episode": episode,
            "behavior_prob": behavior_prob,
            "terminated": terminated,
            "truncated": truncated,
            "next_obs": next_obs,
            "time": time,
        },
        actions=actions,
        action_space=action_space,
        observations=observations,
        info_keys=keys,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        episodes_span_files=episodes_span_files,
        verify=checks.flag("verify", verify),
    )
    with messages.collect_warnings() as warnings:
        log = _read(source, options)
    log.warnings = tuple(warnings)
    return log


def _existing_path(source: str | os.PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    return path


def _read(source: object, options: ReadOptions) -> Log:
    opened = registry.format_of(source).open(source, options)
    if isinstance(opened, Log):
        return opened
    from offpol_agents.logs import from_tables  # it imports pandas and pyarrow

    name = str(source) if isinstance(source, Path) else opened[0].name
    return from_tables.build_log(opened, name, options)
