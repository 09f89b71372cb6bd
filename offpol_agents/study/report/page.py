"""The report: one HTML page that needs no other file."""

import os
from pathlib import Path
from typing import Any

from offpol_agents.study.report import cells, labels, verdicts
from offpol_agents.study.report.figures import FigureSpec, write_figures
from offpol_agents.study.sweeps import paper
from offpol_agents.study.sweeps.results import CRITERIA, SERIES, Results
from offpol_agents.study.sweeps.rollouts.source import METRIC
from offpol_agents.study.sweeps.store import load_results
from offpol_agents.system import atomic_files, html_page
from offpol_agents.system.html_page import escape

_NOISY = 0.5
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


def _ranking(results: Results, experiment: str) -> str:
    final, auc = (results.best(criterion, experiment=experiment) for criterion in CRITERIA)
    fastest = {tuple(row[SERIES].fillna("")): row for _, row in auc.iterrows()}
    rows = []
    for rank, index in enumerate(sorted(final.index, key=lambda index: results.rerun(index)["final"]), 1):
        row = final.loc[index]
        shown = [str(rank), cells.name(results, row)]
        for criterion, best in zip(CRITERIA, (row, fastest[tuple(row[SERIES].fillna(""))]), strict=True):
            setting = f"<span>{escape(labels.setting(best))}</span>"
            shown += [
                setting,
                cells.score(best, criterion),
                f"<b>{cells.score(results.rerun(best.name), criterion)}</b>",
            ]
        rows.append(shown)
    header = ["Rank", "Learner", "Best for final error", "On its own seeds", "On fresh seeds"]
    return html_page.table([*header, "Best for area", "On its own seeds", "On fresh seeds"], rows) if rows else ""


def _noise(results: Results, experiment: dict[str, Any]) -> str:
    rows = results.summary[results.summary["experiment"] == experiment["name"]]
    noise, share = rows["rollout_noise"].iloc[0], rows["sample_noise"].iloc[0]
    sizes = experiment["rollouts"]
    text = (
        f"<p>The error is measured once in each bin of steps, against the mean return of {sizes['taken']:,} rollouts "
        f"from each of {sizes['states']:,} of the behaviour's states. The noise of those rollouts is "
        f"{cells.number(noise)}: the true values would score about that, and it adds to every error in squares. "
        f"Another sample of states would move the initial error by about {share:.1%}, and later errors perhaps by "
        "more. All runs share the sample, so ± includes neither.</p>"
    )
    if noise > _NOISY * rows["final"].min():
        text += (
            '<p class="notice">The noise of the rollouts is over half of the best final error, so it hides '
            "differences among the best settings. Ask for more with <code>RolloutError(rollouts=...)</code>.</p>"
        )
    return text


def _section(folder: Path, results: Results, experiment: dict[str, Any], plates: list[FigureSpec]) -> tuple[str, str]:
    name, runs = experiment["name"], experiment["runs"]
    title = labels.task_title(experiment)
    title = escape(f"{title}: {paper.SIDE_EXPERIMENTS[name]}" if name in paper.SIDE_EXPERIMENTS else title)
    arguments = "".join(f", {key} = {value!s:.60}" for key, value in experiment["env_args"].items())
    if experiment["time_limit"] and "max_episode_steps" not in experiment["env_args"]:
        arguments += f", max_episode_steps = {experiment['time_limit']}"
    baselines = results.baselines[results.baselines["experiment"] == name]
    solved = "; ".join(f"{cells.name(results, row)} {cells.score(row, 'final')}" for _, row in baselines.iterrows())
    parts = [
        f'<h2 id="{escape(name)}">{title}</h2>',
        f"<p>{(results.summary['experiment'] == name).sum():,} settings, {runs:,} runs of {experiment['steps']:,} "
        f"steps, scored by {labels.METRICS[experiment['metric']]}{escape(arguments)}. Settings are chosen on seeds "
        f"0 to {runs - 1} and rerun on seeds {runs} to {2 * runs - 1}. The rank is by final error on the latter.</p>",
        _noise(results, experiment) if experiment["metric"] == METRIC else "",
        _ranking(results, name),
        f"<p>Least squares, at the end of a run: {solved}.</p>" * bool(solved),
    ]
    for plate in plates:
        if plate.where["experiment"] == name:
            parts.append(html_page.picture((folder / "figures" / f"{plate.name}.png").read_bytes(), plate.title))
    return f'<a href="#{escape(name)}">{title}</a>', "\n".join(parts)


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write `figures/` and `report.html` into a finished sweep's folder, and return the page's path."""
    folder, results = Path(folder), load_results(folder)
    plates, request = write_figures(folder, results), results.manifest["request"]
    links, sections = zip(*(_section(folder, results, e, plates) for e in request["experiments"]), strict=True)
    title = "Off-policy prediction: " + request["kind"]
    body = f"""<h1>{escape(title)}</h1>
{f'<p class="notice">{escape(paper.QUICK)} It is smaller than the paper.</p>' * (request["kind"] == "quick study")}
<p>Computed by offpol-gym {escape(results.manifest["package_version"])}. The paper is Ghiassian, Patterson, White,
Sutton and White, <cite>Online Off-policy Prediction</cite> (2018). The final error is the mean over the last 1% of
steps, and the area is the mean over all of them. ± and shaded bands are one standard error. The best of many
settings is flattered by the runs that chose it, so each is also scored on fresh seeds. At λ = 0, TreeBackup,
VTrace and ABTD are all TD, so their curves coincide.</p>
<nav><a href="#claims">The paper's claims</a>{"".join(links)}</nav>
<h2 id="claims">The paper's claims</h2>
{verdicts.section(results)}
{"".join(sections)}
"""
    with atomic_files.atomic(folder / "report.html") as file:
        file.write(html_page.page(title, _STYLE, body).encode())
    return folder / "report.html"
