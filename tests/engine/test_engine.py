import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import offpol_agents as agents
from offpol_agents.engine.jobs.task_tables import kernel_widths
from offpol_agents.study import NumPyFallbackWarning, load_results, sweep
from offpol_agents.study.sweeps import plan
from offpol_agents.wrappers import BASELINES
from offpol_agents.wrappers.loop import follow_behavior
from offpol_gym import TabularEnv, task_from_toy_text

from helpers import python
from helpers.envs import NAMES, make, random_task, task_of
from helpers.learners import ONLINE, arguments

STEPS = 400


def replay(learner, given, env_of, runs=2, steps=STEPS):
    errors = np.array([agents.run(learner(env_of(seed), **given), steps, seed=seed) for seed in range(runs)])
    return errors.mean(), errors[:, -(steps // 100) :].mean()


def assert_agree(learner, given, name, steps=STEPS, **env_args):
    def env_of(seed):
        if not isinstance(name, str):
            return TabularEnv(name)
        return make(name, **{"feature_seed": seed} if name == "Collision" else {}, **env_args)

    row = sweep(name, [learner], **given, runs=2, steps=steps, env_args=env_args, progress=False).iloc[0]
    assert_allclose([row["auc"], row["final"]], replay(learner, given, env_of, steps=steps), rtol=1e-10, atol=1e-12)


@pytest.mark.slow(but=["GTD2-full-Baird"])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("correction", ["full", "partial"])
@pytest.mark.parametrize("learner", ONLINE)
def test_engine_and_wrappers_agree(learner, correction, name):
    if learner is agents.AltLifeTD and not task_of(name).episodic:
        with pytest.raises(ValueError, match="continuing"):
            sweep(name, [learner])
        return
    for trace in (0, 0.9):
        assert_agree(learner, arguments(learner, trace, alpha=2**-9, correction=correction), name)


@pytest.mark.slow(but=["GTD2"])
@pytest.mark.parametrize("learner", [learner for learner in ONLINE if "weighting" in learner.method.defaults])
def test_they_agree_under_the_other_weightings(learner):
    for weighting, name in (
        ("emphatic", "FourRooms"),
        ("emphatic", random_task(1)),
        ("alternative-life", random_task(2)),
    ):
        assert_agree(learner, arguments(learner, weighting=weighting), name)


@pytest.mark.slow(but=["HTD"])
@pytest.mark.parametrize("learner", [agents.AltLifeTD, agents.HTD, agents.ETDBeta, agents.ProximalGTD])
def test_they_agree_when_a_retreat_continues(learner):
    for trace in (0, 0.9):
        assert_agree(learner, arguments(learner, trace), "Collision", retreat="continue")


@pytest.mark.parametrize("seed", range(6))
def test_they_agree_on_random_tasks(seed):
    learner = ONLINE[2 + 2 * seed]
    assert_agree(learner, arguments(learner), random_task(seed, episodic=seed % 2 == 0))


@pytest.mark.slow(but=["env_args1"])
@pytest.mark.parametrize("env_args", [{"features": "tabular"}, {"num_tilings": 3}, {"max_episode_steps": 37}])
def test_they_agree_with_env_arguments(env_args):
    assert_agree(agents.HTD, arguments(agents.HTD, 0.9), "FourRooms", steps=1500, **env_args)


@pytest.mark.slow
def test_they_agree_when_a_bin_is_run_in_stretches():
    assert_agree(agents.ETD, arguments(agents.ETD), "Collision", steps=51_307)


def test_wide_features_run_on_numpy_and_agree():
    cliff = task_from_toy_text("CliffWalking-v1", [0.2, 0.4, 0.2, 0.2])
    with pytest.MonkeyPatch.context() as patch, pytest.warns(NumPyFallbackWarning, match="features"):
        patch.setattr(plan, "MAX_WIDTH", 4)
        assert_agree(agents.GTD, arguments(agents.GTD), cliff)
        assert_agree(agents.ETD, arguments(agents.ETD), "FourRooms")
        assert_agree(agents.AltLifeTD, arguments(agents.AltLifeTD), "Collision")


@pytest.mark.slow(but=["128-LSAltTD"])
@pytest.mark.parametrize("learner", BASELINES)
@pytest.mark.parametrize("width", [128, 2])
@pytest.mark.filterwarnings("ignore::offpol_agents.study.NumPyFallbackWarning")
def test_least_squares_agrees(learner, width, monkeypatch):
    monkeypatch.setattr(plan, "MAX_WIDTH", width)
    for name in ["RandomWalk"] + ["FourRooms", "Baird"] * (learner is not agents.LSAltTD):
        env = learner(make(name), lam=0.5)
        stepper = follow_behavior(env, 0)
        for _ in range(3000):
            next(stepper)
        row = sweep(name, [learner], lam=0.5, runs=1, steps=3000, progress=False)
        assert row["final"].item() == pytest.approx(env.value_error(), abs=1e-9)


def test_root_mspbe():
    for name in ("Baird", "FourRooms"):
        env = agents.TDRC(make(name), alpha=0.01)
        stepper, errors = follow_behavior(env, 0), []
        for _ in range(STEPS):
            errors.append(env.unwrapped.task.root_mspbe(env.weights))
            next(stepper)
        table = sweep(name, "tdrc", alpha=0.01, lam=0, eta=1, runs=1, steps=STEPS, metric="root_mspbe", progress=False)
        assert table["auc"].item() == pytest.approx(np.mean(errors), rel=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::offpol_agents.DivergenceWarning")
def test_every_run_and_curve_is_kept_and_diverged_runs_count(tmp_path):
    table = sweep("randomwalk", "td", alpha=[0.1, 1.15], lam=0.9, runs=60, steps=600, out=tmp_path, progress=False)
    results = load_results(tmp_path)
    for row, alpha in enumerate(table["alpha"]):
        envs = [agents.TD(make("RandomWalk"), alpha, 0.9) for _ in range(60)]
        errors = np.array([agents.run(env, 600, seed) for seed, env in enumerate(envs)])
        assert results.scores(row)["diverged"].tolist() == [env.diverged for env in envs]
        assert_allclose(results.scores(row)["auc"], errors.mean(1), rtol=1e-7)
        binned = errors.reshape(60, 200, 3).mean(2)
        assert_allclose(results.curve(row)["mean"], binned.mean(0), rtol=1e-7)
        if row == 0:
            assert_allclose(results.curve(0)["stderr"], binned.std(0, ddof=1) / 60**0.5, atol=1e-12)
            assert table["auc_stderr"][0] == pytest.approx(errors.mean(1).std(ddof=1) / 60**0.5)
    assert 0 < table["diverged"][1] < 1 and table["final"][1] == table["auc"][1] == np.inf
    fresh = agents.run(agents.TD(make("RandomWalk"), 0.1, 0.9), 600, seed=60)
    assert results.scores(results.rerun(0).name)["auc"][0] == pytest.approx(fresh.mean())


@pytest.mark.slow
def test_results_depend_on_neither_threads_nor_company():
    def table(learners, threads, **grid):
        return sweep("fourrooms", learners, runs=60, steps=300, threads=threads, progress=False, **grid)

    crowd = table(["td", "gtd"], 1)
    assert_frame_equal(crowd, table(["td", "gtd"], 3), check_exact=True)
    alone = table("gtd", 2, alpha=2**-7, lam=0.9, eta=2.56)
    same = crowd.query("learner == 'GTD' and alpha == 2**-7 and lam == 0.9 and eta == 2.56")
    assert_frame_equal(alone, same.reset_index(drop=True), check_exact=True)


@pytest.mark.slow(but=["TreeBackup"])
@pytest.mark.parametrize("learner", [learner for learner in ONLINE if learner is not agents.AltLifeTD])
def test_they_agree_in_a_wide_block_of_settings(learner):
    given, alphas = arguments(learner, 0.9), [2.0**-power for power in range(7, 16)]
    table = sweep("fourrooms", [learner], **given | {"alpha": alphas}, runs=2, steps=STEPS, progress=False)
    for _, row in table.iloc[[0, 6]].iterrows():
        expected = replay(learner, given | {"alpha": row["alpha"]}, lambda seed: make("FourRooms"))
        assert_allclose([row["auc"], row["final"]], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("needed", "width", "expected"),
    [
        ([5, 5, 5, 4, 8, 7, 4, 4], 8, (5, 5, 5, 5, 8, 8, 5, 5)),  # 5 saves 18 of 64, and 4 only 12
        ([8, 8, 8, 4], 8, (8, 8, 8, 8)),  # 4 of 32 is not worth it
        ([5], 6, (6,)),
    ],
)
def test_a_narrower_kernel_is_used_where_it_saves_a_fifth(needed, width, expected):
    assert kernel_widths(needed, width) == expected


@pytest.mark.slow
def test_a_processor_without_wide_vectors():
    code = """from offpol_agents.study import sweep
print(sweep("fourrooms", "gtd", alpha=2**-8, lam=0.5, eta=0.64, runs=2, steps=400)["auc"].item())"""
    auc = float(python("-c", code, env={"NUMBA_CPU_NAME": "generic"}).stdout)
    expected, _ = replay(agents.GTD, arguments(agents.GTD), lambda seed: make("FourRooms"))
    assert auc == pytest.approx(expected, rel=1e-10)


# Best final errors and their standard errors, from an independent implementation with other seeds.
@pytest.mark.slow(but=["FourRooms-ABTD-0.9-0.136-0.003"])
@pytest.mark.parametrize(
    ("name", "learner", "lam", "expected", "stderr"),
    [
        ("Collision", "TD", 0, 0.333, 0.024),
        ("Collision", "ETD", 0, 0.112, 0.007),
        ("Collision", "ProximalGTD2", 0, 0.167, 0.013),
        ("FourRooms", "GTD", 0, 0.142, 0.003),
        ("FourRooms", "ABTD", 0.9, 0.136, 0.003),
        ("HighVarianceFourRooms", "ETDBeta", 0, 0.098, 0.004),
    ],
)
def test_the_papers_grid_reaches_the_known_errors(name, learner, lam, expected, stderr):
    table = sweep(name, learner, **{"zeta" if learner == "ABTD" else "lam": lam}, progress=False)
    best = table.loc[table["final"].idxmin()]
    assert abs(best["final"] - expected) < 3 * np.hypot(stderr, best["final_stderr"])
