"""Turn the columns of an Arrow table into NumPy columns, whether they hold text or have types of their own."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from offpol_agents.logs.messages import Column, Origin, shown, warn
from offpol_agents.logs.schema import categories, number_parsing
from offpol_agents.logs.schema.number_parsing import Marks, is_text, matches

_TRUE = ("true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero", "sí", "vero", "waar")
_FALSE = ("false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso", "onwaar")
_FLAG_WORDS = pa.array(_TRUE + _FALSE)
_PLAIN_FLAG_WORDS = pa.array(["true", "false", "yes", "no"])  # in a column of no known role, "f" may mean anything
_INTEGER = r"^-?(0|[1-9]\d{0,17})$"
_IN_BRACKETS = r"^\s*\(\s*[\d.]+\s*\)\s*$"  # how accountants write a negative number; a tuple has a comma
VECTOR = r"^\s*[\[(][-+\d\s.,eE\[\]()]*\d[-+\d\s.,eE\[\]()]*[\])]\s*$"  # as pandas writes an array or a tuple


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _numpy(array: pa.Array) -> Column:
    return array.to_numpy(zero_copy_only=False)


class Block(NamedTuple):
    """Some consecutive rows of a table."""

    table: pa.Table
    origin: Origin
    marks: Marks = Marks()
    escaped: bool = False  # its words are as `words.escape` leaves them

    def column(self, name: str) -> pa.Array:
        column = self.table[name]
        array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        if pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        return array.cast(pa.string()) if is_text(array.type) else array

    def refuse(self, wrong: Column, name: str, expected: str) -> None:
        if wrong.any():
            self.origin.refuse(wrong, name, self.column(name), expected)

    def numbers(self, name: str, dtype: Any = None) -> Column:
        """NaN stands for no value. A column of arrays gives (n, ...). Text is read as `dtype` where it can be."""
        array = self.column(name)
        if is_list(array.type):
            return self._vectors(array, name)
        if is_text(array.type):
            return self._parsed(array, name, dtype)
        return self._typed(array, name)

    def _typed(self, array: pa.Array, name: str) -> Column:
        kind = array.type
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return _numpy(array)
        if pa.types.is_boolean(kind) and not array.null_count:
            return _numpy(array)
        if pa.types.is_boolean(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
            return _numpy(array.cast(pa.float64()))
        found = shown(self.column(name)[0])
        raise ValueError(f"{self.origin.cell(0, name)}: found {found} (of type {kind}), but expected a number")

    def _parsed(self, text: pa.Array, name: str, dtype: Any) -> Column:
        if dtype is not None and self.marks.stated != ",":
            with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return _numpy(text.cast(pa.from_numpy_dtype(dtype)))
        if matches(text[:1], VECTOR).any():
            self.refuse(matches(text, _IN_BRACKETS), name, "a minus sign for a negative number, or [ ] around a list")
            self.refuse(
                ~matches(text, VECTOR) & _numpy(number_parsing.tidied(text).is_valid()), name, "a list of numbers"
            )
            entries = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r"[\[\](),]", " "))
            return self._vectors(pc.utf8_split_whitespace(number_parsing.tidied(entries)), name)
        if pc.any(pc.is_in(number_parsing.tidied(text[:20]), _PLAIN_FLAG_WORDS)).as_py():
            return self._truths(text, name)
        return number_parsing.parse(text, name, self.origin, self.marks)

    def _vectors(self, array: pa.Array, name: str) -> Column:
        present = _numpy(array.is_valid())
        rows = np.flatnonzero(present)
        shape: list[int] = []
        entries = array.drop_null()
        while is_list(entries.type) and len(rows):
            lengths = _numpy(pc.list_value_length(entries).fill_null(0)).reshape(len(rows), -1)
            wrong = np.zeros(len(array), dtype=bool)
            wrong[rows] = ((lengths != lengths[0, 0]) | (lengths == 0)).any(1)
            self.refuse(wrong, name, f"{lengths[0, 0] or 'some'} numbers, as in the first row")
            shape.append(int(lengths[0, 0]))
            entries = entries.flatten()
        if not len(rows):
            return np.full(len(array), np.nan)
        if is_text(entries.type):
            origin = self.origin.at(np.repeat(rows, np.prod(shape)))
            flat = number_parsing.parse(entries.cast(pa.string()), name, origin, Marks("."))
        else:
            flat = self._typed(entries, name)
        if present.all():
            return flat.reshape(len(array), *shape)
        values = np.full((len(array), *shape), np.nan)
        values[rows] = flat.reshape(len(rows), *shape)
        return values

    def scalars(self, name: str) -> Column:
        values = self.numbers(name)
        if values.size != len(values):
            self.refuse(np.ones(len(values), dtype=bool), name, "one number")
        return values.reshape(-1)

    def side_by_side(self, names: Sequence[str], dtype: Any = None) -> tuple[Column, list[str]]:
        """The numbers in these columns, and the column that each of a row's came from. One column keeps its shape."""
        found = [self.numbers(name, dtype) for name in names]
        sources = [name for name, column in zip(names, found, strict=True) for _ in range(column[0].size)]
        if len(found) == 1:
            return found[0], sources
        return np.concatenate([column.reshape(len(column), -1) for column in found], axis=1), sources

    def flags(self, name: str) -> Column:
        """Booleans, or numbers with NaN for no value. A column of text may mark only the rows that are true."""
        array = self.column(name)
        if not is_text(array.type):
            return self.scalars(name)
        truths = self._truths(array, name)
        only_true_is_marked = not (truths == 0).any()
        return np.where(_numpy(pc.equal(array, "").fill_null(True)), 0, truths) if only_true_is_marked else truths

    def _truths(self, text: pa.Array, name: str) -> Column:
        encoded = text.dictionary_encode(null_encoding="encode")
        distinct, which = number_parsing.tidied(encoded.dictionary), _numpy(encoded.indices)
        place = _numpy(pc.index_in(distinct, _FLAG_WORDS).fill_null(-1))
        true = ((place >= 0) & (place < len(_TRUE))) | matches(distinct, r"^1([.,]0*)?$")
        false = (place >= len(_TRUE)) | matches(distinct, r"^0([.,]0*)?$")
        self.refuse((_numpy(distinct.is_valid()) & ~true & ~false)[which], name, "true or false, yes or no, or 1 or 0")
        return np.where(true, 1.0, np.where(false, 0.0, np.nan))[which]

    def distinct(self, name: str) -> tuple[list[str], Column]:
        """The different words in a column of text, and which of them each row has."""
        encoded = self.column(name).cast(pa.string()).fill_null("").dictionary_encode()
        found = encoded.dictionary.to_pylist()
        return (list(map(categories.unescape, found)) if self.escaped else found), _numpy(encoded.indices)

    def codes(self, name: str, names: tuple[str, ...]) -> Column:
        """Each row's place among `names`, or NaN for no value."""
        found: list[Any]
        if is_text(self.column(name).type) and (self.escaped or not all(map(categories.is_number, names))):
            found, which = self.distinct(name)
            absent = _numpy(number_parsing.tidied(pa.array(found)).is_null()) & ~np.isin(found, names)
        else:
            numbers, which = np.unique(self.scalars(name), return_inverse=True)
            found, absent = [float(str(x)) if numbers.dtype.kind == "f" else x for x in numbers], np.isnan(numbers)
        found = [names[0] if gone else word for word, gone in zip(found, absent, strict=True)]
        codes = categories.codes(found, which, names, name, self.origin)
        return np.where(absent[which], np.nan, codes) if absent.any() else codes

    def labels(self, name: str) -> Column:
        """An int64 for each label, the same in every block and file. Words are hashed."""
        array = self.column(name)
        expected = "the episode's label, on each of its rows"
        self.refuse(_numpy(array.is_null(nan_is_null=True)), name, expected)
        if pa.types.is_integer(array.type):
            return _numpy(array).astype(np.int64, copy=False)
        if pa.types.is_nested(array.type):
            self.refuse(np.ones(len(array), dtype=bool), name, "a number or a word")
        encoded = array.dictionary_encode()
        distinct, which = encoded.dictionary, _numpy(encoded.indices)
        if not is_text(distinct.type):
            distinct = pa.array(map(categories.spelled, distinct.to_pylist()), pa.string())
        distinct = pc.utf8_trim_whitespace(distinct)
        self.refuse(matches(distinct, r"^(|#N/A|NaN|nan|<NA>)$")[which], name, expected)
        integer = matches(distinct, _INTEGER)
        labels = pd.util.hash_array(_numpy(distinct), categorize=False).view(np.int64)
        labels[integer] = _numpy(distinct.filter(integer).cast(pa.int64()))
        return labels[which]

    def times(self, name: str) -> Column | None:
        """Values that sort as the times do, or None if the column is not written in a way that we know."""
        array = self.column(name)
        if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
            return _numpy(array)
        if is_text(array.type) and matches(array, r"^\d{4}-\d\d-\d\d").all():
            return pd.to_datetime(_numpy(array), format="ISO8601", utc=True, errors="coerce").tz_localize(None).values
        with contextlib.suppress(ValueError):
            return self.scalars(name)
        return None

    def text(self, name: str) -> Column:
        found, which = self.distinct(name)
        return np.array(found, dtype=object)[which]

    def anything(self, name: str, guess: bool) -> Column:
        """A column with no role. With `guess`, its text may stand for numbers or flags."""
        array = self.column(name)
        if is_text(array.type):
            return self._guessed(array, name) if guess else self.text(name)
        with contextlib.suppress(ValueError):
            if not is_list(array.type) or not is_text(array.type.value_type):
                return self.numbers(name)
        return _numpy(array)

    def _guessed(self, text: pa.Array, name: str) -> Column:
        distinct = number_parsing.tidied(text.unique()).drop_null()
        as_words = _numpy(pc.utf8_trim_whitespace(text))
        if not len(distinct):
            return np.full(len(text), np.nan)
        if pc.all(pc.is_in(distinct, _PLAIN_FLAG_WORDS)).as_py():
            truths = self._truths(text, name)
            return truths if np.isnan(truths).any() else truths.astype(bool)
        if matches(distinct, r"^(0\d+|-?\d{19,}|\d+[.]\d+[.]\d{4})$").any():  # codes such as 007, and dates
            return as_words
        if matches(distinct, _INTEGER).all():
            return _numpy(number_parsing.tidied(text).cast(pa.int64()))
        try:
            return self.numbers(name)
        except ValueError as error:
            if number_parsing.like_numbers(text).mean() > 0.5:
                warn(f"{error}. The whole column reaches step.info as text", changes_values=False)
        return as_words


def without_empty_rows(block: Block, names: list[str]) -> Block:
    """A row is empty if all the named columns are."""
    empty = np.ones(block.table.num_rows, dtype=bool)
    for name in names:
        array = block.column(name)
        gone = array.is_null(nan_is_null=True)
        if is_text(array.type):
            gone = pc.equal(pc.utf8_trim_whitespace(array), "").fill_null(True)
        empty &= _numpy(gone)
        if not empty.any():
            return block
    return block._replace(table=block.table.filter(~empty), origin=block.origin.at(np.flatnonzero(~empty)))
