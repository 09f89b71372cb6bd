"""A row of units, rows of totals, and accountants' negatives."""

import numpy as np
import pandas as pd
import pytest

from offpol_agents import LogWarning, read_log

from helpers.logs import assert_same, whole

NAMES = "episode,obs,action,reward,terminated,cost,site\n"
BODY = "0,0,1,1.5,False,3,Oslo\n0,1,0,-2,True,4,Oslo\n1,0,0,1,False,5,Lyon\n1,1,1,2,True,6,Lyon\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **arguments):
        (tmp_path / "log.csv").write_text(text)
        return read_log(tmp_path / "log.csv", **arguments)

    return read


@pytest.mark.parametrize("units", ["-,level,-,EUR,-,kWh,-", ",[m],,(€),,1/s,", "id,°C,code,%,flag,$,town"])
def test_a_row_of_units(units, read):
    with pytest.warns(LogWarning, match="row 2 is taken for a row of units"):
        assert_same(read(f"{NAMES}{units}\n{BODY}"), read(NAMES + BODY))


@pytest.mark.parametrize(
    "totals", ["Total,,,2.5,,,", ",,Summe:,2.5,,18,", "TOTAL,2,2,2.5,2,18,x", "\nTotal,,,2.5,,18,\nAverage,,,0.6,,4.5,"]
)
def test_rows_of_totals(totals, read):
    with pytest.warns(LogWarning, match="is taken for a row of totals"):
        assert_same(read(NAMES + BODY + totals), read(NAMES + BODY))


def test_a_frame_gets_its_types_back(read, tmp_path):
    clean = read(NAMES + BODY)
    frame = pd.read_csv(tmp_path / "log.csv").astype(object)
    units = pd.DataFrame([["-", "level", "-", "EUR", "-", "kWh", None]], columns=frame.columns)
    with pytest.warns(LogWarning, match="units|totals"):
        log = read_log(pd.concat([units, frame, pd.DataFrame({"episode": ["Total"], "reward": [2.5]})]))
    assert_same(log, clean)


def test_steps_are_not_taken_for_units_or_totals(read):
    assert len(read(NAMES + BODY.replace("6,Lyon", "6,Total"))) == 4
    with pytest.raises(ValueError, match="row 2, column 'reward'"):
        read(NAMES + BODY.replace("1.5", "EUR"))
    with pytest.raises(ValueError, match="row 5, column 'reward'"):
        read(NAMES + BODY.replace("1,2,True", "1,total,True"))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["(1.00)", "2.50", "( 3 )"], [-1, 2.5, -3]),
        (["1.00-", "2.50", "3 -"], [-1, 2.5, -3]),
        (["(1.5)", "(2)", "(3)"], [-1.5, -2, -3]),
        (["(1,234.50)", "2.5", "(5%)"], [-1234.5, 2.5, -0.05]),
        (["(1,5)", "1.234,50-", "3"], [-1.5, -1234.5, 3]),
    ],
)
def test_accountants_negatives(cells, expected, read):
    text = "obs;action;reward\n" + "".join(f"0;0;{cell}\n" for cell in cells)
    np.testing.assert_allclose(whole(read(text, terminated=True)).rewards, expected)


@pytest.mark.parametrize("cell", ["(-1)", "-1-", "(1.234)"])
def test_a_negative_that_can_be_read_in_two_ways(cell, read):
    with pytest.raises(ValueError, match="row 3, column 'reward'"):
        read(f"obs;action;reward\n0;0;1\n0;0;{cell}\n", terminated=True)


def test_tuples_are_not_negatives(read):
    log = read("obs;action;reward\n(1,5);0;1\n(2,3);0;1\n", terminated=True)
    assert whole(log).obs.tolist() == [[1, 5], [2, 3]]
