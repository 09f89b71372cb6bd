"""`Decoder`, which turns the blocks of a table into checked `Rows`, once schema inference has said how."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import MISSING_FIELDS, Column, Rows, SpaceInfo, space_start
from offpol_agents.logs.schema import array_actions, values
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.clock import Clock
from offpol_agents.logs.schema.column_roles import Roles
from offpol_agents.logs.schema.header import SavedArray
from offpol_agents.logs.schema.table_source import TableSource


class ObservationLayout(NamedTuple):
    """The shape and dtype of one decoded observation, and how the table stores it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    holds_names: bool  # the cells hold the names of categories, and not their codes


class ActionLayout(NamedTuple):
    """The shape and dtype of one decoded action, and how the table stores it. The default is one integer."""

    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any] = np.dtype(np.int64)
    is_array: bool = False  # of a Box, a MultiDiscrete or a MultiBinary
    holds_names: bool = False  # the cells hold the names of categories, and not their codes


class Layout(NamedTuple):
    """The part of the schema that all of a log's tables share."""

    space_info: SpaceInfo
    obs: ObservationLayout
    action: ActionLayout


@dataclass(frozen=True)
class Decoder:
    """Decodes and checks the blocks of one table.

    Attributes:
        layout: the form that observations and actions take.
        roles: the table's columns for each role.
        info: for each key of `info`, the array that we saved, or else the name of a plain column.
        info_fillers: one row of missing values for each key of `info` that only other tables of the log have.
        all_text: whether the table's format has no types, so that those of its `info` columns are inferred.
        clock: how to read the table's times, if it has any.
    """

    layout: Layout
    roles: Roles
    info: dict[str, SavedArray | str]
    info_fillers: dict[str, Column]
    all_text: bool
    clock: Clock | None = None

    def read(self, table: TableSource) -> Iterator[Rows]:
        """Yield the rows of each of the table's blocks. Empty rows are dropped, and so are blocks with no others."""
        names = self._column_names()
        for block in table.blocks(names):
            block = block.without_empty_rows(names)
            if block.table.num_rows:
                yield self._decode(block)

    def _column_names(self) -> list[str]:
        names = self.roles.used_columns()
        if self.clock:
            names.extend(self.clock.columns())
        for columns in self.info.values():
            names.extend([columns] if isinstance(columns, str) else columns.columns)
        return names

    def _decode(self, block: Block) -> Rows:
        roles = self.roles
        column_by_role = {role: name for role, name in roles._asdict().items() if isinstance(name, str)}
        column_by_role["action"] = roles.action[0]
        if roles.episode:
            column_by_role["episode"] = roles.episode[-1]
        if self.clock:
            column_by_role["time"] = self.clock.column
        if roles.next_obs:
            column_by_role["next_obs"] = roles.next_obs[0]
        origin = replace(block.origin, columns=column_by_role)

        if self.layout.action.is_array:
            actions, lacks_action = self._array_actions(block)
        else:
            actions, lacks_action = self._discrete_actions(block, origin)
        rewards = block.scalars(roles.reward)
        probabilities = block.scalars(roles.behavior_prob) if roles.behavior_prob else None
        missing = {"action": lacks_action, "reward": np.isnan(rewards)}
        if probabilities is not None:
            missing["behavior_prob"] = np.isnan(probabilities)

        obs_only = missing["action"] & missing["reward"]
        terminated = _flags(block, roles.terminated, obs_only)
        if roles.single_decisions:
            block.refuse(obs_only, roles.action[0], "an action, since each row is a decision")
            terminated = np.ones(len(obs_only), dtype=bool)
        truncated = _flags(block, roles.truncated, obs_only)
        obs = self._join_observations(block, roles.obs, self._observation_columns(block, roles.obs))
        next_obs = self._next_observations(block, obs_only, terminated) if roles.next_obs else None

        # A final-observation row needs only its observation. Which rows really are such shows when they are linked.
        may_be_final_obs = obs_only if roles.next_obs else obs_only | ~terminated
        missing_field = _missing_fields(block, missing, may_be_final_obs, column_by_role)
        if probabilities is not None:
            probabilities = _fill_missing(probabilities, missing["behavior_prob"], 1)
            probabilities = values.checked_probabilities(probabilities, origin, densities=actions.dtype.kind == "f")
        return Rows(
            obs=obs,
            actions=actions,
            rewards=values.checked_rewards(_fill_missing(rewards, missing["reward"], 1), origin),
            next_obs=next_obs,
            terminated=terminated,
            truncated=truncated,
            labels=block.episode_labels(roles.episode),
            behavior_probs=probabilities,
            info=self._info(block),
            obs_only=obs_only,
            origin=origin,
            missing_field=missing_field,
            times=self.clock.read(block) if self.clock else None,
        )

    def _discrete_actions(self, block: Block, origin: Origin) -> tuple[Column, Column]:
        """Return the checked actions, with a placeholder where a row has none; and which rows those are."""
        space_info = self.layout.space_info
        name = self.roles.action[0]
        first_action = space_start(space_info.action_space)
        if self.layout.action.holds_names:
            assert space_info.action_names is not None
            actions = block.category_codes(name, space_info.action_names) + first_action
        else:
            actions = block.scalars(name)
        missing = np.isnan(actions)
        actions = _fill_missing(actions, missing, first_action)
        return values.checked_discrete_actions(actions, origin, space_info.action_space), missing

    def _array_actions(self, block: Block) -> tuple[Column, Column]:
        """Return the same as `_discrete_actions`. A row that has only some of an action's components is refused."""
        layout = self.layout.action
        parse_as = layout.dtype if layout.dtype == np.float32 else None  # through float64, it may lose its last bit
        stored, names = block.stacked_numbers(self.roles.action, parse_as)
        flat = stored.reshape(len(stored), -1)
        missing = np.asarray(np.isnan(flat).all(1))
        if missing.all():
            return np.zeros((len(flat), *layout.shape), layout.dtype), missing
        if not array_actions.shape_fits(stored.shape[1:], layout.shape):
            raise ValueError(
                f"{block.origin.cell(int(missing.argmin()), names[0])}: found an action of shape "
                f"{stored.shape[1:] or (1,)}, but expected the shape {layout.shape}. List its columns with action=[...]"
            )
        actions = np.zeros(flat.shape, layout.dtype)
        present = np.flatnonzero(~missing)
        space = self.layout.space_info.action_space
        actions[present] = array_actions.checked(flat[present], names, block.origin.subset(present), space)
        return actions.reshape(-1, *layout.shape), missing

    def _observation_columns(self, block: Block, names: tuple[str, ...]) -> list[Column]:
        """Read each of an observation's columns as numbers of shape (n, its width), unchecked."""
        space_info = self.layout.space_info
        if self.layout.obs.holds_names:
            assert space_info.observation_names is not None
            codes = block.category_codes(names[0], space_info.observation_names)
            return [codes[:, None] + space_start(space_info.observation_space)]
        columns = [block.numbers(name, self.layout.obs.dtype) for name in names]
        return [column.reshape(len(column), -1) for column in columns]

    def _next_observations(self, block: Block, obs_only: Column, terminated: Column) -> Column:
        """Read `next_obs`. A terminal or final-observation row may leave it empty, and its own `obs` then stands in."""
        columns = self._observation_columns(block, self.roles.next_obs)
        empty = np.ones(len(obs_only), dtype=bool)
        for column in columns:
            if empty.any():
                empty &= np.isnan(column).all(1)
        block.refuse(obs_only & ~empty, self.roles.action[0], "an action, since the row has a next observation")
        use_obs = empty & (obs_only | terminated)
        if use_obs.any():
            obs_columns = self._observation_columns(block, self.roles.obs)
            columns = [
                np.where(use_obs[:, None], obs_column, column)
                for obs_column, column in zip(obs_columns, columns, strict=True)
            ]
        return self._join_observations(block, self.roles.next_obs, columns)

    def _join_observations(self, block: Block, names: tuple[str, ...], columns: list[Column]) -> Column:
        """Check the columns that `_observation_columns` gave, and join them in the layout's shape and dtype."""
        shape = self.layout.obs.shape
        dtype = self.layout.obs.dtype
        for name, column in zip(names, columns, strict=True):
            if column.dtype.kind == "f":
                block.refuse(~np.isfinite(column), name, "a finite number")
            if column.dtype != dtype:
                block.refuse(~_fits_dtype(column, dtype), name, f"a number that fits {dtype}, like the others")
        width = sum(column.shape[1] for column in columns)
        if width != math.prod(shape):
            cell = block.origin.cell(0, names[0])
            raise ValueError(f"{cell}: found an observation of {width} numbers, but expected the shape {shape}")
        joined = np.concatenate(columns, axis=1, dtype=dtype, casting="unsafe").reshape(-1, *shape)
        return values.checked_observations(joined, names[0], block.origin, self.layout.space_info.observation_space)

    def _info(self, block: Block) -> dict[str, Column]:
        info = {key: np.repeat(filler, block.table.num_rows, axis=0) for key, filler in self.info_fillers.items()}
        for key, columns in self.info.items():
            if isinstance(columns, str):
                info[key] = block.info_values(columns, infer_type=self.all_text)
            else:
                info[key] = _restore_saved_array(block, columns)
        return info


def _flags(block: Block, name: str | None, obs_only: Column) -> Column:
    """Read a column of flags. They are false if there is no such column, or an observation-only row has none."""
    if name is None:
        return np.zeros(len(obs_only), dtype=bool)
    flags = block.flags(name)
    if flags.dtype.kind == "f":
        missing = np.isnan(flags)
        block.refuse(missing & ~obs_only, name, "true or false")
        flags = _fill_missing(flags, missing, 0)
    return values.checked_flags(flags, name, block.origin)


def _missing_fields(
    block: Block, missing: dict[str, Column], may_be_final_obs: Column, column_by_role: dict[str, str]
) -> Column:
    """Return the first field that each row lacks, as an index into `MISSING_FIELDS`.

    Args:
        block: the rows.
        missing: for each role, which rows have no value for it.
        may_be_final_obs: which rows may lack values. Any other row that does is refused.
        column_by_role: the names of the columns, for errors.
    """
    missing_field = np.zeros(block.table.num_rows, dtype=np.int8)
    for role in reversed(missing):
        if missing[role].any():
            block.refuse(missing[role] & ~may_be_final_obs, column_by_role[role], "a value")
            missing_field[missing[role]] = MISSING_FIELDS.index(role)
    return missing_field


def _fill_missing(column: Column, missing: Column, placeholder: int) -> Column:
    """Put a value that passes the column's checks in the rows that have none."""
    return np.where(missing, placeholder, column) if missing.any() else column


@np.errstate(invalid="ignore", over="ignore")
def _fits_dtype(column: Column, dtype: np.dtype[Any]) -> Column:
    """Return whether each value survives a cast: as a finite number for a float dtype, and exactly for any other."""
    cast = column.astype(dtype)
    return np.isfinite(cast) if dtype.kind == "f" else cast == column


def _restore_saved_array(block: Block, saved: SavedArray) -> Column:
    """Read a column of `info` with the shape and dtype that it had before we saved it.

    If the user has since put numbers in it that do not fit that dtype, they are kept as they are.
    """
    if saved.dtype == object:
        return block.strings(saved.columns[0])
    if saved.dtype.kind == "M":  # datetimes were saved as text
        try:
            text = np.stack([block.strings(name) for name in saved.columns], 1)
            return text.astype(saved.dtype).reshape(-1, *saved.shape)
        except (ValueError, OverflowError, UserWarning) as error:
            raise ValueError(f"{block.origin.name}, column {saved.columns[0]!r}: expected times: {error}") from None

    stored_dtype = np.dtype(np.int64) if saved.dtype.kind == "m" else saved.dtype  # durations were saved as integers
    columns = [block.numbers(name, stored_dtype) for name in saved.columns]
    joined = np.concatenate([column.reshape(len(column), -1) for column in columns], axis=1)
    if joined.shape[1] != math.prod(saved.shape):
        raise ValueError(f"{block.origin.cell(0, saved.columns[0])}: expected numbers in the shape {saved.shape}")
    joined = joined.reshape(-1, *saved.shape)
    if joined.dtype != stored_dtype:
        fits = _fits_dtype(joined, stored_dtype)
        if stored_dtype.kind == "f":
            fits |= ~np.isfinite(joined)
        if not fits.all():
            return joined
    return joined.astype(stored_dtype, copy=False).astype(saved.dtype, copy=False)
