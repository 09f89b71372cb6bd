"""Turn a block of a table into checked rows."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.logs.messages import Column, Origin
from offpol_agents.logs.rows import HOLES, Meaning, Rows
from offpol_agents.logs.schema import array_actions, cells, values
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.column_roles import Roles
from offpol_agents.logs.schema.header import Field


class ActionForm(NamedTuple):
    """How actions are to be read. By default each is one integer."""

    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any] = np.dtype(np.int64)
    arrays: bool = False  # of a Box, a MultiDiscrete or a MultiBinary
    words: bool = False


class Form(NamedTuple):
    """What all of a log's files have in common."""

    meaning: Meaning
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    obs_are_words: bool
    actions: ActionForm


@dataclass(frozen=True)
class Decoder:
    """For the blocks of one sheet."""

    form: Form
    roles: Roles
    info: dict[str, Field | str]  # laid out by us, or else a column as it comes
    absent: dict[str, Column]  # a blank for each key of `info` that only other files have
    all_text: bool

    def names(self) -> list[str]:
        extra = [(field,) if isinstance(field, str) else field.columns for field in self.info.values()]
        return [*self.roles.taken(), *filter(None, [self.roles.time]), *(name for each in extra for name in each)]

    def rows(self, block: Block) -> Rows | None:
        """None if the block has only empty rows."""
        roles = self.roles
        block = cells.without_empty_rows(block, self.names())
        if not (count := block.table.num_rows):
            return None
        named = {k: v for k, v in roles._asdict().items() if isinstance(v, str)} | {"action": roles.action[0]}
        origin = replace(block.origin, columns=named)
        actions, no_action = self._array_actions(block) if self.form.actions.arrays else self._actions(block, origin)
        given = {"reward": block.scalars(roles.reward)}
        if roles.behavior_prob:
            given["behavior_prob"] = block.scalars(roles.behavior_prob)
        missing = {"action": no_action} | {role: np.isnan(column) for role, column in given.items()}
        idle = missing["action"] & missing["reward"]
        terminated, truncated = (self._flags(block, name, idle) for name in (roles.terminated, roles.truncated))
        obs = self._observations(block, roles.obs)
        next_obs = self._next_observations(block, obs, idle, terminated) if roles.next_obs else None

        # A row that only lends its observation needs nothing else. Whether it is one shows later.
        may_lack = idle if roles.next_obs else idle | ~terminated
        holes = np.zeros(count, dtype=np.int8)
        for role in reversed(missing):
            if missing[role].any():
                block.refuse(missing[role] & ~may_lack, named[role], "a value")
                holes[missing[role]] = HOLES.index(role)
                if role in given:
                    given[role] = np.where(missing[role], 1, given[role])
        probabilities = given.get("behavior_prob")
        if probabilities is not None:
            probabilities = values.probabilities(probabilities, origin, densities=actions.dtype.kind == "f")
        return Rows(
            obs=obs,
            actions=actions,
            rewards=values.rewards(given["reward"], origin),
            next_obs=next_obs,
            terminated=terminated,
            truncated=truncated,
            labels=block.labels(roles.episode) if roles.episode else np.zeros(count, dtype=np.int64),
            behavior_probs=probabilities,
            info=self._info(block),
            idle=idle,
            origin=origin,
            holes=holes,
            times=block.times(roles.time) if roles.time and not roles.next_obs else None,
        )

    def _actions(self, block: Block, origin: Origin) -> tuple[Column, Column]:
        """The checked actions, with a stand-in where a row has none, and which rows those are."""
        meaning: Any = self.form.meaning
        name, first = self.roles.action[0], 0 if meaning.action_space is None else int(meaning.action_space.start)
        found = block.codes(name, meaning.action_names) + first if self.form.actions.words else block.scalars(name)
        if (missing := np.isnan(found)).any():
            found = np.where(missing, first, found)
        return values.actions(found, origin, meaning.action_space), missing

    def _array_actions(self, block: Block) -> tuple[Column, Column]:
        """Like `_actions`. A row that has only some of an action's numbers is wrong."""
        form, space = self.form.actions, self.form.meaning.action_space
        # Read through float64, a float32 may lose its last bit.
        found, names = block.side_by_side(self.roles.action, form.dtype if form.dtype == np.float32 else None)
        flat = found.reshape(len(found), -1)
        missing: Any = np.isnan(flat).all(1)
        if missing.all():
            return np.zeros((len(flat), *form.shape), form.dtype), missing
        if not array_actions.fits(found.shape[1:], form.shape):
            raise ValueError(
                f"{block.origin.cell(int(missing.argmin()), names[0])}: found an action of shape "
                f"{found.shape[1:] or (1,)}, but expected the shape {form.shape}. List its columns with action=[...]"
            )
        actions = np.zeros(flat.shape, form.dtype)
        present = np.flatnonzero(~missing)
        actions[present] = array_actions.checked(flat[present], names, block.origin.at(present), space)
        return actions.reshape(-1, *form.shape), missing

    def _flags(self, block: Block, name: str | None, idle: Column) -> Column:
        if name is None:
            return np.zeros(len(idle), dtype=bool)
        flags = block.flags(name)
        if flags.dtype.kind == "f":
            block.refuse(np.isnan(flags) & ~idle, name, "true or false")
            flags = np.where(np.isnan(flags), 0, flags)
        return values.flags(flags, name, block.origin)

    def _columns(self, block: Block, names: tuple[str, ...]) -> list[Column]:
        """Each as (n, its width)."""
        meaning: Any = self.form.meaning
        if self.form.obs_are_words:
            return [block.codes(names[0], meaning.observation_names)[:, None] + meaning.observation_space.start]
        found = [block.numbers(name, self.form.dtype) for name in names]
        return [column.reshape(len(column), -1) for column in found]

    def _observations(self, block: Block, names: tuple[str, ...]) -> Column:
        return self._joined(block, names, self._columns(block, names))

    def _next_observations(self, block: Block, obs: Column, idle: Column, terminated: Column) -> Column:
        """Where an episode terminates they may be left empty, and the row's own stand in."""
        found = self._columns(block, self.roles.next_obs)
        empty = np.ones(len(obs), dtype=bool)
        for column in found:
            if empty.any():
                empty &= np.isnan(column).all(1)
        block.refuse(idle & ~empty, self.roles.action[0], "an action, since the row has a next observation")
        if (excused := empty & (idle | terminated)).any():
            own = self._columns(block, self.roles.obs)
            found = [np.where(excused[:, None], mine, column) for mine, column in zip(own, found, strict=True)]
        return self._joined(block, self.roles.next_obs, found)

    def _joined(self, block: Block, names: tuple[str, ...], found: list[Column]) -> Column:
        form = self.form
        for name, column in zip(names, found, strict=True):
            if column.dtype.kind == "f":
                block.refuse(~np.isfinite(column), name, "a finite number")
            if column.dtype != form.dtype:
                block.refuse(~_fits(column, form.dtype), name, f"a number that fits {form.dtype}, like the others")
        width = sum(column.shape[1] for column in found)
        if width != math.prod(form.shape):
            where = block.origin.cell(0, names[0])
            raise ValueError(f"{where}: found an observation of {width} numbers, but expected the shape {form.shape}")
        joined = np.concatenate(found, axis=1, dtype=form.dtype, casting="unsafe").reshape(-1, *form.shape)
        return values.observations(joined, names[0], block.origin, form.meaning.observation_space)

    def _info(self, block: Block) -> dict[str, Column]:
        info = {key: np.repeat(blank, block.table.num_rows, axis=0) for key, blank in self.absent.items()}
        for key, field in self.info.items():
            info[key] = block.anything(field, self.all_text) if isinstance(field, str) else _restored(block, field)
        return info


@np.errstate(invalid="ignore", over="ignore")
def _fits(column: Column, dtype: np.dtype[Any]) -> Column:
    cast = column.astype(dtype)
    return np.isfinite(cast) if dtype.kind == "f" else cast == column


def _restored(block: Block, field: Field) -> Column:
    """A column of `info` as it was before we saved it. What its owner has since made of it is kept."""
    if field.dtype == object:
        return block.text(field.columns[0])
    if field.dtype.kind == "M":
        try:
            return (
                np.stack([block.text(name) for name in field.columns], 1).astype(field.dtype).reshape(-1, *field.shape)
            )
        except (ValueError, OverflowError, UserWarning) as error:
            raise ValueError(f"{block.origin.name}, column {field.columns[0]!r}: expected times: {error}") from None
    stored = np.dtype(np.int64) if field.dtype.kind == "m" else field.dtype
    found = [block.numbers(name, stored) for name in field.columns]
    joined = np.concatenate([column.reshape(len(column), -1) for column in found], axis=1)
    if joined.shape[1] != math.prod(field.shape):
        raise ValueError(f"{block.origin.cell(0, field.columns[0])}: expected numbers in the shape {field.shape}")
    joined = joined.reshape(-1, *field.shape)
    if joined.dtype != stored and not (_fits(joined, stored) | (~np.isfinite(joined) & (stored.kind == "f"))).all():
        return joined
    return joined.astype(stored, copy=False).astype(field.dtype, copy=False)
