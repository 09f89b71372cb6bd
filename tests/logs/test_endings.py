"""Logs in which it is easy to mistake where episodes start and end."""

import functools

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.vector import AutoresetMode

from offpol_agents import Log, LogWarning, evaluate, read_log
from offpol_gym import Prediction

from helpers.known_logs import ALWAYS_1, FORWARD, ROWS, clicks, corridor, right
from helpers.logs import assert_same, whole


def doubted(source, cause, **arguments):
    with pytest.warns(LogWarning, match=cause):
        log = read_log(source, **arguments)
    assert any(warning.changes_values for warning in log.warnings)
    return log


def padded(**values):
    table = corridor(200, limit=30)
    last = table[table.terminated]
    padding = last.loc[last.index.repeat(29 - last.step)].assign(**values)
    padding["step"] += padding.groupby("episode").cumcount() + 1
    return pd.concat([table, padding]).sort_values(["episode", "step"], ignore_index=True)


@functools.cache
def vector_steps(name, mode, limit=None):
    """What a plain loop over a vector env stores."""
    envs = gym.vector.SyncVectorEnv([lambda: gym.make(name, max_episode_steps=limit)] * 4, autoreset_mode=mode)
    obs, _ = envs.reset(seed=0)
    envs.action_space.seed(0)
    steps = []
    for _ in range(200):
        actions = envs.action_space.sample()
        next_obs, rewards, terminated, truncated, _ = envs.step(actions)
        steps.append((np.arange(4), obs, actions, rewards, next_obs, terminated, truncated))
        obs = next_obs
    names = ["episode", "obs", "action", "reward", "next_obs", "terminated", "truncated"]
    columns = [list(np.concatenate(column)) for column in zip(*steps, strict=True)]
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


ZEROS = {"obs": 0, "next_obs": 0, "action": 0, "reward": 0.0}


@pytest.mark.parametrize("dropped", [[], ["next_obs"]])
@pytest.mark.parametrize("values", [ZEROS, ZEROS | {"terminated": False}, {}, {"obs": 6, "reward": 0.0}])
def test_episodes_padded_to_one_length(values, dropped):
    doubted(padded(**values).drop(columns=dropped), "padding")


def test_padding_with_no_labels_and_across_files(tmp_path):
    table = padded(**ZEROS)
    doubted(table.drop(columns="episode"), "padding")
    table[:7].to_parquet(tmp_path / "0.parquet")
    table[7:].to_parquet(tmp_path / "1.parquet")
    first = table.index[table.terminated & (table.obs == 0)][0]
    log = doubted(tmp_path, rf"1.parquet, row {first - 7} .*padding")
    assert any("padding" in reason for reason in evaluate(log, FORWARD, estimator="lstd").reasons[0])


@pytest.mark.parametrize("form", ["as logged", "no next_obs", "a label for each episode"])
@pytest.mark.parametrize(("name", "limit"), [("CartPole-v1", None), ("FrozenLake-v1", None), ("Acrobot-v1", 25)])
def test_the_reset_steps_of_a_vector_env(name, limit, form):
    table = vector_steps(name, AutoresetMode.NEXT_STEP, limit)
    if form == "no next_obs":
        table = table.drop(columns="next_obs")
    if form == "a label for each episode":
        ended = table.terminated | table.truncated
        table = table.assign(episode=table.episode + 4 * (ended.groupby(table.episode).cumsum() - ended))
    doubted(table, "reset steps")


def test_reset_steps_in_arrays():
    envs, *columns = (np.stack(cells) for _, cells in vector_steps("CartPole-v1", AutoresetMode.NEXT_STEP).items())
    with pytest.warns(LogWarning, match="reset steps"):
        Log(*columns, episode=envs)


@pytest.mark.parametrize("name", ["CartPole-v1", "FrozenLake-v1"])
def test_a_reset_observation_after_a_termination_is_harmless(name):
    assert not read_log(vector_steps(name, AutoresetMode.SAME_STEP)).warnings


def test_a_reset_observation_after_a_time_limit():
    table = vector_steps("MountainCar-v0", AutoresetMode.SAME_STEP, 25)
    doubted(table, "first observation of the next episode")
    assert not read_log(table, next_obs=False).warnings


@pytest.mark.parametrize("flagged", [True, False])
def test_a_next_obs_that_was_shifted_across_episodes(flagged):
    table = corridor(200, limit=12)
    table = table.assign(next_obs=table.obs.shift(-1, fill_value=0), truncated=table.truncated & flagged)
    doubted(table, "first observation of the next episode")


def test_a_stand_in_for_the_final_observation():
    table = corridor(200, limit=12)
    table[["obs", "next_obs"]] += 1
    doubted(table.assign(next_obs=table.next_obs.mask(table.truncated, table.obs)), "own observation")
    doubted(table.assign(next_obs=table.next_obs.mask(table.truncated, 0)), "zeros")


def test_a_process_that_was_only_cut_into_lengths():
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=2000)
    places = np.cumsum(np.r_[0, 2 * actions - 1]) % 9
    table = pd.DataFrame({"obs": places[:-1], "action": actions, "reward": 1.0, "next_obs": places[1:]})
    assert not read_log(table.assign(truncated=table.index % 20 == 19)).warnings
    assert not read_log(table.drop(columns="next_obs")).warnings


@pytest.mark.parametrize("dropped", [["truncated"], [], ["truncated", "next_obs", "episode"]])
def test_a_time_limit_marked_as_terminal(dropped):
    table = corridor(200, limit=12)
    assert not read_log(table).warnings
    table = table.assign(terminated=table.terminated | table.truncated).drop(columns=dropped)
    doubted(table, "12 steps.*time limit")
    assert not read_log(table, truncated=False).warnings
    assert not read_log(table, obs=["obs", "step"], next_obs=False).warnings


def test_a_time_limit_that_every_episode_reaches():
    table = vector_steps("MountainCar-v0", AutoresetMode.SAME_STEP, 25)
    with pytest.warns(LogWarning, match="time limit"):
        read_log(table.assign(terminated=table.truncated, truncated=False))


@pytest.mark.parametrize("form", ["codes", "numbers", "sorted"])
def test_a_bandit_table_with_no_flags(form):
    table = clicks()
    if form == "numbers":
        table["obs"] = table.action + np.random.default_rng(1).normal(size=ROWS)
    if form == "sorted":
        table = table.sort_values("obs", kind="stable")
    doubted(table, "terminated=True")
    assert not read_log(table, terminated=False).warnings


def test_a_bandit_table_with_an_id_for_each_row():
    """Action 1 earns the mean of 0.3, 0.4 and 0.5."""
    with pytest.warns(LogWarning, match="single decision"):
        log = read_log(clicks().assign(episode=np.arange(ROWS)))
    right(evaluate(log, ALWAYS_1), 0.4, 0.02)


def test_terminated_true_makes_each_row_an_episode(tmp_path):
    """Action 1 earns the mean of 0.3, 0.4 and 0.5, whatever the discount."""
    log = read_log(clicks(), terminated=True)
    right(evaluate(log, Prediction("always 1", policy=[0, 1])), 0.4, 0.02)
    clicks().assign(episode=np.arange(ROWS) % 7).to_parquet(tmp_path / "log.parquet")
    assert_same(read_log(tmp_path / "log.parquet", terminated=True), log)
    with pytest.raises(ValueError, match="row 1, column 'action'"):
        read_log(pd.DataFrame({"obs": [0, 1], "action": [0, None], "reward": [1, None]}), terminated=True)


def test_an_episode_named_by_two_columns(tmp_path):
    table = corridor(36, limit=5).sort_values("step", kind="stable")
    keyed = table.assign(site=table.episode // 6, patient=table.episode % 6).drop(columns="episode")
    keyed.to_parquet(tmp_path / "log.parquet")
    for source in (keyed, keyed.astype({"site": str}), tmp_path / "log.parquet"):
        log = read_log(source, episode=["site", "patient"])
        assert_same(log, read_log(table), but=["info"])
    assert whole(log).info["site"].tolist() == keyed.site.tolist()


def test_a_time_limit_in_arrays_is_left_for_evaluate_to_mention():
    table = corridor(200, limit=12)
    ended = table.terminated | table.truncated
    log = Log(table.obs, table.action, table.reward, table.next_obs, ended, 0 * ended)
    assert "time limit" in " ".join(evaluate(log, FORWARD, estimator="lstd").reasons[0])


def test_flags_on_the_first_row_of_each_episode():
    table = corridor(30).drop(columns=["next_obs", "step"])
    doubted(table.assign(terminated=table.terminated.shift(1, fill_value=False)), "flags mark starts")
    doubted(table[::-1], "newest first")


def test_a_file_of_final_observations_is_no_part_of_its_own(tmp_path):
    for step in range(3):
        table = pd.DataFrame({"episode": range(4), "obs": step, "action": 0, "reward": 1.0, "terminated": False})
        table.to_parquet(tmp_path / f"{step}.parquet")
    parts = read_log(tmp_path).parts()
    assert [next(part.pieces()).next_obs.tolist() for part in parts] == [[1] * 4, [2] * 4]


def test_a_periodic_chain_may_really_end_in_its_start_state():
    """As in ModelWin, state 0 leads to 1 or 2, and those lead back. Each episode is cut short after 20 steps."""
    steps = np.arange(2000)
    states = np.where(np.arange(2001) % 2, np.random.default_rng(0).integers(1, 3, 2001), 0)
    log = Log(states[:-1], 0 * steps, states[1:] == 1, states[1:], 0 * steps, steps % 20 == 19)
    assert not log.warnings
