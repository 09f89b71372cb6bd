"""With OFFPOL_DISABLE_JIT=1 a sweep runs on NumPy, and is otherwise the same sweep."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import offpol_agents as agents
from offpol_agents.engine import disable_jit
from offpol_agents.engine.graph.tracing import Program
from offpol_agents.rules import dot
from offpol_agents.study import RolloutError, load_results, sweep
from offpol_agents.study.sweeps import execution, workers

from helpers.envs import task_of

METRICS = pytest.mark.parametrize("metric", ["value_error", RolloutError(6, 2)], ids=["exact", "rollouts"])
pytestmark = pytest.mark.filterwarnings("error::offpol_agents.study.NumPyFallbackWarning")


def td_error(s, t):
    return t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)


@agents.from_rule
def Compilable(s, t, p):
    return s._replace(w=s.w + p.alpha * t.rho * td_error(s, t) * t.x)


@agents.from_rule
def Uncompilable(s, t, p):
    return s._replace(w=s.w + p.alpha * t.rho * np.tanh(td_error(s, t)) * t.x)


def run(folder, metric, learners=("TD", "GTD", "LSTD", Compilable)):
    grid = {"alpha": [0.01, 0.1], "lam": 0.5}
    return sweep("randomwalk", learners, **grid, runs=2, steps=50, metric=metric, out=folder, progress=False)


@METRICS
def test_the_manifest_and_the_results_are_the_same(metric, tmp_path, monkeypatch):
    run(tmp_path / "on", metric)
    compiled_jobs = []
    submit = workers.ThreadPool.submit

    def spy(pool, job):
        compiled_jobs.append(any(isinstance(field, Program) for field in job))
        return submit(pool, job)

    monkeypatch.setattr(workers.ThreadPool, "submit", spy)
    monkeypatch.setenv(disable_jit.VARIABLE, "1")
    run(tmp_path / "off", metric)
    assert compiled_jobs and not any(compiled_jobs)
    assert (tmp_path / "off/manifest.json").read_bytes() == (tmp_path / "on/manifest.json").read_bytes()
    on, off = load_results(tmp_path / "on"), load_results(tmp_path / "off")
    assert len(on.baselines)
    for table in ("summary", "baselines"):
        assert_frame_equal(getattr(off, table), getattr(on, table), rtol=1e-7)


@pytest.mark.parametrize(("begun", "resumed"), [("0", "1"), ("1", "0")])
def test_a_folder_resumes_either_way(begun, resumed, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    expected = run(tmp_path / "uninterrupted", "value_error", ["TD", Compilable])
    monkeypatch.setenv(disable_jit.VARIABLE, begun)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(execution, "_merge", interrupt)
        run(tmp_path, "value_error", ["TD", Compilable])
    assert list(tmp_path.glob("parts/*.npz"))
    monkeypatch.setenv(disable_jit.VARIABLE, resumed)
    assert_frame_equal(run(tmp_path, "value_error", ["TD", Compilable]), expected, rtol=1e-7)


@agents.from_rule
def ZeroOverZero(s, t, p):
    """Its graph cancels the 0/0 that λ = 0 gives on NumPy, so only running it both ways shows the difference."""
    return s._replace(w=s.w + p.alpha * (t.reward + p.lam / (p.lam * t.rho)) * t.x)


@METRICS
@pytest.mark.parametrize("learner", [Uncompilable, ZeroOverZero])
@pytest.mark.filterwarnings("ignore::offpol_agents.SpeedWarning", "ignore::RuntimeWarning")
def test_a_rule_that_falls_back_keeps_its_hash_and_gives_no_warning(learner, metric, tmp_path, monkeypatch):
    request = {"alpha": 0.1, "lam": 0, "runs": 1, "steps": 20, "metric": metric, "out": tmp_path, "progress": False}
    with pytest.warns(UserWarning, match="runs on NumPy"):
        expected = sweep("randomwalk", learner, **request)
    monkeypatch.setenv(disable_jit.VARIABLE, "1")
    assert_frame_equal(sweep("randomwalk", learner, **request), expected)


def test_a_rule_sees_the_tasks_own_features_at_every_step(monkeypatch):
    seen = []

    @agents.from_rule
    def Watched(s, t, p):
        seen.append(t.x)
        return s._replace(w=s.w + p.alpha * t.reward * t.x)

    monkeypatch.setenv(disable_jit.VARIABLE, "1")
    sweep("boyan", Watched, alpha=0.1, lam=0, runs=1, steps=1000, progress=False)
    features = task_of("Boyan").features.tolist()
    assert len(seen) > 1000 and all(x.ravel().tolist() in features for x in seen[-1000:])
