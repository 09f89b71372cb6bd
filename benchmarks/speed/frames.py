"""The cost of an rgb_array frame of Four Rooms against one of FrozenLake8x8-v1."""

import os
import sys

import gymnasium as gym

from benchmarks.timing import best_seconds, verdict

os.environ["SDL_VIDEODRIVER"] = "dummy"
FRAMES = 100


def renderer(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    env.action_space.seed(0)

    def play():
        for _ in range(FRAMES):
            if any(env.step(env.action_space.sample())[2:4]):
                env.reset()
            env.render()

    return play


seconds = best_seconds({"rooms": renderer("offpol_gym:OffPolicy/FourRooms-v0"), "lake": renderer("FrozenLake8x8-v1")})
print(", ".join(f"{name} {1e3 * value / FRAMES:.2f} ms" for name, value in seconds.items()))
sys.exit(not verdict("Four Rooms frame / FrozenLake8x8 frame", seconds["rooms"] / seconds["lake"], at_most=1))
