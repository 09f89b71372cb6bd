"""`evaluate` on logs of `Box`, `MultiDiscrete` and `MultiBinary` actions."""

import itertools

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium import spaces
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats
from stable_baselines3 import SAC

from benchmarks.accuracy import trust_actions
from benchmarks.accuracy.trust_actions import COVERED, RING, STRAINED, WIDE, bowl, cliff, quadratics
from benchmarks.problems.action_tasks import (
    Flat,
    Normal,
    Switches,
    clipped_mean,
    damping,
    linear_quadratic,
    one_step,
    pendulum,
)
from offpol_agents import Log, evaluate, minari_collector, read_log, record
from offpol_agents.evaluation.scan.policy_batches import batch_policies
from offpol_agents.sb3 import policy_of
from offpol_gym import Bernoulli, Gaussian, MultiCategorical, Prediction, PredictionSet
from offpol_gym.distributions import Actions, uniform
from offpol_gym.distributions.continuous import Squashed

from helpers.array_actions import OneStep, clipped_value, pay
from helpers.evaluations import assert_right

SURE = 0.999  # so that one seeded log is all but certain to be covered


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cliff", "ripple, 5 states", "paid on the bounds", "bounds never reached"])
def test_one_step_is_an_integral(name):
    found = trust_actions.tally(COVERED[f"one step, {name}"], 8)
    assert found.trusted >= 0.75 and found.covered >= 0.85 and found.width < 3


@pytest.mark.slow(but=["one step, a narrow target-equivalent of only"])
@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("one step, a cliff beyond the log", "nothing like"),
        ("one step, a nearly fixed behavior", "nothing like"),
        ("one step, 9 levels", "nothing like"),
        ("one step, a narrow target", "equivalent of only"),
    ],
)
def test_a_target_that_the_log_does_not_cover(name, reason):
    assert reason in " ".join(STRAINED[name].evaluated(0).reasons[0])


@pytest.mark.slow
def test_too_many_dimensions_are_flagged_and_then_refused():
    prediction = Prediction("p", Gaussian(0.4, 0.2))
    assert not evaluate(one_step(cliff, size=8).log(WIDE, 1500, 0), prediction).trusted[0]
    with pytest.raises(ValueError, match="at most 16 numbers"):
        evaluate(one_step(cliff, size=17).log(WIDE, 100, 0), prediction)


def test_a_quadratic_is_exact_and_a_difference_follows():
    """The reward is -(a - 0.2)², and nothing is random but the log's actions."""
    task = one_step(bowl, noise=0)
    result = evaluate(task.log(WIDE, 3000, 0, False), PredictionSet(["a", "b"], Gaussian([0.0, 0.8], 0.4)))
    truths = [clipped_mean(lambda a: bowl(0, a), mean, 0.4) for mean in (0, 0.8)]
    assert_allclose(result.value, truths, atol=1e-7)
    _, low, high, trusted = result.difference("a", "b")
    assert trusted and low < truths[0] - truths[1] < high < low + 1e-4


@pytest.mark.slow(but=["quadratics-True"])
@pytest.mark.parametrize(("features", "probabilities"), [(None, False), (quadratics, False), (quadratics, True)])
def test_linear_quadratic(features, probabilities):
    task, target = linear_quadratic(), damping(0.8, 0.4)
    log, truths = task.log(damping(0.3, 1), 6000, 0, probabilities), task.value(target, RING)
    result = evaluate(log, task.prediction(target), features, RING, SURE)
    assert_right(result, truths.mean(), 0.4 * abs(truths.mean()))
    assert_allclose(result.predict(RING)[:, 0], truths, rtol=0.15)
    assert result.predict(RING).mean() == pytest.approx(result.value[0])


def test_the_benchmarks_pendulum_is_gymnasiums():
    piece = next(record(gym.make("Pendulum-v1"), 400).pieces())
    following, rewards = pendulum().step(np.float64(piece.obs), np.float64(piece.actions), None)
    assert_allclose(following, piece.next_obs, atol=1e-5)
    assert_allclose(rewards, piece.rewards, atol=1e-4)


@pytest.mark.slow
def test_a_replay_buffer_against_the_models_own_rollouts():
    env = gym.make("Pendulum-v1", max_episode_steps=40)  # an interval needs many episodes
    model = SAC("MlpPolicy", env, seed=0, learning_starts=10**6, policy_kwargs={"net_arch": [8]})
    log, task = read_log(model.learn(4000).replay_buffer), pendulum()
    starts = next(log.pieces()).obs[::20]
    states, truth = starts.repeat(20, 0), 0.0
    for age in range(60):
        states, rewards = task.step(states, model.predict(states)[0], None)
        truth += 0.8**age * rewards.mean()
    result = evaluate(log, Prediction("sac", policy_of(model), discount=0.8), at=starts, confidence=SURE)
    assert not log.has_probabilities
    assert_right(result, truth, 0.15 * abs(truth))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:minari")
def test_a_minari_dataset(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    endless = gym.wrappers.TimeLimit(_Repeated(), 100)
    record(
        env := minari_collector(endless, behavior=Gaussian([0.3, 3], [0.5, 1.6])),
        2000,
        0,
        Gaussian([0.3, 3], [0.5, 1.6]),
    )
    env.create_dataset("repeated-v0")
    log = read_log(minari.load_dataset("repeated-v0"))
    result = evaluate(log, Prediction("p", Gaussian([0.5, 2], [0.3, 1]), discount=0.5), confidence=SURE)
    assert log.has_probabilities
    assert_right(result, 2 * clipped_value([0.5, 2], [0.3, 1]), 0.8)


class _Repeated(OneStep):
    def step(self, action):
        return np.zeros(2, np.float32), float(pay(np.float64(action)).sum()), False, False, {}

    def reset(self, *, seed=None, options=None):
        return 0 * super().reset(seed=seed)[0], {}


@pytest.mark.parametrize("features", [None, lambda state: [1.0]])
def test_densities_that_ignore_clipping_are_named(features):
    task = one_step(cliff)
    *columns, _ = task.columns(WIDE, 5000, 0)
    log = Log(*columns, stats.norm(0, 0.7).pdf(columns[1][:, 0]), action_space=task.space)
    assert "clipping is ignored" in evaluate(log, task.prediction(Normal(0.8, 0.4)), features).reasons[0][0]


def test_ratios_show_a_behavior_that_saw_more_than_the_log_holds():
    """A hidden coin moves the action and is the reward, so every policy gets 0."""
    rng, zeros = np.random.default_rng(0), np.zeros(8000, dtype=int)
    coins = rng.choice([-0.4, 0.4], 8000)
    actions = rng.normal(coins)
    log = Log(zeros, actions, coins, zeros, zeros + 1, zeros, stats.norm(coins).pdf(actions))
    result = evaluate(log, Prediction("p", Gaussian(0.8, 0.5)), confidence=SURE)
    assert "the behavior acted on something" in result.estimates["lstd"].reasons[0][0]
    assert result.estimator == ["dr"]
    assert_right(result, 0, 0.1)


@pytest.mark.slow
def test_ratios_lack_the_mass_on_a_bound_that_action_values_reach():
    task, target = one_step(bowl), Normal(0.7, 0.4)
    with_densities, without = (task.log(Flat(1), 10_000, 0, probabilities) for probabilities in (True, False))
    assert "on a bound" in evaluate(with_densities, task.prediction(target), lambda state: [1.0]).reasons[0][0]
    for log, features in ((with_densities, None), (without, lambda state: [1.0])):
        assert_right(evaluate(log, task.prediction(target), features, confidence=SURE), task.value(target), 0.1)


def test_estimated_ratios_lack_that_mass_too():
    task = one_step(bowl)
    result = evaluate(task.log(Flat(1), 2000, 0, False), task.prediction(Normal(1.0, 0.3)), estimator="dr")
    assert "does not cover" in result.reasons[0][0]


class Triangle:
    def log_prob(self, action):
        return np.log(1 - abs(action[0]))

    def sample(self, rng):
        return [rng.triangular(-1, 0, 1)]


@pytest.mark.slow(but=["None"])
@pytest.mark.parametrize("at", [None, 0])
def test_the_noise_of_drawing_from_a_users_distribution_is_in_the_interval(at):
    """The fit is exact, so nothing else is uncertain. The triangle's variance is 1/6."""
    log = one_step(bowl, noise=0).log(Flat(1), 1000, 0)
    assert_right(evaluate(log, Prediction("p", Triangle()), at=at, confidence=SURE), -(1 / 6 + 0.04), 0.03)


@pytest.mark.parametrize(("mean", "std"), [(0.3, 0.1), (2.5, 1.0), (-40.0, 1.0), (1.0, 7.0)])
def test_moments_are_integrals(mean, std):
    box, row = Actions(spaces.Box(-1, 3, (1,), float)), (np.array([mean]), np.array([std]))
    kinds = {Gaussian.of(box, *row): lambda u: np.clip(u, -1, 3), Squashed(box, *row): lambda u: 1 + 2 * np.tanh(u)}
    z = np.linspace(-9, 9, 100_001)
    for policy, action in kinds.items():
        first, second = (integrate.trapezoid(action(mean + std * z) ** n * stats.norm.pdf(z), z) for n in (1, 2))
        assert_allclose(np.ravel(batch_policies([policy]).moments()), [first, second - first**2], atol=1e-6)
    assert_allclose(np.ravel(batch_policies([uniform(box)]).moments()), [1, 16 / 12])


@pytest.mark.slow(but=["FrozenLake-v1"])
@pytest.mark.parametrize("name", ["FrozenLake-v1", "CartPole-v1"])
def test_a_few_choices_are_the_same_as_one_discrete_action(name):
    env = gym.wrappers.TransformAction(gym.make(name), lambda action: action % 2 + (name[0] == "F"), spaces.Discrete(6))
    piece, parts = next(record(env, 2000).pieces()), ([0.3, 0.7], [0.5, 0.1, 0.4])
    rest = piece.rewards + piece.actions, piece.next_obs, piece.terminated, piece.truncated, piece.behavior_probs
    pairs, space = (
        np.column_stack([piece.actions // 3, piece.actions % 3 - 1]),
        spaces.MultiDiscrete([2, 3], start=[0, -1]),
    )
    flat = evaluate(Log(piece.obs, piece.actions, *rest), Prediction("p", np.outer(*parts).ravel()))
    found = evaluate(Log(piece.obs, pairs, *rest, action_space=space), Prediction("p", MultiCategorical(parts)))
    assert_allclose([found.value, found.low, found.high], [flat.value, flat.low, flat.high], rtol=1e-6)
    assert found.trusted == flat.trusted


@pytest.mark.slow
def test_many_choices_and_a_missing_one():
    setting = COVERED["8 switches"]
    result = evaluate(
        setting.task.log(setting.behavior, 10_000, 0, False), setting.task.prediction(setting.target), confidence=SURE
    )
    assert_right(result, setting.truth(), 0.3)
    actions, zeros = np.array(list(itertools.product([0, 1], [0])) * 200), np.zeros(400, dtype=int)
    log = Log(zeros, actions, actions[:, 0], zeros, zeros + 1, zeros, action_space=spaces.MultiBinary(2))
    assert "action [1, 1] in state 0, seen 0" in evaluate(log, Prediction("p", Bernoulli([0.9, 0.5]))).reasons[0][0]


def test_one_of_many_choices_that_one_state_lacks():
    setting = COVERED["8 switches"]
    behavior = Switches(lambda states: np.where((states[:, None] == 1) & (np.arange(8) == 5), 0, 0.5))
    result = evaluate(setting.task.log(behavior, 3000, 0, False), setting.task.prediction(setting.target))
    assert "nothing like" in result.reasons[0][0] and "in state 1" in result.reasons[0][0]


def test_the_picture_of_the_actions():
    result = COVERED["one step, bowl"].evaluated(0)
    logged, target = result.plot(Figure().subplots(), action=0).containers
    means = [sum(bar.get_center()[0] * bar.get_height() for bar in bars) for bars in (logged, target)]
    assert means == pytest.approx([0, 0.4], abs=0.05)
    with pytest.raises(ValueError, match="action must"):
        result.plot(Figure().subplots(), action=1)


@pytest.mark.parametrize("policy", [lambda state: np.array([0.5]), [1.0]])
def test_a_deterministic_target_is_refused(policy):
    with pytest.raises(ValueError, match="add noise"):
        evaluate(one_step(bowl).log(WIDE, 100, 0), Prediction("p", policy))


def test_the_sign_of_a_zero_does_not_change_the_draws():
    actions = np.random.default_rng(0).normal(size=1000).clip(-1, 1)
    space, ends = spaces.Box(-1, 1, (1,)), np.ones(1000, bool)
    logs = [
        Log(obs, actions, actions, obs, ends, ~ends, action_space=space)
        for obs in (np.zeros((1000, 2)), -np.zeros((1000, 2)))
    ]
    first, second = (evaluate(log, Prediction("p", Gaussian(0.3, 0.8))) for log in logs)
    assert first.value == second.value and first.low == second.low
