"""Sample actions from a policy. `run` and `record` both do it here, so one seed gives both the same steps."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from offpol_agents.sources.env_handle import Env
from offpol_gym import TabularEnv
from offpol_gym.distributions import actions_of


def action_sampler(env: Env, seed: int) -> Callable[[Any], Any]:
    """Seed the env's action space, and return a function that samples an action from a policy.

    That function takes a sequence of probabilities if the actions are `Discrete`, and otherwise a distribution.
    """
    actions = actions_of(env.action_space)
    rng = _seed_action_space(env, seed)
    if not isinstance(actions, range):
        return lambda distribution: distribution.sample(rng)

    draw_uniform = rng.random

    def sample(probabilities: Sequence[float]) -> int:
        # This gives the same action as action_space.sample(probability=...), without its checks, which are slow.
        cumulative = list(accumulate(probabilities))
        cdf = [partial_sum / cumulative[-1] for partial_sum in cumulative]
        return actions[bisect_right(cdf, draw_uniform())]

    return sample


def _seed_action_space(env: Env, seed: int) -> np.random.Generator:
    # A `TabularEnv` keeps its random numbers apart from its action space's. Any other env, given the same seed, would
    # draw the very numbers that pick the actions, and so tie its outcomes to them.
    if not isinstance(env.unwrapped, TabularEnv):
        seed = int(np.random.SeedSequence([seed, 1]).generate_state(1)[0])
    env.action_space.seed(seed)
    return env.action_space.np_random
