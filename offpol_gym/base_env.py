"""What our envs share: render modes, a window, and the prediction that pictures show."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.rendering import RENDER_MODES

if TYPE_CHECKING:
    from offpol_gym.rendering.viewer import Viewer


class RenderableEnv(gym.Env[Array, Any]):
    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 8}  # noqa: RUF012
    task: Any

    def __init__(self, render_mode: str | None, prediction: int) -> None:
        """Call once there is a `task`."""
        self.metadata = dict(self.metadata)  # vector envs write their autoreset mode into it
        self.render_mode = None if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
        self.opens_window = render_mode == "human"  # a wrapper with a window of its own turns this off
        self.prediction = prediction
        self.prediction_names = self.task.prediction_names
        self._viewer: Viewer | None = None

    @property
    def prediction(self) -> int:
        """The prediction that pictures show."""
        return self._prediction

    @prediction.setter
    def prediction(self, k: int) -> None:
        self._prediction = checks.integer("prediction", k, 0, self.task.num_predictions - 1)

    def moment(self) -> Any:
        """What a picture of the env shows now."""
        raise NotImplementedError

    def _as_text(self) -> str:
        raise NotImplementedError

    def _painter(self) -> Callable[[Any], Any]:
        """A function from a moment to its frame. Only this may load pygame."""
        raise NotImplementedError

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('render() needs a mode, as in gym.make(..., render_mode="rgb_array")')
            return None
        if self.render_mode == "ansi":
            return self._as_text()
        if self._viewer is None:
            from offpol_gym.rendering.viewer import Viewer

            self._viewer = Viewer(self.task.name, self._painter())
        return self._viewer.render(self.render_mode, self.metadata["render_fps"], self.moment())

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewer": None}
