"""The pole's `ansi` render mode, and what all of its modes share: the status line and the range of states shown."""

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.quadratic import pole
from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.rendering import PoleRenderState

_GAUGE_HALF_WIDTH = 25  # in characters


def round_up(values: Array) -> Array:
    """Round positive numbers up to one significant digit."""
    unit = 10.0 ** np.floor(np.log10(values))
    return np.ceil(values / unit) * unit


def axis_limits(task: LinearQuadraticTask) -> Array:
    """Return the largest angle and speed that pictures show: at least 2.5 standard deviations under either policy."""
    variances = np.maximum(task.covariance.diagonal(), task.target.covariance.diagonal())
    return round_up(2.5 * np.sqrt(variances))


def status_line(render_state: PoleRenderState) -> str:
    """Return the step count, the state, the latest action and its ρ, and whether the pole has fallen."""
    angle, speed = render_state.state
    parts = [f"step {render_state.step:,}", f"angle {angle:+.3f}", f"speed {speed:+.2f}"]
    if render_state.last is not None:
        parts += [f"action {render_state.last.action:+.3f}", f"ρ = {render_state.last.rho:.3g}"]
    if pole.has_fallen(angle, speed):
        parts.append("fallen")
    return "  ·  ".join(parts).replace(" -", " −")


def describe(task: LinearQuadraticTask, render_state: PoleRenderState) -> str:
    """Render the env as text: a gauge of the angle, the two policies in this state, and the status line."""
    angle, speed = render_state.state
    fraction_of_limit = min(max(angle / pole.ANGLE_LIMIT, -1), 1)
    gauge = list("-" * _GAUGE_HALF_WIDTH + "|" + "-" * _GAUGE_HALF_WIDTH)
    gauge[round(_GAUGE_HALF_WIDTH * (1 + fraction_of_limit))] = "@"
    lines = [f"{-pole.ANGLE_LIMIT:g} {''.join(gauge)} {pole.ANGLE_LIMIT:g}"]
    for name, policy in (("behaviour", task.behavior), ("target", task.target)):
        lines.append(f"{name}: mean {policy.mean(angle, speed):+.3f}, std {policy.std:g}")
    return "\n".join([*lines, status_line(render_state), ""])
