"""What a model chose on its latest step, and what it chose from."""

import math
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.sources.sb3 import array_policies, discrete_policies
from offpol_gym.distributions import Actions


class Choices(NamedTuple):
    """Each list has an entry for each copy of the env."""

    sent: list[Any]  # to the envs: integers, or arrays in the space's shape
    actions: list[Any]  # the same, but exactly on a bound where they were clipped to it
    chosen_with: list[Any]  # a `Discrete` action's probability, or else the whole distribution
    unverified: Any = None  # the first copy's policy, where nothing in the model confirms that it was used


def discrete(model: Any, step: dict[str, Any]) -> Choices:
    actions = step["actions"].ravel().tolist()
    if not discrete_policies.is_epsilon_greedy(model):
        return Choices(actions, actions, [math.exp(log) for log in step["log_probs"].tolist()])
    table = discrete_policies.latest_distributions(model, step)
    return Choices(actions, actions, table[np.arange(len(actions)), actions].tolist(), table[0].tolist())


def on_policy(step: dict[str, Any], held: Any, actions: Actions, check: bool) -> Choices:
    drawn_from = array_policies.converted(held, actions)
    if check:
        array_policies.check_against_log_probs(step, drawn_from)
    sent = step["clipped_actions" if "clipped_actions" in step else "actions"]
    points = [sent[copy].astype(np.float64).reshape(actions.shape) for copy in range(len(sent))]
    return Choices(points, points, drawn_from)


def off_policy(model: Any, step: dict[str, Any], held: Any, actions: Actions) -> Choices:
    drawn_from = array_policies.latest(model, step, held, actions)
    sent = np.array(step["actions"], dtype=np.float64).reshape(-1, actions.size)
    unit = step["buffer_actions"].reshape(sent.shape)  # rescaling ±1 can miss a bound by rounding
    taken = np.where(unit >= 1, actions.high, np.where(unit <= -1, actions.low, sent))
    shape = (-1, *actions.shape)
    return Choices(list(sent.reshape(shape)), list(taken.reshape(shape)), drawn_from, drawn_from[0])
