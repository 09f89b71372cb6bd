"""Tasks from the transition tables of Gymnasium's toy_text envs."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.conformance import table_test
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

    States and actions keep their numbers. A time limit is not part of the task. If the env has wrappers or a
    `step` of your own, a copy of it is tried, and it is refused unless it does what `P` says.

    Args:
        env: an env such as FrozenLake, CliffWalking or Taxi, or its id.
        targets: (A,), (S, A) or (K, S, A) target probabilities.
        behavior: (A,) or (S, A). Uniform by default.
        gamma: the discount.
        features: `"tabular"` or (S, d).
    """
    made = gym.make(env) if isinstance(env, str) else env
    if not isinstance(made, gym.Env):
        raise ValueError(f"env must be one Gymnasium env or its id, not a vector env or the like, got {env!r}")
    inner: Any = made.unwrapped
    name = inner.spec.name if inner.spec else type(inner).__name__
    if not hasattr(inner, "P") or not hasattr(inner, "initial_state_distrib"):
        raise ValueError(f"env must have a transition table P and initial_state_distrib, and {name} does not")
    if getattr(inner, "fickle_passenger", False) and getattr(inner, "fickle_probability", 1):
        raise ValueError("a fickle passenger moves outside the transition table; use fickle_passenger=False")
    probs, following, rewards = _read(inner.P, checks.discrete_actions(inner.action_space))
    actions = probs.shape[1]
    task = TabularTask(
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
    if found := table_test.departure(made, _StateReader(task)):
        raise ValueError(
            f"the table P does not describe this env, because of {found[0]}: {found[1]}. "
            "Leave that out, or put its changes in the arrays of a TabularTask"
        )
    return task


def _read(table: Any, actions: range) -> tuple[Array, Array, Array]:
    """The probability, next state and reward of each (state, action, outcome)."""
    states = len(table)
    tables.check_size(states)
    try:
        listed = {(s, a): table[s][actions[a]] for s, a in np.ndindex(states, len(actions))}
    except LookupError as error:
        raise ValueError(f"P must list every action in each of the states 0 to {states - 1}; see {error}") from None
    shape = (states, len(actions), max(map(len, listed.values()), default=0))
    tables.check_size(states, int(np.prod(shape)))
    probs, following, rewards = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for (s, a), outcomes in listed.items():
        for o, (prob, next_state, reward, terminated) in enumerate(outcomes):
            probs[s, a, o], rewards[s, a, o] = prob, reward
            following[s, a, o] = states if terminated else next_state
    return probs, following, rewards


class _StateReader:
    """Observations are the states' numbers, or those one-hot."""

    def __init__(self, task: tables.Tables) -> None:
        self.task, self.rewards = task, task.cumulants[0]

    def state(self, obs: Any, info: dict[str, Any], terminated: bool) -> int:
        states = self.task.num_states
        if terminated:
            return states
        entries = np.ravel(obs).tolist()
        if len(entries) == 1 and entries[0] in range(states):
            return int(entries[0])
        if len(entries) == states and entries.count(1) == 1 and entries.count(0) == states - 1:
            return entries.index(1)
        raise table_test.ViolationError(f"its observation {' '.join(repr(obs).split()):.60} is not a state's number")

    def check_step(self, move: tuple[int, int], outcomes: list[int], info: dict[str, Any]) -> None:
        """The task takes nothing from `info`."""

    def check_truncation(self, age: int, truncated: bool, limit: int) -> None:
        """Truncation changes no value, and is not part of the task."""

    def place(self, base: Any, current: int, wanted: int) -> bool:
        kept_in_s = np.array_equal(getattr(base, "s", -1), current)  # as Gymnasium's own envs keep it
        if kept_in_s:
            base.s = wanted
        return kept_in_s
