"""The registry of formats, and toy formats that plug into it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from offpol_agents import Log, LogWarning, read_log
from offpol_agents.logs import messages
from offpol_agents.logs.formats import registry
from offpol_agents.logs.formats.base import refuse_table_options
from offpol_agents.logs.schema import table_source

from helpers import python
from helpers.logs import assert_same, whole

TABLE = {
    "episode": [0, 0, 0, 1, 1],
    "obs": [0, 1, 2, 0, 2],
    "action": [0, 1, 0, 1, 1],
    "reward": [0.0, 0.5, 1.0, 0.0, 2.0],
    "terminated": [False, False, True, False, True],
}


class ToyFiles:
    """A file that holds a JSON list of tables."""

    description = "the path of a toy file"

    def matches(self, source):
        return isinstance(source, Path) and source.suffix == ".toy"

    def open(self, source, options):
        tables = json.loads(source.read_text())
        return [table_source.from_arrow(pa.table(table), str(source), options.decimal) for table in tables]


class ToyWalk:
    """A range of states, which is not a table."""

    description = "a walk"

    def matches(self, source):
        return isinstance(source, range)

    def open(self, source, options):
        refuse_table_options(self.description, options)
        messages.warn("a walk has no rewards", changes_values=False)
        zeros = np.zeros(len(source) - 1)
        return Log(source[:-1], zeros, zeros, source[1:], zeros, zeros)


@pytest.fixture
def toy_formats(monkeypatch):
    formats = [ToyFiles(), ToyWalk(), *registry.formats()]
    monkeypatch.setattr(registry, "formats", lambda: iter(formats))


def toy_file(tmp_path, *tables):
    path = tmp_path / "log.toy"
    path.write_text(json.dumps(tables))
    return path


def test_a_new_format_of_tables_gets_the_roles_and_the_checks(toy_formats, tmp_path):
    expected = read_log(pd.DataFrame(TABLE))
    assert_same(read_log(str(toy_file(tmp_path, TABLE))), expected)

    renamed = {"pay" if name == "reward" else name: column for name, column in TABLE.items()}
    log = read_log(toy_file(tmp_path, renamed), reward="pay")
    assert_same(log, expected)
    assert log.reward_column == "pay"

    with pytest.raises(ValueError, match=r"log\.toy, row 3, column 'action': found -1"):
        read_log(toy_file(tmp_path, TABLE | {"action": [0, 1, 0, -1, 1]}))


def test_a_new_format_may_give_several_tables(toy_formats, tmp_path):
    parts = [{name: column[rows] for name, column in TABLE.items()} for rows in (slice(2), slice(0), slice(2, None))]
    path = toy_file(tmp_path, *parts)
    assert_same(read_log(path), read_log(pd.DataFrame(TABLE)))
    assert whole(read_log(path, episodes_span_files=False)).episode.tolist() == [0, 1, 2, 2]


def test_a_new_format_may_give_a_log(toy_formats):
    with pytest.warns(LogWarning, match="no rewards"):
        log = read_log(range(4))
    assert whole(log).next_obs.tolist() == [1, 2, 3]
    assert len(log.warnings) == 1
    with pytest.raises(ValueError, match="obs= is for tables, and a walk has"):
        read_log(range(4), obs="state")


def test_an_unknown_source_is_told_every_format(toy_formats):
    with pytest.raises(ValueError, match=r"source must be the path of a toy file, a walk, .* CSV file, got set"):
        read_log(set())


def test_a_replay_buffer_needs_neither_pandas_nor_pyarrow():
    """The buffer is a stand-in, since Stable-Baselines3 itself may import pandas."""
    code = """
import sys, types
sys.modules["pandas"] = sys.modules["pyarrow"] = None
import gymnasium as gym, numpy as np, offpol_agents

class ReplayBuffer:
    observation_space = action_space = gym.spaces.Discrete(2)
    buffer_size, pos, n_envs = 4, 3, 1
    full = optimize_memory_usage = False
    observations = next_observations = actions = rewards = dones = timeouts = np.zeros((4, 1), dtype=int)

sys.modules["stable_baselines3.common.buffers"] = types.SimpleNamespace(ReplayBuffer=ReplayBuffer)
print(len(offpol_agents.read_log(ReplayBuffer())))
"""
    done = python("-c", code)
    assert done.stdout.strip() == "3", done.stderr
