"""`TabularEnv`, the Gymnasium env that samples a `TabularTask`."""

from __future__ import annotations

from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np

from offpol_gym import checks
from offpol_gym.base_env import RenderableEnv, dynamics_generator, state_option
from offpol_gym.checks import Array
from offpol_gym.contract import StepRecord
from offpol_gym.rendering import RenderState, TabularStep
from offpol_gym.tabular import markov_chains
from offpol_gym.tabular.layout import Cell, Rooms
from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks import build

if TYPE_CHECKING:
    from pygame import Surface

_TRAIL_LENGTH = 12  # how many of the latest states a frame shows
_MAX_CACHED_TRANSITIONS = 2000

# A transition is identified by its index into the task's tables: (state, action, outcome).
_TransitionIndex = tuple[int, int, int]


class _StateRow(NamedTuple):
    """What the task's tables say about one state."""

    features: Array  # (d,)
    behavior_policy: Array  # (A,)
    target_policies: Array  # (K, A)
    interest: Array  # (K,)


class _TransitionRow(NamedTuple):
    """What the task's tables say about one transition."""

    next_state: int
    reward: float
    behavior_prob: float
    target_probs: Array  # (K,)
    rho: Array  # (K,)
    cumulants: Array  # (K,)
    discounts: Array  # (K,)


class TabularEnv(RenderableEnv):
    """A Gymnasium env that samples a `TabularTask`: a finite MDP with a behavior policy and K predictions.

    The caller chooses the actions, and should draw them from `info["behavior_policy"]`. Below, the task has S states,
    A actions and d features.

    ## Actions
    The action space is `Discrete(A)`, and `task.action_names` names the actions.

    ## Observations
    An observation is the state's feature vector, in a float64 `Box` of shape (d,). It is all zeros on termination.

    ## Reward
    The reward is the sum of the predictions' cumulants.

    ## Episodes
    An episode starts in a state drawn from `task.start`, and terminates when the task's tables say so. The env never
    truncates one. In a continuing task, such as Four Rooms, the first episode never ends.

    ## Info
    `reset` and `step` describe the state just reached:

    - `state`: its index, or S on termination.
    - `behavior_policy`, (A,): the behavior policy's action probabilities, which are uniform on termination.
    - `target_policies`, (K, A): the same for each prediction's target policy.
    - `interest`, (K,): each prediction's interest in the state, which is 0 on termination.

    `step` also describes the transition just made:

    - `behavior_prob`: the behavior policy's probability b of the action taken.
    - `target_probs`, (K,): each target policy's probability π of that action.
    - `rho`, (K,): the importance sampling ratios π / b, which are 0 where π is.
    - `cumulants`, (K,): each prediction's cumulant.
    - `discounts`, (K,): each prediction's discount, which is 0 on termination.

    Args:
        task: a `TabularTask`, or the name of a built-in one, such as `"Collision"`.
        render_mode: `"human"`, `"rgb_array"`, `"ansi"` or None.
        prediction: the index of the prediction that `render` shows. The attribute can be set later.
        **task_args: the arguments of a built-in task, such as `gamma`. Every task takes `features`, which is
            `"tabular"` or an (S, d) table to use in place of its own features.

    Attributes:
        task: the `TabularTask`, which has the true values and the other exact solutions.
    """

    task: TabularTask

    def __init__(
        self, task: TabularTask | str, render_mode: str | None = None, prediction: int = 0, **task_args: Any
    ) -> None:
        task = build(task, **task_args)
        self.task = task
        super().__init__(render_mode, prediction)
        self.action_space = gym.spaces.Discrete(task.num_actions)
        low = min(0.0, task.features.min())
        high = max(1.0, task.features.max())
        self.observation_space = gym.spaces.Box(low, high, task.features.shape[1:], np.float64)

        # Rows are looked up ahead of time, because indexing the tables would be most of a step's cost.
        self._arrivals = _state_rows(task)
        is_stochastic = task.outcome_probs.shape[2] > 1
        self._outcome_cdf = markov_chains.cumulative(task.outcome_probs) if is_stochastic else None
        self._start_cdf = markov_chains.cumulative(task.start).tolist()
        cached = np.ndindex(task.next_states.shape) if task.next_states.size <= _MAX_CACHED_TRANSITIONS else ()
        self._steps = {transition: self._transition_row(*transition) for transition in cached}

        self._state: int | None = None  # None until the first reset
        self._clock = 0  # steps since the last seeded reset
        self._began = 0  # the value of `_clock` when this episode began
        self._episode = 0  # resets so far
        self._moves: deque[_TransitionIndex] = deque(maxlen=_TRAIL_LENGTH)  # this episode's latest transitions
        self._previous: _TransitionIndex | None = None  # the last transition, which an unseeded reset keeps

    @property
    def receipt(self) -> StepRecord:
        """The record of the latest step, which a learner compares with what reached it through the wrappers."""
        if self._previous is None:
            return StepRecord(self._episode, 0, 0, None)
        state, action, outcome = self._previous
        reward = float(self.task.cumulants[:, state, action, outcome].sum())
        return StepRecord(self._episode, self._clock - self._began, action, reward)

    @property
    def cells(self) -> tuple[Cell, ...]:
        """Each state's cell (x, y), counted from the bottom left. Only a gridworld has this attribute."""
        if not isinstance(self.task.layout, Rooms):
            raise AttributeError(f"{self.task.name} is not a gridworld, so it has no cells")
        return self.task.layout.cells

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: the seed of the env's random generator. It is safe to give the action space the same one.
            options: `{"state": i}` starts in state i. By default the state is drawn from `task.start`.

        Returns:
            The first state's features, and the `info` that describes that state.
        """
        state = None
        if options:
            state = checks.integer('options["state"]', state_option(options), 0, self.task.num_states - 1)
        super().reset(seed=seed)
        if seed is not None:
            self._np_random = dynamics_generator(seed)
            self._previous = None
            self._clock = 0
        if state is None:
            state = bisect_right(self._start_cdf, self.np_random.random())
        self._state = state
        self._moves.clear()
        self._began = self._clock
        self._episode += 1
        if self.opens_window:
            self.render()
        return self._observe(state)

    def step(self, action: int | np.integer) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Take an action, and sample the next state.

        Args:
            action: an integer from 0 to A - 1.

        Returns:
            The next state's features, the reward, `terminated`, `truncated` (always False) and `info`.

        Raises:
            gymnasium.error.ResetNeeded: before the first reset, or after the episode has terminated.
        """
        state = self._state
        task = self.task
        if state is None or state == task.num_states:
            raise gym.error.ResetNeeded("call reset() before the first step, and after an episode terminates")
        action = checks.integer("action", action, 0, task.num_actions - 1)
        outcome = 0
        if self._outcome_cdf is not None:
            outcome = int(self._outcome_cdf[state, action].searchsorted(self.np_random.random(), "right"))
        transition = (state, action, outcome)
        row = self._steps.get(transition)
        if row is None:
            row = self._transition_row(state, action, outcome)
        next_state, reward, behavior_prob, target_probs, rho, cumulants, discounts = row

        self._state = next_state
        self._previous = transition
        self._clock += 1
        self._moves.append(transition)

        obs, info = self._observe(next_state)
        info["behavior_prob"] = behavior_prob
        info["target_probs"] = target_probs.copy()
        info["rho"] = rho.copy()
        info["cumulants"] = cumulants.copy()
        info["discounts"] = discounts.copy()
        if self.opens_window:
            self.render()
        terminated = next_state == task.num_states
        return obs, reward, terminated, False, info

    def _observe(self, state: int) -> tuple[Array, dict[str, Any]]:
        """Return a state's observation, and the keys of `info` that describe the state."""
        features, behavior_policy, target_policies, interest = self._arrivals[state]
        return features.copy(), {
            "state": state,
            "behavior_policy": behavior_policy.copy(),
            "target_policies": target_policies.copy(),
            "interest": interest.copy(),
        }

    def _transition_row(self, state: int, action: int, outcome: int) -> _TransitionRow:
        task = self.task
        next_state = task.next_states.item(state, action, outcome)
        behavior_prob = task.behavior.item(state, action)
        target_probs = task.targets[:, state, action]
        rho = task.rho[:, state, action]
        cumulants = task.cumulants[:, state, action, outcome]
        discounts = task.discounts[:, state, action, outcome]
        reward = float(cumulants.sum())
        return _TransitionRow(next_state, reward, behavior_prob, target_probs, rho, cumulants, discounts)

    def moment(self) -> RenderState:
        """Return the render state: everything that a renderer needs to draw the current frame."""
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        last_move = None
        if self._previous is not None:
            state, action, _ = self._previous
            last_move = TabularStep(state, action, int(self.task.next_states[self._previous]))
        trail = tuple(state for state, _, _ in self._moves)
        return RenderState(self._state, trail, last_move, self._clock, self._prediction)

    def _render_text(self) -> str:
        from offpol_gym.rendering.text import describe

        return describe(self.task, self.moment())

    def _make_renderer(self) -> Callable[[RenderState], Surface]:
        from offpol_gym.rendering.scenes import Scene

        return Scene(self.task).frame


def _state_rows(task: TabularTask) -> list[_StateRow]:
    """Return a row for each state, and a last one for termination."""
    rows = [
        _StateRow(task.features[state], task.behavior[state], task.targets[:, state], task.interest[:, state])
        for state in range(task.num_states)
    ]
    uniform = np.full(task.num_actions, 1 / task.num_actions)
    terminal = _StateRow(
        features=np.zeros(task.features.shape[1]),
        behavior_policy=uniform,
        target_policies=np.tile(uniform, (task.num_predictions, 1)),
        interest=np.zeros(task.num_predictions),
    )
    return [*rows, terminal]
