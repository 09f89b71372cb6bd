"""While PPO learns to balance, learn on the side: how soon would I fall if I always pushed one way?"""

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

from offpol_agents import LSTD, TD, TileCoder
from offpol_agents.sb3 import PredictionCallback
from offpol_gym import Prediction, PredictionWrapper

GAMMA = 0.9

# With a cumulant of 1 on falling, a fall in n steps is worth GAMMA ** (n - 1).
predictions = [
    Prediction(name, policy, cumulant=lambda step: step.terminated, discount=GAMMA)
    for name, policy in (("left", [1, 0]), ("right", [0, 1]))
]
env = PredictionWrapper(gym.make("CartPole-v1"), predictions)

# A balancing agent seldom spins the pole fast, so narrow bounds let the edge tiles speak for those states.
tiles = TileCoder(env.observation_space, 8, [1, 1, 4, 4], bounds={1: (-3, 3), 2: (-0.21, 0.21), 3: (-1.5, 1.5)})
callbacks = {
    "TD": PredictionCallback(TD, alpha=lambda step: 0.2 / 8 / (1 + step / 10_000), features=tiles),
    "LSTD": PredictionCallback(LSTD, features=tiles),
}
model = PPO("MlpPolicy", env, seed=0).learn(20_000, callback=list(callbacks.values()))

# Check against rollouts of each target policy, from states that the trained agent visits.
live, rollout = gym.make("CartPole-v1"), gym.make("CartPole-v1").unwrapped
states, returns = [], []
obs, _ = live.reset(seed=1)
for _ in range(2000):
    states.append(obs)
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
print(f"rollouts: mean {returns.mean():.3f}, standard deviation {np.sqrt(returns.var(0).mean()):.3f}")
for name, callback in callbacks.items():
    print(f"{name}: RMS error {np.sqrt(np.mean((callback.predict(np.array(states)) - returns) ** 2)):.3f}")
