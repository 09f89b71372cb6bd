import copy
import inspect
import pickle
import pkgutil
import random
import re
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import offpol_agents as agents
from offpol_agents import ETD, GTD, TD, run
from offpol_agents.wrappers import LEARNERS
from offpol_agents.wrappers.log_learners import LOG_LEARNERS
from offpol_gym import Prediction, PredictionWrapper

from helpers.envs import make, play
from helpers.learners import arguments

every_learner = pytest.mark.parametrize("learner", LEARNERS)


@pytest.mark.slow(but=["GTD"])
@every_learner
@pytest.mark.filterwarnings("error", "ignore:.*is different from the unwrapped")
def test_check_env(learner):
    env = learner(make("Collision"), **arguments(learner))
    check_env(env)
    env.reset()
    with pytest.warns(agents.BehaviorMismatchWarning):  # the checker's own retreats did not use it up
        env.step(1)


@pytest.mark.slow(but=["deepcopy-ETDBeta"])
@every_learner
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(learner, clone):
    env = learner(make("Collision"), **arguments(learner))
    info = play(env, env.reset(seed=0)[1], 203, np.random.default_rng(0))
    twin = clone(env)
    for each in (env, twin):
        play(each, info, 200, np.random.default_rng(1))
    assert env.weights.any()
    assert_array_equal(env.weights, twin.weights)


@every_learner
def test_help_shows_the_arguments_rule_and_source(learner):
    assert "←" in learner.__doc__ and "Source:" in learner.__doc__
    for name, parameter in inspect.signature(learner.__init__).parameters.items():
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert name == "self" or f"\n    {name}: " in learner.__doc__


@pytest.mark.parametrize("learner", [*LEARNERS, *LOG_LEARNERS])
def test_help_says_where_the_rule_is(learner):
    path = re.search(r"Update rule: `(.+?)`", learner.__doc__)[1]
    assert pkgutil.resolve_name(path) is learner.method.rule


def test_run_is_the_ordinary_loop_and_leaves_global_randomness_alone():
    state = np.random.get_state(), random.getstate()  # noqa: NPY002
    errors = run(ETD(make("Baird"), alpha=2**-12), 200, seed=4)
    assert_equal((np.random.get_state(), random.getstate()), state)  # noqa: NPY002
    env, expected = ETD(make("Baird"), alpha=2**-12), []
    _, info = env.reset(seed=4)
    env.action_space.seed(4)
    for _ in range(200):
        expected.append(env.value_error())
        info = env.step(env.action_space.sample(probability=info["behavior_policy"]))[4]
    assert errors.tolist() == expected
    assert errors.tolist() != run(ETD(make("Baird"), alpha=2**-12), 200, seed=5).tolist()


def test_learners_stack_and_pass_everything_through():
    bare, inner, alone = make("FourRooms"), ETD(make("FourRooms"), alpha=0.01), ETD(make("FourRooms"), alpha=0.01)
    results = [play(env, env.reset(seed=0)[1], 500, np.random.default_rng(0)) for env in (bare, GTD(inner, 0.1), alone)]
    assert_equal(results[0], results[1])
    assert_array_equal(inner.weights, alone.weights)


def test_truncation_bootstraps_and_reset_clears_traces():
    env = TD(make("Collision", features="tabular", max_episode_steps=1), 0.5, lam=1, initial_weights=np.arange(8))
    for state in (0, 2):
        env.reset(options={"state": state})
        assert env.step(0)[3]
    assert_allclose(env.weights[0, :4], [0.5 * 0.9, 1, 2 + 0.5 * (2.7 - 2), 3])
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_outside_autoreset():
    inner = ETD(make("Collision", max_episode_steps=3), alpha=0.05, lam=0.9)
    env, rng = ETD(gym.wrappers.Autoreset(inner), alpha=0.05, lam=0.9), np.random.default_rng(0)
    _, info = env.reset(seed=0)
    for _ in range(2000):
        info = env.step(rng.choice(2, p=info["behavior_policy"]))[4]
    inner.learner.reset()
    assert env.learner.steps == inner.learner.steps < 2000
    assert_array_equal(env.weights, inner.weights)


def test_the_spec_remakes_an_independent_learner():
    start = np.ones(6)
    env = TD(make("Collision"), alpha=0.1, initial_weights=start)
    start[:] = 5
    run(env, 100)
    env.weights[:] = 7
    assert gym.make(env.spec).weights.tolist() == [[1] * 6] and env.weights.max() < 7


def test_a_schedule_gets_the_step_count():
    asked = []
    run(TD(make("Collision"), alpha=lambda step: asked.append(step) or 0.1), 20)
    assert asked == list(range(20))
    with pytest.raises(ValueError, match=r"alpha\(3\) must be"):
        run(TD(make("Collision"), alpha=lambda step: 0.25 - step / 10), 20)


def test_behavior_is_the_one_in_force_when_the_action_is_chosen():
    policy = [0.5, 0.5]
    env = TD(make("Collision", features="tabular"), alpha=0.1, behavior=lambda obs: policy)
    env.reset(options={"state": 7})
    policy = [0.25, 0.75]
    env.step(0)
    assert env.weights[0, 7] == pytest.approx(0.1 * 4)


def test_features_replace_the_observation_in_learning_and_in_the_error():
    table = make("Collision").unwrapped.task.features
    inner = TD(make("Collision", features="tabular"), alpha=0.05, features=lambda obs: table[obs.argmax()])
    assert_allclose(run(inner, 500), run(TD(make("Collision"), alpha=0.05), 500))
    assert inner.predict(np.eye(8)).shape == (8, 1)


def test_no_error_is_reported_against_the_wrong_task():
    scaled = gym.wrappers.TransformObservation(make("Collision"), lambda obs: 2 * obs, None)
    other = PredictionWrapper(make("FourRooms"), [Prediction("up", [1, 0, 0, 0])])
    for env in (TD(scaled, 0.01), TD(other, 0.01)):
        assert np.isnan(run(env, 10)).all()
        with pytest.raises(ValueError, match="no exact solution"):
            env.value_error()


@pytest.mark.slow
def test_memory_does_not_grow():
    env, rng = GTD(make("FourRooms"), alpha=2**-10, lam=0.9), np.random.default_rng(0)
    info = play(env, env.reset(seed=0)[1], 5000, rng)
    tracemalloc.start()
    play(env, info, 5000, rng)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 8 * 5000  # less than one pointer a step


@pytest.mark.parametrize(
    ("learner", "given", "message"),
    [
        (TD, {"alpha": -1}, "alpha must be a finite number >= 0"),
        (TD, {"alpha": np.nan}, "alpha must be"),
        (TD, {"alpha": "0.1"}, "alpha must be"),
        (TD, {"lam": 1.1}, r"lam must be a number in \[0, 1\]"),
        (TD, {"correction": "half"}, "correction must be one of 'full', 'partial'"),
        (TD, {"initial_weights": [1, 2]}, r"initial_weights must have shape \(8, 16\)"),
        (TD, {"features": "tabular"}, "features must be a function"),
        (TD, {"behavior": [0.5, 0.5]}, "behavior must hold one probability"),
        (GTD, {"eta": -1}, "eta must be"),
        (GTD, {"weighting": "alternative-life"}, "continuing"),
        (agents.AltLifeTD, {}, "continuing"),
        (agents.LSAltTD, {}, "continuing"),
        (agents.ETDBeta, {"beta": 2}, "beta must be"),
        (agents.ABTD, {"psi_0": 3, "psi_max": 2}, "psi_max must be >= psi_0"),
    ],
)
def test_bad_parameters(learner, given, message):
    with pytest.raises(ValueError, match=message):
        learner(make("FourRooms"), **arguments(learner) | given)


def test_envs_that_cannot_teach():
    with pytest.raises(ValueError, match=r"info contract.*PredictionWrapper"):
        TD(gym.make("CartPole-v1"), 0.1)
    with pytest.raises(ValueError, match="info contract"):
        TD(gym.make("Pendulum-v1"), 0.1)

    class Unknown(gym.Wrapper):
        pass

    with pytest.raises(ValueError, match="info lacks behavior_policy"):
        TD(Unknown(gym.make("CartPole-v1")), 0.1).reset()
    with pytest.raises(ValueError, match="give psi_0 and psi_max"):
        agents.ABTD(PredictionWrapper(gym.make("CartPole-v1"), [Prediction("p", [1, 0])]), 0.1, zeta=0.9)


class Corrupt(gym.Wrapper):
    key = None

    def step(self, action):
        obs, *flags, info = self.env.step(action)
        if self.key == "observation":
            obs = self.change(obs)
        elif self.key:
            info[self.key] = self.change(info[self.key])
        return obs, *flags, info


PROBABILITIES = ["behavior_prob", "target_probs", "rho", "behavior_policy", "target_policies"]


@pytest.mark.parametrize(
    ("key", "change"),
    [(key, lambda v: v * np.nan) for key in [*PROBABILITIES, "cumulants", "discounts", "interest", "observation"]]
    + [(key, lambda v: np.log(v + 1e-9)) for key in PROBABILITIES],
)
def test_a_bad_transition_raises_before_any_weight_changes(key, change):
    corrupt = Corrupt(make("FourRooms"))
    env = GTD(corrupt, alpha=0.01, initial_weights=np.ones(16))
    run(env, 200)
    before, corrupt.key, corrupt.change = env.weights, key, change
    with pytest.raises(ValueError, match=key):
        env.step(0)
    assert_array_equal(env.weights, before)
    assert env.learner.steps == 200


@pytest.mark.slow(but=["2-ProximalGTD2"])
@pytest.mark.parametrize("learner", [TD, agents.ProximalGTD2, agents.HTD])
@pytest.mark.parametrize("alpha", [2, 1e300])
def test_divergence_is_one_warning_and_an_infinite_error(learner, alpha):
    env = learner(make("FourRooms"), alpha=alpha, lam=0.9)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors = run(env, 3000)
        predictions = env.predict(env.unwrapped.task.features[0])
    assert [warning.category for warning in caught] == [agents.DivergenceWarning]
    assert env.diverged and errors[-1] == env.value_error() == np.inf and not np.isnan(errors).any()
    assert np.isnan(predictions).any()


def test_one_diverged_prediction_leaves_the_others_learning():
    learner = agents.Learner(TD, alpha=0.5)
    with pytest.warns(agents.DivergenceWarning, match="prediction 0"):
        for _ in range(60):
            learner.update([1], [1], cumulants=1, discounts=0, target_probs=1, behavior_prob=1, interest=[100, 1])
    assert_allclose(learner.weights, [[np.inf], [1]])
