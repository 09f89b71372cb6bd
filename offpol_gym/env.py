"""The environment that samples any `TabularTask`."""

from __future__ import annotations

from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding

from offpol_gym import checks
from offpol_gym.base_env import RenderableEnv
from offpol_gym.checks import Array
from offpol_gym.contract import StepRecord
from offpol_gym.rendering import Move, RenderState
from offpol_gym.tabular import markov_chains
from offpol_gym.tabular.layout import Cell, Rooms
from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks import build

_TRAIL = 12
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835  # 2¹²⁸ over the golden ratio, PCG64's own jump


def dynamics_generator(seed: int) -> np.random.Generator:
    """The generator behind `reset(seed=seed)`.

    People give the env and its action space the same seed. Unless one stream is moved away, the draw that
    picks a next state also picks the next action.
    """
    generator, _ = seeding.np_random(seed)
    generator.bit_generator.advance(_JUMP)  # type: ignore[attr-defined]
    return generator


class TabularEnv(RenderableEnv):
    """Samples a `TabularTask`, which it keeps as `task`.

    ## Actions
    `Discrete(A)`; `task.action_names` names them.

    ## Observations
    The state's feature vector, a float64 `Box`. Zeros on termination.

    ## Reward
    The sum of the predictions' cumulants.

    ## Info
    From `reset` and `step`, about the state just reached: `state`, `behavior_policy` (A,),
    `target_policies` (K, A) and `interest` (K,). From `step`, about the step just taken: `behavior_prob`,
    and `target_probs`, `rho`, `cumulants` and `discounts`, each (K,).

    ## Arguments
    - `task`: a `TabularTask`, or the name of a built-in one, which takes the remaining keyword arguments.
    - `render_mode`: `"human"`, `"rgb_array"` or `"ansi"`.
    - `prediction`: the prediction that pictures show. The attribute can be set later.
    - `features`: `"tabular"` or a (states, d) table, in place of the task's own.

    `reset(options={"state": i})` starts in state i.
    """

    task: TabularTask

    def __init__(
        self, task: TabularTask | str, render_mode: str | None = None, prediction: int = 0, **task_args: Any
    ) -> None:
        self.task = task = build(task, **task_args)
        super().__init__(render_mode, prediction)
        self.action_space = gym.spaces.Discrete(task.num_actions)
        low, high = min(0.0, task.features.min()), max(1.0, task.features.max())
        self.observation_space = gym.spaces.Box(low, high, task.features.shape[1:], np.float64)

        # Lists of ready-made rows, because indexing arrays would be most of a step's cost.
        uniform = np.full(task.num_actions, 1 / task.num_actions)
        ended = np.zeros(task.features.shape[1]), uniform, np.tile(uniform, (task.num_predictions, 1))
        self._arrivals = [
            *zip(task.features, task.behavior, task.targets.swapaxes(0, 1), task.interest.T, strict=True),
            (*ended, np.zeros(task.num_predictions)),
        ]
        self._outcome_cdf = markov_chains.cumulative(task.outcome_probs) if task.outcome_probs.shape[2] > 1 else None
        self._start_cdf = markov_chains.cumulative(task.start).tolist()
        moves = np.ndindex(task.next_states.shape) if task.next_states.size <= 2000 else ()
        self._steps = {move: self._look_up(*move) for move in moves}
        self._state: int | None = None
        self._clock = self._began = self._episode = 0
        self._moves: deque[tuple[int, int, int]] = deque(maxlen=_TRAIL)
        self._previous: tuple[int, int, int] | None = None

    @property
    def receipt(self) -> StepRecord:
        """The latest step, for learners to compare with what reached them."""
        if self._previous is None:
            return StepRecord(self._episode, 0, 0, None)
        state, action, outcome = self._previous
        reward = float(self.task.cumulants[:, state, action, outcome].sum())
        return StepRecord(self._episode, self._clock - self._began, action, reward)

    @property
    def cells(self) -> tuple[Cell, ...]:
        """In a gridworld, each state's (x, y) from the bottom left."""
        if not isinstance(self.task.layout, Rooms):
            raise AttributeError(f"{self.task.name} is not a gridworld, so it has no cells")
        return self.task.layout.cells

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        state = None
        if options:
            checks.choice("a key of options", next((key for key in options if key != "state"), "state"), ["state"])
            state = checks.integer('options["state"]', options["state"], 0, self.task.num_states - 1)
        super().reset(seed=seed)
        if seed is not None:
            self._np_random = dynamics_generator(seed)
            self._previous, self._clock = None, 0
        self._state = bisect_right(self._start_cdf, self.np_random.random()) if state is None else state
        self._moves.clear()
        self._began, self._episode = self._clock, self._episode + 1
        if self.opens_window:
            self.render()
        return self._arrive(self._state)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        state, task = self._state, self.task
        if state is None or state == task.num_states:
            raise gym.error.ResetNeeded("call reset() before the first step, and after an episode terminates")
        action = checks.integer("action", action, 0, task.num_actions - 1)
        outcome = 0
        if self._outcome_cdf is not None:
            outcome = int(self._outcome_cdf[state, action].searchsorted(self.np_random.random(), "right"))
        move = (state, action, outcome)
        following, reward, b, pi, rho, cumulants, discounts = self._steps.get(move) or self._look_up(*move)
        self._state, self._previous = following, move
        self._clock += 1
        self._moves.append(move)
        obs, info = self._arrive(following)
        info["behavior_prob"] = b
        info["target_probs"] = pi.copy()
        info["rho"] = rho.copy()
        info["cumulants"] = cumulants.copy()
        info["discounts"] = discounts.copy()
        if self.opens_window:
            self.render()
        return obs, reward, following == task.num_states, False, info

    def _arrive(self, state: int) -> tuple[Array, dict[str, Any]]:
        x, behavior, targets, interest = self._arrivals[state]
        return x.copy(), {
            "state": state,
            "behavior_policy": behavior.copy(),
            "target_policies": targets.copy(),
            "interest": interest.copy(),
        }

    def _look_up(self, s: int, a: int, o: int) -> tuple[Any, ...]:
        task = self.task
        cumulants = task.cumulants[:, s, a, o]
        scalars = int(task.next_states[s, a, o]), float(cumulants.sum()), float(task.behavior[s, a])
        return (*scalars, task.targets[:, s, a], task.rho[:, s, a], cumulants, task.discounts[:, s, a, o])

    def moment(self) -> RenderState:
        """What a picture of the env shows now."""
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        last = None
        if self._previous is not None:
            last = Move(*self._previous[:2], int(self.task.next_states[self._previous]))
        return RenderState(self._state, tuple(move[0] for move in self._moves), last, self._clock, self._prediction)

    def _as_text(self) -> str:
        from offpol_gym.rendering.text import describe

        return describe(self.task, self.moment())

    def _painter(self) -> Callable[[Any], Any]:
        from offpol_gym.rendering.scenes import Scene

        return Scene(self.task).frame
