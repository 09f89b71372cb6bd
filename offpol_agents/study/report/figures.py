"""Choose the figures of a report, lay each one out as a grid of plots, and write them in parallel."""

import math
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from offpol_agents.study.report import labels
from offpol_agents.study.report.plots import plot_learning_curves, plot_sensitivity, plot_step_sizes
from offpol_agents.study.sweeps import paper, workers
from offpol_agents.study.sweeps.results import CRITERIA, Results, select, trace_parameter
from offpol_agents.study.sweeps.store import load_results
from offpol_agents.system import atomic_files

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_SERIES_FOR_ONE_FIGURE = 12  # for showing all values of λ together
_QUICK_COMPARISONS = ("corrections", "bootstrapping")  # the only ones that the quick study draws for λ > 0
_MIN_FIGURES_PER_PROCESS = 4


class FigureSpec(NamedTuple):
    """What one figure shows.

    Attributes:
        name: the name of its files, without an extension.
        title: its title.
        where: the filters that choose its settings, as the plot functions take them.
        criterion: None for a comparison of learners, which shows both criteria. A figure about the placement of ρ
            shows only this one.
    """

    name: str
    title: str
    where: dict[str, Any]
    criterion: str | None = None


def _is_quick_study(results: Results) -> bool:
    return results.manifest["request"]["kind"] == "quick study"


def figure_specs(results: Results) -> Iterator[FigureSpec]:
    """List the figures of these results: one for a small or side experiment, and otherwise several for each λ."""
    experiments = results.manifest["request"]["experiments"]
    task_titles = {experiment["name"]: labels.task_title(experiment) for experiment in experiments}
    for name, best in results.best().groupby("experiment", sort=False):
        lams = sorted(set(trace_parameter(best)))
        if name in paper.SIDE_EXPERIMENTS or (len(lams) > 2 and len(best) <= _MAX_SERIES_FOR_ONE_FIGURE):
            subtitle = paper.SIDE_EXPERIMENTS.get(name, "Every λ")
            yield FigureSpec(name, f"{task_titles[name]}: {subtitle}", {"experiment": name})
        else:
            for lam in lams:
                yield from _specs_at_lambda(results, name, task_titles[name], best, lam)


def _specs_at_lambda(
    results: Results, experiment: str, task_title: str, best: pd.DataFrame, lam: float
) -> Iterator[FigureSpec]:
    """List one experiment's figures at one λ. `best` has the best setting of each of the experiment's series."""
    suffix = f"lambda{lam}".removesuffix(".0")
    learners = set(select(best, lam=lam)["learner"])
    has_both_corrections = best["correction"].nunique() > 1
    is_abridged = lam > 0 and _is_quick_study(results)  # drawing takes most of the quick study's time
    all_settings = {"experiment": experiment, "lam": lam}
    usual_settings = dict(all_settings)
    if has_both_corrections:
        usual_settings["correction"] = ["full", math.nan]  # a user's rule may have no such parameter

    # Each of the paper's comparisons whose learners all ran. AltLifeTD can't run on a continuing task.
    compared: set[str] = set()
    for name, title, members in paper.COMPARISONS:
        present = [member for member in members if member in learners and member not in results.borrowed]
        if not set(members) - {"AltLifeTD"} <= set(present):
            continue
        compared.update(present)
        if not is_abridged or name in _QUICK_COMPARISONS:
            where = {**usual_settings, "learner": present}
            yield FigureSpec(f"{experiment}-{name}-{suffix}", f"{task_title}: {title}, λ = {lam:g}", where)
    if learners - compared:
        yield FigureSpec(f"{experiment}-all-{suffix}", f"{task_title}: λ = {lam:g}", usual_settings)
    if has_both_corrections and not is_abridged:
        title = f"{task_title}: full (solid) and partial (dashed) correction; λ = {lam:g}"
        for criterion in CRITERIA:
            yield FigureSpec(f"{experiment}-placement-{suffix}-{criterion}", title, all_settings, criterion)


def _set_title(ax: "Axes", text: str) -> None:
    ax.set_title(text, loc="left", fontsize=10, y=1)  # without y, matplotlib measures every label to place the title


def _draw_comparison(figure: "Figure", results: Results, where: dict[str, Any]) -> None:
    """Draw a row for each criterion, with the three kinds of plot side by side."""
    extra_series = max(0, len(results.best(**where)) - 5)  # each one widens the sensitivity plot
    figure.set_size_inches(13 + 0.35 * extra_series, 7.8)
    margins = {"left": 0.05, "right": 0.935, "top": 0.89, "bottom": 0.11, "hspace": 0.5, "wspace": 0.2}
    grid = figure.subplots(2, 3, gridspec_kw=margins, width_ratios=[1.1, 1, 0.85 + 0.1 * extra_series])
    for (curves_ax, step_sizes_ax, sensitivity_ax), criterion in zip(grid, CRITERIA, strict=True):
        plot_learning_curves(results, curves_ax, criterion=criterion, **where)
        plot_step_sizes(results, step_sizes_ax, criterion=criterion, **where)
        step_sizes_ax.get_legend().remove()  # legend=False would also thin out the ticks
        plot_sensitivity(results, sensitivity_ax, criterion=criterion, **where)
        _set_title(curves_ax, f"Best setting by {labels.CRITERIA[criterion]}")
        _set_title(step_sizes_ax, "Each step size")
        _set_title(sensitivity_ax, "Every setting")


def _draw_placement(figure: "Figure", results: Results, where: dict[str, Any], criterion: str) -> None:
    """Compare the placements of ρ: two small plots for each learner, above one wide sensitivity plot."""
    learners = results.best(**where)["learner"].unique()
    columns = min(3, len(learners))
    rows = math.ceil(len(learners) / columns)
    height = 2.2 * rows + 5
    figure.set_size_inches(13, height)
    grid = figure.add_gridspec(
        rows + 1,
        2 * columns,
        height_ratios=[1] * rows + [1.9],
        hspace=0.5,
        wspace=0.16,
        left=0.07,
        right=0.935,
        top=1 - 0.95 / height,
        bottom=1.1 / height,
    )
    for index, learner in enumerate(learners):
        row, column = divmod(index, columns)
        curves_ax = figure.add_subplot(grid[row, 2 * column])
        plot_learning_curves(results, curves_ax, criterion=criterion, legend=False, learner=learner, **where)
        title = labels.escape_mathtext(learner)
        if learner in results.borrowed:
            title += " (own rule)"
        _style_small_plot(curves_ax, title, label_y_axis=column == 0)
        _, last_step = curves_ax.get_xlim()
        curves_ax.set_xticks([0, last_step // 2])

        step_sizes_ax = figure.add_subplot(grid[row, 2 * column + 1])
        plot_step_sizes(results, step_sizes_ax, criterion=criterion, legend=False, learner=learner, **where)
        _style_small_plot(step_sizes_ax, "", label_y_axis=False)
    note = "Dotted: least squares with the learner's λ and weighting. Dash-dotted, where drawn: LSTD(0.9)."
    figure.text(0.05, 1 - 0.55 / height, note, fontsize=9, color="0.35")
    plot_sensitivity(results, figure.add_subplot(grid[-1, :]), criterion=criterion, **where)


def _style_small_plot(ax: "Axes", title: str, label_y_axis: bool) -> None:
    ax.tick_params(labelsize=8, labelleft=label_y_axis)
    if not label_y_axis:
        ax.set_ylabel("")
    ax.xaxis.label.set_fontsize(8)
    _set_title(ax, title)


def draw_figure(results: Results, spec: FigureSpec) -> "Figure":
    """Draw one figure, without using pyplot."""
    from matplotlib.figure import Figure

    figure = Figure()
    title = spec.title
    if spec.criterion is None:
        _draw_comparison(figure, results, spec.where)
    else:
        _draw_placement(figure, results, spec.where, spec.criterion)
        title += f", by {labels.CRITERIA[spec.criterion]}"
    if _is_quick_study(results):
        title += " (quick study)"
    figure.suptitle(title, x=0.05, y=1 - 0.2 / figure.get_figheight(), ha="left", fontweight="bold", parse_math=False)
    return figure


def figure_path(folder: Path, spec: FigureSpec, extension: str) -> Path:
    """Return where a figure is kept in a sweep's folder."""
    return folder / "figures" / f"{spec.name}.{extension}"


def write_figures(folder: Path, results: Results) -> list[FigureSpec]:
    """Write every figure as PNG and PDF into the sweep's folder, and return their specs.

    The figures are split into shards, one for each process. The other processes are started as new programs and not by
    `multiprocessing`, so the caller's script needs no `if __name__ == "__main__"` guard.
    """
    (folder / "figures").mkdir(exist_ok=True)
    specs = list(figure_specs(results))
    num_shards = max(1, min(workers.cores(), len(specs) // _MIN_FIGURES_PER_PROCESS))
    program = f"import {__name__} as figures; figures.write_shard_from_argv()"
    processes = {}
    for shard in range(1, num_shards):
        command = [sys.executable, "-c", program, os.fspath(folder), str(shard), str(num_shards)]
        processes[shard] = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    try:
        _write_shard(folder, results, 0, num_shards)
        for shard, process in processes.items():
            if process.wait() != 0:  # repeating the work in this process either succeeds or shows the error
                _write_shard(folder, results, shard, num_shards)
    finally:
        for process in processes.values():
            process.kill()
            process.wait()
    return specs


def _write_shard(folder: Path, results: Results, shard: int, num_shards: int) -> None:
    for spec in list(figure_specs(results))[shard::num_shards]:
        figure = draw_figure(results, spec)
        for extension in ("png", "pdf"):
            with atomic_files.atomic(figure_path(folder, spec, extension)) as file:
                figure.savefig(file, format=extension, dpi=110)


def write_shard_from_argv() -> None:
    """Write the shard that the command line names. This is all that a process started by `write_figures` does."""
    _, folder, shard, num_shards = sys.argv
    _write_shard(Path(folder), load_results(Path(folder)), int(shard), int(num_shards))
