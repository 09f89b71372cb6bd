"""Builders of envs and tasks, and a loop that steps them."""

import gymnasium as gym
import numpy as np

from offpol_gym import Prediction, PredictionWrapper, TabularTask

from helpers import REFERENCE

NAMES = ["Collision", "FourRooms", "HighVarianceFourRooms", "Baird", "Boyan", "RandomWalk"]
COLLISION_FEATURES = REFERENCE[0]["kwargs"]["features"]
LAKE_TARGET = [0.1, 0.4, 0.4, 0.1]  # mostly down and right


def make(name, **kwargs):
    return gym.make(f"OffPolicy/{name}-v0", **kwargs)


def task_of(name, **kwargs):
    return make(name, **kwargs).unwrapped.task


def lake(*predictions, behavior=None, **options):
    """FrozenLake with these predictions, or else with the return of `LAKE_TARGET`. `options` go to `gym.make`."""
    predictions = predictions or [Prediction("return", LAKE_TARGET)]
    return PredictionWrapper(gym.make("FrozenLake-v1", **options), predictions, behavior)


def mountain_car(*predictions, behavior=None, **options):
    return PredictionWrapper(gym.make("MountainCar-v0", **options), predictions, behavior)


def cartpole(*predictions, behavior=None, **options):
    return PredictionWrapper(gym.make("CartPole-v1", **options), predictions, behavior)


def pendulum(*predictions, behavior=None, **options):
    return PredictionWrapper(gym.make("Pendulum-v1", **options), predictions, behavior)


def play(env, info, steps, rng, choose=None):
    """Follow the behavior from `info` on, or take the actions of `choose(rng)`. Returns the last info."""
    for _ in range(steps):
        policy = info["behavior_policy"]
        if choose:
            action = choose(rng)
        elif isinstance(env.action_space, gym.spaces.Discrete):
            action = rng.choice(len(policy), p=policy)
        else:
            action = policy.sample(rng)
        _, _, terminated, truncated, info = env.step(action)
        if terminated or truncated:
            _, info = env.reset()
    return info


def random_tables(seed, episodic=True):
    """Dense tables with several predictions, uneven interest, and a discount that varies by transition."""
    rng = np.random.default_rng(seed)
    states, actions, count = rng.integers(3, 7), rng.integers(2, 4), rng.integers(1, 4)
    shape = (count, states, actions, states + episodic)
    return {
        "transitions": rng.dirichlet(np.ones(shape[-1]), shape[1:3]),
        "behavior": rng.dirichlet(np.full(actions, 8), states),
        "targets": rng.dirichlet(np.full(actions, 2), shape[:2]),
        "cumulants": rng.normal(size=shape),
        "discounts": rng.uniform(0, 0.95, shape) * (rng.random(shape) > 0.2),
        "interest": rng.uniform(0.2, 1, shape[:2]),
        "start": rng.dirichlet(np.ones(states)),
        "features": rng.normal(size=(states, rng.integers(1, states + 2))),
    }


def random_task(seed, episodic=True):
    return TabularTask(**random_tables(seed, episodic))
