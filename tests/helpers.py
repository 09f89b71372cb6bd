import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

from offpol_agents.wrappers import LEARNERS
from offpol_gym import TabularTask

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
REFERENCE = json.loads((DATA / "weights.json").read_text())
COLLISION_FEATURES = REFERENCE[0]["kwargs"]["features"]
NAMES = ["Collision", "FourRooms", "HighVarianceFourRooms", "Baird", "Boyan", "RandomWalk"]
ONLINE = [learner for learner in LEARNERS if "alpha" in learner.method.defaults]


def make(name, **kwargs):
    return gym.make(f"OffPolicy/{name}-v0", **kwargs)


def task_of(name, **kwargs):
    return make(name, **kwargs).unwrapped.task


def arguments(learner, trace=0.5, **chosen):
    """Those of some workable values that the learner takes."""
    values = {"alpha": 2**-8, "lam": trace, "zeta": trace, "eta": 0.64, "beta": 0.6, **chosen}
    return {name: value for name, value in values.items() if name in learner.method.defaults}


def play(env, info, steps, rng):
    """Follow the behaviour from `info` on, and return the last info."""
    for _ in range(steps):
        policy = info["behavior_policy"]
        _, _, terminated, truncated, info = env.step(rng.choice(len(policy), p=policy))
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


def python(*words, cwd=None, env=None):
    """Run a new interpreter. A value of None in `env` removes that variable."""
    variables = {key: value for key, value in {**os.environ, **(env or {})}.items() if value is not None}
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True, timeout=900)
