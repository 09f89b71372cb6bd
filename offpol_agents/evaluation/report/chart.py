"""A chart of the confidence intervals, written as SVG so that it needs no plotting library."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from offpol_agents.evaluation.report.data import Answer, Row, Summary
from offpol_agents.system.html_page import escape

_WIDTH = 860  # this and the next five are in pixels
_LEFT = 250
_RIGHT = 740
_ROW = 44
_TOP = 34
_BOTTOM = 52
_NAME_LENGTH = 32
_TRUSTED = "#0072B2"
_UNTRUSTED = "#b3261e"
_LOGGED = "#6b7280"


class _Axis(NamedTuple):
    """The range of values that the chart spans."""

    low: float
    high: float

    @classmethod
    def of(cls, rows: list[Row]) -> "_Axis":
        """Span every value and trusted interval. An untrusted interval may be huge, so it gets limited space."""
        answers = [answer for row in rows for answer in (row.answer, row.logged) if math.isfinite(answer.value)]
        required = [answer.value for answer in answers]
        required += [end for answer in answers if answer.trusted for end in (answer.low, answer.high)]
        required = [number for number in required if math.isfinite(number)] or [0.0]
        span = max(required) - min(required) or abs(required[0]) or 1.0
        low = max(min([answer.low for answer in answers] + required), min(required) - span)
        high = min(max([answer.high for answer in answers] + required), max(required) + span)
        margin = 0.06 * (high - low or span)
        return cls(low - margin, high + margin)

    def x(self, value: float) -> float:
        """Convert a value to its horizontal position, clipped to the axis."""
        share = (min(max(value, self.low), self.high) - self.low) / (self.high - self.low)
        return round(_LEFT + share * (_RIGHT - _LEFT), 1)

    def ticks(self) -> list[float]:
        """Choose up to about six round values."""
        rough = (self.high - self.low) / 6
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
        return [index * step for index in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


def _text(x: float, y: float, content: str, anchor: str = "start", colour: str = "#1f2933", bold: bool = False) -> str:
    weight = ' font-weight="700"' if bold else ""
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}"{weight}>{escape(content)}</text>'


def _bar(left: float, middle: float, right: float, y: float, colour: str, trusted: bool) -> str:
    """Draw an interval and its point. An untrusted one is dashed and hollow, so it differs in more than colour."""
    dashes = "" if trusted else ' stroke-dasharray="5 4"'
    return (
        f'<line x1="{left}" x2="{right}" y1="{y}" y2="{y}" stroke="{colour}" stroke-width="3"{dashes}/>'
        f'<circle cx="{middle}" cy="{y}" r="4.5" fill="{colour if trusted else "#fff"}" stroke="{colour}" '
        'stroke-width="2"/>'
    )


def _interval(axis: _Axis, answer: Answer, y: float, colour: str) -> str:
    """Draw an answer's bar, with an arrowhead at each end that runs off the axis."""
    if not math.isfinite(answer.value):
        return ""
    bar = _bar(axis.x(answer.low), axis.x(answer.value), axis.x(answer.high), y, colour, answer.trusted)
    if answer.low < axis.low:
        bar += _arrowhead(_LEFT - 4, y, 9, colour)
    if answer.high > axis.high:
        bar += _arrowhead(_RIGHT + 4, y, -9, colour)
    return bar


def _arrowhead(tip_x: float, y: float, base_offset: float, colour: str) -> str:
    return f'<path d="M{tip_x} {y}l{base_offset} -6v12z" fill="{colour}"/>'


def _legend() -> Iterator[str]:
    entries = [("target policy", _TRUSTED, True), ("not trusted", _UNTRUSTED, False), ("logged policy", _LOGGED, True)]
    for index, (label, colour, trusted) in enumerate(entries):
        x = _LEFT + 165 * index
        yield _bar(x, x + 18, x + 36, 12, colour, trusted) + _text(x + 44, 17, label)


def svg(summary: Summary) -> str:
    """Draw each prediction's interval above the logged policy's, as an `<svg>` element."""
    axis = _Axis.of(summary.rows)
    bottom = _TOP + _ROW * len(summary.rows)
    parts = list(_legend())
    for tick in axis.ticks():
        x = axis.x(tick)
        parts.append(f'<line x1="{x}" x2="{x}" y1="{_TOP}" y2="{bottom}" stroke="#e4e7eb"/>')
        parts.append(_text(x, bottom + 18, f"{tick:.7g}", "middle"))
    for index, row in enumerate(summary.rows):
        y = _TOP + _ROW * index + 16
        name = row.name if len(row.name) <= _NAME_LENGTH else row.name[: _NAME_LENGTH - 1] + "…"
        parts.append(_text(_LEFT - 12, y + 10, name, "end"))
        parts.append(_interval(axis, row.answer, y, _TRUSTED if row.answer.trusted else _UNTRUSTED))
        parts.append(_interval(axis, row.logged, y + 13, _LOGGED))
        if not row.answer.trusted:
            parts.append(_text(_RIGHT + 10, y + 5, "NOT TRUSTED", colour=_UNTRUSTED, bold=True))
    label = f"expected discounted sum of {summary.facts.cumulant or 'the cumulant'}"
    parts.append(_text((_LEFT + _RIGHT) / 2, bottom + 42, label, "middle"))
    return (
        f'<svg viewBox="0 0 {_WIDTH} {bottom + _BOTTOM}" role="img" aria-label="Each value with its interval" '
        f'style="max-width: {_WIDTH}px; background: #fff; font: 14px system-ui, sans-serif">{"".join(parts)}</svg>'
    )
