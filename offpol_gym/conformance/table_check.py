"""The conformance test: step a copy of an env, and check that it follows a task's transition tables."""

import contextlib
import io
import math
import random
import warnings
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from offpol_gym import wrapper_utils
from offpol_gym.checks import Array
from offpol_gym.conformance import env_copier
from offpol_gym.tabular import markov_chains
from offpol_gym.tabular.tables import Tables
from offpol_gym.wrapper_utils import Env

StateAction = tuple[int, int]

STEPS = 5_000  # in each phase of a test
_FALSE_ALARM_RATE = 1e-9  # the probability that sampling noise makes a conforming env fail
_RESET: StateAction = (-1, -1)  # the key under which start states are counted
_LISTED_OUTCOMES = 3  # in a message


class ViolationError(Exception):
    """The env did something that the tables don't allow. The message says what."""


class Violation(NamedTuple):
    """Why an env failed its conformance test."""

    layer_name: str  # the class of the wrapper or env that is at fault
    description: str


class EnvAdapter(Protocol):
    """Interprets the steps of one kind of env. Each method raises `ViolationError` at what it can't accept."""

    task: Tables
    rewards: Array  # (S, A, outcomes)

    def state(self, obs: Any, info: dict[str, Any], terminated: bool, /) -> int:
        """Return the index of the state that was reached, or S on termination."""

    def check_step(self, state_action: StateAction, outcomes: list[int], info: dict[str, Any], /) -> None:
        """Check the `info` of a step, whose next state and reward match each of these outcomes of the tables."""

    def check_truncation(self, episode_steps: int, truncated: bool, time_limit: int, /) -> None:
        """Check the `truncated` flag of a step that did not terminate. A `time_limit` of 0 means none."""

    def move_to_state(self, base_env: Env, current_state: int, new_state: int, /) -> bool:
        """Put the innermost env into another state, and return whether that was possible."""


def find_violation(env: Env, adapter: EnvAdapter, steps: int = STEPS) -> Violation | None:
    """Run the conformance test, unless every layer is already known to conform. The env is left untouched.

    Args:
        env: the env, with its wrappers.
        adapter: holds the tables, and interprets the env's steps.
        steps: for how long to follow the behavior policy.

    Returns:
        None if the env conforms, or else the violation of the innermost layer that does not.
    """
    unknown_layers = [layer for layer in wrapper_utils.layers(env) if not wrapper_utils.is_known_to_conform(layer)]
    if not unknown_layers:
        return None
    description = _test_copy(env, adapter, steps)
    if not description:
        return None
    *inner_layers, outermost = unknown_layers
    for layer in inner_layers:
        if inner_description := _test_copy(layer, adapter, steps):
            return Violation(type(layer).__name__, inner_description)
    return Violation(type(outermost).__name__, description)


def _test_copy(env: Env, adapter: EnvAdapter, steps: int) -> str | None:
    """Test a copy of the env, and describe its first violation, if it has one."""
    try:
        with _without_side_effects():
            if env.action_space != env.unwrapped.action_space:
                raise ViolationError(f"it changes the actions to {env.action_space}")
            test = _ConformanceTest(env_copier.copy_for_testing(env), adapter)
            test.follow_behavior(steps)
            test.try_every_state_action()
            test.prolong_episodes(steps)
            test.check_frequencies()
    except ViolationError as error:
        return str(error)
    except Exception as error:  # the user's code may raise anything
        return f"a copy of it could not be tested ({type(error).__name__}: {error!s:.200})"
    return None


@contextlib.contextmanager
def _without_side_effects() -> Iterator[None]:
    """Hide what a wrapper prints or warns, and undo its draws from the global random generators."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


class _Event(NamedTuple):
    """A start state, or an outcome of a step, with its probability under the tables."""

    identifier: int
    probability: float


class _ConformanceTest:
    """Steps an env, checks that each step is possible under the tables, and counts how often each one happens."""

    def __init__(self, env: Env, adapter: EnvAdapter) -> None:
        self._env = env
        self._adapter = adapter
        self._task = adapter.task
        self._time_limit = wrapper_utils.time_limit(env)
        self._random = random.Random(0)
        self._first_action = int(getattr(env.action_space, "start", 0))
        # Lists are faster to index than arrays.
        self._behavior_cdf = markov_chains.cumulative(self._task.behavior).tolist()
        self._outcome_probs = self._task.outcome_probs.tolist()
        self._next_states = self._task.next_states.tolist()
        self._rewards = adapter.rewards.tolist()
        self._counts: dict[StateAction, Counter[_Event]] = defaultdict(Counter)
        self._reset(seed=0)

    def follow_behavior(self, steps: int) -> None:
        """Take actions from the behavior policy."""
        for _ in range(steps):
            self._step()

    def try_every_state_action(self) -> None:
        """Take each action in each state, since a wrapper may change just one rare step, such as reaching the goal."""
        pairs = self._reachable_pairs()
        for state, action in pairs * max(2, STEPS // len(pairs)):
            if self._go_to(state):
                self._step(action)
            self._step()  # a wrapper that remembers observations has now seen where it is

    def prolong_episodes(self, steps: int) -> None:
        """Repeat the step that is least likely to terminate, to see what happens late in an episode."""
        task = self._task
        termination_probs = (task.outcome_probs * (task.next_states == task.num_states)).sum(-1)
        state, action = min(self._reachable_pairs(), key=lambda pair: termination_probs[pair])
        for _ in range(min(steps, STEPS)):
            self._step(action if self._go_to(state) else None)

    def check_frequencies(self) -> None:
        """Compare the counts with the tables' probabilities, by a likelihood-ratio test.

        Under the tables, a likelihood ratio exceeds 1/p with probability at most p, however the actions were chosen.
        Half of the false-alarm rate goes to the worst single (state, action), and half to all of them together.
        """
        log_ratios = {pair: self._log_likelihood_ratio(pair) for pair in self._counts}
        worst = max(log_ratios, key=lambda pair: log_ratios[pair])
        single_statistic = log_ratios[worst] - math.log(len(log_ratios))
        joint_statistic = sum(log_ratios.values())
        if max(single_statistic, joint_statistic) > math.log(2 / _FALSE_ALARM_RATE):
            state, action = worst
            events = "its start states" if worst == _RESET else f"the outcomes of action {action} in state {state}"
            raise ViolationError(f"the frequencies of {events} don't match the probabilities in the tables")

    def _log_likelihood_ratio(self, pair: StateAction) -> float:
        """Return the counts' log-likelihood under Jeffreys's prior on the probabilities, less that under the tables."""
        counts = self._counts[pair]
        probs = self._task.start if pair == _RESET else self._task.outcome_probs[pair]
        concentration = int(np.count_nonzero(probs)) / 2
        event_terms = sum(
            math.lgamma(count + 0.5) - math.lgamma(0.5) - count * math.log(event.probability)
            for event, count in counts.items()
        )
        return event_terms + math.lgamma(concentration) - math.lgamma(counts.total() + concentration)

    def _reset(self, **arguments: Any) -> None:
        """Begin an episode. Only the first call passes `seed`, since a wrapper's `reset` may have its own default."""
        obs, info = self._env.reset(**arguments)
        self._state = self._adapter.state(obs, info, False)
        self._episode_steps = 0
        probability = self._task.start[self._state]
        if not probability:
            raise ViolationError(f"it started in state {self._state}, whose start probability is 0")
        self._counts[_RESET][_Event(self._state, probability)] += 1

    def _step(self, action: int | None = None) -> None:
        """Take this action, or by default one from the behavior policy, and check the result."""
        state = self._state
        if action is None:
            action = bisect_right(self._behavior_cdf[state], self._random.random())
        obs, env_reward, terminated, truncated, info = self._env.step(self._first_action + action)
        next_state = self._adapter.state(obs, info, bool(terminated))
        reward = float(env_reward)

        probs = self._outcome_probs[state][action]
        next_states = self._next_states[state][action]
        rewards = self._rewards[state][action]
        matching = [
            outcome
            for outcome, prob in enumerate(probs)
            if prob and next_states[outcome] == next_state and math.isclose(rewards[outcome], reward, rel_tol=1e-6)
        ]
        if not matching:
            raise ViolationError(
                f"in state {state}, action {action} gave {self._describe(next_state, reward)}; "
                f"expected {self._describe_possible_outcomes(state, action)}"
            )
        self._adapter.check_step((state, action), matching, info)
        # Outcomes with the same next state and reward can't be told apart, so they count as one event.
        self._counts[state, action][_Event(matching[0], sum(probs[outcome] for outcome in matching))] += 1

        self._state = next_state
        self._episode_steps += 1
        if not terminated:
            self._adapter.check_truncation(self._episode_steps, bool(truncated), self._time_limit)
        if terminated or truncated:
            self._reset()

    def _describe(self, next_state: int, reward: float) -> str:
        destination = "termination" if next_state == self._task.num_states else f"state {next_state}"
        return f"{destination} and reward {reward:g}"

    def _describe_possible_outcomes(self, state: int, action: int) -> str:
        descriptions = [
            self._describe(self._next_states[state][action][outcome], self._rewards[state][action][outcome])
            for outcome in np.flatnonzero(self._outcome_probs[state][action]).tolist()
        ]
        distinct = list(dict.fromkeys(descriptions))
        if len(distinct) > _LISTED_OUTCOMES:
            distinct[_LISTED_OUTCOMES:] = [f"{len(distinct) - _LISTED_OUTCOMES} more"]
        return ", or ".join(distinct)

    def _go_to(self, state: int) -> bool:
        """Put the env into a state if that is possible, and return whether it is now there."""
        if self._adapter.move_to_state(self._env.unwrapped, self._state, state):
            self._state = state
        return self._state == state

    def _reachable_pairs(self) -> list[StateAction]:
        """List each (state, action) that the behavior policy can reach."""
        task = self._task
        states, actions, outcomes = np.nonzero(task.behavior[..., None] * task.outcome_probs)
        edges = np.zeros((task.num_states + 1, task.num_states + 1), dtype=bool)
        edges[states, task.next_states[states, actions, outcomes]] = True
        reachable = markov_chains.reachable(edges[:-1, :-1], task.start > 0)
        return [(state, action) for state, action in np.argwhere(reachable[:, None] & (task.behavior > 0)).tolist()]
