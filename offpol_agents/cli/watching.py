"""`offpol watch`: show a learner as it learns, in a window or recorded to a file."""

import argparse
import contextlib
import itertools
from collections.abc import Iterator
from typing import IO

from PIL import Image

from offpol_agents.cli import building
from offpol_agents.cli.help_bar import QUIT_KEYS, help_text, with_help_bar
from offpol_agents.system import atomic_files, progress
from offpol_agents.view.wrapper import ShowLearning
from offpol_agents.wrappers.loop import follow_behavior
from offpol_gym import checks
from offpol_gym.rendering.canvas import pygame
from offpol_gym.rendering.viewer import Window

# A speed is a number of steps for each frame.
_SPEEDS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)
_DEFAULT_SPEED = 10

_DEFAULT_RECORDED_STEPS = 20_000
_MAX_GIF_FRAMES = 600  # a GIF is assembled in memory
_FRAME_MILLISECONDS = 120
_LAST_FRAME_MILLISECONDS = 2000


def watch(args: argparse.Namespace) -> None:
    """Run a learner under `ShowLearning`. The frames go to a window, unless --gif or --png is given."""
    if args.speed is not None:
        checks.integer("--speed", args.speed, 1)
    env = ShowLearning(building.make_learner(args), "rgb_array", args.prediction)
    stepper = follow_behavior(env, args.seed)
    if args.gif or args.png:
        _record(env, stepper, args)
    else:
        _show_in_window(env, stepper, args.speed or _DEFAULT_SPEED, args.steps)


def _take_steps(stepper: Iterator[None], steps: int) -> None:
    for _ in itertools.islice(stepper, steps):
        pass


class _Controls:
    """The keyboard's control over the window: pausing, single steps, the speed, and the prediction that is shown."""

    def __init__(self, env: ShowLearning, speed: int) -> None:
        self.speed = speed
        self._env = env
        self._paused = False
        self._single_steps = 0  # those asked for since the last frame
        self._num_predictions = len(env.learner.weights)
        keys = ["Space: pause", "Right: one step", "Up, Down: speed"]
        if self._num_predictions > 1:
            keys.append(f"Tab or 0-{min(self._num_predictions - 1, 9)}: prediction")
        self.help = help_text(keys)

    def press(self, key: int) -> None:
        """Act on a key."""
        digit = key - pygame.K_0
        if key == pygame.K_SPACE:
            self._paused = not self._paused
        elif key in (pygame.K_RIGHT, pygame.K_PERIOD):
            self._paused = True
            self._single_steps += 1
        elif key in (pygame.K_UP, pygame.K_PLUS, pygame.K_EQUALS):
            self.speed = min((speed for speed in _SPEEDS if speed > self.speed), default=self.speed)
        elif key in (pygame.K_DOWN, pygame.K_MINUS):
            self.speed = max((speed for speed in _SPEEDS if speed < self.speed), default=self.speed)
        elif key == pygame.K_TAB:
            self._env.prediction = (self._env.prediction + 1) % self._num_predictions
        elif 0 <= digit < min(self._num_predictions, 10):
            self._env.prediction = digit

    def pop_steps(self) -> int:
        """Return the number of steps to take before the next frame, and forget the single steps asked for."""
        steps = self._single_steps if self._paused else self.speed
        self._single_steps = 0
        return steps

    def status(self) -> str:
        """Describe the speed, and whether learning is paused."""
        speed = "1 step a frame" if self.speed == 1 else f"{self.speed:,} steps a frame"
        return f"paused  ·  {speed}" if self._paused else speed


def _show_in_window(env: ShowLearning, stepper: Iterator[None], speed: int, max_steps: int | None) -> None:
    controls = _Controls(env, speed)
    draw_frame = env.subject.renderer()
    with contextlib.closing(Window(env.subject.task.name)) as window:
        while True:
            frame = with_help_bar(draw_frame(env.progress()), controls.help, controls.status())
            fps = 10 if controls.speed == 1 else 30
            keys = window.show(frame, fps)
            if QUIT_KEYS.intersection(keys) or env.learner.steps == max_steps:
                return
            for key in keys:
                controls.press(key)
            steps = controls.pop_steps()
            if max_steps is not None:
                steps = min(steps, max_steps - env.learner.steps)
            _take_steps(stepper, steps)


def _record(env: ShowLearning, stepper: Iterator[None], args: argparse.Namespace) -> None:
    steps = _DEFAULT_RECORDED_STEPS if args.steps is None else args.steps
    speed = args.speed
    if speed is None:
        intervals = checks.integer("--frames", args.frames, 2) - 1
        speed = max(1, (steps + intervals - 1) // intervals)  # rounded up
    if args.gif and steps / speed > _MAX_GIF_FRAMES:
        raise ValueError(
            f"the GIF would have {steps // speed:,} frames, and the limit is {_MAX_GIF_FRAMES}; raise --speed"
        )
    with contextlib.ExitStack() as stack:
        # The files are opened first, so that a bad path fails before the work is done.
        gif_file = stack.enter_context(atomic_files.atomic(args.gif)) if args.gif else None
        png_file = stack.enter_context(atomic_files.atomic(args.png)) if args.png else None
        frames = [Image.fromarray(env.render())]
        for steps_done in progress.with_progress("Recording", range(0, steps, speed)):
            _take_steps(stepper, min(speed, steps - steps_done))
            if gif_file:
                frames.append(Image.fromarray(env.render()))
        if gif_file:
            _write_gif(gif_file, frames)
        if png_file:
            Image.fromarray(env.render()).save(png_file, "PNG", optimize=True)
    print("Wrote", " and ".join(path for path in (args.gif, args.png) if path))


def _write_gif(file: IO[bytes], frames: list[Image.Image]) -> None:
    """Write a looping GIF. All its frames have one palette, so that each needs to store only what changed."""
    width, height = frames[0].size
    samples = [frames[0], frames[len(frames) // 2], frames[-1]]
    stacked = Image.new("RGB", (width, len(samples) * height))
    for row, frame in enumerate(samples):
        stacked.paste(frame, (0, row * height))
    palette = stacked.quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=3)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [_FRAME_MILLISECONDS] * len(rest) + [_LAST_FRAME_MILLISECONDS]
    duration = durations if rest else _LAST_FRAME_MILLISECONDS
    first.save(file, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)
