"""A table's clock puts its rows in order, and shows rows that are repeated or missing."""

import datetime

import numpy as np
import pandas as pd
import pytest

from offpol_agents import LogWarning, evaluate, read_log
from offpol_agents.logs.episodes import assembly
from offpol_agents.logs.formats import parquet_file

from helpers.known_logs import CORRIDOR, FORWARD, corridor, right
from helpers.logs import assert_same, whole

FULL = corridor(12, limit=40)
TABLE = FULL.drop(columns="next_obs")
DATES = pd.Timestamp("2023-12-20") + pd.to_timedelta(TABLE.step, unit="D")
HOURS = pd.Timestamp("2024-01-31 05:00") + pd.to_timedelta(TABLE.step, unit="h")
MONTHS = pd.period_range("2023-06", periods=40, freq="M")[TABLE.step]
SPELLINGS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%A, %B %d, %Y", "%Y/%m/%d"]
CLOCKS = {
    **{form: DATES.dt.strftime(form) for form in SPELLINGS},
    "German": DATES.dt.strftime("%d. %b %Y").str.replace("Dec", "Dez").str.replace("Jan", "Jänner"),
    "twelve hours": HOURS.dt.strftime("%m/%d/%Y %I:%M %p"),
    "timestamp": HOURS.dt.tz_localize("Asia/Tokyo"),
    "date": DATES.dt.date,
    "duration": DATES - DATES[0],
    "duration as text": (HOURS - HOURS[0]).astype(str),
    "period": MONTHS,
    "month": MONTHS.strftime("%b %Y"),
    "quarter": pd.period_range("2023-06", periods=40, freq="Q")[TABLE.step].astype(str),
    "numbered": "week " + TABLE.step.astype(str),
    "seconds": TABLE.step / 10,
}


def shuffled(table):
    return table.sample(frac=1, random_state=0, ignore_index=True)


def assert_sorted(source, expected=TABLE, **arguments):
    with pytest.warns(LogWarning, match="have been sorted"):
        log = read_log(source, **arguments)
    assert [warning.changes_values for warning in log.warnings] == [False]
    assert_same(log, read_log(expected), but=["info"])
    return log


def in_files(folder, *tables):
    for k, table in enumerate(tables):
        table.to_parquet(folder / f"{k}.parquet")
    return folder


@pytest.mark.slow
def test_shuffled_rows_that_carry_episode_and_step():
    with pytest.warns(LogWarning, match="have been sorted"):
        log = read_log(shuffled(corridor()), time="step")
    right(evaluate(log, FORWARD), CORRIDOR, 0.02)


@pytest.mark.parametrize("table", [TABLE, FULL], ids=["no next_obs", "next_obs"])
def test_rows_are_sorted_with_their_info(table):
    for source in (shuffled(table), table[::-1]):
        assert_same(assert_sorted(source, table), read_log(table))


@pytest.mark.parametrize("name", CLOCKS)
def test_clocks_of_other_types_and_spellings(name):
    table = TABLE.drop(columns="step").assign(clock=CLOCKS[name])
    assert not read_log(table, time="clock").warnings
    assert_sorted(shuffled(table), time="clock")


@pytest.mark.parametrize("name", ["Time Step", "step_index", "eventTime", "ts"])
def test_other_usual_names(name):
    assert_sorted(shuffled(TABLE).rename(columns={"step": name}))


@pytest.mark.parametrize(("name", "times"), [("day", TABLE.step), ("created_at", DATES)])
def test_a_column_that_may_be_a_clock_sorts_only_if_named(name, times):
    table = TABLE.drop(columns="step").assign(**{name: times})[::-1]
    with pytest.warns(LogWarning):
        warning = read_log(table).warnings[0]
    assert warning.changes_values and f"time='{name}'" in str(warning)
    assert_sorted(table, time=name)


def test_a_date_and_a_time_of_day():
    table = TABLE.drop(columns="step").assign(date=HOURS.dt.strftime("%d.%m.%Y"), time=HOURS.dt.strftime("%H:%M"))
    assert_sorted(shuffled(table))


def test_episodes_of_two_rows_newest_first():
    table = pd.DataFrame({"episode": np.arange(8) // 2, "step": np.arange(8) % 2, "action": 0, "reward": 1.0})
    table = table.assign(obs=table.step, terminated=table.step == 1)
    assert_sorted(table[::-1], table)


def test_a_label_that_is_used_again_with_a_clock_that_starts_again():
    assert not read_log(TABLE.assign(episode=TABLE.episode % 2)).warnings


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["02/01/2024", "01/03/2024", "01/02/2024", "03/01/2023"], "day or the month first"),
        ([datetime.time(hour) for hour in (22, 23, 0, 1)], "midnight"),
        ([0, 1, 0, 1], "row 0 and .*row 2 have the same time.*episode="),
        ([1, 0, None, 2], "no time"),
        ([3, 2, 1, 0], "follow the ends"),
    ],
)
def test_rows_that_cannot_be_sorted(times, cause):
    table = pd.DataFrame({"episode": 0, "obs": range(4), "action": 0, "reward": 1, "terminated": [0, 0, 0, 1]})
    with pytest.raises(ValueError, match=cause):
        read_log(table.assign(clock=times), time="clock")


def test_unlabelled_episodes_are_not_woven_into_one():
    table = pd.DataFrame({"time": [0, 2, 4, 6, 1, 3, 5, 7], "obs": range(8), "action": 0, "reward": 1})
    with pytest.raises(ValueError, match="give episode="):
        read_log(table)


def test_a_named_clock_that_cannot_be_read():
    with pytest.warns(LogWarning, match="no numbers, dates or times"):
        read_log(TABLE.assign(clock="soon"), time="clock")


def test_files_out_of_order(tmp_path, monkeypatch):
    in_files(tmp_path, TABLE[TABLE.step >= 3], TABLE[TABLE.step < 3])
    assert_sorted(tmp_path)
    monkeypatch.setattr(assembly, "_MAX_SORTED_BYTES", 100)
    with pytest.raises(ValueError, match=r"1\.parquet, row 0, column 'step'.*too many to sort"):
        read_log(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.iloc[np.r_[:4, 3 : len(table)]], "row 4, column 'step': the row repeats"),
        (lambda table: table.drop(index=4), "row 4, column 'step'.*missing"),
        (lambda table: table.assign(step=table.step // 2), "row 1, column 'step': the time is the same"),
        (lambda table: table[2:], "row 0, column 'step': the episode begins at step 2"),
    ],
)
def test_repeated_and_missing_rows(change, message):
    with pytest.warns(LogWarning, match=message):
        [warning] = read_log(change(TABLE)).warnings
    assert warning.changes_values or warning.false_starts == 1
    assert not read_log(change(TABLE), time=False).warnings


@pytest.mark.parametrize(("last", "message"), [(3, "missing"), (5, "same")])
def test_the_clock_is_checked_between_blocks_and_files(last, message, tmp_path, monkeypatch):
    with pytest.warns(LogWarning, match=rf"1\.parquet, row 0, column 'step'.*{message}"):
        read_log(in_files(tmp_path, TABLE[:last], TABLE[4:]))
    monkeypatch.setattr(parquet_file, "PIECE_ROWS", last)
    pd.concat([TABLE[:last], TABLE[4:30]]).to_parquet(tmp_path / "0.parquet")
    with pytest.warns(LogWarning, match=f"row {last}, column 'step'.*{message}"):
        read_log(tmp_path / "0.parquet")


def test_a_missing_day_is_noticed_and_a_weekend_or_an_irregular_clock_is_not():
    table = TABLE.drop(columns="step")
    with pytest.warns(LogWarning, match="missing"):
        read_log(table.assign(date=DATES).drop(index=4))
    assert not read_log(table.assign(date=pd.bdate_range("2024-01-01", periods=40)[TABLE.step])).warnings
    irregular = np.random.default_rng(0).exponential(size=len(table)).cumsum()
    assert len(whole(read_log(table.assign(time=irregular))).obs) == len(read_log(TABLE))


def test_a_clock_that_is_part_of_the_observation():
    assert not read_log(TABLE, obs=["obs", "step"]).warnings
    with pytest.warns(LogWarning, match="time='step'"):
        read_log(TABLE.iloc[np.r_[1, 0, 2 : len(TABLE)]], obs=["obs", "step"])
