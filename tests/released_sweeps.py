"""What decides whether a stored sweep resumes: each rule's hash, and each kind of env's identity.

Run on a release, `python tests/released_sweeps.py FOLDER` records them.
"""

import contextlib
import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np

import offpol_agents as agents
from offpol_agents import study
from offpol_agents.rules import dot, lam_next
from offpol_gym import (
    Bernoulli,
    Gaussian,
    MultiCategorical,
    Prediction,
    PredictionSet,
    PredictionWrapper,
    TabularEnv,
    TabularTask,
)
from offpol_gym.pole_env import LinearQuadraticEnv

SIZES = study.RolloutError(states=6, rollouts=2)
TWO_STATES = {
    "transitions": np.full((2, 1, 2), 0.5),
    "behavior": np.ones((2, 1)),
    "targets": np.ones((1, 2, 1)),
    "cumulants": np.ones((1, 2, 1, 2)),
    "discounts": np.full((1, 2, 1, 2), 0.5),
    "start": [1, 0],
}
LEARNERS = [name for name in agents.__all__ if hasattr(getattr(agents, name), "method")]
LEARNERS = [name for name in LEARNERS if name not in ("SAGA", "SVRG")]


@agents.from_rule(shrink=0.01, state={"squares": "vector", "count": "number"})
def OwnState(s, t, p):
    step = t.rho * (t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)) * t.x
    squares = s.squares + step**2
    change = step / np.sqrt(squares + 1) - p.shrink * s.w / np.maximum(s.count, 1)
    return s._replace(w=s.w + p.alpha * change, squares=squares, count=s.count + 1)


class Switches(gym.Env):
    """Pays the sum of the action's numbers, in one of three states."""

    observation_space = gym.spaces.Discrete(3)

    def __init__(self, action_space):
        self.action_space = action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return int(self.np_random.integers(3)), float(np.sum(action)), False, False, {}


def lake():
    goal = Prediction("goal", [0.1, 0.4, 0.4, 0.1], cumulant=1, discount=0.5)
    return PredictionWrapper(gym.make("FrozenLake-v1"), [goal], [0.2, 0.3, 0.3, 0.2])


def car():
    pair = PredictionSet(2, [[0.2, 0.2, 0.6], [0.5, 0.3, 0.2]], discount=[0.5, 0.7])
    return PredictionWrapper(gym.make("MountainCar-v0", max_episode_steps=70), [pair])


def car_with_functions():
    speed = Prediction("speed", [0.2, 0.2, 0.6], lambda step: step.next_obs[1], 0.5, lambda obs: obs[0] ** 2)
    return PredictionWrapper(gym.make("MountainCar-v0"), [speed], lambda obs: [0.3, 0.3, 0.4])


def pendulum():
    gentle = Prediction("gentle", Gaussian(0.2, 0.8), discount=0.5)
    return PredictionWrapper(gym.make("Pendulum-v1"), [gentle], Gaussian(0, 1))


def switches(action_space, policy):
    return PredictionWrapper(Switches(action_space), [Prediction("sum", policy, discount=0.5)])


def tiles(env):
    return agents.TileCoder(env().observation_space, 2, 4)


def collision():
    return gym.wrappers.RecordEpisodeStatistics(gym.make("OffPolicy/Collision-v0"))


def constant_and_speed(obs):
    return [1.0, obs[1]]


def subclass(kind):
    """A user's own subclass, of which the private attributes are hashed too."""
    return type(f"My{kind.__name__}", (kind,), {"__module__": __name__})


def with_subclasses():
    one = subclass(Prediction)("one", [0.2, 0.2, 0.6], discount=0.5)
    two = subclass(PredictionSet)(2, [0.5, 0.3, 0.2], discount=0.5)
    return subclass(PredictionWrapper)(gym.make("MountainCar-v0"), [one, two])


def with_policy(action_space, kind, *arguments):
    policy = subclass(kind)(*arguments)
    env = PredictionWrapper(Switches(action_space), [Prediction("sum", policy, discount=0.5)], policy)
    return {"env": env, "metric": SIZES}


@agents.from_rule
def NotCompiled(s, t, p):
    delta = t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)
    return s._replace(w=s.w + p.alpha * t.rho * np.exp(-lam_next(p)) * np.tanh(delta) * t.x)


# Each gives the arguments of a sweep.
SOURCES = {
    "a task by name": lambda: {"env": "fourrooms"},
    "a task, wrapped": lambda: {"env": collision()},
    "a task, by rollouts": lambda: {"env": "collision", "metric": SIZES},
    "the pole": lambda: {"env": "linearquadratic"},
    "the pole, by rollouts": lambda: {"env": "linearquadratic", "metric": SIZES},
    "one-hot features": lambda: {"env": lake(), "metric": SIZES},
    "a set, with tiles": lambda: {"env": car(), "features": tiles(car), "metric": SIZES},
    "a Gaussian": lambda: {"env": pendulum(), "features": tiles(pendulum), "metric": SIZES},
}
# The identity of these holds bytecode, which differs between versions of Python.
SOURCES_WITH_CODE = {
    "functions": lambda: {"env": car_with_functions(), "features": constant_and_speed, "metric": SIZES},
    "predictions on a task": lambda: {
        "env": PredictionWrapper(
            gym.make("OffPolicy/Collision-v0"), [Prediction("p", [0.5, 0.5], lambda step: 1, 0.5)]
        ),
        "metric": SIZES,
    },
    "several choices": lambda: {
        "env": switches(gym.spaces.MultiDiscrete([2, 2]), MultiCategorical([[0.3, 0.7], [0.5, 0.5]])),
        "metric": SIZES,
    },
    "binary choices": lambda: {"env": switches(gym.spaces.MultiBinary(2), Bernoulli([0.3, 0.6])), "metric": SIZES},
    "a rule with no graph": lambda: {"env": "collision", "learners": [NotCompiled]},
    "subclasses of predictions, their wrapper and tiles": lambda: {
        "env": with_subclasses(),
        "features": subclass(agents.TileCoder)(car().observation_space, 2, 4),
        "metric": SIZES,
    },
    "a subclass of the env": lambda: {"env": subclass(TabularEnv)("Collision"), "metric": SIZES},
    "a subclass of the pole": lambda: {"env": subclass(LinearQuadraticEnv)(), "metric": SIZES},
    "a subclass of the task": lambda: {"env": TabularEnv(subclass(TabularTask)(**TWO_STATES)), "metric": SIZES},
    "a subclass of Gaussian": lambda: with_policy(gym.spaces.Box(-1, 1, (2,)), Gaussian, 0.1, 0.5),
    "a subclass of Bernoulli": lambda: with_policy(gym.spaces.MultiBinary(2), Bernoulli, [0.3, 0.6]),
    "a subclass of MultiCategorical": lambda: with_policy(
        gym.spaces.MultiDiscrete([2]), MultiCategorical, [[0.3, 0.7]]
    ),
}


def request(**arguments):
    """What a sweep writes in its manifest, which a later release has to write again in order to resume it."""
    with tempfile.TemporaryDirectory() as folder:
        _stopped(lambda: study.sweep(runs=1, steps=20, out=folder, progress=False, **arguments), Path(folder), parts=0)
        return json.loads(Path(folder, "manifest.json").read_text())["request"]


def rule_request(name, by_rollouts):
    """A learner with each of the values that change its graph. Least squares has another graph in a rollout sweep."""
    learner = OwnState if name == "OwnState" else getattr(agents, name)
    values = {"alpha": 0.01, "lam": [0, 0.5], "zeta": [0, 0.5], "eta": 1, "beta": [0, 0.5]}
    values |= {"correction": ["full", "partial"], "weighting": ["excursion", "emphatic", "alternative-life"]}
    given = {key: value for key, value in values.items() if key in inspect.signature(learner).parameters}
    metric = SIZES if by_rollouts else "value_error"
    return request(env="collision", learners=[learner], metric=metric, **given)["experiments"][0]["learners"]


def source_request(name):
    return request(**{"learners": "TD", "alpha": 0.01, "lam": 0} | (SOURCES | SOURCES_WITH_CODE)[name]())


def rollout_sweep(folder):
    arguments = SOURCES["a set, with tiles"]() | {"alpha": [0.01, 0.05], "lam": 0.5, "eta": 1}
    return study.sweep(learners=["TD", "GTD", "ETD"], runs=3, steps=100, out=folder, progress=False, **arguments)


def _stopped(sweep, folder, parts):
    """Stop a sweep as a full disk would, once it has a manifest and so many jobs' results."""

    def fsync(descriptor):
        if (folder / "manifest.json").exists() and len(list(folder.glob("parts/*.npz"))) >= parts:
            raise OSError(28, "No space left on device")

    with mock.patch("os.fsync", fsync), contextlib.suppress(OSError):
        sweep()
    (folder / ".lock").unlink(missing_ok=True)


def record(folder):
    recorded = {
        "python": list(sys.version_info[:2]),
        "rules": {name: rule_request(name, by_rollouts=False) for name in [*LEARNERS, "OwnState"]},
        "rules_by_rollouts": {name: rule_request(name, by_rollouts=True) for name in [*LEARNERS, "OwnState"]},
        "sources": {name: source_request(name) for name in SOURCES | SOURCES_WITH_CODE},
    }
    (folder / "requests.json").write_text(json.dumps(recorded, indent=1) + "\n")
    unfinished = folder / "unfinished-rollouts"
    _stopped(lambda: rollout_sweep(unfinished), unfinished, parts=4)
    finished = shutil.copytree(unfinished, folder / "finished-rollouts")
    rollout_sweep(finished)
    (finished / ".lock").unlink(missing_ok=True)


if __name__ == "__main__":
    import released_sweeps  # so that its functions are a module's, as they are in the tests

    released_sweeps.record(Path(sys.argv[1]))
