"""The report's part on the paper's claims."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from offpol_agents.study.report import cells, labels
from offpol_agents.study.report.claims import Finding, catalog, findings, intervals
from offpol_agents.study.report.claims import language as say
from offpol_agents.study.report.claims.evidence import SEE_RETREATS
from offpol_agents.study.report.claims.unjudged import UNJUDGED
from offpol_agents.study.sweeps import paper
from offpol_agents.study.sweeps.results import Results, select
from offpol_agents.system.html_page import escape, table

_VERDICTS = (intervals.HOLDS, intervals.FAILS, intervals.UNDECIDED)
_SHARES = (say.LOST, say.GOOD)
_WHOLE = (say.GOOD_ALPHAS, say.WORKING_ALPHAS, say.BEST_ALPHA, say.BEST_BETA)
_WITHIN = f"{say.TOLERANCE:.0%}"
_TERMS = (
    (
        "ends; learns faster",
        "The final error; the area under the curve. That is the paper's measure of speed, although by it a learner "
        "that drops early and levels off high can count as slow.",
    ),
    ("varies over runs", "The variance of the final error."),
    (
        "alike, about",
        f"Within {_WITHIN}. Counts of step sizes may differ by one, and shares of settings by "
        f"{100 * (say.LOST.margin or 0):g} points. The paper's “slightly” and “clearly” both give only a direction.",
    ),
    (
        "diverges",
        f"The setting is off the plots' scale: its mean error is at least {labels.TOP:g} times the initial error. The "
        "paper's percentages also count settings above a cutoff, which it does not give.",
    ),
    ("sensitive to α", f"Fewer step sizes come within {_WITHIN} of the learner's best, each with its best η or β."),
    ("sensitive to its parameters", f"A smaller share of all settings comes within {_WITHIN} of the learner's best."),
    ("learns at a step size", f"With its best η or β, it takes at least {_WITHIN} off the initial error."),
)


def _amount(quantity: say.Quantity, value: float) -> str:
    if quantity in _SHARES:
        return f"{value:.1%}".replace("-", "−")
    return f"{value:g}".replace("-", "−") if quantity in _WHOLE else cells.number(value)


def _asserted(claim: say.Claim) -> str:
    tested = "value" if len(claim.picks) == 1 else "ratio" if claim.is_ratio else "difference"
    quantity = claim.measure.quantity
    low, high = (_amount(quantity, end) if quantity in _SHARES else f"{end:.3g}" for end in claim.allowed)
    if math.isinf(claim.allowed[0]):
        return f"{tested} below {high}"
    return f"{tested} above {low}" if math.isinf(claim.allowed[1]) else f"{tested} in ({low}, {high})".replace("-", "−")


def _badge(verdict: str) -> str:
    return f'<span class="verdict {verdict.split()[0]}">{verdict}</span>'


def _figures(finding: Finding) -> str:
    quantity = finding.claim.measure.quantity
    return "<br>".join(f"<span>{escape(name)}: {_amount(quantity, value)}</span>" for name, value in finding.figures)


def _statement(claim: say.Claim) -> list[str]:
    """Where the paper says it, on which task, and what."""
    quantity, tuned = claim.measure
    how = f"{quantity.name}, {'tuned for' if quantity in say.OF_RUNS else 'by'} {labels.CRITERIA[tuned]}"
    how += ", at η = 2.56" * (claim.experiment == paper.FIXED_ETA)
    sources = "<br>".join(f"<span>{escape(source)}</span>" for source in catalog.cited()[claim][1])
    return [sources, escape(labels.task_name(claim.env)), f"{escape(claim.text)}<br><small>{escape(how)}</small>"]


def _row(finding: Finding) -> list[str]:
    ends = [_amount(finding.claim.measure.quantity, end) for end in finding.interval or ()]
    interval = f"<span>[{', '.join(ends)}]</span>" if ends else "none"
    asserted = f"<span>{_asserted(finding.claim)}</span>"
    return [
        *_statement(finding.claim),
        _figures(finding),
        asserted,
        interval,
        str(finding.runs),
        _badge(finding.verdict),
    ]


def _counts(found: Iterable[Finding]) -> list[int]:
    tally = Counter(finding.verdict for finding in found)
    return [tally[verdict] for verdict in _VERDICTS]


def _tally(found: Sequence[Finding]) -> str:
    return "{} hold, {} do not, and {} are undecided".format(*_counts(found))


def _method(results: Results) -> str:
    looks, level = results.manifest["request"].get("looks", [1]), f"{1 - intervals.RISK:.0%}"
    text = (
        f"A claim holds if its whole {level} interval is in the range that it asserts, and does not hold if the whole "
        "interval is outside. A claim about best settings is judged on fresh seeds, by a studentised bootstrap over "
        "paired runs. "
    )
    if len(looks) > 1:
        text += (
            f"While it is undecided its settings get more runs, up to {looks[-1]} times as many. The {len(looks)} "
            f"looks were fixed in advance and split the {intervals.RISK:.0%} risk equally, so it covers them all. "
        )
    return (
        f"<p>{text}A claim about a whole grid is judged by resampling the sweep's own runs, which is rougher, and gets "
        f"no more. A best setting with a diverged run, or fewer than {intervals.MIN_RUNS} runs, gives no interval. "
        "No interval can allow for a rare huge error that the runs have not met, and the high-variance task has such "
        "errors. Intervals are not widened for the number of claims, and many claims rest on the same runs. "
        "Where the paper says two things that conflict, both are judged.</p>" + table(["The words", "Mean"], _TERMS)
    )


def _notices(results: Results) -> str:
    request, notices = results.manifest["request"], []
    if request["kind"] != "study":
        notices.append(
            "These verdicts rest on the settings, runs and steps of this folder, which may be fewer than the paper's. "
            "<code>offpol study</code> runs all of the paper's."
        )
    collisions = [e for e in request["experiments"] if e["env"] == paper.COLLISION and labels.is_built_in(e)]
    if not all(map(labels.is_papers, collisions)):
        notices.append(
            "In this folder a retreat ends Collision's episode, and in the paper it does not. That changes what "
            f"{' and '.join(SEE_RETREATS)} learn, so their claims on Collision are left out. The paper's task is "
            '<code>retreat="continue"</code>.'
        )
    return "".join(f'<p class="notice">{notice}</p>' for notice in notices)


def _topics(found: Sequence[Finding]) -> str:
    topics: dict[str, list[Finding]] = {}
    for finding in sorted(found, key=lambda finding: list(paper.TASKS).index(finding.claim.env)):
        topics.setdefault(catalog.cited()[finding.claim][0], []).append(finding)
    header = ["Where", "Task", "Claim", "Our figures", "It asserts", "Interval", "Runs", "Verdict"]
    return "\n".join(
        f"<details><summary><b>{escape(topic)}</b>: {_tally(own)}</summary>{table(header, map(_row, own))}</details>"
        for topic, own in topics.items()
    )


def _best_under(results: Results, experiment: str, learner: str) -> list[str]:
    [(index, row)] = select(results.best(experiment=experiment, learner=learner, lam=0), correction="full").iterrows()
    setting = f"α = {labels.step_size(row['alpha'])}, α_h = {row['eta'] * row['alpha']:.3g}"
    return [f"<span>{setting}</span>", cells.score(results.rerun(index), "final")]


def _readings(results: Results, found: Sequence[Finding]) -> str:
    pairs = [(finding, finding.other_reading) for finding in found if finding.other_reading]
    if not pairs:
        return ""
    ran = set(results.summary["experiment"])
    bests = [
        [labels.task_name(env), f"{learner}(0)"]
        + [cell for names in (paper.MAIN, paper.ALPHA_H) for cell in _best_under(results, names[env], learner)]
        for env in paper.TASKS
        if {paper.MAIN[env], paper.ALPHA_H[env]} <= ran
        for learner in paper.PROXIMAL
    ]
    rows = [
        [*_statement(first.claim), _figures(first), _badge(first.verdict), _figures(other), _badge(other.verdict)]
        for first, other in pairs
    ]
    as_eta, as_alpha_h = (_tally([pair[side] for pair in pairs]) for side in (0, 1))
    return (
        '<h3 id="readings">Two readings of the second step size</h3>'
        "<p>The paper's table of parameters gives 0.01·4ᵏ as α_h itself, but its text uses one of those values, 2.56, "
        "as η = α_h / α. Everything above reads them as η. Here are the proximal comparison's best settings at λ = 0 "
        "under each reading, with their final errors on fresh seeds.</p>"
        + table(["Task", "Learner", "Best, read as η", "Final error", "Best, read as α_h", "Final error"], bests)
        + f"<details><summary><b>The {len(pairs)} claims about them</b>. As η, {as_eta}. As α_h, {as_alpha_h}</summary>"
        + table(["Where", "Task", "Claim", "Read as η", "Verdict", "Read as α_h", "Verdict"], rows)
        + "</details>"
    )


def section(results: Results) -> str:
    found = findings(results)
    if not found:
        return "<p>None of the paper's claims is about these learners and tasks, run as the paper ran them.</p>"
    unjudged = table(["Where", "The paper says", "Why it is not judged"], (map(escape, entry) for entry in UNJUDGED))
    return f"""{_notices(results)}
<p>Each claim is one comparison that a caption or a conclusion states, in our words. Of {len(found)} claims,
{_tally(found)}. Open a topic for its claims.</p>
{_topics(found)}
<details><summary><b>What can't be judged</b>: {len(UNJUDGED)} statements</summary>{unjudged}</details>
<details><summary><b>How claims are judged</b></summary>{_method(results)}</details>
{_readings(results, found)}"""
