"""Pictures of where a log covers a target policy, drawn with matplotlib."""

import io
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from offpol_agents.evaluation.coverage import Coverage
from offpol_gym.checks import Array
from offpol_gym.rendering.names import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS = 100  # states that get a bar each
_LOGGED = "0.65"
_TARGET = "#0072B2"
_LACKING = "#D55E00"


def png(draw: Callable[..., object]) -> bytes:
    """What a function draws on new axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 3.4), layout="constrained")
    draw(figure.subplots())
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=105)
    return file.getvalue()


def _label(columns: Sequence[str], whole: str, index: int, size: int) -> str:
    """The name of one of `size` numbers: its own column's, or else its place in the array."""
    if len(columns) == size:
        return printable(columns[index])
    return f"{printable(columns[0]) if len(columns) == 1 else whole}[{index}]"


def draw_states(ax: "Axes", coverage: Coverage, dimensions: Sequence[int]) -> None:
    """Bars for single numbers, and for vectors a map of two of their `dimensions`."""
    target = abs(coverage.target) / max(abs(coverage.target).sum(), 1e-300)
    logged = coverage.logged / coverage.logged.sum()
    if coverage.places[0].size > 1:
        _draw_map(ax, coverage, target, logged, dimensions)
    else:
        _draw_bars(ax, coverage, target, logged)


def draw_actions(ax: "Axes", coverage: Coverage, index: int) -> None:
    """Histograms of one number of the action."""
    assert coverage.examples is not None
    logged, target = coverage.examples
    both = np.concatenate([logged[:, index], target[:, index]])
    whole = not (both % 1).any()
    edges = np.arange(both.min() - 0.5, both.max() + 1) if whole else np.histogram_bin_edges(both, 40)
    shares = np.full((len(logged), 2), 1 / len(logged))
    labels = "the log's steps", "the target, in the same states"
    ax.hist(both.reshape(2, -1).T, edges.tolist(), weights=shares, color=[_LOGGED, _TARGET], label=labels)
    ax.locator_params("x", integer=whole)
    ax.set_xlabel(_label(coverage.action_columns, "action", index, logged.shape[1]), parse_math=False)
    ax.set_ylabel("share")
    ax.legend(frameon=False)


def _draw_bars(ax: "Axes", coverage: Coverage, target: Array, logged: Array) -> None:
    places = coverage.places.ravel()
    shown = np.argsort(-target.sum(1), stable=True)[:_BARS]
    shown = shown[places[shown].argsort()]
    spots = np.arange(len(shown))
    missing = (target * coverage.lacking).sum(1)[shown]
    ax.bar(spots - 0.2, logged.sum(1)[shown], 0.4, color=_LOGGED, label="the log's steps")
    ax.bar(spots + 0.2, target.sum(1)[shown], 0.4, color=_TARGET, label="where the target goes")
    if missing.any():
        ax.bar(spots + 0.2, missing, 0.4, color=_LACKING, label="by actions that the log lacks")
    ticks = spots[:: -(-len(spots) // 16)]
    names = coverage.state_names
    labels = [printable(names[place]) if names else f"{place:.4g}" for place in places[shown[ticks]]]
    ax.set_xticks(ticks, labels, parse_math=False)
    name = _label(coverage.observation_columns or ["observation"], "observation", 0, 1)
    ax.set_xlabel(name + " (those that the target visits most)" * (len(shown) < len(places)), parse_math=False)
    ax.set_ylabel("share")
    ax.legend(frameon=False)


def _draw_map(ax: "Axes", coverage: Coverage, target: Array, logged: Array, dimensions: Sequence[int]) -> None:
    from matplotlib.colors import LogNorm

    points = coverage.places.reshape(len(target), -1)
    across, up = (points[:, dimension] for dimension in dimensions)
    shares = target.sum(1)
    ratios = (np.square(target) / np.maximum(logged, 1e-12)).sum(1) / np.maximum(shares, 1e-300)
    ax.scatter(across, up, 8, color="0.7", label="where the log has been")
    sizes = 300 * shares / shares.max() if shares.any() else shares
    dots = ax.scatter(across, up, sizes, ratios.clip(1, 1000), norm=LogNorm(1, 1000), cmap="viridis", alpha=0.8)
    ax.scatter([], [], 90, color=dots.cmap(0.0), label="where the target goes")
    ax.figure.colorbar(dots, ax=ax, label="the target's share over the log's")
    labels = [_label(coverage.observation_columns, "observation", each, points.shape[1]) for each in dimensions]
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)
    ax.legend(framealpha=0.85, edgecolor="none")
