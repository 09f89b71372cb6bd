"""The steps that `offpol_agents.run` would take, without the env."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from numpy.typing import NDArray

from offpol_agents.engine.jobs.task_tables import Dynamics
from offpol_gym.env import dynamics_generator


def walk(
    start: Any, behavior: Any, outcomes: Any, next_states: Any, limit: int, draws: Any, choices: Any, out: Any
) -> None:
    """Fill `out` with each step's row and the row before it. Plain loops, so that Numba can compile it too."""
    states, actions, branches = next_states.shape
    beginning = states * actions * branches
    previous, state, age, used = beginning, 0, 0, 0
    for t in range(len(choices)):
        if previous == beginning:
            state, age = 0, 0
            while start[state] <= draws[used]:
                state += 1
            used += 1
        action, branch = 0, 0
        while behavior[state, action] <= choices[t]:
            action += 1
        if branches > 1:
            while outcomes[state, action, branch] <= draws[used]:
                branch += 1
            used += 1
        row = (state * actions + action) * branches + branch
        out[t, 0], out[t, 1] = row, previous
        state, age = next_states[state, action, branch], age + 1
        previous = beginning if state == states or age == limit else row


def stream(dynamics: Dynamics, seed: int, steps: int, walker: Callable[..., None] = walk) -> NDArray[np.int32]:
    """(steps, 2): the row of each step, and of the step before it."""
    draws = dynamics_generator(seed).random(steps * (1 if dynamics.outcomes.shape[2] == 1 else 2))
    out = np.empty((steps, 2), dtype=np.int32)
    walker(*dynamics, draws, seeding.np_random(seed)[0].random(steps), out)
    return out
