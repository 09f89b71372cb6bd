"""The memory and the work that `evaluate` needs for many actions, states and predictions."""

import cProfile
import pstats
import textwrap

import gymnasium as gym
import numpy as np
import pytest

import offpol_agents
import offpol_gym
from offpol_agents.evaluation.linear import fitting

from helpers import python


def output_within(megabytes, code):
    """Run code that may take only this much address space beyond what the libraries do."""
    limit = f"""
        import os, resource, sys
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        import numpy as np, scipy.sparse.linalg, scipy.stats, offpol_agents, offpol_gym

        with open("/proc/self/statm") as file:
            cap = int(file.read().split()[0]) * resource.getpagesize() + {megabytes} * 2**20
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    """
    done = python("-c", textwrap.dedent(limit) + textwrap.dedent(code))
    assert done.returncode == 0, done.stderr[-1500:]
    return done.stdout


@pytest.mark.slow
def test_evaluating_hundreds_of_actions_gives_the_value_in_little_memory():
    """Every step pays 1 and none terminates, so with a discount of 0.9 the value is 10."""
    code = """
        actions, steps = 400, 100_000
        rng, count = np.random.default_rng(0), np.arange(steps)
        states, cut = rng.integers(10, size=steps + 1), count % 20 == 19
        log = offpol_agents.Log(
            states[:-1], rng.integers(actions, size=steps), np.ones(steps), states[1:], np.zeros(steps, bool), cut
        )
        prediction = offpol_gym.Prediction("uniform", np.full(actions, 1 / actions), discount=0.9)
        print(offpol_agents.evaluate(log, prediction).value[0])
    """
    assert float(output_within(1_000, code)) == pytest.approx(10, rel=1e-6)


@pytest.mark.slow
def test_the_work_of_evaluating_grows_in_proportion_to_the_predictions():
    """Predictions are independent, so ten times as many need at most ten times the function calls."""
    rng, steps = np.random.default_rng(0), 20_000
    states, ends = rng.integers(3, size=steps + 1), np.arange(steps) % 20 == 19
    log = offpol_agents.Log(
        states[:-1], rng.integers(20, size=steps), np.ones(steps), states[1:], ends, np.zeros(steps, bool)
    )

    def calls(predictions):
        with cProfile.Profile() as profile:
            offpol_agents.evaluate(log, offpol_gym.PredictionSet(predictions, np.full(20, 0.05)))
        return pstats.Stats(profile).total_calls

    calls(1)  # which imports what the others need
    assert calls(100) < 15 * calls(10)


@pytest.mark.parametrize("mixes", [True, False], ids=["solved by iterating", "solved by factorising"])
def test_thousands_of_states_have_their_exact_values(mixes):
    """Each state leads to one other, so the log shows the whole task, and a value is a geometric sum along a path."""
    rng, count = np.random.default_rng(0), 3000
    following = rng.integers(count, size=count) if mixes else (np.arange(count) + 1) % count
    pays, discount = rng.random(count), 0.5 if mixes else 0.99
    zeros = np.zeros(count, int)
    log = offpol_agents.Log(np.arange(count), zeros, pays, following, zeros, zeros + 1)
    exact, states = np.zeros(count), np.arange(count)
    for step in range(3000):
        exact, states = exact + discount**step * pays[states], following[states]
    result = offpol_agents.evaluate(log, offpol_gym.Prediction("p", [1], discount=discount), horizon=np.inf)
    np.testing.assert_allclose(result.predict(np.arange(count))[:, 0], exact, rtol=1e-6)
    assert result.trusted[0] and result.value[0] == pytest.approx(exact.mean())


@pytest.mark.slow
def test_predictions_that_are_fitted_in_groups_get_the_same_values(monkeypatch):
    log = offpol_agents.record(gym.make("CartPole-v1", max_episode_steps=10), 1500)
    predictions = offpol_gym.PredictionSet(3, [[0.4, 0.6], [0.5, 0.5], [0.6, 0.4]], discount=1)
    together = offpol_agents.evaluate(log, predictions, estimator="lstd")
    monkeypatch.setattr(fitting, "_MATRIX_NUMBERS", 1)
    apart = offpol_agents.evaluate(log, predictions, estimator="lstd")
    assert (apart.value == together.value).all() and apart.reasons == together.reasons


@pytest.mark.slow
@pytest.mark.parametrize("probabilities", ["np.full(600, 0.5)", "None"])
def test_frames_with_features_in_little_memory(probabilities):
    """Action 1 pays the first pixel's brightness, which the features hold."""
    code = f"""
        rng, ends = np.random.default_rng(0), np.ones(600, bool)
        frames, actions = rng.integers(256, size=(600, 84, 84, 3), dtype=np.uint8), np.arange(600) % 2
        log = offpol_agents.Log(frames, actions, actions * frames[:, 0, 0, 0], frames, ends, ~ends, {probabilities})
        result = offpol_agents.evaluate(log, offpol_gym.Prediction("p", [0, 1]), lambda frame: [1, frame[0, 0, 0]])
        print(result.value[0] - frames[:, 0, 0, 0].mean())
    """
    assert abs(float(output_within(1_000, code))) < 0.5
