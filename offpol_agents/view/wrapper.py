"""`ShowLearning`, a wrapper whose `render()` shows what a learner has learned.

Stored `EnvSpec`s name this module, so it must keep its path.
"""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any, SupportsFloat

import gymnasium as gym
import numpy as np

from offpol_agents.sources.env_handle import Env
from offpol_agents.view.progress import ErrorHistory, ErrorPoint, Progress
from offpol_agents.view.task_views import view_of
from offpol_agents.wrappers.loop import learner_in
from offpol_agents.wrappers.names import describe
from offpol_gym import checks
from offpol_gym.base_env import RenderableEnv
from offpol_gym.rendering import RENDER_MODES

if TYPE_CHECKING:
    from offpol_gym.rendering.viewer import Viewer


class ShowLearning(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A wrapper that renders the env, the learned values beside the true ones, and the learning curve so far.

    It does not change what the env returns or what the learner learns.

    Args:
        env: a learner wrapped around an `OffPolicy/` env.
        render_mode: `"human"`, `"rgb_array"` or `"ansi"`. By default it is the env's mode, or `"rgb_array"` if the env
            has none.
        prediction: the index of the prediction to show large. By default it is the one that the env shows. The
            attribute of this name can be set later.

    Attributes:
        learner: the `Learner` whose values are shown.

    Raises:
        ValueError: if `env` has no learner, or the true values of its predictions are not known.
    """

    def __init__(self, env: Env, render_mode: str | None = None, prediction: int | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, render_mode=render_mode, prediction=prediction)
        gym.Wrapper.__init__(self, env)
        learner_wrapper = learner_in(env)
        self.learner = learner_wrapper.learner
        if not isinstance(env.unwrapped, RenderableEnv):
            raise ValueError("ShowLearning needs true values, so env must be a learner around an OffPolicy/ env")
        if self.learner.task is None:
            raise ValueError(f"ShowLearning needs true values: {self.learner.core.problem.no_task}")
        self._base_env = env.unwrapped
        self._task = self.learner.task
        self.subject = view_of(self._task)  # for `offpol watch`; not part of the public interface
        render_mode = render_mode or self._base_env.render_mode or "rgb_array"
        self._render_mode = checks.choice("render_mode", render_mode, RENDER_MODES)
        self._base_env.opens_window = False  # these frames contain the env's own picture
        if prediction is not None:
            self.prediction = prediction
        self.metadata = {**env.metadata, "render_fps": 30}
        self._history = ErrorHistory()
        self._viewer: Viewer | None = None
        self._fixed_point_error: float | None = None
        with contextlib.suppress(ValueError):  # not known for a user's rule or behavior policy, or under a time limit
            self._fixed_point_error = self._task.value_error(learner_wrapper.fixed_point())

    @property
    def render_mode(self) -> str:  # type: ignore[override]
        """The mode of this wrapper's `render()`, which may differ from the env's."""
        return self._render_mode

    @property
    def prediction(self) -> int:
        """The index of the prediction that is shown large. It can be set."""
        return self._base_env.prediction

    @prediction.setter
    def prediction(self, k: int) -> None:
        self._base_env.prediction = k

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env. The learning curve carries on, and in `human` mode a frame is shown.

        Args:
            seed: the env's seed.
            options: the env's options.

        Returns:
            The env's observation and info, unchanged.
        """
        result = self.env.reset(seed=seed, options=options)
        self._record_and_show()
        return result

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the env and extend the learning curve. In `human` mode, also show a frame.

        Args:
            action: the action to take.

        Returns:
            The env's observation, reward, terminated, truncated and info, unchanged.
        """
        result = self.env.step(action)
        self._record_and_show()
        return result

    def _record_and_show(self) -> None:
        if self._history.is_due(self.learner.steps):
            self._history.add(self.learner.steps, self.learner.value_error())
        if self._render_mode == "human":
            self.render()

    def progress(self) -> Progress:
        """Collect the numbers behind the next frame.

        Returns:
            A named tuple of the learner's `title`, the env's render state as `moment`, the learned `values` of each
            prediction in each state, the `errors` so far as (step, error) pairs, and the `fixed_point_error` or None.
        """
        learner = self.learner
        with np.errstate(all="ignore"):
            values = learner.weights @ self.subject.features.T
        diverged = ~np.isfinite(values).all(1)
        values[diverged] = np.nan
        errors = [*self._history.points, ErrorPoint(learner.steps, learner.value_error())]
        title = describe(learner.name, learner.params)
        # The steps taken since the constructor ran may have shown that the fixed point does not apply.
        fixed_point_error = None if learner.core.problem.no_fixed_point else self._fixed_point_error
        return Progress(title, self._base_env.moment(), values, errors, fixed_point_error)

    def render(self) -> Any:
        """Render the current frame.

        Returns:
            A (640, 992, 3) array of bytes in `rgb_array` mode, a string in `ansi` mode, and None in `human` mode.
        """
        progress = self.progress()
        if self._render_mode == "ansi":
            return self.subject.as_text(progress)
        if self._viewer is None:
            from offpol_gym.rendering.viewer import Viewer

            self._viewer = Viewer(self._task.name, self.subject.renderer())
        return self._viewer.render(self._render_mode, self.metadata["render_fps"], progress)

    def close(self) -> None:
        """Close the window, if there is one, and the env."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None
        super().close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewer": None}  # pygame's objects can't be pickled
