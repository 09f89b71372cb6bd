"""Sample the behavior policy's trajectory from a task's tables, without an env.

A seed must give exactly the steps that `offpol_agents.run` takes in a `TabularEnv`, so this module draws the same
random numbers in the same order.
"""

from collections.abc import Callable

import numpy as np
from gymnasium.utils import seeding
from numpy.typing import NDArray

from offpol_agents.engine.jobs.task_tables import Dynamics
from offpol_gym.base_env import dynamics_generator
from offpol_gym.checks import Array


def walk(
    start_cdf: Array,
    behavior_cdf: Array,
    outcome_cdf: Array,
    next_states: NDArray[np.intp],
    time_limit: int,
    env_draws: Array,
    action_draws: Array,
    out: NDArray[np.int32],
) -> None:
    """Follow the behavior policy by inverse transform sampling. It uses plain loops so that Numba can compile it too.

    The first five arguments are the fields of `Dynamics`.

    Args:
        env_draws: uniform random numbers for the start states and the outcomes.
        action_draws: one uniform random number for each step's action.
        out: filled with what `sample_trajectory` returns.
    """
    num_states, num_actions, num_outcomes = next_states.shape
    terminal_state = num_states
    episode_start = num_states * num_actions * num_outcomes  # the extra transition before an episode's first step
    previous = episode_start
    state = 0
    episode_length = 0
    draws_used = 0
    for t in range(len(action_draws)):
        if previous == episode_start:
            episode_length = 0
            state = 0
            while start_cdf[state] <= env_draws[draws_used]:
                state += 1
            draws_used += 1

        action = 0
        while behavior_cdf[state, action] <= action_draws[t]:
            action += 1

        outcome = 0
        if num_outcomes > 1:
            while outcome_cdf[state, action, outcome] <= env_draws[draws_used]:
                outcome += 1
            draws_used += 1

        transition = (state * num_actions + action) * num_outcomes + outcome
        out[t, 0] = transition
        out[t, 1] = previous
        state = next_states[state, action, outcome]
        episode_length += 1
        previous = episode_start if state == terminal_state or episode_length == time_limit else transition


def sample_trajectory(
    dynamics: Dynamics, seed: int, steps: int, walker: Callable[..., None] = walk
) -> NDArray[np.int32]:
    """Sample the trajectory of one run.

    Args:
        dynamics: the task and its behavior policy.
        seed: the run's seed.
        steps: the length of the run.
        walker: `walk`, or its compiled form.

    Returns:
        An array of shape (steps, 2): the index of each step's transition, and that of the transition before it.
    """
    # Any step may need a start state, and in a stochastic task it also needs an outcome.
    draws_per_step = 1 if dynamics.outcome_cdf.shape[2] == 1 else 2
    env_draws = dynamics_generator(seed).random(steps * draws_per_step)
    action_rng, _ = seeding.np_random(seed)
    trajectory = np.empty((steps, 2), dtype=np.int32)
    walker(*dynamics, env_draws, action_rng.random(steps), trajectory)
    return trajectory
