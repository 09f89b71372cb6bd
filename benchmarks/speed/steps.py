"""The cost of a step against FrozenLake-v1's, and memory against the number of steps."""

import sys
import tracemalloc

import gymnasium as gym
import numpy as np

import offpol_agents
from benchmarks.timing import best_seconds, verdict

STEPS = 3_000


def stepper(env):
    env.reset(seed=0)
    rng = np.random.default_rng(0)

    def play():
        for action in rng.integers(env.action_space.n, size=STEPS).tolist():
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return play


def gtd():
    return offpol_agents.GTD(gym.make("OffPolicy/FourRooms-v0"), alpha=2**-10, lam=0.9)


names = ["Collision", "FourRooms", "HighVarianceFourRooms"]
envs = {"FrozenLake": gym.make("FrozenLake-v1"), **{n: gym.make(f"OffPolicy/{n}-v0") for n in names}, "GTD": gtd()}
seconds = best_seconds({name: stepper(env) for name, env in envs.items()}, rounds=30)
print(", ".join(f"{name} {1e6 * value / STEPS:.1f} µs" for name, value in seconds.items()))
met = [verdict(f"{n} step / FrozenLake step", seconds[n] / seconds["FrozenLake"], at_most=1.2) for n in names]
met.append(verdict("GTD(0.9) on Four Rooms / FrozenLake step", seconds["GTD"] / seconds["FrozenLake"], at_most=3))

play = stepper(gtd())
play()
tracemalloc.start()
play()
before = tracemalloc.get_traced_memory()[0]
for _ in range(5):
    play()
growth = (tracemalloc.get_traced_memory()[0] - before) / (5 * STEPS)
met.append(verdict("bytes kept per step", growth, at_most=0.5))
sys.exit(not all(met))
