import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from numpy.testing import assert_array_equal

from offpol_agents import ETD, TD, Learner
from offpol_agents.vector import VectorLearner
from offpol_gym import Prediction

from helpers.envs import lake, make

GIVEN = {"alpha": 0.05, "lam": 0.9}


def walk():
    return make("RandomWalk", max_episode_steps=5)  # both terminates and truncates


def short_lake():
    ends = Prediction("ends", [0.1, 0.4, 0.3, 0.2], cumulant=lambda step: step.terminated)
    return lake(ends, max_episode_steps=5)


def drive(envs, mode, steps=300):
    rng = np.random.default_rng(0)
    for _ in range(steps):
        _, _, terminations, truncations, _ = envs.step(rng.integers(envs.single_action_space.n, size=envs.num_envs))
        if mode is AutoresetMode.DISABLED and (terminations | truncations).any():
            envs.reset(options={"reset_mask": terminations | truncations})


@pytest.mark.slow(but=["short_lake-SyncVectorEnv-AutoresetMode.DISABLED"])
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("factory", [walk, short_lake])
def test_one_copy_learns_exactly_what_the_wrapper_does(factory, kind, mode):
    envs = VectorLearner(kind([lambda: ETD(factory(), **GIVEN)], autoreset_mode=mode), ETD, **GIVEN)
    envs.reset(seed=0)
    drive(envs, mode)
    assert envs.weights.any()
    assert_array_equal(envs.weights, envs.unwrapped.get_attr("weights")[0])
    envs.close()


class Feeds(gym.Wrapper):
    """Passes each real step of one copy straight to a learner."""

    def __init__(self, env, learner, stream):
        super().__init__(env)
        self.feed, self.stream = learner, stream

    def reset(self, **kwargs):
        self.obs, info = self.env.reset(**kwargs)
        return self.obs, info

    def step(self, action):
        result = obs, _, terminated, truncated, info = self.env.step(action)
        numbers = {key: info[key] for key in ("cumulants", "discounts", "target_probs", "behavior_prob")}
        self.feed.update(self.obs, obs, **numbers, terminated=terminated, truncated=truncated, stream=self.stream)
        self.obs = obs
        return result


@pytest.mark.slow(but=["AutoresetMode.SAME_STEP"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_copies_share_weights_but_not_traces(mode):
    fed = Learner(ETD, **GIVEN)
    factories = [lambda i=i: Feeds(walk(), fed, i) for i in range(3)]
    for kind, made in ((SyncVectorEnv, factories), (AsyncVectorEnv, [walk] * 3)):
        envs = VectorLearner(kind(made, autoreset_mode=mode, copy=False), ETD, **GIVEN)
        envs.reset(seed=0)
        drive(envs, mode)
        assert_array_equal(envs.weights, fed.weights)
        assert envs.value_error() == walk().unwrapped.task.value_error(fed.weights)
        envs.close()


def test_traces_stay_with_their_stream():
    learner, (a, b, c) = Learner(TD, alpha=1, lam=1), np.eye(3)
    step = {"discounts": 1, "target_probs": 1, "behavior_prob": 1}
    learner.update(a, c, cumulants=0, stream=0, **step)
    learner.update(b, c, cumulants=0, stream=1, **step)
    learner.update(c, c, cumulants=1, stream=0, **step)
    assert learner.weights.tolist() == [[1, 0, 1]]


def test_save_and_load_in_mid_run(tmp_path):
    whole = VectorLearner(SyncVectorEnv([walk] * 3), ETD, **GIVEN)
    whole.reset(seed=0)
    drive(whole, None, 50)
    whole.save(tmp_path / "saved.npz")
    resumed = VectorLearner(whole, ETD, **GIVEN)
    resumed.load(tmp_path / "saved.npz")
    drive(resumed, None, 50)
    assert_array_equal(resumed.weights, whole.weights)


def test_an_integer_that_would_round_the_other_copies_is_refused():
    class Integers(gym.Wrapper):
        def step(self, action):
            *rest, info = self.env.step(action)
            return *rest, {**info, "discounts": np.array([0])}

    envs = VectorLearner(SyncVectorEnv([lambda: Integers(make("Collision")), lambda: make("Collision")]), TD, alpha=0.1)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match=r"discounts.*must emit floats"):
        envs.step([0, 0])


def test_refusals():
    with pytest.raises(ValueError, match="differ in their task"):
        VectorLearner(SyncVectorEnv([lambda s=s: make("Collision", feature_seed=s) for s in (0, 1)]), TD, alpha=0.1)
    with pytest.raises(ValueError, match="info contract"):
        VectorLearner(gym.make_vec("CartPole-v1", 2), TD, alpha=0.1).reset()
    with pytest.raises(ValueError, match="info contract"):
        VectorLearner(gym.make_vec("Pendulum-v1", 2), TD, alpha=0.1).reset()
    with pytest.raises(ValueError, match="Did you mean lam"):
        VectorLearner(SyncVectorEnv([walk]), TD, alpha=0.1, lamda=0.5)
