import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest

from offpol_agents import (
    ETD,
    LSTD,
    TD,
    TDRC,
    BehaviorMismatchWarning,
    CoverageWarning,
    ImpossiblePredictionWarning,
    Learner,
    run,
)
from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_gym import Prediction, PredictionWrapper

from helpers.envs import NAMES, make, play, task_of


def warnings_from(env, choose, steps, info=None):
    info = info or env.reset(seed=0)[1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(steps):
            *_, terminated, truncated, info = env.step(choose(info))
            if terminated or truncated:
                _, info = env.reset()
    return [warning.category for warning in caught]


def test_an_impossible_action_warns_at_once_and_says_what_to_do():
    env = TD(make("Collision"), 0.01)
    env.reset(seed=0)
    with pytest.warns(BehaviorMismatchWarning, match=r"probability 0.*sample\(probability=.*behavior="):
        env.step(1)


@pytest.mark.slow(but=["0"])
@pytest.mark.parametrize("seed", range(5))
def test_uniform_actions_on_the_high_variance_task(seed):
    rng = np.random.default_rng(seed)
    env = TD(make("HighVarianceFourRooms"), 2**-12)
    assert warnings_from(env, lambda info: rng.integers(4), 5000) == [BehaviorMismatchWarning]


@pytest.mark.slow
def test_a_constant_action_even_after_a_long_honest_start():
    env = TD(make("FourRooms"), 2**-12)
    info = play(env, env.reset(seed=0)[1], 20_000, np.random.default_rng(0))
    assert warnings_from(env, lambda info: 0, 500, info) == [BehaviorMismatchWarning]
    assert warnings_from(TD(make("FourRooms"), 2**-12), lambda info: 0, 50) == [BehaviorMismatchWarning]


def test_a_policy_that_is_uniform_only_on_average():
    env = TD(make("FourRooms"), 2**-12)
    circle = {(0, 0): 0, (0, 1): 3, (1, 1): 1, (1, 0): 2}
    assert warnings_from(env, lambda info: circle[env.unwrapped.cells[info["state"]]], 200) == [BehaviorMismatchWarning]


def test_declaring_the_real_behavior_ends_the_warning():
    rng, real = np.random.default_rng(0), [0.4, 0.1, 0.1, 0.4]
    for behavior, expected in ((None, [BehaviorMismatchWarning]), (lambda obs: real, [])):
        env = TD(make("FourRooms"), 2**-12, behavior=behavior)
        assert warnings_from(env, lambda info: rng.choice(4, p=real), 2000) == expected


def test_an_inner_wrapper_that_changes_actions():
    with pytest.warns(BehaviorMismatchWarning, match="inner wrapper"):
        run(TD(gym.wrappers.StickyAction(make("FourRooms"), 0.5), 0.01), 100)


def test_the_expected_wealth_is_only_what_was_staked():
    """Over every sequence of six actions. Ville's inequality turns this into the false-alarm rate."""
    policies, expected = [[0.7, 0.2, 0.1], [0.05, 0.05, 0.9]], 0.0
    for actions in itertools.product(range(3), repeat=6):
        test, chance, state = MismatchTest(), 1.0, 0
        for action in actions:
            test.rejects(policies[state], action, state)
            chance, state = chance * policies[state][action], action % 2
        expected += chance * sum(test.wealth)
    assert expected == pytest.approx(4 * (1 - 1 / 7))
    assert 4 / MismatchTest.THRESHOLD <= 1e-6


def test_a_behavior_that_leaves_out_a_target_action():
    env = PredictionWrapper(gym.make("CartPole-v1"), [Prediction("left", [1, 0])])
    with pytest.warns(CoverageWarning, match="'left'") as caught:
        run(TD(env, 0.01, behavior=lambda obs: [0, 1]), 30)
    assert len(caught) == 1


def cliff():
    """Up, along the top, and down at the end, with a tenth of the actions at random."""
    best = [2 if state % 12 == 11 else 1 if state < 12 else 0 for state in range(48)]
    policy = 0.9 * np.eye(4)[best] + 0.025
    return PredictionWrapper(gym.make("CliffWalking-v1"), [Prediction("safe", policy.__getitem__, discount=0.99)])


@pytest.mark.slow
def test_a_positive_value_where_no_reward_is():
    """Whether the number is asked for or not, and only once."""
    with pytest.warns(ImpossiblePredictionWarning, match=r"'safe' is impossible.*-100 to -1.* to 0 can be") as caught:
        run(ETD(cliff(), alpha=2**-6), 20_000)
    assert len(caught) == 1
    env = TD(cliff(), alpha=0.1)
    run(env, 2000)
    env.learner.core.store.tables["w"][36] = 47
    with pytest.warns(ImpossiblePredictionWarning, match="gives 47 for this observation"):
        env.predict(36)


def test_a_huge_error_that_has_not_diverged():
    env = TD(make("FourRooms"), alpha=2**-5, lam=0.9)
    with pytest.warns(ImpossiblePredictionWarning):
        errors = run(env, 6000)
    assert 10 < errors.max() < np.inf


def test_least_squares_is_judged_when_it_is_read():
    """x′ = 2.2x at γ = 0.45 gives A = 0.01 and so a value of 100, where cumulants of 1 allow at most 1.82."""
    learner = Learner(LSTD)
    for _ in range(1000):
        learner.update([1], [2.2], cumulants=1, discounts=0.45, target_probs=1, behavior_prob=1)
    with pytest.warns(ImpossiblePredictionWarning, match="gives 100 .* 0 to 1.82"):
        assert learner.weights == pytest.approx(100)


@pytest.mark.slow(but=["Collision"])
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NAMES)
def test_well_behaved_runs_are_quiet(name, tmp_path):
    start = {} if name == "Baird" else {"initial_weights": np.full(task_of(name).features.shape[1], -30)}
    for given in ({}, start):
        run(env := TDRC(make(name), alpha=2**-7, **given), 2500)
        env.save(tmp_path / "saved.npz")
        run(loaded := TDRC(make(name), alpha=2**-7), 1)
        loaded.load(tmp_path / "saved.npz")
        run(loaded, 1000)
        assert np.isfinite(loaded.predict(task_of(name).features)).all()
