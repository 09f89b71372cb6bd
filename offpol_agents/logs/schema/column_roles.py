"""Decide which of a table's columns plays which role."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

ROLES = ("obs", "action", "reward", "episode", "terminated", "truncated", "behavior_prob", "next_obs", "time")
SEAL = "offpol_log"  # the column in which a CSV file that we saved describes itself

# Reading on without one of these would give a wrong answer and no error.
_LOOK_ALIKES = {
    "episode": "episodes episode_id episode_no episode_number episode_index ep ep_id traj traj_id trajectory "
    "trajectory_id env_id env_index",
    "terminated": "done dones terminal terminals is_terminal is_done termination terminations",
    "truncated": "truncation truncations timeout timeouts",
    "next_obs": "next_observation next_observations next_state new_obs obs_next",
}
_CLOCKS = ("step", "timestep", "time_step", "t", "time", "timestamp", "datetime", "date")
_LISTED = 30


class Roles(NamedTuple):
    """The names of the columns, as the table spells them."""

    obs: tuple[str, ...]
    action: tuple[str, ...]
    reward: str
    episode: str | None
    terminated: str | None
    truncated: str | None
    behavior_prob: str | None
    next_obs: tuple[str, ...]
    time: str | None  # only checked, so it also reaches `step.info`

    def taken(self) -> list[str]:
        single = (self.reward, self.episode, self.terminated, self.truncated, self.behavior_prob)
        return [*self.action, *filter(None, single), *self.obs, *self.next_obs]


def folded(name: str) -> str:
    """What is left of a name without its letter case, its spacing, and the British spelling."""
    plain = unicodedata.normalize("NFKC", name).casefold().strip(" \t\r\n\ufeff\u200b\"'#")
    return re.sub(r"[\s_-]+", "_", plain).replace("behaviour", "behavior")


def is_ignored(name: str) -> bool:
    """A row index that pandas, R or Dask wrote, or our own seal."""
    return bool(re.fullmatch(rf"|unnamed:_\d+|_index_level_\d+_|_null_dask_index_|{SEAL}", folded(name)))


def is_reserved(name: str) -> bool:
    """Whether a user's column of this name could be taken for one of ours."""
    stem = re.sub(r"_?\d+$", "", folded(name))
    return is_ignored(name) or (stem in ROLES and stem != "time")


def wanted_names(asked: Mapping[str, Any]) -> set[str]:
    """Folded names that a header row would have."""
    names = {*ROLES, "obs_0", "action_0"}
    for given in asked.values():
        if isinstance(given, str | list | tuple):
            names.update(map(str, [given] if isinstance(given, str) else given))
    return set(map(folded, names))


class Names:
    """The names of one table's columns."""

    def __init__(self, names: Sequence[str], table: str) -> None:
        self.all, self._table = [name for name in names if not is_ignored(name)], table
        self._by_fold: dict[str, list[str]] = {}
        for name in self.all:
            alike = self._by_fold.setdefault(folded(name), [])
            if name in alike:
                raise ValueError(f"{table} has two columns named {name!r}; rename or remove one")
            alike.append(name)

    def find(self, name: str, exact_wins: bool = True) -> str | None:
        found = self._by_fold.get(folded(name), [])
        if name in found and exact_wins:
            return name
        if len(found) > 1:
            raise ValueError(f"{self._table} has the columns {found[0]!r} and {found[1]!r}; say which one to use")
        return found[0] if found else None

    def need(self, role: str, name: Any) -> str:
        if not isinstance(name, str):
            raise ValueError(f"{role}= must be the name of a column, got {name!r:.80}")
        return self.find(name) or self.lacks(role, name)

    def lacks(self, role: str, name: str) -> str:
        listed = ", ".join(repr(name[:40]) for name in self.all[:_LISTED]) + (", ..." * (len(self.all) > _LISTED))
        raise ValueError(f"{self._table} has no column {name!r}. Name the right one with {role}=. It has {listed}")

    def numbered(self, stem: str) -> tuple[str, ...]:
        """`stem` by itself, or else `stem_0`, `stem_1` and so on, in the order of their numbers."""
        matched = [(re.fullmatch(rf"{stem}_?(\d{{1,9}})", folded(name)), name) for name in self.all]
        found = sorted((int(match[1]), name) for match, name in matched if match)
        alone = self.find(stem, exact_wins=False)
        if alone and found:
            raise ValueError(f"{self._table} has both {alone!r} and {found[0][1]!r}; say which to use with {stem}=")
        for expected, (number, name) in enumerate(found, start=min(1, found[0][0]) if found else 0):
            if number != expected:
                raise ValueError(
                    f"{self._table} has the column {name!r} where '{stem}_{expected}' should come; "
                    f"list the columns with {stem}=[...]"
                )
        return (alone,) if alone else tuple(name for _, name in found)

    def several(self, role: str, given: Any) -> tuple[str, ...]:
        if isinstance(given, str):
            if self.find(given):
                return (self.need(role, given),)
            return self.numbered(re.escape(folded(given))) or (self.lacks(role, given),)
        if not hasattr(given, "__len__") or not len(given):
            raise ValueError(f"{role}= must be the name of a column, or a list of them, got {given!r:.80}")
        return tuple(self.need(role, name) for name in given)


def assign(names: Names, asked: Mapping[str, Any], table: str) -> Roles:
    """`asked` has, for each role, a name, None for the usual one, or False for none."""

    def single(role: str) -> str | None:
        if asked[role] is None:
            return names.find(role, exact_wins=False)
        return None if asked[role] is False else names.need(role, asked[role])

    obs = names.numbered("obs") if asked["obs"] is None else names.several("obs", asked["obs"])
    obs = obs or (names.lacks("obs", "obs"),)
    clock = next(filter(None, map(names.find, _CLOCKS)), None) if asked["time"] is None else single("time")
    roles = Roles(
        obs=obs,
        action=_action(names, asked["action"]),
        reward=single("reward") or names.lacks("reward", "reward"),
        episode=single("episode"),
        terminated=single("terminated"),
        truncated=single("truncated"),
        behavior_prob=single("behavior_prob"),
        next_obs=_next_obs(names, obs, asked["next_obs"], table),
        time=None if asked["time"] is None and clock in obs else clock,
    )
    _refuse_look_alikes(names, roles, asked, table)
    return roles


def _action(names: Names, given: Any) -> tuple[str, ...]:
    if given is None:  # beside `action`, the likes of `action_0` are something else, such as its probabilities
        alone = names.find("action", exact_wins=False)
        return (alone,) if alone else names.numbered("action") or (names.lacks("action", "action"),)
    found = names.several("action", given)
    if len(set(found)) < len(found):
        raise ValueError(f"action= lists a column twice: {given!r:.80}")
    return found


def _next_obs(names: Names, obs: tuple[str, ...], given: Any, table: str) -> tuple[str, ...]:
    if given is False:
        return ()
    if given is not None:
        found = names.several("next_obs", given)
    else:
        twins = [names.find(f"next_{folded(name)}") for name in obs]
        found = tuple(filter(None, twins))
        if found and None in twins:
            names.lacks("next_obs", f"next_{obs[twins.index(None)]}")
        usual = names.numbered("next_obs")
        if not found or (obs == names.numbered("obs") and len(usual) > len(found)):
            found = usual
    if found and len(found) != len(obs):
        raise ValueError(
            f"{table} has {len(obs)} columns for obs and {len(found)} for next_obs. "
            "List them with next_obs=[...], or pass next_obs=False to use each episode's next row"
        )
    return found


def _refuse_look_alikes(names: Names, roles: Roles, asked: Mapping[str, Any], table: str) -> None:
    taken = set(roles.taken())
    spare = {folded(name): name for name in names.all if name not in taken}
    for role, alikes in _LOOK_ALIKES.items():
        if asked[role] is None and not getattr(roles, role):
            misspelt = difflib.get_close_matches(role, spare, cutoff=0.87)
            for name in [spare[each] for each in (*alikes.split(), *misspelt) if each in spare][:1]:
                caution = " (a time limit is not a termination)" if role == "terminated" else ""
                raise ValueError(
                    f"{table} has no column {role!r}, but has {name!r}. "
                    f"Pass {role}={name!r} if that is what it means{caution}, or else {role}=False"
                )
