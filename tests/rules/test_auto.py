import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import DQN

from offpol_agents import AutoTD, ImpossiblePredictionWarning, Learner, run
from offpol_agents.cli import main
from offpol_agents.sb3 import PredictionCallback
from offpol_agents.study import sweep
from offpol_agents.vector import VectorLearner
from offpol_gym import TabularEnv, TabularTask, task_from_toy_text

from helpers.envs import NAMES, make, random_tables, task_of

ON_POLICY = {"target_probs": 1, "behavior_prob": 1}


def test_the_first_step_by_hand():
    """x = (2, 0), so the scale is 2 and the length 1. Nothing is known of the noise but that δ = 5 has one sign,
    so α is huge, the step is cut to correct δ exactly, and the answer takes half of it."""
    learner = Learner(AutoTD)
    learner.update([2, 0], None, cumulants=5, discounts=0, terminated=True, **ON_POLICY)
    assert_allclose(learner.weights, [[1.25, 0]])


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([1e-8, -3.0, 1e6]), st.sampled_from([1e-6, 1.0, -1e4]))
def test_predictions_ignore_the_features_scale_and_signs_and_follow_the_cumulants(seed, unit, pay):
    tables = random_tables(seed)
    signs = np.random.default_rng(seed).choice([-1, 1], tables["features"].shape[1])
    changes = {"features": unit * signs * tables["features"], "cumulants": pay * tables["cumulants"]}
    predictions = []
    for task in (TabularTask(**tables), TabularTask(**tables | changes)):
        run(env := AutoTD(TabularEnv(task)), 150, seed)
        predictions.append(env.predict(task.features))
    assert_allclose(predictions[1] / pay, predictions[0], rtol=1e-7, atol=1e-9)


@pytest.mark.slow(but=["0.9"])
@pytest.mark.parametrize("lam", [0, 0.9])
def test_it_converges_on_bairds_task(lam):
    table = sweep("baird", AutoTD, lam=lam, runs=10, steps=30_000, progress=False)
    assert table["final"].item() < 0.01 * task_of("Baird").value_error(task_of("Baird").initial_weights)


def test_with_a_feature_for_each_state_it_finds_the_true_values():
    task = TabularTask(**random_tables(2) | {"features": "tabular"})
    errors = [sweep(task, AutoTD, lam=0.9, runs=8, steps=n, progress=False)["final"].item() for n in (2000, 200_000)]
    assert errors[1] < errors[0] / 6  # sampling error alone would fall by 10


@pytest.mark.slow(but=["Collision"])
@pytest.mark.parametrize("name", ["Collision", "FourRooms"])
def test_it_learns_faster_than_tuned_td_and_etd(name):
    areas = sweep(name, ["td", "etd", "autotd"], runs=10, progress=False).groupby("learner")["auc"].min()
    assert areas.idxmin() == "AutoTD"


@pytest.mark.slow
def test_a_horizon_follows_a_target_that_changes():
    """The mean cumulant goes from 1 to −1. A memory of 200 steps has forgotten the first, 1,500 steps later."""
    learners, rng = {horizon: Learner(AutoTD, horizon=horizon) for horizon in (None, 200)}, np.random.default_rng(0)
    for reward in np.repeat([1, -1], [6000, 1500]) + rng.normal(size=7500):
        for learner in learners.values():
            learner.update([1], [1], cumulants=reward, discounts=0, **ON_POLICY)
    assert learners[200].predict([1]) == pytest.approx(-1, abs=0.3) and learners[None].predict([1]) > -0.7


def test_nothing_to_learn_from_leaves_it_finite():
    learner = Learner(AutoTD, initial_weights=[1, 2])
    for x, interest, pi in (([0, 0], 1, 1), ([1, 0], 0, 1), ([1, 1], 1, 0)):
        learner.update(x, x, cumulants=1, discounts=0.9, interest=interest, target_probs=pi, behavior_prob=0.5)
    assert learner.weights.tolist() == [[1, 2]]


@pytest.mark.slow(but=["HighVarianceFourRooms"])
@pytest.mark.filterwarnings("error::offpol_agents.study.NumPyFallbackWarning")
@pytest.mark.parametrize("name", [*NAMES, "cliff"])
def test_sweeps_are_compiled_and_agree_with_the_wrapper(name):
    task = task_from_toy_text("CliffWalking-v1", [0.2, 0.4, 0.2, 0.2]) if name == "cliff" else task_of(name)
    table = sweep(task, AutoTD, lam=0.9, horizon=[None, 100], runs=1, steps=400, progress=False)
    replayed = [run(AutoTD(TabularEnv(task), horizon=horizon), 400).mean() for horizon in (None, 100)]
    assert_allclose(table["auc"], replayed, rtol=1e-9)


def test_it_works_in_vector_envs_the_callback_and_the_command(capsys, tmp_path):
    inner, callback = AutoTD(make("RandomWalk")), PredictionCallback(AutoTD)
    DQN("MlpPolicy", inner, learning_starts=10**6, seed=0).learn(200, callback=callback)
    assert_array_equal(callback.weights, inner.weights)
    envs = VectorLearner(gym.vector.SyncVectorEnv([lambda: AutoTD(make("Boyan"))]), AutoTD)
    envs.reset(seed=0)
    for _ in range(50):
        envs.step([0])
    assert envs.weights.any() and np.array_equal(envs.weights, envs.unwrapped.envs[0].weights)
    assert main(["run", "collision", "autotd", "--horizon", "500", "--steps", "300"]) == 0
    run(expected := AutoTD(make("Collision"), horizon=500), 300)
    assert f"{expected.value_error():.6f}" in capsys.readouterr().out
    assert main(["watch", "collision", "autotd", "--steps", "9", "--png", str(tmp_path / "frame.png")]) == 0


@pytest.mark.parametrize(("given", "message"), [({"horizon": 0.5}, "horizon must be"), ({"alpha": 1}, "no parameter")])
def test_bad_arguments(given, message):
    with pytest.raises(ValueError, match=message):
        AutoTD(make("Boyan"), **given)


def test_a_runaway_is_named_even_where_no_value_is_impossible():
    """At discount 1 with cumulants of both signs any value is possible, so only the size of the errors can tell."""
    learner = Learner(AutoTD)
    with pytest.warns(ImpossiblePredictionWarning, match="running away"):
        for step in range(300):
            learner.update([1], [1], cumulants=(-1) ** step, discounts=1, **ON_POLICY)
            learner.core.store.tables["mean_abs_error"][:] = 100
