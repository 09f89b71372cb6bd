"""Decide, from their names, which of a table's columns plays which role: observation, action, reward and so on."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from offpol_agents.logs.options import ColumnChoice

ROLES = ("obs", "action", "reward", "episode", "terminated", "truncated", "behavior_prob", "next_obs", "time")
HEADER_COLUMN = "offpol_log"  # the column in which a CSV file that we saved describes itself

# Other names for the optional roles. To ignore a column with one of these would give a wrong answer and no error.
_SYNONYMS = {
    "episode": "episodes episode_id episode_no episode_number episode_index ep ep_id traj traj_id trajectory "
    "trajectory_id env_id env_index",
    "terminated": "done dones terminal terminals is_terminal is_done termination terminations",
    "truncated": "truncation truncations timeout timeouts",
    "next_obs": "next_observation next_observations next_state new_obs obs_next",
}
_MISSPELLING_SIMILARITY = 0.87
# A clock's usual names, the likeliest first, as patterns for the form that `squeeze` gives.
NUMBER_SUFFIX = "(id|idx|index|no|nr|num|number|count)?"
STEP_NAME = rf"(time|episode|ep|env)?step{NUMBER_SUFFIX}|stepinepisode|t"
TIME_NAMES = (STEP_NAME, "time", "(event|log)?(timestamp|datetime)(utc|s|ms|us|ns)?|eventtime|ts", "date")
_MAX_NAMES_SHOWN = 30

Found = TypeVar("Found")


class MissingColumnsError(ValueError):
    """A table lacks some columns.

    Attributes:
        missing: for each role, the names that were looked for.
    """

    missing: Mapping[str, Sequence[str]]


class Roles(NamedTuple):
    """The columns that play each role, with their names as the table spells them."""

    obs: tuple[str, ...]
    action: tuple[str, ...]
    reward: str
    episode: tuple[str, ...]
    terminated: str | None
    truncated: str | None
    behavior_prob: str | None
    next_obs: tuple[str, ...]
    time: str | None  # by its name alone; `clock.py` also looks at the cells, and at other names
    single_decisions: bool = False  # every row terminates

    def used_columns(self) -> list[str]:
        """Return the columns that make up a transition. The time only orders them, so it is left for `step.info`."""
        single = (self.reward, self.terminated, self.truncated, self.behavior_prob)
        return [*self.action, *filter(None, single), *self.episode, *self.obs, *self.next_obs]


def normalize(name: str) -> str:
    """Return a column's name in the form that is compared: in lower case, with underscores, and spelled "behavior"."""
    trimmed = unicodedata.normalize("NFKC", name).casefold().strip(" \t\r\n\ufeff\u200b\"'#")
    return re.sub(r"[\s_-]+", "_", trimmed).replace("behaviour", "behavior")


def squeeze(name: str) -> str:
    """Return only the letters and digits of a name, so that "ActionProb" and "action.prob" are alike."""
    return re.sub(r"[\W_]+", "", normalize(name))


def is_ignored(name: str) -> bool:
    """Return whether a column is a row index that pandas, R or Dask wrote, or is our `HEADER_COLUMN`."""
    return bool(re.fullmatch(rf"|unnamed:_\d+|_index_level_\d+_|_null_dask_index_|{HEADER_COLUMN}", normalize(name)))


def is_reserved(name: str) -> bool:
    """Return whether a user's column of this name would be ignored, or be taken for part of the transition."""
    stem = re.sub(r"_?\d+$", "", normalize(name))
    return is_ignored(name) or (stem in ROLES and stem != "time")


def expected_names(choices: Mapping[str, ColumnChoice]) -> set[str]:
    """Return the normalized names that a header row is likely to have: the usual ones, and those that the user gave."""
    names = {*ROLES, "obs_0", "action_0"}
    for choice in choices.values():
        if isinstance(choice, str):
            names.add(choice)
        elif isinstance(choice, list | tuple):
            names.update(map(str, choice))
    return set(map(normalize, names))


class ColumnNames:
    """Looks up the columns of one table, whatever the letter case and spacing of their names.

    Attributes:
        all: the names of the columns that are not ignored.
        table_name: what messages call the table.
    """

    def __init__(self, names: Sequence[str], table_name: str) -> None:
        self.all = [name for name in names if not is_ignored(name)]
        self.table_name = table_name
        self._by_normalized: dict[str, list[str]] = {}
        for name in self.all:
            spellings = self._by_normalized.setdefault(normalize(name), [])
            if name in spellings:
                raise ValueError(f"{table_name} has two columns named {name!r}; rename or remove one")
            spellings.append(name)

    def find(self, name: str, exact_wins: bool = True) -> str | None:
        """Return the table's spelling of a name, or None if it has no such column.

        Several matches are an error, unless `exact_wins` and one of them is spelled exactly as `name` is.
        """
        spellings = self._by_normalized.get(normalize(name), [])
        if exact_wins and name in spellings:
            return name
        if len(spellings) > 1:
            raise ValueError(
                f"{self.table_name} has the columns {spellings[0]!r} and {spellings[1]!r}; say which one to use"
            )
        return spellings[0] if spellings else None

    def find_numbered(self, stem: str) -> tuple[str, ...]:
        """Return `stem` by itself, or else `stem_0`, `stem_1` and so on in order, or else nothing."""
        matches = [(re.fullmatch(rf"{stem}_?(\d{{1,9}})", normalize(name)), name) for name in self.all]
        numbered = sorted((int(match[1]), name) for match, name in matches if match)
        unnumbered = self.find(stem, exact_wins=False)
        if not numbered:
            return (unnumbered,) if unnumbered else ()
        first_number, first_name = numbered[0]
        if unnumbered:
            raise ValueError(
                f"{self.table_name} has both {unnumbered!r} and {first_name!r}; say which to use with {stem}="
            )
        for expected, (number, name) in enumerate(numbered, start=min(1, first_number)):  # from 0 or from 1
            if number != expected:
                raise ValueError(
                    f"{self.table_name} has the column {name!r} where '{stem}_{expected}' should come; "
                    f"list the columns with {stem}=[...]"
                )
        return tuple(name for _, name in numbered)

    def require(self, role: str, name: object) -> str:
        """Return the one column that the user named for a role."""
        if not isinstance(name, str):
            raise ValueError(f"{role}= must be the name of a column, got {name!r:.80}")
        column = self.find(name)
        if column is None:
            raise self.missing_column_error(role, name)
        return column

    def require_several(self, role: str, choice: ColumnChoice) -> tuple[str, ...]:
        """Return the columns that the user named for a role: by a list, one name, or the stem of numbered ones."""
        if isinstance(choice, str):
            column = self.find(choice)
            columns = (column,) if column else self.find_numbered(re.escape(normalize(choice)))
            if not columns:
                raise self.missing_column_error(role, choice)
            return columns
        if choice is None or isinstance(choice, bool) or not hasattr(choice, "__len__") or not len(choice):
            raise ValueError(f"{role}= must be the name of a column, or a list of them, got {choice!r:.80}")
        absent = [name for name in choice if isinstance(name, str) and self.find(name) is None]
        if absent:
            raise self.missing_columns_error({role: absent})
        return tuple(self.require(role, name) for name in choice)

    def missing_column_error(self, role: str, name: str) -> MissingColumnsError:
        """Return the error for one column that the table lacks."""
        return self.missing_columns_error({role: [name]})

    def missing_columns_error(self, missing: Mapping[str, Sequence[str]]) -> MissingColumnsError:
        """Return the error for the columns, by role, that the table lacks. It lists those that the table has."""
        shown = [repr(column[:40]) for column in self.all[:_MAX_NAMES_SHOWN]]
        if len(self.all) > _MAX_NAMES_SHOWN:
            shown.append("...")
        absent = [f"no column {name!r}" for names in missing.values() for name in names]
        error = MissingColumnsError(
            f"{self.table_name} has {_listed(absent[:_MAX_NAMES_SHOWN])}. Name the right "
            f"{'one' if len(absent) == 1 else 'ones'} with {_listed([f'{role}=' for role in missing])}. "
            f"It has {', '.join(shown)}"
        )
        error.missing = missing
        return error


def _listed(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def assign_roles(names: ColumnNames, choices: Mapping[str, ColumnChoice]) -> Roles:
    """Find each role's columns. `choices` holds what the user said for each role."""

    def single_column(role: str) -> str | None:
        if choices[role] is None:
            return names.find(role, exact_wins=False)
        if choices[role] is False:
            return None
        return names.require(role, choices[role])

    missing: dict[str, Sequence[str]] = {}

    def look_up(find: Callable[[], Found], fallback: Found) -> Found:
        """Note what is missing and go on, so that one error can name it all."""
        try:
            return find()
        except MissingColumnsError as error:
            missing.update(error.missing)
            return fallback

    def look_up_single(role: str) -> str | None:
        return look_up(lambda: single_column(role), None)

    obs: tuple[str, ...] = look_up(lambda: _obs_columns(names, choices["obs"]), ())
    action: tuple[str, ...] = look_up(lambda: _action_columns(names, choices["action"]), ())
    reward = look_up_single("reward")
    if reward is None:
        missing.setdefault("reward", ["reward"])
    single_decisions = choices["terminated"] is True
    roles = Roles(
        obs=obs,
        action=action,
        reward=reward or "",
        episode=look_up(lambda: _episode_columns(names, choices["episode"]), ()),
        terminated=None if single_decisions else look_up_single("terminated"),
        truncated=look_up_single("truncated"),
        behavior_prob=look_up_single("behavior_prob"),
        next_obs=look_up(lambda: _next_obs_columns(names, obs, choices["next_obs"]), ()),
        time=_usual_time_column(names, obs) if choices["time"] is None else look_up_single("time"),
        single_decisions=single_decisions,
    )
    if missing:
        raise names.missing_columns_error(missing)
    if not single_decisions:
        _refuse_unused_synonyms(names, roles, choices)
    return roles


def _obs_columns(names: ColumnNames, choice: ColumnChoice) -> tuple[str, ...]:
    columns = names.find_numbered("obs") if choice is None else names.require_several("obs", choice)
    if not columns:
        raise names.missing_column_error("obs", "obs")
    return columns


def _episode_columns(names: ColumnNames, choice: ColumnChoice) -> tuple[str, ...]:
    if choice is None:
        column = names.find("episode", exact_wins=False)
        return (column,) if column else ()
    if choice is False:
        return ()
    return names.require_several("episode", [choice] if isinstance(choice, str) else choice)


def _usual_time_column(names: ColumnNames, obs: tuple[str, ...]) -> str | None:
    """Return the first column that is named like a time, and is not part of the observation."""
    found = (name for pattern in TIME_NAMES for name in names.all if re.fullmatch(pattern, squeeze(name)))
    return next((name for name in found if name not in obs), None)


def _action_columns(names: ColumnNames, choice: ColumnChoice) -> tuple[str, ...]:
    if choice is not None:
        columns = names.require_several("action", choice)
        if len(set(columns)) < len(columns):
            raise ValueError(f"action= lists a column twice: {choice!r:.80}")
        return columns
    # Beside `action`, the likes of `action_0` are something else, such as its probabilities.
    column = names.find("action", exact_wins=False)
    columns = (column,) if column else names.find_numbered("action")
    if not columns:
        raise names.missing_column_error("action", "action")
    return columns


def _next_obs_columns(names: ColumnNames, obs: tuple[str, ...], choice: ColumnChoice) -> tuple[str, ...]:
    if choice is False:
        return ()
    columns = _usual_next_obs_columns(names, obs) if choice is None else names.require_several("next_obs", choice)
    if obs and columns and len(columns) != len(obs):
        raise ValueError(
            f"{names.table_name} has {len(obs)} columns for obs and {len(columns)} for next_obs. "
            "List them with next_obs=[...], or pass next_obs=False to use each episode's next row"
        )
    return columns


def _usual_next_obs_columns(names: ColumnNames, obs: tuple[str, ...]) -> tuple[str, ...]:
    """Return the observation's columns with `next_` in front, or else `next_obs`, `next_obs_0` and so on."""
    counterparts = [names.find(f"next_{normalize(name)}") for name in obs]
    prefixed = tuple(filter(None, counterparts))
    if prefixed and None in counterparts:
        absent = [f"next_{name}" for name, column in zip(obs, counterparts, strict=True) if column is None]
        raise names.missing_columns_error({"next_obs": absent})
    numbered = names.find_numbered("next_obs")
    if not prefixed or (obs == names.find_numbered("obs") and len(numbered) > len(prefixed)):
        return numbered
    return prefixed


def _refuse_unused_synonyms(names: ColumnNames, roles: Roles, choices: Mapping[str, ColumnChoice]) -> None:
    """Refuse a table that has no column for an optional role, and an unused column that seems meant for it."""
    used = set(roles.used_columns())
    unused = {normalize(name): name for name in names.all if name not in used}
    for role, synonyms in _SYNONYMS.items():
        if choices[role] is not None or getattr(roles, role):
            continue
        misspellings = difflib.get_close_matches(role, unused, cutoff=_MISSPELLING_SIMILARITY)
        for candidate in (*synonyms.split(), *misspellings):
            if candidate in unused:
                name = unused[candidate]
                caution = " (a time limit is not a termination)" if role == "terminated" else ""
                raise ValueError(
                    f"{names.table_name} has no column {role!r}, but has {name!r}. "
                    f"Pass {role}={name!r} if that is what it means{caution}, or else {role}=False"
                )
