"""Draw the pole's env: the pole itself, its path in the phase plane, and the two policies' densities."""

import math

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.rendering import PoleRenderState, colors, pole_text
from offpol_gym.rendering.canvas import (
    Canvas,
    Point,
    Rect,
    Surface,
    blank_surface,
    draw_disc,
    draw_text,
    pygame,
    text_image,
)
from offpol_gym.rendering.legend import LegendEntry, legend_image
from offpol_gym.rendering.scenes import MARGIN

LEGEND = (
    LegendEntry("square", colors.BEHAVIOR, "behaviour"),
    LegendEntry("square", colors.TARGET, "target"),
    LegendEntry("disc", colors.AGENT, "state, action"),
)
_EARLIER_POLE_COLOR = "#E4D5E8"
_PATH_COLOR = "#C9ABD1"
_UNIT_CIRCLE = np.array([(math.cos(angle), math.sin(angle)) for angle in np.linspace(0, math.tau, 73)])


def _tick_label(value: float) -> str:
    return f"{value:g}".replace("-", "−")


def _draw_x_axis(surface: Surface, box: Rect, name: str, limit: float) -> None:
    """Label the bottom of a box as an axis from -limit to limit."""
    for sign, anchor in ((-1, "midleft"), (0, "center"), (1, "midright")):
        position = (box.centerx + sign * box.width / 2, box.bottom + 11)
        draw_text(surface, _tick_label(sign * limit), position, 11, colors.MUTED, anchor)
    draw_text(surface, name, (box.centerx, box.bottom + 27), 11, colors.MUTED, "center")


def draw_pole(surface: Surface, box: Rect, render_state: PoleRenderState) -> None:
    """Draw the pole on its pivot, with its last few angles behind it and an arrow for the latest torque."""
    canvas = Canvas(box.size, colors.WHITE)
    pivot_x = box.width / 2
    pivot_y = box.height - 52
    pivot = (pivot_x, pivot_y)
    length = box.height - 84

    def from_pivot(angle: float, radius: float) -> Point:
        return pivot_x + radius * math.sin(angle), pivot_y - radius * math.cos(angle)

    upright = [from_pivot(0, radius) for radius in np.linspace(0, length + 16, 40)]
    canvas.line(colors.LINE, upright, width=1.5, dashed=True)
    for earlier_angle, _ in render_state.trail[-4:]:
        canvas.line(_EARLIER_POLE_COLOR, [pivot, from_pivot(earlier_angle, length)], width=3)

    canvas.polygon(colors.WALL, [pivot, (pivot_x - 14, pivot_y + 24), (pivot_x + 14, pivot_y + 24)])
    canvas.rect(colors.WALL, pivot_x - 70, pivot_y + 24, 140, 5, corner_radius=2)

    angle, _ = render_state.state
    tip = from_pivot(angle, length)
    canvas.line(colors.AGENT, [pivot, tip], width=7)
    canvas.circle(colors.AGENT, tip, 12)
    canvas.circle(colors.WALL, pivot, 8)
    canvas.circle(colors.WHITE, pivot, 3)

    torque = 0.0 if render_state.last is None else render_state.last.action
    if abs(torque) > 1e-3:
        arc_angle = math.copysign(min(0.3 + 12 * abs(torque), 1.9), torque)
        arc = [from_pivot(direction, 38) for direction in np.linspace(0, arc_angle, 24) + angle]
        canvas.arrow(colors.GOAL, arc, width=3, head_length=10)
    canvas.text("green: the motor's push", (pivot_x, box.height - 11), 11, colors.MUTED)
    surface.blit(canvas.finish(), box)


class PhasePlane:
    """A box in which a state is a point: the angle runs across, and its speed upwards."""

    def __init__(self, task: LinearQuadraticTask, box: Rect) -> None:
        self.box = box
        self._limits = pole_text.axis_limits(task)
        self._behavior_ellipse = self._ellipse(task.covariance)
        self._target_ellipse = self._ellipse(task.target.covariance)

    def draw_axes(self, surface: Surface, label_speed: bool = True) -> None:
        """Label the angle's axis, and the speed's too unless `label_speed` is false."""
        box = self.box
        max_angle, max_speed = self._limits.tolist()
        _draw_x_axis(surface, box, "angle", max_angle)
        if label_speed:
            for sign in (-1, 0, 1):
                position = (box.left - 6, box.centery - sign * (box.height / 2 - 5))
                draw_text(surface, _tick_label(sign * max_speed), position, 11, colors.MUTED, "midright")
            caption = pygame.transform.rotate(text_image("speed", 11, colors.MUTED), 90)
            surface.blit(caption, caption.get_rect(center=(box.left - 28, box.centery)))

    def draw_state(self, surface: Surface, render_state: PoleRenderState) -> None:
        """Mark the current state."""
        x, y = self._to_pixels(render_state.state)
        draw_disc(surface, colors.AGENT, (self.box.left + x, self.box.top + y), radius=6, rim=2)

    def draw_path(self, surface: Surface, render_state: PoleRenderState) -> None:
        """Draw the whole plane: the axes, the latest states, and each policy's stationary distribution."""
        width, height = self.box.size
        canvas = Canvas(self.box.size, colors.WHITE)
        canvas.line(colors.LINE, [(0, height / 2), (width, height / 2)])
        canvas.line(colors.LINE, [(width / 2, 0), (width / 2, height)])
        path = [self._to_pixels(state) for state in (*render_state.trail, render_state.state)]
        canvas.line(_PATH_COLOR, path, width=1.5)
        canvas.line(colors.BEHAVIOR, self._behavior_ellipse, width=2)
        canvas.line(colors.TARGET, self._target_ellipse, width=2)
        surface.blit(canvas.finish(), self.box)
        self.draw_axes(surface)
        self.draw_state(surface, render_state)

    def _ellipse(self, covariance: Array) -> list[Point]:
        """Return the contour at two standard deviations of a Gaussian with mean 0."""
        return [self._to_pixels(state) for state in 2 * _UNIT_CIRCLE @ np.linalg.cholesky(covariance).T]

    def _to_pixels(self, state: Array | Point) -> Point:
        """Return a state's position from the top left of the box. A state that is out of range stays on the edge."""
        across, up = (np.divide(state, self._limits).clip(-1, 1) / 2).tolist()
        return (0.5 + across) * self.box.width, (0.5 - up) * self.box.height


def _action_axis_limit(task: LinearQuadraticTask, state: Point, action: float) -> float:
    """Return a round number that covers this action, the policies' means, and three standard deviations of actions."""
    magnitudes = [abs(action)]
    for policy in (task.behavior, task.target):
        action_variance = np.dot(policy.gain, task.covariance @ policy.gain) + policy.std**2
        magnitudes += [3 * math.sqrt(action_variance), abs(policy.mean(*state))]
    return float(pole_text.round_up(np.max(magnitudes)))


def draw_policies(surface: Surface, box: Rect, task: LinearQuadraticTask, render_state: PoleRenderState) -> None:
    """Plot the two policies' densities in the state of the latest action. Their ratio at that action is ρ."""
    last = render_state.last
    state = render_state.state if last is None else last.state
    action = 0.0 if last is None else last.action
    limit = _action_axis_limit(task, state, action)
    min_std = min(task.behavior.std, task.target.std)

    width, height = box.size
    canvas = Canvas(box.size, colors.WHITE)
    actions = np.linspace(-limit, limit, width + 1)
    xs = np.linspace(0, width, len(actions))
    for color, policy in ((colors.BEHAVIOR, task.behavior), (colors.TARGET, task.target)):
        # The densities are scaled so that the higher peak is 1.
        density = np.exp(-0.5 * ((actions - policy.mean(*state)) / policy.std) ** 2) * min_std / policy.std
        ys = height - 2 - 0.9 * height * density
        canvas.line(color, list(zip(xs.tolist(), ys.tolist(), strict=True)), width=2)
    if last is not None:
        x = width * (0.5 + action / limit / 2)
        canvas.line(colors.AGENT, [(x, 0), (x, height)], width=1.5)
        canvas.circle(colors.AGENT, (x, height - 6), 5)
    surface.blit(canvas.finish(), box)
    _draw_x_axis(surface, box, "action", limit)


class PoleScene:
    """Draws the frames of the pole's env."""

    SIZE = (768, 384)

    def __init__(self, task: LinearQuadraticTask) -> None:
        self._task = task
        self._plane = PhasePlane(task, Rect(286, 68, 220, 220))

    def frame(self, render_state: PoleRenderState) -> Surface:
        """Draw one frame."""
        width, height = self.SIZE
        inner_width = width - 2 * MARGIN
        policies_box = Rect(532, 68, 220, 220)
        surface = blank_surface(self.SIZE)
        draw_text(surface, self._task.name, (MARGIN, 24), 18)
        draw_text(surface, "States, to two standard deviations", (self._plane.box.left, 55), 13)
        draw_text(surface, "Densities of the last action", (policies_box.left, 55), 13)
        draw_pole(surface, Rect(MARGIN, 48, 220, 272), render_state)
        self._plane.draw_path(surface, render_state)
        draw_policies(surface, policies_box, self._task, render_state)
        surface.blit(legend_image(LEGEND, inner_width), (MARGIN, height - 58))
        draw_text(surface, pole_text.status_line(render_state), (MARGIN, height - 20), 15, max_width=inner_width)
        return surface
