"""`offpol watch`: the view of learning, in a window or recorded to a file."""

import argparse
import contextlib
from collections import deque
from collections.abc import Iterator
from itertools import islice

from PIL import Image

from offpol_agents.cli import arguments
from offpol_agents.system import atomic_files, progress
from offpol_agents.view.dashboard import SIZE
from offpol_agents.view.wrapper import ShowLearning
from offpol_agents.wrappers.loop import follow_behavior
from offpol_gym import checks
from offpol_gym.rendering import canvas as ink
from offpol_gym.rendering.canvas import pygame
from offpol_gym.rendering.viewer import Window

SPEEDS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)
QUIT_KEYS = (pygame.K_q, pygame.K_ESCAPE)
_MAX_FRAMES = 600  # a GIF is assembled in memory


def with_help(surface: ink.Surface, keys: str, state: str = "") -> ink.Surface:
    """The frame, with a bar beneath it that lists the keys."""
    width, height = surface.get_size()
    result = ink.blank((width, height + 32))
    result.blit(surface, (0, 0))
    result.fill(ink.WALL, (0, height, width, 32))
    ink.write(result, keys, (16, height + 16), 13, ink.FLOOR, width=width - 32)
    ink.write(result, state, (width - 16, height + 16), 13, ink.HALLWAY, "midright")
    return result


def _advance(stepper: Iterator[None], steps: int) -> None:
    deque(islice(stepper, steps), maxlen=0)


class Controls:
    """What the keys do."""

    def __init__(self, env: ShowLearning, speed: int) -> None:
        self.env, self.speed, self.paused, self.requested = env, speed, False, 0
        self._count = len(env.learner.weights)
        choose = f"Tab or 0-{min(self._count - 1, 9)}: prediction     " if self._count > 1 else ""
        self.help = f"Space: pause     Right: one step     Up, Down: speed     {choose}Q: quit"

    def press(self, key: int) -> None:
        if key == pygame.K_SPACE:
            self.paused = not self.paused
        elif key in (pygame.K_RIGHT, pygame.K_PERIOD):
            self.paused, self.requested = True, self.requested + 1
        elif key in (pygame.K_UP, pygame.K_PLUS, pygame.K_EQUALS):
            self.speed = next((speed for speed in SPEEDS if speed > self.speed), self.speed)
        elif key in (pygame.K_DOWN, pygame.K_MINUS):
            self.speed = next((speed for speed in SPEEDS[::-1] if speed < self.speed), self.speed)
        elif key == pygame.K_TAB:
            self.env.prediction = (self.env.prediction + 1) % self._count
        elif 0 <= key - pygame.K_0 < min(self._count, 10):
            self.env.prediction = key - pygame.K_0

    def steps_due(self) -> int:
        due, self.requested = self.requested if self.paused else self.speed, 0
        return due


def _live(env: ShowLearning, stepper: Iterator[None], speed: int, steps: int | None) -> None:
    controls, paint = Controls(env, speed), env.subject.painter()
    with contextlib.closing(Window(env.subject.task.name)) as window:
        while True:
            state = "paused  ·  " * controls.paused + f"{controls.speed:,} step{'s' * (controls.speed > 1)} a frame"
            frame = with_help(paint(env.progress()), controls.help, state)
            keys = window.show(frame, 10 if controls.speed == 1 else 30)
            if set(keys) & set(QUIT_KEYS) or env.learner.steps == steps:
                return
            for key in keys:
                controls.press(key)
            due = controls.steps_due()
            _advance(stepper, due if steps is None else min(due, steps - env.learner.steps))


def _record(env: ShowLearning, stepper: Iterator[None], args: argparse.Namespace) -> None:
    steps = 20_000 if args.steps is None else args.steps
    speed = args.speed or max(1, -(-steps // (checks.integer("--frames", args.frames, 2) - 1)))
    if args.gif and steps / speed > _MAX_FRAMES:
        raise ValueError(f"that is {steps // speed:,} frames, and the limit is {_MAX_FRAMES}; raise --speed")
    with contextlib.ExitStack() as stack:  # opened first, so that a bad path fails before the work
        gif, png = (stack.enter_context(atomic_files.atomic(path)) if path else None for path in (args.gif, args.png))
        frames = [Image.fromarray(env.render())]
        for done in progress.each("Recording", range(0, steps, speed)):
            _advance(stepper, min(speed, steps - done))
            frames = [*frames, Image.fromarray(env.render())] if gif else frames
        if gif:
            # One palette for all frames, so that each stores only what changed.
            sample = Image.new("RGB", (SIZE[0], 3 * SIZE[1]))
            for row, frame in enumerate((frames[0], frames[len(frames) // 2], frames[-1])):
                sample.paste(frame, (0, row * SIZE[1]))
            palette = sample.quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=3)
            first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
            durations = [120] * len(rest) + [2000]
            first.save(gif, "GIF", save_all=True, append_images=rest, duration=durations if rest else 2000, loop=0)
        if png:
            Image.fromarray(env.render()).save(png, "PNG", optimize=True)
    print("Wrote", " and ".join(filter(None, (args.gif, args.png))))


def watch(args: argparse.Namespace) -> None:
    if args.speed is not None:
        checks.integer("--speed", args.speed, 1)
    env = ShowLearning(arguments.make_learner(args), "rgb_array", args.prediction)
    stepper = follow_behavior(env, args.seed)
    if args.gif or args.png:
        _record(env, stepper, args)
    else:
        _live(env, stepper, args.speed or 10, args.steps)
