"""Logs of three control tasks, and their policies' true values by rollouts."""

import gymnasium as gym
import numpy as np

RULES = {
    "balance": lambda obs: int(obs[2] + 0.5 * obs[3] > 0),
    "angle": lambda obs: int(obs[2] > 0),
    "left": lambda obs: 0,
    "pump": lambda obs: 2 * int(obs[1] >= 0),
    "swing": lambda obs: 2 * int(obs[5] >= 0),
}
ENVS = {"pump": "MountainCar-v0", "swing": "Acrobot-v1"}


def env_of(rule):
    return gym.make(ENVS.get(rule, "CartPole-v1"))


def policy(rule, epsilon):
    """Follows the rule, but for a share `epsilon` of random actions."""
    actions = env_of(rule).action_space.n
    table = (1 - epsilon) * np.eye(actions) + epsilon / actions
    return lambda obs: table[RULES[rule](obs)]


def returns(rule, epsilon, gamma, starts):
    """The discounted reward of a rollout from each start, which is a state or None. No time limit cuts them."""
    env, rng, found = env_of(rule).unwrapped, np.random.default_rng(1), []
    for seed, start in enumerate(starts):
        obs, total = env.reset(seed=10**6 + seed)[0], 0.0
        if start is not None:
            obs = env.state = np.array(start, dtype=float)
        for step in range(700):
            action = int(rng.integers(env.action_space.n)) if rng.random() < epsilon else RULES[rule](obs)
            obs, reward, terminated, _, _ = env.step(action)
            total += gamma**step * reward
            if terminated:
                break
        found.append(total)
    return np.array(found)
