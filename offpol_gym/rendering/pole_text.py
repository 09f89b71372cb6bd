"""The pole's `ansi` render mode, and what every mode shares: the status line and the range of states."""

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.quadratic import pole
from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.rendering import PoleRenderState

_HALF_WIDTH = 25  # characters


def round_up(values: Array) -> Array:
    """To one significant digit."""
    unit = 10.0 ** np.floor(np.log10(values))
    return np.ceil(values / unit) * unit


def extent(task: LinearQuadraticTask) -> Array:
    """The largest angle and speed that pictures show."""
    return round_up(2.5 * np.sqrt(np.maximum(task.covariance.diagonal(), task.target.covariance.diagonal())))


def status(moment: PoleRenderState) -> str:
    angle, speed = moment.state
    parts = [f"step {moment.step:,}", f"angle {angle:+.3f}", f"speed {speed:+.2f}"]
    if moment.last is not None:
        parts += [f"action {moment.last.action:+.3f}", f"ρ = {moment.last.rho:.3g}"]
    return "  ·  ".join(parts + ["fallen"] * pole.has_fallen(angle, speed)).replace(" -", " −")


def describe(task: LinearQuadraticTask, moment: PoleRenderState) -> str:
    gauge = list("-" * _HALF_WIDTH + "|" + "-" * _HALF_WIDTH)
    lean = min(max(moment.state[0] / pole.ANGLE_LIMIT, -1), 1)
    gauge[round(_HALF_WIDTH * (1 + lean))] = "@"
    lines = [f"{-pole.ANGLE_LIMIT:g} {''.join(gauge)} {pole.ANGLE_LIMIT:g}"]
    for name, policy in (("behaviour", task.behavior), ("target", task.target)):
        lines.append(f"{name}: mean {policy.mean(*moment.state):+.3f}, std {policy.std:g}")
    return "\n".join([*lines, status(moment), ""])
