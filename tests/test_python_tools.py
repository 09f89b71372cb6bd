"""Python's own tools work on this project: `inspect`, the place of a warning, and breakpoints."""

import importlib
import inspect
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import load_env_creator
from numpy.testing import assert_allclose
from stable_baselines3 import PPO

import offpol_agents as agents
from offpol_agents.rules import gradient_td
from offpol_agents.sb3 import PredictionCallback
from offpol_agents.vector import VectorLearner
from offpol_gym import Prediction

from helpers.envs import make
from released import MODULES

PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
    if (inspect.isclass(value := getattr(module, name)) or inspect.isfunction(value))
    and value.__module__.startswith("offpol")
}


def test_every_public_class_and_function_has_source_and_a_docstring():
    assert "offpol_agents.GTD" in PUBLIC
    for path, value in PUBLIC.items():
        assert f" {value.__name__}" in inspect.getsource(value), path
        assert value.__doc__, path


def test_a_users_subclass_has_its_own_entry_point():
    class Mine(agents.TD):
        pass

    assert Mine(make("Collision"), alpha=0.1).spec.additional_wrappers[-1].entry_point == f"{__name__}:Mine"


def test_a_built_in_wrappers_entry_point_loads(tmp_path):
    env = agents.LogWrapper(agents.GTD(make("Collision"), alpha=0.1), tmp_path)
    assert [load_env_creator(each.entry_point) for each in env.spec.additional_wrappers] == [agents.GTD, type(env)]


def diverge_in_run():
    agents.run(agents.TD(make("Baird"), alpha=1), 500)


def diverge_beneath_a_wrapper():
    env = gym.wrappers.RecordEpisodeStatistics(agents.TD(make("Baird"), alpha=1))
    env.reset(seed=0)
    for _ in range(500):
        env.step(1)


def diverge_in_a_vector_env():
    envs = VectorLearner(gym.make_vec("OffPolicy/Baird-v0", 2), agents.TD, alpha=1)
    envs.reset(seed=0)
    for _ in range(100):
        envs.step([0, 0])


def diverge_beside_a_model():
    model = PPO("MlpPolicy", make("Baird"), n_steps=256, n_epochs=1, seed=0)
    model.learn(256, callback=PredictionCallback(agents.TD, alpha=100))


def diverge_on_a_log():
    log = agents.record(gym.make("CartPole-v1"), 300)
    agents.Learner(agents.TD, alpha=1e4).fit(log, Prediction("p", [0.5, 0.5], discount=0.9))


def ignore_a_time_limit():
    log = agents.record(gym.make("FrozenLake-v1", max_episode_steps=2), 2000)
    agents.evaluate(log, Prediction("steps", [0.25] * 4, cumulant=1, discount=0.9))


@pytest.mark.parametrize(
    "call",
    [
        diverge_in_run,
        diverge_beneath_a_wrapper,
        diverge_in_a_vector_env,
        diverge_beside_a_model,
        diverge_on_a_log,
        ignore_a_time_limit,
    ],
)
def test_a_warning_points_at_the_users_line(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    ours = [warning for warning in caught if warning.category.__module__.startswith("offpol")]
    lines, first = inspect.getsourcelines(call)
    assert ours
    for warning in ours:
        assert warning.filename == __file__ and first < warning.lineno < first + len(lines)


def calls_of_gtd(steps):
    """How often a debugger would stop in GTD's rule on real numbers, and the weights at the end."""
    calls = []

    def watch(frame, event, _):
        if event == "call" and frame.f_code is gradient_td.gtd.__code__:
            state = frame.f_locals[frame.f_code.co_varnames[0]]
            calls.append(isinstance(state.w, np.ndarray))

    env = agents.GTD(make("Collision"), alpha=0.01, lam=0.5)
    sys.setprofile(watch)
    try:
        agents.run(env, steps)
    finally:
        sys.setprofile(None)
    return sum(calls), env.weights


def test_the_switch_keeps_a_rule_in_python(monkeypatch):
    steps = 2500
    monkeypatch.setenv("OFFPOL_DISABLE_JIT", "0")
    calls, compiled_weights = calls_of_gtd(steps)
    assert calls < steps
    monkeypatch.setenv("OFFPOL_DISABLE_JIT", "1")
    calls, weights = calls_of_gtd(steps)
    assert calls == steps
    assert_allclose(weights, compiled_weights, rtol=1e-10)
