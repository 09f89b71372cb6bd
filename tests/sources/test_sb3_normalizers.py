"""`policy_of` applies a model's `VecNormalize` wherever it sits, and can be sent to other processes with it."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import expit
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize, VecTransposeImage

from offpol_agents.sb3 import policy_of

IMAGE = np.arange(60, dtype=np.uint8).reshape(4, 5, 3)


class Still(gym.Env):
    observation_space = gym.spaces.Box(0, 255, IMAGE.shape, np.uint8)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return IMAGE, {}

    def step(self, action):
        return IMAGE, 0.0, True, False, {}


@pytest.fixture(scope="module")
def model():
    """Its log-odds of action 1 are its second input. The normalizer adds 1 to an image with its channels first."""
    env = VecNormalize(VecTransposeImage(DummyVecEnv([Still])))
    model = PPO("MlpPolicy", env, n_steps=4, batch_size=4, policy_kwargs={"net_arch": []}, seed=0)
    layer = model.policy.action_net
    layer.bias.data.zero_()
    layer.weight.data.zero_()
    layer.weight.data[1, 1] = 1
    env.obs_rms.mean[:] = -1
    env.obs_rms.var[:] = 1
    return model


EXPECTED = expit(IMAGE[0, 1, 0] + 1.0)  # the first channel's second pixel


def test_a_normalizer_outside_a_transpose(model):
    assert policy_of(model)(IMAGE)[1] == pytest.approx(EXPECTED, abs=1e-5)
    assert policy_of(model)([IMAGE, IMAGE])[:, 1] == pytest.approx([EXPECTED] * 2, abs=1e-5)


def test_a_loaded_normalizer_can_be_pickled_again(model):
    policy = policy_of(model, normalizer=pickle.loads(pickle.dumps(model.get_env())))
    for _ in range(2):
        policy = pickle.loads(pickle.dumps(policy))
        assert policy(IMAGE)[1] == pytest.approx(EXPECTED, abs=1e-5)
