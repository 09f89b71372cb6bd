"""What a release offers, as plain data.

Run on a release, `python tests/released.py FOLDER` records it. With `--interface`, it leaves out the weights and files.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
import shutil
import sys
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np

import offpol_agents as agents
import offpol_gym
from offpol_agents import cli, study
from offpol_agents.rules import State, dot

import released_evaluations

MODULES = ["offpol_gym", "offpol_agents"] + [f"offpol_agents.{m}" for m in ("rules", "vector", "sb3", "study", "cli")]
COMMANDS = ["list", "demo", "run", "analyze", "watch", "play", "sweep", "study", "report", "evaluate", "record"]


def signature(function):
    """Each parameter's name, kind and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, _default(p)] for p in parameters]


def _default(parameter):
    if parameter.default is parameter.empty:
        return None
    return "a function" if callable(parameter.default) else repr(parameter.default)


def surface():
    """Every public name, and the members that our own classes give it, with their signatures."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}:{name}"
            found[path] = signature(value) if getattr(value, "__module__", "").startswith("offpol") else None
            ours = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("offpol")]
            for member in sorted({member for base in ours for member in vars(base)}):
                if not member.startswith("_") or member == "__call__":
                    attribute = getattr(value, member)
                    found[f"{path}.{member}"] = signature(attribute) if inspect.isfunction(attribute) else None
    return found


def flags():
    found = {}
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            cli.main([command, "--help"])
        found[command] = sorted(set(re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE)))
    return found


@agents.from_rule
def Positional(s, t, p):
    w, h, z, z_b, followon, memo = s
    z = t.gamma * p.lam * t.rho_prev * z + t.interest * t.x
    delta = t.reward + t.gamma_next * dot(w, t.x_next) - dot(w, t.x)
    return State(w + p.alpha * (t.rho * delta * z + 0.1 * memo * t.x), h, z, z_b, followon, delta)


@agents.from_rule(shrink=0.01)
def Branching(s, t, p):
    delta = t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)
    if delta < 0:
        delta = delta / 2
    return s._replace(w=s.w + p.alpha * (t.rho * delta * t.x - p.shrink * s.w))


class Halved(agents.TileCoder):
    def __call__(self, obs):
        return super().__call__(obs) / 2


def lake():
    ends = offpol_gym.Prediction("ends", [0.1, 0.4, 0.3, 0.2], cumulant=lambda step: step.terminated)
    steps = offpol_gym.Prediction("steps", [0.25] * 4, cumulant=1, discount=0.5)
    return offpol_gym.PredictionWrapper(gym.make("FrozenLake-v1"), [ends, steps])


def car():
    speed = offpol_gym.Prediction("speed", [0.2, 0.3, 0.5], cumulant=lambda step: 100 * step.next_obs[1])
    return offpol_gym.PredictionWrapper(gym.make("MountainCar-v0"), [speed])


def learners():
    """A function for each name, which makes a learner around an env."""
    tiles = (car().observation_space, 4, 10)
    envs = {
        "collision": (lambda: gym.make("OffPolicy/Collision-v0"), None),
        "rooms": (lambda: gym.make("OffPolicy/HighVarianceFourRooms-v0", num_tilings=1), None),
        "lake": (lake, None),
        "car": (car, agents.TileCoder(*tiles)),
        "halved": (car, Halved(*tiles)),
    }
    names = ["TD", "AltLifeTD", "GTD", "GTD2", "HTD", "ProximalGTD", "ProximalGTD2", "ETD", "ETDBeta", "TreeBackup"]
    names += ["VTrace", "ABTD", "GradientABTD", "TDRC", "LSTD", "LSETD", "LSAltTD"]
    values = {"alpha": 2**-9, "lam": 0.5, "zeta": 0.4, "eta": 2.0, "beta": 0.6, "psi_0": 1.0}
    found = {}
    for learner in [*(getattr(agents, name) for name in names), Positional, Branching]:
        given = {name: value for name, value in values.items() if name in inspect.signature(learner).parameters}
        if learner is agents.LSETD:
            given.pop("beta", None)  # the release had none
        for name, (make, features) in envs.items():
            endless = "Alt" in learner.__name__ and name in ("rooms", "car")
            if not endless and (name != "halved" or learner is agents.GTD):
                found[f"{learner.__name__}-{name}"] = _maker(learner, make, features=features, **given)
    return found


def _maker(learner, make, **arguments):
    return lambda: learner(make(), **arguments)


def seeded_weights(make):
    env = make()
    agents.run(env, 2500, seed=3)
    return env.weights


SAVED = ["HTD-collision", "ETD-lake", "TDRC-car", "LSETD-lake", "LSTD-car", "Positional-rooms"]


def walk(env, steps, info, rng):
    for _ in range(steps):
        policy = info["behavior_policy"]
        *_, terminated, truncated, info = env.step(rng.choice(len(policy), p=policy))
        if terminated or truncated:
            _, info = env.reset()
    return info


def interrupted_weights(make, interruption):
    """The weights of a run in which `interruption` is called on the learner in mid-episode."""
    env, rng = make(), np.random.default_rng(0)
    info = walk(env, 300, env.reset(seed=0)[1], rng)
    while "rho" not in info:
        info = walk(env, 1, info, rng)
    interruption(env)
    walk(env, 100, info, rng)
    return env.weights


def spec():
    env = offpol_gym.PredictionWrapper(gym.make("FrozenLake-v1"), [offpol_gym.Prediction("p", [0.25] * 4)])
    shown = agents.ShowLearning(agents.GTD(gym.make("OffPolicy/FourRooms-v0"), alpha=0.01, lam=0.5), prediction=2)
    return {"json": shown.spec.to_json(), "predictions": env.spec.additional_wrappers[0].entry_point}


def sweep(folder):
    chosen = ["TD", "GTD", "ETD", "ProximalGTD2", "TDRC", "ABTD", "VTrace", Positional]
    return study.sweep("collision", chosen, alpha=[0.01, 0.05], eta=1, runs=3, steps=30, out=folder, progress=False)


def _unfinished_sweep(folder):
    """Stop a sweep as a full disk would, after five of its jobs."""

    def fsync(descriptor):
        if len(list(folder.glob("parts/*.npz"))) >= 5:
            raise OSError(28, "No space left on device")

    with mock.patch("os.fsync", fsync), contextlib.suppress(OSError):
        sweep(folder)
    (folder / ".lock").unlink(missing_ok=True)
    whole = shutil.copytree(folder, folder.with_name("whole"))
    sweep(whole)
    shutil.move(whole / "summary.csv", folder.with_name("summary.csv"))
    shutil.rmtree(whole)


def _write_json(path, data):
    path.write_text(json.dumps(data).replace('], "', '],\n"') + "\n")


def record_interface(folder):
    offered = {"surface": surface(), "flags": flags(), "spec": spec(), "env_ids": offpol_gym.ALL_ENV_IDS}
    _write_json(folder / "offered.json", offered)
    calls = {name: released_evaluations.evaluated(name) for name in released_evaluations.CALLS}
    _write_json(folder / "evaluations.json", {"calls": calls, "command": released_evaluations.command_output()})


def record_weights_and_files(folder):
    makers = learners()
    weights = {name: seeded_weights(make) for name, make in makers.items()}
    for name in SAVED:
        path = folder / f"{name}.npz"
        weights[f"continued {name}"] = interrupted_weights(makers[name], lambda env, path=path: env.save(path))
        np.savez_compressed(path, **dict(np.load(path)))  # only to keep the repository small
    np.savez_compressed(folder / "weights.npz", **weights)
    _unfinished_sweep(folder / "unfinished")


if __name__ == "__main__":
    record_interface(Path(sys.argv[1]))
    if "--interface" not in sys.argv:
        record_weights_and_files(Path(sys.argv[1]))
