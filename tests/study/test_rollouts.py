"""Sweeps that record an env's runs, and score them against rollouts."""

import math

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import offpol_agents as agents
from offpol_agents import study
from offpol_agents.rules import dot
from offpol_agents.study import RolloutError
from offpol_agents.study.sweeps import execution
from offpol_agents.study.sweeps.rollouts import recording
from offpol_agents.study.sweeps.source_selection import open_source
from offpol_agents.wrappers import LEARNERS
from offpol_gym import Prediction, PredictionSet, PredictionWrapper, TabularEnv, task_from_toy_text

from helpers.envs import lake, make, mountain_car, random_task
from helpers.learners import Branching

SMALL = RolloutError(states=12, rollouts=2)
TARGET, BEHAVIOR = [0.1, 0.4, 0.4, 0.1], [0.2, 0.3, 0.3, 0.2]


def sweep(env, learners="TD", **given):
    usual = {"runs": 1, "steps": 200, "metric": SMALL, "progress": False}
    return study.sweep(env, learners, **{**usual, **given})


def sample_of(env, features=None, sizes=SMALL):
    return open_source(env, {}, features, sizes, None, False).sample


def goal_lake(discount=0.9, **given):
    return lake(Prediction("goal", TARGET, discount=discount, **given), behavior=BEHAVIOR)


def car():
    """Two policies, uneven interest, a discount that varies, and a behaviour that depends on the state."""
    pair = PredictionSet(2, [[0.2, 0.2, 0.6], [0.5, 0.3, 0.2]], lambda step: step.next_obs[0], discount=[0.5, 0.7])
    speed = Prediction(
        "speed", [0.2, 0.2, 0.6], 1, lambda step: 0.3 + 0.3 * (step.action == 2), lambda obs: obs[0] ** 2
    )
    return mountain_car(
        pair, speed, behavior=lambda obs: [0.3, 0.3, 0.4] if obs[1] > 0 else [0.4, 0.3, 0.3], max_episode_steps=70
    )


TILES = agents.TileCoder(car().observation_space, 8, 40)


@agents.from_rule(shrink=0.01, state={"squares": "vector"})
def LeakyAdaGrad(s, t, p):
    z = t.gamma * p.lam * t.rho_prev * s.z + t.x
    step = t.rho * (t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)) * z
    squares = s.squares + step**2
    return s._replace(w=(1 - p.alpha * p.shrink) * s.w + p.alpha * step / (squares + 1) ** 0.5, squares=squares, z=z)


@agents.from_rule(alpha=None, lam=0.25, state={"count": "number"})
def Harmonic(s, t, p):
    delta = t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)
    return s._replace(w=s.w + 0.05 * t.rho * delta * t.x / (1 + s.count / 100), count=s.count + 1)


def replayed_error(learner, env, reference, steps, seed, **given):
    """The error of a wrapper after so many steps, written out from the metric's definition."""
    wrapper = learner(env, **given)
    agents.run(wrapper, steps, seed=seed)
    misses = reference.features @ wrapper.weights.T - reference.values
    return np.sqrt((reference.state_weights * misses**2).sum(0)).mean()


def assert_wrappers_agree(learners, make_env, features, steps=150, **grid):
    """With under 200 steps, the last bin is the last step, and its error is the one before that step."""
    table = sweep(make_env, learners, features=features, runs=2, steps=steps, **grid)
    reference = sample_of(make_env, features).reference
    by_name = {learner.__name__: learner for learner in learners}
    for _, row in table.iterrows():
        learner = by_name[row["learner"]]
        given = {name: row[name] for name in learner.method.defaults if pd.notna(row[name])}
        length = steps if learner.method.least_squares else steps - 1
        errors = [replayed_error(learner, make_env(), reference, length, r, features=features, **given) for r in (0, 1)]
        assert row["final"] == pytest.approx(np.mean(errors), rel=1e-6), row
        assert row["final_stderr"] == pytest.approx(abs(errors[0] - errors[1]) / 2, rel=1e-4), row
    assert set(table["learner"]) == set(by_name) and np.isfinite(table["final"]).all()


@pytest.mark.slow
def test_a_wrapper_replays_any_point_on_tiles():
    grid = {"alpha": [0.002, 0.01], "lam": 0.6, "zeta": 0.6, "eta": 0.5, "beta": 0.5, "psi_0": 1.5, "psi_max": 3}
    assert_wrappers_agree(LEARNERS, car, agents.TileCoder(car().observation_space, 8, 12), **grid)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(NumPy|every feature)")
@pytest.mark.parametrize("features", [None, TILES], ids=["dense", "sparse"])
def test_a_wrapper_replays_users_rules_and_columns_that_differ(features):
    learners = [LeakyAdaGrad, Harmonic, agents.TDRC, agents.AutoTD, *([] if features else [Branching, agents.LSETD])]
    grid = {"alpha": 0.02, "lam": 0.5, "shrink": [0, 2], "regularization": [0, 3], "horizon": [40, math.inf]}
    assert_wrappers_agree(learners, car, features, eta=1, **grid)


@pytest.mark.slow
def test_each_bin_holds_the_error_before_its_middle_step(tmp_path):
    """Terminations too, one-hot features, and fresh seeds."""
    sizes = RolloutError(states=30, rollouts=2)
    env = goal_lake(cumulant=1)
    sweep(env, alpha=0.1, lam=0.5, steps=1000, metric=sizes, out=tmp_path)
    results, reference = study.load_results(tmp_path), sample_of(env, None, sizes).reference
    for row, seed in ((0, 0), (results.rerun(0).name, 1)):
        curve = results.curve(row)
        assert curve.loc[60, ["start", "stop"]].tolist() == [300, 305]
        expected = replayed_error(agents.TD, goal_lake(cumulant=1), reference, 302, seed, alpha=0.1, lam=0.5)
        assert curve.loc[60, "mean"] == pytest.approx(expected)
    assert results.summary.loc[0, "auc"] == pytest.approx(results.curve(0)["mean"].mean())
    assert results.summary.loc[0, "final"] == pytest.approx(results.curve(0)["mean"][-2:].mean())


@pytest.mark.slow
def test_a_setting_that_diverges_leaves_the_others_alone():
    both, alone = (sweep(car, "TDRC", features=TILES, alpha=alpha, lam=0.5, eta=1) for alpha in ([0.01, 8], 0.01))
    assert both["diverged"].tolist() == [0, 1] and both.loc[1, "auc"] == both.loc[1, "final"] == math.inf
    assert both.loc[0, "auc"] == pytest.approx(alone.loc[0, "auc"], rel=1e-7)


@pytest.mark.slow
def test_frozen_lake_agrees_with_the_exact_sweep():
    """The cumulant is 1, so that values are not decided by one rare state. The two sweeps draw other steps."""
    exact = task_from_toy_text("FrozenLake-v1", TARGET, behavior=BEHAVIOR)
    tables = {"next_states": exact.next_states, "behavior": BEHAVIOR, "targets": TARGET, "start": exact.start}
    task = type(exact)(exact.outcome_probs, cumulants=1.0, discounts=0.9, features="tabular", **tables)
    grid = {"alpha": [2**-9, 2**-7, 2**-5], "lam": 0, "steps": 1500, "runs": 6}
    truth = sweep(task, metric="value_error", **grid)
    found = sweep(goal_lake(cumulant=1), metric=RolloutError(states=150, rollouts=16), **grid)
    noise, share = found.loc[0, ["rollout_noise", "sample_noise"]]
    # The noise adds in squares. What is left differs by the runs' and the sample's standard errors, and by the
    # rollouts' mean error over 150 states.
    stderr = np.sqrt(truth["auc_stderr"] ** 2 + found["auc_stderr"] ** 2 + (share * truth["auc"]) ** 2 + noise**2 / 150)
    assert (abs(found["auc"] - np.hypot(truth["auc"], noise)) < 4 * stderr).all()
    assert (4 * stderr < 0.2 * truth["auc"]).all()


@pytest.mark.slow
def test_the_noise_is_the_error_of_the_true_values():
    """Its square is a mean of 200 squares, whose relative spread is about √(2/200) if they are Gaussian."""
    task = random_task(3)
    sample = sample_of(TabularEnv(task), sizes=RolloutError(states=200, rollouts=6))
    reference = sample.reference
    misses = reference.values - task.true_values.T[sample.states]
    assert np.sqrt((reference.state_weights * misses**2).sum(0)).mean() == pytest.approx(sample.noise, rel=0.2)
    assert (abs((reference.state_weights * misses).sum(0)) < 4 * sample.noise / 200**0.5).all()


def test_states_count_by_their_visits_and_interest():
    """A walk of 8,000 steps that mixes at once gives a state's share to about √(1/4 / 8000), which is 0.006."""
    task = random_task(3)
    sample = sample_of(TabularEnv(task), sizes=RolloutError(states=200, rollouts=2))
    shares = np.eye(task.num_states)[sample.states].T @ sample.reference.state_weights
    assert_allclose(shares, task.error_weights.T, atol=4 * 0.006)


@pytest.mark.slow
def test_a_rare_state_is_in_the_sample():
    """The state beside the goal has under 1% of the visits, so a plain sample of 100 would often miss it."""
    assert sample_of(goal_lake(discount=0), sizes=RolloutError(states=100, rollouts=2)).states.count(14) >= 1


def test_returns_in_four_rooms_are_the_true_values():
    """Each target stops at the edge of its room, and takes only shortest paths, so its returns have no noise."""
    env = make("FourRooms")
    sample = sample_of(env, sizes=RolloutError(states=100, rollouts=2))
    counted = sample.reference.state_weights > 0
    assert_allclose(sample.reference.values[counted], env.unwrapped.task.true_values.T[sample.states][counted])


def test_a_tasks_initial_weights_count():
    env, sizes = make("Baird"), RolloutError(states=2, rollouts=2)
    expected = replayed_error(agents.TD, make("Baird"), sample_of(env, sizes=sizes).reference, 99, 0, alpha=0.01)
    assert sweep(env, alpha=0.01, lam=0, steps=100, metric=sizes).loc[0, "final"] == pytest.approx(expected)
    assert expected > 1  # the true values are 0, where weights of 0 would stay


def test_collision_has_each_runs_own_features():
    found = sweep("collision", alpha=0.05, lam=0, runs=2, steps=100)
    sample, errors = sample_of("collision"), []
    for seed in (0, 1):
        env = make("Collision", feature_seed=seed)
        reference = sample.reference._replace(features=env.unwrapped.task.features[sample.states])
        errors.append(replayed_error(agents.TD, env, reference, 99, seed, alpha=0.05))
    assert found.loc[0, "final"] == pytest.approx(np.mean(errors))


def test_features_apply_to_an_exact_sweep_too():
    def squares(obs):
        return np.append(obs[:2] ** 2, 1)

    table = sweep(lambda: make("Boyan"), features=squares, metric="value_error", alpha=0.05, lam=0.5)
    errors = agents.run(agents.TD(make("Boyan"), alpha=0.05, lam=0.5, features=squares), 200)
    assert table.loc[0, "auc"] == pytest.approx(errors.mean()) and "rollout_noise" not in table


def test_rollouts_are_the_default_only_where_there_is_no_task(monkeypatch):
    monkeypatch.setattr(
        "offpol_agents.study.sweeps.source_selection.RolloutError.__init__.__defaults__", (12, 2, 100, 0)
    )
    given = {"alpha": 0.1, "lam": 0, "runs": 1, "steps": 10, "progress": False}
    assert study.sweep(goal_lake(), "TD", **given)["metric"].tolist() == ["rollout_error"]
    assert study.sweep("boyan", "TD", **given)["metric"].tolist() == ["value_error"]
    with pytest.raises(ValueError, match="has no task"):
        study.sweep(goal_lake(), "TD", metric="value_error", **given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"features": np.eye(16)}, "features must be a function"),
        ({"env_args": {"features": "tabular"}}, "already made"),
        ({"steps": 2 * 10**9}, "needs about .* of memory"),
        ({"env": agents.TD(goal_lake(), 0.1)}, "makes its own learners"),
        ({"env": gym.make("FrozenLake-v1")}, "in PredictionWrapper"),
        ({"env": goal_lake(interest=0)}, "no interest in any"),
        ({"learners": "ABTD"}, "give psi_0"),
    ],
)
def test_misuse_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        sweep(**{"env": goal_lake(), **given})


@pytest.mark.slow
def test_a_run_is_recorded_once_and_a_folder_resumes(tmp_path, monkeypatch):
    request = {"learners": ["TD", "ETD"], "alpha": [0.1, 0.01], "lam": 0, "runs": 3, "steps": 120}
    seeds, record, merge = [], recording.record, execution._merge
    monkeypatch.setattr(recording, "record", lambda *args, **kw: seeds.append(args[1:3]) or record(*args, **kw))
    whole = sweep(goal_lake(cumulant=1), **request, out=tmp_path / "whole")
    assert [seed for seed, steps in seeds if steps == 120] == list(range(6))

    def interrupted(block, chunk, scores):
        if chunk.runs.start == 1:
            raise KeyboardInterrupt
        merge(block, chunk, scores)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(execution, "_merge", interrupted)
        sweep(goal_lake(cumulant=1), **request, out=tmp_path / "parts")
    seeds.clear()
    used = goal_lake(cumulant=1)
    agents.run(agents.TD(used, 0.1), 33)
    assert_frame_equal(sweep(used, **request, out=tmp_path / "parts"), whole)
    assert (0, 120) not in seeds
    assert_frame_equal(study.load_results(tmp_path / "parts").summary, whole)


@pytest.mark.slow
def test_an_edit_is_another_request_even_where_no_sampled_step_shows_it(tmp_path):
    calls = []

    def request(edge=0.59, bonus=1.0, goal=0.5, limit=200, tiles=4, sizes=SMALL):
        def features(obs):
            calls.append(obs)  # a log is no edit
            return np.append(coder(obs), obs[0] > edge)

        env = gym.make("MountainCar-v0", max_episode_steps=limit)
        env.unwrapped.goal_position, coder = goal, agents.TileCoder(env.observation_space, 2, tiles)
        env = PredictionWrapper(env, Prediction("flag", [0, 0, 1], lambda step: bonus * step.terminated, 0.3))
        return sweep(env, features=features, alpha=0.1, lam=0, steps=20, metric=sizes, out=tmp_path)

    assert_frame_equal(request(), request())
    for edit in ({"edge": 0.58}, {"bonus": 2.0}, {"goal": 0.55}, {"tiles": 5}):
        with pytest.raises(ValueError, match="the env, a prediction or the features have changed"):
            request(**edit)
    for edit in ({"limit": 9000}, {"sizes": RolloutError(12, 3)}):
        with pytest.raises(ValueError, match="different request"):
            request(**edit)


@pytest.mark.slow(but=["exact"])
@pytest.mark.parametrize("env", ["boyan", goal_lake(cumulant=1)], ids=["exact", "rollouts"])
def test_a_learner_with_no_step_size_is_ranked_rerun_and_drawn(env, tmp_path):
    metric = "value_error" if env == "boyan" else SMALL
    table = sweep(env, ["TD", Harmonic, "LSTD"], alpha=[0.1, 0.01], runs=2, metric=metric, out=tmp_path)
    results = study.load_results(tmp_path)
    [(row, own)] = results.best("auc", learner="Harmonic").iterrows()
    assert own["lam"] == 0.25 and math.isnan(own["alpha"]) and (table["learner"] == "Harmonic").sum() == 1
    assert set(results.best()["learner"]) == {"TD", "Harmonic"} and np.isfinite(results.rerun(row)["auc"])
    lines = study.plot_step_sizes(results, Figure().subplots(), criterion="auc").get_lines()
    [level] = [line for line in lines if line.get_label() == "Harmonic(0.25)"]
    assert_allclose(np.asarray(level.get_ydata(), dtype=float), own["auc"])
    page = study.write_report(tmp_path).read_text()
    assert "nothing to tune" in page and ("noise of those rollouts" in page) == (env != "boyan")


def test_given_values_reach_a_learner_with_no_step_size():
    assert sweep("boyan", Harmonic, lam=[0, 1], metric="value_error")["lam"].tolist() == [0, 1]
