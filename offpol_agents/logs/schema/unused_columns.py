"""Warn of a column that has no role, though its name suggests one, and the answer would be wrong without it."""

import contextlib
import re

import numpy as np

from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema import column_roles
from offpol_agents.logs.schema.assigned_table import AssignedTable

# The patterns are for whole names, in the form that `column_roles.squeeze` gives.
_PROBABILITY = r"(log)?(p|prob|proba|probs|probability|probabilities|density|likelihood)"
_OF_BEHAVIOR = r"(b|mu|behavior|behavioral|logging|logged|logger|old|policy|a|act|action|chosen|taken|selected|"
_OF_BEHAVIOR += r"selection|sampling|assignment|treatment|choice|arm|exploration|of|the|infos?)+"
_OBSERVATION = r"(s|o|obs|observations?|states?)"
_PATTERNS = {
    "behavior_prob": (
        rf".*(propensit|pscore).*|{_OF_BEHAVIOR}{_PROBABILITY}\d*|{_PROBABILITY}{_OF_BEHAVIOR}|(?!p$){_PROBABILITY}|"
        r"mu|pi(b|0|old)|(behavior|logging)policy|ip[st]?w(eights?)?"
    ),
    "terminated": (
        r"(is|episode|not)?(done|terminal|terminate|terminated|termination|absorbing|finished|ended)(s|flag|state)?|"
        r"episodeends?|endofepisode|gameover|islast(step)?"
    ),
    "truncated": r"(is|episode|timelimit)?(trunc|truncated|truncation|timeout|timedout|timelimit|censored)(s|flag)?",
    "next_obs": rf"(next|new){_OBSERVATION}\d*|{_OBSERVATION}\d*(next|prime|tp1)\d*",
}
_CONSEQUENCES = {
    "behavior_prob": "so the log has no behavior probabilities",
    "terminated": "so no episode is taken to end",
    "truncated": "so an episode is cut short only where its rows stop",
    "next_obs": "so each row is taken to lead to the next one",
}
_EPISODE_KEY = (
    r"(episode|ep|traj|trajectory|rollout|run|trial|session|game|match|env|worker|agent|user|customer|client|account|"
    r"patient|subject|participant|student|player|stay|icustay|case|machine|device|unit)(id|idx|index|no|nr|num|number|"
    r"key|uuid)?|id"
)
_ROW_MASK = r"(is)?(valid|pad|padded|padding|filled)(mask|step)?|(attention|loss|step|sequence)?masks?"
_ROW_WEIGHT = r"(sample|sampling|row|survey|frequency)weights?"
_START_FLAG = r"isfirst(step)?|(is)?(episodestarts?|newepisode)"


def warn_of_unused_columns(table: AssignedTable, options: ReadOptions) -> None:
    """Issue a `LogWarning` for each role that no column has, if an unused column seems meant for it.

    A column that `info=` lists is known to be meant for `step.info`, as are those of a log that this library saved.
    """
    if table.source.header is not None:
        return
    roles = table.roles
    taken = {*roles.used_columns(), *(options.info_keys or ())}
    names = [name for name in table.source.schema.names if name not in taken and not column_roles.is_ignored(name)]

    def matching(pattern: str) -> list[str]:
        return [name for name in names if re.fullmatch(pattern, column_roles.squeeze(name))]

    def is_open(role: str) -> bool:
        is_relevant = role == "behavior_prob" or not roles.single_decisions
        return is_relevant and options.columns[role] is None and not getattr(roles, role)

    own_obs = "|".join(re.escape(column_roles.squeeze(name)) for name in roles.obs)
    patterns = _PATTERNS | {"next_obs": rf"{_PATTERNS['next_obs']}|({own_obs})(next|prime|tp1)"}
    for role, pattern in patterns.items():
        if is_open(role) and (found := matching(pattern)):
            _warn(table, found[0], f"{_CONSEQUENCES[role]}. {_advice(role, found)}")

    # With next_obs, a row that belongs to another episode shows by itself.
    if is_open("episode") and not roles.next_obs:
        keys = [name for name in matching(_EPISODE_KEY) if _cuts_across_episodes(table, name)]
        if keys:
            _warn(table, keys[0], f"so rows that differ in it are joined in one episode. {_advice('episode', keys)}")
        elif is_open("terminated") and (found := matching(_START_FLAG)):
            advice = "Its running sum gives labels for episode=. If it means something else, pass episode=False"
            _warn(table, found[0], f"so it starts no episode. {advice}")
    for name in matching(f"{_ROW_MASK}|{_ROW_WEIGHT}"):
        if _varies(table, name):
            advice = f"Remove any rows that are not real steps. If all should count alike, pass info=[{name!r}]"
            _warn(table, name, f"so every row counts once. {advice}")


def _warn(table: AssignedTable, name: str, consequence: str) -> None:
    warn(f"{table.source.name} has the column {name!r}, which is not used, {consequence}", changes_values=True)


def _advice(role: str, found: list[str]) -> str:
    if role == "behavior_prob":
        meaning = "it is the probability of the action taken (not of another action, nor a logarithm or an inverse)"
    elif role == "terminated":
        meaning = "it is true where an episode ends (a time limit is not a termination)"
    else:
        meaning = "that is what it means"
    choice = "[...]" if role == "next_obs" and len(found) > 1 else repr(found[0])
    return f"Pass {role}={choice} if {meaning}, or else {role}=False"


def _cuts_across_episodes(table: AssignedTable, name: str) -> bool:
    """Return whether a column of labels, in the first block, changes after a row that is not flagged as an ending."""
    flag_columns = list(filter(None, [table.roles.terminated, table.roles.truncated]))
    names = [name, *flag_columns]
    block = next(table.source.blocks(names)).without_empty_rows(names)
    with contextlib.suppress(ValueError):  # it holds no labels, or decoding will report the flags
        labels = block.labels(name)
        changes = labels[1:] != labels[:-1]
        for column in flag_columns:
            changes &= block.flags(column)[:-1] == 0
        numbers_the_rows = len(np.unique(labels)) == len(labels)
        return bool(changes.any()) and not numbers_the_rows
    return False


def _varies(table: AssignedTable, name: str) -> bool:
    """Return whether a column holds one number or flag a row, and in the first block not always the same."""
    with contextlib.suppress(ValueError):
        values = next(table.source.blocks([name])).scalars(name)
        return len(np.unique(values[~np.isnan(values)])) > 1
    return False
