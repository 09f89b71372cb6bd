"""Use a table's clock: notice times that fall, repeat or skip in an episode, and sort rows that are out of order."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offpol_agents.logs.episodes import linking, sample
from offpol_agents.logs.episodes.linking import NO_ROW, RowLinks
from offpol_agents.logs.messages import warn
from offpol_agents.logs.rows import Column, Rows
from offpol_agents.logs.schema.clock import Clock
from offpol_agents.logs.schema.date_parsing import DAY

_SKIP_RATIO = 1.5  # an interval this many times the shortest has room for a missing row; months differ by less
_REGULAR_SHARE = 0.6  # a clock is regular if this share of its intervals are the shortest
_MIN_INTERVALS = 10  # fewer do not show that a clock is regular
_SHUFFLED_SHARE = 0.4  # in a shuffled table, half of the rows are earlier than the one before
_COPIED_SHARE = 0.75  # if fewer of the rows with a repeated time are copies, the clock is only coarse
_FRIDAY = 1  # in days since 1970, modulo 7


class OutOfOrderError(Exception):
    """Stops a pass over rows that are out of order. `ClockChecks.falls` says where."""


@dataclass
class Tally:
    """How many rows have some fault, and where the first is."""

    count: int = 0
    first: str = ""

    def add(self, rows: Rows, indices: Column) -> None:
        """Count the rows of a block at these indices."""
        if len(indices):
            self.first = self.first or rows.origin.cell(indices.min(), "time")
            self.count += len(indices)

    def others(self) -> str:
        """Return the words that count the rows after the first."""
        return f" ({self.count - 1:,} more like it)" if self.count > 1 else ""


class _Intervals(NamedTuple):
    """The intervals above 0 that end in one block. Which of them are skips shows only when all blocks are known."""

    shortest: float
    all: Tally
    longer: Tally


class ClockChecks:
    """Takes a log's blocks in order, and compares each row's time with that of the previous row of its episode.

    Attributes:
        falls: the rows whose time is earlier. With `next_obs`, only those that do not start where that row led.
    """

    def __init__(self, clock: Clock) -> None:
        self.falls = Tally()
        self._clock = clock
        self._repeats = Tally()
        self._duplicates = Tally()
        self._num_ties = 0  # the repeats, and those that `next_obs` shows to be in order
        self._unknown = Tally()
        self._intervals: list[_Intervals] = []
        self._advances = False
        self._restarts = False  # episodes share their times, so the clock does not count the steps of several envs

    def add(self, rows: Rows, links: RowLinks, heads: Column, tail_times: Column, continues: Column) -> None:
        """Check a block.

        Args:
            rows: the block.
            links: the block's links.
            heads: the rows whose label has an unfinished episode in an earlier block.
            tail_times: for each of those, the time of that episode's latest row.
            continues: for each of those, whether it continues that episode.

        Raises:
            OutOfOrderError: if a time falls.
        """
        times = rows.times
        assert times is not None
        before = times[links.previous]
        before[links.previous == NO_ROW] = np.nan
        before[heads[continues]] = tail_times[continues]
        intervals = times - before
        repeats = np.flatnonzero(intervals == 0)
        repeats = repeats[~rows.obs_only[repeats]]
        self._num_ties += len(repeats)
        self._duplicates.add(rows, _copies_of(rows, repeats, links.previous[repeats]))
        self._advances = self._advances or bool((intervals > 0).any())
        if rows.next_obs is not None:  # rows that lead to each other are in order, whatever the clock says
            gaps = links.gaps
            falling_gaps = gaps[times[gaps] < times[links.previous_with_label[gaps]]]
            falls = np.concatenate([falling_gaps, heads[~continues & (times[heads] < tail_times)]])
        else:
            falls = np.flatnonzero(intervals < 0)
        self.falls.add(rows, falls)
        if len(falls):
            raise OutOfOrderError
        if rows.next_obs is not None:  # a missing row shows in the observations
            return
        self._repeats.add(rows, repeats)
        unknown = np.flatnonzero(np.isnan(times))
        self._unknown.add(rows, unknown[~rows.obs_only[unknown]])
        self._add_intervals(rows, before, intervals)

    def _add_intervals(self, rows: Rows, before: Column, intervals: Column) -> None:
        advancing = np.flatnonzero(intervals > 0)
        if not len(advancing):
            return
        if not self._intervals:
            assert rows.times is not None
            self._restarts = len(np.unique(rows.times)) < len(rows.times) or bool((rows.labels == rows.labels[0]).all())
        lengths = intervals[advancing]
        found = _Intervals(float(lengths.min()), Tally(), Tally())
        longer = advancing[lengths > _SKIP_RATIO * found.shortest]
        if self._clock.kind == "date" and found.shortest > DAY / _SKIP_RATIO:
            is_weekend = (np.round(intervals[longer] / DAY) == 3) & (before[longer] // DAY % 7 == _FRIDAY)
            longer = longer[~is_weekend]
        found.all.add(rows, advancing)
        found.longer.add(rows, longer)
        self._intervals.append(found)

    def warn(self, has_labels: bool) -> None:
        """Issue a `LogWarning` for each fault that the blocks have shown, other than falls."""
        settle = "or pass time=False if the rows are right as they are"
        if self._advances and self._duplicates.count > _COPIED_SHARE * self._num_ties:
            warn(
                f"{self._duplicates.first}: the row repeats the previous one of its episode, time and all"
                f"{self._duplicates.others()}. Each is taken for a step of its own. Remove repeated rows, {settle}",
                changes_values=True,
            )
        elif self._advances and self._repeats.count:
            # Several steps in a day, or in a second, are usual. Two with one step's number are not.
            warn(
                f"{self._repeats.first}: the time is the same as in the episode's previous row"
                f"{self._repeats.others()}. Such rows are taken for steps in the order in which they come. If they are "
                f"of different episodes, give the columns that tell them apart with episode=, {settle}",
                changes_values=self._clock.certainty != "possible"
                and (self._clock.kind == "number" or not has_labels or self._are_mostly_repeats()),
            )
        skips = self._skips()
        if skips.count:
            warn(
                f"{skips.first}: more time has passed since the episode's previous row than in most steps"
                f"{skips.others()}, so rows seem to be missing. The two are taken for one step all the same. Restore "
                f"the rows, or mark the row before as truncated, {settle}",
                changes_values=True,
            )
        if self._unknown.count and self._clock.certainty != "possible":
            warn(
                f"{self._unknown.first}: found no time that can be read{self._unknown.others()}, so the order of such "
                f"rows is not checked. Fill them in, {settle}",
                changes_values=False,
            )

    def _are_mostly_repeats(self) -> bool:
        return self._repeats.count >= sum(block.all.count for block in self._intervals)

    def _skips(self) -> Tally:
        """Return the rows that come after a longer interval than usual, if the clock is regular."""
        shortest = min((block.shortest for block in self._intervals), default=0.0)
        skips = Tally()
        for block in self._intervals:
            longer = block.all if block.shortest > _SKIP_RATIO * shortest else block.longer
            skips = Tally(skips.count + longer.count, skips.first or longer.first)
        total = sum(block.all.count for block in self._intervals)
        is_regular = total >= _MIN_INTERVALS and total - skips.count >= _REGULAR_SHARE * total
        is_counter = self._clock.counts_steps and self._restarts and shortest == 1
        return skips if is_counter or (is_regular and not self._are_mostly_repeats()) else Tally()


def _copies_of(rows: Rows, indices: Column, previous: Column) -> Column:
    """Return those of these rows that have the same observation, action and reward as the ones before them."""
    indices = indices[previous != NO_ROW]
    previous = previous[previous != NO_ROW]
    for column in (rows.obs, rows.actions, rows.rewards):
        same = ~linking.differ(column[indices], column[previous])
        indices = indices[same]
        previous = previous[same]
    return indices


def hidden_falls(rows: Rows, links: RowLinks) -> Tally:
    """Return the rows whose time falls after an ending, if in the clock's order no label would have rows after one.

    A label may be used again, with a clock that starts again. But short episodes, newest first, look so too.
    """
    assert rows.times is not None
    falls = Tally()
    before = links.previous_with_label
    falling = np.flatnonzero((before != NO_ROW) & (rows.times < rows.times[before]))
    ended = rows.terminated | rows.truncated
    if len(falling) and not ended.all():
        order = np.lexsort((rows.times, rows.labels))
        same_label = np.diff(rows.labels[order]) == 0
        goes_on = (np.diff(rows.times[order]) > 0) & (~ended[order[:-1]] | rows.obs_only[order[1:]])
        if goes_on[same_label].all():
            falls.add(rows, falling[ended[before[falling]]])
    return falls


def sort(rows: Rows, clock: Clock, has_labels: bool) -> tuple[Rows, str]:
    """Sort each label's rows by time, if that is the one way to read them.

    Returns:
        The sorted rows and ""; or else the rows as they were, and why they can't be sorted.
    """
    times = rows.times
    assert times is not None
    if clock.is_ambiguous:
        return rows, "the dates can be read with the day or the month first. Write them as in 2024-12-31"
    if clock.kind == "time of day":
        return rows, "a time of day starts again at midnight. Add the date to it"
    if np.isnan(times[~rows.obs_only]).any():
        return rows, "some have no time that can be read. Fill those in"
    is_measurement = clock.kind == "number" and not clock.counts_steps and (times % 1 > 0).any()
    if clock.certainty == "possible" or (clock.certainty == "usual" and is_measurement):
        return rows, f"the column may measure something else. Pass time={clock.column!r} to sort by it"

    order = np.lexsort((rows.obs_only, times, rows.labels))
    is_tied = (np.diff(rows.labels[order]) == 0) & (np.diff(times[order]) == 0) & ~rows.obs_only[order[1:]]
    if is_tied.any():
        tie = int(is_tied.argmax())
        return rows, (
            f"{rows.origin.row(order[tie])} and {rows.origin.row(order[tie + 1])} have the same time and no label that "
            "tells them apart. Remove repeated rows, or give the columns that tell episodes apart with episode= (or "
            "episodes_span_files=False, if each file has its own)"
        )
    if not has_labels and rows.next_obs is None and not _is_one_stream(times, clock):
        return rows, "they may be of different episodes. If so, give episode="

    ordered = sample.take(rows, order)
    links = linking.link_rows(rows)
    ordered_links = linking.link_rows(ordered)
    if has_labels and (ordered_links.previous == NO_ROW).sum() > (links.previous == NO_ROW).sum():
        return rows, "in the clock's order, rows would follow the ends of their episodes"
    if len(ordered_links.gaps) > len(links.gaps):
        return rows, "in the clock's order, fewer rows would start where the previous one led"
    return ordered, ""


def _is_one_stream(times: Column, clock: Clock) -> bool:
    """Return whether rows with no labels are reversed, shuffled, or in stretches that do not overlap in time."""
    falls = np.diff(times) < 0
    if falls.all() or (clock.certainty == "named" and falls.mean() >= _SHUFFLED_SHARE):
        return True
    # Stretches of one stream fit together with no longer a pause between them than they have inside.
    stretch = np.cumsum(np.append(False, falls))
    order = np.argsort(times)
    changes = np.diff(stretch[order]) != 0
    intervals = np.diff(times[order])
    return bool(
        changes.sum() == stretch[-1] and intervals[changes].max(initial=0) <= intervals[~changes].max(initial=0)
    )


def warn_of_late_starts(rows: Rows, links: RowLinks, clock: Clock, num_episodes: int) -> None:
    """Warn of episodes that begin at a later step than most, in a log of `num_episodes` that begins with these rows."""
    assert rows.times is not None
    starts = np.flatnonzero((links.previous == NO_ROW) & np.isfinite(rows.times))
    if not clock.counts_steps or rows.terminated.all() or len(starts) < 3:
        return
    times = rows.times[starts]
    is_late = times > times.min()
    # A row that continues its label's count is of a clock that never starts again.
    before = links.previous_with_label[starts]
    if is_late.mean() > 0.5 or (is_late & (before != NO_ROW) & (times > rows.times[before])).any():
        return
    late = starts[is_late & (before == NO_ROW)]
    if len(late):
        warn(
            f"{rows.origin.cell(late[0], 'time')}: the episode begins at step {rows.times[late[0]]:g}, and most begin "
            f"at {times.min():g}. It counts among the episodes' starts all the same. Restore its first rows, or pass "
            "time=False if it really starts there",
            changes_values=False,
            false_starts=round(len(late) / len(starts) * num_episodes),
        )
