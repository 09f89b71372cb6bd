import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import offpol_agents as agents
from offpol_agents import Learner, from_rule, run, weight_history
from offpol_agents.rules import dot
from offpol_gym import TabularEnv, TabularTask

from helpers.envs import make, random_tables, task_of
from helpers.learners import ONLINE, Branching, arguments

WEIGHTINGS = ["excursion", "emphatic", "alternative-life"]


def two_predictions(episodic=True):
    tables = random_tables(14, episodic)
    states = len(tables["start"])
    return TabularTask(**tables | {"features": np.random.default_rng(0).normal(size=(states, 2))})


def workable(learner, **given):
    """A proximal step is linear in its trace only at λ = 0."""
    return arguments(learner, trace=0.0 if "Proximal" in learner.__name__ else 0.6, **given)


def test_bairds_matrices_from_their_definition():
    """All states are equally common, and the target always goes to the last."""
    task = task_of("Baird")
    x, (a, b, c) = task.features, task.matrices()
    assert_allclose(a, x.T @ (x - 0.99 * x[6]) / 7, atol=1e-12)
    assert_allclose(c, x.T @ x / 7, atol=1e-12)
    assert not b.any()
    followon = np.array([1 / 7] * 6 + [1 / 7 + 0.99 / (1 - 0.99)])
    assert_allclose(task.matrices(weighting="emphatic").A, x.T * followon @ (x - 0.99 * x[6]), atol=1e-10)


def test_matrices_ask_which_prediction():
    rooms = task_of("FourRooms")
    assert_array_equal(rooms.matrices(prediction=rooms.prediction_names[3]).b, rooms.matrices(prediction=3).b)
    for wrong in (None, 8, -1, "kitchen"):
        with pytest.raises(ValueError, match="prediction"):
            rooms.matrices(prediction=wrong)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("lam", [0, 0.7])
def test_the_gradient_rules_average_to_their_textbook_forms(lam, weighting):
    """One side averages the rule, and the other solves the task's chains."""
    task = two_predictions()
    w, h = np.random.default_rng(1).normal(size=(2, *task.initial_weights.shape))
    given = {"task": task, "alpha": 0.5, "eta": 3, "lam": lam, "weighting": weighting}
    gtd, gtd2 = (Learner(learner, **given).expected_update(w, h) for learner in (agents.GTD, agents.GTD2))
    assert task.num_predictions > 1
    for k in range(task.num_predictions):
        a, b, c = task.matrices(lam, weighting, k)
        assert_allclose(gtd.h[k], 1.5 * (b - a @ w[k] - c @ h[k]))
        assert_allclose(gtd.w[k], 0.5 * (b - a @ w[k] - (c - a.T) @ h[k]))
        assert_allclose(gtd2.w[k], 0.5 * a.T @ h[k])


def test_gradient_tree_backup_follows_the_saddle_points_gradient():
    """Touati et al.'s step for w is Aᵀh, where Tree Backup's own step is b − Aw."""
    task = two_predictions()
    plain, gradient = (
        Learner(cls, task=task, alpha=1, lam=0.8) for cls in (agents.TreeBackup, agents.GradientTreeBackup)
    )
    a = np.stack([plain.expected_update([0, 0]).w - plain.expected_update(axis).w for axis in np.eye(2)], -1)
    assert_allclose(gradient.expected_update(h=[1, -2]).w, np.array([1, -2]) @ a)


@pytest.mark.parametrize("episodic", [True, False])
@pytest.mark.parametrize("learner", ONLINE)
def test_it_is_zero_at_the_fixed_point(learner, episodic):
    if learner is not agents.AltLifeTD or episodic:
        ours = Learner(learner, task=two_predictions(episodic), **workable(learner, alpha=0.5))
        if "Proximal" not in learner.__name__:  # whose midpoint adds a term in α²
            assert_allclose(ours.expected_update(ours.fixed_point()), 0, atol=1e-11)
        assert abs(np.array(ours.expected_update(ours.fixed_point() + 1))).max() > 0.01


@pytest.mark.slow(but=["ETD"])
@pytest.mark.parametrize("learner", [agents.ETD, agents.AltLifeTD, agents.HTD, agents.GradientABTD, agents.ProximalGTD])
def test_it_is_the_mean_of_many_sampled_updates(learner):
    """After each step the weights are put back, so only the traces move."""
    task, steps = two_predictions(), 80_000 if learner is agents.AltLifeTD else 12_000  # its updates vary most
    w, h = np.random.default_rng(2).normal(size=(2, *task.initial_weights.shape))
    env = learner(TabularEnv(task), **workable(learner, alpha=0.2))
    store, stepper, samples = env.learner.core.store, agents.wrappers.loop.follow_behavior(env, 0), []
    for _ in range(steps):
        store.table("w")[:2], store.table("h")[:2] = w.T, h.T
        next(stepper)
        samples.append([store.read("w").T - w, store.read("h").T - h])
    means = np.reshape(samples, (40, -1, 2, *w.shape)).mean(1)
    expected, stderr = np.array(env.expected_update(w, h)), means.std(0, ddof=1) / 40**0.5
    assert (abs(means.mean(0) - expected) <= 4 * stderr).all()
    assert abs(expected).max() > 15 * stderr.max()


def test_bairds_expected_paths_from_the_books_equations():
    """In expected ETD, F starts at 1. Only the last state is reached with ρ > 0, so only its F grows."""
    task = task_of("Baird")
    x, v, followon = task.features, np.zeros(8), np.ones(7) / 7
    td = etd = tdc = task.initial_weights[0]
    for _ in range(200):
        td = td + 0.01 * x.T @ (0.99 * x[6] @ td - x @ td) / 7
        etd = etd + 0.03 * x.T @ (followon * (0.99 * x[6] @ etd - x @ etd))
        followon = 1 / 7 + 0.99 * followon.sum() * np.eye(7)[6]
        errors = 0.99 * x[6] @ tdc - x @ tdc
        tdc, v = tdc + 0.005 * (x.T @ errors - 0.99 * x[6] * (x @ v).sum()) / 7, v + 0.05 * x.T @ (errors - x @ v) / 7
    learners = agents.TD(make("Baird"), 0.01), agents.ETD(make("Baird"), 0.03), agents.GTD(make("Baird"), 0.005, eta=10)
    for learner, expected in zip(learners, (td, etd, tdc), strict=True):
        path = learner.expected_history(205, every=100)
        assert path.shape == (3, 1, 8) and learner.learner.steps == 0
        assert_array_equal(path[0], learner.weights)
        assert_allclose(path[2, 0], expected)


def test_an_expected_path_goes_through_episodes_to_the_fixed_point():
    learner = Learner(agents.ETD, task=two_predictions(), alpha=lambda steps: 0.5 * (steps > 0), lam=0.5)
    path = learner.expected_history(2000)
    assert not path[1].any() and path[2].any()
    assert_allclose(path[-1], learner.fixed_point(), atol=1e-8)


def test_an_expected_path_that_diverges_reads_inf():
    path = agents.TD(make("Baird"), alpha=1).expected_history(300, every=100)
    assert np.isfinite(path[1]).all() and np.isinf(path[-1]).all()


def test_a_users_rule_is_averaged_too():
    @from_rule
    def Residual(s, t, p):
        difference = t.x - t.gamma_next * t.x_next
        return s._replace(w=s.w + p.alpha * t.rho * (t.reward - dot(s.w, difference)) * difference)

    env = Residual(make("Baird"), alpha=0.1)
    differences = (x := env.unwrapped.task.features) - 0.99 * x[6]
    assert_allclose(env.expected_update().w, -0.1 * env.weights @ differences.T @ differences / 7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: agents.ProximalGTD(make("Baird"), 0.1, 0.5), "not linear in its traces"),
        (lambda: agents.AutoTD(make("Baird")), "not linear in its traces"),
        (lambda: Branching(make("Baird"), 0.1), "branches"),
        (lambda: agents.LSTD(make("Baird")), "task.matrices"),
        (lambda: Learner(agents.SAGA, alpha=0.1, task=task_of("Baird")), "task.matrices"),
        (lambda: agents.TD(gym.wrappers.TimeLimit(make("Baird"), 5), 0.1), "time limit"),
        (lambda: Learner(agents.TD, alpha=0.1), "no task"),
    ],
)
def test_what_cannot_be_averaged_is_refused(build, message):
    for ask in (build().expected_update, lambda: build().expected_history(5)):
        with pytest.raises(ValueError, match=message):
            ask()


def test_traces_with_no_mean_are_refused(monkeypatch):
    monkeypatch.setattr(agents.core.expected_updates, "_MAX_ITERATIONS", 500)
    with pytest.raises(ValueError, match="do not converge"):
        agents.ETDBeta(make("Baird"), 0.1, beta=1).expected_update()


@pytest.mark.parametrize("build", [lambda: agents.GTD(make("FourRooms"), 0.01), lambda: agents.LSTD(make("Collision"))])
def test_a_history_holds_the_weights_behind_runs_errors(build):
    env = build()
    history = weight_history(env, 65, seed=3, every=10)
    assert_allclose([env.unwrapped.task.value_error(w) for w in history], run(build(), 65, seed=3)[::10])
    assert env.learner.steps == 65


def test_a_history_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match="Raise every="):
        weight_history(agents.TD(make("Baird"), 0.01), 10**15)
