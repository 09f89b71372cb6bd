import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from offpol_agents import LogWarning, read_log, record
from offpol_agents.logs.episodes import spill_file
from offpol_agents.logs.formats import parquet_file
from offpol_agents.logs.rows import join

from helpers.logs import assert_same, frame_of, read_plainly, tangled, whole


def split(frame, folder, cuts):
    folder.mkdir()
    for k, (start, stop) in enumerate(zip([0, *cuts], [*cuts, len(frame)], strict=True)):
        frame[start:stop].to_parquet(folder / f"part.{k}.parquet")
    return folder


@pytest.fixture(scope="module")
def cartpole():
    return record(gym.make("CartPole-v1"), 300)


@pytest.mark.slow(but=["3"])
@pytest.mark.parametrize("seed", range(8))
def test_episodes_are_followed_across_blocks_and_files(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(parquet_file, "PIECE_ROWS", [2, 5, 17, 1000][seed % 4])
    monkeypatch.setattr(spill_file, "_MAX_BYTES_IN_MEMORY", 1000)
    frame = tangled(rng, 120, copies=rng.integers(1, 9), last_rows=seed >= 3)
    if seed % 2:
        frame["episode"] = "run " + frame["episode"].astype(str)
    expected = read_plainly(frame)
    log = read_log(split(frame, tmp_path / "log", sorted(rng.integers(120, size=11))), episodes_span_files=True)
    piece = whole(log)
    for name in expected:
        assert_array_equal(getattr(piece, name), expected[name], err_msg=name)
    assert_array_equal(piece.info["note"], piece.obs / 2)
    assert_same(read_log(frame), piece)
    parts = [pickle.loads(pickle.dumps(part)) for part in log.parts()]
    assert_same(log, join([each for part in parts for each in part.pieces(7)]))

    # With next_obs, the lending rows go, so their flags move to the row before.
    full = frame.drop(columns=["terminated", "truncated"]).merge(
        expected[["obs", "next_obs", "terminated", "truncated"]]
    )
    assert_same(read_log(split(full, tmp_path / "full", [9, 30, 31])), piece, but=["episode"])


def test_pieces_are_no_longer_than_asked_and_small_files_are_joined(cartpole, tmp_path):
    log = read_log(split(frame_of(cartpole), tmp_path / "log", list(range(20, 300, 20))))
    assert len(log.parts()) == 15 and [len(piece.obs) for piece in log.pieces(100)] == [100] * 3
    assert max(len(piece.obs) for piece in log.pieces(7)) == 7
    assert_same(log, cartpole)
    assert whole(log).obs.dtype == np.float32


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    """The hardest case: no next_obs, interleaved episodes that end with no flag, and one row group."""
    monkeypatch.setattr(parquet_file, "PIECE_ROWS", 8192)

    def peak(rows):
        step = np.arange(rows)
        table = {
            "episode": step // 40 * 8 + step % 8,
            "obs": step + 0.5,
            "action": 0,
            "reward": 1.0,
            "terminated": False,
        }
        pd.DataFrame(table).to_parquet(tmp_path / "log.parquet", row_group_size=rows)
        tracemalloc.start()
        arrow = max(pa.total_allocated_bytes() for _ in read_log(tmp_path / "log.parquet").pieces(8192))
        numpy = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return arrow + numpy

    peak(1000)
    assert peak(1_200_000) < 1.25 * peak(300_000)


def test_errors_name_the_file_and_the_row(cartpole, tmp_path):
    frame = frame_of(cartpole)
    frame.loc[205, "obs_2"] = np.nan
    with pytest.raises(ValueError, match=r"part.2.parquet, row 5, column 'obs_2'"):
        read_log(split(frame, tmp_path / "log", [100, 200]))


def test_a_hole_at_the_end_of_a_file_is_found_when_its_episode_goes_on(tmp_path):
    frame = pd.DataFrame({"obs": [0, 1, 2, 3], "action": 0, "reward": [1, np.nan, 1, 1]})
    with pytest.raises(ValueError, match=r"part.0.parquet, row 1, column 'reward'"):
        read_log(split(frame, tmp_path / "log", [2]))


def test_a_gap_between_files_is_announced(cartpole, tmp_path):
    folder = split(frame_of(cartpole), tmp_path / "log", [3, 5])
    (folder / "part.1.parquet").unlink()
    with pytest.warns(LogWarning, match="part.2.parquet, row 0"):
        assert whole(read_log(folder)).truncated[2]


def test_files_that_each_number_their_episodes_are_not_joined_by_a_guess(tmp_path):
    frame = pd.DataFrame(
        {"episode": [0, 0, 1, 1] * 2, "obs": range(8), "action": 0, "reward": 1.0, "terminated": False}
    )
    folder = split(frame, tmp_path / "log", [4])
    with pytest.raises(ValueError, match=r"part.1.parquet, row 0, column 'episode'.*episodes_span_files"):
        read_log(folder)
    assert whole(read_log(folder, episodes_span_files=False)).obs.tolist() == [0, 2, 4, 6]
    assert len(read_log(folder, episodes_span_files=True)) == 6


def test_files_of_different_logs_are_refused(cartpole, tmp_path):
    folder = split(frame_of(cartpole), tmp_path / "log", [])
    frame_of(cartpole).drop(columns="behavior_prob").to_parquet(folder / "z.parquet")
    with pytest.raises(ValueError, match="differ in whether they have behavior_prob"):
        read_log(folder)


def test_a_folder_split_by_episode(cartpole, tmp_path):
    frame_of(cartpole).to_parquet(tmp_path / "log", partition_cols=["episode"])
    (tmp_path / "log" / "_SUCCESS").touch()
    assert_same(read_log(tmp_path / "log"), cartpole)
    frame_of(cartpole).to_parquet(tmp_path / "other", partition_cols=["action"])
    with pytest.raises(ValueError, match="loses the order"):
        read_log(tmp_path / "other")


def test_words_get_the_same_numbers_in_every_file(tmp_path):
    frame = pd.DataFrame({"obs": list("zzab"), "action": pd.Categorical(["up", "up", "down", "up"]), "reward": 1})
    with pytest.warns(LogWarning, match="alphabetical"):
        log = read_log(split(frame, tmp_path / "log", [2]))
    assert (log.action_names, log.observation_names, log.discrete) == (("down", "up"), ("a", "b", "z"), True)
    assert whole(log).actions.tolist() == [1, 1, 0] and whole(log).next_obs.tolist() == [2, 0, 1]


def test_a_file_that_changes_after_it_is_opened_is_refused(cartpole, tmp_path):
    cartpole.save(tmp_path / "log.parquet")
    log = read_log(tmp_path / "log.parquet")
    record(gym.make("CartPole-v1"), 300, seed=1).save(tmp_path / "log.parquet")
    with pytest.raises(ValueError, match="has changed"):
        whole(log)
