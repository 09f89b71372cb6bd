"""Sweeps on envs whose actions are arrays."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import offpol_agents as agents
from offpol_agents import study
from offpol_agents.cli import main
from offpol_agents.study import RolloutError
from offpol_agents.study.sweeps import grid
from offpol_agents.study.sweeps.rollouts import reference_values
from offpol_agents.study.sweeps.source_selection import DEFAULT_METRIC, open_source
from offpol_gym import Bernoulli, Gaussian, MultiCategorical, Prediction, PredictionSet, PredictionWrapper

from helpers.array_actions import OneStep, assert_mean, clipped_value, constant, one_step, pay
from helpers.envs import make, pendulum

SMALL = RolloutError(states=6, rollouts=2)


def sweep(env, learners="TD", **given):
    return study.sweep(env, learners, **{"runs": 1, "steps": 100, "progress": False, **given})


def source_of(env, metric, features=None):
    return open_source(env, {}, features, metric, None, False)


def pendulum_for(*targets, behavior=None):
    predictions = [Prediction(str(k), target, discount=0.5) for k, target in enumerate(targets)]
    return pendulum(*predictions, behavior=behavior or Gaussian(0, 1), max_episode_steps=40)


def damping(obs):
    return Gaussian(-0.1 * obs[2], 0.7)


@pytest.mark.slow
def test_curves_on_the_pole_are_those_of_run_and_need_no_rollouts(tmp_path, monkeypatch):
    monkeypatch.delattr(reference_values, "draw")
    arguments = {"gamma": 0.8, "max_episode_steps": 30}
    given = {"alpha": [2**-9, 2**-7], "lam": 0.5, "eta": 1, "runs": 2, "env_args": arguments, "out": tmp_path}
    table = sweep("linearquadratic", ["GTD", "ETD"], **given)
    assert set(table["metric"]) == {"value_error"} and "rollout_noise" not in table
    results = study.load_results(tmp_path)
    for index, row in table.iterrows():
        learner = getattr(agents, row["learner"])
        runs = [agents.run(learner(make("LinearQuadratic", **arguments), row["alpha"], 0.5), 100, s) for s in (0, 1)]
        assert_allclose(results.curve(index).dropna()["mean"], np.mean(runs, 0), rtol=1e-9)
    solved = [agents.LSTD(make("LinearQuadratic", **arguments), lam=0.5) for _ in range(2)]
    for seed, env in enumerate(solved):
        agents.run(env, 100, seed)
    assert_allclose(results.baselines["final"].iloc[0], np.mean([env.value_error() for env in solved]), rtol=1e-6)
    assert_frame_equal(sweep("linearquadratic", ["GTD", "ETD"], **given), table)


@pytest.mark.slow
def test_the_pole_with_other_features_and_metrics():
    def squares(obs):
        return obs[[0, 3, 5]]

    env = agents.TD(make("LinearQuadratic"), 0.01, features=squares)
    agents.run(env, 99)
    final = sweep("linearquadratic", alpha=0.01, lam=0, features=squares, metric="root_mspbe")["final"]
    assert_allclose(final, env.learner.task.root_mspbe(env.weights))
    bent = gym.wrappers.TransformObservation(make("LinearQuadratic"), np.abs, None)
    for changed, features in ((make("LinearQuadratic"), np.tanh), (bent, None)):
        assert source_of(changed, DEFAULT_METRIC, features).metric == "rollout_error"
        with pytest.raises(ValueError, match="needs a task's exact values"):
            source_of(changed, "value_error", features)


def test_another_pole_is_another_request():
    envs = [make("LinearQuadratic", **given) for given in ({}, {"render_mode": "human"}, {"target_std": 0.0241})]
    first, same, other = (source_of(env, DEFAULT_METRIC).manifest_fields() for env in envs)
    assert first == same != other


@pytest.mark.slow
def test_rollouts_of_the_pole_agree_with_its_exact_values():
    env = make("LinearQuadratic", gamma=0.5)
    source, task = source_of(env, RolloutError(states=150, rollouts=4)), env.unwrapped.task
    reference, noise = source.reference, source.noise_columns()
    states = reference.features.toarray()[:, 1:3] * [0.1, 0.4]
    assert_mean(reference.values[:, 0] - task.true_value(states), 0, widest=0.01)
    assert_allclose(reference.errors(task.best_weights().T), noise["rollout_noise"], rtol=0.3)
    assert_allclose(source.initial_error(), task.value_error(np.zeros(6)), rtol=3 * noise["sample_noise"])


@pytest.mark.slow
def test_a_sweep_by_rollouts_learns_what_a_wrapper_does():
    env, features = (
        pendulum_for(damping, Gaussian(0.3, 0.8)),
        agents.TileCoder(pendulum_for(damping).observation_space, 4, 3),
    )
    table = sweep(env, "GTD", alpha=0.02, lam=0.7, eta=1, features=features, metric=SMALL)
    learner = agents.GTD(env, 0.02, 0.7, features=features)
    agents.run(learner, 99)
    assert_allclose(table["final"], source_of(env, SMALL, features).reference.errors(learner.weights.T), rtol=1e-6)


@pytest.mark.slow
def test_a_return_does_not_depend_on_the_other_predictions():
    def parting(obs):
        return damping(obs) if obs[2] < 0 else Gaussian(0.2, 0.7)

    targets = damping, parting, damping
    together = source_of(pendulum_for(*targets), SMALL).reference.values
    assert (together[:, 0] != together[:, 1]).any()
    for k, target in enumerate(targets[:2]):
        assert_array_equal(together[:, k], source_of(pendulum_for(target), SMALL).reference.values[:, 0])
    assert_array_equal(together[:, 0], together[:, 2])


def test_rollouts_clip_as_the_targets_do():
    means, sizes = np.array([[0.8, 2.0], [0.0, 4.5]]), RolloutError(states=10, rollouts=60)
    env = PredictionWrapper(OneStep(), PredictionSet(2, Gaussian(means, 0.6)), Gaussian([0.3, 3.0], [0.8, 1.5]))
    for values, mean in zip(source_of(env, sizes, constant).reference.values.T, means, strict=True):
        assert_mean(values, clipped_value(mean, 0.6), widest=0.2)


@pytest.mark.slow(but=["space1-*"])
@pytest.mark.parametrize(
    ("space", "policy", "value"),
    [
        (gym.spaces.MultiBinary(2), Bernoulli([0.9, 0.3]), 1.2 * pay(1)),
        (
            gym.spaces.MultiDiscrete([2, 3], start=[0, 1]),
            MultiCategorical([[0.2, 0.8], [0.7, 0.3, 0]]),
            1.5 * pay(1) + 0.3 * pay(2),
        ),
    ],
)
def test_actions_with_several_parts(space, policy, value):
    env, sizes = one_step(policy, space), RolloutError(states=10, rollouts=40)
    values = source_of(env, sizes, constant).reference.values[:, 0]
    assert_mean(values, value, widest=0.2)
    table = sweep(env, "TreeBackup", alpha=0.05, lam=0.5, features=constant, metric=sizes)
    learner = agents.TreeBackup(env, 0.05, 0.5, features=constant)
    agents.run(learner, 99)
    assert_allclose(table["final"], np.sqrt(np.mean((learner.weights[0] - values) ** 2)))


def test_learners_that_need_probabilities_are_left_out_or_refused(tmp_path, monkeypatch):
    @agents.from_rule(caution=0.0)
    def Cautious(s, t, p):
        return s._replace(w=s.w + p.alpha * (t.pi if p.caution else t.rho) * t.reward * t.x)

    monkeypatch.delattr(reference_values, "draw")
    for env in (pendulum_for(damping), "linearquadratic"):
        source = source_of(env, DEFAULT_METRIC)
        names = {each.method.name for each in grid.learner_grids(None, source, {})}
        assert len(names) == 9 and not names & {"TreeBackup", "ABTD", "AltLifeTD"}
        for learner, given in (("ABTD", {}), ("GradientABTD", {}), (Cautious, {"caution": [0, 1]})):
            with pytest.raises(ValueError, match="only densities"):
                grid.learner_grids(["TD", learner], source, given)
    with pytest.raises(ValueError, match="TreeBackup needs each action's probability"):
        sweep("linearquadratic", ["TD", "TreeBackup"], out=tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.slow(but=["env0-metric0-too high a variance"])
@pytest.mark.parametrize(
    ("env", "metric", "message"),
    [
        (pendulum_for(Gaussian(1.5, 0.3), behavior=Gaussian(-0.5, 0.3)), SMALL, "too high a variance"),
        (PredictionWrapper(gym.make("Pendulum-v1"), Prediction("x", Gaussian(2, 1), discount=0)), SMALL, "not cover"),
        (make("LinearQuadratic", behavior_std=0.005), DEFAULT_METRIC, "too high a variance"),
    ],
)
def test_ratios_that_teach_nothing_are_told_of_once(env, metric, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sweep(env, alpha=0.0, lam=0, runs=2, metric=metric)
    assert sum(message in str(each.message) for each in caught) == 1


@pytest.mark.slow
def test_the_command_sweeps_the_pole_and_an_env_from_a_file(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(
        "from helpers.array_actions import constant, one_step\nfrom offpol_gym import Gaussian\n"
        "def make(std):\n    return one_step(Gaussian([0.3, 3], std))\n"
    )
    monkeypatch.setattr(reference_values, "STEPS_PER_STATE", 1)
    monkeypatch.setattr(reference_values, "_STEP_BUDGET", 1)
    own = f"{tmp_path}/own.py:make --features {tmp_path}/own.py:constant --env-arg std=0.15"
    for metric, env in (("value_error", "linearquadratic"), ("rollout_error", own)):
        line = f"sweep {env} --learners td --alpha 0.01 --lam 0 --runs 1 --steps 100 --out {tmp_path / metric}"
        assert main(line.split()) == 0
        results = study.load_results(tmp_path / metric)
        assert results.summary["metric"][0] == metric and results.summary["final"][0] < results.initial_error(0)
