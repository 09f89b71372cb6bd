"""Record a log in memory, by following a behavior policy in an env."""

from __future__ import annotations

from typing import Any

import gymnasium as gym

from offpol_agents.logs.log import Log
from offpol_agents.logs.writing.step_buffer import InfoKeys, StepBuffer
from offpol_agents.sources.action_sampling import action_sampler
from offpol_agents.sources.logged_behavior import LoggedBehavior
from offpol_gym import checks
from offpol_gym.predictions.policies import Policy


def require_single_env(env: object) -> None:
    """Raise unless this is one Gymnasium env. A vector env is not."""
    if not isinstance(env, gym.Env):
        raise ValueError(f"env must be one Gymnasium env, as from gym.make, got {env!r}")


def record(
    env: gym.Env[Any, Any], steps: int, seed: int = 0, behavior: Policy | None = None, *, info: InfoKeys = True
) -> Log:
    """Record a log by following a behavior policy in an env.

    With the same seed, these are the steps that `run` takes.

    >>> log = record(gym.make("CartPole-v1"), 1000)
    >>> len(log), log.observation_shape
    (1000, (4,))

    Args:
        env: any env with `Discrete`, `Box`, `MultiDiscrete` or `MultiBinary` actions.
        steps: how many steps to take. The env is reset whenever an episode ends.
        seed: seeds the env and the choice of actions.
        behavior: probabilities or a distribution, or a function from the observation to either. By default the
            env's own behavior policy, or the uniform one if it has none.
        info: the keys of `info` to keep, or False for none. By default, all that hold a number, a string or an array.

    Returns:
        The steps, with the behavior policy's probability or density of each action.
    """
    require_single_env(env)
    steps = checks.integer("steps", steps, 1)
    seed = checks.integer("seed", seed)
    buffer = StepBuffer(env.observation_space, env.action_space, info)
    logged_behavior = LoggedBehavior(behavior, buffer.actions)
    uniform_policy = None  # made only if it is needed, since an unbounded box has none

    obs, env_info = env.reset(seed=seed)
    sample_action = action_sampler(env, seed)
    buffer.begin(0, obs)
    for _ in range(steps):
        if not buffer.in_episode(0):
            obs, env_info = env.reset()
            buffer.begin(0, obs)
        policy = logged_behavior.policy_at(obs, env_info)
        if policy is None:
            if uniform_policy is None:
                uniform_policy = logged_behavior.uniform_policy()
            policy = uniform_policy
        action = sample_action(policy)
        logged_action, probability = logged_behavior.with_probability(policy, action)
        result = env.step(action)
        buffer.add(0, logged_action, result, probability)
        obs, _, _, _, env_info = result
    return buffer.log()
