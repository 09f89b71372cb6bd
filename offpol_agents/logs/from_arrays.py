"""Build a log's contents from the arrays that are passed to `Log(...)`, and keep them in memory."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from offpol_agents.logs.episodes import linking
from offpol_agents.logs.episodes.endings import EndingChecks
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import PIECE_ROWS, Column, Piece, Rows, SpaceInfo, array_fields, select, space_start
from offpol_agents.logs.schema import array_actions, categories, values
from offpol_agents.logs.schema.action_statistics import ActionStatistics
from offpol_gym import checks
from offpol_gym.distributions import Actions

# The roles whose argument of `Log` has another name.
_ARGUMENT_NAMES = {"action": "actions", "reward": "rewards", "behavior_prob": "behavior_probs"}
_REQUIRED_ROLES = ("obs", "action", "reward", "terminated", "truncated")


class InMemoryContents:
    """The contents of a log whose transitions are all in memory, as read-only arrays. It is its own single part."""

    def __init__(self, transitions: Piece, space_info: SpaceInfo) -> None:
        self._transitions = transitions
        self.space_info = space_info
        self.observation_shape = transitions.obs.shape[1:]
        self.observation_dtype = transitions.obs.dtype
        self.action_shape = transitions.actions.shape[1:]
        self.action_dtype = transitions.actions.dtype
        self.has_probabilities = transitions.behavior_probs is not None
        for column in (*array_fields(transitions), *transitions.info.values()):
            if column is not None:
                column.flags.writeable = False

    def __len__(self) -> int:
        return len(self._transitions.obs)

    def pieces(self, rows: int = PIECE_ROWS) -> Iterator[Piece]:
        rows = checks.integer("rows", rows, 1)
        return (select(self._transitions, slice(start, start + rows)) for start in range(0, len(self), rows))

    def parts(self) -> list["InMemoryContents"]:
        return [self]


def build_contents(
    arrays: Mapping[str, ArrayLike | None], info: Mapping[str, ArrayLike], space_info: SpaceInfo
) -> InMemoryContents:
    """Copy and check the arrays of `Log(...)`, and find the episodes in them.

    Args:
        arrays: each array by its role, such as "obs" or "behavior_prob". One that was not passed is None.
        info: the other columns, by name.
        space_info: the spaces and names that the user gave.
    """
    origin = Origin(columns=_ARGUMENT_NAMES)
    columns = {role: _copy_column(_argument_name(role), array) for role, array in arrays.items() if array is not None}
    info_columns = {_checked_info_key(key): _copy_column(f"info[{key!r}]", array) for key, array in info.items()}
    _check_shapes(columns, info_columns)
    _flatten_scalar_columns(columns)
    space_info = _encode_categories(columns, space_info, origin)
    for role in columns.keys() - {"episode"}:
        columns[role] = _as_numbers(columns[role], role, origin)

    rows = _checked_rows(columns, info_columns, space_info, origin)
    links = linking.link_rows(rows)
    if len(links.gaps):
        linking.warn_of_gaps(origin.cell(links.gaps[0], "obs"), len(links.gaps))
    EndingChecks(rows, links).run(flags_are_stated=True)
    transitions = linking.transitions(rows, links, linking.BlockBoundary())
    if not len(transitions.obs):
        raise ValueError("next_obs is None, and no row terminates or is followed by another of its episode")
    return InMemoryContents(transitions, space_info)


def _argument_name(role: str) -> str:
    return _ARGUMENT_NAMES.get(role, role)


def _checked_rows(columns: dict[str, Column], info: dict[str, Column], space_info: SpaceInfo, origin: Origin) -> Rows:
    obs = values.checked_observations(columns["obs"], "obs", origin, space_info.observation_space)
    next_obs = columns.get("next_obs")
    if next_obs is not None:
        next_obs = values.checked_observations(next_obs, "next_obs", origin, space_info.observation_space)
        obs_dtype = np.result_type(obs, next_obs)
        obs = obs.astype(obs_dtype, copy=False)
        next_obs = next_obs.astype(obs_dtype, copy=False)
    actions = _checked_actions(columns["action"], origin, space_info.action_space)
    probabilities = columns.get("behavior_prob")
    if probabilities is not None:
        probabilities = values.checked_probabilities(probabilities, origin, densities=actions.dtype.kind == "f")
    return Rows(
        obs=obs,
        actions=actions,
        rewards=values.checked_rewards(columns["reward"], origin),
        next_obs=next_obs,
        terminated=values.checked_flags(columns["terminated"], "terminated", origin),
        truncated=values.checked_flags(columns["truncated"], "truncated", origin),
        labels=_integer_labels(columns["episode"], origin) if "episode" in columns else np.zeros(len(obs), np.int64),
        behavior_probs=probabilities,
        info=info,
        obs_only=np.zeros(len(obs), dtype=bool),
        origin=origin,
    )


def _checked_actions(column: Column, origin: Origin, space: spaces.Space[Any] | None) -> Column:
    """Check the actions against their space. With no space, infer whether they are discrete or continuous."""
    flat = column.reshape(len(column), -1)
    shape = column.shape[1:] or (1,)
    names = ["action"] if flat.shape[1] == 1 else [f"actions{list(index)}" for index in np.ndindex(shape)]

    if space is not None:
        assert space.shape is not None
        if not array_actions.shape_fits(shape, space.shape):
            raise ValueError(f"actions must have shape {(len(column), *space.shape)} for {space}, got {column.shape}")
        shape = space.shape
        discrete = isinstance(space, spaces.Discrete)
    elif len(names) == 1 and flat.dtype.kind != "f":
        discrete = True
    else:
        advice = "give each action as its level's number, from 0"
        discrete = not _action_statistics(flat, names, origin).are_continuous(advice)

    if discrete:
        return values.checked_discrete_actions(flat[:, 0], origin, space)
    flat = array_actions.checked(flat, names, origin, space)
    if isinstance(space, spaces.Box):
        _action_statistics(flat, names, origin).check_bounds(Actions(space))
    return flat.reshape(-1, *shape)


def _action_statistics(flat: Column, names: list[str], origin: Origin) -> ActionStatistics:
    statistics = ActionStatistics(names, origin)
    statistics.add(flat, origin)
    return statistics


def _checked_info_key(key: object) -> str:
    if not isinstance(key, str) or not key:
        raise ValueError(f"the keys of info must be non-empty strings, got {key!r}")
    return key


def _copy_column(name: str, value: Any) -> Column:
    """Copy anything like an array, PyTorch's tensors included, so that the log stays as it was checked."""
    is_tensor = hasattr(value, "detach")
    if is_tensor or np.ma.is_masked(value):
        floats = checks.array(name, value)
        return floats.astype(np.int64) if is_tensor and not value.is_floating_point() else floats
    try:
        column = np.array(value, order="C")
        if column.dtype == object and column.ndim and column.size:  # as pandas holds arrays, tuples and strings
            unboxed = np.array(column.tolist())
            all_strings = all(isinstance(entry, str) for entry in column.flat)
            if all_strings or unboxed.dtype.kind != "U":  # one string among numbers would turn them all into strings
                column = unboxed
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array with a row for each step, all of one shape: {error}") from None
    if not column.ndim:
        raise ValueError(f"{name} must be an array with a row for each step, got {value!r:.80}")
    return column


def _check_shapes(columns: dict[str, Column], info: dict[str, Column]) -> None:
    for role in _REQUIRED_ROLES:
        if role not in columns:
            raise ValueError(f"{_argument_name(role)} must be an array with a row for each step, got None")
    obs = columns["obs"]
    if not obs.size:
        raise ValueError("a log needs at least one step, and obs is empty")
    by_name = {_argument_name(role): column for role, column in columns.items()}
    by_name |= {f"info[{key!r}]": column for key, column in info.items()}
    for name, column in by_name.items():
        if len(column) != len(obs):
            raise ValueError(f"{name} has {len(column):,} rows and obs has {len(obs):,}; each needs one for each step")
    if "next_obs" in columns and columns["next_obs"].shape != obs.shape:
        raise ValueError(f"next_obs must have the shape of obs, {obs.shape}, got {columns['next_obs'].shape}")
    if not columns["action"].size:
        raise ValueError(f"actions must hold an action for each step, got shape {columns['action'].shape}")


def _flatten_scalar_columns(columns: dict[str, Column]) -> None:
    """Replace each column that must hold one value a step, and may have come as (n, 1), with one of shape (n,)."""
    for role in columns.keys() - {"obs", "next_obs"}:
        column = columns[role]
        if role == "action" and column.dtype.kind != "U":
            continue
        if column.size != len(column):
            raise ValueError(f"{_argument_name(role)} must hold one value for each step, got shape {column.shape}")
        columns[role] = column.reshape(-1)


def _encode_categories(columns: dict[str, Column], space_info: SpaceInfo, origin: Origin) -> SpaceInfo:
    """Replace actions and observations that are strings with their codes, and return `space_info` with their names."""
    if columns["action"].dtype.kind == "U" and not array_actions.is_array_space(space_info.action_space):
        names = space_info.action_names
        if names is None:
            names = categories.alphabetical_names(set(columns["action"].tolist()), "actions", "action_names")
        space = space_info.action_space or spaces.Discrete(len(names))
        columns["action"] = _codes(columns["action"], "action", names, origin) + space_start(space)
        space_info = replace(space_info, action_names=names, action_space=space)
    if columns["obs"].dtype.kind == "U" and columns["obs"].ndim == 1:
        roles = [role for role in ("obs", "next_obs") if role in columns]
        strings = {str(string) for role in roles for string in columns[role].tolist()}
        names = space_info.observation_names
        if names is None:
            names = categories.alphabetical_names(strings, "observations", "observation_names")
        for role in roles:
            columns[role] = _codes(columns[role], role, names, origin)
        space_info = replace(space_info, observation_names=names, observation_space=spaces.Discrete(len(names)))
    return space_info


def _codes(column: Column, role: str, names: tuple[str, ...], origin: Origin) -> Column:
    distinct, indices = np.unique(column.astype(str), return_inverse=True)
    return categories.encode(distinct.tolist(), indices, names, role, origin)


def _as_numbers(column: Column, role: str, origin: Origin) -> Column:
    if column.dtype.kind in "biuf":
        return column
    wrong = np.ones(column.shape, dtype=bool)
    if column.dtype == object:
        wrong = ~np.vectorize(_is_number, otypes=[bool])(column)
    origin.refuse(wrong, role, column, "numbers")
    return column.astype(np.float64)


def _is_number(value: object) -> bool:
    return hasattr(value, "__float__")


def _integer_labels(column: Column, origin: Origin) -> Column:
    """Return an integer for each episode label, and refuse a missing label."""
    if column.dtype.kind in "fmM":
        origin.refuse(np.isnan(column), "episode", column, "the episode's label")
    if column.dtype == object:
        missing = [label is None or str(label) in ("nan", "<NA>", "NaT") for label in column]
        origin.refuse(np.array(missing), "episode", column, "the episode's label")
        column = column.astype(str)
    if column.dtype.kind == "i":
        return column
    _, codes = np.unique(column, return_inverse=True)
    return codes
