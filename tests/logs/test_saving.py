import gymnasium as gym
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from gymnasium import spaces

from offpol_agents import Log, read_log, record
from offpol_agents.logs import export
from offpol_agents.logs.schema import header

from helpers import DATA
from helpers.envs import make
from helpers.logs import assert_same, whole

FORMATS = pytest.mark.parametrize("suffix", ["parquet", "csv"])
WORDS = ["=1+1", "007", "NA", "", ' a, b; "c"\r\nd ', "'x", "\x00\\u0041", "é", "TRUE", "-1"]


def chain_of(obs, **more):
    steps = len(obs) - 1
    given = {"actions": np.arange(steps) % 2, "rewards": np.arange(steps) / 3} | more
    return Log(obs[:-1], next_obs=obs[1:], terminated=np.zeros(steps), truncated=np.zeros(steps), **given)


def sample():
    """What tests/data/log-v1.* hold."""
    return Log(
        obs=np.float32([[0.1, 1], [5, 5], [0.2, 2], [6, 6]]),
        actions=["open", "shut", "shut", "open"],
        rewards=[1 / 3, 0, -2.5, 1e-9],
        next_obs=np.float32([[0.2, 2], [6, 6], [0.3, 3], [7, 7]]),
        terminated=[False, False, True, False],
        truncated=[False] * 4,
        behavior_probs=[0.25, 0.75, 0.75, 0.25],
        episode=[0, 1, 0, 1],
        info={"reward": [1, 2, 3, 4], "note": ["=a", "007", "", "é"]},
        observation_space=spaces.Box(0, np.inf, (2,)),
        action_names=["shut", "open"],
    )


def assert_exactly(log, expected):
    assert_same(log, expected)
    assert whole(log).obs.dtype == whole(expected).obs.dtype
    for name in ("discrete", "observation_space", "observation_names", "action_space", "action_names"):
        assert getattr(log, name) == getattr(expected, name), name


def again(log, path):
    log.save(path)
    return read_log(path)


@FORMATS
def test_format_1_opens(suffix):
    assert_exactly(read_log(DATA / f"log-v1.{suffix}"), sample())


@FORMATS
@pytest.mark.parametrize("env", ["CartPole-v1", "Blackjack-v1", "Taxi-v4", "OffPolicy/FourRooms-v0"])
def test_recorded_logs_come_back(env, suffix, tmp_path):
    log = record(gym.make(env), 60)
    assert_exactly(again(log, tmp_path / f"log.{suffix}"), log)


@FORMATS
@pytest.mark.parametrize(
    ("dtype", "shape"),
    [("f2", (2,)), ("f4", (1,)), ("f8", ()), ("u1", (17, 8, 2)), ("i8", ()), ("u8", (2,)), ("?", (2, 2)), ("i1", (1,))],
)
def test_observations_keep_their_dtype_and_every_bit(dtype, shape, suffix, tmp_path):
    bits = np.random.default_rng(0).integers(256, size=(9, *shape, np.dtype(dtype).itemsize), dtype=np.uint8)
    obs = (bits % 2 if dtype == "?" else bits).view(dtype)[..., 0]
    log = chain_of(np.nan_to_num(obs))
    assert_exactly(again(log, tmp_path / f"log.{suffix}"), log)


@FORMATS
@pytest.mark.parametrize(
    ("obs", "space"),
    [
        ([0.0, 1.0, 2.0], None),
        ([-1, 0, 1], spaces.Discrete(3, start=-1)),
        ([[1, 2]] * 3, spaces.MultiDiscrete([2, 3], start=[1, 1])),
        ([[0, 1]] * 3, spaces.MultiBinary(2)),
    ],
)
def test_spaces_come_back(obs, space, suffix, tmp_path):
    log = chain_of(obs, observation_space=space, actions=[-1, 1], action_space=spaces.Discrete(4, start=-1))
    assert_exactly(again(log, tmp_path / f"log.{suffix}"), log)


@FORMATS
def test_names_and_words_stay_text_and_do_not_collide_with_ours(suffix, tmp_path):
    ours = ["reward", "Reward", "info.reward", "obs_7", "next_obs", "offpol_log", "Unnamed: 0", "done", "t", "v_0"]
    info = {name: np.arange(10) + k for k, name in enumerate([*ours, *filter(None, WORDS)])}
    info |= {"v": np.ones((10, 2)), "words": WORDS, "maybe": [np.nan, np.inf] * 5, "flag": [True, False] * 5}
    info |= {"when": np.arange(10).astype("datetime64[h]"), "span": np.arange(10).astype("timedelta64[s]")}
    log = chain_of([*WORDS, "007"], actions=WORDS, action_names=WORDS[::-1], observation_names=WORDS, info=info)
    assert_exactly(again(log, tmp_path / f"log.{suffix}"), log)
    if suffix == "csv":
        frame = pd.read_csv(tmp_path / "log.csv", dtype=str, keep_default_na=False)
        assert len(frame) == 10 and not any(text.startswith(("=", "-")) for text in [*frame, *frame["words"]])


@FORMATS
@pytest.mark.filterwarnings("ignore::offpol_agents.LogWarning")
def test_damage_gives_the_same_numbers_or_an_error(suffix, tmp_path):
    path, log, rng = tmp_path / f"log.{suffix}", sample(), np.random.default_rng(0)
    log.save(path)
    saved = path.read_bytes()
    for trial in range(400):
        damaged, place = bytearray(saved), rng.integers(len(saved))
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(saved[:place] if trial % 4 == 0 else damaged)
        try:
            found = read_log(path)
        except ValueError as error:
            assert str(path) in str(error)
        else:
            assert_exactly(found, log)


def test_a_csv_cut_between_rows_is_noticed(tmp_path):
    path = tmp_path / "log.csv"
    sample().save(path)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(ValueError, match="checksum"):
        read_log(path)
    assert len(read_log(path, verify=False)) == 3


def test_other_programs_may_rework_a_saved_log(tmp_path):
    log = record(make("Collision"), 50)
    log.save(tmp_path / "log.csv")
    frame = pd.read_csv(tmp_path / "log.csv")
    frame[:20].drop(columns="behavior_prob").to_csv(tmp_path / "less.csv", sep=";", decimal=",")
    less = read_log(tmp_path / "less.csv")
    assert (len(less), less.has_probabilities, less.num_actions) == (20, False, 2)
    assert_exactly(read_log(frame), log)
    (tmp_path / "spaced.csv").write_text(
        (DATA / "log-v1.csv").read_text("utf-8").replace('"', "").replace(",", ", "), "utf-8"
    )
    assert_exactly(read_log(tmp_path / "spaced.csv"), sample())
    log.save(tmp_path / "log.parquet")
    pq.write_table(pq.read_table(tmp_path / "log.parquet")[:20], tmp_path / "less.parquet")
    assert len(read_log(tmp_path / "less.parquet")) == 20


@FORMATS
def test_a_saved_log_can_be_read_with_other_columns(suffix, tmp_path):
    sample().save(path := tmp_path / f"log.{suffix}")
    log = read_log(path, obs="obs_1", reward="info.reward", actions=["open", "shut"])
    piece = whole(log)
    assert log.discrete and piece.next_obs.tolist() == [2, 6, 3, 7]
    assert piece.rewards.tolist() == [1, 2, 3, 4] and piece.actions.tolist() == [0, 1, 1, 0]


@FORMATS
def test_a_newer_format_is_refused(suffix, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(header, "FORMAT_VERSION", 2)
        sample().save(tmp_path / f"log.{suffix}")
    with pytest.raises(ValueError, match="format version 2, newer"):
        read_log(tmp_path / f"log.{suffix}")


@FORMATS
def test_a_claimed_size_is_checked_before_anything_is_built(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(
        export, "encode", lambda it: header.encode(it).replace(b'"shape":[2]', b'"shape":[99999,99999]')
    )
    sample().save(tmp_path / f"log.{suffix}")
    with pytest.raises(ValueError, match="does not fit in a row"):
        read_log(tmp_path / f"log.{suffix}")


@FORMATS
def test_a_failed_save_leaves_the_old_file(suffix, tmp_path, monkeypatch):
    sample().save(path := tmp_path / f"log.{suffix}")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        chain_of([1, 2, 3]).save(path)
    assert list(tmp_path.iterdir()) == [path] and len(read_log(path)) == 4


def test_saved_logs_in_one_folder_keep_their_episodes_apart(tmp_path):
    for name in "ab":
        sample().save(tmp_path / f"{name}.parquet")
    assert whole(read_log(tmp_path)).episode.tolist() == [0, 1, 0, 1, 2, 3, 2, 3]
