"""Draw actions from a policy, in the same way wherever a seed is given."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import gymnasium as gym
import numpy as np

from offpol_gym import TabularEnv
from offpol_gym.distributions import actions_of


def _generator(env: gym.Env[Any, Any], seed: int) -> np.random.Generator:
    # Other envs would draw the very numbers that pick the actions, and so tie outcomes to them.
    apart = isinstance(env.unwrapped, TabularEnv)
    env.action_space.seed(seed if apart else int(np.random.SeedSequence([seed, 1]).generate_state(1)[0]))
    return env.action_space.np_random


def actor(env: gym.Env[Any, Any], seed: int) -> Callable[[Any], Any]:
    """Seed the action space, and return a function from a policy, probabilities or a distribution, to an action."""
    actions = actions_of(env.action_space)
    if isinstance(actions, range):
        choose = action_chooser(env, seed)
        return lambda probabilities: actions[choose(probabilities)]
    rng = _generator(env, seed)
    return lambda distribution: distribution.sample(rng)


def action_chooser(env: gym.Env[Any, Any], seed: int) -> Callable[[Sequence[float]], int]:
    """Seed the action space, and return a function from probabilities to the index of an action."""
    draw = _generator(env, seed).random

    def choose(probabilities: Sequence[float]) -> int:
        # The same action as action_space.sample(probability=...), without its checks, which are slow.
        sums = list(accumulate(probabilities))
        return bisect_right([s / sums[-1] for s in sums], draw())

    return choose
