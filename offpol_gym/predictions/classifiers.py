"""Use a fitted scikit-learn classifier as a policy. Its classes are the actions."""

import warnings
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array
from offpol_gym.predictions.codes import number_in
from offpol_gym.predictions.numbering import Numbering


class Classifier(Protocol):
    """A fitted classifier in scikit-learn's style. It also has `predict_proba`, or else `predict`."""

    classes_: Any


def is_classifier(policy: object) -> bool:
    """Whether this is a fitted classifier in scikit-learn's style."""
    return hasattr(policy, "classes_") and (hasattr(policy, "predict_proba") or hasattr(policy, "predict"))


class ClassifierPolicy:
    """A function from n observations to the (n, A) probabilities that a classifier gives the actions.

    Args:
        label: what error messages call the policy.
        classifier: has `classes_`, and `predict_proba` or else `predict`.
        actions: the actions.
        states: the observations, if they are discrete.
        columns: the names of an observation's columns, if it came from a table.
    """

    def __init__(
        self, label: str, classifier: Any, actions: Numbering, states: Numbering | None, columns: tuple[str, ...]
    ) -> None:
        self._label = label
        self._classifier = classifier
        self._actions = actions
        self._fitted_columns = list(getattr(classifier, "feature_names_in_", ()))
        self._column_order = self._match_columns(columns)
        self._words: NDArray[Any] | None = None  # for each state, if the classifier takes words
        self._first_state = 0
        if states is not None and states.words:
            self._first_state = states.start
            self._words = self._words_if_taken(states)

    def __call__(self, observations: NDArray[Any]) -> Array:
        inputs = np.asarray(observations)
        if self._words is not None:
            inputs = self._words[inputs.astype(np.intp) - self._first_state]
        elif inputs.dtype == object:
            inputs = inputs.astype(np.int64)
        return self._actions.spread(self._label, self._classifier.classes_, self._class_probabilities(inputs))

    def _match_columns(self, columns: tuple[str, ...]) -> list[int] | slice:
        """Find the observation's columns that the classifier was fitted to, by name where both have names."""
        if not (columns and self._fitted_columns):
            return slice(None)
        if missing := [name for name in self._fitted_columns if name not in columns]:
            raise ValueError(
                f"{self._label} was fitted to the columns {missing!r:.200}, and the log's observation has only "
                f"{list(columns)!r:.200}. Name them in read_log's obs="
            )
        return [columns.index(name) for name in self._fitted_columns]

    def _class_probabilities(self, observations: NDArray[Any]) -> Array:
        inputs: Any = observations.reshape(len(observations), -1)[:, self._column_order]
        if self._fitted_columns:
            import pandas as pd

            inputs = pd.DataFrame(inputs, columns=self._fitted_columns)
        if hasattr(self._classifier, "predict_proba"):
            return self._classifier.predict_proba(inputs)
        return 1.0 * (self._classifier.predict(inputs)[:, None] == self._classifier.classes_)

    def _words_if_taken(self, states: Numbering) -> NDArray[Any] | None:
        """Return the states' words, or None if the classifier was fitted to their codes.

        Given the wrong one of the two, it either fails or, if it ignores unknown categories, answers all alike.
        """
        levels = [number_in(word) for word in states.words]
        words = np.array(states.words, object) if None in levels else np.array(levels)
        by_word = self._attempt(words)
        by_code = self._attempt(np.array(list(states.codes)))
        if by_code is None or (by_word is not None and _are_all_alike(by_code)):
            return words
        if by_word is None or (None in levels and _are_all_alike(by_word)):
            return None
        if not np.array_equal(by_word, by_code):
            raise ValueError(
                f"{self._label} takes both the observations' own values and their codes, and answers differently. "
                "Call it in a function of your own, which gets the codes, and pass that in offpol_gym.Batched"
            )
        return words

    def _attempt(self, observations: NDArray[Any]) -> Array | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                return np.asarray(self._class_probabilities(observations))
        except (ValueError, TypeError):
            return None


def _are_all_alike(probabilities: Array) -> bool:
    return bool((probabilities == probabilities[0]).all())
