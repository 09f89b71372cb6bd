"""A wrapper whose `render()` shows what a learner has learned."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any, SupportsFloat

import gymnasium as gym
import numpy as np

from offpol_agents.view.history import ErrorHistory, Progress
from offpol_agents.view.subjects import subject_of
from offpol_agents.wrappers.base import Env
from offpol_agents.wrappers.loop import learner_in
from offpol_agents.wrappers.names import describe
from offpol_gym import checks
from offpol_gym.base_env import RenderableEnv
from offpol_gym.rendering import RENDER_MODES

if TYPE_CHECKING:
    from offpol_gym.rendering.viewer import Viewer


class ShowLearning(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Renders the world, the learned values beside the true ones, and the error so far.

    Args:
        env: a learner around an `OffPolicy/` env.
        render_mode: by default the env's, or `"rgb_array"` if it has none.
        prediction: the prediction shown large. The attribute can be set later.
    """

    def __init__(self, env: Env, render_mode: str | None = None, prediction: int | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, render_mode=render_mode, prediction=prediction)
        gym.Wrapper.__init__(self, env)
        self._wrapper = learner_in(env)
        self.learner = self._wrapper.learner
        if not isinstance(env.unwrapped, RenderableEnv):
            raise ValueError("ShowLearning needs true values, so env must be a learner around an OffPolicy/ env")
        if self.learner.task is None:
            raise ValueError(f"ShowLearning needs true values: {self.learner.core.no_task}")
        self._world, self._task = env.unwrapped, self.learner.task
        self.subject = subject_of(self._task)  # internal
        self._mode = checks.choice("render_mode", render_mode or self._world.render_mode or "rgb_array", RENDER_MODES)
        self._world.opens_window = False  # this view contains the env's own
        if prediction is not None:
            self.prediction = prediction
        self.metadata = {**env.metadata, "render_fps": 30}
        self._history = ErrorHistory()
        self._viewer: Viewer | None = None
        self._fixed_point_error: float | None = None
        with contextlib.suppress(ValueError):  # not known for a user's rule or behaviour, or under a time limit
            self._fixed_point_error = self._task.value_error(self._wrapper.fixed_point())

    @property
    def render_mode(self) -> str:  # type: ignore[override]
        return self._mode

    @property
    def prediction(self) -> int:
        """The prediction shown large."""
        return self._world.prediction

    @prediction.setter
    def prediction(self, k: int) -> None:
        self._world.prediction = k

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        self._observe()
        return result

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        self._observe()
        return result

    def _observe(self) -> None:
        if self._history.due(self.learner.steps):
            self._history.add(self.learner.steps, self.learner.value_error())
        if self._mode == "human":
            self.render()

    def progress(self) -> Progress:
        """The numbers behind the next frame."""
        learner = self.learner
        with np.errstate(all="ignore"):
            values = learner.weights @ self.subject.features.T
        values[~np.isfinite(values).all(1)] = np.nan
        errors = [*self._history.points, (learner.steps, learner.value_error())]
        title = describe(learner.name, learner.params)
        fixed_point_error = None if learner.core.no_fixed_point else self._fixed_point_error  # the steps may show that
        return Progress(title, self._world.moment(), values, errors, fixed_point_error)

    def render(self) -> Any:
        progress = self.progress()
        if self._mode == "ansi":
            return self.subject.as_text(progress)
        if self._viewer is None:
            from offpol_gym.rendering.viewer import Viewer

            self._viewer = Viewer(self._task.name, self.subject.painter())
        return self._viewer.render(self._mode, self.metadata["render_fps"], progress)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None
        super().close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewer": None}
