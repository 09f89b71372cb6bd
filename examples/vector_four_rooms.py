"""One set of weights, learned from eight copies of Four Rooms."""

import gymnasium as gym

from offpol_agents import ETD
from offpol_agents.vector import VectorLearner

envs = VectorLearner(gym.make_vec("OffPolicy/FourRooms-v0", num_envs=8), ETD, alpha=2**-10)
obs, info = envs.reset(seed=0)
envs.action_space.seed(0)
before = envs.value_error()
for _ in range(4000):
    actions = envs.action_space.sample(probability=tuple(info["behavior_policy"]))
    obs, rewards, terminations, truncations, info = envs.step(actions)
envs.close()
print(f"value error {before:.3f} -> {envs.value_error():.3f}")
