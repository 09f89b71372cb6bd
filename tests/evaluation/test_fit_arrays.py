"""`Learner.fit` on logs whose actions are arrays."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TransformAction
from numpy.testing import assert_allclose

import offpol_agents as agents
from offpol_agents import Learner, Log, record
from offpol_gym import Bernoulli, Gaussian, MultiCategorical, Prediction, PredictionSet, PredictionWrapper

from helpers.learners import arguments

BY_RATIOS = [agents.TD, agents.ETD, agents.GTD, agents.VTrace, agents.LSTD, agents.AutoTD]


def assert_fit_is_online(learner, make_env, predictions, behavior):
    given = arguments(learner, psi_0=1.0)
    agents.run(online := learner(PredictionWrapper(make_env(), predictions, behavior), **given), 100, seed=1)
    fitted = Learner(learner, **given).fit(record(make_env(), 100, seed=1, behavior=behavior), predictions)
    assert online.weights.any(1).all()
    assert_allclose(fitted.weights, online.weights, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("learner", BY_RATIOS)
def test_a_box_with_many_actions_on_its_bounds(learner):
    predictions = [
        Prediction("a", lambda obs: Gaussian(-0.5 * obs[2], 1.5), interest=lambda obs: 1 + obs[0] ** 2),
        PredictionSet(["b", "c"], Gaussian([1.0, -1.0], 2.0), lambda step: step.action[0] ** 2, [0.5, 0.9]),
    ]
    assert_fit_is_online(learner, lambda: gym.make("Pendulum-v1", max_episode_steps=9), predictions, Gaussian(0.0, 2.0))


@pytest.mark.parametrize("learner", [agents.TD, agents.TreeBackup, agents.ABTD])
@pytest.mark.parametrize(
    ("space", "policy"),
    [
        (spaces.MultiDiscrete([2, 3], start=[0, -1]), MultiCategorical([[0.3, 0.7], [0.5, 0.0, 0.5]])),
        (spaces.MultiBinary(2), lambda state: Bernoulli([0.2, 0.3 + state / 30])),
    ],
)
def test_choices_give_their_probabilities_to_learners_that_need_them(learner, space, policy):
    def make_env():
        return TransformAction(gym.make("FrozenLake-v1"), lambda action: int(action.sum()) % 4, space)

    assert_fit_is_online(learner, make_env, Prediction("p", policy, lambda step: 1 + step.action[1]), None)


def test_densities_too_small_to_divide():
    """Each density is about e⁻⁷⁰⁰, and the target is the behavior, so ρ = 1."""
    actions = np.full((1, 400), 1.29)
    density = np.exp(-200 * (1.29**2 + np.log(2 * np.pi)))
    log = Log([0], actions, [3.0], [0], [True], [False], [density], action_space=spaces.Box(-9, 9, (400,), float))
    assert Learner(agents.TD, alpha=0.5).fit(log, Prediction("p", Gaussian(0, 1))).weights[0] == pytest.approx(1.5)


def test_refusals_and_ratios_that_do_not_average_one():
    log, prediction = record(gym.make("Pendulum-v1"), 2200), Prediction("p", Gaussian(0.0, 0.5))
    with pytest.raises(ValueError, match="only densities"):
        Learner(agents.TreeBackup, alpha=0.1, lam=0.5).fit(log, prediction)
    with pytest.raises(ValueError, match="add noise"):
        Learner(agents.TD, alpha=0.1).fit(log, Prediction("p", lambda obs: obs[:1]))
    with pytest.warns(agents.VarianceWarning, match="should average 1"):
        Learner(agents.TD, alpha=1e-3).fit(log, Prediction("p", Gaussian(2.0, 0.5)))
