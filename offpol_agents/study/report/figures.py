"""Which figures a folder of results gets, and how each is laid out."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from offpol_agents.study.report import labels
from offpol_agents.study.report.plots import plot_learning_curves, plot_sensitivity, plot_step_sizes
from offpol_agents.study.sweeps import paper, workers
from offpol_agents.study.sweeps.results import CRITERIA, Results, select, trace_parameter
from offpol_agents.study.sweeps.store import load_results
from offpol_agents.system import atomic_files

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FigureSpec(NamedTuple):
    name: str  # of its files
    title: str
    where: dict[str, Any]
    criterion: str | None = None  # set for the ρ-placement layout, which has a panel for each learner


def plates(results: Results) -> Iterator[FigureSpec]:
    titles = {e["name"]: labels.task_title(e) for e in results.manifest["request"]["experiments"]}
    for experiment, best in results.best().groupby("experiment", sort=False):
        task, traces = titles[experiment], sorted(set(trace_parameter(best)))
        corrections = list(best["correction"].dropna().unique())
        if experiment in paper.SIDE_EXPERIMENTS or (len(traces) > 2 and len(best) <= 12):
            title = paper.SIDE_EXPERIMENTS.get(experiment, "Every λ")
            yield FigureSpec(experiment, f"{task}: {title}", {"experiment": experiment})
            continue
        for lam in traces:
            where, suffix = {"experiment": experiment, "lam": lam}, f"lambda{lam}".removesuffix(".0")
            learners = list(select(best, lam=lam)["learner"].unique())
            # A user's rule may have no placement of ρ, and that is not "partial".
            usual = {"correction": ["full", float("nan")]} if len(corrections) > 1 else {}
            brief = lam > 0 and results.manifest["request"]["kind"] == "quick study"  # drawing is most of its time
            shown: set[str] = set()
            for name, title, members in paper.COMPARISONS:
                present = [member for member in members if member in learners and member not in results.borrowed]
                if set(members) - {"AltLifeTD"} <= set(present):
                    shown.update(present)
                    chosen = {**where, **usual, "learner": present}
                    if not brief or name in ("corrections", "bootstrapping"):
                        yield FigureSpec(f"{experiment}-{name}-{suffix}", f"{task}: {title}, λ = {lam:g}", chosen)
            if not shown.issuperset(learners):
                yield FigureSpec(f"{experiment}-all-{suffix}", f"{task}: λ = {lam:g}", {**where, **usual})
            for criterion in CRITERIA if len(corrections) > 1 and not brief else ():
                title = f"{task}: full (solid) and partial (dashed) correction; λ = {lam:g}"
                yield FigureSpec(f"{experiment}-placement-{suffix}-{criterion}", title, where, criterion)


def _title(ax: "Axes", text: str) -> None:
    ax.set_title(text, loc="left", fontsize=10, y=1)  # without y, each drawing measures every label to find room


def _comparison(figure: "Figure", results: Results, plate: FigureSpec) -> None:
    extra = max(0, len(results.best(**plate.where)) - 5)
    figure.set_size_inches(13 + 0.35 * extra, 7.8)
    margins = {"left": 0.05, "right": 0.935, "top": 0.89, "bottom": 0.11, "hspace": 0.5, "wspace": 0.2}
    grid = figure.subplots(2, 3, gridspec_kw=margins, width_ratios=[1.1, 1, 0.85 + 0.1 * extra])
    for (curves, sizes, sensitivity), criterion in zip(grid, CRITERIA, strict=True):
        plot_learning_curves(results, curves, criterion=criterion, **plate.where)
        plot_step_sizes(results, sizes, criterion=criterion, **plate.where).get_legend().remove()  # type: ignore[union-attr]
        plot_sensitivity(results, sensitivity, criterion=criterion, **plate.where)
        titles = (f"Best setting by {labels.CRITERIA[criterion]}", "Each step size", "Every setting")
        for ax, title in zip((curves, sizes, sensitivity), titles, strict=True):
            _title(ax, title)


def _placement(figure: "Figure", results: Results, plate: FigureSpec, criterion: str) -> None:
    learners = results.best(**plate.where)["learner"].unique()
    columns = min(3, len(learners))
    rows = -(-len(learners) // columns)
    height = 2.2 * rows + 5
    figure.set_size_inches(13, height)
    margins: Any = {"left": 0.07, "right": 0.935, "top": 1 - 0.95 / height, "bottom": 1.1 / height}
    grid = figure.add_gridspec(
        rows + 1, 2 * columns, height_ratios=[1] * rows + [1.9], hspace=0.5, wspace=0.16, **margins
    )
    for index, learner in enumerate(learners):
        row, column = divmod(index, columns)
        for offset, plot in enumerate((plot_learning_curves, plot_step_sizes)):
            ax = figure.add_subplot(grid[row, 2 * column + offset])
            plot(results, ax, criterion=criterion, legend=False, learner=learner, **plate.where)
            ax.tick_params(labelsize=8, labelleft=column + offset == 0)
            ax.set_ylabel(ax.get_ylabel() if column + offset == 0 else "")
            ax.xaxis.label.set_fontsize(8)
            _title(ax, "" if offset else labels.literal(learner) + " (own rule)" * (learner in results.borrowed))
            if not offset:
                ax.set_xticks([0, ax.get_xlim()[1] // 2])
    key = "Dotted: least squares with the learner's λ and weighting. Dash-dotted, where drawn: LSTD(0.9)."
    figure.text(0.05, 1 - 0.55 / height, key, fontsize=9, color="0.35")
    plot_sensitivity(results, figure.add_subplot(grid[-1, :]), criterion=criterion, **plate.where)


def draw(results: Results, plate: FigureSpec) -> "Figure":
    from matplotlib.figure import Figure

    figure, title = Figure(), plate.title
    if plate.criterion is None:
        _comparison(figure, results, plate)
    else:
        _placement(figure, results, plate, plate.criterion)
        title += f", by {labels.CRITERIA[plate.criterion]}"
    title += " (quick study)" * (results.manifest["request"]["kind"] == "quick study")
    figure.suptitle(title, x=0.05, y=1 - 0.2 / figure.get_figheight(), ha="left", fontweight="bold", parse_math=False)
    return figure


def _write_share(folder: Path, results: Results, share: int, shares: int) -> None:
    for plate in list(plates(results))[share::shares]:
        figure = draw(results, plate)
        for kind in ("png", "pdf"):
            with atomic_files.atomic(folder / "figures" / f"{plate.name}.{kind}") as file:
                figure.savefig(file, format=kind, dpi=110)


def write_figures(folder: Path, results: Results) -> list[FigureSpec]:
    """Write each plate as PNG and PDF. Helpers are new programs, so the caller's script needs no main guard."""
    (folder / "figures").mkdir(exist_ok=True)
    found = list(plates(results))
    shares = max(1, min(workers.cores(), len(found) // 4))
    program = f"import {__name__} as figures; figures.write_share_from_arguments()"
    commands = [[sys.executable, "-c", program, os.fspath(folder), str(i), str(shares)] for i in range(1, shares)]
    helpers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]
    try:
        _write_share(folder, results, 0, shares)
        for share, helper in enumerate(helpers, 1):
            if helper.wait():  # doing it here either works or shows the error
                _write_share(folder, results, share, shares)
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()
    return found


def write_share_from_arguments() -> None:
    folder = Path(sys.argv[1])
    _write_share(folder, load_results(folder), int(sys.argv[2]), int(sys.argv[3]))
