"""Logs from Stable-Baselines3 and Minari, against the real libraries."""

import gymnasium as gym
import minari
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback, EveryNTimesteps
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import offpol_gym
from offpol_agents import LogWarning, WrapperWarning, minari_collector, read_log, record
from offpol_agents.logs.rows import select
from offpol_agents.sb3 import LogCallback, policy_of

from helpers.envs import make
from helpers.logs import assert_same, whole

pytestmark = pytest.mark.filterwarnings("ignore:`.*` is (not provided|set to None)")
SMALL = {"policy_kwargs": {"net_arch": [8]}, "seed": 0}


def cartpoles(copies=2):
    return make_vec_env("CartPole-v1", copies, env_kwargs={"max_episode_steps": 15})


def dqn(env, **arguments):
    return DQN("MlpPolicy", env, **{"buffer_size": 1000, "learning_starts": 20, "learning_rate": 0} | SMALL | arguments)


def ppo(env, **arguments):
    return PPO("MlpPolicy", env, n_steps=32, batch_size=64, n_epochs=1, **SMALL, **arguments)


@pytest.mark.slow
def test_ppo_is_logged_with_its_own_probabilities_and_not_the_envs(tmp_path):
    model = ppo(make_vec_env(lambda: make("FourRooms", max_episode_steps=10), 2), learning_rate=0)
    model.policy.action_net.bias.data[0] = 1.0
    model.learn(128, LogCallback(tmp_path, batch=50))
    piece = whole(read_log(tmp_path))
    assert_allclose(piece.behavior_probs, policy_of(model)(piece.obs)[np.arange(128), piece.actions], rtol=1e-5)
    assert not piece.terminated.any() and piece.truncated.sum() == piece.first.sum() == 14
    # PPO adds to the rewards in place at a time limit.
    assert_array_equal(piece.rewards, piece.info["cumulants"].sum(1))


def test_dqn_is_uniform_and_then_epsilon_greedy_and_matches_its_buffer(tmp_path):
    model = dqn(cartpoles(), exploration_initial_eps=0.4, exploration_final_eps=0.4).learn(200, LogCallback(tmp_path))
    log = read_log(tmp_path)
    piece = whole(log)
    greedy = piece.actions == model.predict(piece.obs, deterministic=True)[0]
    assert_allclose(piece.behavior_probs, np.where(np.arange(200) < 20, 0.5, np.where(greedy, 0.8, 0.2)))
    assert piece.terminated.any() and piece.truncated[:-2].any()
    buffer = read_log(model.replay_buffer)
    assert_same(buffer, log, but=["behavior_probs"])
    assert not buffer.has_probabilities and buffer.num_actions == 2


def test_the_log_is_from_beneath_normalizing_and_stacking(tmp_path):
    ppo(VecFrameStack(VecNormalize(cartpoles()), 2)).learn(64, LogCallback(tmp_path))
    piece = whole(read_log(tmp_path))
    assert len(piece.obs) == 64 and (piece.rewards == 1).all() and abs(piece.obs[piece.first]).max() <= 0.05
    assert_allclose(piece.next_obs[:, 0], piece.obs[:, 0] + 0.02 * piece.obs[:, 1], atol=1e-6)  # CartPole's own law


def test_a_second_learn_resets_with_no_done(tmp_path):
    callback = LogCallback(tmp_path)
    model = dqn(cartpoles(1)).learn(4, callback).learn(4, callback).learn(4, callback, reset_num_timesteps=False)
    log = read_log(tmp_path)
    assert np.flatnonzero(whole(log).first).tolist() == [0, 4] and whole(log).truncated[3]
    with pytest.warns(LogWarning, match="row 4"):
        assert_same(read_log(model.replay_buffer), log, but=["behavior_probs"])


def test_going_on_after_a_callback_has_stopped_training(tmp_path):
    class Stop(BaseCallback):
        def _on_step(self):
            return self.n_calls != 3

    callbacks = [Stop(), LogCallback(tmp_path)]
    dqn(cartpoles(1)).learn(8, callbacks).learn(4, callbacks, reset_num_timesteps=False)
    assert whole(read_log(tmp_path)).first.tolist() == [True] + [False] * 6


def test_a_nested_callback_says_that_it_misses_steps(tmp_path):
    with pytest.warns(WrapperWarning, match="LogCallback has logged only 0"):
        dqn(cartpoles()).learn(100, EveryNTimesteps(10, LogCallback(tmp_path)))


def test_a_ring_that_has_wrapped_is_read_oldest_first(tmp_path):
    model = dqn(make_vec_env("FrozenLake-v1", 2), buffer_size=60).learn(160, LogCallback(tmp_path, info=False))
    with pytest.warns(LogWarning, match="overwritten"):
        log = read_log(model.replay_buffer)
    assert_same(log, select(whole(read_log(tmp_path)), slice(100, None)), but=["behavior_probs", "first", "episode"])
    assert log.discrete


def test_a_buffer_that_saves_memory(tmp_path):
    lean = {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}}
    model = dqn(make_vec_env("CartPole-v1"), buffer_size=50, **lean).learn(80, LogCallback(tmp_path))
    with pytest.warns(LogWarning) as caught:
        piece = whole(read_log(model.replay_buffer))
    assert "can't tell a time limit" in str(caught[0].message)
    expected = select(whole(read_log(tmp_path)), slice(31, None))
    assert_array_equal(piece.obs, expected.obs)
    assert_array_equal(piece.next_obs[~piece.terminated], expected.next_obs[~expected.terminated])


@pytest.fixture
def datasets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return tmp_path


@pytest.mark.slow(but=["OffPolicy/Collision-v0-parquet"])
@pytest.mark.parametrize("data_format", ["hdf5", "arrow", "parquet"])
@pytest.mark.parametrize("name", ["OffPolicy/Collision-v0", "OffPolicy/FourRooms-v0"])
def test_our_envs_are_collected_with_their_probabilities(name, data_format, datasets):
    env = minari_collector(gym.make(name), data_format=data_format)
    assert "cumulants" not in env.reset(seed=0)[1]  # learners tell a reset by its missing keys
    log = record(env, 30)
    dataset = env.create_dataset("ours/test-v0")
    for source in (dataset, datasets / "ours/test-v0", str(datasets / "ours/test-v0/data")):
        assert_same(read_log(source), log)
    assert read_log(dataset).observation_space == env.observation_space
    assert not read_log(dataset, behavior_prob=False).has_probabilities


def test_a_prediction_wrapper_is_collected(datasets):
    inner = offpol_gym.PredictionWrapper(gym.make("CartPole-v1"), offpol_gym.Prediction("p", [1, 0]), [0.7, 0.3])
    log = record(env := minari_collector(inner), 30)
    assert_same(read_log(env.create_dataset("wrapped-v0")), log)


@pytest.mark.parametrize("name", ["Blackjack-v1", "FrozenLake-v1"])
def test_other_peoples_datasets_have_no_probabilities(name, datasets):
    log = record(env := minari.DataCollector(gym.make(name)), 30)
    dataset = env.create_dataset("plain-v0")
    assert_same(found := read_log(dataset), log, but=["behavior_probs", "info"])
    assert not found.has_probabilities and found.discrete == log.discrete
    assert len(read_log(dataset.filter_episodes(lambda episode: episode.id == 1))) == (whole(log).episode == 1).sum()
    with pytest.raises(ValueError, match="'p' in the infos"):
        read_log(dataset, behavior_prob="p")
