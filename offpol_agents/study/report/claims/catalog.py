"""The catalog of claims: every comparison that the paper's captions and conclusions state, by section or figure.

A line such as `_compare("Fig. 5", COLLISION, 0, "ETD < TD GTD", FINAL, SPEED)` reads: Figure 5 says that on Collision,
at λ = 0, ETD has a lower final error than TD and than GTD, and learns faster than both. That makes four claims.
`language.comparisons` describes the syntax of the statement.

The paper's wording is interpreted as follows.

- A figure's claims use the settings that its caption tunes for. Speed is the area under the curve, as in §5.3.
- "Slightly" and "clearly" both give only a direction.
- At λ = 0 TreeBackup, VTrace and ABTD are one algorithm, so TreeBackup stands for all three against other learners.
- A summary that names no task or λ is judged on both benchmark tasks and at both values of λ.
- Where the paper gives nothing to compare with, high variance, slowness and sensitivity at λ = 0.9 are measured against
  the same learner at λ = 0, and trouble in converging is measured against least squares.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from offpol_agents.study.report.claims import language
from offpol_agents.study.report.claims.language import Claim, LearnerSpec, Measure, Range, about
from offpol_agents.study.sweeps import paper
from offpol_agents.study.sweeps.paper import COLLISION, HIGH_VARIANCE, ROOMS
from offpol_agents.wrappers import PAPER_LEARNERS

# These measures choose the best setting, or score a grid's settings, by the final error.
FINAL = Measure(language.FINAL)
SPEED = Measure(language.AREA)
VARIANCE = Measure(language.VARIANCE)
DIVERGED = Measure(language.DIVERGED)
GOOD_SETTINGS = Measure(language.GOOD_SETTINGS)
GOOD_ALPHAS = Measure(language.GOOD_ALPHAS)
MEDIAN = Measure(language.MEDIAN)
BEST_ALPHA = Measure(language.BEST_ALPHA)
BEST_BETA = Measure(language.BEST_BETA)

# These do so by the area under the curve.
FINAL_BY_AUC = Measure(language.FINAL, "auc")
SPEED_BY_AUC = Measure(language.AREA, "auc")
VARIANCE_BY_AUC = Measure(language.VARIANCE, "auc")
DIVERGED_BY_AUC = Measure(language.DIVERGED, "auc")
GOOD_SETTINGS_BY_AUC = Measure(language.GOOD_SETTINGS, "auc")
GOOD_ALPHAS_BY_AUC = Measure(language.GOOD_ALPHAS, "auc")
WORKING_ALPHAS_BY_AUC = Measure(language.WORKING_ALPHAS, "auc")
MEDIAN_BY_AUC = Measure(language.MEDIAN, "auc")

BENCHMARKS = (COLLISION, ROOMS)
LAMS = (0.0, 0.9)

# Statements and lists of learners that recur. The plain methods are GTD and GTD2.
_PROXIMAL_BELOW_OWN_PLAIN = "ProximalGTD < GTD, ProximalGTD2 < GTD2"
_PROXIMAL_ABOVE_OWN_PLAIN = "GTD < ProximalGTD, GTD2 < ProximalGTD2"
_PROXIMAL_BELOW_BOTH_PLAIN = "ProximalGTD ProximalGTD2 < GTD GTD2"
_PROXIMAL_ABOVE_BOTH_PLAIN = "GTD GTD2 < ProximalGTD ProximalGTD2"
_PROXIMAL_LIKE_PLAIN = "GTD2 ProximalGTD ~ GTD, ProximalGTD2 ~ GTD2"
_BESIDES_PROXIMAL_GTD = "GTD GTD2 ProximalGTD2"
_ACTION_DEPENDENT = "TreeBackup VTrace ABTD"
_SHORT_OF_LEAST_SQUARES = "LSTD < TD GTD, LSETD < ETD"

_SourcedClaims = Iterator[tuple[str, Claim]]  # each claim with the section or figure that states it


class Citation(NamedTuple):
    """The topic under which the report lists a claim, and the sections and figures that state it."""

    topic: str
    sources: list[str]


def _compare(
    source: str, env: str, lam: float, statement: str, *measures: Measure, experiment: str | None = None
) -> _SourcedClaims:
    """Make a claim for each pair of learners in a statement, by each measure.

    Args:
        source: the section or figure of the paper.
        env: the id of the task.
        lam: the λ of the learners for which the statement gives none.
        statement: the comparisons, as `language.comparisons` reads them.
        *measures: what is compared.
        experiment: the name of a side experiment, if the claims are not about the task's main one.
    """
    for measure in measures:
        for first, relation, second in language.comparisons(statement, lam):
            yield source, Claim(env, measure, first, relation, second, experiment)


def _at_high_variance(source: str, lam: float, statement: str, *measures: Measure) -> _SourcedClaims:
    """Call `_compare` for the high-variance task."""
    return _compare(source, HIGH_VARIANCE, lam, statement, *measures)


def _in_range(source: str, env: str, learner: LearnerSpec, measure: Measure, allowed: Range) -> _SourcedClaims:
    """Make the claim that one learner's measure lies in a range."""
    yield source, Claim(env, measure, learner, "in", allowed)


def _for_each(learners: str, pattern: str) -> str:
    """Repeat a statement for each of the learners, with its name in place of X."""
    return ", ".join(pattern.replace("X", name) for name in learners.split())


def _corrections() -> _SourcedClaims:
    yield from _compare("Fig. 5", COLLISION, 0, "ETD < TD AltLifeTD GTD", FINAL, SPEED)
    yield from _compare("Fig. 5", COLLISION, 0, "GTD ~ TD", FINAL)
    yield from _compare("Fig. 5", COLLISION, 0, "TD < GTD", SPEED)
    yield from _compare("Fig. 6", COLLISION, 0, "GTD ~ TD", SPEED_BY_AUC)
    yield from _compare("Fig. 6", COLLISION, 0, "ETD < TD AltLifeTD GTD", SPEED_BY_AUC, FINAL_BY_AUC)
    yield from _compare("Fig. 6", COLLISION, 0, "ETD < TD GTD", GOOD_ALPHAS_BY_AUC)
    for name, value in (("ETD", 0.1), ("TD", 0.3), ("GTD", 0.3)):
        yield from _in_range("§6", COLLISION, LearnerSpec(name), FINAL, about(value))
    yield from _compare("Fig. 7", ROOMS, 0, "ETD < GTD TD, GTD < TD", FINAL)
    yield from _compare("Fig. 7", ROOMS, 0, "TD GTD < ETD", SPEED)
    yield from _compare("Fig. 7", ROOMS, 0, "GTD < TD ETD", GOOD_ALPHAS)
    yield from _compare("Fig. 8", ROOMS, 0, "ETD < GTD TD", FINAL_BY_AUC)
    yield from _compare("Fig. 8", ROOMS, 0, "TD GTD < ETD", SPEED_BY_AUC)
    yield from _compare("§6", ROOMS, 0, "TD ETD < GTD", DIVERGED)
    yield from _compare("§6", COLLISION, 0, "AltLifeTD ~ ETD", GOOD_ALPHAS)
    for env, figure, appendix in ((COLLISION, "Fig. 9", "Fig. 27"), (ROOMS, "Fig. 10", "Fig. 28")):
        others = "TD GTD AltLifeTD" if env == COLLISION else "TD GTD"
        yield from _compare("§6", env, 0, "ETD < GTD TD", BEST_ALPHA)
        yield from _compare("§6", env, 0, "TD ~ ETD", GOOD_ALPHAS)
        yield from _compare("§6", env, 0, f"ETD < {others}", FINAL, FINAL_BY_AUC)
        yield from _compare(figure, env, 0.9, f"{others} ~ ETD", SPEED_BY_AUC)
        yield from _compare(figure, env, 0.9, _for_each(f"{others} ETD", "X < X(0)"), FINAL_BY_AUC, SPEED_BY_AUC)
        yield from _compare(figure, env, 0.9, "ETD ~ ETD(0)", FINAL_BY_AUC, SPEED_BY_AUC)
        for source in ("§12", "App. E"):
            yield from _compare(source, env, 0.9, "ETD ~ ETD(0), GTD < GTD(0)", FINAL)
        yield from _compare(appendix, env, 0.9, f"{others} ~ ETD", FINAL)
        yield from _compare(appendix, env, 0.9, "GTD < TD ETD", GOOD_ALPHAS)
        for lam in LAMS:
            yield from _compare("§12", env, lam, "ETD < GTD", FINAL)
            yield from _compare("§12", env, lam, "TD GTD <~ ETD", SPEED_BY_AUC)
    yield from _compare("Fig. 27", COLLISION, 0.9, "TD < GTD ETD AltLifeTD", DIVERGED)


def _corrections_at_high_variance() -> _SourcedClaims:
    for lam in LAMS:
        yield from _at_high_variance("App. J.1", lam, "TD GTD < ETD", SPEED_BY_AUC)
        yield from _at_high_variance("App. J.1", lam, "ETD < TD GTD", GOOD_ALPHAS)
        yield from _at_high_variance("App. J.1", lam, "TD GTD < ETD, TD < GTD", DIVERGED)
        yield from _at_high_variance("App. J.1", lam, "ETD GTD < TD", FINAL)
        yield from _at_high_variance("§12", lam, "TD GTD < ETD", SPEED_BY_AUC)
    yield from _at_high_variance("Fig. 49", 0, "TD GTD < ETD", SPEED)
    yield from _at_high_variance("Fig. 49", 0, "GTD < TD", FINAL, GOOD_SETTINGS)
    yield from _at_high_variance("Fig. 50", 0, "GTD ~ TD, TD GTD < ETD", SPEED_BY_AUC)
    for figure, final, variance in (("Fig. 51", FINAL, VARIANCE), ("Fig. 52", FINAL_BY_AUC, VARIANCE_BY_AUC)):
        yield from _at_high_variance(figure, 0.9, _SHORT_OF_LEAST_SQUARES, final)
        yield from _at_high_variance(figure, 0.9, _for_each("TD GTD ETD", "X(0) < X"), variance)


def _proximal() -> _SourcedClaims:
    yield from _compare("Fig. 11", COLLISION, 0, _PROXIMAL_BELOW_OWN_PLAIN, FINAL, SPEED, GOOD_SETTINGS)
    yield from _compare("Fig. 11", COLLISION, 0, _PROXIMAL_BELOW_BOTH_PLAIN, GOOD_ALPHAS)
    yield from _compare("§7", COLLISION, 0, _PROXIMAL_ABOVE_OWN_PLAIN, MEDIAN)  # worse away from their one good setting
    yield from _compare("§12", COLLISION, 0, _PROXIMAL_BELOW_OWN_PLAIN, FINAL, GOOD_SETTINGS)
    yield from _compare("§7", COLLISION, 0, "ProximalGTD ~ ProximalGTD2", FINAL)
    for name in ("GTD", "GTD2"):
        yield from _in_range(
            "§7", COLLISION, LearnerSpec(f"Proximal{name}"), FINAL, Range(0.1, 0.15, "ends a little above 0.1")
        )
        yield from _in_range("§7", COLLISION, LearnerSpec(name), FINAL, about(0.3))
    yield from _compare("Fig. 12", ROOMS, 0, _PROXIMAL_LIKE_PLAIN, FINAL)
    yield from _compare("Fig. 12", ROOMS, 0, f"{_BESIDES_PROXIMAL_GTD} < ProximalGTD, ProximalGTD2 < GTD GTD2", SPEED)
    yield from _compare("Fig. 12", ROOMS, 0, "GTD2 ProximalGTD ProximalGTD2 < GTD", GOOD_SETTINGS)
    yield from _compare("§7", ROOMS, 0, "GTD < LSTD", FINAL_BY_AUC)
    yield from _compare("§7", ROOMS, 0, "ProximalGTD < LSTD", FINAL)
    yield from _compare("App. G", COLLISION, 0, _PROXIMAL_LIKE_PLAIN, SPEED_BY_AUC)
    yield from _compare("Fig. 29", COLLISION, 0, _PROXIMAL_BELOW_BOTH_PLAIN, SPEED_BY_AUC, GOOD_ALPHAS_BY_AUC)
    yield from _compare("Fig. 30", ROOMS, 0, _PROXIMAL_ABOVE_BOTH_PLAIN, SPEED_BY_AUC)
    yield from _compare("Fig. 30", ROOMS, 0, _PROXIMAL_BELOW_BOTH_PLAIN, FINAL_BY_AUC)
    yield from _compare("Fig. 31", COLLISION, 0.9, _PROXIMAL_LIKE_PLAIN, FINAL, SPEED)
    yield from _compare("Fig. 32", ROOMS, 0.9, _PROXIMAL_LIKE_PLAIN, FINAL, SPEED)
    yield from _compare("Fig. 33", COLLISION, 0.9, _PROXIMAL_LIKE_PLAIN, FINAL_BY_AUC, SPEED_BY_AUC)
    yield from _compare("Fig. 34", ROOMS, 0.9, f"{_BESIDES_PROXIMAL_GTD} < ProximalGTD", SPEED_BY_AUC)
    yield from _compare("Fig. 34", ROOMS, 0.9, f"ProximalGTD < {_BESIDES_PROXIMAL_GTD}", GOOD_ALPHAS_BY_AUC)
    for env in BENCHMARKS:
        yield from _compare("§7", env, 0, _PROXIMAL_BELOW_OWN_PLAIN, GOOD_SETTINGS)
        yield from _compare("§7", env, 0, "GTD GTD2 HTD ProximalGTD ProximalGTD2 ~ TD(0.9)", FINAL)
        yield from _compare(
            "App. G", env, 0.9, f"{_BESIDES_PROXIMAL_GTD} < ProximalGTD, {_PROXIMAL_LIKE_PLAIN}", SPEED_BY_AUC
        )
        for lam in LAMS:
            yield from _compare("App. G", env, lam, "ProximalGTD < ProximalGTD2", GOOD_ALPHAS)
            yield from _compare("App. G", env, lam, "ProximalGTD2 < ProximalGTD", DIVERGED)


def _proximal_at_high_variance() -> _SourcedClaims:
    yield from _at_high_variance("App. J.2", 0, _PROXIMAL_ABOVE_BOTH_PLAIN, SPEED_BY_AUC, DIVERGED)
    yield from _at_high_variance("App. J.2", 0.9, _PROXIMAL_ABOVE_BOTH_PLAIN, FINAL, SPEED_BY_AUC, DIVERGED)
    yield from _at_high_variance("App. J.2", 0.9, _PROXIMAL_BELOW_BOTH_PLAIN, GOOD_ALPHAS)
    yield from _at_high_variance("Fig. 53", 0, _PROXIMAL_ABOVE_BOTH_PLAIN, SPEED)
    yield from _at_high_variance("Fig. 53", 0, _PROXIMAL_LIKE_PLAIN, FINAL)
    yield from _at_high_variance("Fig. 53", 0, _PROXIMAL_BELOW_BOTH_PLAIN, GOOD_SETTINGS)
    yield from _at_high_variance("Fig. 54", 0, f"GTD < GTD2, {_PROXIMAL_ABOVE_BOTH_PLAIN}", SPEED_BY_AUC)
    yield from _at_high_variance("Fig. 54", 0, _PROXIMAL_BELOW_BOTH_PLAIN, GOOD_SETTINGS_BY_AUC)
    for figure in ("Fig. 55", "Fig. 59"):
        yield from _at_high_variance(figure, 0.9, f"{_PROXIMAL_LIKE_PLAIN}, {_PROXIMAL_ABOVE_BOTH_PLAIN}", FINAL)
    for figure in ("Fig. 56", "Fig. 60"):
        yield from _at_high_variance(
            figure, 0.9, "GTD < GTD2, GTD2 < ProximalGTD2, ProximalGTD2 < ProximalGTD", SPEED_BY_AUC
        )
        yield from _at_high_variance(figure, 0.9, _for_each(" ".join(paper.PROXIMAL), "X(0) < X"), VARIANCE_BY_AUC)
    yield from _at_high_variance("Fig. 59", 0.9, "GTD2 ProximalGTD ProximalGTD2 < GTD", VARIANCE)
    yield from _at_high_variance("Fig. 60", 0.9, _PROXIMAL_BELOW_BOTH_PLAIN, VARIANCE_BY_AUC)
    yield from _at_high_variance("Fig. 60", 0.9, f"{_BESIDES_PROXIMAL_GTD} < ProximalGTD", FINAL_BY_AUC)
    most_settings = Range(0.5, math.inf, "diverges for most settings")
    yield from _in_range("Fig. 60", HIGH_VARIANCE, LearnerSpec("ProximalGTD", 0.9), DIVERGED_BY_AUC, most_settings)


def _hybrid() -> _SourcedClaims:
    yield from _compare("Fig. 13", COLLISION, 0, "HTD < GTD", SPEED)
    yield from _compare("Fig. 13", COLLISION, 0, "HTD ~ GTD", FINAL, GOOD_ALPHAS, GOOD_SETTINGS)
    yield from _compare("Fig. 13", COLLISION, 0, "GTD < HTD", GOOD_ALPHAS)
    yield from _compare("Fig. 14", COLLISION, 0, "HTD ~ GTD", SPEED_BY_AUC)
    yield from _compare("Fig. 15", ROOMS, 0, "GTD < HTD", FINAL, GOOD_ALPHAS)
    yield from _compare("Fig. 16", COLLISION, 0, "HTD < GTD", SPEED_BY_AUC, SPEED, experiment=paper.FIXED_ETA)
    yield from _compare("Fig. 16", COLLISION, 0, "HTD ~ LSTD", FINAL_BY_AUC, FINAL, experiment=paper.FIXED_ETA)
    for source in ("§8", "§12"):
        yield from _compare(source, COLLISION, 0, "HTD < GTD", SPEED_BY_AUC, experiment=paper.FIXED_ETA)
    yield from _compare("Fig. 35", COLLISION, 0, "HTD ~ GTD", SPEED_BY_AUC, MEDIAN_BY_AUC)
    yield from _compare("Fig. 36", ROOMS, 0, "GTD < HTD", SPEED_BY_AUC, FINAL_BY_AUC)
    yield from _compare("Fig. 36", ROOMS, 0, "HTD ~ GTD", MEDIAN_BY_AUC)
    yield from _compare("Fig. 37", COLLISION, 0.9, "HTD ~ GTD", FINAL, SPEED)
    yield from _compare("Fig. 37", COLLISION, 0.9, "GTD < HTD", GOOD_ALPHAS)
    yield from _compare("Fig. 38", ROOMS, 0.9, "HTD < GTD", SPEED)
    for env, figure in ((COLLISION, "Fig. 39"), (ROOMS, "Fig. 40")):
        yield from _compare("§8", env, 0, "HTD ~ GTD", FINAL, SPEED_BY_AUC)
        yield from _compare("App. H", env, 0, "GTD < HTD", WORKING_ALPHAS_BY_AUC, SPEED_BY_AUC)
        yield from _compare("App. H", env, 0, "HTD ~ GTD", SPEED_BY_AUC, DIVERGED_BY_AUC)
        yield from _compare("App. H", env, 0.9, "GTD < HTD", GOOD_ALPHAS, DIVERGED)
        yield from _compare("App. H", env, 0.9, "HTD ~ GTD", FINAL)
        yield from _compare(figure, env, 0.9, "HTD ~ GTD", SPEED_BY_AUC, FINAL_BY_AUC)
        yield from _compare(figure, env, 0.9, "HTD < GTD", GOOD_SETTINGS_BY_AUC)
        for lam in LAMS:
            yield from _compare("§12", env, lam, "HTD ~ GTD", FINAL, SPEED_BY_AUC)
    yield from _at_high_variance("Fig. 57", 0, "HTD ~ GTD", FINAL, SPEED, MEDIAN)
    yield from _at_high_variance("Fig. 57", 0, "GTD < HTD", FINAL)
    yield from _at_high_variance("Fig. 58", 0, "HTD ~ GTD", SPEED_BY_AUC)
    yield from _at_high_variance("App. J.3", 0.9, "HTD ~ GTD", FINAL, SPEED_BY_AUC)
    yield from _at_high_variance("App. J.3", 0.9, "HTD < GTD", GOOD_ALPHAS)
    yield from _at_high_variance("App. J.3", 0.9, _for_each("GTD HTD", "X(0) < X"), VARIANCE)


def _beta() -> _SourcedClaims:
    alike = "ETDBeta ~ ETD"
    below = "ETDBeta < ETD"
    above = "ETD < ETDBeta"
    yield from _compare("Fig. 17", ROOMS, 0, alike, FINAL)
    yield from _compare("Fig. 18", ROOMS, 0, below, SPEED_BY_AUC, VARIANCE_BY_AUC)
    yield from _compare("Fig. 18", ROOMS, 0, alike, FINAL_BY_AUC)
    yield from _compare("§9", COLLISION, 0, above, GOOD_SETTINGS)
    yield from _in_range("§9", COLLISION, LearnerSpec("ETDBeta"), BEST_BETA, Range(0.7, 0.9, "does best at β = 0.8"))
    for figure, lam, measures in (
        ("Fig. 41", 0, (FINAL, SPEED)),
        ("Fig. 42", 0, (FINAL_BY_AUC, SPEED_BY_AUC)),
        ("Fig. 43", 0.9, (FINAL, SPEED)),
        ("Fig. 45", 0.9, (FINAL_BY_AUC, SPEED_BY_AUC, GOOD_SETTINGS_BY_AUC)),
    ):
        yield from _compare(figure, COLLISION, lam, alike, *measures)
    yield from _compare("Fig. 41", COLLISION, 0, below, DIVERGED)
    yield from _compare("Fig. 42", COLLISION, 0, below, DIVERGED_BY_AUC)
    for figure, final, speed in (("Fig. 44", FINAL, SPEED), ("Fig. 46", FINAL_BY_AUC, SPEED_BY_AUC)):
        yield from _compare(figure, ROOMS, 0.9, alike, final, speed)
        yield from _compare(figure, ROOMS, 0.9, "LSETD < ETD ETDBeta", final)
    for env in BENCHMARKS:
        for lam in LAMS:
            yield from _compare("§9", env, lam, below, SPEED_BY_AUC)
            for source in ("§9", "§12", "App. I"):
                yield from _compare(source, env, lam, alike, FINAL)
            yield from _in_range(
                "§12", env, LearnerSpec("ETDBeta", lam), BEST_BETA, Range(0.7, 1.1, "does best at a β next to γ")
            )
            yield from _compare("App. I", env, lam, below, DIVERGED)
    yield from _at_high_variance("Fig. 22", 0, below, SPEED_BY_AUC)
    yield from _at_high_variance("Fig. 22", 0, alike, FINAL_BY_AUC)
    yield from _at_high_variance("§10", 0, "LSETD < ETDBeta", FINAL_BY_AUC)
    yield from _at_high_variance("§10", 0, above, GOOD_ALPHAS_BY_AUC, GOOD_SETTINGS_BY_AUC)
    yield from _at_high_variance("§10", 0.9, _for_each("ETD ETDBeta", "X(0) < X"), VARIANCE_BY_AUC, SPEED_BY_AUC)
    yield from _at_high_variance("§10", 0.9, _for_each("ETD ETDBeta", "X < X(0)"), GOOD_SETTINGS_BY_AUC)
    yield from _at_high_variance("Fig. 23", 0.9, "LSETD < ETD ETDBeta", FINAL_BY_AUC)
    for lam in LAMS:
        yield from _at_high_variance("App. J.4", lam, below, FINAL, SPEED_BY_AUC, DIVERGED)
        yield from _at_high_variance("App. J.4", lam, above, GOOD_ALPHAS)
        yield from _at_high_variance("§12", lam, below, SPEED_BY_AUC)
        yield from _at_high_variance("§12", lam, above, GOOD_SETTINGS_BY_AUC)
    yield from _at_high_variance("Fig. 61", 0, below, SPEED)
    yield from _at_high_variance("Fig. 61", 0, above, GOOD_SETTINGS)
    yield from _at_high_variance("Fig. 62", 0.9, below, SPEED, FINAL)
    yield from _at_high_variance("Fig. 62", 0.9, _for_each("ETD ETDBeta", "X(0) < X"), VARIANCE)


def _bootstrapping() -> _SourcedClaims:
    yield from _at_high_variance("Fig. 20", 0, "TreeBackup < GTD ETD, ABTD < TreeBackup VTrace", SPEED)
    yield from _at_high_variance("Fig. 20", 0, "GTD ETD < TreeBackup, VTrace ABTD ~ TreeBackup", FINAL)
    yield from _at_high_variance("Fig. 20", 0, "ETD < GTD TreeBackup", GOOD_ALPHAS, GOOD_SETTINGS)
    yield from _at_high_variance("Fig. 21", 0.9, f"{_ACTION_DEPENDENT} < GTD ETD", VARIANCE)
    yield from _at_high_variance("Fig. 21", 0.9, _for_each(_ACTION_DEPENDENT, "X < X(0)"), FINAL)
    yield from _at_high_variance("Fig. 21", 0.9, _for_each("GTD ETD", "X(0) < X"), FINAL)
    yield from _at_high_variance(
        "§10", 0.9, f"TD(0) < TD, {_for_each(_ACTION_DEPENDENT, 'X ~ X(0)')}, LSTD < {_ACTION_DEPENDENT}", FINAL
    )
    yield from _at_high_variance("§10", 0, "TreeBackup ~ LSTD", FINAL)
    yield from _at_high_variance("§10", 0.9, f"{_ACTION_DEPENDENT} < GTD ETD", VARIANCE)
    yield from _at_high_variance("App. J", 0.9, _for_each(_ACTION_DEPENDENT, "X ~ X(0)"), FINAL, SPEED_BY_AUC)
    yield from _at_high_variance("Fig. 47", 0, "TreeBackup GTD < ETD", SPEED_BY_AUC)
    yield from _at_high_variance("Fig. 47", 0, "ETD < GTD, GTD < TreeBackup", GOOD_ALPHAS_BY_AUC)
    yield from _at_high_variance(
        "Fig. 48", 0.9, f"{_ACTION_DEPENDENT} < GTD ETD, {_for_each(_ACTION_DEPENDENT, 'X ~ X(0)')}", SPEED_BY_AUC
    )
    yield from _at_high_variance("Fig. 48", 0.9, "LSTD < GTD, LSETD < ETD", FINAL_BY_AUC)
    yield from _at_high_variance("§12", 0, "GTD < TreeBackup", FINAL)
    yield from _at_high_variance("§12", 0.9, f"{_ACTION_DEPENDENT} < GTD", FINAL, SPEED_BY_AUC)
    for lam, action_dependent in ((0, "TreeBackup"), (0.9, _ACTION_DEPENDENT)):
        yield from _at_high_variance("§12", lam, f"{action_dependent} < ETD ETDBeta", SPEED_BY_AUC)
        yield from _at_high_variance("§12", lam, f"ETDBeta < {action_dependent}", GOOD_SETTINGS_BY_AUC)
        for env in BENCHMARKS:
            yield from _compare("§10", env, lam, f"GTD <~ {action_dependent}", FINAL)
    for env in paper.TASKS:
        yield from _compare("§12", env, 0.9, "ABTD <~ TreeBackup VTrace", FINAL, SPEED_BY_AUC)


def _placement() -> _SourcedClaims:
    everyone = " ".join(learner.__name__ for learner in PAPER_LEARNERS)
    excepted = "GTD GTD2 HTD"
    others = " ".join(name for name in everyone.split() if name not in excepted.split())
    yield from _compare("§11, Fig. 24", COLLISION, 0, _for_each(others, "X < X/partial"), FINAL_BY_AUC)
    yield from _compare("§11, Fig. 24", COLLISION, 0, _for_each(excepted, "X/partial < X, X/partial ~ X"), FINAL_BY_AUC)
    yield from _compare("§11, Fig. 24", COLLISION, 0, _for_each(everyone, "X < X/partial"), VARIANCE_BY_AUC)
    yield from _compare("§11, Fig. 25", COLLISION, 0, _for_each(excepted, "X/partial < X"), WORKING_ALPHAS_BY_AUC)
    yield from _compare("§12", COLLISION, 0, _for_each(everyone, "X <~ X/partial"), FINAL)


def _against_td_1() -> _SourcedClaims:
    for env in BENCHMARKS:
        yield from _compare(
            "App. E", env, 0, "ETD ETD(0.9) ~ TD(1)", FINAL, SPEED_BY_AUC, experiment=paper.AGAINST_TD_1[env]
        )
    experiment = paper.AGAINST_TD_1[HIGH_VARIANCE]
    for source in ("Fig. 26", "§6", "§12", "App. E"):
        yield from _compare(source, HIGH_VARIANCE, 0, "ETD(best) < TD(1)", FINAL, SPEED_BY_AUC, experiment=experiment)


_TOPICS = {
    "Prior and posterior corrections": (_corrections, _corrections_at_high_variance),
    "Proximal methods": (_proximal, _proximal_at_high_variance),
    "Hybrid updates": (_hybrid,),
    "Emphasis with β": (_beta,),
    "Action-dependent bootstrapping": (_bootstrapping,),
    "The placement of ρ": (_placement,),
    "ETD(λ) against TD(1)": (_against_td_1,),
}


@functools.cache
def citations() -> dict[Claim, Citation]:
    """Return every claim once, in the catalog's order, with where the paper states it."""
    by_claim: dict[Claim, Citation] = {}
    for topic, generators in _TOPICS.items():
        for generate_claims in generators:
            for source, claim in generate_claims():
                citation = by_claim.setdefault(claim, Citation(topic, []))
                if source not in citation.sources:
                    citation.sources.append(source)
    return by_claim


def under_alpha_h(claim: Claim) -> Claim | None:
    """Return the same claim with the paper's second step sizes read as α_h, and not as η = α_h / α.

    The study runs that reading only for the proximal comparison, at λ = 0 and with the full correction. For any other
    claim, the result is None.
    """
    if claim.experiment is not None:
        return None
    covered = {LearnerSpec(name, lam=0.0, correction="full") for name in (*paper.PROXIMAL, "LSTD")}
    if not covered.issuperset(claim.learners):
        return None
    return claim._replace(experiment=paper.ALPHA_H[claim.env])
