"""The form of a claim, and a short notation for writing many of them.

A claim's sentence and its statistical test are derived from the same fields, so the two can't disagree.
"""

import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

TOLERANCE = 0.2  # the relative difference within which we read the paper's "similar", "about" and "close to"


class LearnerSpec(NamedTuple):
    """A learner as a claim names it. Its other parameters are tuned, and so is λ if `lam` is None."""

    name: str
    lam: float | None = 0.0
    correction: str = "full"

    def __str__(self) -> str:
        text = f"{self.name} at its best λ" if self.lam is None else f"{self.name}({self.lam:g})"
        if self.correction == "partial":
            text += " with the partial correction"
        return text


class Quantity(NamedTuple):
    """A number by which learners are compared.

    Attributes:
        name: its name in the report.
        below_phrase: the words between two learners' names that say that the first has less of it.
        alike_phrase: the words after two learners' names that say that they have about as much.
        margin: the difference within which two learners are alike. If it is None, their ratio is tested, and they are
            alike within `TOLERANCE`.
    """

    name: str
    below_phrase: str
    alike_phrase: str
    margin: float | None = None


# Quantities of the runs of a learner's best setting.
FINAL = Quantity("final error", "ends below", "end alike")
AREA = Quantity("area", "learns faster than", "learn alike in speed")
VARIANCE = Quantity("variance", "varies less over runs than", "vary alike over runs")
OF_BEST_SETTING = (FINAL, AREA, VARIANCE)

# Quantities of a learner's whole grid of settings. `grids.compute` defines them.
_ONE_STEP_SIZE = 0.06  # as a share of the grid, which has 19
DIVERGED = Quantity("off the scale", "diverges for fewer settings than", "diverge about as often", _ONE_STEP_SIZE)
GOOD_SETTINGS = Quantity(
    "good settings", "is more sensitive to its parameters than", "are alike in sensitivity", _ONE_STEP_SIZE
)
GOOD_ALPHAS = Quantity("good step sizes", "is more sensitive to α than", "are alike in sensitivity to α", 1.5)
WORKING_ALPHAS = Quantity("working step sizes", "learns at fewer step sizes than", "learn at as many α", 1.5)
MEDIAN = Quantity("median setting", "has a better median setting than", "have alike median settings")
BEST_ALPHA = Quantity("log₂ of the best α", "does best at a smaller α than", "do best at alike α", 1.5)
BEST_BETA = Quantity("best β", "does best at a smaller β than", "do best at the same β", 0.1)


class Measure(NamedTuple):
    """A quantity, and the criterion ("final" or "auc") that chooses the best setting or scores a grid's settings."""

    quantity: Quantity
    criterion: str = "final"


class Range(NamedTuple):
    """An open interval for one learner's quantity, and the words that say so after the learner's name."""

    low: float
    high: float
    phrase: str


class Claim(NamedTuple):
    """One testable statement: a comparison of two learners, or a range for one.

    Attributes:
        env: the id of the task.
        measure: what is compared.
        first: the learner that the claim is about.
        relation: "<" for below, "~" for alike, "<~" for below or alike, or "in" for a range.
        second: the other learner, or the range.
        experiment: the name of a side experiment, or None for the task's main experiment.
    """

    env: str
    measure: Measure
    first: LearnerSpec
    relation: str
    second: LearnerSpec | Range
    experiment: str | None = None

    @property
    def learners(self) -> list[LearnerSpec]:
        """The one or two learners that the claim names."""
        return [self.first] if isinstance(self.second, Range) else [self.first, self.second]

    @property
    def is_ratio(self) -> bool:
        """Whether the test is of the ratio of two learners' quantities, and not of their difference or of one value."""
        return len(self.learners) == 2 and self.measure.quantity.margin is None

    @property
    def allowed(self) -> tuple[float, float]:
        """The open interval in which the claim puts the ratio, the difference or the value."""
        if isinstance(self.second, Range):
            return self.second.low, self.second.high
        margin = self.measure.quantity.margin
        if margin is None:
            tie = 1.0
            margin = TOLERANCE
        else:
            tie = 0.0
        if self.relation == "~":
            return tie - margin, tie + margin
        if self.relation == "<":
            return -math.inf, tie
        return -math.inf, tie + margin

    @property
    def text(self) -> str:
        """The claim as a sentence."""
        quantity = self.measure.quantity
        if isinstance(self.second, Range):
            return f"{self.first} {self.second.phrase}"
        if self.relation == "~":
            return f"{self.first} and {self.second} {quantity.alike_phrase}"
        if self.relation == "<":
            return f"{self.first} {quantity.below_phrase} {self.second}"
        return f"{self.first} {quantity.below_phrase} {self.second}, or the two are alike"


def about(final_error: float) -> Range:
    """Return the range of final errors that are within `TOLERANCE` of this one."""
    return Range(final_error * (1 - TOLERANCE), final_error * (1 + TOLERANCE), f"ends at about {final_error:g}")


def _parse_learner(text: str, default_lam: float) -> LearnerSpec:
    match = re.fullmatch(r"(\w+)(?:\((best|[\d.]+)\))?(/partial)?", text)
    if match is None:
        raise ValueError(f"expected a learner such as TD, TD(0.9), TD(best) or TD/partial, got {text!r}")
    name, lam_text, partial = match.groups()
    lam = None if lam_text == "best" else float(lam_text or default_lam)
    return LearnerSpec(name, lam, "partial" if partial else "full")


def comparisons(statement: str, default_lam: float) -> Iterator[tuple[LearnerSpec, str, LearnerSpec]]:
    """Parse a statement such as "ETD < TD GTD(0.9), TD ~ TD/partial" into pairs of learners and their relations.

    Commas separate clauses. A clause relates every learner on its left to every learner on its right, by one of the
    relations of `Claim`. A learner's name may be followed by its λ or by "best" in brackets, and otherwise it has
    `default_lam`. "/partial" at the end gives it the partial correction.
    """
    for clause in statement.split(","):
        left, relation, right = re.split(r" (<~|<|~) ", clause)
        for first, second in itertools.product(left.split(), right.split()):
            yield _parse_learner(first, default_lam), relation, _parse_learner(second, default_lam)
