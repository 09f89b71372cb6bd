"""A table as people really save it gives the same log as a clean one, or a message that says where it is wrong."""

import gzip

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from offpol_agents import LogWarning, read_log, record
from offpol_agents.logs.formats import text_files

from helpers.logs import assert_same, frame_of, whole

CLEAN = """\
episode,obs_0,obs_1,action,reward,terminated,truncated,behavior_prob,cost,crew
7,0.5,1.125,0,1200.5,False,False,0.25,3,Zoë
8,-2.25,3,1,0,False,False,0.75,4,Ann
7,1.5,2,1,-1,True,False,0.75,5,Zoë
8,0.001,4,0,2,False,False,0.25,6,Ann
8,9,5,0,0,False,True,0.25,7,Ann
"""
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "# " + CLEAN.replace(",", "   "),
    "spaces and quotes": CLEAN.replace(",", ", ").replace("Ann", '"Ann"').replace("Zoë", '"Zoë"'),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1200,5", "1.200,5").replace("False", "FALSCH").replace("True", "WAHR"),
    "quoted commas": "\n".join(",".join(f'"{cell}"' for cell in line.split(";")) for line in GERMAN.splitlines()),
    "typeset": CLEAN.replace("-", "−").replace("1200.5", "1\u202f200.5").replace("0.75", "75%"),
    "names": CLEAN.replace("episode,obs_0", " Episode ,OBS 0").replace("behavior_prob", "Behaviour Prob"),
    "TRUE": CLEAN.replace("True", "TRUE").replace("False", "FALSE"),
    "yes": CLEAN.replace("True", "Yes").replace("False", "no"),
    "1.0": CLEAN.replace("True", "1.0").replace("False", "0.0"),
    "only true is marked": CLEAN.replace("False", ""),
    "title": 'sep=,\nLog of action and reward, by "episode\n,,,\n\n' + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,,,,,,\n  \n"),
    "index": "\n".join(f"{k - 1 if k else ''},{line}" for k, line in enumerate(LINES)),
    "row names": "\n".join(f"{k},{line}" if k else line for k, line in enumerate(LINES)),
    "last separator": CLEAN.replace("\n", ",\n"),
    "Windows": CLEAN.replace("\n", "\r\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "labels": CLEAN.replace("\n7", "\n1.1").replace("\n8", "\n1.10"),
    "a lender needs nothing else": CLEAN.replace("9,5,0,0,False,True,0.25", "9,5,,,,,"),
}
BROKEN = [
    ("1,-1,True", "1,oops,True", "row 4, column 'reward': found 'oops'"),
    ("1,-1,True", "1,,True", "row 4, column 'reward': found nothing"),
    ("1,0,False", "1,NA,False", "row 3, column 'reward'"),
    ("1,0,False", ",,False", "row 3, column 'action'"),
    ("1,0,False", "1,inf,False", "row 3, column 'reward'"),
    ("1,0,False", "1.5,0,False", "row 3, column 'action'.*continuous"),
    ("1,0,False", "l,0,False", "row 3, column 'action': found 'l'"),
    ("1,0,False", "-1,0,False", r"row 3, column 'action'.*actions=\["),
    ("-1,True", "-1,maybe", "row 4, column 'terminated': found 'maybe'"),
    ("-1,True", "-1,", "row 4, column 'terminated'"),
    ("-2.25,3", "-2.25,", "row 3, column 'obs_1'"),
    ("-2.25,3", '"-2,25",3', "row 3, column 'obs_0'.*decimal mark"),
    ("1,-1,True", '1,"1,234",True', "row 4, column 'reward'.*decimal="),
    ("-2.25,3", "-2,25,3", "row 3: found 11 cells"),
    (",4,Ann", "", "row 3: found 8 cells.*'cost'"),
    (",4,Ann", ',4,"Ann', "row 3, column 'crew'.*quote"),
    ("0.75,4", "0,4", "row 3, column 'behavior_prob'"),
    ("\n8,0.001", "\n\n,0.001", "row 6, column 'episode'"),
    ("obs_1", "obs_2", "'obs_2' where 'obs_1' should come"),
    ("cost", "reward", "two columns named 'reward'"),
    ("cost", "Reward", "'reward' and 'Reward'"),
    ("cost", "next_obs_0", "no column 'next_obs_1'"),
    ("reward", "yield", "no column 'reward'.*'yield'"),
    ("terminated", "done", "Pass terminated='done'"),
    ("episode", "episode_id", "Pass episode='episode_id'"),
    ("episode,", LINES[1] + "\nepisode,", "row 1: found data above the header"),
]


@pytest.fixture
def read(tmp_path):
    def read(text, **arguments):
        (tmp_path / "log.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_log(tmp_path / "log.csv", **arguments)

    return read


def test_the_clean_file(read):
    piece = whole(read(CLEAN))
    assert piece.obs.tolist() == [[0.5, 1.125], [-2.25, 3], [1.5, 2], [0.001, 4]]
    assert piece.next_obs.tolist() == [[1.5, 2], [0.001, 4], [1.5, 2], [9, 5]]
    assert piece.rewards.tolist() == [1200.5, 0, -1, 2] and piece.episode.tolist() == [0, 1, 0, 1]
    assert piece.terminated.tolist() == [0, 0, 1, 0] and piece.truncated.tolist() == [0, 0, 0, 1]
    assert piece.info["cost"].tolist() == [3, 4, 5, 6] and piece.info["crew"].tolist() == ["Zoë", "Ann"] * 2


@pytest.mark.parametrize("name", SPELLINGS)
def test_other_spellings(name, read):
    assert_same(read(SPELLINGS[name]), read(CLEAN))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(encoding, read):
    assert_same(read(gzip.compress(CLEAN.encode(encoding))), read(CLEAN))


def test_a_code_page_is_not_guessed_in_silence(read):
    with pytest.warns(LogWarning, match="'Zoë' in row 2"):
        assert_same(read(CLEAN.encode("cp1252")), read(CLEAN))
    assert_same(read(CLEAN.encode("mac-roman"), encoding="mac-roman"), read(CLEAN))
    with pytest.raises(ValueError, match="row 3: the text is not valid utf-8"):
        read(CLEAN.encode().replace(b"Ann", b"A\xf1n", 1))


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_compressed_files(suffix, read, tmp_path):
    clean, path = read(CLEAN), tmp_path / f"packed.csv.{suffix}"
    pd.read_csv(tmp_path / "log.csv").to_csv(path)
    assert_same(read_log(path), clean)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged"):
        read_log(path)


def test_unpacking_stops_at_the_memory_there_is(read, monkeypatch):
    monkeypatch.setattr(text_files.memory_limit, "available_bytes", lambda: 2**24)
    with pytest.raises(ValueError, match="too much for memory"):
        read(gzip.compress(b"0" * 2**23))


@pytest.mark.parametrize(("old", "new", "message"), BROKEN)
def test_what_is_broken_is_named(old, new, message, read):
    with pytest.raises(ValueError, match=message):
        read(CLEAN.replace(old, new, 1))


@pytest.mark.parametrize("text", ["", "\n\n", LINES[0], "1,2,3\n4,5,6", b"\x89PNG\r\n\x1a\n\0\0", "\n".join(LINES[:2])])
def test_files_with_no_log_in_them(text, read):
    with pytest.raises(ValueError, match=r"log\.csv"):
        read(text)


def test_rows_are_counted_as_a_spreadsheet_shows_them(read):
    with pytest.raises(ValueError, match="row 9, column 'reward'"):
        read("Title\n\n" + CLEAN.replace("Zoë\n", '"Zo\në"\n\n \n# note\n', 1).replace("1,-1,True", "1,x,True"))


def test_a_number_that_could_be_a_thousand_times_larger(read):
    text = "obs;action;reward\n0;0;1.250\n1;0;2.500\n2;0;1"
    with pytest.raises(ValueError, match="row 2, column 'reward'"):
        read(text)
    assert whole(read(text, decimal=".")).rewards.tolist() == [1.25, 2.5]
    assert whole(read(text, decimal=",")).rewards.tolist() == [1250, 2500]


def test_columns_of_other_names_and_actions_as_words(read):
    text = "Batch,Temp,Level,Valve,Yield,p\nA,1.5,2,Open,3,0.5\nA,2.5,3, shut,4,0.5\nA,3.5,4,OPEN,5,0.5"
    names = {"obs": ["level", "temp"], "action": "valve", "reward": "yield", "episode": "batch", "behavior_prob": "p"}
    log = read(text, **names, terminated=False, actions=["shut", "half", "open"])
    assert whole(log).actions.tolist() == [2, 0] and whole(log).obs.tolist() == [[2, 1.5], [3, 2.5]]
    assert (log.num_actions, log.has_probabilities) == (3, True)
    with pytest.warns(LogWarning, match="0 = 'OPEN', 1 = 'shut'"):
        assert read(text, **names, terminated=False).action_names == ("OPEN", "shut")
    with pytest.warns(LogWarning, match="no column 'terminated'"):
        read(text, **names, actions=["shut", "open"])
    with pytest.raises(ValueError, match="row 3, column 'Valve': found ' shut'"):
        read(text, **names, terminated=False, actions=["open", "closed"])


@pytest.mark.parametrize(
    ("cells", "actions", "expected", "first"),
    [
        ((-1, 1), [-1, 0, 1], [-1, 1], -1),
        ((0.5, 5), [5, 0.5], [1, 0], 0),
        ((1, 0), ["a", "b"], [1, 0], 0),
        ((1, 0), 4, [1, 0], 0),
    ],
)
def test_listed_actions(cells, actions, expected, first, read):
    log = read("obs,action,reward,terminated\n0,{},0,0\n1,{},0,1".format(*cells), actions=actions)
    assert whole(log).actions.tolist() == expected and log.first_action == first and log.discrete


def test_rows_out_of_order_are_sorted(read):
    text = "date,obs,action,reward\n2024-01-03,0,0,1\n2024-01-02,1,0,1\n2024-01-01,2,0,1"
    with pytest.warns(LogWarning, match=r"row 3, column 'date'.*sorted"):
        assert whole(read(text)).obs.tolist() == [2, 1]
    assert len(read(text, time=False)) == 2


def test_a_slip_in_another_column_is_announced(read):
    with pytest.warns(LogWarning, match="row 3, column 'cost'"):
        read(CLEAN.replace(",4,Ann", ",four,Ann"))


def test_obs_10_comes_after_obs_9():
    frame = pd.DataFrame({name: [int(name[4:])] * 2 for name in sorted(f"obs_{k}" for k in range(12))})
    assert whole(read_log(frame.assign(action=0, reward=0))).obs.tolist() == [list(range(12))]


@pytest.mark.parametrize(
    ("env", "cell"), [("CartPole-v1", np.array), ("Blackjack-v1", lambda row: tuple(row.tolist()))]
)
def test_observations_in_one_cell(env, cell, tmp_path):
    log = record(gym.make(env), 40)
    piece = whole(log)
    frame = frame_of(log).filter(regex="^(?!.*obs)")
    frame = frame.assign(obs=list(map(cell, piece.obs)), next_obs=list(map(cell, piece.next_obs)))
    assert_same(read_log(frame), log)
    frame.to_csv(tmp_path / "log.csv")
    found = whole(read_log(tmp_path / "log.csv")).next_obs
    assert found.dtype.kind == piece.obs.dtype.kind and np.allclose(found, piece.next_obs, atol=1e-7)


def test_frames_of_other_kinds():
    log = record(gym.make("FrozenLake-v1"), 60, info=False)
    frame = frame_of(log)
    with_empty_rows = frame.set_axis(range(0, 120, 2)).reindex(range(120))
    for other in (
        frame.convert_dtypes(),
        frame.astype(str),
        frame.astype(object),
        frame.set_index("episode"),
        with_empty_rows,
    ):
        assert_same(found := read_log(other), log)
        assert found.discrete
    frame = frame.astype(object)
    frame.loc[7, "reward"] = "n.a."
    with pytest.raises(ValueError, match="row 7, column 'reward'"):
        read_log(frame)


def test_next_obs_may_be_empty_only_at_a_termination(read):
    text = "obs,action,reward,terminated,next_obs\n0,0,0,0,1\n1,0,1,1,"
    assert whole(read(text)).next_obs.tolist() == [1, 1]
    with pytest.raises(ValueError, match="row 3, column 'next_obs'"):
        read(text.replace("1,1,", "1,0,"))
