"""Seeded calls of `evaluate`, and what they give as plain data. `released.py` records them on a release."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

import offpol_agents as agents
from offpol_agents import cli
from offpol_gym import Bernoulli, Gaussian, Prediction, PredictionSet


def _without_probabilities(log):
    return agents.Log(*next(log.pieces(len(log)))[:6], action_space=log.action_space)


def _lake():
    return agents.record(gym.make("FrozenLake-v1"), 30_000, seed=1)


def _pole():
    return agents.record(gym.make("CartPole-v1"), 4000, seed=1)


def _pendulum():
    return agents.record(gym.make("Pendulum-v1", max_episode_steps=40), 2000, seed=1, behavior=Gaussian(0.0, 1.2))


def _switches():
    rng = np.random.default_rng(1)
    states = rng.integers(3, size=3001)
    actions = rng.integers(2, size=(3000, 8))
    rewards = actions[:, 0] * states[:-1] + rng.normal(size=3000)
    ends = np.arange(3000) % 10 == 9
    space = gym.spaces.MultiBinary(8)
    return agents.Log(states[:-1], actions, rewards, states[1:], ends, 0 * ends, action_space=space)


LAKE = [
    Prediction("down and right", [0.1, 0.4, 0.4, 0.1], discount=0.95),
    Prediction("steps", lambda state: np.eye(4)[state % 4], cumulant=1, discount=0.8),
]
POLE = PredictionSet(["left", "right"], [[0.6, 0.4], [0.45, 0.55]])
PENDULUM = [Prediction("push", Gaussian(0.3, 0.8)), Prediction("rest", Gaussian(0.0, 0.8))]
SWITCHES = [Prediction("on", Bernoulli([0.6] * 8)), Prediction("off", Bernoulli([0.4] * 8))]

# A function that makes the log, and the other arguments of `evaluate`.
CALLS = {
    "table": (_lake, {"predictions": LAKE}),
    "table, no probabilities": (lambda: _without_probabilities(_lake()), {"predictions": LAKE, "confidence": 0.8}),
    "table, chosen states": (_lake, {"predictions": LAKE, "at": [9, 14]}),
    "table, own features": (_lake, {"predictions": LAKE, "features": np.eye(16).__getitem__}),
    "table, poor features": (_lake, {"predictions": LAKE, "features": lambda state: [1, state]}),
    "table, unseen actions": (lambda: agents.record(gym.make("FrozenLake-v1"), 300), {"predictions": LAKE}),
    "kernels": (_pole, {"predictions": POLE}),
    "kernels, chosen states": (_pole, {"predictions": POLE, "at": np.zeros(4)}),
    "kernels, own features": (_pole, {"predictions": POLE, "features": lambda obs: [1, *obs, *obs**2]}),
    "box": (_pendulum, {"predictions": PENDULUM}),
    "box, no densities": (lambda: _without_probabilities(_pendulum()), {"predictions": PENDULUM}),
    "many choices": (_switches, {"predictions": SWITCHES}),
}


def evaluated(name, **more):
    make_log, arguments = CALLS[name]
    log = make_log()
    result = agents.evaluate(log, **arguments, **more)
    found = {field: getattr(result, field).tolist() for field in ("value", "low", "high", "trusted")}
    found["difference"] = list(result.difference(0, 1))
    found["predict"] = result.predict(next(log.pieces(5)).obs).tolist()
    found["attributes"] = [attribute for attribute in dir(result) if not attribute.startswith("_")]
    return found


def command_output():
    """The JSON that `offpol evaluate` writes."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        _lake().save("lake.csv")
        cli.main(["evaluate", "lake.csv", "--policy", "0.1,0.4,0.4,0.1", "--policy", "2", "--json", "out.json"])
        return json.loads(Path("out.json").read_text())
