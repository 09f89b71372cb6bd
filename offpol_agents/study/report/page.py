"""The report: one HTML page that needs no other file."""

import base64
import html
import math
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from offpol_agents.core import files
from offpol_agents.study.report import claims, labels
from offpol_agents.study.report.figures import Plate, write_figures
from offpol_agents.study.sweeps import paper
from offpol_agents.study.sweeps.results import CRITERIA, SERIES, Results, is_least_squares
from offpol_agents.study.sweeps.rollouts.source import METRIC
from offpol_agents.study.sweeps.store import load_results
from offpol_gym.rendering.names import printable

_NOISY = 0.5
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff; max-width: 1180px;
       margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 3rem; border-bottom: 2px solid #e4e7eb; } p { max-width: 52rem; }
nav a { margin-right: 1.2rem; display: inline-block; } a { color: #0b62a4; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; width: 100%; font-size: 14px; }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #e4e7eb; }
th { background: #f5f7fa; vertical-align: bottom; } td { font-variant-numeric: tabular-nums; }
td > span { white-space: nowrap; } img { width: 100%; margin: 1.5rem 0 0; }
.verdict { padding: .1rem .5rem; border-radius: 1rem; font-weight: 600; }
.holds { background: #d5ecf9; color: #064b73; } .does { background: #fde0cc; color: #8a3000; }
.undecided { background: #e9ebee; color: #46505a; }
.notice { background: #fff6dd; padding: .6rem 1rem; border-left: 4px solid #e69f00; }
i.dot { display: inline-block; width: .7em; height: .7em; border-radius: 50%; margin-right: .45em; }
"""


def escape(text: str) -> str:
    return html.escape(printable(text))


def _number(value: float) -> str:
    return (
        "∞"
        if math.isinf(value)
        else (f"{value:.3f}" if 0.01 <= abs(value) < 1000 else f"{value:.2g}").replace("-", "−")
    )


def _score(row: Any, criterion: str) -> str:
    if row["diverged"] > 0:
        cause = "had no solution" if is_least_squares(row) else "diverged"
        return f"<span>∞ ({row['diverged']:.1%} {cause})</span>"
    stderr = row[f"{criterion}_stderr"]
    spread = "" if math.isnan(stderr) else f" ± {stderr:.3f}" if 5e-4 <= stderr < 1000 else f" ± {stderr:.1g}"
    return f"<span>{_number(row[criterion])}{spread}</span>"


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """Cells are HTML already."""
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>\n" for row in rows)
    return f'<div class="scroll"><table><tr>{head}</tr>\n{body}</table></div>'


def _name(results: Results, row: Any) -> str:
    dot = f'<i class="dot" style="background:{labels.color(row["learner"])}"></i>'
    return f"<span>{dot}{escape(labels.series(results, row))}</span>"


def _claims(results: Results) -> str:
    found = claims.findings(results)
    if not found:
        return "<p>None of the paper's claims is about these learners and tasks, run as the paper ran them.</p>"
    rows = []
    for claim, figures, (low, high), interval, verdict in found:
        tested = "mean" if len(figures) == 1 else "difference"
        rows.append(
            [
                f"<span>{escape(labels.task_name(claim.env))}</span>",
                escape(claim.text),
                "<br>".join(f"<span>{escape(name)}: {_number(mean)}</span>" for name, mean in figures),
                f"<span>{tested} "
                + ("below 0" if math.isinf(low) else f"in [{_number(low)}, {_number(high)}]")
                + "</span>",
                f"<span>[{', '.join(map(_number, interval))}]</span>" if interval else "none",
                f'<span class="verdict {verdict.split()[0]}">{verdict}</span>',
            ]
        )
    tally = Counter(finding.verdict for finding in found)
    caveat = (
        ""
        if results.manifest["request"]["kind"] == "study"
        else (
            '<p class="notice">These verdicts rest on the settings, runs and steps of this folder, which may be fewer '
            "than the paper's. <code>offpol study</code> runs all of the paper's.</p>"
        )
    )
    return (
        f"{caveat}<p>Of {len(found)} claims, {tally[claims.HOLDS]} hold, {tally[claims.FAILS]} do not, and "
        f"{tally[claims.UNDECIDED]} are undecided. Each is judged on the fresh seeds, by a 95% bootstrap interval "
        "over paired runs. It holds if the whole interval is in the range that it asserts, and does not hold if the "
        f"whole interval is outside. “Alike” and “about” mean within {claims.TOLERANCE:.0%}; “faster” compares areas "
        f"under the curve. A diverged run, or fewer than {claims.MIN_RUNS} runs, gives no interval. Intervals are "
        "not widened for the number of claims.</p>"
    ) + _table(["Task", "Claim", "Our figures", "It asserts", "95% interval", "Verdict"], rows)


def _ranking(results: Results, experiment: str) -> str:
    final, auc = (results.best(criterion, experiment=experiment) for criterion in CRITERIA)
    fastest = {tuple(row[SERIES].fillna("")): row for _, row in auc.iterrows()}
    rows = []
    for rank, index in enumerate(sorted(final.index, key=lambda index: results.rerun(index)["final"]), 1):
        row = final.loc[index]
        cells = [str(rank), _name(results, row)]
        for criterion, best in zip(CRITERIA, (row, fastest[tuple(row[SERIES].fillna(""))]), strict=True):
            setting = f"<span>{escape(labels.setting(best))}</span>"
            cells += [setting, _score(best, criterion), f"<b>{_score(results.rerun(best.name), criterion)}</b>"]
        rows.append(cells)
    header = ["Rank", "Learner", "Best for final error", "On its own seeds", "On fresh seeds"]
    return _table([*header, "Best for area", "On its own seeds", "On fresh seeds"], rows) if rows else ""


def _noise(results: Results, experiment: dict[str, Any]) -> str:
    rows = results.summary[results.summary["experiment"] == experiment["name"]]
    noise, share = rows["rollout_noise"].iloc[0], rows["sample_noise"].iloc[0]
    sizes = experiment["rollouts"]
    text = (
        f"<p>The error is measured once in each bin of steps, against the mean return of {sizes['taken']:,} rollouts "
        f"from each of {sizes['states']:,} of the behaviour's states. The noise of those rollouts is "
        f"{_number(noise)}: the true values would score about that, and it adds to every error in squares. Another "
        f"sample of states would move the initial error by about {share:.1%}, and later errors perhaps by more. "
        "All runs share the sample, so ± includes neither.</p>"
    )
    if noise > _NOISY * rows["final"].min():
        text += (
            '<p class="notice">The noise of the rollouts is over half of the best final error, so it hides '
            "differences among the best settings. Ask for more with <code>RolloutError(rollouts=...)</code>.</p>"
        )
    return text


def _section(folder: Path, results: Results, experiment: dict[str, Any], plates: list[Plate]) -> tuple[str, str]:
    name, runs = experiment["name"], experiment["runs"]
    title = labels.task_title(experiment)
    title = escape(f"{paper.SIDE_EXPERIMENTS[name]} ({title})" if name in paper.SIDE_EXPERIMENTS else title)
    arguments = "".join(f", {key} = {value!s:.60}" for key, value in experiment["env_args"].items())
    if experiment["time_limit"] and "max_episode_steps" not in experiment["env_args"]:
        arguments += f", max_episode_steps = {experiment['time_limit']}"
    baselines = results.baselines[results.baselines["experiment"] == name]
    solved = "; ".join(f"{_name(results, row)} {_score(row, 'final')}" for _, row in baselines.iterrows())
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
            data = base64.b64encode((folder / "figures" / f"{plate.name}.png").read_bytes()).decode()
            parts.append(f'<img alt="{escape(plate.title)}" src="data:image/png;base64,{data}">')
    return f'<a href="#{escape(name)}">{title}</a>', "\n".join(parts)


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write `figures/` and `report.html` into a finished sweep's folder, and return the page's path."""
    folder, results = Path(folder), load_results(folder)
    plates, request = write_figures(folder, results), results.manifest["request"]
    links, sections = zip(*(_section(folder, results, e, plates) for e in request["experiments"]), strict=True)
    title = "Off-policy prediction: " + escape(request["kind"])
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><link rel="icon" href="data:,"><style>{_STYLE}</style></head><body>
<h1>{title}</h1>
{f'<p class="notice">{escape(paper.QUICK)} It is smaller than the paper.</p>' * (request["kind"] == "quick study")}
<p>Computed by offpol-gym {escape(results.manifest["package_version"])}. The paper is Ghiassian, Patterson, White,
Sutton and White, <cite>Online Off-policy Prediction</cite> (2018). The final error is the mean over the last 1% of
steps, and the area is the mean over all of them. ± and shaded bands are one standard error. The best of many
settings is flattered by the runs that chose it, so each is also scored on fresh seeds. At λ = 0, TreeBackup,
VTrace and ABTD are all TD, so their curves coincide.</p>
<nav><a href="#claims">The paper's claims</a>{"".join(links)}</nav>
<h2 id="claims">The paper's claims</h2>
{_claims(results)}
{"".join(sections)}
</body></html>
"""
    with files.atomic(folder / "report.html") as file:
        file.write(page.encode())
    return folder / "report.html"
