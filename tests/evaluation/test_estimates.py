"""Sound logs on which a model alone gives a wrong value and trusts it, or doubts a right one."""

import gymnasium as gym
import numpy as np
import pytest

from offpol_agents import Log, evaluate, record
from offpol_gym import Prediction

from helpers.known_logs import ALWAYS_1, ROWS, one_step, right, right_or_told


def labels(seed=0):
    rng = np.random.default_rng(seed)
    contexts, actions = rng.normal(size=(ROWS, 4)), rng.integers(0, 4, ROWS)
    return contexts, actions, actions == contexts.argmax(1), np.full(ROWS, 0.25)


def ten_arms(seed=0):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(5, 10)) * 0.7
    contexts, actions = rng.normal(size=(ROWS, 5)), rng.integers(0, 10, ROWS)
    rewards = rng.random(ROWS) < 1 / (1 + np.exp(-(contexts @ weights)[np.arange(ROWS), actions]))
    truth = np.mean(1 / (1 + np.exp(-(rng.normal(size=(400_000, 5)) @ weights).max(1))))
    best = Prediction("best", policy=lambda obs: np.eye(10)[(obs @ weights).argmax()], discount=0)
    return one_step(contexts, actions, rewards, np.full(ROWS, 0.1)), best, truth


def stock():
    """Action 1 is in stock half the time, and is then tried half the time. It earns 0.7, and action 0 earns 0.2."""
    rng = np.random.default_rng(0)
    in_stock = rng.random(ROWS) < 0.5
    actions = in_stock * rng.integers(0, 2, ROWS)
    return (
        rng.integers(0, 3, ROWS),
        in_stock,
        actions,
        rng.random(ROWS) < 0.2 + 0.5 * actions,
        np.where(in_stock, 0.5, 1.0),
    )


@pytest.mark.slow
def test_a_classifier_as_the_policy():
    """Kernels blur a policy's boundaries. It picks the paying label in every row, so its value is 1."""
    classifier = Prediction("classifier", policy=lambda obs: np.eye(4)[obs.argmax()], discount=0)
    right(evaluate(one_step(*labels()), classifier), 1.0, 0.04)


@pytest.mark.slow
def test_ten_arms_tried_uniformly_are_covered():
    """Full coverage is called extrapolation. The value is the best arm's rate over 400,000 new contexts."""
    log, best, truth = ten_arms()
    right(evaluate(log, best), truth, 0.035)


def test_an_action_that_is_often_masked():
    """A masked action is valued as if always there. Falling back on action 0 earns (0.7 + 0.2) / 2."""
    segment, in_stock, actions, rewards, probabilities = stock()
    mask = {"action_mask": np.c_[np.ones(ROWS), in_stock].astype(np.int8)}

    def run():
        return evaluate(one_step(segment, actions, rewards, probabilities, info=mask), ALWAYS_1)

    right_or_told(run, 0.45, 0.03, "mask|availab|probabilit|cover")


@pytest.mark.slow
def test_the_return_of_time_limited_episodes():
    """At discount 1 nothing says that the limit is ignored. On-policy, it is the log's mean return."""
    log = record(gym.make("Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"), 200_000, seed=0)
    truth = sum(piece.rewards.sum() for piece in log.pieces()) / sum(piece.first.sum() for piece in log.pieces())
    logged = Prediction("as logged", policy=[1 / 6] * 6, discount=1)
    right_or_told(lambda: evaluate(log, logged), truth, 30, "time.?limit|cut short|truncat|horizon")


def hidden_choice(with_probabilities):
    """Thomas and Brunskill's ModelFail: the first action sets the second step's reward, and states look alike."""
    actions = (np.random.default_rng(0).random(ROWS) < 0.12) * 1
    last = np.arange(ROWS) % 2 == 1
    rewards = last * np.where(np.roll(actions, 1) == 0, 1.0, -1.0)
    probabilities = np.where(actions == 1, 0.12, 0.88) if with_probabilities else None
    states = np.zeros(ROWS, int)
    log = Log(states, actions, rewards, states, last, np.zeros(ROWS, bool), probabilities)
    return log, Prediction("mostly 1", policy=[0.12, 0.88], discount=1)


def test_a_hidden_state_with_probabilities():
    """The first action is 0 with probability 0.12, so the value is 0.12 - 0.88."""
    result = evaluate(*hidden_choice(True))
    assert abs(result.value[0] + 0.76) < 0.3, str(result)


def test_a_hidden_state_without_probabilities():
    right_or_told(lambda: evaluate(*hidden_choice(False)), -0.76, 0.3, "Markov|history|hidden|previous")
