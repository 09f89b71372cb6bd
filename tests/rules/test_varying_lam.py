"""λ as a function of the observation."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from offpol_agents import (
    ETD,
    GTD,
    LSETD,
    LSTD,
    SAGA,
    TD,
    GradientTreeBackup,
    Learner,
    SparseVector,
    TreeBackup,
    from_rule,
    record,
    run,
    study,
)
from offpol_agents.rules import lam_next
from offpol_agents.wrappers import LEARNERS
from offpol_gym import Gaussian, Prediction, PredictionWrapper, TabularEnv, TabularTask

from helpers.envs import make, play, random_task
from helpers.learners import arguments

WITH_LAM = [learner for learner in LEARNERS if "lam" in learner.method.defaults]


def by_sign(obs):
    return 0.9 if obs[0] > 0 else 0.1


@pytest.mark.parametrize("learner", WITH_LAM)
def test_a_constant_function_is_that_constant(learner):
    plain, function = (
        learner(TabularEnv(random_task(0)), **arguments(learner, lam=lam)) for lam in (0.7, lambda obs: 0.7)
    )
    for env in (plain, function):
        run(env, 100)
    assert plain.weights.any()
    assert_allclose(function.weights, plain.weights, rtol=1e-12)


def gtd_by_hand(steps, alpha):
    """The paper's appendix: λ_t decays the trace, and λ_{t+1} is in the correction."""
    w, h, z = np.zeros((3, 3))
    for x, x_next, reward, rho in steps:
        z = rho * (0.8 * by_sign(x) * z + x)
        delta = reward + 0.8 * w @ x_next - w @ x
        w, h = (
            w + alpha * (delta * z - 0.8 * (1 - by_sign(x_next)) * (h @ z) * x_next),
            h + alpha * (delta * z - (h @ x) * x),
        )
    return w


def etd_by_hand(steps, alpha):
    (w, z), followon, rho_before = np.zeros((2, 3)), 0.0, 0.0
    for x, x_next, reward, rho in steps:
        followon, rho_before = rho_before * 0.8 * followon + 1, rho
        z = rho * (0.8 * by_sign(x) * z + (by_sign(x) + (1 - by_sign(x)) * followon) * x)
        w = w + alpha * (reward + 0.8 * w @ x_next - w @ x) * z
    return w


@pytest.mark.slow(but=["GTD-gtd_by_hand-dense"])
@pytest.mark.parametrize("width", [3, 1000], ids=["dense", "sparse"])
@pytest.mark.parametrize(("learner", "by_hand"), [(GTD, gtd_by_hand), (ETD, etd_by_hand)])
def test_the_papers_rules(learner, by_hand, width):
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(2301, 3))  # enough steps for the compiled one to take over
    steps = list(zip(xs[:-1], xs[1:], rng.normal(size=2300), rng.uniform(0.5, 1.5, 2300), strict=True))
    features = None if width == 3 else lambda obs: SparseVector([0, 1, 2], width, obs)
    ours = Learner(learner, alpha=0.005, lam=by_sign, features=features)
    for x, x_next, reward, rho in steps:
        ours.update(x, x_next, cumulants=reward, discounts=0.8, rho=rho)
    assert_allclose(ours.weights[0, :3], by_hand(steps, 0.005), rtol=1e-6)


def lam_returns_fixed_point(task, lams):
    """Solve for the weights that equal the projection of their own λ-returns, for the first prediction."""
    states, x = task.num_states, task.features
    mass = task.targets[0][..., None] * task.outcome_probs
    onward = np.zeros((states, states + 1))
    np.add.at(onward, (np.arange(states)[:, None, None], task.next_states), mass * task.discounts[0])
    onward, paid = onward[:, :states], (mass * task.cumulants[0]).sum((1, 2))
    ahead = np.linalg.inv(np.eye(states) - onward * lams)  # G = paid + onward((1 − λ)v + λG)
    weighted = x.T * task.behavior_distribution * task.interest[0]
    return np.linalg.solve(weighted @ (x - ahead @ (onward * (1 - lams)) @ x), weighted @ ahead @ paid)


def two_features(seed):
    task = random_task(seed)
    return task.with_features(
        np.column_stack([np.resize([1.0, -1.0], task.num_states), np.arange(task.num_states) / 3])
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_fixed_point_is_that_of_the_lam_return(seed):
    task = two_features(seed)
    expected = lam_returns_fixed_point(task, np.array([by_sign(x) for x in task.features]))
    assert_allclose(TD(TabularEnv(task), 0.1, by_sign).fixed_point()[0], expected)
    # λ is asked about the observation, and not about the features.
    assert_allclose(TD(TabularEnv(task), 0.1, by_sign, features=np.negative).fixed_point()[0], -expected)


@pytest.mark.slow(but=["LSTD"])
@pytest.mark.parametrize("learner", [LSTD, LSETD])
def test_least_squares_reaches_the_fixed_point(learner):
    """A ring has no noise, so the only error is the first few steps' share, which halves as the run doubles."""
    ring = TabularTask(
        transitions=np.roll(np.eye(4), 1, 1)[:, None],
        behavior=np.ones((4, 1)),
        targets=np.ones((1, 4, 1)),
        cumulants=np.array([5.0, 0, -3, 1])[None, :, None, None] * np.ones(4),
        discounts=0.8,
        interest=np.array([[1.0, 3.0, 0.5, 1.0]]),
        start=np.eye(4)[0],
        features=np.array([[1.0, 0.2], [-1, 1], [-0.5, 2], [-2, 0.3]]),
    )
    shorter, env = (learner(TabularEnv(ring), by_sign) for _ in range(2))
    run(shorter, 1000)
    run(env, 2000)
    assert_allclose(2 * env.weights - shorter.weights, env.fixed_point(), atol=1e-4)
    for other in (0.1, 0.9, lambda obs: 1 - by_sign(obs)):
        assert abs(learner(TabularEnv(ring), other).fixed_point() - env.weights).max() > 0.02


def test_gradient_tree_backup_has_tree_backups_fixed_point():
    envs = [learner(TabularEnv(two_features(0)), 0.1, by_sign) for learner in (TreeBackup, GradientTreeBackup)]
    assert_allclose(*(env.fixed_point() for env in envs))


def test_a_log_teaches_what_the_env_does():
    def lake():
        return PredictionWrapper(gym.make("FrozenLake-v1"), question)

    def top_row(state):
        return state < 4

    question = Prediction("steps", [0.1, 0.4, 0.4, 0.1], cumulant=1, discount=0.5)
    env, log = GTD(lake(), 0.1, top_row), record(lake(), 300)
    run(env, 300)
    assert_array_equal(Learner(GTD, alpha=0.1, lam=top_row).fit(log, question).weights, env.weights)
    saga = Learner(SAGA, alpha=0.1, lam=top_row, features=lambda state: [1.0, state / 8]).fit(log, question, passes=25)
    exact = Learner(LSTD, lam=top_row, features=lambda state: [1.0, state / 8]).fit(log, question)
    assert_allclose(saga.weights, exact.weights, atol=1e-3)


def test_a_log_of_continuous_actions_teaches_what_the_env_does():
    def pendulum():
        return PredictionWrapper(gym.make("Pendulum-v1"), question, behavior=Gaussian(0.0, 1.0))

    question = Prediction("gentle", Gaussian(0.2, 0.8), discount=0.9)
    env, constant, log = GTD(pendulum(), 0.001, by_sign), GTD(pendulum(), 0.001, 0.9), record(pendulum(), 300)
    run(env, 300), run(constant, 300)
    assert_allclose(Learner(GTD, alpha=0.001, lam=by_sign).fit(log, question).weights, env.weights, rtol=1e-9)
    assert not np.allclose(env.weights, constant.weights, rtol=0.01)


def test_a_saved_run_goes_on(tmp_path):
    task = two_features(1)
    whole, first, rng = (
        GTD(TabularEnv(task), 0.1, by_sign),
        GTD(TabularEnv(task), 0.1, by_sign),
        np.random.default_rng(0),
    )
    play(whole, whole.reset(seed=0)[1], 40, np.random.default_rng(0))
    info = play(first, first.reset(seed=0)[1], 21, rng)
    first.save(tmp_path / "saved.npz")
    second = GTD(first.env, 0.1, by_sign)
    second.load(tmp_path / "saved.npz")
    play(second, info, 19, rng)
    assert_array_equal(second.weights, whole.weights)
    constant = GTD(TabularEnv(task), 0.1, 0.5)
    with pytest.warns(UserWarning, match="lam is 'schedule' in the file.*the one given here"):
        constant.load(tmp_path / "saved.npz")
    assert constant.learner.params["lam"] == 0.5


def test_a_users_rule_reads_both():
    @from_rule
    def Reader(s, t, p):
        return s._replace(w=s.w + (p.lam + 10 * lam_next(p)) * t.x)

    for lam, expected in ((by_sign, 0.9 + 1.0), (0.5, 5.5)):
        learner = Learner(Reader, alpha=1.0, lam=lam)
        learner.update([1.0], [-1.0], cumulants=0, discounts=0.5, rho=1)
        assert_allclose(learner.weights, expected)


def test_refusals():
    with pytest.raises(ValueError, match=r"lam\(obs\) must be a number in \[0, 1\]"):
        TD(make("Collision"), 0.1, lambda obs: 1.5).reset()
    with pytest.raises(ValueError, match="lam must be a number"):
        study.sweep("Collision", [TD], lam=by_sign, alpha=0.1)
    with pytest.raises(ValueError, match="only alpha may be a function"):
        TD(make("Collision"), 0.1, by_sign).expected_update()
