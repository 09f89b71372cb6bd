import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import offpol_agents as agents
from offpol_agents import SAGA, SVRG, Learner, Log, SparseVector, cli
from offpol_agents.core import replay_buffer, stepper
from offpol_agents.study import sweep
from offpol_agents.system import memory_limit
from offpol_agents.vector import VectorLearner
from offpol_gym import Prediction

from helpers.envs import make, task_of

both = pytest.mark.parametrize("learner", [SVRG, SAGA])
STEPS = 120
TABLE = np.array([[1, 0, 0], [0.5, 1, 0], [0, 1, 0], [0, 0.5, 1], [0, 0, 1]])
BEHAVIOR = np.array([0.4, 0.6])
TARGETS, DISCOUNTS, INTEREST = np.array([[0.6, 0.4], [0.2, 0.8]]), (0.7, 0.4), np.array([0, 1, 2, 1, 0.5])
QUESTIONS = [Prediction(str(k), TARGETS[k], discount=DISCOUNTS[k], interest=INTEREST.__getitem__) for k in range(2)]


def random_log():
    """It starts in the state of no interest, and has both terminations and truncations."""
    rng = np.random.default_rng(0)
    following, ends = rng.integers(5, size=STEPS), rng.choice(3, STEPS, p=[0.8, 0.1, 0.1])
    states = np.where(np.append(True, ends[:-1] > 0), 0, np.roll(following, 1))
    actions, rewards = rng.choice(2, STEPS, p=BEHAVIOR), rng.normal(1, size=STEPS)
    return states, actions, rewards, following, ends == 1, np.append(ends[:-1] == 2, ends[-1] != 1), BEHAVIOR[actions]


LOG = Log(*random_log())


def terms(k, lam):
    """Each transition's A, b and C."""
    z, found = np.zeros(3), []
    for state, action, reward, following, terminated, truncated, b in zip(*random_log(), strict=True):
        x, gamma = TABLE[state], DISCOUNTS[k] * (not terminated)
        z = TARGETS[k, action] / b * (z + INTEREST[state] * x)
        found.append((np.outer(z, x - gamma * TABLE[following]), reward * z, INTEREST[state] * np.outer(x, x)))
        z = gamma * lam * z * (not truncated)
    return [np.array(part) for part in zip(*found, strict=True)]


def spread_out(state):
    """The same three features, among so many that they are handled as sparse."""
    [active] = TABLE[state].nonzero()
    return SparseVector(400 * active, 1000, TABLE[state, active])


@pytest.mark.slow(but=["0.7-SAGA"])
@both
@pytest.mark.parametrize("lam", [0, 0.7])
def test_a_constant_step_size_reaches_the_logs_lstd_solution(learner, lam):
    fitted = Learner(learner, alpha=0.05, lam=lam, features=TABLE.__getitem__).fit(LOG, QUESTIONS, passes=400)
    for k, weights in enumerate(fitted.weights):
        a, b, _ = terms(k, lam)
        assert_allclose(weights, np.linalg.solve(a.sum(0), b.sum(0)), rtol=1e-8)


@both
@pytest.mark.parametrize("features", [TABLE.__getitem__, spread_out], ids=["dense", "sparse"])
@pytest.mark.parametrize("compile_work", [0, np.inf], ids=["compiled", "numpy"])
def test_steps_equal_those_of_the_plain_algorithm(learner, features, compile_work, monkeypatch):
    """With matrices, every feature moved at every step, and a step size that changes."""

    def alpha(steps):
        return 5 / (100 + steps)

    monkeypatch.setattr(stepper, "COMPILE_WORK", compile_work)
    fitted = Learner(learner, alpha=alpha, lam=0.7, eta=2, seed=5, features=features).fit(LOG, QUESTIONS, passes=2)
    for k, weights in enumerate(fitted.weights):
        (a, b, c), point = terms(k, 0.7), np.zeros((2, 3))
        for first in (0, STEPS):
            for step, i in enumerate(np.random.default_rng([5, first]).integers(STEPS, size=STEPS), first):
                directions = np.stack([point[1] @ a, 2 * (b - a @ point[0] - c @ point[1])], 1)
                if step == 0 or (step == first and learner is SVRG):
                    past = directions
                point = point + alpha(step) * (directions[i] - past[i] + past.mean(0))
                if learner is SAGA:
                    past[i] = directions[i]
        assert_allclose(weights[weights != 0], point[0], rtol=1e-7)


@both
def test_on_one_on_policy_transition_it_is_gtd2(learner):
    log, question = Log([[1.0, 0.5]], [0], [2.0], [[0.0, 1.0]], [0], [1], [1.0]), Prediction("p", [1], discount=0.5)
    ours, gtd2 = (
        Learner(each, alpha=0.1, eta=2, initial_weights=[1, -1]).fit(log, question, passes=10).weights
        for each in (learner, agents.GTD2)
    )
    assert_allclose(ours, gtd2)


def test_svrg_goes_on_from_a_file_as_if_it_had_not_stopped(tmp_path):
    def new(seed=3):
        return Learner(SVRG, alpha=0.05, lam=0.5, seed=seed)

    new().fit(LOG, QUESTIONS, passes=2).save(tmp_path / "saved.npz")
    loaded, whole = new(), new().fit(LOG, QUESTIONS, passes=3)
    loaded.load(tmp_path / "saved.npz")
    assert_allclose(loaded.fit(LOG, QUESTIONS).predict([0, 1, 4]), whole.predict([0, 1, 4]), rtol=1e-10)
    assert loaded.steps == 3 * STEPS and loaded.params == {"alpha": 0.05, "lam": 0.5, "eta": 1, "seed": 3}
    assert not np.allclose(new(seed=4).fit(LOG, QUESTIONS, passes=3).weights, whole.weights)


@both
def test_one_prediction_diverges_and_the_other_goes_on(learner):
    wild = Prediction("wild", TARGETS[0], interest=1e4)
    with pytest.warns(agents.DivergenceWarning, match=f"{learner.__name__} diverged .* 'wild'") as caught:
        fitted = Learner(learner, alpha=0.05).fit(LOG, [QUESTIONS[0], wild], passes=3)
    assert len(caught) == 1 and fitted.diverged and np.isnan(fitted.predict(1)[1])
    assert_allclose(fitted.weights[0], Learner(learner, alpha=0.05).fit(LOG, QUESTIONS[0], passes=3).weights[0])


def test_it_has_the_fixed_point_of_td():
    task = task_of("Collision")
    assert_array_equal(Learner(SAGA, alpha=0.1, lam=0.5, task=task).fixed_point(), task.fixed_point(0.5))


def test_a_log_that_does_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(replay_buffer, "_FIRST_MEMORY_CHECK", 10_000)
    monkeypatch.setattr(memory_limit, "available_bytes", lambda: 20_000)
    with pytest.raises(ValueError, match="SAGA holds the whole log in memory"):
        Learner(SAGA, alpha=0.05).fit(LOG, QUESTIONS)


@both
def test_every_online_use_is_refused(learner, capsys):
    step = {"cumulants": 1, "discounts": 0.5, "target_probs": 1, "behavior_prob": 1}
    uses = [
        lambda: learner(make("Baird"), alpha=0.1),
        lambda: Learner(learner, alpha=0.1).update([1], [1], **step),
        lambda: VectorLearner(gym.make_vec("OffPolicy/Baird-v0", 2), learner, alpha=0.1),
        lambda: agents.sb3.PredictionCallback(learner, alpha=0.1),
        lambda: sweep("Baird", learner),
        lambda: sweep("Baird", learner.__name__),
    ]
    for use in uses:
        with pytest.raises(ValueError, match=rf"Learner\({learner.__name__}, alpha=...\).fit\(log"):
            use()
    assert cli.main(["run", "baird", learner.__name__.lower()]) and "whole log" in capsys.readouterr().err


@pytest.mark.parametrize("seed", [-1, 0.5, None])
def test_a_seed_is_a_whole_number(seed):
    with pytest.raises(ValueError, match="seed"):
        Learner(SVRG, alpha=0.1, seed=seed)
