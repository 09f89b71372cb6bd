"""Rollouts start from copies of an env. They must be right, or be refused."""

import pickle
import random
import threading

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from offpol_agents import study
from offpol_agents.study import RolloutError
from offpol_agents.study.sweeps.source_selection import open_source
from offpol_gym import Prediction, PredictionSet, PredictionWrapper

LENGTH = 9


class Corridor(gym.Env):
    """Action 1 moves on and action 0 waits. Each step pays 1, and the end terminates."""

    observation_space, action_space = gym.spaces.Discrete(LENGTH + 1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.age = 0
        return 0, {}

    def step(self, action):
        self.place, self.age = self.place + action, self.age + 1
        return self.place, self.pay(), self.place == LENGTH, False, {}

    def pay(self):
        return 1.0


def onward(env, discount=1.0, **given):
    return PredictionWrapper(env, Prediction("steps", [0, 1], discount=discount, **given))


def sample_of(env, features=None, **sizes):
    return open_source(env, {}, features, RolloutError(**{"states": 20, "rollouts": 2, **sizes}), None, False).sample


def assert_values(sample, of_steps_left):
    left = LENGTH - sample.reference.features.toarray().argmax(1)
    assert len(set(left)) > 2
    assert_allclose(sample.reference.values[:, 0], of_steps_left(left))


@pytest.mark.parametrize("outside", [False, True])
def test_a_time_limit_does_not_cut_a_rollout(outside):
    env = gym.wrappers.TimeLimit(onward(Corridor()), 6) if outside else onward(gym.wrappers.TimeLimit(Corridor(), 6))
    assert_values(sample_of(env), lambda left: left)


def test_a_discount_that_ends_at_the_time_limit_keeps_it():
    env = gym.wrappers.TimeLimit(Corridor(), 6)
    env = onward(env, discount=lambda step: float(not step.truncated))
    sample = sample_of(env, features=lambda obs: np.eye(7)[env.unwrapped.age])
    assert_allclose(sample.reference.values[:, 0], 6 - sample.reference.features.toarray().argmax(1))


def test_each_prediction_has_its_own_policy_cumulant_and_discount():
    """The third waits for ever once it is at 5, so it parts from the others in mid-rollout."""
    trio = PredictionSet(3, lambda obs: [[0, 1], [0, 1], [obs == 5, obs != 5]], [1, 2, 1], [1, 0.5, 0.5])
    reference = sample_of(PredictionWrapper(Corridor(), trio)).reference
    left = LENGTH - reference.features.toarray().argmax(1)
    ending = 2 * (1 - 0.5**left)
    expected = np.column_stack([left, 2 * ending, np.where(left >= LENGTH - 5, 2, ending)])
    assert_allclose(reference.values, expected, rtol=1e-4)


class Pickled(Corridor, gym.utils.EzPickle):
    def __init__(self):
        gym.utils.EzPickle.__init__(self)
        self.wage = 1.0

    def pay(self):
        return self.wage


def test_an_ezpickle_env_keeps_its_state_and_its_edits():
    env = Pickled()
    env.wage = 3.0
    assert_values(sample_of(onward(env)), lambda left: 3 * left)


def test_functions_that_look_at_the_env_look_at_the_copy():
    base = Corridor()

    def at_the_end():
        return base.place == LENGTH

    env = onward(
        gym.wrappers.TransformReward(base, lambda r: r + at_the_end()), cumulant=lambda s: s.reward + at_the_end()
    )
    assert_values(sample_of(env, lambda obs: np.eye(LENGTH + 1)[base.place]), lambda left: left + 2)
    assert not vars(base) and Corridor.action_space._np_random is None


class Noisy(Corridor):
    def __init__(self, kind):
        self.kind = kind

    def reset(self, *, seed=None, options=None):
        result = super().reset(seed=seed)
        if seed is not None:
            self.source = self.np_random if self.kind is None else self.kind(seed % 2**32)
        return result

    def pay(self):
        return self.source.random() - 0.5


@pytest.mark.slow(but=["Random"])
@pytest.mark.parametrize("kind", [None, np.random.default_rng, np.random.RandomState, random.Random])
def test_every_generator_is_reseeded(kind):
    """A return is one uniform draw, so a mean of 25 has variance 1/300. The noise is estimated from 500 draws."""
    sample = sample_of(onward(Noisy(kind), discount=0), rollouts=25)
    assert sample.noise == pytest.approx(300**-0.5, rel=0.1)
    assert abs(sample.reference.values).max() < 4.5 * 300**-0.5


def test_rollouts_stop_early_only_if_they_are_quiet(monkeypatch):
    monkeypatch.setattr("offpol_agents.study.sweeps.rollouts.reference_values._STEP_BUDGET", 1200)
    assert sample_of(onward(Corridor()), rollouts=None).rollouts == 2
    # A round is 20 rollouts of one step, and each copy counts as 5.
    assert sample_of(onward(Noisy(None), discount=0), rollouts=None).rollouts == 10


def test_the_users_env_is_left_as_it_was(tmp_path):
    from stable_baselines3.common.monitor import Monitor

    inner = gym.make("CartPole-v1", render_mode="rgb_array")
    env = PredictionWrapper(Monitor(inner, str(tmp_path / "log")), Prediction("up", [0.5, 0.5], discount=0.5))
    env.reset(seed=1)
    env.step(0)
    env.render()

    def state():
        base = inner.unwrapped
        generators = base.np_random, env.action_space.np_random
        return pickle.dumps([base.state, generators, env.receipt]), (tmp_path / "log.monitor.csv").read_text()

    before = state()
    study.sweep(env, "TD", alpha=0.1, lam=0, runs=1, steps=50, metric=RolloutError(5, 2), progress=False)
    assert state() == before and env.step(0)[1] == 1
    env.close()


def test_an_observation_wrapper_outside_gives_the_features_their_input():
    env = gym.wrappers.TransformObservation(onward(Corridor()), lambda obs: LENGTH - obs, Corridor.observation_space)
    assert_values(sample_of(env), lambda left: LENGTH - left)


class Locked(Corridor):
    def __init__(self):
        self.lock = threading.Lock()


class Forgetful(Corridor):
    def __getstate__(self):
        return {**vars(self), "place": 0}


class Shared(Corridor):
    steps = 0

    def reset(self, **given):
        Shared.steps = 0
        return super().reset(**given)

    def pay(self):
        Shared.steps += 1
        return Shared.steps


class Global(Corridor):
    def pay(self):
        return random.random()


class Hurried(Corridor):
    def step(self, action):
        obs, reward, terminated, _, info = super().step(action)
        return obs, reward, terminated, self.age >= 6, info


class Peeking(gym.RewardWrapper):
    def reward(self, reward):
        return PEEKED.place


PEEKED = Corridor()


class Skipping(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        return result if result[2] else self.env.step(action)


@pytest.mark.slow(but=["env12-merges steps"])
@pytest.mark.parametrize(
    ("env", "message"),
    [
        (onward(Locked()), "can't be copied: .*lock"),
        (lambda: onward(Locked()), "can't be copied: .*lock"),
        (onward(Forgetful()), "does not go on as the original"),
        (onward(Shared()), "does not go on as the original"),
        (onward(Global()), "does not go on as the original"),
        (onward(Peeking(PEEKED)), "Peeking refers to the env itself"),
        (onward(gym.wrappers.NormalizeObservation(gym.make("CartPole-v1"))), "does not repeat a run"),
        (onward(Hurried()), "truncated a rollout .*TimeLimit"),
        (onward(gym.wrappers.TimeLimit(Corridor(), 6), cumulant=lambda step: step.truncated), "reads step.truncated"),
        (PredictionWrapper(Corridor(), Prediction("idle", [1, 0], discount=1)), "'idle' has not ended after 500"),
        (gym.wrappers.TransformReward(onward(Corridor()), lambda r: 2 * r), "changes the reward"),
        (gym.wrappers.TransformAction(onward(Corridor()), lambda a: 1 - a, None), "changes the actions"),
        (Skipping(onward(Corridor())), "merges steps"),
    ],
)
def test_what_would_give_wrong_returns_is_refused(env, message):
    with pytest.raises(ValueError, match=message):
        sample_of(env, max_steps=500)
