"""What the callback adds to PPO, and how a step's cost grows with predictions and features."""

import sys
import tracemalloc

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from benchmarks.timing import best_seconds, median_ratio, verdict
from offpol_agents import GTD
from offpol_agents.sb3 import PredictionCallback
from offpol_gym import Prediction, PredictionWrapper

torch.set_num_threads(1)  # PPO's fastest setting for so small a network


def trainer(callback):
    """Short rollouts do the same work for each step as the default, and let the two models take turns often."""
    model = PPO("MlpPolicy", gym.make("OffPolicy/FourRooms-v0"), seed=0, learning_rate=1e-5, n_steps=256)
    return lambda: model.learn(256, callback=callback, reset_num_timesteps=False)


ratio = median_ratio(trainer(PredictionCallback(GTD, alpha=2**-10, lam=0.9)), trainer(None), rounds=200)
met = [verdict("% added to PPO by GTD(0.9)", 100 * (ratio - 1), at_most=15)]


def stepper(count, size):
    table = np.random.default_rng(0).normal(size=(16, size)) / size**0.5
    env = PredictionWrapper(gym.make("FrozenLake-v1"), [Prediction(str(k), [0.25] * 4) for k in range(count)])
    env = GTD(env, alpha=0.01, lam=0.9, features=table.__getitem__)
    env.reset(seed=0)
    env.action_space.seed(0)

    def play():
        for _ in range(20):
            if any(env.step(env.action_space.sample())[2:4]):
                env.reset()

    return play


def peak_bytes(count, size):
    tracemalloc.start()
    stepper(count, size)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


sizes = [(1, 100), (10, 1_000), (10, 10_000), (100, 1_000), (100, 10_000)]
seconds = best_seconds({size: stepper(*size) for size in sizes})
each = {(k, d): (1e9 * seconds[k, d] / 20 / (k * d), peak_bytes(k, d) / (k * d)) for k, d in sizes}
for (k, d), (time, memory) in each.items():
    print(f"{k:>4} predictions, {d:>6,} features: {time:6.1f} ns and {memory:5.0f} bytes for each weight")
for index, name in enumerate(("time", "memory")):
    ratio = each[100, 10_000][index] / each[10, 1_000][index]
    met.append(verdict(f"{name} for each weight, 100 × 10,000 / 10 × 1,000", ratio, at_most=1.25))
sys.exit(not all(met))
