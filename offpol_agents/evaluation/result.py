"""What `evaluate` returns."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation import inference
from offpol_agents.evaluation.coverage import Coverage
from offpol_agents.evaluation.inference import Difference, Estimate
from offpol_agents.evaluation.report import data, page, pictures, text
from offpol_agents.evaluation.report.data import Answer, Row, Setting, Summary
from offpol_agents.system import atomic_files, extras
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.rendering.names import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOGGED = "logged"
_PICTURED_PREDICTIONS = 12
_PICTURED_ACTIONS = 4


class HorizonWarning(UserWarning):
    """Most of a log's episodes were cut short, and a value with no `horizon` is not the return within that limit."""


class Estimates(NamedTuple):
    """One estimator's answers for the K predictions. Each field is as in `Evaluation`."""

    value: Array
    low: Array
    high: Array
    trusted: NDArray[np.bool_]
    reasons: list[list[str]]

    def answer(self, k: int) -> Answer:
        return Answer(float(self.value[k]), float(self.low[k]), float(self.high[k]), bool(self.trusted[k]))


class Details(NamedTuple):
    """What stands beside the answers."""

    estimator: list[str]
    estimates: dict[str, Estimates]
    logged: Estimates
    logged_estimates: Sequence[Estimate]
    value_bounds: Array  # (2, K)
    setting: Setting

    @classmethod
    def unknown(cls, count: int) -> Details:
        nothing = np.full(count, np.nan)
        return cls(
            estimator=["lstd"] * count,
            estimates={},
            logged=Estimates(nothing, nothing, nothing, np.zeros(count, bool), [[]] * count),
            logged_estimates=[Estimate(np.nan, np.zeros(1), np.inf, [])] * count,
            value_bounds=np.array([[-np.inf], [np.inf]]).repeat(count, 1),
            setting=Setting(0, 0, nothing.tolist()),
        )


class Evaluation:
    """The values of K predictions, and how far each can be trusted. It prints as a table. `evaluate` makes one.

    Attributes:
        names: the K predictions' names.
        value, low, high: (K,). The mean over the states asked about, and its confidence interval.
        trusted: (K,). Where it is false, the interval can't be relied on either.
        reasons: for each prediction, sentences that say what is wrong and what to do. Empty where it is trusted.
        estimator: for each prediction, the name of the estimator that gave its answer.
        assumptions: for each prediction, sentences that say what its answer rests on.
        estimates: by name, each estimator that ran, with its own `value`, `low`, `high`, `trusted` and `reasons`.
        logged: the same five for the logged policy, with each prediction's cumulant and discount.
        episodes, steps: how many the log has.
        confidence: that of the intervals.
        plotted_actions: how many of an action's numbers `plot` can draw.
    """

    def __init__(
        self,
        names: Sequence[str],
        bounds: Array,
        reasons: list[list[str]],
        confidence: float,
        predict: Callable[[Any], Array],
        coverages: Sequence[Coverage | None],
        uncertainties: Sequence[Estimate],
        details: Details | None = None,
    ) -> None:
        self._details = details or Details.unknown(len(names))
        self._predict = predict
        self._coverages = coverages
        self._answers = uncertainties
        self.names = tuple(names)
        self.value, self.low, self.high = bounds
        self.trusted = np.array([not doubts for doubts in reasons])
        self.reasons = reasons
        self.estimator = self._details.estimator
        self.assumptions = [list(answer.assumptions) for answer in uncertainties] if details else [[] for _ in names]
        self.estimates = self._details.estimates
        self.logged = self._details.logged
        self.episodes = self._details.setting.episodes
        self.steps = self._details.setting.steps
        self.confidence = confidence
        examples = coverages[0] and coverages[0].examples
        self.plotted_actions: int = examples[0].shape[1] if examples else 0

    def predict(self, obs: Any) -> Array:
        """A model's values of any observations. To get an interval too, pass them to `evaluate` as `at=`.

        Args:
            obs: one observation, or a batch of n.

        Returns:
            (K,) values, or (n, K) for a batch. NaN for a state that a table does not hold.
        """
        return self._predict(obs)

    def difference(self, first: int | str, second: int | str) -> Difference:
        """One value less another, with an interval in which the noise that they share cancels.

        Args:
            first: a prediction's name or place. Or "logged", for the logged policy's value of the other one's
                cumulant and discount.
            second: likewise.

        Returns:
            A named tuple of `value`, `low`, `high` and `trusted`.
        """
        is_logged = [isinstance(each, str) and each == LOGGED and LOGGED not in self.names for each in (first, second)]
        if all(is_logged):
            raise ValueError('difference needs a prediction on one side, got "logged" twice')
        a = self._index(second if is_logged[0] else first)
        b = self._index(first if is_logged[1] else second)
        return self._difference(self._side(a, is_logged[0]), self._side(b, is_logged[1]))

    def _side(self, k: int, is_logged: bool) -> tuple[Estimate, Array, bool]:
        """The estimate with its value as shown, the bounds of that value, and whether it is trusted."""
        estimate = self._details.logged_estimates[k] if is_logged else self._answers[k]
        shown = self.logged if is_logged else self
        return estimate._replace(value=float(shown.value[k])), self._details.value_bounds[:, k], bool(shown.trusted[k])

    def _difference(self, first: tuple[Estimate, Array, bool], second: tuple[Estimate, Array, bool]) -> Difference:
        first_estimate, first_bounds, first_trusted = first
        second_estimate, second_bounds, second_trusted = second
        found = inference.difference(first_estimate, second_estimate, self.confidence)
        found = inference.clipped(found, *(first_bounds - second_bounds[::-1]))
        return Difference(*found, trusted=first_trusted and second_trusted)

    def _index(self, prediction: int | str) -> int:
        if isinstance(prediction, str):
            return self.names.index(checks.choice("prediction", prediction, self.names))
        return checks.integer("prediction", prediction, 0, len(self.names) - 1)

    def plot(
        self,
        ax: Axes | None = None,
        prediction: int | str = 0,
        dimensions: Sequence[int] = (0, 1),
        action: int | None = None,
    ) -> Axes:
        """Draw where the log covers a prediction's target policy. It needs matplotlib.

        Args:
            ax: where to draw; by default the current axes.
            prediction: its name or place.
            dimensions: the two numbers of a vector observation to draw.
            action: draw this number of the actions instead. It must be below `plotted_actions`.

        Returns:
            The axes.
        """
        k = self._index(prediction)
        if (coverage := self._coverages[k]) is None:
            raise ValueError("there is no picture, since these observations are too wide for the default features")
        if action is not None:
            if not self.plotted_actions:
                raise ValueError("action= is for actions that are too many to count, such as those of a Box")
            action = checks.integer("action", action, 0, self.plotted_actions - 1)
        elif (width := coverage.places[0].size) > 1:
            across, up = dimensions
            dimensions = [checks.integer("each of dimensions", each, 0, width - 1) for each in (across, up)]
        if ax is None:
            extras.require("study", only=("matplotlib",))
            from matplotlib import pyplot

            ax = pyplot.gca()
        if action is None:
            pictures.draw_states(ax, coverage, dimensions)
        else:
            pictures.draw_actions(ax, coverage, action)
        title = f"{printable(self.names[k])}: {self.value[k]:.4g}, {'trusted' if self.trusted[k] else 'not trusted'}"
        ax.set_title(title, loc="left", parse_math=False)
        return ax

    def to_frame(self) -> Any:
        """The answers as a pandas DataFrame, with a row for each prediction. It needs the `logs` extra."""
        extras.require("logs", only=("pandas",))
        return data.frame(self._summary())

    def to_dict(self) -> dict[str, Any]:
        """All that the result holds, as plain data that JSON can store. It includes each pair's difference."""
        return data.plain(self._summary(), self._pairs())

    def to_html(self, path: str | os.PathLike[str] | None = None, title: str | None = None) -> str | None:
        """Make a report that needs no other file.

        Args:
            path: the file to write.
            title: what the page calls the log.

        Returns:
            The page's text if there is no `path`, and otherwise None.
        """
        pairs = self._pairs() if len(self.names) <= _PICTURED_PREDICTIONS else []
        html = page.report(self._summary(), pairs, self._pictures(), title)
        if path is None:
            return html
        with atomic_files.atomic(path) as file:
            file.write(html.encode())
        return None

    def _pictures(self) -> list[page.Picture]:
        if importlib.util.find_spec("matplotlib") is None:
            return []
        actions = [None, *range(min(self.plotted_actions, _PICTURED_ACTIONS))]
        return [
            page.Picture(name, pictures.png(lambda ax, k=k, action=action: self.plot(ax, k, action=action)))
            for k, name in enumerate(self.names[:_PICTURED_PREDICTIONS])
            if self._coverages[k] is not None
            for action in actions
        ]

    def _pairs(self) -> list[data.Pair]:
        return [
            data.Pair(self.names[a], self.names[b], Answer(*self.difference(a, b)))
            for a in range(len(self.names))
            for b in range(a + 1, len(self.names))
        ]

    def _summary(self) -> Summary:
        own = Estimates(self.value, self.low, self.high, self.trusted, self.reasons)
        rows = []
        for k, name in enumerate(self.names):
            gain = Answer(np.nan, np.nan, np.nan, False)
            if not np.isnan(self.logged.value[k]):
                gain = Answer(*self._difference(self._side(k, False), self._side(k, True)))
            rows.append(
                Row(
                    name=name,
                    answer=own.answer(k),
                    estimator=self.estimator[k],
                    reasons=self.reasons[k],
                    assumptions=self.assumptions[k],
                    logged=self.logged.answer(k),
                    logged_reasons=self.logged.reasons[k],
                    gain=gain,
                    estimates={estimator: each.answer(k) for estimator, each in self.estimates.items()},
                )
            )
        return Summary(self._details.setting, self.confidence, rows)

    def __repr__(self) -> str:
        return text.report(self._summary())

    def _repr_html_(self) -> str:
        return page.notebook_view(self._summary())
