"""Values that could change on the way through Parquet, Arrow, partitions, Delta tables, replay buffers and Minari."""

import datetime
import decimal
import json
import pickle
import uuid
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from offpol_agents import LogWarning, read_log
from offpol_agents.logs.formats import parquet_file

from helpers.logs import assert_same, whole


def walks(episodes=3):
    """Each episode goes through states 0, 1, 2, 3 and ends. Only the last step pays, and it pays 1."""
    row = np.arange(4 * episodes)
    step = row % 4
    columns = {"episode": row // 4, "obs": step, "action": row % 2}
    return pd.DataFrame({**columns, "reward": 1.0 * (step == 3), "terminated": step == 3})


@pytest.fixture(params=["table", "parquet", "feather", "frame"])
def read_arrow(request, tmp_path):
    """Reads an Arrow table by each of the ways that keep its types."""

    def read(table, **arguments):
        if request.param == "table":
            return read_log(table, **arguments)
        if request.param == "frame":
            columns = {name: pd.arrays.ArrowExtensionArray(table[name]) for name in table.column_names}
            return read_log(pd.DataFrame(columns), **arguments)
        if request.param == "parquet":
            pq.write_table(table, tmp_path / "log")
        else:
            with pa.ipc.new_file(tmp_path / "log", table.schema) as writer:
                writer.write_table(table)
        return read_log(tmp_path / "log", **arguments)

    return read


# Parquet, Arrow and pandas


@pytest.mark.parametrize("block_rows", [3, 5, 7, 1000])
def test_a_categorical_column_in_several_row_groups(block_rows, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_file, "PIECE_ROWS", block_rows)
    table = walks().assign(site=pd.Categorical(["north", "south"] * 6))
    table.to_parquet(tmp_path / "log.parquet", row_group_size=5)
    piece = whole(read_log(tmp_path / "log.parquet"))
    assert piece.obs.tolist() == [0, 1, 2, 3] * 3 and piece.info["site"].tolist() == ["north", "south"] * 6


def test_a_named_range_index_is_a_column(tmp_path, monkeypatch):
    """pandas keeps such an index only in the metadata."""
    monkeypatch.setattr(parquet_file, "PIECE_ROWS", 5)
    frame = walks().set_axis(pd.RangeIndex(100, 76, -2, name="ticket"))
    frame.to_parquet(tmp_path / "log.parquet")
    frame.to_feather(tmp_path / "log.feather")
    for source in (pa.table(frame), tmp_path / "log.parquet", tmp_path / "log.feather"):
        assert whole(read_log(source)).info["ticket"].tolist() == list(range(100, 76, -2))
    assert not whole(read_log(pa.table(frame)[:8])).info  # the metadata no longer fits


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this pyarrow has no UUID type")
def test_uuids_label_episodes(read_arrow):
    table = walks()
    ids = [uuid.UUID(int=7 + k) for k in table.episode.tolist()]
    labels = pa.array([each.bytes for each in ids], pa.binary(16)).cast(pa.uuid())
    log = read_arrow(pa.table(table.drop(columns="episode")).append_column("episode", labels))
    assert_same(log, read_log(table))
    assert_same(log, read_log(table.assign(episode=ids)))


def test_string_views_and_an_empty_row(read_arrow):
    table = pa.table(walks()).append_column("note", pa.array(["fine"] * 12, pa.string_view()))
    empty = pa.table({field.name: pa.nulls(1, field.type) for field in table.schema})
    assert whole(read_arrow(pa.concat_tables([table, empty]))).info["note"].tolist() == ["fine"] * 12


def test_decimals_become_the_nearest_floats(read_arrow):
    cells = [decimal.Decimal(k) / 1000 for k in range(400)]
    frame = walks(100).assign(reward=cells, cost=[[cell, cell] for cell in cells])
    piece = whole(read_arrow(pa.table(frame)))
    assert_array_equal(piece.rewards, np.arange(400) / 1000)
    assert_array_equal(piece.info["cost"][:, 1], np.arange(400) / 1000)
    assert_array_equal(whole(read_log(frame)).rewards, np.arange(400) / 1000)


def test_whole_decimals_that_are_too_long_for_floats_stay_apart(read_arrow):
    table = walks().assign(terminated=False)
    labeled = table.assign(episode=[decimal.Decimal(10**20 + k) for k in table.episode.tolist()])
    assert_same(read_arrow(pa.table(labeled)), read_log(table))


def test_run_end_encoding():
    table = pa.table(walks())
    assert_same(read_log(table.set_column(0, "episode", pa.compute.run_end_encode(table["episode"]))), read_log(table))


def test_a_timestamp_keeps_its_local_hour(read_arrow):
    table = pa.table(walks().assign(opened=pd.Timestamp("2024-06-01 12:00", tz="Asia/Tokyo")))
    assert (whole(read_arrow(table)).info["opened"] == np.datetime64("2024-06-01T12:00")).all()


@pytest.mark.parametrize("cell", [pd.Timestamp("2024-06-01"), pd.Timedelta(1, "h"), [1.0, 2.0]], ids=str)
def test_a_spare_column_that_only_later_files_have(cell, tmp_path):
    table = walks(4)
    table[:8].to_parquet(tmp_path / "part-0.parquet")
    table[8:].assign(extra=[cell] * 8).to_parquet(tmp_path / "part-1.parquet")
    extra = whole(read_log(tmp_path)).info["extra"]
    assert np.isnan(extra[:8]).all() and (extra[8:] == cell).all()


# Partitions


@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 10],
        [-1.5, 0.25, 0.5],
        [False, True, True],
        ["1", "2", "3"],
        ["007", "a b/c", "x"],
        [datetime.date(2024, 1, day) for day in (1, 2, 3)],
        list(pd.date_range("2024-01-01 12:00", periods=3)),
    ],
    ids=["integers", "floats", "flags", "digits", "words", "dates", "times"],
)
def test_a_partition_reaches_info_as_the_column_did(values, tmp_path):
    table = walks().assign(shift=[value for value in values for _ in range(4)])
    table.to_parquet(tmp_path, partition_cols="shift")
    log = read_log(tmp_path)
    assert_same(log, read_log(table))
    assert whole(log).info["shift"].dtype.kind == whole(read_log(table)).info["shift"].dtype.kind
    assert pickle.loads(pickle.dumps(log.parts()))


@pytest.mark.parametrize(
    ("names", "expected"),
    [(["1", "__HIVE_DEFAULT_PARTITION__"], [1, np.nan]), (["1.1", "1.10"], None), (["007", "8"], None)],
)
def test_a_partition_of_no_stated_type(names, expected, tmp_path):
    for name in names:
        (tmp_path / f"build={name}").mkdir()
        walks(1).to_parquet(tmp_path / f"build={name}" / "part.parquet")
    assert_array_equal(np.sort(whole(read_log(tmp_path)).info["build"][::4]), expected or names)


def test_hives_word_for_null_is_no_episode_label(tmp_path):
    walks().assign(episode=["a"] * 4 + [None] * 8).to_parquet(tmp_path, partition_cols="episode")
    with pytest.raises(ValueError, match="the episode's label"):
        read_log(tmp_path)


@pytest.mark.parametrize("without", [[], ["episode"]])
def test_a_partition_that_splits_episodes_is_announced(without, tmp_path):
    table = walks().assign(weather=["wet", "dry", "fog", "wet"] * 3).drop(columns=without)
    table.to_parquet(tmp_path, partition_cols="weather")
    with warnings.catch_warnings(), pytest.raises(LogWarning, match=r"split by 'weather'.*time="):
        warnings.simplefilter("error", LogWarning)
        read_log(tmp_path)


def test_partitions_by_day_are_in_order(tmp_path):
    table = walks().assign(day=np.arange(12) // 3 + 8)
    table.to_parquet(tmp_path, partition_cols="day")
    assert_same(read_log(tmp_path, time=False), read_log(table, time=False))


# Delta tables


def write_commits(folder, *commits):
    (folder / "_delta_log").mkdir()
    for version, entries in enumerate(commits):
        (folder / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, entries)))


def test_a_delta_tables_removed_and_uncommitted_files_are_not_read(tmp_path):
    for name, reward in {"a": 9, "b": 1, "c": 5}.items():
        walks().assign(reward=reward).to_parquet(tmp_path / f"{name}.parquet")
    overwrite = [{"remove": {"path": "a.parquet"}}, {"add": {"path": "b.parquet"}}]
    write_commits(tmp_path, [{"add": {"path": "a.parquet"}}], overwrite)
    assert whole(read_log(tmp_path)).rewards.tolist() == [1] * 12


@pytest.mark.slow
def test_a_delta_table_is_read_in_the_order_of_its_commits(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    folder = tmp_path / "table"
    table = walks(4).assign(site="7", crew="a b")
    deltalake.write_deltalake(folder, table.assign(reward=9.0), partition_by=["site", "crew"])
    for start in range(0, 16, 3):
        rows = table[start : start + 3].reset_index(drop=True)
        deltalake.write_deltalake(folder, rows, mode="append" if start else "overwrite")
        if start == 3:
            deltalake.DeltaTable(folder).create_checkpoint()
    for source in (folder, tmp_path):
        assert_same(read_log(source), read_log(table))
    assert_same(read_log(folder / "site=7"), read_log(table.drop(columns="site")))

    deltalake.DeltaTable(folder).delete("episode = 3")
    with pytest.warns(LogWarning, match="updated, deleted or compacted"):
        assert_same(read_log(folder), read_log(table[:12]))

    for version in range(2):  # the checkpoint stands in for these
        (folder / "_delta_log" / f"{version:020}.json").unlink()
    with pytest.warns(LogWarning, match="updated, deleted or compacted"):
        assert_same(read_log(folder), read_log(table[:12]))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"add": {"path": "a.parquet", "deletionVector": {"cardinality": 1}}}, "deletion vectors"),
        ({"add": {"path": "../a.parquet"}}, "outside its folder"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        ({"metaData": {"partitionColumns": ["site"]}}, "partitions"),
        ({"protocol": {"readerFeatures": ["somethingNew"]}}, "somethingNew"),
        ({"add": {"path": "gone.parquet"}}, "gone.parquet"),
        (7, "damaged"),
    ],
)
def test_a_delta_table_that_would_be_misread_is_refused(entry, message, tmp_path):
    walks().to_parquet(tmp_path / "a.parquet")
    write_commits(tmp_path, [{"add": {"path": "a.parquet"}}], [entry])
    with pytest.raises(ValueError, match=message):
        read_log(tmp_path)


def test_an_iceberg_table_is_refused(tmp_path):
    walks().to_parquet(tmp_path / "a.parquet")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "v1.metadata.json").write_text("{}")
    with pytest.raises(ValueError, match="Iceberg"):
        read_log(tmp_path)


# Stable-Baselines3


class Climb(gym.Env):
    """Its level goes 0, 1, 2, 3, 3, ... and a step from level 3 pays 1."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, dtype):
        self.observation_space = gym.spaces.Box(0, 3, (1,), dtype)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = 0
        return np.zeros(1, self.observation_space.dtype), {}

    def step(self, action):
        reward = float(self.level == 3)
        self.level = min(self.level + 1, 3)
        return np.full(1, self.level, self.observation_space.dtype), reward, False, False, {}


def normalized_buffer(dtype, limit, steps, size):
    sb3 = pytest.importorskip("stable_baselines3")
    vec_env = sb3.common.vec_env
    env = vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: gym.wrappers.TimeLimit(Climb(dtype), limit)]))
    model = sb3.DQN("MlpPolicy", env, buffer_size=size, learning_starts=steps, policy_kwargs={"net_arch": []}, seed=0)
    return model.learn(steps).replay_buffer


@pytest.mark.slow
def test_a_buffer_filled_under_vecnormalize():
    """SB3 casts the normalized last observation to the space's integers, and then undoes the normalizing."""
    with pytest.warns(LogWarning, match="VecNormalize"):
        log = read_log(normalized_buffer(np.int64, limit=4, steps=40, size=100))
    assert log.warnings[0].changes_values and (whole(log).next_obs[3::4] != 3).any()
    floats = read_log(normalized_buffer(np.float32, limit=4, steps=40, size=100))
    assert whole(floats).next_obs[3::4] == pytest.approx(3)


@pytest.mark.slow
def test_a_ring_that_has_wrapped_a_whole_number_of_times():
    """It holds steps 20 to 39, and episodes start at 0, 7, 14, 21, ..."""
    with pytest.warns(LogWarning, match="may have overwritten"):
        assert read_log(normalized_buffer(np.float32, limit=7, steps=40, size=20)).warnings[0].false_starts == 1


# Minari


@pytest.fixture
def dataset(tmp_path, monkeypatch):
    """Makes a dataset of episodes with these lengths, in which the observation and the reward count the steps."""
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def make(data_format, lengths, **infos):
        episodes = [
            minari.data_collector.EpisodeBuffer(
                id=k,
                observations=np.arange(n + 1),
                actions=np.arange(n) % 2,
                rewards=np.arange(n, dtype=float),
                terminations=np.arange(n) == n - 1,
                truncations=np.zeros(n, bool),
                infos={key: [entry] * (n + 1) for key, entry in infos.items()},
            )
            for k, n in enumerate(lengths)
        ]
        spaces = {"observation_space": gym.spaces.Discrete(2**20), "action_space": gym.spaces.Discrete(2)}
        with warnings.catch_warnings(action="ignore"):  # of the author's name and the like
            return minari.create_dataset_from_buffers("small-v0", episodes, data_format=data_format, **spaces)

    return make


@pytest.mark.parametrize("data_format", ["arrow", "parquet"])
def test_long_episodes_in_an_arrow_dataset(data_format, dataset):
    """Arrow gives each back in several batches, and Minari takes each batch for an episode."""
    lengths = [2**15, 3, 2**16 + 5]
    piece = whole(read_log(dataset(data_format, lengths, behavior_prob=0.5)))
    steps = np.concatenate([np.arange(n) for n in lengths])
    assert_array_equal([piece.obs, piece.rewards, piece.next_obs - 1], [steps] * 3)
    assert piece.terminated.sum() == 3 and (piece.behavior_probs == 0.5).all()


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_words_in_a_datasets_infos(data_format, dataset):
    assert whole(read_log(dataset(data_format, [2, 1], site="Köln"))).info["site"].tolist() == ["Köln"] * 3
