"""Evaluate a trained DQN without ever running it, from random play."""

import functools

import gymnasium as gym
from stable_baselines3 import DQN

import offpol_agents
from offpol_agents.sb3 import policy_of
from offpol_gym import Prediction, PredictionWrapper, task_from_toy_text

lake = gym.make("FrozenLake-v1", desc=["SFF", "FHF", "FFG"])
model = DQN("MlpPolicy", lake, learning_rate=1e-3, target_update_interval=200, gamma=0.9, seed=0).learn(8_000)
greedy = functools.cache(policy_of(model, deterministic=True))  # nine states, so ask the network nine times

# The wrapper's behaviour is uniform unless told otherwise.
env = PredictionWrapper(lake, [Prediction("DQN's return", greedy, discount=0.9)])
env = offpol_agents.TD(env, alpha=lambda step: 0.03 / (1 + step / 5000))
offpol_agents.run(env, 40_000, seed=0)

estimate = env.predict(0)[0]
exact = task_from_toy_text(lake, [greedy(state) for state in range(9)], gamma=0.9).true_values[0, 0]
print(f"value of the start state: {estimate:.3f} from random play, {exact:.3f} from the transition table")
