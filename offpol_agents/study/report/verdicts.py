"""The section of the report that gives the verdicts on the paper's claims. Its functions return HTML."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from offpol_agents.study.report import labels, markup
from offpol_agents.study.report.claims import Finding, catalog, findings, intervals, language
from offpol_agents.study.report.claims.evidence import AFFECTED_BY_RETREATS, look_multiples
from offpol_agents.study.report.claims.language import Claim, Quantity
from offpol_agents.study.report.claims.unjudged import UNJUDGED
from offpol_agents.study.sweeps import paper
from offpol_agents.study.sweeps.results import Results, select
from offpol_agents.system.html_page import escape, table

_PERCENTAGES = (language.DIVERGED, language.GOOD_SETTINGS)
_ROUND_NUMBERS = (language.GOOD_ALPHAS, language.WORKING_ALPHAS, language.BEST_ALPHA, language.BEST_BETA)
_VERDICT_CSS_CLASSES = {intervals.HOLDS: "holds", intervals.FAILS: "does", intervals.UNDECIDED: "undecided"}
_CLAIM_HEADER = ("Where", "Task", "Claim")
_MARGIN = f"{language.TOLERANCE:.0%}"
_GLOSSARY = (
    (
        "ends; learns faster",
        "The final error; the area under the curve. That is the paper's measure of speed, although by it a learner "
        "that drops early and levels off high can count as slow.",
    ),
    ("varies over runs", "The variance of the final error."),
    (
        "alike, about",
        f"Within {_MARGIN}. Counts of step sizes may differ by one, and shares of settings by "
        f"{100 * (language.DIVERGED.margin or 0):g} points. The paper's “slightly” and “clearly” both give only a "
        "direction.",
    ),
    (
        "diverges",
        f"The setting is off the plots' scale: its mean error is at least {labels.PLOT_CEILING:g} times the initial "
        "error. The paper's percentages also count settings above a cutoff, which it does not give.",
    ),
    ("sensitive to α", f"Fewer step sizes come within {_MARGIN} of the learner's best, each with its best η or β."),
    ("sensitive to its parameters", f"A smaller share of all settings comes within {_MARGIN} of the learner's best."),
    ("learns at a step size", f"With its best η or β, it takes at least {_MARGIN} off the initial error."),
)


def claims_section(results: Results) -> str:
    """Judge the claims that the results bear on, and write them up by topic, with the method and what is left out."""
    all_findings = findings(results)
    if not all_findings:
        return "<p>None of the paper's claims is about these learners and tasks, run as the paper ran them.</p>"
    unjudged = table(["Where", "The paper says", "Why it is not judged"], (map(escape, entry) for entry in UNJUDGED))
    parts = [
        _notices(results),
        "<p>Each claim is one comparison that a caption or a conclusion states, in our words. "
        f"Of {len(all_findings)} claims,\n{_tally(all_findings)}. Open a topic for its claims.</p>",
        _topics(all_findings),
        markup.folded(f"<b>What can't be judged</b>: {len(UNJUDGED)} statements", unjudged),
        markup.folded("<b>How claims are judged</b>", _method(results)),
        _two_readings(results, all_findings),
    ]
    return "\n".join(parts)


def _format(quantity: Quantity, value: float) -> str:
    if quantity in _PERCENTAGES:
        return f"{value:.1%}".replace("-", "−")
    if quantity in _ROUND_NUMBERS:
        return f"{value:g}".replace("-", "−")
    return markup.number(value)


def _asserted_range(claim: Claim) -> str:
    """Describe the claim's test, as in "ratio below 1"."""
    if len(claim.learners) == 1:
        statistic = "value"
    elif claim.is_ratio:
        statistic = "ratio"
    else:
        statistic = "difference"

    def format_end(end: float) -> str:
        quantity = claim.measure.quantity
        return _format(quantity, end) if quantity in _PERCENTAGES else f"{end:.3g}"

    low, high = claim.allowed
    if math.isinf(low):
        return f"{statistic} below {format_end(high)}"
    if math.isinf(high):
        return f"{statistic} above {format_end(low)}"
    return f"{statistic} in ({format_end(low)}, {format_end(high)})".replace("-", "−")


def _verdict_cell(finding: Finding) -> str:
    return f'<span class="verdict {_VERDICT_CSS_CLASSES[finding.verdict]}">{finding.verdict}</span>'


def _values_cell(finding: Finding) -> str:
    quantity = finding.claim.measure.quantity
    return "<br>".join(markup.no_wrap(f"{escape(name)}: {_format(quantity, value)}") for name, value in finding.values)


def _interval_cell(finding: Finding) -> str:
    if finding.interval is None:
        return "none"
    low, high = (_format(finding.claim.measure.quantity, end) for end in finding.interval)
    return markup.no_wrap(f"[{low}, {high}]")


def _claim_cells(claim: Claim) -> list[str]:
    """Return the cells under `_CLAIM_HEADER`: where the paper makes the claim, on which task, and what it says."""
    quantity, criterion = claim.measure
    preposition = "tuned for" if quantity in language.OF_BEST_SETTING else "by"
    measured = f"{quantity.name}, {preposition} {labels.CRITERIA[criterion]}"
    if claim.experiment == paper.FIXED_ETA:
        measured += ", at η = 2.56"
    return [
        "<br>".join(markup.no_wrap(escape(source)) for source in catalog.citations()[claim].sources),
        escape(labels.task_name(claim.env)),
        f"{escape(claim.text)}<br><small>{escape(measured)}</small>",
    ]


def _finding_row(finding: Finding) -> list[str]:
    return [
        *_claim_cells(finding.claim),
        _values_cell(finding),
        markup.no_wrap(_asserted_range(finding.claim)),
        _interval_cell(finding),
        str(finding.runs),
        _verdict_cell(finding),
    ]


def _tally(some_findings: Iterable[Finding]) -> str:
    counts = Counter(finding.verdict for finding in some_findings)
    return (
        f"{counts[intervals.HOLDS]} hold, {counts[intervals.FAILS]} do not, "
        f"and {counts[intervals.UNDECIDED]} are undecided"
    )


def _method(results: Results) -> str:
    """Explain how the claims are judged, and what their words mean."""
    looks = look_multiples(results)
    level = f"{1 - intervals.RISK:.0%}"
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
        "Where the paper says two things that conflict, both are judged.</p>" + table(["The words", "Mean"], _GLOSSARY)
    )


def _notices(results: Results) -> str:
    """Say in what ways this folder differs from the paper's study."""
    request = results.manifest["request"]
    notices = []
    if request["kind"] != "study":
        notices.append(
            "These verdicts rest on the settings, runs and steps of this folder, which may be fewer than the paper's. "
            "<code>offpol study</code> runs all of the paper's."
        )
    collisions = [
        experiment
        for experiment in request["experiments"]
        if experiment["env"] == paper.COLLISION and labels.ran_built_in_task(experiment)
    ]
    if not all(map(labels.ran_paper_task, collisions)):
        notices.append(
            "In this folder a retreat ends Collision's episode, and in the paper it does not. That changes what "
            f"{' and '.join(AFFECTED_BY_RETREATS)} learn, so their claims on Collision are left out. The paper's "
            'task is <code>retreat="continue"</code>.'
        )
    return "".join(map(markup.notice, notices))


def _topics(all_findings: Sequence[Finding]) -> str:
    """Make a folded table for each topic, with its claims in the order of the paper's tasks."""
    by_topic: dict[str, list[Finding]] = {}
    for finding in sorted(all_findings, key=lambda finding: list(paper.TASKS).index(finding.claim.env)):
        by_topic.setdefault(catalog.citations()[finding.claim].topic, []).append(finding)
    header = [*_CLAIM_HEADER, "Our figures", "It asserts", "Interval", "Runs", "Verdict"]
    sections = []
    for topic, topic_findings in by_topic.items():
        summary = f"<b>{escape(topic)}</b>: {_tally(topic_findings)}"
        sections.append(markup.folded(summary, table(header, map(_finding_row, topic_findings))))
    return "\n".join(sections)


def _best_setting_cells(results: Results, experiment_name: str, learner: str) -> list[str]:
    """Return a learner's best two step sizes at λ = 0, and their final error on fresh seeds."""
    best = select(results.best(experiment=experiment_name, learner=learner, lam=0), correction="full")
    [(index, row)] = best.iterrows()
    setting = f"α = {labels.step_size(row['alpha'])}, α_h = {row['eta'] * row['alpha']:.3g}"
    return [markup.no_wrap(setting), markup.score(results.rerun(index), "final")]


def _best_settings_table(results: Results) -> str:
    experiment_names = set(results.summary["experiment"])
    rows = []
    for env in paper.TASKS:
        if not {paper.MAIN[env], paper.ALPHA_H[env]} <= experiment_names:
            continue
        for learner in paper.PROXIMAL:
            as_eta = _best_setting_cells(results, paper.MAIN[env], learner)
            as_alpha_h = _best_setting_cells(results, paper.ALPHA_H[env], learner)
            rows.append([labels.task_name(env), f"{learner}(0)", *as_eta, *as_alpha_h])
    return table(["Task", "Learner", "Best, read as η", "Final error", "Best, read as α_h", "Final error"], rows)


def _two_readings(results: Results, all_findings: Sequence[Finding]) -> str:
    """Compare the results with the paper's second step sizes read as η, and read as α_h."""
    as_eta = [finding for finding in all_findings if finding.other_reading]
    as_alpha_h = [finding.other_reading for finding in all_findings if finding.other_reading]
    if not as_eta:
        return ""
    rows = [
        [*_claim_cells(eta.claim), _values_cell(eta), _verdict_cell(eta), _values_cell(alpha_h), _verdict_cell(alpha_h)]
        for eta, alpha_h in zip(as_eta, as_alpha_h, strict=True)
    ]
    summary = f"<b>The {len(rows)} claims about them</b>. As η, {_tally(as_eta)}. As α_h, {_tally(as_alpha_h)}"
    return (
        '<h3 id="readings">Two readings of the second step size</h3>'
        "<p>The paper's table of parameters gives 0.01·4ᵏ as α_h itself, but its text uses one of those values, 2.56, "
        "as η = α_h / α. Everything above reads them as η. Here are the proximal comparison's best settings at λ = 0 "
        "under each reading, with their final errors on fresh seeds.</p>"
        + _best_settings_table(results)
        + markup.folded(summary, table([*_CLAIM_HEADER, "Read as η", "Verdict", "Read as α_h", "Verdict"], rows))
    )
