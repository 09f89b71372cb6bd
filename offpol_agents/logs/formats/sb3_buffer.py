"""A Stable-Baselines3 replay buffer as a log. Whoever has one has imported that library, so we need not."""

import sys
from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.log import Log
from offpol_agents.logs.messages import Column, Origin, warn
from offpol_agents.logs.schema import values
from offpol_gym.distributions import Actions

_ROUNDING = 1e-3  # scaling a narrow box that lies far from 0 overshoots ±1 by much more than float32's own step


def is_replay_buffer(source: Any) -> bool:
    return isinstance(source, getattr(sys.modules.get("stable_baselines3.common.buffers"), "ReplayBuffer", ()))


def read(buffer: Any, action_names: Any = None) -> Log:
    """The buffer is a ring with a column for each env. The log has the oldest step first, with the envs interleaved."""
    values.action_space(buffer.action_space)
    shape = values.observation_shape(buffer.observation_space)
    size = buffer.buffer_size
    slots = (buffer.pos + np.arange(size)) % size if buffer.full else np.arange(buffer.pos)
    if buffer.full and buffer.optimize_memory_usage:
        slots = slots[1:]  # the newest next_obs has overwritten the oldest observation
    if not len(slots):
        raise ValueError("the replay buffer is empty")

    def flat(ring: Column, at: Column = slots, each: tuple[int, ...] = ()) -> Column:
        return ring[at].reshape(-1, *each)

    obs, done, timeout = flat(buffer.observations, each=shape), flat(buffer.dones) > 0, flat(buffer.timeouts) > 0
    if buffer.optimize_memory_usage:
        next_obs = flat(buffer.observations, (slots + 1) % size, shape)
        next_obs[done] = obs[done]  # what is there belongs to the next episode
    else:
        next_obs = flat(buffer.next_observations, each=shape)
    actions = flat(buffer.actions, each=buffer.action_space.shape)
    if isinstance(buffer.action_space, spaces.Box):
        actions = _unscaled(actions, buffer.action_space)
    _warn_of_losses(buffer, done)
    return Log(
        obs=obs,
        actions=actions,
        rewards=flat(buffer.rewards),
        next_obs=next_obs,
        terminated=done & ~timeout,
        truncated=done & timeout,
        episode=np.tile(np.arange(buffer.n_envs), len(slots)),
        observation_space=buffer.observation_space,
        action_space=buffer.action_space,
        action_names=action_names,
    )


def _unscaled(scaled: Column, box: spaces.Box) -> Column:
    """A model stores actions in units where the box is [-1, 1]. This is the arithmetic by which the env got them."""
    if not Actions(box).bounded:
        raise ValueError(f"a replay buffer holds actions scaled from their bounds to [-1, 1], and {box} has no bounds")
    expected = "numbers from -1 to 1, as Stable-Baselines3 scales them. If you filled the buffer yourself, use Log(...)"
    Origin("the replay buffer").refuse(~(abs(scaled) <= 1 + _ROUNDING), "actions", scaled, expected)
    actions = box.low + 0.5 * (scaled + 1.0) * (box.high - box.low)
    return np.where(scaled >= 1, box.high, actions.clip(box.low, box.high))  # low + width may round to beside high


def _warn_of_losses(buffer: Any, done: Column) -> None:
    if done.any() and not buffer.handle_timeout_termination:
        warn(
            "the replay buffer has handle_timeout_termination=False, so it can't tell a time limit from a termination. "
            "Every ending is taken for a termination, which is wrong if the env has a time limit",
            changes_values=True,
        )
    if buffer.full and (buffer.pos or buffer.optimize_memory_usage):
        warn(
            "the replay buffer has overwritten its oldest steps, so each env's first episode in the log starts midway, "
            "and that state counts among the episode starts",
            changes_values=False,
            false_starts=buffer.n_envs,
        )
