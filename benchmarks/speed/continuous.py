"""What the callback adds to training on Pendulum, whose actions are continuous."""

import sys
import warnings

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise

from benchmarks.timing import median_ratio, verdict
from offpol_agents import GTD, CoverageWarning, TileCoder
from offpol_agents.sb3 import PredictionCallback
from offpol_gym import Gaussian, Prediction, PredictionWrapper

torch.set_num_threads(1)  # the fastest setting for such small networks
warnings.simplefilter("ignore", CoverageWarning)  # only the time matters here

# Each algorithm's arguments, the steps in a turn, and the number of turns.
# PPO's short rollouts do the same work for each step as the default, and let the two models take turns often.
SETTINGS = {
    PPO: ({"n_steps": 256, "learning_rate": 1e-5}, 256, 100),
    SAC: ({}, 16, 60),
    TD3: ({"action_noise": NormalActionNoise(np.zeros(1), 0.5 * np.ones(1))}, 16, 60),
}


def trainer(algorithm, wrapped, learning):
    arguments, steps, _ = SETTINGS[algorithm]
    env, callback = gym.make("Pendulum-v1"), None
    if wrapped:
        env = PredictionWrapper(env, [Prediction("damped", lambda obs: Gaussian(-0.1 * obs[2], 0.4))])
    if learning:
        callback = PredictionCallback(GTD, alpha=2**-10, lam=0.5, features=TileCoder(env.observation_space, 8, 4))
    model = algorithm("MlpPolicy", env, seed=0, **arguments).learn(128, callback=callback)  # past the warm-up
    return lambda: model.learn(steps, callback=callback, reset_num_timesteps=False)


met = []
for algorithm, (*_, turns) in SETTINGS.items():
    ratio = median_ratio(trainer(algorithm, True, True), trainer(algorithm, True, False), turns)
    met.append(verdict(f"% added to {algorithm.__name__} by the callback", 100 * (ratio - 1), at_most=15))
    ratio = median_ratio(trainer(algorithm, True, True), trainer(algorithm, False, False), turns)
    print(f"% added by it and PredictionWrapper together: {100 * (ratio - 1):.2f}")
sys.exit(not all(met))
