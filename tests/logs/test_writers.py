import copy
import os
import signal

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from numpy.testing import assert_array_equal

from offpol_agents import BehaviorMismatchWarning, LogWarning, LogWrapper, read_log, record

from helpers import python
from helpers.envs import make, play
from helpers.logs import assert_same, whole


@pytest.mark.parametrize("name", ["OffPolicy/Collision-v0", "Blackjack-v1"])
def test_the_wrapper_writes_what_record_returns(name, tmp_path):
    env = LogWrapper(gym.make(name), tmp_path, None if "/" in name else [0.5, 0.5], batch=32)
    log = record(env, 100)
    assert len(read_log(tmp_path)) == 96
    env.close()
    assert_same(found := read_log(tmp_path), log)
    assert found.observation_space == env.observation_space


@pytest.mark.slow(but=["raise KeyError-130"])
@pytest.mark.parametrize(("ending", "kept"), [("os.kill(os.getpid(), signal.SIGKILL)", 100), ("raise KeyError", 130)])
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_kill_loses_only_the_unwritten_batch(ending, kept, tmp_path):
    code = f"""
import os, signal, gymnasium as gym, offpol_agents
env = offpol_agents.LogWrapper(gym.make("CartPole-v1"), "log", [0.5, 0.5], batch=50)
offpol_agents.record(env, 130)
{ending}
"""
    assert python("-c", code, cwd=tmp_path).returncode
    (tmp_path / "log" / ".half-written.parquet.tmp").write_bytes(b"PAR1")
    assert_same(read_log(tmp_path / "log"), record(gym.make("CartPole-v1"), kept))


def test_a_reset_in_mid_episode_and_an_autoreset(tmp_path):
    env = LogWrapper(gym.wrappers.Autoreset(gym.make("CartPole-v1", max_episode_steps=3)), tmp_path, batch=2)
    for steps in (2, 5):
        env.reset(seed=0)
        for _ in range(steps):
            env.step(0)
    env.close()
    piece = whole(read_log(tmp_path))
    assert piece.episode.tolist() == [0, 0, 1, 1, 1, 2] and piece.truncated.tolist() == [0, 1, 0, 0, 1, 1]
    assert piece.behavior_probs is None


def test_the_copies_of_a_vector_env_share_a_folder(tmp_path):
    envs = gym.make_vec("CartPole-v1", 3, "sync", wrappers=[lambda env: LogWrapper(env, tmp_path, batch=16)])
    envs.reset(seed=0)
    paid = sum(envs.step(np.ones(3, dtype=int))[1].sum() for _ in range(40))
    envs.close()
    piece = whole(read_log(tmp_path))
    assert len(piece.obs) == paid and piece.truncated.sum() <= 3
    assert piece.first.sum() == piece.terminated.sum() + piece.truncated.sum() == len(set(piece.episode))


def test_probabilities_that_the_actions_do_not_follow(tmp_path):
    env = LogWrapper(make("FourRooms"), tmp_path / "a")
    env.reset(seed=0)
    with pytest.warns(BehaviorMismatchWarning, match="log's probabilities are wrong"):
        for _ in range(100):
            env.step(0)
    env = LogWrapper(make("Collision"), tmp_path / "b")
    env.reset(seed=0)
    with pytest.raises(ValueError, match="probability of 0"):
        env.step(1)
    env = LogWrapper(make("Collision"), tmp_path / "c", behavior=False)
    play(env, env.reset(seed=0)[1], 9, np.random.default_rng(0))
    env.close()
    assert not read_log(tmp_path / "c").has_probabilities


def test_a_behavior_is_asked_when_the_action_is_taken(tmp_path):
    policy = [0.5, 0.5]
    env = LogWrapper(gym.make("CartPole-v1"), tmp_path, lambda obs: policy)
    env.reset(seed=0)
    policy = [0.9, 0.1]
    env.step(0)
    env.close()
    assert whole(read_log(tmp_path)).behavior_probs.tolist() == [0.9]


def test_a_folder_is_added_to_only_on_request(tmp_path):
    for seed in range(2):
        with LogWrapper(gym.make("CartPole-v1"), tmp_path, append=True, batch=2) as env:
            record(env, 6, seed)
    assert whole(read_log(tmp_path)).first.sum() == 2
    with pytest.raises(ValueError, match="already holds a log"):
        LogWrapper(gym.make("CartPole-v1"), tmp_path)
    os.remove(sorted(tmp_path.iterdir())[0])
    with pytest.warns(LogWarning, match="part 0 of the run is missing"):
        read_log(tmp_path)


def test_a_key_of_info_that_comes_and_goes(tmp_path):
    class Rare(gym.Wrapper):
        steps = 0

        def step(self, action):
            *rest, _ = self.env.step(action)
            self.steps += 1
            return *rest, {"alarm": 7, "why": "hot", "nested": {}} if self.steps == 4 else {}

    with LogWrapper(Rare(gym.make("CartPole-v1")), tmp_path, batch=2) as env:
        record(env, 6)
    info = whole(read_log(tmp_path)).info
    assert_array_equal(info["alarm"], [np.nan] * 3 + [7] + [np.nan] * 2)
    assert info["why"].tolist() == ["", "", "", "hot", "", ""]


def test_copies_of_the_wrapper_write_no_step_twice(tmp_path):
    env = LogWrapper(gym.make("CartPole-v1"), tmp_path, batch=4)
    remade = gym.make(EnvSpec.from_json(env.spec.to_json()))
    record(env, 6)
    twin = copy.deepcopy(env)
    twin.step(0)
    for each in (env, twin, remade):
        each.close()
    assert len(read_log(tmp_path)) == 7
