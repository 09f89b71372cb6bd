"""`task_from_toy_text` reads a table from inside a stack of wrappers, which must not have changed the problem."""

import copy
import threading
import types
import weakref

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv
from stable_baselines3.common import atari_wrappers
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor

from offpol_gym import Prediction, PredictionWrapper, task_from_toy_text

from helpers.envs import LAKE_TARGET


def lake(**options):
    return gym.make("FrozenLake-v1", **options)


def assert_is_the_lake(env):
    assert (
        task_from_toy_text(env, LAKE_TARGET).fingerprint()
        == task_from_toy_text("FrozenLake-v1", LAKE_TARGET).fingerprint()
    )


class Logged(gym.Wrapper):
    def __init__(self, env, file=None):
        super().__init__(env)
        self.steps, self.file, self.lock = [], file, threading.Lock()

    def step(self, action):
        with self.lock:
            self.steps.append(self.np_random.random())
        print(action, file=self.file)
        return self.env.step(action)


class EndsAtTheLimit(gym.Wrapper):
    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        return obs, reward, terminated or truncated, False, info


class StartsElsewhere(FrozenLakeEnv):
    def reset(self, **arguments):
        super().reset(**arguments)
        self.s = 4
        return 4, {}


class SlipsLess(FrozenLakeEnv):
    """Every step is one that the table allows. Only their frequencies are wrong."""

    def step(self, action):
        if self.np_random.random() < 0.6:
            return super().step(action)
        _, self.s, reward, terminated = self.P[self.s][action][len(self.P[self.s][action]) // 2]
        return self.s, reward, terminated, False, {}


@pytest.mark.slow(but=["Autoreset"])
@pytest.mark.parametrize(
    "wrap",
    [
        gym.Wrapper,
        lambda env: Monitor(wrappers.RecordEpisodeStatistics(wrappers.TimeLimit(env, 5))),
        wrappers.Autoreset,
        wrappers.FlattenObservation,
        lambda env: wrappers.ClipReward(env, 0, 1),
        lambda env: PredictionWrapper(env, [Prediction("p", LAKE_TARGET)]),
    ],
)
def test_wrappers_that_change_nothing(wrap):
    assert_is_the_lake(wrap(lake()))


@pytest.mark.slow(but=["DelayObservation-<lambda>"])
@pytest.mark.parametrize(
    ("name", "wrap"),
    [
        ("TransformReward", lambda env: wrappers.TransformReward(env, lambda reward: 10 * reward)),
        ("ClipReward", lambda env: wrappers.ClipReward(env, 0, 0.5)),
        ("NormalizeReward", wrappers.NormalizeReward),
        ("TransformAction", lambda env: wrappers.TransformAction(env, lambda a: 3 - a, env.action_space)),
        ("StickyAction", lambda env: wrappers.StickyAction(env, 0.02)),
        ("TransformObservation", lambda env: wrappers.TransformObservation(env, lambda s: 15 - s, None)),
        ("DelayObservation", lambda env: wrappers.DelayObservation(env, 1)),
        ("FrameStackObservation", lambda env: wrappers.FrameStackObservation(env, 2)),
        ("TimeAwareObservation", wrappers.TimeAwareObservation),
        ("StickyActionEnv", lambda env: atari_wrappers.StickyActionEnv(with_atari_names(env), 0.1)),
        ("NoopResetEnv", lambda env: atari_wrappers.NoopResetEnv(with_atari_names(env))),
        ("EndsAtTheLimit", EndsAtTheLimit),
        ("StartsElsewhere", lambda env: StartsElsewhere()),
        ("SlipsLess", lambda env: SlipsLess()),
    ],
)
def test_a_layer_that_changes_the_problem_is_named(name, wrap):
    with pytest.raises(ValueError, match=f"because of {name}: (?!a copy)"):
        task_from_toy_text(Logged(wrap(lake())), LAKE_TARGET)


def with_atari_names(env):
    env.unwrapped.get_action_meanings = lambda: ["NOOP"] * 4
    return env


def test_a_change_to_one_step_that_a_random_walk_never_takes():
    corridor = lake(desc=["S" + "F" * 28 + "G", "H" * 30])
    with pytest.raises(ValueError, match=r"in state 28, action \d gave termination and reward 2; expected .*reward 1"):
        task_from_toy_text(wrappers.TransformReward(corridor, lambda reward: 2 * reward), LAKE_TARGET)


def test_a_function_that_looks_into_the_env_sees_the_copy():
    env = lake()
    env.reset(seed=0)
    env = wrappers.TransformReward(env, lambda reward: reward - (env.unwrapped.s == 5))
    with pytest.raises(ValueError, match="gave termination and reward -1"):
        task_from_toy_text(env, LAKE_TARGET)


@pytest.mark.slow
def test_the_users_env_is_not_disturbed(tmp_path, capsys):
    with open(tmp_path / "log", "w") as file:
        recorded = wrappers.RecordVideo(lake(render_mode="rgb_array"), tmp_path / "videos", lambda episode: episode > 0)
        env = Logged(Logged(Monitor(recorded, str(tmp_path / "monitor"))), file)
        env.reset(seed=3)
        before = copy.deepcopy(env.np_random.bit_generator.state), (tmp_path / "monitor.monitor.csv").read_text()
        assert_is_the_lake(env)
        assert (env.np_random.bit_generator.state, (tmp_path / "monitor.monitor.csv").read_text()) == before
        env.close()
    assert env.steps == [] and env.unwrapped.s == 0 and not capsys.readouterr().out
    assert not (tmp_path / "log").read_text() and not list((tmp_path / "videos").iterdir())


def test_a_function_that_looks_into_the_env_through_another_sees_the_copy():
    base = lake()
    base.reset(seed=0)

    def in_the_hole():
        return base.unwrapped.s == 5

    with pytest.raises(ValueError, match="gave termination and reward -1"):
        task_from_toy_text(wrappers.TransformReward(base, lambda reward: reward - in_the_hole()), LAKE_TARGET)


def test_what_rollouts_would_refuse_to_copy_can_still_be_tested():
    base = lake()

    class Unpicklable:
        scale = 1.0

        def __reduce_ex__(self, protocol):
            raise TypeError("no pickling")

        def __deepcopy__(self, memo):
            return Unpicklable()

    class Awkward(gym.RewardWrapper):
        def __init__(self, env):
            super().__init__(env)
            self.settings = Unpicklable()
            self.weak = weakref.ref(Unpicklable)
            self.logger = types.SimpleNamespace(lock=threading.Lock(), write=lambda: pytest.fail("it wrote"))

        def reward(self, reward):
            self.logger.write()
            return reward * self.settings.scale * self.weak().scale * bool(base.spec)

        def __getstate__(self):
            return {}

    assert_is_the_lake(Awkward(base))


def test_a_wrapper_that_writes_to_the_table_leaves_the_users_alone():
    class Melting(gym.Wrapper):
        def step(self, action):
            self.unwrapped.P[0][action] = [(1.0, 5, 0.0, True)]
            return self.env.step(action)

    env = Melting(lake())
    with pytest.raises(ValueError, match="because of Melting: in state 0"):
        task_from_toy_text(env, LAKE_TARGET)
    assert env.unwrapped.P == lake().unwrapped.P


def test_a_patched_step_is_refused_and_not_called():
    env, calls = lake(), []
    env.unwrapped.step = calls.append
    with pytest.raises(ValueError, match="step has been replaced"):
        task_from_toy_text(env, LAKE_TARGET)
    assert not calls


def test_an_id_that_is_registered_with_a_wrapper(monkeypatch):
    spec = wrappers.ClipReward(lake(), 0, 0.5).spec
    monkeypatch.setitem(gym.registry, "FrozenLake-v1", spec)
    with pytest.raises(ValueError, match="ClipReward"):
        task_from_toy_text("FrozenLake-v1", LAKE_TARGET)


def test_options_outside_the_table_and_vector_envs():
    taxi = next(name for name in gym.registry if name.startswith("Taxi"))
    with pytest.raises(ValueError, match="fickle"):
        task_from_toy_text(gym.make(taxi, fickle_passenger=True), np.full(6, 1 / 6))
    for envs in (gym.make_vec("FrozenLake-v1", 2), make_vec_env("FrozenLake-v1")):
        with pytest.raises(ValueError, match="vector env"):
            task_from_toy_text(envs, LAKE_TARGET)
