"""The integer codes that stand for a log's words, which a user's function may compare with either.

A `Code` is an integer that also equals its word. It can have only one hash, though, so a set or a dict would find it
either by its number or by its word. `WordAware` finds out which of the two a function needs.
"""

import contextvars
import itertools
import numbers
from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Kind = Literal["observation", "action"]

_COMPARISONS = (np.equal, np.not_equal, np.isin)


class _Lookups:
    """Counts how codes are hashed and matched during one call. Those of the kinds in `by_word` hash as their words."""

    __slots__ = ("by_word", "hashed", "number_matches", "word_matches")

    def __init__(self, by_word: tuple[Kind, ...]) -> None:
        self.by_word = by_word
        self.hashed: list[Kind] = []
        self.number_matches = 0
        self.word_matches = 0

    @property
    def matches(self) -> int:
        return self.number_matches + self.word_matches


_LOOKUPS: contextvars.ContextVar[_Lookups | None] = contextvars.ContextVar("lookups", default=None)


class _ComparesAsWords:
    """Makes NumPy use the words in a comparison with text, and plain integers in everything else."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = _plain(options["out"])
        return getattr(ufunc, method)(*_operands(ufunc, inputs), **options)

    def __array_function__(self, function: Any, types: object, inputs: Any, options: dict[str, Any]) -> Any:
        # NumPy's own implementation, which does not come back here for a code that is nested in an argument.
        return getattr(function, "_implementation", function)(*_operands(function, inputs), **options)


class Code(_ComparesAsWords, int):
    """The integer that stands for a word, and that equals that word too.

    Attributes:
        kind: whether it is an observation or an action.
        word: what the log's source held.
        level: the word as a number, such as 20 for "20", or None if it is no number or could be taken for a code.
        found_by_word: whether a lookup by its word has found something. A cache that holds it then holds that answer.
    """

    kind: Kind
    word: str
    level: float | None
    found_by_word = False

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            is_word = True
            equal = other == self.word
        elif isinstance(other, numbers.Real) and not isinstance(other, Code):
            is_word = other == self.level
            equal = is_word or other == int(self)
        elif isinstance(other, Code) and (self.found_by_word or other.found_by_word):
            is_word = True
            equal = int(self) == int(other)
        else:
            return int.__eq__(self, other)
        if equal and (lookups := _LOOKUPS.get()):
            by_word = self.kind in lookups.by_word
            if isinstance(other, Code) and not by_word:
                return equal
            self.found_by_word |= bool(is_word and by_word)
            lookups.word_matches += bool(is_word)
            lookups.number_matches += not is_word
        return equal

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else not equal

    def __hash__(self) -> int:
        if lookups := _LOOKUPS.get():
            lookups.hashed.append(self.kind)
            if self.kind in lookups.by_word:
                return hash(self.word if self.level is None else self.level)
        return int.__hash__(self)


class CodeArray(_ComparesAsWords, np.ndarray):  # type: ignore[misc]
    """An integer array of codes, which can index another array and still be compared with a word."""

    words: dict[int, str]

    @classmethod
    def of(cls, codes: Iterable[Code]) -> "CodeArray":
        """Gather some codes."""
        words = [(int(code), code.word) for code in codes]
        array = np.array([number for number, _ in words]).view(cls)
        array.words = dict(words)
        return array

    def __array_finalize__(self, source: object) -> None:
        self.words = getattr(source, "words", {})

    def __iter__(self) -> Any:
        return iter(self.tolist()) if self.ndim == 1 else super().__iter__()

    def tolist(self) -> Any:
        """Return the entries, which for a vector are `Code`s."""
        entries = np.asarray(self).tolist()
        if self.ndim != 1:
            return entries
        return [_code("observation", each, self.words[each]) if each in self.words else each for each in entries]


def _code(kind: Kind, number: int, word: str, level: float | None = None) -> Code:
    code = Code(number)
    code.kind = kind
    code.word = word
    code.level = level
    return code


def number_in(word: str) -> float | None:
    """Return the number that a word spells, or None."""
    try:
        return float(word)
    except ValueError:
        return None


def codes_for(kind: Kind, words: Iterable[str], start: int) -> dict[int, Code]:
    """Number some words from `start`, and return the `Code` of each by its number."""
    numbered = dict(enumerate(words, start))
    codes = {}
    for number, word in numbered.items():
        level = number_in(word)
        codes[number] = _code(kind, number, word, None if level in numbered else level)
    return codes


def _operands(function: object, inputs: Iterable[Any]) -> list[Any]:
    if function in _COMPARISONS and any(map(_is_text, inputs)):
        return [_words(operand) for operand in inputs]
    return [_plain(operand) for operand in inputs]


def _is_text(operand: Any) -> bool:
    return any(isinstance(entry, str) for entry in np.asarray(operand, object).flat)


def _words(operand: Any) -> Any:
    if isinstance(operand, CodeArray):
        words: NDArray[Any] = np.array([operand.words[code] for code in np.asarray(operand).flat])
        return words.reshape(operand.shape)
    return np.asarray(operand.word) if isinstance(operand, Code) else operand


def _plain(operand: Any) -> Any:
    if type(operand) is tuple:
        return tuple(map(_plain, operand))
    if isinstance(operand, CodeArray):
        return np.asarray(operand)
    return int(operand) if isinstance(operand, Code) else operand


class WordAware:
    """A user's function, called so that its sets and dicts find a `Code` whether they hold numbers or words.

    If a lookup finds nothing, the call is repeated with the codes hashed the other way. The way that finds more is
    kept, also for later calls, since the function may have cached its first answer.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._by_word: tuple[Kind, ...] = ()

    def __call__(self, argument: object) -> Any:
        best = _Lookups(self._by_word)
        result, error = self._attempt(argument, best)
        if len(best.hashed) > best.matches:
            kinds = sorted(set(best.hashed) | set(best.by_word))
            ways = [way for size in range(len(kinds) + 1) for way in itertools.combinations(kinds, size)]
            ways.remove(best.by_word)
            for way in ways:
                other = _Lookups(way)
                outcome = self._attempt(argument, other)
                if _each_finds_more(best, other):
                    raise ValueError(
                        f"a function looks up an {kinds[0]} by its word in one set or dict, and by its number in "
                        "another. Use only words or only numbers as keys"
                    )
                is_warranted = other.word_matches > best.word_matches or len(way) < len(best.by_word)
                if other.matches > best.matches and is_warranted:
                    best = other
                    result, error = outcome
            self._by_word = best.by_word
        if error is not None:
            raise error
        return result

    def _attempt(self, argument: object, lookups: _Lookups) -> tuple[Any, Exception | None]:
        token = _LOOKUPS.set(lookups)
        try:
            return self._function(argument), None
        except Exception as error:
            return None, error
        finally:
            _LOOKUPS.reset(token)


def _each_finds_more(first: _Lookups, second: _Lookups) -> bool:
    """Whether one way of hashing finds more words and the other more numbers, though each has missed something."""
    both_miss = len(first.hashed) > first.matches and len(second.hashed) > second.matches
    same_kind = len(set(first.hashed + second.hashed)) == 1
    more_words = second.word_matches - first.word_matches
    more_numbers = second.number_matches - first.number_matches
    return both_miss and same_kind and more_words * more_numbers < 0
