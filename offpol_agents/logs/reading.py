"""`read_log`, which tells the kinds of source apart."""

from __future__ import annotations

import errno
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from gymnasium import spaces

from offpol_agents.logs import messages
from offpol_agents.logs.formats import minari_dataset, sb3_buffer
from offpol_agents.logs.log import Log
from offpol_agents.logs.schema import values
from offpol_agents.logs.writing.step_buffer import InfoKeys, info_keys
from offpol_agents.system import extras
from offpol_gym import checks

OptionalColumn = str | Literal[False] | None


def read_log(
    source: Any,
    obs: str | Sequence[str] | None = None,
    action: str | Sequence[str] | None = None,
    reward: str | None = None,
    episode: OptionalColumn = None,
    behavior_prob: OptionalColumn = None,
    *,
    terminated: OptionalColumn = None,
    truncated: OptionalColumn = None,
    next_obs: Sequence[str] | OptionalColumn = None,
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
    """Read and check a log. What is broken or ambiguous is a `ValueError` that names the row and the column.

    Each column defaults to its argument's own name, in any letter case. False says that there is no such column.

    Args:
        source: the path of a CSV file, a Parquet file, a folder of Parquet files or a Minari dataset; or a pandas
            DataFrame, a Minari dataset, or a Stable-Baselines3 replay buffer.
        obs: one column or a list of them. By default `obs`, or `obs_0`, `obs_1` and so on.
        action: a column of integers or words; or, like `obs`, the columns of an action that is an array.
        reward: numbers.
        episode: labels. Episodes may be interleaved, and a label may be used again after an ending.
        behavior_prob: the probability with which the action was chosen, or its density. For Minari, a key of the infos.
        terminated: the episode reached its end in this step.
        truncated: the episode was cut short after this step.
        next_obs: like `obs`. By default its names with `next_` in front. Without it, the episode's next row is used,
            and a last row that does not terminate only lends its observation.
        time: a column that must not fall within an episode, checked if there is no `next_obs`. By default `step`,
            `time` or the like.
        actions: every action, in the order that policies use, or else how many there are.
        action_space: the env's. A table needs it unless an action is one integer or word, or is clearly continuous
            and was never clipped.
        observations: every value of a single column of observations, in the order of their codes.
        info: the other columns to keep for `step.info`. By default all.
        sep: a CSV file's separator, where it is not found by itself.
        decimal: "." or ",", where numbers such as 1,234 leave it open.
        encoding: a CSV file's encoding, where it is not Unicode.
        episodes_span_files: whether a label that is unfinished in one file of a folder goes on in a later one.
        verify: compare a log that we saved with its checksum.
    """
    roles = {
        "obs": obs,
        "action": action,
        "reward": reward,
        "episode": episode,
        "behavior_prob": behavior_prob,
        "terminated": terminated,
        "truncated": truncated,
        "next_obs": next_obs,
        "time": time,
    }
    keys = info_keys(info)
    if action_space is not None:
        values.action_space(action_space)
    if decimal is not None:
        checks.choice("decimal", decimal, [".", ","])
    if episodes_span_files is not None:
        episodes_span_files = checks.flag("episodes_span_files", episodes_span_files)
    if isinstance(source, str | os.PathLike):
        source = Path(source).expanduser()
        if not source.exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(source))

    for_tables = {**roles, "observations": observations, "action_space": action_space}
    with messages.collecting() as warned:
        if sb3_buffer.is_replay_buffer(source):
            _refuse_columns("a replay buffer", {**for_tables, "behavior_prob": behavior_prob or None})
            log = sb3_buffer.read(source, actions)
        elif minari_dataset.is_dataset(source):
            _refuse_columns("a Minari dataset", {**for_tables, "behavior_prob": None})
            log = minari_dataset.read(source, behavior_prob, keys, actions)
        else:
            extras.require("logs", only=("pandas", "pyarrow"))
            from offpol_agents.logs.formats import tables
            from offpol_agents.logs.schema import assigned_table

            options = tables.FileOptions(sep, decimal, encoding, episodes_span_files, checks.flag("verify", verify))
            log = tables.read(source, assigned_table.Request(roles, actions, observations, keys, action_space), options)
    log.warnings = tuple(warned)
    return log


def _refuse_columns(kind: str, arguments: dict[str, Any]) -> None:
    for name, given in arguments.items():
        if given is not None:
            raise ValueError(f"{name}= is for tables, and {kind} has its own spaces, and no columns to choose from")
