"""Step a copy of an env, to see whether it does what a task's tables say."""

import contextlib
import io
import math
import random
import warnings
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from offpol_gym import wrapper_utils
from offpol_gym.checks import Array
from offpol_gym.tabular import markov_chains
from offpol_gym.tabular.tables import Tables
from offpol_gym.wrapper_utils import Env

STEPS = 5_000  # of each part of a trial
_FALSE_ALARM = 1e-9  # the chance that sampling noise gets an honest env refused
_START = (-1, -1)  # stands for a reset among the (state, action) pairs


class ViolationError(Exception):
    """The env did something that the tables don't allow. The message says what."""


class Reader(Protocol):
    """How one kind of env reports its steps. Each method raises `ViolationError` at what it can't accept."""

    task: Tables
    rewards: Array  # (S, A, outcomes)

    def state(self, obs: Any, info: dict[str, Any], terminated: bool) -> int:
        """The state that was reached, or S on termination."""

    def check_step(self, move: tuple[int, int], outcomes: list[int], info: dict[str, Any]) -> None:
        """Check the rest of a step from a (state, action), which had one of these outcomes."""

    def check_truncation(self, age: int, truncated: bool, limit: int) -> None:
        """Check a step that did not terminate, the `age`th of its episode."""

    def place(self, base: Any, current: int, wanted: int) -> bool:
        """Move the innermost env to another state, if that can be done."""


def departure(env: Env, reader: Reader, steps: int = STEPS) -> tuple[str, str] | None:
    """The name of the innermost layer that departs from the tables, and how it does. The env is left untouched."""
    suspects = [layer for layer in wrapper_utils.layers(env) if not wrapper_utils.is_known(layer)]
    found = _try(env, reader, steps) if suspects else ""
    if not found:
        return None
    for layer in suspects[:-1]:
        if how := _try(layer, reader, steps):
            return type(layer).__name__, how
    return type(suspects[-1]).__name__, found


def _try(env: Env, reader: Reader, steps: int) -> str:
    try:
        with _unobserved():
            if env.action_space != env.unwrapped.action_space:
                raise ViolationError(f"it changes the actions to {env.action_space}")
            walk = _Walk(wrapper_utils.detached_copy(env), reader)
            walk.wander(steps)
            walk.try_every_move()
            walk.linger(steps)
            walk.check_frequencies()
    except ViolationError as error:
        return str(error)
    except Exception as error:  # the user's code, which may raise anything
        return f"a copy of it could not be tried ({type(error).__name__}: {error!s:.200})"
    return ""


@contextlib.contextmanager
def _unobserved() -> Iterator[None]:
    """A wrapper may print, warn, or draw from the global generators."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


class _Walk:
    """Steps an env, checks that each step is possible, and counts what happened."""

    def __init__(self, env: Env, reader: Reader) -> None:
        self._env, self._reader, self._task = env, reader, reader.task
        self._limit, self._random = wrapper_utils.time_limit(env), random.Random(0)
        self._first_action = int(getattr(env.action_space, "start", 0))
        self._behavior = markov_chains.cumulative(self._task.behavior).tolist()
        self._tables = [table.tolist() for table in (self._task.outcome_probs, self._task.next_states, reader.rewards)]
        # For each move, how often each result came. A result is an identity and its probability.
        self._counts: dict[tuple[int, int], Counter[tuple[int, float]]] = defaultdict(Counter)
        self._reset(seed=0)

    def _reset(self, **seed: Any) -> None:
        obs, info = self._env.reset(**seed)
        self._state, self._age = self._reader.state(obs, info, False), 0
        if not self._task.start[self._state]:
            raise ViolationError(f"it started in state {self._state}, where the tables never start")
        self._counts[_START][self._state, self._task.start[self._state]] += 1

    def _step(self, action: int | None = None) -> None:
        state = self._state
        if action is None:
            action = bisect_right(self._behavior[state], self._random.random())
        obs, reward, terminated, truncated, info = self._env.step(self._first_action + action)
        reached, paid = self._reader.state(obs, info, bool(terminated)), float(reward)
        probs, following, rewards = (table[state][action] for table in self._tables)
        outcomes = [
            o
            for o, p in enumerate(probs)
            if p and following[o] == reached and math.isclose(rewards[o], paid, rel_tol=1e-6)
        ]
        if not outcomes:
            end = "termination" if terminated else f"state {reached}"
            raise ViolationError(
                f"action {action} in state {state} led to {end} and paid {paid:g}, which the tables rule out"
            )
        self._reader.check_step((state, action), outcomes, info)
        self._counts[state, action][outcomes[0], sum(probs[o] for o in outcomes)] += 1
        self._state, self._age = reached, self._age + 1
        if not terminated:
            self._reader.check_truncation(self._age, bool(truncated), self._limit)
        if terminated or truncated:
            self._reset()

    def _go_to(self, state: int) -> bool:
        if self._reader.place(self._env.unwrapped, self._state, state):
            self._state = state
        return self._state == state

    def _moves(self) -> list[tuple[int, int]]:
        """Each (state, action) that the behaviour can come to."""
        task = self._task
        states, actions, outcomes = np.nonzero(task.behavior[..., None] * task.outcome_probs)
        edges = np.zeros((task.num_states + 1, task.num_states + 1), dtype=bool)
        edges[states, task.next_states[states, actions, outcomes]] = True
        reached = markov_chains.reachable(edges[:-1, :-1], task.start > 0)
        return [(s, a) for s, a in np.argwhere(reached[:, None] & (task.behavior > 0)).tolist()]

    def wander(self, steps: int) -> None:
        for _ in range(steps):
            self._step()

    def try_every_move(self) -> None:
        """A wrapper may change one rare step only, such as the one that reaches the goal."""
        moves = self._moves()
        for state, action in moves * max(2, STEPS // len(moves)):
            if self._go_to(state):
                self._step(action)
            self._step()  # a wrapper that remembers observations has now seen where it is

    def linger(self, steps: int) -> None:
        """Keep episodes going, to see what happens late in them."""
        ending = (self._task.outcome_probs * (self._task.next_states == self._task.num_states)).sum(-1)
        state, action = min(self._moves(), key=lambda move: ending[move])
        for _ in range(min(steps, STEPS)):
            self._step(action if self._go_to(state) else None)

    def check_frequencies(self) -> None:
        """A likelihood ratio exceeds 1/p with a chance of at most p, however the moves were chosen."""
        evidence = {move: self._evidence(move, counts) for move, counts in self._counts.items()}
        worst = max(evidence, key=lambda move: evidence[move])
        if max(evidence[worst] - math.log(len(evidence)), sum(evidence.values())) > math.log(2 / _FALSE_ALARM):
            what = "its first states" if worst == _START else f"the results of action {worst[1]} in state {worst[0]}"
            raise ViolationError(f"{what} don't come as often as the tables say")

    def _evidence(self, move: tuple[int, int], counts: Counter[tuple[int, float]]) -> float:
        """The log-likelihood under unknown probabilities (with Jeffreys's prior), less that under the tables."""
        prior = int(np.count_nonzero(self._task.start if move == _START else self._task.outcome_probs[move])) / 2
        seen = sum(math.lgamma(n + 0.5) - math.lgamma(0.5) - n * math.log(p) for (_, p), n in counts.items())
        return seen + math.lgamma(prior) - math.lgamma(counts.total() + prior)
