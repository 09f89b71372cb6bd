"""What `Learner.fit` notices about a log, and remembers from one log to the next."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from offpol_agents import LSTD, SAGA, TD, CoverageWarning, Learner, Log, VarianceWarning, read_log, record
from offpol_gym import Gaussian, Prediction

from helpers.array_actions import OneStep, clipped_value, constant

UNIT = gym.spaces.Box(-1, 1, (1,))
ALWAYS = Prediction("always", [1.0])


def bandit(actions, probabilities, states=None):
    """Each step pays its action and its state's number, and ends."""
    states = np.zeros(len(actions), int) if states is None else np.array(states)
    ends = np.ones(len(actions), bool)
    return Log(states, actions, 1.0 * states + actions, states, ends, ~ends, probabilities)


@pytest.mark.parametrize("learner", [TD, SAGA])
def test_an_action_that_the_log_lacks(learner):
    log = bandit(np.arange(200) % 2, np.full(200, 0.5))
    with pytest.warns(CoverageWarning, match="'rare'.* lacks about 5% "):
        Learner(learner, alpha=0.1).fit(log, [Prediction("fine", [0.3, 0.7, 0]), Prediction("rare", [0.45, 0.5, 0.05])])


def test_an_action_that_only_some_states_lack():
    """Each state has its own action, which the target takes half of the time."""
    log = bandit(np.arange(400) % 2, np.ones(400), states=np.arange(400) % 2)
    with pytest.warns(VarianceWarning, match="average 0.5 over 400 steps"):
        Learner(LSTD).fit(log, Prediction("even", [0.5, 0.5]), passes=2)
    Learner(LSTD).fit(log, Prediction("indifferent", [0.5, 0.5], interest=0.0))


def test_wrong_probabilities():
    actions = np.arange(1000) % 2
    with pytest.warns(VarianceWarning, match="average 2.78"):  # (0.5 / 0.1 + 0.5 / 0.9) / 2
        Learner(LSTD).fit(bandit(actions, np.where(actions, 0.1, 0.9)), Prediction("even", [0.5, 0.5]))


def test_mass_on_a_bound_that_the_log_never_reaches():
    target = Prediction("clipped", Gaussian(0.5, 0.3))  # 4.8% of it is on the upper bound
    with pytest.warns(CoverageWarning, match="lacks about [456]% .* bound"):
        Learner(LSTD, features=constant).fit(record(OneStep(UNIT), 300), target)
    fitted = Learner(LSTD, features=constant).fit(record(OneStep(UNIT), 4000, behavior=Gaussian(0.3, 0.6)), target)
    assert fitted.weights.item() == pytest.approx(clipped_value(0.5, 0.3, -1, 1), abs=0.03)


@pytest.mark.slow(but=["300"])
@pytest.mark.parametrize("steps", [100, 300, 3000])
def test_right_probabilities_are_quiet(steps):
    """ρ is 8 on an eighth of the steps, so its mean is noisy."""
    for seed in range(20):
        actions = (np.random.default_rng(seed).random(steps) < 1 / 8).astype(int)
        fitted = Learner(LSTD).fit(bandit(actions, np.where(actions, 1 / 8, 7 / 8)), Prediction("rare", [0, 1]))
        assert fitted.weights.item() == pytest.approx(1)


def reloaded(learner, folder):
    learner.save(folder / "learner.npz")
    fresh = Learner(LSTD)
    fresh.load(folder / "learner.npz")
    return fresh


def test_a_loaded_learner_numbers_states_as_before(tmp_path):
    def log(states):
        return bandit(np.zeros(len(states), int), np.ones(len(states)), states)

    loaded = reloaded(reloaded(Learner(LSTD).fit(log([-1, 0, 1]), ALWAYS), tmp_path), tmp_path)
    assert_allclose([loaded.predict(-1), *loaded.predict([0, 1])], [[-1], [0], [1]], atol=1e-12)
    assert_allclose(loaded.fit(log([0, 1]), ALWAYS).weights, [[-1, 0, 1]], atol=1e-12)
    with pytest.raises(ValueError, match="observation"):
        loaded.fit(log([2]), ALWAYS)


def test_two_logs_must_number_their_words_alike(tmp_path):
    def log(observations, actions=("go",)):
        pay = [{"low": 1, "mid": 2, "high": 3}[word] for word in observations]
        table = pd.DataFrame({"obs": observations, "action": "go", "reward": pay, "terminated": True})
        return read_log(table.assign(behavior_prob=1.0), observations=observations, actions=actions)

    learner = Learner(LSTD).fit(log(["low", "mid", "high"]), ALWAYS)
    for each in (learner, reloaded(learner, tmp_path)):
        with pytest.raises(ValueError, match=r"observations=\['low', 'mid', 'high'\]"):
            each.fit(log(["mid", "high"]), ALWAYS)
        with pytest.raises(ValueError, match=r"actions=\['go'\]"):
            each.fit(log(["low"], ["stop", "go"]), Prediction("always", [1.0, 0.0]))
        assert_allclose(each.fit(log(["low", "mid"]), ALWAYS).weights, [[1, 2, 3]])
