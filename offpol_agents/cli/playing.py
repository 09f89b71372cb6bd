"""`offpol play`: move the agent by hand, and see what `info` holds."""

import argparse
import contextlib
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from offpol_agents.cli import building
from offpol_agents.cli.help_bar import QUIT_KEYS, help_text, with_help_bar
from offpol_agents.sources.env_handle import Env
from offpol_gym import TabularEnv, TabularTask
from offpol_gym.rendering import colors
from offpol_gym.rendering.canvas import Surface, blank_surface, draw_text, pygame
from offpol_gym.rendering.scenes import Scene
from offpol_gym.rendering.viewer import Window

_ARROW_KEYS = {"Up": pygame.K_UP, "Down": pygame.K_DOWN, "Left": pygame.K_LEFT, "Right": pygame.K_RIGHT}
_ARROW_OF_ACTION = {"up": "Up", "down": "Down", "left": "Left", "right": "Right", "retreat": "Left", "move on": "Right"}

_PANEL_WIDTH = 400
_ROW_HEIGHT = 26
# The table has a row for each prediction. These are the centres of its columns, from the panel's left edge.
_COLUMN_CENTERS = {"k": 4, "interest": 56, "target_probs": 136, "rho": 204, "cumulants": 266, "discounts": 346}


def play(args: argparse.Namespace) -> None:
    """Open a window in which keys choose the actions."""
    env = building.make_env(args)
    task = building.task_of(env)
    if not isinstance(task, TabularTask):
        raise ValueError(f"play has a key for each action, and those of {task.name} are continuous. Try offpol watch")
    game = Game(env, args.seed)
    with contextlib.closing(Window(task.name)) as window:
        while True:
            keys = window.show(game.frame(), 30)
            if QUIT_KEYS.intersection(keys):
                return
            for key in keys:
                game.press(key)


class Game:
    """A tabular env that is driven by the keyboard, and drawn with its latest `info` beside it.

    Attributes:
        base_env: the env without its wrappers.
        info: the `info` of the latest step or reset.
        episode_over: whether the next move starts a new episode.
        help: the line that lists the keys.
    """

    def __init__(self, env: Env, seed: int) -> None:
        self._env = env
        self.base_env = cast(TabularEnv, env.unwrapped)
        self._task = self.base_env.task
        self._scene = Scene(self._task)
        _, self.info = env.reset(seed=seed)
        self.episode_over = False

        action_names = self._task.action_names
        arrows = _assign_arrows(action_names)
        self._action_of_key = {pygame.K_0 + action: action for action in range(min(len(action_names), 10))}
        self._action_of_key |= {_ARROW_KEYS[arrow]: action for action, arrow in arrows.items()}
        keys = _describe_action_keys(action_names, arrows)
        if self._task.num_predictions > 1:
            keys.append("Tab: prediction")
        self.help = help_text([*keys, "R: reset"])

    def press(self, key: int) -> None:
        """Act on a key."""
        if key == pygame.K_r or (self.episode_over and key in self._action_of_key):
            _, self.info = self._env.reset()
            self.episode_over = False
        elif key in self._action_of_key:
            _, _, terminated, truncated, self.info = self._env.step(self._action_of_key[key])
            self.episode_over = terminated or truncated
        elif key == pygame.K_TAB:
            self.base_env.prediction = (self.base_env.prediction + 1) % self._task.num_predictions

    def frame(self) -> Surface:
        """Draw the env, with the panel of `info` on its right and the help bar beneath."""
        scene_width, height = self._scene.size
        surface = blank_surface((scene_width + _PANEL_WIDTH, height))
        surface.blit(self._scene.frame(self.base_env.moment()), (0, 0))
        draw_text(surface, "info", (scene_width, 24), 18)
        self._draw_state_and_policies(surface, scene_width)
        self._draw_prediction_table(surface, scene_width)
        status = "episode over: move to start the next" if self.episode_over else ""
        return with_help_bar(surface, self.help, status)

    def _draw_state_and_policies(self, surface: Surface, left: int) -> None:
        selected = self.base_env.prediction
        entries = {name: self.info.get(name) for name in ("state", "behavior_policy", "behavior_prob")}
        entries[f"target_policies[{selected}]"] = self.info["target_policies"][selected]
        for row, (name, value) in enumerate(entries.items()):
            y = 62 + _ROW_HEIGHT * row
            draw_text(surface, name, (left, y), 13, colors.MUTED)
            draw_text(surface, _format_numbers(value), (left + 140, y), 13, max_width=_PANEL_WIDTH - 156)

    def _draw_prediction_table(self, surface: Surface, left: int) -> None:
        """Draw the entries of `info` that have a number for each prediction, for the page with the selected one."""
        selected = self.base_env.prediction
        rows_per_page = min(8, (surface.get_height() - 220) // _ROW_HEIGHT)
        first = selected - selected % rows_per_page
        page = range(first, min(self._task.num_predictions, first + rows_per_page))
        for name, offset in _COLUMN_CENTERS.items():
            x = left + offset
            draw_text(surface, name, (x, 186), 13, colors.MUTED, "center")
            column = range(self._task.num_predictions) if name == "k" else self.info.get(name)
            for row, k in enumerate(page):
                text = _format_numbers(None if column is None else column[k])
                color = colors.TARGET if k == selected else colors.TEXT
                draw_text(surface, text, (x, 212 + _ROW_HEIGHT * row), 13, color, "center")


def _assign_arrows(action_names: Sequence[str]) -> dict[int, str]:
    """Give an arrow key to each action whose name suggests one. If two suggest the same key, the first gets it."""
    arrows: dict[int, str] = {}
    for action, name in enumerate(action_names):
        arrow = _ARROW_OF_ACTION.get(name)
        if arrow is not None and arrow not in arrows.values():
            arrows[action] = arrow
    return arrows


def _describe_action_keys(action_names: Sequence[str], arrows: dict[int, str]) -> list[str]:
    """Name each action's key, or sum them up if there are too many to list."""
    if len(action_names) < 4:
        return [f"{arrows.get(action, action)}: {name}" for action, name in enumerate(action_names)]
    if len(arrows) == len(action_names):
        return ["Arrows: move"]
    return [f"0-{min(len(action_names) - 1, 9)}: act"]


def _format_numbers(numbers: ArrayLike | None) -> str:
    """Format numbers to three decimals, or to one digit if that would show 0. An entry that `info` lacks is a dot."""
    if numbers is None:
        return "·"
    return "  ".join(f"{round(number, 3):.4g}" if round(number, 3) else f"{number:.1g}" for number in np.ravel(numbers))
