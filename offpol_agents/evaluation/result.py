"""`Evaluation`, the result of `evaluate`."""

from __future__ import annotations

import importlib.util
import itertools
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation import inference
from offpol_agents.evaluation.coverage import Coverage
from offpol_agents.evaluation.inference import Difference, Estimate
from offpol_agents.evaluation.report import data, page, pictures, text
from offpol_agents.evaluation.report.data import Answer, EvaluationFacts, Row, Summary
from offpol_agents.system import atomic_files, extras
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.rendering.escaping import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOGGED = "logged"
_PICTURED_PREDICTIONS = 12
_PICTURED_ACTIONS = 4


class HorizonWarning(UserWarning):
    """Warns that most of a log's episodes were cut short, so a value with no `horizon` is not their return."""


class Estimates(NamedTuple):
    """One estimator's answers for the K predictions. Each field is as in `Evaluation`."""

    value: Array
    low: Array
    high: Array
    trusted: NDArray[np.bool_]
    reasons: list[list[str]]

    def answer(self, k: int) -> Answer:
        """Return prediction `k`'s value, interval and verdict as plain numbers."""
        return Answer(float(self.value[k]), float(self.low[k]), float(self.high[k]), bool(self.trusted[k]))


class Details(NamedTuple):
    """The parts of an `Evaluation` beyond the chosen answers, such as the other estimators' results."""

    estimator: list[str]
    estimates: dict[str, Estimates]
    logged: Estimates
    logged_estimates: Sequence[Estimate]
    value_bounds: Array  # (2, K)
    facts: EvaluationFacts

    @classmethod
    def unknown(cls, count: int) -> Details:
        """Build placeholders for `count` predictions, for an `Evaluation` that is constructed without details."""
        nans = np.full(count, np.nan)
        return cls(
            estimator=["lstd"] * count,
            estimates={},
            logged=Estimates(nans, nans, nans, np.zeros(count, bool), [[]] * count),
            logged_estimates=[Estimate(np.nan, np.zeros(1), np.inf, [])] * count,
            value_bounds=np.array([[-np.inf], [np.inf]]).repeat(count, 1),
            facts=EvaluationFacts(0, 0, nans.tolist()),
        )


class _Operand(NamedTuple):
    """One side of a difference."""

    estimate: Estimate  # with its value as it is shown, after clipping
    value_bounds: Array  # the lowest and highest possible value
    trusted: bool


class Evaluation:
    """The result of off-policy evaluation: the values of K predictions, and how far each can be trusted.

    It prints as a table. Get one from `evaluate`.

    Args:
        names: the K predictions' names.
        bounds: (3, K), the values and the lower and upper ends of their intervals.
        reasons: each prediction's reasons for doubt.
        confidence: the confidence level of the intervals.
        predict: the function behind the method `predict`.
        coverages: for each prediction, what `plot` draws, or None if there is no picture.
        uncertainties: each prediction's estimate with its influences, from which differences are computed.
        details: the other estimators' results, the logged policy's value and facts about the log.

    Attributes:
        names: the K predictions' names.
        value, low, high: (K,). The mean value of the evaluated states, and its confidence interval.
        trusted: (K,). Where it is false, the interval can't be relied on either.
        reasons: for each prediction, sentences that say what is wrong and what to do. Empty where it is trusted.
        estimator: for each prediction, the name of the estimator that gave its answer.
        assumptions: for each prediction, sentences that say what its answer rests on.
        estimates: maps the name of each estimator that ran to its `value`, `low`, `high`, `trusted` and `reasons`.
        logged: the same five fields for the logged policy, with each prediction's cumulant and discount.
        episodes, steps: the size of the log.
        confidence: the confidence level of the intervals.
        plotted_actions: how many components of an action `plot` can draw.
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
        self.episodes = self._details.facts.episodes
        self.steps = self._details.facts.steps
        self.confidence = confidence
        examples = None if coverages[0] is None else coverages[0].examples
        self.plotted_actions: int = 0 if examples is None else examples.logged.shape[1]

    def predict(self, obs: Any) -> Array:
        """Return a fitted model's values of any observations. For an interval too, use `evaluate` with `at=`.

        Args:
            obs: one observation, or a batch of n.

        Returns:
            (K,) values, or (n, K) for a batch. A state that a table does not hold has the value NaN.
        """
        return self._predict(obs)

    def difference(self, first: int | str, second: int | str) -> Difference:
        """Estimate one value minus another, with an interval in which the noise that they share cancels.

        Args:
            first: a prediction's name or index. Or "logged", for the logged policy's value of the other prediction's
                cumulant and discount.
            second: the value to subtract, in the same forms.

        Returns:
            A named tuple of `value`, `low`, `high` and `trusted`.
        """
        first_is_logged = self._means_logged_policy(first)
        second_is_logged = self._means_logged_policy(second)
        if first_is_logged and second_is_logged:
            raise ValueError('difference needs a prediction on one side, got "logged" twice')
        first_index = self._index(second if first_is_logged else first)
        second_index = self._index(first if second_is_logged else second)
        return self._subtract(
            self._operand(first_index, first_is_logged), self._operand(second_index, second_is_logged)
        )

    def _means_logged_policy(self, prediction: int | str) -> bool:
        """A prediction that is itself named "logged" takes precedence."""
        return isinstance(prediction, str) and prediction == LOGGED and LOGGED not in self.names

    def _operand(self, k: int, is_logged: bool) -> _Operand:
        """Return prediction `k`'s answer, or the logged policy's value of its cumulant and discount."""
        estimate = self._details.logged_estimates[k] if is_logged else self._answers[k]
        shown = self.logged if is_logged else self
        estimate = estimate._replace(value=float(shown.value[k]))
        return _Operand(estimate, self._details.value_bounds[:, k], bool(shown.trusted[k]))

    def _subtract(self, first: _Operand, second: _Operand) -> Difference:
        interval = inference.difference(first.estimate, second.estimate, self.confidence)
        lowest, highest = first.value_bounds - second.value_bounds[::-1]
        return Difference(*inference.clipped(interval, lowest, highest), trusted=first.trusted and second.trusted)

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
            ax: the axes to draw on. By default, the current axes.
            prediction: the prediction's name or index.
            dimensions: which two components of a vector observation to draw.
            action: draw histograms of this component of the action instead. It must be below `plotted_actions`.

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
        elif (width := coverage.representatives[0].size) > 1:
            across, up = dimensions
            dimensions = [checks.integer("each of dimensions", axis, 0, width - 1) for axis in (across, up)]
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
        """Convert the answers to a table. It needs the `logs` extra.

        Returns:
            A pandas DataFrame with a row for each prediction.
        """
        extras.require("logs", only=("pandas",))
        return data.to_frame(self._summary())

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain data that JSON can store.

        Returns:
            All that the result holds, and the difference of each pair of predictions.
        """
        return data.to_plain_data(self._summary(), pairwise_differences(self))

    def to_html(self, path: str | os.PathLike[str] | None = None, title: str | None = None) -> str | None:
        """Make a self-contained HTML report.

        Args:
            path: the file to write.
            title: the name by which the page refers to the log.

        Returns:
            The page's text if there is no `path`, and otherwise None.
        """
        pairs = pairwise_differences(self) if len(self.names) <= _PICTURED_PREDICTIONS else []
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

    def _summary(self) -> Summary:
        chosen = Estimates(self.value, self.low, self.high, self.trusted, self.reasons)
        rows = []
        for k, name in enumerate(self.names):
            gain = Answer(np.nan, np.nan, np.nan, False)
            if not np.isnan(self.logged.value[k]):
                gain = Answer(*self._subtract(self._operand(k, is_logged=False), self._operand(k, is_logged=True)))
            rows.append(
                Row(
                    name=name,
                    answer=chosen.answer(k),
                    estimator=self.estimator[k],
                    reasons=self.reasons[k],
                    assumptions=self.assumptions[k],
                    logged=self.logged.answer(k),
                    logged_reasons=self.logged.reasons[k],
                    gain=gain,
                    estimates={estimator: answers.answer(k) for estimator, answers in self.estimates.items()},
                )
            )
        return Summary(self._details.facts, self.confidence, rows)

    def __repr__(self) -> str:
        return text.report(self._summary())

    def _repr_html_(self) -> str:
        return page.notebook_view(self._summary())


def pairwise_differences(evaluation: Evaluation) -> list[data.Pair]:
    """Compute the difference of every pair of predictions, each earlier one minus each later one."""
    return [
        data.Pair(first, second, Answer(*evaluation.difference(i, j)))
        for (i, first), (j, second) in itertools.combinations(enumerate(evaluation.names), 2)
    ]
