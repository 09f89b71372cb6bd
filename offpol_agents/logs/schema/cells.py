"""`Block`, which turns the columns of an Arrow table into NumPy columns, whether they are text or have types."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from offpol_agents.logs.messages import warn
from offpol_agents.logs.origin import Origin, describe_value
from offpol_agents.logs.rows import Column
from offpol_agents.logs.schema import categories, number_parsing
from offpol_agents.logs.schema.number_parsing import DecimalMark, is_text, matches, normalize_cells, to_numpy

VECTOR = r"^\s*[\[(][-+\d\s.,eE\[\]()]*\d[-+\d\s.,eE\[\]()]*[\])]\s*$"  # as pandas writes an array or a tuple

_TRUE_WORDS = ("true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero", "sí", "vero", "waar")
_FALSE_WORDS = ("false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso", "onwaar")
_FLAG_WORDS = pa.array(_TRUE_WORDS + _FALSE_WORDS)
_CLEAR_FLAG_WORDS = pa.array(["true", "false", "yes", "no"])  # in a column that need not be flags, "f" is anything
_ROWS_SAMPLED_FOR_FLAGS = 20
_INTEGER = r"^-?(0|[1-9]\d{0,17})$"
_BRACKETED_NUMBER = r"^\s*\(\s*[\d.]+\s*\)\s*$"  # such as (12.5); a tuple has a comma
_IDENTIFIER_OR_DATE = r"^(0\d+|-?\d{19,}|\d+[.]\d+[.]\d{4})$"  # such as 007 or 24.12.2020
_MISSING_LABEL = r"^(|#N/A|NaN|nan|<NA>)$"


def is_list(arrow_type: pa.DataType) -> bool:
    """Return whether an Arrow type is any kind of list."""
    return pa.types.is_list(arrow_type) or pa.types.is_large_list(arrow_type) or pa.types.is_fixed_size_list(arrow_type)


def numeric_dtype(arrow_type: pa.DataType) -> np.dtype[Any]:
    """Return the dtype of the numbers in a column of this type. It is float64 for text, and any other type."""
    while is_list(arrow_type) or pa.types.is_dictionary(arrow_type):
        arrow_type = arrow_type.value_type
    if pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type) or pa.types.is_boolean(arrow_type):
        return np.dtype(arrow_type.to_pandas_dtype())
    return np.dtype(np.float64)


def _holds_vectors(text: pa.Array) -> bool:
    """Return whether a column holds lists of numbers. (1,5) is one if all are like it, and otherwise a negative."""
    if not matches(text[:1], VECTOR).any():
        return False
    if not matches(text[:1], number_parsing.ACCOUNTING_NEGATIVE).any():
        return True
    present = text.filter(normalize_cells(text).is_valid())
    return bool(matches(present, VECTOR).all() and not matches(present, _BRACKETED_NUMBER).any())


def combine_labels(columns: Sequence[Column]) -> Column:
    """Return one int64 label for each row, which is equal for two rows if all these columns of labels are."""
    combined = columns[0]
    for column in columns[1:]:
        combined = pd.util.hash_array(pd.util.hash_array(combined).view(np.int64) ^ column).view(np.int64)
    return combined


class Block(NamedTuple):
    """Some consecutive rows of a table, with methods that read a column, by its name, as one kind of value."""

    table: pa.Table
    origin: Origin
    decimal_mark: DecimalMark = DecimalMark()
    escaped: bool = False  # its strings have been through `categories.escape`

    def column(self, name: str) -> pa.Array:
        """Return a column as one plain Arrow array, with no chunks and no dictionary encoding."""
        column = self.table[name]
        array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        if pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        return array.cast(pa.string()) if is_text(array.type) else array

    def refuse(self, wrong: Column, name: str, expected: str) -> None:
        """Raise for the first wrong row of a column, if there is one. See `Origin.refuse`."""
        if wrong.any():
            self.origin.refuse(wrong, name, self.column(name), expected)

    def without_empty_rows(self, names: Sequence[str]) -> "Block":
        """Return the block without the rows that are empty in all the named columns."""
        empty = np.ones(self.table.num_rows, dtype=bool)
        for name in names:
            array = self.column(name)
            if is_text(array.type):
                empty &= to_numpy(pc.equal(pc.utf8_trim_whitespace(array), "").fill_null(True))
            else:
                empty &= to_numpy(array.is_null(nan_is_null=True))
            if not empty.any():
                return self
        return self._replace(table=self.table.filter(~empty), origin=self.origin.subset(np.flatnonzero(~empty)))

    def numbers(self, name: str, dtype: np.dtype[Any] | None = None) -> Column:
        """Read a column as numbers, with NaN for no value. A column of arrays gives (n, ...).

        Text is parsed straight to `dtype` where it can be, and otherwise to float64.
        """
        array = self.column(name)
        if is_list(array.type):
            return self._numbers_from_lists(array, name)
        if is_text(array.type):
            return self._numbers_from_text(array, name, dtype)
        return self._numbers_from_typed(array, name)

    def _numbers_from_typed(self, array: pa.Array, name: str) -> Column:
        arrow_type = array.type
        if pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type):
            return to_numpy(array)
        if pa.types.is_boolean(arrow_type) and not array.null_count:
            return to_numpy(array)
        if pa.types.is_boolean(arrow_type) or pa.types.is_decimal(arrow_type) or pa.types.is_null(arrow_type):
            return to_numpy(array.cast(pa.float64()))
        actual = describe_value(self.column(name)[0])
        raise ValueError(f"{self.origin.cell(0, name)}: found {actual} (of type {arrow_type}), but expected a number")

    def _numbers_from_text(self, text: pa.Array, name: str, dtype: np.dtype[Any] | None) -> Column:
        if dtype is not None and self.decimal_mark.stated != ",":
            with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return to_numpy(text.cast(pa.from_numpy_dtype(dtype)))
        if _holds_vectors(text):
            return self._numbers_from_lists(self._split_vectors(text, name), name)
        if pc.any(pc.is_in(normalize_cells(text[:_ROWS_SAMPLED_FOR_FLAGS]), _CLEAR_FLAG_WORDS)).as_py():
            return self._parse_flags(text, name)
        return number_parsing.parse(text, name, self.origin, self.decimal_mark)

    def _split_vectors(self, text: pa.Array, name: str) -> pa.Array:
        """Turn cells such as "[1, 2]" into lists of strings."""
        expected = "a minus sign for a negative number, or [ ] around a list"
        self.refuse(matches(text, _BRACKETED_NUMBER), name, expected)
        present = to_numpy(normalize_cells(text).is_valid())
        self.refuse(present & ~matches(text, VECTOR), name, "a list of numbers")
        entries = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r"[\[\](),]", " "))
        return pc.utf8_split_whitespace(normalize_cells(entries))

    def _numbers_from_lists(self, array: pa.Array, name: str) -> Column:
        """Read lists, which may be nested, and must all have one shape. A null gives a row of NaN."""
        present = to_numpy(array.is_valid())
        present_rows = np.flatnonzero(present)
        if not len(present_rows):
            return np.full(len(array), np.nan)

        shape: list[int] = []
        entries = array.drop_null()
        while is_list(entries.type):
            lengths = to_numpy(pc.list_value_length(entries).fill_null(0)).reshape(len(present_rows), -1)
            first_length = int(lengths[0, 0])
            wrong = np.zeros(len(array), dtype=bool)
            wrong[present_rows] = ((lengths != first_length) | (lengths == 0)).any(1)
            self.refuse(wrong, name, f"{first_length or 'some'} numbers, as in the first row")
            shape.append(first_length)
            entries = entries.flatten()

        if is_text(entries.type):
            origin = self.origin.subset(np.repeat(present_rows, np.prod(shape)))
            flat = number_parsing.parse(entries.cast(pa.string()), name, origin, DecimalMark("."))
        else:
            flat = self._numbers_from_typed(entries, name)
        if present.all():
            return flat.reshape(len(array), *shape)
        values = np.full((len(array), *shape), np.nan)
        values[present_rows] = flat.reshape(len(present_rows), *shape)
        return values

    def scalars(self, name: str) -> Column:
        """Read a column as one number for each row, with NaN for no value."""
        values = self.numbers(name)
        if values.size != len(values):
            self.refuse(np.ones(len(values), dtype=bool), name, "one number")
        return values.reshape(-1)

    def stacked_numbers(self, names: Sequence[str], dtype: np.dtype[Any] | None = None) -> tuple[Column, list[str]]:
        """Read several columns as one array of numbers.

        Returns:
            The array, which is (n, width), unless a single column keeps its own shape; and the name of the column that
            each number of a row came from.
        """
        columns = [self.numbers(name, dtype) for name in names]
        sources = [name for name, column in zip(names, columns, strict=True) for _ in range(column[0].size)]
        if len(columns) == 1:
            return columns[0], sources
        return np.concatenate([column.reshape(len(column), -1) for column in columns], axis=1), sources

    def flags(self, name: str) -> Column:
        """Read a column of flags, as booleans, or as numbers with NaN for no value.

        A column of text may mark only the rows that are true. If no cell says false, the empty ones are false.
        """
        array = self.column(name)
        if not is_text(array.type):
            return self.scalars(name)
        flags = self._parse_flags(array, name)
        if (flags == 0).any():
            return flags
        return np.where(to_numpy(pc.equal(array, "").fill_null(True)), 0, flags)

    def _parse_flags(self, text: pa.Array, name: str) -> Column:
        """Return 1.0 for true, 0.0 for false, and NaN for no value."""
        encoded = text.dictionary_encode(null_encoding="encode")
        distinct = normalize_cells(encoded.dictionary)
        indices = to_numpy(encoded.indices)
        word_index = to_numpy(pc.index_in(distinct, _FLAG_WORDS).fill_null(-1))
        is_true = ((word_index >= 0) & (word_index < len(_TRUE_WORDS))) | matches(distinct, r"^1([.,]0*)?$")
        is_false = (word_index >= len(_TRUE_WORDS)) | matches(distinct, r"^0([.,]0*)?$")
        is_unknown = to_numpy(distinct.is_valid()) & ~is_true & ~is_false
        self.refuse(is_unknown[indices], name, "true or false, yes or no, or 1 or 0")
        return np.select([is_true, is_false], [1.0, 0.0], np.nan)[indices]

    def _distinct_strings(self, name: str) -> tuple[list[str], Column]:
        """Return the different strings in a column, and for each row the index of its string among them."""
        encoded = self.column(name).cast(pa.string()).fill_null("").dictionary_encode()
        distinct = encoded.dictionary.to_pylist()
        if self.escaped:
            distinct = [categories.unescape(string) for string in distinct]
        return distinct, to_numpy(encoded.indices)

    def strings(self, name: str) -> Column:
        """Read a column as Python strings, with "" for no value."""
        distinct, indices = self._distinct_strings(name)
        return np.array(distinct, dtype=object)[indices]

    def category_codes(self, name: str, names: tuple[str, ...]) -> Column:
        """Read a categorical column as each row's index among `names`, with NaN for no value."""
        distinct: Sequence[object]
        if is_text(self.column(name).type) and (self.escaped or not all(map(categories.is_number, names))):
            strings, indices = self._distinct_strings(name)
            is_missing = to_numpy(normalize_cells(pa.array(strings)).is_null()) & ~np.isin(strings, names)
            distinct = strings
        else:
            numbers, indices = np.unique(self.scalars(name), return_inverse=True)
            is_missing = np.isnan(numbers)
            # Through its string, the float32 nearest to 0.1 becomes 0.1, as the user would list it.
            distinct = [float(str(number)) for number in numbers] if numbers.dtype.kind == "f" else list(numbers)
        # A missing value is encoded as the first category, and is then replaced with NaN.
        distinct = [names[0] if missing else value for value, missing in zip(distinct, is_missing, strict=True)]
        codes = categories.encode(distinct, indices, names, name, self.origin)
        return np.where(is_missing[indices], np.nan, codes) if is_missing.any() else codes

    def episode_labels(self, names: Sequence[str]) -> Column:
        """Read the columns of an episode's key as one label for each row. With no columns, all rows have the same."""
        if not names:
            return np.zeros(self.table.num_rows, dtype=np.int64)
        return combine_labels([self.labels(name) for name in names])

    def labels(self, name: str) -> Column:
        """Read episode labels as int64. Strings are hashed, so a label is the same integer in every block and file."""
        array = self.column(name)
        expected = "the episode's label, on each of its rows"
        self.refuse(to_numpy(array.is_null(nan_is_null=True)), name, expected)
        if pa.types.is_integer(array.type):
            return to_numpy(array).astype(np.int64, copy=False)
        if pa.types.is_nested(array.type):
            self.refuse(np.ones(len(array), dtype=bool), name, "a number or a word")

        encoded = array.dictionary_encode()
        distinct = encoded.dictionary
        indices = to_numpy(encoded.indices)
        if not is_text(distinct.type):
            distinct = pa.array(map(categories.name_of, distinct.to_pylist()), pa.string())
        distinct = pc.utf8_trim_whitespace(distinct)
        self.refuse(matches(distinct, _MISSING_LABEL)[indices], name, expected)
        is_integer = matches(distinct, _INTEGER)
        labels = pd.util.hash_array(to_numpy(distinct), categorize=False).view(np.int64)
        labels[is_integer] = to_numpy(distinct.filter(is_integer).cast(pa.int64()))
        return labels[indices]

    def info_values(self, name: str, infer_type: bool) -> Column:
        """Read a column that has no role, for `step.info`. With `infer_type`, text may stand for numbers or flags."""
        array = self.column(name)
        if is_text(array.type):
            return self._with_inferred_type(array, name) if infer_type else self.strings(name)
        if pa.types.is_timestamp(array.type) and array.type.tz:  # NumPy has no zones, and would give the hour in UTC
            return to_numpy(pc.local_timestamp(array))
        holds_lists_of_text = is_list(array.type) and is_text(array.type.value_type)
        if not holds_lists_of_text:
            with contextlib.suppress(ValueError):
                return self.numbers(name)
        return to_numpy(array)

    def _with_inferred_type(self, text: pa.Array, name: str) -> Column:
        distinct = normalize_cells(text.unique()).drop_null()
        strings = to_numpy(pc.utf8_trim_whitespace(text))
        if not len(distinct):
            return np.full(len(text), np.nan)
        if pc.all(pc.is_in(distinct, _CLEAR_FLAG_WORDS)).as_py():
            flags = self._parse_flags(text, name)
            return flags if np.isnan(flags).any() else flags.astype(bool)
        if matches(distinct, _IDENTIFIER_OR_DATE).any():
            return strings
        if matches(distinct, _INTEGER).all():
            return to_numpy(normalize_cells(text).cast(pa.int64()))
        try:
            return self.numbers(name)
        except ValueError as error:
            if number_parsing.look_like_numbers(text).mean() > 0.5:
                warn(f"{error}. The whole column reaches step.info as text", changes_values=False)
        return strings
