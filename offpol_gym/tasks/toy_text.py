"""Tasks from the transition tables of Gymnasium's toy_text envs."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.tabular import tables
from offpol_gym.tabular.task import TabularTask


def task_from_toy_text(
    env: gym.Env[Any, Any] | str,
    targets: ArrayLike,
    *,
    behavior: ArrayLike | None = None,
    gamma: float = 0.9,
    features: ArrayLike | str = "tabular",
) -> TabularTask:
    """The task of predicting an env's discounted reward, read from `env.unwrapped.P`.

    States and actions keep their numbers. Wrappers, the time limit among them, are not part of the task.

    Args:
        env: an env such as FrozenLake, CliffWalking or Taxi, or its id.
        targets: (A,), (S, A) or (K, S, A) target probabilities.
        behavior: (A,) or (S, A). Uniform by default.
    """
    inner: Any = (gym.make(env) if isinstance(env, str) else env).unwrapped
    name = inner.spec.name if inner.spec else type(inner).__name__
    if not hasattr(inner, "P") or not hasattr(inner, "initial_state_distrib"):
        raise ValueError(f"env must have a transition table P and initial_state_distrib, and {name} does not")
    if getattr(inner, "fickle_passenger", False):
        raise ValueError("a fickle passenger moves outside the transition table; use fickle_passenger=False")
    states, actions = len(inner.P), len(checks.discrete_actions(inner.action_space))
    tables.check_size(states)
    shape = (states, actions, max(len(inner.P[s][a]) for s, a in np.ndindex(states, actions)))
    probs, following, rewards = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for s, a in np.ndindex(states, actions):
        for o, (prob, next_state, reward, terminated) in enumerate(inner.P[s][a]):
            probs[s, a, o], rewards[s, a, o] = prob, reward
            following[s, a, o] = states if terminated else next_state
    return TabularTask(
        probs,
        next_states=following,
        behavior=np.full(actions, 1 / actions) if behavior is None else behavior,
        targets=targets,
        cumulants=rewards,
        discounts=checks.number("gamma", gamma, 0, 1),
        start=inner.initial_state_distrib,
        features=features,
        name=name,
    )
