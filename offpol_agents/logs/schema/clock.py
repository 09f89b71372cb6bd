"""`Clock`, which reads a table's column of times, of any type or spelling, as numbers that give the rows' order."""

import contextlib
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.rows import Column
from offpol_agents.logs.schema import column_roles, date_parsing
from offpol_agents.logs.schema.assigned_table import AssignedTable
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.column_roles import NUMBER_SUFFIX, STEP_NAME, TIME_NAMES
from offpol_agents.logs.schema.date_parsing import DAY, Spelling
from offpol_agents.logs.schema.number_parsing import is_text, matches, normalize_cells, to_numpy

Kind = Literal["number", "date", "duration", "time of day"]
# The user named the column; or it has a clock's usual name; or a name that other things have too, such as "day".
Certainty = Literal["named", "usual", "possible"]

# The patterns are for whole names, in the form that `column_roles.squeeze` gives, and the likeliest comes first.
_POSSIBLE_NAMES = (
    rf"(timesteps|steps|globalstep|tick|frame|seq|sequence|turn|round){NUMBER_SUFFIX}",
    rf"(stage|period|cycle|iteration|visit|bloc){NUMBER_SUFFIX}",
    rf"(day|week){NUMBER_SUFFIX}|elapsed(time|s|ms|seconds)?|time(s|ms|sec|seconds|idx|index|utc)|clock|when",
    "datum|zeit|zeitpunkt|zeitstempel|fecha|data|dt",
)
_POSSIBLE_DATE_NAME = "month|quarter|.*(date|time|timestamp|edat|edon)"  # these count only if they hold dates
_OBSERVED_NAME = "(time)?step|timestamp|datetime|date"  # in an observation, "t" or "time" may be anything
_DATE_SPELLINGS: tuple[Spelling, ...] = ("day first", "month first", "year first")
_OTHER_SPELLINGS: dict[Spelling, Kind] = {"time of day": "time of day", "numbered": "number"}
_ISO_DATE = r"^\d{4}-\d\d-\d\d"
_DURATION = r"^-?\d+ days? [+]?\d\d:\d\d"  # as pandas writes one
_SAMPLED_CELLS = 200
_MIN_READABLE = 0.9
_UNITS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Clock(NamedTuple):
    """How to read the times of one table.

    Attributes:
        column: the column of times.
        kind: what they are. All but numbers are read as seconds.
        certainty: how sure it is that the column gives the order of the rows.
        spelling: how text is read, unless it is of numbers, ISO dates or durations.
        is_ambiguous: whether another spelling also fits every cell, and would give another order.
        time_of_day: a second column, to add to the dates in the first.
    """

    column: str
    kind: Kind
    certainty: Certainty
    spelling: Spelling | None = None
    is_ambiguous: bool = False
    time_of_day: "Clock | None" = None

    @property
    def counts_steps(self) -> bool:
        """Whether the column is named like a count of an episode's steps."""
        return self.kind == "number" and bool(re.fullmatch(STEP_NAME, column_roles.squeeze(self.column)))

    def columns(self) -> list[str]:
        """Return the columns that `read` needs."""
        return [self.column, self.time_of_day.column] if self.time_of_day else [self.column]

    def read(self, block: Block) -> Column:
        """Return each row's time as float64, with NaN where it has none that can be read."""
        times = self._read_column(block)
        return times + self.time_of_day.read(block) if self.time_of_day else times

    def _read_column(self, block: Block) -> Column:
        array = block.column(self.column)
        if isinstance(array, pa.ExtensionArray):  # such as pandas' periods, which are stored as their ordinals
            array = array.storage
            block = block._replace(table=pa.table({self.column: array}))
        if pa.types.is_temporal(array.type):
            return _typed_seconds(array)
        if self.kind == "number" and self.spelling is None:
            with contextlib.suppress(ValueError):
                return block.scalars(self.column).astype(np.float64, copy=False)
        if not is_text(array.type):
            return np.full(len(array), np.nan)
        encoded = array.fill_null("").dictionary_encode()
        return self.parse(encoded.dictionary)[to_numpy(encoded.indices)]

    def parse(self, text: pa.Array) -> Column:
        """Return the time in each cell of text."""
        if self.spelling is not None:
            return np.array([date_parsing.parse(cell, self.spelling) for cell in text.to_pylist()], dtype=np.float64)
        cells = to_numpy(pc.utf8_trim_whitespace(text))
        if self.kind == "number":
            return pd.to_numeric(cells, errors="coerce").astype(np.float64)
        if self.kind == "duration":
            return _typed_seconds(pa.array(pd.to_timedelta(cells, errors="coerce")))
        return _typed_seconds(pa.array(pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")))


def _typed_seconds(array: pa.Array) -> Column:
    arrow_type = array.type
    counts = to_numpy(array.view(pa.int32() if arrow_type.bit_width == 32 else pa.int64())).astype(np.float64)
    if pa.types.is_date(arrow_type):
        return counts * DAY if pa.types.is_date32(arrow_type) else counts / 1e3
    return counts / _UNITS_PER_SECOND[arrow_type.unit]


def infer_clock(tables: Sequence[AssignedTable], options: ReadOptions) -> Clock | None:
    """Find the clock of a log's tables, and how it is spelled. It is None if they have none, or order is no matter."""
    first = tables[0]
    if options.columns["time"] is False or first.roles.single_decisions:
        return None
    if first.roles.time and options.columns["time"] is not None:
        clock = _examine(tables, first.roles.time, "named")
        if clock is None:
            warn(
                f"{first.source.name}, column {first.roles.time!r}: it holds no numbers, dates or times that can be "
                "read, so the rows are taken in the order in which they come. Write dates as in 2024-12-31, or pass "
                "time=False if the rows are in order",
                changes_values=True,
            )
        return clock
    if first.source.header is not None:  # we saved it in order, and its other columns are the env's info
        return None

    used = first.roles.used_columns()
    names = [name for name in first.source.schema.names if name not in used and not column_roles.is_ignored(name)]
    clocks = []
    for pattern in (*TIME_NAMES, *_POSSIBLE_NAMES, _POSSIBLE_DATE_NAME):
        for name in [name for name in names if re.fullmatch(pattern, column_roles.squeeze(name))]:
            names.remove(name)
            clock = _examine(tables, name, "usual" if pattern in TIME_NAMES else "possible")
            if clock is None or (pattern == _POSSIBLE_DATE_NAME and clock.kind != "date"):
                continue
            if clock.kind == "time of day":  # it starts again each midnight, so look on for its dates
                clocks.append(clock._replace(certainty="possible"))
            else:
                return clock._replace(time_of_day=clocks[0]) if clocks and clock.kind == "date" else clock
    observed = [name for name in first.roles.obs if re.fullmatch(_OBSERVED_NAME, column_roles.squeeze(name))]
    if observed and not first.roles.next_obs:
        return _examine(tables, observed[0], "possible")
    return clocks[0] if clocks else None


def clock_for(table: AssignedTable, clock: Clock | None) -> Clock | None:
    """Return the log's clock with one table's spelling of its column, or None if that table lacks it."""
    if clock is None:
        return None
    column = column_roles.ColumnNames(table.source.schema.names, table.source.name).find(clock.column)
    time_of_day = clock_for(table, clock.time_of_day)
    if column is None or (clock.time_of_day and not time_of_day):
        return None
    return clock._replace(column=column, time_of_day=time_of_day)


def _examine(tables: Sequence[AssignedTable], name: str, certainty: Certainty) -> Clock | None:
    """Return the clock that a column holds, or None if it holds none."""
    block = next(tables[0].source.blocks([name]))
    array = block.column(name)
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return Clock(name, "date", certainty)
    if pa.types.is_duration(array.type):
        return Clock(name, "duration", certainty)
    if pa.types.is_time(array.type):
        return Clock(name, "time of day", certainty)
    if not is_text(array.type):
        clock = Clock(name, "number", certainty)
        return None if pa.types.is_boolean(array.type) or np.isnan(clock.read(block)).all() else clock

    cells = array.unique()
    cells = cells.filter(normalize_cells(cells).is_valid())[:_SAMPLED_CELLS]
    if not len(cells):
        return None

    def fits(clock: Clock) -> bool:
        return bool(np.isfinite(clock.parse(cells)).mean() >= _MIN_READABLE)

    if matches(cells, _ISO_DATE).all() and fits(clock := Clock(name, "date", certainty)):
        return clock
    if matches(cells, _DURATION).all():
        return Clock(name, "duration", certainty)
    if not matches(cells, r"^\s*0\d\.\d{4}\s*$").any():  # 01.2024 is a month
        with contextlib.suppress(ValueError):
            block.scalars(name)
            return Clock(name, "number", certainty)
    others = [Clock(name, kind, certainty, spelling) for spelling, kind in _OTHER_SPELLINGS.items()]
    dates = [Clock(name, "date", certainty, spelling) for spelling in _DATE_SPELLINGS]
    if any(map(fits, dates)):
        return _choose_spelling(tables, dates)
    return next(filter(fits, [*others, Clock(name, "number", certainty)]), None)


def _choose_spelling(tables: Sequence[AssignedTable], clocks: list[Clock]) -> Clock:
    """Decide between day first, month first and year first, from as many dates as it takes."""
    dates: set[str] = set()
    for table in tables:
        own = clock_for(table, clocks[0])
        if own is None:
            continue
        for block in table.source.blocks([own.column]):
            cells = block.column(own.column).cast(pa.string()).drop_null().unique()
            without_times = pc.replace_substring_regex(cells, r"[\sT]*\d\d?:\d\d.*", "")
            dates.update(without_times.unique().to_pylist())
    distinct = pa.array(sorted(dates), pa.string())
    readings = {clock: clock.parse(distinct) for clock in clocks}
    most = max(np.isfinite(times).sum() for times in readings.values())
    readings = {clock: times for clock, times in readings.items() if np.isfinite(times).sum() == most}

    # A wrong spelling scatters dates that are close together. One that spreads them over decades is not a rival.
    spans = {clock: np.nanmax(times) - np.nanmin(times) for clock, times in readings.items()}
    rivals = sorted(
        (clock for clock in readings if clock.spelling != "year first" or spans[clock] == min(spans.values())),
        key=lambda clock: (_irregularity(readings[clock]), spans[clock]),
    )
    if len({tuple(np.argsort(readings[clock], kind="stable")) for clock in rivals}) == 1:
        return rivals[0]
    best = min(rivals, key=lambda clock: _count_falls(tables[0], clock))
    return best._replace(is_ambiguous=True)


def _irregularity(times: Column) -> int:
    """Return about how many times the longest interval between these dates is as long as the shortest."""
    intervals = np.diff(np.unique(times[np.isfinite(times)]))
    return round(intervals.max() / intervals.min()) if len(intervals) else 1


def _count_falls(table: AssignedTable, clock: Clock) -> int:
    """Count the rows of the first block whose time is before that of the previous row with their label."""
    names = [clock.column, *table.roles.episode]
    block = next(table.source.blocks(names)).without_empty_rows(names)
    labels = block.episode_labels(table.roles.episode)
    order = np.argsort(labels, kind="stable")
    return int(((np.diff(clock.read(block)[order]) < 0) & (np.diff(labels[order]) == 0)).sum())
