"""The report of a sweep: one HTML page that needs no other file."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from offpol_agents.study.report import labels, markup, verdicts
from offpol_agents.study.report.figures import FigureSpec, figure_path, write_figures
from offpol_agents.study.sweeps import paper
from offpol_agents.study.sweeps.results import SERIES_COLUMNS, Results
from offpol_agents.study.sweeps.rollouts.rollout_source import ROLLOUT_METRIC
from offpol_agents.study.sweeps.store import load_results
from offpol_agents.system import atomic_files, html_page
from offpol_agents.system.html_page import escape

_MAX_NOISE_SHARE = 0.5  # rollouts whose noise is more than this share of the best final error get a notice
_STYLE = """
body { max-width: 1180px; } h2 { margin-top: 3rem; border-bottom: 2px solid #e4e7eb; } p { max-width: 52rem; }
nav a { margin-right: 1.2rem; display: inline-block; } a { color: #0b62a4; } small { color: #616e7c; }
table { font-size: 14px; } td > span { white-space: nowrap; } img { width: 100%; margin: 1.5rem 0 0; }
details { margin: .5rem 0; } summary { cursor: pointer; }
.verdict { padding: .1rem .5rem; border-radius: 1rem; font-weight: 600; }
.holds { background: #d5ecf9; color: #064b73; } .does { background: #fde0cc; color: #8a3000; }
.undecided { background: #e9ebee; color: #46505a; }
.notice { background: #fff6dd; padding: .6rem 1rem; border-left: 4px solid #e69f00; }
i.dot { display: inline-block; width: .7em; height: .7em; border-radius: 50%; margin-right: .45em; }
"""


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write the report of a finished sweep or study into its folder.

    The report is `report.html`, one page with the verdicts on the paper's claims, a ranking of the learners, and the
    figures. Each figure is also written to `figures/`, as PNG and as PDF.

    Args:
        folder: the `out` folder of `sweep` or `run_study`.

    Returns:
        The path of `report.html`.

    Raises:
        ValueError: if the folder does not hold a finished sweep.
    """
    results = load_results(folder)
    folder = Path(folder)
    figure_specs = write_figures(folder, results)
    request = results.manifest["request"]
    experiments = request["experiments"]
    title = "Off-policy prediction: " + request["kind"]
    quick_notice = ""
    if request["kind"] == "quick study":
        quick_notice = markup.notice(f"{escape(paper.QUICK_STUDY_NOTE)} It is smaller than the paper.")
    links = [f'<a href="#{escape(experiment["name"])}">{_title(experiment)}</a>' for experiment in experiments]
    sections = [_experiment_section(folder, results, experiment, figure_specs) for experiment in experiments]
    body = f"""<h1>{escape(title)}</h1>
{quick_notice}
<p>Computed by offpol-gym {escape(results.manifest["package_version"])}. The paper is Ghiassian, Patterson, White,
Sutton and White, <cite>Online Off-policy Prediction</cite> (2018). The final error is the mean over the last 1% of
steps, and the area is the mean over all of them. ± and shaded bands are one standard error. The best of many
settings is flattered by the runs that chose it, so each is also scored on fresh seeds. At λ = 0, TreeBackup,
VTrace and ABTD are all TD, so their curves coincide.</p>
<nav><a href="#claims">The paper's claims</a>{"".join(links)}</nav>
<h2 id="claims">The paper's claims</h2>
{verdicts.claims_section(results)}
{"".join(sections)}
"""
    path = folder / "report.html"
    with atomic_files.atomic(path) as file:
        file.write(html_page.page(title, _STYLE, body).encode())
    return path


def _title(experiment: dict[str, Any]) -> str:
    """Return the heading of one of the manifest's experiments, as HTML."""
    title = labels.task_title(experiment)
    if experiment["name"] in paper.SIDE_EXPERIMENTS:
        title += f": {paper.SIDE_EXPERIMENTS[experiment['name']]}"
    return escape(title)


def _experiment_section(
    folder: Path, results: Results, experiment: dict[str, Any], figure_specs: list[FigureSpec]
) -> str:
    name = experiment["name"]
    parts = [
        f'<h2 id="{escape(name)}">{_title(experiment)}</h2>',
        _description(results, experiment),
        _rollout_noise(results, experiment) if experiment["metric"] == ROLLOUT_METRIC else "",
        _ranking(results, name),
        _least_squares(results, name),
    ]
    for spec in figure_specs:
        if spec.where["experiment"] == name:
            parts.append(html_page.picture(figure_path(folder, spec, "png").read_bytes(), spec.title))
    return "\n".join(parts)


def _description(results: Results, experiment: dict[str, Any]) -> str:
    """Say how large an experiment was, and which seeds it used."""
    num_settings = (results.summary["experiment"] == experiment["name"]).sum()
    runs = experiment["runs"]
    env_args = "".join(f", {key} = {value!s:.60}" for key, value in experiment["env_args"].items())
    if experiment["time_limit"] and "max_episode_steps" not in experiment["env_args"]:
        env_args += f", max_episode_steps = {experiment['time_limit']}"
    return (
        f"<p>{num_settings:,} settings, {runs:,} runs of {experiment['steps']:,} "
        f"steps, scored by {labels.METRICS[experiment['metric']]}{escape(env_args)}. Settings are chosen on seeds "
        f"0 to {runs - 1} and rerun on seeds {runs} to {2 * runs - 1}. The rank is by final error on the latter.</p>"
    )


def _rollout_noise(results: Results, experiment: dict[str, Any]) -> str:
    """Say how precise the errors are, for an experiment that was scored against Monte Carlo returns."""
    rows = results.summary[results.summary["experiment"] == experiment["name"]]
    rollout_noise = rows["rollout_noise"].iloc[0]
    sample_noise = rows["sample_noise"].iloc[0]
    sizes = experiment["rollouts"]
    html = (
        f"<p>The error is measured once in each bin of steps, against the mean return of {sizes['taken']:,} rollouts "
        f"from each of {sizes['states']:,} of the behaviour's states. The noise of those rollouts is "
        f"{markup.number(rollout_noise)}: the true values would score about that, and it adds to every error in "
        f"squares. Another sample of states would move the initial error by about {sample_noise:.1%}, and later errors "
        "perhaps by more. All runs share the sample, so ± includes neither.</p>"
    )
    if rollout_noise > _MAX_NOISE_SHARE * rows["final"].min():
        html += markup.notice(
            "The noise of the rollouts is over half of the best final error, so it hides differences among the best "
            "settings. Ask for more with <code>RolloutError(rollouts=...)</code>."
        )
    return html


def _ranking(results: Results, experiment_name: str) -> str:
    """Tabulate each series' best setting by either criterion, in order of the final error on fresh seeds."""

    def series_key(row: pd.Series) -> tuple[object, ...]:
        return tuple(row[SERIES_COLUMNS].fillna(""))  # NaN would not equal itself

    def setting_cells(row: pd.Series, criterion: str) -> list[str]:
        return [
            markup.no_wrap(escape(labels.setting(row))),
            markup.score(row, criterion),
            f"<b>{markup.score(results.rerun(row.name), criterion)}</b>",
        ]

    best_by_final = [row for _, row in results.best("final", experiment=experiment_name).iterrows()]
    if not best_by_final:
        return ""
    best_by_final.sort(key=lambda row: results.rerun(row.name)["final"])
    best_by_auc = {series_key(row): row for _, row in results.best("auc", experiment=experiment_name).iterrows()}
    rows = [
        [
            str(rank),
            markup.series_name(results, row),
            *setting_cells(row, "final"),
            *setting_cells(best_by_auc[series_key(row)], "auc"),
        ]
        for rank, row in enumerate(best_by_final, 1)
    ]
    score_headers = ["On its own seeds", "On fresh seeds"]
    header = ["Rank", "Learner", "Best for final error", *score_headers, "Best for area", *score_headers]
    return html_page.table(header, rows)


def _least_squares(results: Results, experiment_name: str) -> str:
    baselines = results.baselines[results.baselines["experiment"] == experiment_name]
    if baselines.empty:
        return ""
    scores = [f"{markup.series_name(results, row)} {markup.score(row, 'final')}" for _, row in baselines.iterrows()]
    return f"<p>Least squares, at the end of a run: {'; '.join(scores)}.</p>"
