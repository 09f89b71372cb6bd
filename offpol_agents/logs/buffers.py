"""A Stable-Baselines3 replay buffer as a log. Whoever has one has imported that library, so we need not."""

import sys
from typing import Any

import numpy as np

from offpol_agents.logs import values
from offpol_agents.logs.log import Log
from offpol_agents.logs.problems import Column, warn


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
    _warn_of_losses(buffer, done)
    return Log(
        obs=obs,
        actions=flat(buffer.actions),
        rewards=flat(buffer.rewards),
        next_obs=next_obs,
        terminated=done & ~timeout,
        truncated=done & timeout,
        episode=np.tile(np.arange(buffer.n_envs), len(slots)),
        observation_space=buffer.observation_space,
        action_space=buffer.action_space,
        action_names=action_names,
    )


def _warn_of_losses(buffer: Any, done: Column) -> None:
    if done.any() and not buffer.handle_timeout_termination:
        warn(
            "the replay buffer has handle_timeout_termination=False, so it can't tell a time limit from a termination. "
            "Every ending is taken for a termination, which is wrong if the env has a time limit"
        )
    if buffer.full and (buffer.pos or buffer.optimize_memory_usage):
        warn(
            "the replay buffer has overwritten its oldest steps, so each env's first episode in the log starts midway, "
            "and that state counts among the episode starts"
        )
