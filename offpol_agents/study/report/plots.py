"""The paper's three kinds of plot, each drawn on one matplotlib `Axes`.

A series is the settings of one learner that share λ or ζ, the placement of ρ and the weighting.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from offpol_agents.study.report import labels
from offpol_agents.study.sweeps import paper
from offpol_agents.study.sweeps.results import SERIES_COLUMNS, Results, select, trace_parameter
from offpol_agents.study.sweeps.rollouts.rollout_source import ROLLOUT_METRIC
from offpol_gym.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_STYLES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (2, 1)), (0, (8, 1.5)), (0, (3, 1, 1, 1, 1, 1)))
_DOTTED = ":"
_DASH_DOTTED = (0, (6, 2, 1, 2))
_LINE_WIDTH = 1.4
_BAND_OPACITY = 0.18
_MAX_BASELINES = 4

# The heights of the two rows of percentages over a sensitivity plot, as multiples of the top of its scale.
_OFF_SCALE_ROW = 1.035
_DIVERGED_ROW = 1.105


class _Series(NamedTuple):
    """One series of a plot."""

    best: pd.Series  # its best setting
    settings: pd.DataFrame
    style: dict[str, Any]  # matplotlib's color, linestyle and label


def _shade(color: str, rank: int, count: int) -> tuple[float, ...]:
    """Return one of `count` shades of a colour, as RGB. They run from light, at rank 0, to dark."""
    from matplotlib.colors import to_rgb

    rgb = np.array(to_rgb(color))
    lightening = 0.0 if count == 1 else 0.55 - 1.1 * rank / (count - 1)
    if lightening > 0:
        return tuple(rgb + lightening * (1 - rgb))
    return tuple(rgb + lightening * rgb)


class _Plot:
    """What the three kinds of plot share: the choice of series and their styles, the y axis, and the legend.

    Attributes:
        ax: the axes to draw on.
        best: the best setting of each series.
        series: the series, in the order of `best`.
        ceiling: the top of the y axis. A score at or above it is off the scale.
    """

    def __init__(self, results: Results, ax: Axes | None, criterion: str, where: dict[str, Any]) -> None:
        best = results.best(criterion, **where)
        if best.empty:
            raise ValueError(f"no setting with a learning curve matches {where}")
        if best["experiment"].nunique() > 1:
            names = ", ".join(best["experiment"].unique())
            raise ValueError(f"a plot shows one experiment, and several match; choose one with experiment=: {names}")
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.gca()
        self.ax = ax
        self.best = best
        self.series = _styled_series(results, best, select(results.summary, **where))
        self.ceiling = labels.PLOT_CEILING * (results.initial_error(best.index[0]) or 1.0)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", color="0.92")
        ax.set_axisbelow(True)
        ax.set_ylim(0, self.ceiling)
        if best["metric"].iloc[0] == ROLLOUT_METRIC:
            noise = best["rollout_noise"].iloc[0]  # what the true values would score
            if noise > 0:
                ax.axhspan(0, noise, color="0.9", linewidth=0, zorder=0, label="noise of the rollouts")

    def clip(self, scores: ArrayLike) -> Array:
        """Cap scores, including NaN, at a finite height from which a line leaves the top of the plot steeply."""
        return np.minimum(np.nan_to_num(np.asarray(scores, dtype=float), nan=np.inf), 3 * self.ceiling)

    def add_legend(self, show: bool) -> None:
        """Add the legend if `show`, which is the caller's `legend` argument, is true."""
        if "legend" in self.best and not isinstance(show, bool):
            raise ValueError("legend= takes True or False; to filter on that parameter, pass where={'legend': ...}")
        if not show:
            return
        # matplotlib leaves out a label that begins with an underscore. A user's rule may have such a name, so its line
        # is added back here, and the texts are set after the legend is made.
        default_handles, _ = self.ax.get_legend_handles_labels()
        series_labels = {series.style["label"] for series in self.series}
        lines = [line for line in self.ax.get_lines() if line in default_handles or line.get_label() in series_labels]
        handles = [*lines, *(handle for handle in default_handles if handle not in lines)]
        columns = 1 + (len(handles) + 2) // 9  # more than six rows would reach down to the curves
        placeholders = ["label"] * len(handles)
        legend = self.ax.legend(
            handles, placeholders, loc="best", fontsize=8, ncols=columns, framealpha=0.85, edgecolor="none"
        )
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set_text(handle.get_label())


def _styled_series(results: Results, best: pd.DataFrame, settings: pd.DataFrame) -> list[_Series]:
    """Group the settings into series. A learner has a colour, with a shade for each λ and dashes for each variant."""
    series_ids = settings.groupby(SERIES_COLUMNS, dropna=False, sort=False).ngroup()
    traces = trace_parameter(best)
    variants = {index: tuple(labels.variants(results, row)) for index, row in best.iterrows()}
    all_series = []
    for index, row in best.iterrows():
        same_learner = best.index[best["learner"] == row["learner"]]
        learner_traces = sorted({traces[other] for other in same_learner})
        learner_variants = sorted({variants[other] for other in same_learner})
        style = {
            "color": _shade(labels.color(row["learner"]), learner_traces.index(traces[index]), len(learner_traces)),
            "linestyle": _LINE_STYLES[learner_variants.index(variants[index]) % len(_LINE_STYLES)],
            "label": labels.escape_mathtext(labels.series_name(results, row)),
        }
        all_series.append(_Series(row, settings[series_ids == series_ids[index]], style))
    return all_series


def plot_learning_curves(
    results: Results, ax: Axes | None = None, *, criterion: str = "final", legend: bool = True, **where: Any
) -> Axes:
    """Plot the learning curve of each learner's best setting, with a band of one standard error.

    Level lines show the final errors of least squares with the same λ and weighting.

    Args:
        results: a finished sweep, from `load_results`.
        ax: the axes to draw on. By default they are pyplot's current ones.
        criterion: how the best setting is chosen: by its `"final"` error, or by the area under its curve, `"auc"`.
        legend: whether to draw a legend.
        **where: filters on the columns of `results.summary`, as in `lam=0, learner=["TD", "ETD"]`.

    Returns:
        The axes.

    Raises:
        ValueError: if no setting matches the filters, or settings of several experiments do.
    """
    plot = _Plot(results, ax, criterion, where)
    ax = plot.ax
    for series in plot.series:
        curve = results.curve(series.best.name)
        steps = (curve["start"] + curve["stop"] - 1) / 2
        mean = plot.clip(curve["mean"])
        stderr = np.nan_to_num(curve["stderr"].to_numpy(), nan=0, posinf=0)
        color = series.style["color"]
        ax.fill_between(steps, mean - stderr, mean + stderr, color=color, alpha=_BAND_OPACITY, linewidth=0)
        ax.plot(steps, mean, linewidth=_LINE_WIDTH, **series.style)
    _draw_baselines(plot, results)
    ax.set(xlim=(0, plot.best["steps"].iloc[0]), xlabel="step", ylabel=labels.METRICS[plot.best["metric"].iloc[0]])
    ax.locator_params(axis="x", nbins=4)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    plot.add_legend(legend)
    return ax


def _draw_baselines(plot: _Plot, results: Results) -> None:
    """Draw a level line for least squares at each weighting and λ of the series, or only two if there are many."""
    best = plot.best
    baselines = sorted(set(zip(best["weighting"].fillna("excursion"), trace_parameter(best), strict=True)))
    if len(baselines) > _MAX_BASELINES:
        baselines = [baselines[0], baselines[-1]]
    line_styles: dict[tuple[str, float], Any] = {}
    weightings_drawn = set()
    for weighting, lam in baselines:
        line_styles[weighting, lam] = _DASH_DOTTED if weighting in weightings_drawn else _DOTTED
        weightings_drawn.add(weighting)
    # Learners with two sets of weights can end well below LSTD(0), so they get a second line to be measured by.
    if best["eta"].notna().any():
        line_styles.setdefault(("excursion", paper.EXTRA_LSTD_LAMBDA), _DASH_DOTTED)

    for (weighting, lam), line_style in line_styles.items():
        rows = select(results.baselines, experiment=best["experiment"].iloc[0], weighting=weighting, lam=lam)
        for _, row in rows.iterrows():
            name = labels.series_name(results, row)
            label = name if row["final"] < plot.ceiling else f"{name} (off the scale)"
            color = labels.color(row["learner"])
            plot.ax.axhline(
                float(plot.clip(row["final"])), color=color, linestyle=line_style, linewidth=1.3, label=label
            )


def plot_step_sizes(
    results: Results, ax: Axes | None = None, *, criterion: str = "final", legend: bool = True, **where: Any
) -> Axes:
    """Plot each learner's score against the step size α, with its other parameters at their best for that α.

    Error bars are one standard error. A learner that has no α is a level line.

    Args:
        results: a finished sweep, from `load_results`.
        ax: the axes to draw on. By default they are pyplot's current ones.
        criterion: the score: the `"final"` error, or the area under the learning curve, `"auc"`.
        legend: whether to draw a legend.
        **where: filters on the columns of `results.summary`, as in `lam=0, learner=["TD", "ETD"]`.

    Returns:
        The axes.

    Raises:
        ValueError: if no setting matches the filters, or settings of several experiments do.
    """
    plot = _Plot(results, ax, criterion, where)
    ax = plot.ax
    all_exponents = []
    for series in plot.series:
        if pd.isna(series.best["alpha"]):
            _draw_level_line(plot, series, criterion)
            continue
        settings = series.settings[series.settings["alpha"] > 0]
        best_per_alpha = settings.loc[settings.groupby("alpha")[criterion].idxmin()]
        exponents = np.log2(best_per_alpha["alpha"].to_numpy())
        scores = plot.clip(best_per_alpha[criterion])
        stderr = np.where(scores < plot.ceiling, np.nan_to_num(best_per_alpha[f"{criterion}_stderr"], posinf=0), 0)
        ax.vlines(exponents, scores - stderr, scores + stderr, color=series.style["color"], linewidth=0.8, alpha=0.6)
        ax.plot(exponents, scores, marker="o", markersize=2.5, linewidth=_LINE_WIDTH, **series.style)
        all_exponents += exponents.tolist()
    ticks = _exponent_ticks(all_exponents, intervals=6 if legend else 3)  # plots without a legend are the small ones
    ax.set_xticks(ticks, [labels.step_size(2.0**tick) for tick in ticks])
    ax.set(xlabel="step size α", ylabel=labels.CRITERIA[criterion])
    plot.add_legend(legend)
    return ax


def _draw_level_line(plot: _Plot, series: _Series, criterion: str) -> None:
    score = series.best[criterion]
    stderr = series.best[f"{criterion}_stderr"]
    if score < plot.ceiling and np.isfinite(stderr):
        plot.ax.axhspan(score - stderr, score + stderr, color=series.style["color"], alpha=_BAND_OPACITY, linewidth=0)
    plot.ax.axhline(float(plot.clip(score)), linewidth=_LINE_WIDTH, **series.style)


def _exponent_ticks(exponents: list[float], intervals: int) -> range:
    """Return whole numbers, from the largest exponent down, that divide their range into about so many intervals."""
    if not exponents:
        return range(0)
    low = int(np.floor(min(exponents)))
    high = int(np.ceil(max(exponents)))
    spacing = max(1, (high - low) // intervals)
    return range(high, low - 1, -spacing)


def plot_sensitivity(results: Results, ax: Axes | None = None, *, criterion: str = "final", **where: Any) -> Axes:
    """Plot each learner's sensitivity to its parameters, as a column with one dot for the score of each setting.

    Settings that are off the scale sit on the dashed line. Above it is their share, and in bold the share of settings
    in which some run diverged.

    Args:
        results: a finished sweep, from `load_results`.
        ax: the axes to draw on. By default they are pyplot's current ones.
        criterion: the score: the `"final"` error, or the area under the learning curve, `"auc"`.
        **where: filters on the columns of `results.summary`, as in `lam=0, learner=["TD", "ETD"]`.

    Returns:
        The axes.

    Raises:
        ValueError: if no setting matches the filters, or settings of several experiments do.
    """
    plot = _Plot(results, ax, criterion, where)
    ax = plot.ax
    ceiling = plot.ceiling
    rng = np.random.default_rng(0)
    for column, series in enumerate(plot.series):
        scores = plot.clip(series.settings[criterion])
        xs = column + rng.uniform(-0.3, 0.3, len(scores))
        ys = np.minimum(scores, ceiling)
        ax.plot(xs, ys, "o", color=series.style["color"], markersize=3.5, markerfacecolor="none", alpha=0.7)
        off_scale = (scores >= ceiling).mean()
        diverged = (series.settings["diverged"] > 0).mean()
        for share, height, weight in ((off_scale, _OFF_SCALE_ROW, "normal"), (diverged, _DIVERGED_ROW, "bold")):
            ax.text(column, height * ceiling, f"{share:.0%}", ha="center", fontsize=8, fontweight=weight)
    right_edge = ax.get_yaxis_transform()  # in which x = 1 is the right edge of the axes
    for caption, height, weight in (("off the scale", _OFF_SCALE_ROW, "normal"), ("diverged", _DIVERGED_ROW, "bold")):
        ax.text(1, height * ceiling, caption, fontsize=7, color="0.35", fontweight=weight, transform=right_edge)
    ax.axhline(ceiling, color="0.6", linestyle="--", linewidth=0.8, zorder=1)
    names = [series.style["label"] for series in plot.series]
    slant: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if len(names) > 3 else {}
    ax.set_xticks(range(len(names)), names, fontsize=8, **slant)
    ax.set(xlim=(-0.6, len(names) - 0.4), ylim=(0, 1.18 * ceiling), ylabel=labels.CRITERIA[criterion])
    return ax
