"""`task_from_toy_text`, which builds a task from the transition table of one of Gymnasium's toy_text envs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.conformance import table_check
from offpol_gym.tabular import tables
from offpol_gym.tabular.task import TabularTask

# `P[state][action]` lists the outcomes, each as (probability, next state, reward, terminated).
_TransitionTable = Mapping[int, Mapping[int, Sequence[tuple[float, int, float, bool]]]]


class _Outcomes(NamedTuple):
    """A transition table as arrays of shape (S, A, outcomes), padded with outcomes of probability 0."""

    probs: Array
    next_states: Array  # S stands for termination
    rewards: Array


def task_from_toy_text(
    env: gym.Env[Any, Any] | str,
    targets: ArrayLike,
    *,
    behavior: ArrayLike | None = None,
    gamma: float = 0.9,
    features: ArrayLike | str = "tabular",
) -> TabularTask:
    """Build the task of predicting a toy_text env's discounted reward under one or more target policies.

    The dynamics and rewards are read from the transition table `env.unwrapped.P`, and the start states from
    `initial_state_distrib`. States and actions keep their numbers. A time limit is not part of the task.

    If the env has wrappers or a `step` of your own, they might not follow `P`. A copy of the env is then stepped and
    compared with the table.

    Args:
        env: an env such as FrozenLake, CliffWalking or Taxi, or its id.
        targets: the target policies' action probabilities, (A,), (S, A) or (K, S, A).
        behavior: the behavior policy's action probabilities, (A,) or (S, A). They are uniform by default.
        gamma: the discount.
        features: an (S, d) table of features, or `"tabular"` for one-hot features.

    Returns:
        The task, which `TabularEnv` samples.

    Raises:
        ValueError: if the env has no transition table, or does not do what its table says.
    """
    instance = gym.make(env) if isinstance(env, str) else env
    if not isinstance(instance, gym.Env):
        raise ValueError(f"env must be one Gymnasium env or its id, not a vector env or the like, got {env!r}")
    base = instance.unwrapped
    name = base.spec.name if base.spec else type(base).__name__
    if not hasattr(base, "P") or not hasattr(base, "initial_state_distrib"):
        raise ValueError(f"env must have a transition table P and initial_state_distrib, and {name} does not")
    if getattr(base, "fickle_passenger", False) and getattr(base, "fickle_probability", 1):
        raise ValueError(
            "Taxi's fickle passenger changes destination, which the transition table leaves out; "
            "use fickle_passenger=False"
        )

    actions = checks.discrete_actions(base.action_space)
    outcomes = _read_outcomes(base.P, actions)
    task = TabularTask(
        outcomes.probs,
        next_states=outcomes.next_states,
        behavior=np.full(len(actions), 1 / len(actions)) if behavior is None else behavior,
        targets=targets,
        cumulants=outcomes.rewards,
        discounts=checks.number("gamma", gamma, 0, 1),
        start=base.initial_state_distrib,
        features=features,
        name=name,
    )
    if violation := table_check.find_violation(instance, _ToyTextReader(task)):
        layer_name, reason = violation
        raise ValueError(
            f"the table P does not describe this env, because of {layer_name}: {reason}. "
            "Leave that out, or put its changes in the arrays of a TabularTask"
        )
    return task


def _read_outcomes(table: _TransitionTable, actions: range) -> _Outcomes:
    num_states = len(table)
    tables.check_size(num_states)
    try:
        outcomes_of = {(s, a): table[s][actions[a]] for s, a in np.ndindex(num_states, len(actions))}
    except LookupError as error:
        raise ValueError(f"P must list every action in each of the states 0 to {num_states - 1}; see {error}") from None
    shape = (num_states, len(actions), max(map(len, outcomes_of.values()), default=0))
    tables.check_size(num_states, int(np.prod(shape)))

    arrays = _Outcomes(probs=np.zeros(shape), next_states=np.zeros(shape), rewards=np.zeros(shape))
    for (state, action), outcomes in outcomes_of.items():
        for outcome, (prob, next_state, reward, terminated) in enumerate(outcomes):
            arrays.probs[state, action, outcome] = prob
            arrays.next_states[state, action, outcome] = num_states if terminated else next_state
            arrays.rewards[state, action, outcome] = reward
    return arrays


class _ToyTextReader:
    """Tells the conformance test how to read a toy_text env, whose observation is the state's number or its one-hot."""

    def __init__(self, task: tables.Tables) -> None:
        self.task = task
        self.rewards = task.cumulants[0]

    def state(self, obs: Any, info: dict[str, Any], terminated: bool) -> int:
        """Return the state that an observation shows, or S on termination."""
        num_states = self.task.num_states
        if terminated:
            return num_states
        entries = np.ravel(obs).tolist()
        if len(entries) == 1 and entries[0] in range(num_states):
            return int(entries[0])
        if len(entries) == num_states and entries.count(1) == 1 and entries.count(0) == num_states - 1:
            return entries.index(1)
        one_line = " ".join(repr(obs).split())
        raise table_check.ViolationError(f"its observation {one_line:.60} is not a state's number")

    def check_step(self, move: tuple[int, int], outcomes: list[int], info: dict[str, Any]) -> None:
        """Accept any `info`, since the task takes nothing from it."""

    def check_truncation(self, age: int, truncated: bool, limit: int) -> None:
        """Accept any truncation, since it changes no value and is not part of the task."""

    def move_to_state(self, base: Any, current: int, wanted: int) -> bool:
        """Move the innermost env to the state `wanted`, and return whether that was possible."""
        keeps_state_in_s = np.array_equal(getattr(base, "s", -1), current)  # as Gymnasium's own envs do
        if keeps_state_in_s:
            base.s = wanted
        return keeps_state_in_s
