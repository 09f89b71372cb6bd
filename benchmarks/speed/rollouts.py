"""Sweeps by rollouts: their cost beside a wrapper for each setting, and their errors beside the exact ones."""

import sys
import time

import gymnasium as gym
import numpy as np

from benchmarks.timing import verdict
from offpol_agents import GTD, TileCoder, run, study
from offpol_gym import Prediction, PredictionWrapper, task_from_toy_text

STEPS = 20_000


def cpu_seconds(function):
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


car = PredictionWrapper(gym.make("MountainCar-v0"), Prediction("steps", [0.2, 0.2, 0.6], cumulant=1))
tiles = TileCoder(car.observation_space, 16, 16)
grid = {"lam": 0.9, "runs": 2, "steps": STEPS, "metric": study.RolloutError(50, 2), "progress": False}
swept, table = cpu_seconds(lambda: study.sweep(car, "GTD", features=tiles, **grid))
wrapped, _ = cpu_seconds(lambda: run(GTD(car, alpha=2**-12, lam=0.9, features=tiles), STEPS))
print(f"{len(table)} settings of GTD(0.9) on {tiles.size:,} tiles, 2 runs: {swept:.1f} s. One wrapper: {wrapped:.1f} s")
met = [verdict("times faster than wrappers", 2 * len(table) * wrapped / swept, at_least=30)]

target = [0.1, 0.4, 0.4, 0.1]
# The two sweeps draw other steps, so step sizes at which a rare run blows up would not compare.
grid = {"alpha": [2**-10, 2**-8, 2**-6, 2**-5], "lam": 0.9, "runs": 10, "steps": 10_000, "progress": False}
exact = study.sweep(task_from_toy_text("FrozenLake-v1", target), "TD", **grid)
lake = PredictionWrapper(gym.make("FrozenLake-v1"), Prediction("goal", target))
seconds, found = cpu_seconds(lambda: study.sweep(lake, "TD", **grid))
noise, share = found.loc[0, ["rollout_noise", "sample_noise"]]
print(f"FrozenLake in {seconds:.0f} s, with rollout_noise {noise:.4f} and sample_noise {share:.0%}")
print("exact area:", exact["auc"].round(4).tolist())
print("by rollouts:", found["auc"].round(4).tolist())
gap = abs(found["auc"] / np.hypot(exact["auc"], noise) - 1).max()
met.append(verdict("largest relative gap, in units of sample_noise", gap / share, at_most=3))

seconds, table = cpu_seconds(lambda: study.sweep("linearquadratic", runs=2, steps=STEPS, progress=False))
print(f"The pole's {len(table):,} default settings, 2 runs: {seconds:.0f} s")
sys.exit(not all(met))
