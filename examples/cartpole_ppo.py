"""While PPO learns to balance, learn on the side: how soon would I fall if I always pushed one way?"""

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

from offpol_agents import TD, TileCoder
from offpol_agents.sb3 import PredictionCallback
from offpol_gym import Prediction, PredictionWrapper

GAMMA, STEPS = 0.9, 30_000

# With a cumulant of 1 on falling, a fall in n steps is worth GAMMA ** (n - 1).
predictions = [
    Prediction(name, policy, cumulant=lambda step: step.terminated, discount=GAMMA)
    for name, policy in (("left", [1, 0]), ("right", [0, 1]))
]
env = PredictionWrapper(gym.make("CartPole-v1"), predictions)
tiles = TileCoder(env.observation_space, 16, [1, 1, 8, 8], bounds={1: (-3, 3), 2: (-0.21, 0.21), 3: (-3, 3)})
callback = PredictionCallback(TD, alpha=lambda step: 0.2 / 16 / (1 + step / 10_000), lam=0.3, features=tiles)
model = PPO("MlpPolicy", env, seed=0).learn(STEPS, callback=callback)

# Check against rollouts of each target policy, from states that the trained agent visits.
live, rollout = gym.make("CartPole-v1"), gym.make("CartPole-v1").unwrapped
learned, returns = [], []
obs, _ = live.reset(seed=1)
for _ in range(2000):
    learned.append(callback.predict(obs))
    for action in (0, 1):
        rollout.reset(seed=0)
        rollout.state, value = live.unwrapped.state, 1.0
        while not rollout.step(action)[2]:
            value *= GAMMA
        returns.append(value)
    obs, _, terminated, truncated, _ = live.step(model.predict(obs)[0])
    if terminated or truncated:
        obs, _ = live.reset()

returns = np.reshape(returns, (-1, 2))
error, spread = np.sqrt(np.mean((learned - returns) ** 2)), np.sqrt(returns.var(0).mean())
print(f"RMS error against rollouts {error:.3f}; the returns have mean {returns.mean():.3f} and spread {spread:.3f}")
