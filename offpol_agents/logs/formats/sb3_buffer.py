"""Read a log from a Stable-Baselines3 replay buffer."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.formats.base import refuse_table_options
from offpol_agents.logs.log import Log
from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import Column
from offpol_agents.logs.schema import values
from offpol_gym.distributions import Actions

if TYPE_CHECKING:
    from stable_baselines3.common.buffers import ReplayBuffer

_SCALING_TOLERANCE = 1e-3  # scaling a narrow box that lies far from 0 overshoots ±1 by much more than float32's step


class ReplayBufferFormat:
    """A Stable-Baselines3 `ReplayBuffer`, which is a ring with a column for each env.

    The log has the oldest step first, with the envs interleaved. It has no behavior probabilities.
    """

    description = "a Stable-Baselines3 replay buffer"

    def matches(self, source: object) -> bool:
        # Whoever has a buffer has imported that library, so we need not.
        return isinstance(source, getattr(sys.modules.get("stable_baselines3.common.buffers"), "ReplayBuffer", ()))

    def open(self, source: ReplayBuffer, options: ReadOptions) -> Log:
        # behavior_prob=False only says what is true of every buffer.
        allowed = None if options.columns["behavior_prob"] else "behavior_prob"
        refuse_table_options(self.description, options, allowed)
        return _read(source, action_names=cast("list[str] | None", options.actions))  # `Log` refuses anything else


def _read(buffer: ReplayBuffer, action_names: list[str] | None) -> Log:
    values.check_action_space(buffer.action_space)
    obs_shape = values.observation_shape(buffer.observation_space)
    slots = _slots_oldest_first(buffer)

    obs = _unroll(buffer.observations, slots, obs_shape)
    done = _unroll(buffer.dones, slots) > 0
    timeout = _unroll(buffer.timeouts, slots) > 0
    if buffer.optimize_memory_usage:  # each next_obs is stored only as the following slot's obs
        next_obs = _unroll(buffer.observations, (slots + 1) % buffer.buffer_size, obs_shape)
        next_obs[done] = obs[done]  # after an ending, the following slot belongs to the next episode
    else:
        next_obs = _unroll(buffer.next_observations, slots, obs_shape)
    actions = _unroll(buffer.actions, slots, buffer.action_space.shape or ())
    if isinstance(buffer.action_space, spaces.Box):
        actions = _unscale(actions, buffer.action_space)
    _warn_of_lost_information(buffer, done, timeout)
    return Log(
        obs=obs,
        actions=actions,
        rewards=_unroll(buffer.rewards, slots),
        next_obs=next_obs,
        terminated=done & ~timeout,
        truncated=done & timeout,
        episode=np.tile(np.arange(buffer.n_envs), len(slots)),
        observation_space=buffer.observation_space,
        action_space=buffer.action_space,
        action_names=action_names,
    )


def _slots_oldest_first(buffer: ReplayBuffer) -> Column:
    size = buffer.buffer_size
    slots = (buffer.pos + np.arange(size)) % size if buffer.full else np.arange(buffer.pos)
    if buffer.full and buffer.optimize_memory_usage:
        slots = slots[1:]  # the newest next_obs has overwritten the oldest observation
    if not len(slots):
        raise ValueError("the replay buffer is empty")
    return slots


def _unroll(ring: Column, slots: Column, shape: tuple[int, ...] = ()) -> Column:
    """Turn an array of (slots, envs, ...) into one with a row of this shape for each step."""
    return ring[slots].reshape(-1, *shape)


def _unscale(scaled: Column, box: spaces.Box) -> Column:
    """Map stored actions from [-1, 1] back to the box, with the same arithmetic by which the env got them."""
    if not Actions(box).bounded:
        raise ValueError(f"a replay buffer holds actions scaled from their bounds to [-1, 1], and {box} has no bounds")
    expected = "numbers from -1 to 1, as Stable-Baselines3 scales them. If you filled the buffer yourself, use Log(...)"
    Origin("the replay buffer").refuse(~(abs(scaled) <= 1 + _SCALING_TOLERANCE), "actions", scaled, expected)
    actions = box.low + 0.5 * (scaled + 1.0) * (box.high - box.low)
    return np.where(scaled >= 1, box.high, actions.clip(box.low, box.high))  # low + width may round to beside high


def _warn_of_lost_information(buffer: ReplayBuffer, done: Column, timeout: Column) -> None:
    if done.any() and not buffer.handle_timeout_termination:
        warn(
            "the replay buffer has handle_timeout_termination=False, so it can't tell a time limit from a termination. "
            "Every ending is taken for a termination, which is wrong if the env has a time limit",
            changes_values=True,
        )
    if buffer.full:
        # Back at its first slot, a ring may have gone round once or many times.
        has = "has" if buffer.pos or buffer.optimize_memory_usage else "is full, and may have"
        warn(
            f"the replay buffer {has} overwritten its oldest steps, so each env's first episode in the log starts "
            "midway, and that state counts among the episode starts",
            changes_values=False,
            false_starts=buffer.n_envs,
        )
    if _normalizing_would_corrupt(buffer.observation_space) and (done & timeout).any():
        warn(
            "the replay buffer holds observations that are integers. If it was filled under VecNormalize, "
            "Stable-Baselines3 has corrupted the observation at each time limit, and the buffer can't show that. "
            "Record with sb3.LogCallback; or, if there was no VecNormalize, pass the buffer's arrays to Log(...)",
            changes_values=True,
        )


def _normalizing_would_corrupt(space: spaces.Space[Any]) -> bool:
    """Return whether a normalized final observation would be cast to integers before it is converted back.

    `VecNormalize` takes only a `Box`, and it replaces a space of images with one of floats.
    """
    if not isinstance(space, spaces.Box) or np.issubdtype(space.dtype, np.floating):
        return False
    is_image = (
        len(space.shape) == 3 and space.dtype == np.uint8 and (space.low == 0).all() and (space.high == 255).all()
    )
    return not is_image
