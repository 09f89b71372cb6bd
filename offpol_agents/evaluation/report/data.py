"""What a report shows, and its forms as plain data and as a data frame."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

FORMAT_VERSION = 1


class Setting(NamedTuple):
    """The log, and the question that was asked of it."""

    steps: int
    episodes: int
    discounts: list[float]  # of each prediction; NaN where it is a function
    horizon: int | None = None
    chosen_states: int | None = None  # how many `at=` gave
    cumulant: str | None = None  # the name of the rewards, if every prediction sums them
    observation_columns: Sequence[str] = ()
    action_columns: Sequence[str] = ()
    warnings: Sequence[str] = ()  # from reading the log

    @property
    def shared_discount(self) -> float | None:
        first = self.discounts[0]
        return first if all(discount == first for discount in self.discounts) else None


class Answer(NamedTuple):
    value: float
    low: float
    high: float
    trusted: bool


class Row(NamedTuple):
    """One prediction."""

    name: str
    answer: Answer
    estimator: str
    reasons: list[str]
    assumptions: list[str]
    logged: Answer
    logged_reasons: list[str]
    gain: Answer  # the answer less the logged policy's value
    estimates: dict[str, Answer]


class Pair(NamedTuple):
    first: str
    second: str
    difference: Answer

    @property
    def name(self) -> str:
        return f"{self.first} − {self.second}"


class Summary(NamedTuple):
    setting: Setting
    confidence: float
    rows: list[Row]


def _finite(number: float | None) -> float | None:
    """JSON has no NaN and no infinity."""
    return number if number is not None and math.isfinite(number) else None


def _fields(answer: Answer) -> dict[str, Any]:
    return {
        "value": _finite(answer.value),
        "low": _finite(answer.low),
        "high": _finite(answer.high),
        "trusted": answer.trusted,
    }


def plain(summary: Summary, pairs: Sequence[Pair]) -> dict[str, Any]:
    """The object that docs/formats.md describes."""
    setting = summary.setting
    predictions = [
        {
            "name": row.name,
            **_fields(row.answer),
            "reasons": row.reasons,
            "estimator": row.estimator,
            "assumptions": row.assumptions,
            "discount": _finite(discount),
            "logged": {**_fields(row.logged), "reasons": row.logged_reasons},
            "difference_from_logged": _fields(row.gain),
            "estimates": {name: _fields(answer) for name, answer in row.estimates.items()},
        }
        for row, discount in zip(summary.rows, setting.discounts, strict=True)
    ]
    return {
        "format_version": FORMAT_VERSION,
        "transitions": setting.steps,
        "episodes": setting.episodes,
        "discount": setting.shared_discount,
        "horizon": setting.horizon,
        "confidence": summary.confidence,
        "warnings": list(setting.warnings),
        "predictions": predictions,
        "differences": [
            {"name": pair.name, "first": pair.first, "second": pair.second, **_fields(pair.difference)}
            for pair in pairs
        ],
    }


def frame(summary: Summary) -> Any:
    """A pandas DataFrame with a row for each prediction."""
    import pandas as pd

    def columns(prefix: str, answer: Answer) -> dict[str, Any]:
        return {prefix if field == "value" else f"{prefix}_{field}": each for field, each in answer._asdict().items()}

    setting = summary.setting
    records = [
        {
            **row.answer._asdict(),
            "estimator": row.estimator,
            **columns("logged", row.logged),
            **columns("difference", row.gain),
            "episodes": setting.episodes,
            "steps": setting.steps,
            "discount": discount,
            "horizon": math.inf if setting.horizon is None else setting.horizon,
            **{name: answer.value for name, answer in row.estimates.items()},
            "reasons": " ".join(row.reasons),
            "assumptions": " ".join(row.assumptions),
        }
        for row, discount in zip(summary.rows, setting.discounts, strict=True)
    ]
    return pd.DataFrame(records, index=pd.Index([row.name for row in summary.rows], name="prediction"))
