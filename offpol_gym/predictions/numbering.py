"""`Numbering`, which finds the action or the state that a user's word or number stands for."""

import functools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.predictions.codes import Code, Kind, codes_for, number_in
from offpol_gym.predictions.policies import refuse_distribution_object


@dataclass(frozen=True)
class Numbering:
    """The values of a `Discrete` space of actions or of observations.

    Attributes:
        kind: which of the two they are.
        start: the first value.
        count: how many there are, or None if a log does not say.
        words: the word for each, if a log had words.
    """

    kind: Kind
    start: int = 0
    count: int | None = None
    words: tuple[str, ...] = ()

    @functools.cached_property
    def codes(self) -> dict[int, Code]:
        """The `Code` for each value that has a word."""
        return codes_for(self.kind, self.words, self.start)

    @functools.cached_property
    def _index_by_word(self) -> dict[object, int]:
        """Each word's index. A word that spells a number is listed under that number too."""
        levels: dict[object, int] = {number_in(word): index for index, word in enumerate(self.words)}
        levels.pop(None, None)
        return levels | {word: index for index, word in enumerate(self.words)}

    def _index_of_number(self, value: object) -> int | None:
        if not isinstance(value, numbers.Real) or not float(value).is_integer():
            return None
        index = int(float(value)) - self.start
        return index if index >= 0 and (self.count is None or index < self.count) else None

    def _readings(self, value: object) -> set[int]:
        """Return the indices that a value may stand for, as a word and as a number."""
        value = int(value) if isinstance(value, Code) else checks.scalar(value)
        if isinstance(value, bool) and self.words:  # nothing says which word True would be
            return {index for index, word in enumerate(self.words) if word.lower() == str(value).lower()}
        if not isinstance(value, str | numbers.Real):
            return set()
        return {index for index in (self._index_by_word.get(value), self._index_of_number(value)) if index is not None}

    def word_for(self, value: object) -> object:
        """Return the word that spells a number, such as "20" for 20.0. Any other value is returned as it is."""
        index = None if isinstance(value, bool) else self._index_by_word.get(value)
        return value if index is None else self.words[index]

    def has_all(self, values: Iterable[object]) -> bool:
        """Whether each value stands for one of these."""
        return all(map(self._readings, values))

    def index(self, name: str, value: object) -> int:
        """Return the index, from 0, that a word or a number stands for. `name` is what an error calls its source."""
        readings = self._readings(value)
        if len(readings) == 1:
            return readings.pop()
        shown = f"{checks.scalar(value)!r:.100}"
        if readings:
            first, second = (self.words[index] for index in sorted(readings))
            raise ValueError(
                f"{name} has the {self.kind} {shown}, which is the name of one {self.kind} and the number of another. "
                f"Give it as text: {first!r} or {second!r}"
            )
        if self.words:
            known = f"are {', '.join(self.words):.300}"
        elif self.count is None:
            known = f"are integers from {self.start}"
        else:
            known = f"are integers from {self.start} to {self.start + self.count - 1}"
        raise ValueError(
            f"{name} has {shown}, which is no {self.kind}. The {self.kind}s {known}. "
            f"If a log lacks some, list them all with read_log's {self.kind}s="
        )

    def indices(self, name: str, labels: Iterable[object]) -> list[int]:
        """Return the indices of some different labels, which are all read as words if they can't all be numbers."""
        labels = [checks.scalar(label) for label in labels]
        are_words = all(not isinstance(label, bool) and label in self._index_by_word for label in labels)
        if are_words and None in map(self._index_of_number, labels):
            indices = [self._index_by_word[label] for label in labels]
        else:
            indices = [self.index(name, label) for label in labels]
        if len(set(indices)) < len(indices):
            raise ValueError(f"{name} has an {self.kind} twice, among {labels!r:.200}")
        return indices

    def spread(self, name: str, labels: Iterable[object], probabilities: object) -> Array:
        """Reorder probabilities whose last axis follows `labels`, and give 0 to every action that is not among them."""
        indices = self.indices(name, labels)
        given = checks.array(name, probabilities)
        if given.shape[-1:] != (len(indices),):
            raise ValueError(f"{name} must have one probability for each of its actions, got shape {given.shape}")
        assert self.count is not None
        table = np.zeros((*given.shape[:-1], self.count))
        table[..., indices] = given
        return table

    def probabilities(self, name: str, policy: Any) -> Any:
        """Turn one state's policy into probabilities if it is an action, a dict or a labelled series.

        Anything else is returned as it is, for the caller to check.
        """
        # This runs on every step of an env, so the usual vectors of probabilities come first.
        kind = type(policy)
        if (kind is np.ndarray and policy.size > 1) or kind is list or kind is tuple:
            return policy
        if getattr(policy, "shape", ()) not in ((), (1,)) and not hasattr(policy, "iloc"):
            return policy
        if isinstance(policy, Mapping):
            return self.spread(name, policy, list(policy.values()))
        if is_series(policy) and len(policy) > 1 and self.are_labels(policy.index):
            return self.spread(name, policy.index, policy)
        if self.is_one_value(policy):
            return self.spread(name, [policy], [1.0])
        return refuse_distribution_object(name, policy)

    def are_labels(self, index: Sequence[object]) -> bool:
        """Whether a series' index says which action each entry is for, and not just its position."""
        return list(index) != list(range(len(index))) and self.has_all(index)

    def is_one_value(self, policy: Any) -> bool:
        """Whether a policy's output is an action. An array of one integer is, as a model's `predict` gives it."""
        if isinstance(policy, str | numbers.Real) or getattr(policy, "shape", None) == ():
            return True
        return self.count != 1 and isinstance(checks.scalar(policy), str | int)


def is_series(value: object) -> bool:
    """Whether this is a pandas Series."""
    return hasattr(value, "iloc") and getattr(value, "ndim", None) == 1
