"""Make a log by following a behaviour policy in an env."""

from __future__ import annotations

from typing import Any

import gymnasium as gym

from offpol_agents.logs.log import Log
from offpol_agents.logs.writing.step_buffer import InfoKeys, Steps
from offpol_agents.sources.action_sampling import actor
from offpol_agents.sources.logged_behavior import Behavior
from offpol_gym import checks
from offpol_gym.predictions.policies import Policy


def check_env(env: Any) -> None:
    if not isinstance(env, gym.Env):
        raise ValueError(f"env must be one Gymnasium env, as from gym.make, got {env!r}")


def record(
    env: gym.Env[Any, Any], steps: int, seed: int = 0, behavior: Policy | None = None, *, info: InfoKeys = True
) -> Log:
    """Follow a behaviour policy for `steps` steps, and return the log, with the probability of each action.

    With the same seed, these are the steps that `run` takes.

    >>> log = record(gym.make("CartPole-v1"), 1000)
    >>> len(log), log.observation_shape
    (1000, (4,))

    Args:
        env: any env with `Discrete`, `Box`, `MultiDiscrete` or `MultiBinary` actions.
        behavior: probabilities or a distribution, or a function from the observation to either. By default the
            env's own behaviour, or uniform if it has none.
        info: the keys of `info` to keep. By default, all that hold a number, a word or an array.
    """
    check_env(env)
    steps, seed = checks.integer("steps", steps, 1), checks.integer("seed", seed)
    taken = Steps(env.observation_space, env.action_space, info)
    stated, uniform = Behavior(behavior, taken.actions), None
    obs, said = env.reset(seed=seed)
    act = actor(env, seed)
    taken.begin(0, obs)
    for _ in range(steps):
        if not taken.under_way(0):
            obs, said = env.reset()
            taken.begin(0, obs)
        if (policy := stated.at(obs, said)) is None:
            policy = uniform = uniform or stated.uniform()  # not sooner, since an unbounded box has none
        action = act(policy)
        logged, probability = stated.drawn(policy, action)
        outcome = env.step(action)
        taken.add(0, logged, outcome, probability)
        obs, said = outcome[0], outcome[4]
    return taken.log()
