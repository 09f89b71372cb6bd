"""Pictures of where a log covers a target policy, drawn with matplotlib."""

import io
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from offpol_agents.evaluation.coverage import Coverage
from offpol_gym.checks import Array
from offpol_gym.rendering.escaping import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_BARS = 100
_MAX_TICKS = 16
_LOGGED = "0.65"
_TARGET = "#0072B2"
_UNSUPPORTED = "#D55E00"


def png(draw: Callable[..., object]) -> bytes:
    """Call `draw` on new axes, and return the figure as PNG data."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 3.4), layout="constrained")
    draw(figure.subplots())
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=105)
    return file.getvalue()


def _label(columns: Sequence[str], array_name: str, index: int, size: int) -> str:
    """Name one of `size` components by its own column, or else by its index in the array."""
    if len(columns) == size:
        return printable(columns[index])
    return f"{printable(columns[0]) if len(columns) == 1 else array_name}[{index}]"


def draw_states(ax: "Axes", coverage: Coverage, dimensions: Sequence[int]) -> None:
    """Draw the target's visits beside the log's: as bars for scalar observations, or on a map of two `dimensions`."""
    target = abs(coverage.target) / max(abs(coverage.target).sum(), 1e-300)
    logged = coverage.logged / coverage.logged.sum()
    if coverage.representatives[0].size > 1:
        _draw_map(ax, coverage, target, logged, dimensions)
    else:
        _draw_bars(ax, coverage, target, logged)


def draw_actions(ax: "Axes", coverage: Coverage, index: int) -> None:
    """Draw histograms of the component `index` of the logged actions and of the target's."""
    assert coverage.examples is not None
    logged, target = coverage.examples
    both = np.concatenate([logged[:, index], target[:, index]])
    are_integers = not (both % 1).any()
    edges = np.arange(both.min() - 0.5, both.max() + 1) if are_integers else np.histogram_bin_edges(both, 40)
    shares = np.full((len(logged), 2), 1 / len(logged))
    labels = ["the log's steps", "the target, in the same states"]
    ax.hist(both.reshape(2, -1).T, edges.tolist(), weights=shares, color=[_LOGGED, _TARGET], label=labels)
    ax.locator_params("x", integer=are_integers)
    ax.set_xlabel(_label(coverage.action_columns, "action", index, logged.shape[1]), parse_math=False)
    ax.set_ylabel("share")
    _legend_above_bars(ax)


def _legend_above_bars(ax: "Axes") -> None:
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    ax.legend(frameon=False, loc="upper right")


def _draw_bars(ax: "Axes", coverage: Coverage, target: Array, logged: Array) -> None:
    states = coverage.representatives.ravel()
    shown = np.argsort(-target.sum(1), stable=True)[:_MAX_BARS]
    shown = shown[states[shown].argsort()]
    positions = np.arange(len(shown))
    unsupported = (target * coverage.unsupported_share).sum(1)[shown]
    ax.bar(positions - 0.2, logged.sum(1)[shown], 0.4, color=_LOGGED, label="the log's steps")
    ax.bar(positions + 0.2, target.sum(1)[shown], 0.4, color=_TARGET, label="where the target goes")
    if unsupported.any():
        ax.bar(positions + 0.2, unsupported, 0.4, color=_UNSUPPORTED, label="by actions that the log lacks")
    ticks = positions[:: math.ceil(len(positions) / _MAX_TICKS)]
    names = coverage.state_names
    labels = [printable(names[state]) if names else f"{state:.4g}" for state in states[shown[ticks]]]
    ax.set_xticks(ticks, labels, parse_math=False)
    name = _label(coverage.observation_columns or ["observation"], "observation", 0, 1)
    if len(shown) < len(states):
        name += " (those that the target visits most)"
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel("share")
    _legend_above_bars(ax)


def _draw_map(ax: "Axes", coverage: Coverage, target: Array, logged: Array, dimensions: Sequence[int]) -> None:
    from matplotlib.colors import LogNorm

    points = coverage.representatives.reshape(len(target), -1)
    across, up = (points[:, dimension] for dimension in dimensions)
    shares = target.sum(1)
    ratios = (np.square(target) / np.maximum(logged, 1e-12)).sum(1) / np.maximum(shares, 1e-300)
    ax.scatter(across, up, 8, color="0.7", label="where the log has been")
    sizes = 300 * shares / shares.max() if shares.any() else shares
    dots = ax.scatter(across, up, sizes, ratios.clip(1, 1000), norm=LogNorm(1, 1000), cmap="viridis", alpha=0.8)
    ax.scatter([], [], 90, color=dots.cmap(0.0), label="where the target goes")
    ax.figure.colorbar(dots, ax=ax, label="the target's share over the log's")
    labels = [
        _label(coverage.observation_columns, "observation", dimension, points.shape[1]) for dimension in dimensions
    ]
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)
    ax.legend(framealpha=0.85, edgecolor="none")
