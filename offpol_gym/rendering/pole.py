"""The pole: itself, its path among the states, and the two policies' densities."""

import math

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.rendering import PoleRenderState, pole_text
from offpol_gym.rendering import canvas as ink
from offpol_gym.rendering.canvas import Canvas, Point, Surface, pygame
from offpol_gym.rendering.scenes import MARGIN, legend

Rect = pygame.Rect
LEGEND = (("square", ink.BEHAVIOR, "behaviour"), ("square", ink.TARGET, "target"), ("disc", ink.AGENT, "state, action"))
_CIRCLE = np.array([(math.cos(turn), math.sin(turn)) for turn in np.linspace(0, math.tau, 73)])


def _signed(value: float) -> str:
    return f"{value:g}".replace("-", "−")


def draw_pole(surface: Surface, box: Rect, moment: PoleRenderState) -> None:
    canvas, (width, height) = Canvas(box.size, ink.FLOOR), box.size
    pivot, length = (width / 2, height - 52), height - 84

    def at(angle: float, radius: float) -> Point:
        return pivot[0] + radius * math.sin(angle), pivot[1] - radius * math.cos(angle)

    canvas.line(ink.LINE, [at(0, radius) for radius in np.linspace(0, length + 16, 40)], 1.5, dashed=True)
    for angle, _ in moment.trail[-4:]:
        canvas.line("#E4D5E8", [pivot, at(angle, length)], 3)
    canvas.polygon(ink.WALL, [pivot, (pivot[0] - 14, pivot[1] + 24), (pivot[0] + 14, pivot[1] + 24)])
    canvas.rect(ink.WALL, width / 2 - 70, pivot[1] + 24, 140, 5, 2)
    tip = at(moment.state[0], length)
    canvas.line(ink.AGENT, [pivot, tip], 7)
    canvas.circle(ink.AGENT, tip, 12)
    canvas.circle(ink.WALL, pivot, 8)
    canvas.circle(ink.FLOOR, pivot, 3)
    if moment.last is not None and abs(moment.last.action) > 1e-3:
        sweep = math.copysign(min(0.3 + 12 * abs(moment.last.action), 1.9), moment.last.action)
        canvas.arrow(ink.GOAL, [at(turn, 38) for turn in np.linspace(0, sweep, 24) + moment.state[0]], 3, 10)
    canvas.text("green: the motor's push", (width / 2, height - 11), 11, ink.MUTED)
    surface.blit(canvas.finish(), box)


class Plane:
    """A box whose axes are the angle and its speed."""

    def __init__(self, task: LinearQuadraticTask, box: Rect) -> None:
        self.box, self._extent = box, pole_text.extent(task)
        self._outlines = {
            ink.BEHAVIOR: self._outline(task.covariance),
            ink.TARGET: self._outline(task.target.covariance),
        }

    def _outline(self, covariance: Array) -> list[Point]:
        return [self._place(state) for state in 2 * _CIRCLE @ np.linalg.cholesky(covariance).T]

    def _place(self, state: Array | Point) -> Point:
        """Within the box. A state that is outside it stays on the edge."""
        across, up = (np.divide(state, self._extent).clip(-1, 1) / 2).tolist()
        return (0.5 + across) * self.box.width, (0.5 - up) * self.box.height

    def draw_axes(self, surface: Surface, speeds: bool = True) -> None:
        box, (angle, speed) = self.box, self._extent.tolist()
        for side, anchor in ((-1, "midleft"), (0, "center"), (1, "midright")):
            at = (box.centerx + side * box.width / 2, box.bottom + 11)
            ink.write(surface, _signed(side * angle), at, 11, ink.MUTED, anchor)
            if speeds:
                beside = (box.left - 6, box.centery - side * (box.height / 2 - 5))
                ink.write(surface, _signed(side * speed), beside, 11, ink.MUTED, "midright")
        ink.write(surface, "angle", (box.centerx, box.bottom + 27), 11, ink.MUTED, "center")
        if speeds:
            caption = pygame.transform.rotate(ink.label("speed", 11, ink.MUTED), 90)
            surface.blit(caption, caption.get_rect(center=(box.left - 28, box.centery)))

    def draw_state(self, surface: Surface, moment: PoleRenderState) -> None:
        x, y = self._place(moment.state)
        ink.stamp(surface, ink.disc(6, ink.AGENT, rim=2), (self.box.left + x, self.box.top + y))

    def draw_path(self, surface: Surface, moment: PoleRenderState) -> None:
        """The latest states, and where each policy keeps the pole: within two standard deviations."""
        canvas, (width, height) = Canvas(self.box.size, ink.FLOOR), self.box.size
        canvas.line(ink.LINE, [(0, height / 2), (width, height / 2)])
        canvas.line(ink.LINE, [(width / 2, 0), (width / 2, height)])
        canvas.line("#C9ABD1", [self._place(state) for state in (*moment.trail, moment.state)], 1.5)
        for color, outline in self._outlines.items():
            canvas.line(color, outline, 2)
        surface.blit(canvas.finish(), self.box)
        self.draw_axes(surface)
        self.draw_state(surface, moment)


def draw_policies(surface: Surface, box: Rect, task: LinearQuadraticTask, moment: PoleRenderState) -> None:
    """Their densities where the last action was chosen. At that action, their ratio is ρ."""
    policies = {ink.BEHAVIOR: task.behavior, ink.TARGET: task.target}
    state, action = (moment.last.state, moment.last.action) if moment.last else (moment.state, 0.0)
    usual = [3 * math.sqrt(np.dot(p.gain, task.covariance @ p.gain) + p.std**2) for p in policies.values()]
    limit = float(pole_text.round_up(np.max([*usual, abs(action), *(abs(p.mean(*state)) for p in policies.values())])))
    narrowest = min(policy.std for policy in policies.values())
    canvas, (width, height) = Canvas(box.size, ink.FLOOR), box.size
    actions = np.linspace(-limit, limit, width + 1)
    for color, policy in policies.items():
        density = np.exp(-0.5 * ((actions - policy.mean(*state)) / policy.std) ** 2) * narrowest / policy.std
        xs, ys = np.linspace(0, width, len(actions)), height - 2 - 0.9 * height * density
        canvas.line(color, list(zip(xs.tolist(), ys.tolist(), strict=True)), 2)
    if moment.last is not None:
        x = width * (0.5 + action / limit / 2)
        canvas.line(ink.AGENT, [(x, 0), (x, height)], 1.5)
        canvas.circle(ink.AGENT, (x, height - 6), 5)
    surface.blit(canvas.finish(), box)
    for side, anchor in ((-1, "midleft"), (0, "center"), (1, "midright")):
        ink.write(
            surface, _signed(side * limit), (box.centerx + side * width / 2, box.bottom + 11), 11, ink.MUTED, anchor
        )
    ink.write(surface, "action", (box.centerx, box.bottom + 27), 11, ink.MUTED, "center")


class PoleScene:
    """A whole frame of the env."""

    SIZE = (768, 384)

    def __init__(self, task: LinearQuadraticTask) -> None:
        self._task, self._plane = task, Plane(task, Rect(286, 68, 220, 220))

    def frame(self, moment: PoleRenderState) -> Surface:
        surface, (width, height) = ink.blank(self.SIZE), self.SIZE
        policies = Rect(532, 68, 220, 220)
        ink.write(surface, self._task.name, (MARGIN, 24), 18)
        ink.write(surface, "States, to two standard deviations", (self._plane.box.left, 55), 13)
        ink.write(surface, "Densities of the last action", (policies.left, 55), 13)
        draw_pole(surface, Rect(MARGIN, 48, 220, 272), moment)
        self._plane.draw_path(surface, moment)
        draw_policies(surface, policies, self._task, moment)
        surface.blit(legend(LEGEND, width - 2 * MARGIN), (MARGIN, height - 58))
        ink.write(surface, pole_text.status(moment), (MARGIN, height - 20), 15, width=width - 2 * MARGIN)
        return surface
