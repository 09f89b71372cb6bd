"""A log that is larger than its sample is read in passes, here or on a cluster, with the same result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from benchmarks.problems.action_tasks import damping, linear_quadratic
from offpol_agents import evaluate, read_log
from offpol_agents.evaluation.scan import log_scan
from offpol_gym import Prediction, PredictionSet

from helpers.known_logs import corridor

PREDICTIONS = PredictionSet(["near", "short"], [0.42, 0.58], discount=[0.9, 0.5])


def in_files(table, folder, files):
    """The episodes are interleaved, and most go on from one file to another."""
    table = table.assign(turn=table.groupby("episode").cumcount() + table.episode // 8)
    table = table.sort_values("turn", kind="stable").drop(columns="turn")
    for index, rows in enumerate(np.array_split(np.arange(len(table)), files)):
        table.iloc[rows].to_parquet(folder / f"part-{index}.parquet")
    return folder


def ends(estimates):
    return np.array([estimates.value, estimates.low, estimates.high])


@pytest.fixture(scope="module")
def table():
    return corridor(500).assign(behavior_prob=0.5)


@pytest.mark.slow(but=["1-None"])
@pytest.mark.parametrize("horizon", [None, 15])
@pytest.mark.parametrize("files", [1, 7])
def test_passes_give_what_memory_does(table, tmp_path, monkeypatch, files, horizon):
    whole = evaluate(read_log(table), PREDICTIONS, horizon=horizon)
    monkeypatch.setattr(log_scan, "SAMPLE_ROWS", 6000)
    monkeypatch.setattr(log_scan, "PIECE_ROWS", 1500)
    streamed = evaluate(read_log(in_files(table, tmp_path, files)), PREDICTIONS, horizon=horizon)
    for name in ("is", "wis", "lstd", "fqe"):
        assert_allclose(streamed.estimates[name].value, whole.estimates[name].value, rtol=1e-8, atol=1e-15)
    assert_allclose(streamed.logged.value, whole.logged.value, rtol=1e-8)
    for name in ("is", "wis", "dr"):
        width = whole.estimates[name].high[0] - whole.estimates[name].low[0]
        assert_allclose(ends(streamed.estimates[name])[:, 0], ends(whole.estimates[name])[:, 0], atol=0.25 * width)


@pytest.mark.slow(but=["table"])
@pytest.mark.parametrize("kind", ["table", "own model", "no probabilities"])
def test_a_cluster_gives_every_estimators_answer(table, client, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(log_scan, "SAMPLE_ROWS", 6000)
    if kind == "no probabilities":
        noise = np.random.default_rng(0).uniform(-0.3, 0.3, len(table) + 1)
        table = table.assign(obs=table.obs + noise[:-1], next_obs=table.next_obs + noise[1:]).drop(
            columns="behavior_prob"
        )
    log = read_log(in_files(table, tmp_path, 4))
    prediction = Prediction("near", lambda obs: [0.42, 0.58])
    model = Ridge() if kind == "own model" else None
    local, on_cluster = (evaluate(log, prediction, client=each, model=model, horizon=25) for each in (None, client))
    assert len(local.estimates) == 5 and local.trusted[0]
    for name, estimates in local.estimates.items():
        assert_allclose(ends(on_cluster.estimates[name]), ends(estimates), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("probabilities", [True, False])
def test_a_cluster_with_continuous_actions(client, tmp_path, monkeypatch, probabilities):
    monkeypatch.setattr(log_scan, "SAMPLE_ROWS", 2000)
    task = linear_quadratic(discount=0.5, length=12)
    task.log(damping(0.4, 0.8), 3600, 0, probabilities).save(tmp_path / "log.parquet")
    log = read_log(tmp_path / "log.parquet")
    gaussian = damping(0.4, 0.7).policy()(np.zeros(2))
    local, on_cluster = (evaluate(log, Prediction("p", gaussian, discount=0.5), client=each) for each in (None, client))
    for name, estimates in local.estimates.items():
        assert_allclose(ends(on_cluster.estimates[name]), ends(estimates), rtol=1e-8)
    assert_allclose(local.estimates["dr"].value, local.estimates["lstd"].value, rtol=0.1)


@pytest.mark.slow
def test_one_long_episode_is_sampled_in_segments(monkeypatch):
    """It alternates between two states that pay 0 and 1 on average, so the first is worth 0.5 / (1 - 0.25)."""
    monkeypatch.setattr(log_scan, "SAMPLE_ROWS", 5000)
    rng, steps = np.random.default_rng(0), np.arange(30_000)
    columns = {"obs": steps % 2, "action": rng.integers(2, size=30_000), "reward": steps % 2 + rng.normal(size=30_000)}
    log = read_log(pd.DataFrame(columns))
    result = evaluate(log, Prediction("p", [0.3, 0.7], discount=0.5), confidence=0.999)
    for estimates in (result, result.logged):
        assert estimates.trusted[0] and estimates.low[0] < 2 / 3 < estimates.high[0] < estimates.low[0] + 0.1
    assert not result.estimates["dr"].trusted[0]
