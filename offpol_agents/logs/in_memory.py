"""A log's contents from arrays in memory."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.episodes import linking
from offpol_agents.logs.messages import Column, Origin
from offpol_agents.logs.rows import PIECE_ROWS, Meaning, Piece, Rows, select
from offpol_agents.logs.schema import action_statistics, array_actions, categories, values
from offpol_gym import checks
from offpol_gym.distributions import Actions

_ARGUMENTS = {"action": "actions", "reward": "rewards", "behavior_prob": "behavior_probs"}


class Held:
    """Transitions in memory, which are their own single part."""

    def __init__(self, piece: Piece, meaning: Meaning) -> None:
        self._piece, self.meaning = piece, meaning
        self.observation_shape, self.observation_dtype = piece.obs.shape[1:], piece.obs.dtype
        self.action_shape, self.action_dtype = piece.actions.shape[1:], piece.actions.dtype
        self.has_probabilities = piece.behavior_probs is not None
        for column in (*piece[:-1], *piece.info.values()):
            if column is not None:
                column.flags.writeable = False

    def __len__(self) -> int:
        return len(self._piece.obs)

    def pieces(self, rows: int = PIECE_ROWS) -> Iterator[Piece]:
        rows = checks.integer("rows", rows, 1)
        return (select(self._piece, slice(start, start + rows)) for start in range(0, len(self), rows))

    def parts(self) -> list["Held"]:
        return [self]


def hold(given: Mapping[str, Any], info: Mapping[str, Any], meaning: Meaning, name: str = "") -> Held:
    """`given` has `Log`'s arrays, under the names of a table's columns."""
    origin = Origin(name, columns=_ARGUMENTS)
    columns = {role: _column(origin.columns.get(role, role), v) for role, v in given.items() if v is not None}
    extras = {_info_name(key): _column(f"info[{key!r}]", value) for key, value in info.items()}
    _check_shapes(columns, extras)
    meaning = _number_words(columns, meaning, origin)
    for role in columns.keys() - {"episode"}:
        columns[role] = _numbers(columns[role], role, origin)

    space, probabilities = meaning.observation_space, columns.get("behavior_prob")
    obs, next_obs = (values.observations(columns[role], role, origin, space) for role in ("obs", "next_obs"))
    common = np.result_type(obs, next_obs)
    actions = _actions(columns["action"], origin, meaning.action_space)
    if probabilities is not None:
        probabilities = values.probabilities(probabilities, origin, densities=actions.dtype.kind == "f")
    rows = Rows(
        obs=obs.astype(common, copy=False),
        actions=actions,
        rewards=values.rewards(columns["reward"], origin),
        next_obs=next_obs.astype(common, copy=False),
        terminated=values.flags(columns["terminated"], "terminated", origin),
        truncated=values.flags(columns["truncated"], "truncated", origin),
        labels=_labels(columns["episode"], origin) if "episode" in columns else np.zeros(len(obs), dtype=np.int64),
        behavior_probs=probabilities,
        info=extras,
        idle=np.zeros(len(obs), dtype=bool),
        origin=origin,
    )
    chains = linking.chain(rows)
    if len(chains.gaps):
        linking.warn_of_gaps(origin.cell(chains.gaps[0], "obs"), len(chains.gaps))
    return Held(linking.transitions(rows, chains, linking.Seams()), meaning)


def _actions(column: Column, origin: Origin, space: Any) -> Column:
    flat, shape = column.reshape(len(column), -1), column.shape[1:] or (1,)
    names = ["action"] if flat.shape[1] == 1 else [f"actions[{str(list(at))[1:-1]}]" for at in np.ndindex(shape)]
    if space is None and len(names) == 1 and flat.dtype.kind != "f":
        discrete = True
    elif space is None:
        discrete = not _evidence(flat, names, origin).continuous("give each action as its level's number, from 0")
    elif array_actions.fits(shape, space.shape):
        shape, discrete = space.shape, isinstance(space, spaces.Discrete)
    else:
        raise ValueError(f"actions must have shape {(len(column), *space.shape)} for {space}, got {column.shape}")
    if discrete:
        return values.actions(flat[:, 0], origin, space)
    flat = array_actions.checked(flat, names, origin, space)
    if isinstance(space, spaces.Box):
        _evidence(flat, names, origin).check_bounds(Actions(space))
    return flat.reshape(-1, *shape)


def _evidence(flat: Column, names: list[str], origin: Origin) -> action_statistics.Evidence:
    evidence = action_statistics.Evidence(names, origin)
    evidence.add(flat, origin)
    return evidence


def _info_name(key: Any) -> str:
    if not isinstance(key, str) or not key:
        raise ValueError(f"the keys of info must be non-empty strings, got {key!r}")
    return key


def _column(name: str, value: Any) -> Column:
    """A copy, so that the log stays as it was checked."""
    if hasattr(value, "detach") or np.ma.is_masked(value):
        exact = checks.array(name, value)
        whole = hasattr(value, "detach") and not value.is_floating_point()
        return exact.astype(np.int64) if whole else exact
    try:
        column = np.array(value, order="C")
        if column.dtype == object and column.ndim and column.size:  # as pandas holds arrays, tuples and words
            plain = np.array(column.tolist())
            all_words = all(isinstance(each, str) for each in column.flat)
            column = plain if all_words or plain.dtype.kind != "U" else column
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array with a row for each step, all of one shape: {error}") from None
    if not column.ndim:
        raise ValueError(f"{name} must be an array with a row for each step, got {value!r:.80}")
    return column


def _check_shapes(columns: dict[str, Column], info: dict[str, Column]) -> None:
    """A column vector is flattened in place."""
    for role in ("obs", "action", "reward", "next_obs", "terminated", "truncated"):
        if role not in columns:
            raise ValueError(f"{_ARGUMENTS.get(role, role)} must be an array with a row for each step, got None")
    obs = columns["obs"]
    if not obs.size:
        raise ValueError("a log needs at least one step, and obs is empty")
    named = {_ARGUMENTS.get(role, role): column for role, column in columns.items()}
    for name, column in (named | {f"info[{key!r}]": column for key, column in info.items()}).items():
        if len(column) != len(obs):
            raise ValueError(f"{name} has {len(column):,} rows and obs has {len(obs):,}; each needs one for each step")
    if columns["next_obs"].shape != obs.shape:
        raise ValueError(f"next_obs must have the shape of obs, {obs.shape}, got {columns['next_obs'].shape}")
    if not columns["action"].size:
        raise ValueError(f"actions must hold an action for each step, got shape {columns['action'].shape}")
    for role in columns.keys() - {"obs", "next_obs"}:
        if role == "action" and columns[role].dtype.kind != "U":
            continue
        if columns[role].size != len(obs):
            name = _ARGUMENTS.get(role, role)
            raise ValueError(f"{name} must hold one value for each step, got shape {columns[role].shape}")
        columns[role] = columns[role].reshape(-1)


def _number_words(columns: dict[str, Column], meaning: Meaning, origin: Origin) -> Meaning:
    """Replace words by their numbers, in place."""
    if columns["action"].dtype.kind == "U" and not array_actions.is_space(meaning.action_space):
        names = meaning.action_names or categories.alphabetical(
            set(columns["action"].tolist()), "actions", "action_names"
        )
        space: Any = meaning.action_space or spaces.Discrete(len(names))
        columns["action"] = _codes(columns, "action", names, origin) + space.start
        meaning = replace(meaning, action_names=names, action_space=space)
    if columns["obs"].dtype.kind == "U" and columns["obs"].ndim == 1:
        found = {*columns["obs"].tolist(), *map(str, columns["next_obs"].tolist())}
        names = meaning.observation_names or categories.alphabetical(found, "observations", "observation_names")
        columns.update({role: _codes(columns, role, names, origin) for role in ("obs", "next_obs")})
        meaning = replace(meaning, observation_names=names, observation_space=spaces.Discrete(len(names)))
    return meaning


def _codes(columns: dict[str, Column], role: str, names: tuple[str, ...], origin: Origin) -> Column:
    distinct, which = np.unique(columns[role].astype(str), return_inverse=True)
    return categories.codes(distinct.tolist(), which, names, role, origin)


def _numbers(column: Column, role: str, origin: Origin) -> Column:
    if column.dtype.kind in "biuf":
        return column
    wrong = np.ones(column.shape, dtype=bool)
    if column.dtype == object:
        wrong = ~np.vectorize(_is_number, otypes=[bool])(column)
    origin.refuse(wrong, role, column, "numbers")
    return column.astype(np.float64)


def _is_number(value: Any) -> bool:
    return hasattr(value, "__float__")


def _labels(column: Column, origin: Origin) -> Column:
    if column.dtype.kind in "fmM":
        origin.refuse(np.isnan(column), "episode", column, "the episode's label")
    if column.dtype == object:
        missing = [label is None or str(label) in ("nan", "<NA>", "NaT") for label in column]
        origin.refuse(np.array(missing), "episode", column, "the episode's label")
        column = column.astype(str)
    return column if column.dtype.kind == "i" else np.unique(column, return_inverse=True)[1]
