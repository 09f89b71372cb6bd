"""The contents of a report, and their conversion to plain data and to a data frame."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


class EvaluationFacts(NamedTuple):
    """Facts about the log, and about the values that were requested from it."""

    steps: int
    episodes: int
    discounts: list[float]  # one for each prediction, which is NaN where the discount is a function
    horizon: int | None = None
    chosen_states: int | None = None  # how many states `at=` gave
    cumulant: str | None = None  # the name of the rewards, if every prediction sums them
    observation_columns: Sequence[str] = ()
    action_columns: Sequence[str] = ()
    warnings: Sequence[str] = ()  # from reading the log

    @property
    def shared_discount(self) -> float | None:
        """The discount of all the predictions, or None if they differ or it is a function."""
        first = self.discounts[0]
        return first if all(discount == first for discount in self.discounts) else None


class Answer(NamedTuple):
    """A value, the ends of its confidence interval, and whether it is trusted."""

    value: float
    low: float
    high: float
    trusted: bool


class Row(NamedTuple):
    """All that a report shows about one prediction."""

    name: str
    answer: Answer
    estimator: str
    reasons: list[str]
    assumptions: list[str]
    logged: Answer
    logged_reasons: list[str]
    gain: Answer  # the answer minus the logged policy's value
    estimates: dict[str, Answer]


class Pair(NamedTuple):
    """The names of two predictions, and the first one's value minus the second's."""

    first: str
    second: str
    difference: Answer

    @property
    def name(self) -> str:
        return f"{self.first} − {self.second}"


class Summary(NamedTuple):
    """An evaluation in the form that every kind of report reads."""

    facts: EvaluationFacts
    confidence: float
    rows: list[Row]


def _finite_or_none(number: float | None) -> float | None:
    """Replace NaN and infinity, which JSON lacks, with None."""
    return number if number is not None and math.isfinite(number) else None


def _fields(answer: Answer) -> dict[str, Any]:
    return {
        "value": _finite_or_none(answer.value),
        "low": _finite_or_none(answer.low),
        "high": _finite_or_none(answer.high),
        "trusted": answer.trusted,
    }


def to_plain_data(summary: Summary, pairs: Sequence[Pair]) -> dict[str, Any]:
    """Build the JSON object that docs/formats.md describes."""
    facts = summary.facts
    predictions = [
        {
            "name": row.name,
            **_fields(row.answer),
            "reasons": row.reasons,
            "estimator": row.estimator,
            "assumptions": row.assumptions,
            "discount": _finite_or_none(discount),
            "logged": {**_fields(row.logged), "reasons": row.logged_reasons},
            "difference_from_logged": _fields(row.gain),
            "estimates": {name: _fields(answer) for name, answer in row.estimates.items()},
        }
        for row, discount in zip(summary.rows, facts.discounts, strict=True)
    ]
    return {
        "format_version": FORMAT_VERSION,
        "transitions": facts.steps,
        "episodes": facts.episodes,
        "discount": facts.shared_discount,
        "horizon": facts.horizon,
        "confidence": summary.confidence,
        "warnings": list(facts.warnings),
        "predictions": predictions,
        "differences": [
            {"name": pair.name, "first": pair.first, "second": pair.second, **_fields(pair.difference)}
            for pair in pairs
        ],
    }


def to_frame(summary: Summary) -> "pd.DataFrame":
    """Build a pandas DataFrame with a row for each prediction."""
    import pandas as pd

    def columns(prefix: str, answer: Answer) -> dict[str, Any]:
        return {prefix if field == "value" else f"{prefix}_{field}": entry for field, entry in answer._asdict().items()}

    facts = summary.facts
    records = [
        {
            **row.answer._asdict(),
            "estimator": row.estimator,
            **columns("logged", row.logged),
            **columns("difference", row.gain),
            "episodes": facts.episodes,
            "steps": facts.steps,
            "discount": discount,
            "horizon": math.inf if facts.horizon is None else facts.horizon,
            **{name: answer.value for name, answer in row.estimates.items()},
            "reasons": " ".join(row.reasons),
            "assumptions": " ".join(row.assumptions),
        }
        for row, discount in zip(summary.rows, facts.discounts, strict=True)
    ]
    return pd.DataFrame(records, index=pd.Index([row.name for row in summary.rows], name="prediction"))
