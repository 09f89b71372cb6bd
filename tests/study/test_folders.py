import json
import os
import shutil
import signal
import subprocess
import sys
import time

import gymnasium as gym
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from offpol_agents import TD, run
from offpol_agents.cli import main
from offpol_agents.study import load_results, sweep, write_report
from offpol_agents.study.sweeps import runner

from helpers import DATA, python
from helpers.envs import make

SMALL = {"alpha": [0.01, 0.1], "lam": 0, "runs": 3, "steps": 200, "progress": False}
LONG = ["sweep", "fourrooms", "--learners", "gtd", "--runs", "40", "--threads", "1", "--out"]


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_the_summary_and_manifest(tmp_path):
    table = sweep("collision", runs=2, steps=100, out=tmp_path, progress=False)
    exact = ["alpha", "auc", "auc_stderr", "final", "final_stderr"]
    stored = pd.read_csv(tmp_path / "summary.csv", converters=dict.fromkeys(exact, float))
    assert len(stored) == 2 * 19 * (6 + 5 * 8 + 6)
    columns = [
        "env",
        "learner",
        "alpha",
        "lam",
        "eta",
        "beta",
        "zeta",
        "correction",
        "runs",
        "auc",
        "auc_stderr",
        "final",
        "final_stderr",
        "diverged",
    ]
    assert_frame_equal(stored[columns], table[columns], check_exact=True)
    assert sorted(stored["eta"].dropna().unique()) == [0.01, 0.04, 0.16, 0.64, 2.56, 10.24, 40.96, 163.84]
    assert sorted(stored["beta"].dropna().unique()) == [0, 0.2, 0.4, 0.6, 0.8, 1]
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert manifest.keys() == {"format_version", "package_version", "request"}


def test_format_1_still_opens(tmp_path):
    folder = shutil.copytree(DATA / "sweep-v1", tmp_path / "sweep")
    results = load_results(folder)
    assert (len(results.summary), len(results.baselines), len(results.fresh)) == (2, 1, 1)
    errors = run(TD(make("RandomWalk"), alpha=0.1), 20, seed=2)
    assert results.scores(1)["auc"][2] == pytest.approx(errors.mean())
    assert "Random Walk" in write_report(folder).read_text()


def test_a_finished_folder_is_not_computed_again(tmp_path, monkeypatch):
    sweep("boyan", "td", out=tmp_path, **SMALL)
    before = (tmp_path / "summary.csv").read_bytes()
    (tmp_path / "summary.csv").unlink()
    monkeypatch.setattr(runner, "run_groups", None)
    sweep("boyan", "td", out=tmp_path, **SMALL)
    assert (tmp_path / "summary.csv").read_bytes() == before


def test_other_folders_are_refused_and_left_untouched(tmp_path):
    sweep("boyan", "td", out=tmp_path, **SMALL)
    before = contents(tmp_path)
    for change, message in (({"runs": 4}, "runs: 3 in the folder, 4 now"), ({"env_args": {"gamma": 0.5}}, "env_args")):
        with pytest.raises(ValueError, match=f"different request.*{message}"):
            sweep("boyan", "td", out=tmp_path, **SMALL | change)
    assert contents(tmp_path) == before
    manifest = tmp_path / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(ValueError, match="format version 2"):
        sweep("boyan", "td", out=tmp_path, **SMALL)
    manifest.unlink()
    with pytest.raises(ValueError, match="no manifest but holds"):
        sweep("boyan", "td", out=tmp_path, **SMALL)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert main([*LONG, str(folder)]) == 0
    return (folder / "summary.csv").read_bytes()


def assert_resumes(folder, expected, capsys, monkeypatch):
    kept, written, write = {path.stem for path in folder.glob("parts/*.npz")}, set(), runner.Store.write_part
    monkeypatch.setattr(runner.Store, "write_part", lambda self, name, s: written.add(name) or write(self, name, s))
    assert kept and not (folder / "summary.csv").exists()
    assert main([*LONG, str(folder)]) == 0
    assert (folder / "summary.csv").read_bytes() == expected and not kept & written
    assert "left" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_resuming_after_a_signal(tmp_path, uninterrupted, how, capsys, monkeypatch):
    process = subprocess.Popen(
        [sys.executable, "-m", "offpol_agents.cli", *LONG, tmp_path],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits "ignore"
    )
    try:
        while not list(tmp_path.glob("parts/*.npz")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        before = contents(tmp_path)
        assert main([*LONG, str(tmp_path)]) == 2
        assert "another sweep is writing" in capsys.readouterr().err and contents(tmp_path) == before
        process.send_signal(getattr(signal, how))
        process.send_signal(signal.SIGCONT)
        said = process.communicate(timeout=60)[1].decode()
    finally:
        process.kill()
    if how == "SIGINT":
        assert process.returncode == 130 and "same command to resume" in said and "Traceback" not in said
    assert_resumes(tmp_path, uninterrupted, capsys, monkeypatch)


@pytest.mark.slow
def test_resuming_after_a_full_disk(tmp_path, uninterrupted, capsys, monkeypatch):
    def fills_up(descriptor):
        if len(list(tmp_path.glob("parts/*.npz"))) >= 5:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fills_up)
        assert main([*LONG, str(tmp_path)]) == 1
    assert "No space left" in capsys.readouterr().err
    with pytest.raises(ValueError, match="not finished"):
        load_results(tmp_path)
    assert_resumes(tmp_path, uninterrupted, capsys, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("squash", ["{}", "np.tanh({})"])
def test_an_edited_rule_reuses_nothing(tmp_path, squash):
    (tmp_path / "rule.py").write_text(f"""
import numpy as np, helper, offpol_agents
@offpol_agents.from_rule
def Mine(s, t, p):
    return s._replace(w=s.w + p.alpha * {squash.format("helper.gain(t)")} * t.x)
""")

    def command(gain, out):
        (tmp_path / "helper.py").write_text(f"def gain(t):\n    return {gain} * t.reward\n")
        flags = f"sweep boyan --learners rule.py:Mine --alpha 0.01 --lam 0 --runs 2 --steps 50 --out {out}".split()
        return python("-B", "-m", "offpol_agents.cli", *flags, cwd=tmp_path)

    assert command(0.1, "a").returncode == command(0.1, "a").returncode == 0
    assert "Mine rule has changed" in command(0.2, "a").stderr
    assert command(0.2, "b").returncode == 0
    assert load_results(tmp_path / "a").summary["auc"][0] > load_results(tmp_path / "b").summary["auc"][0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"steps": 10**13}, r"needs about .* GiB of memory, and the limit here is"),
        ({"runs": 10**11}, "GiB of memory"),
        ({"runs": 0}, "runs must be"),
        ({"alpha": [0.1, -1]}, "alpha must be"),
        ({"alpha": []}, "at least one"),
        ({"learners": "td", "eta": 1}, "none of TD takes 'eta'"),
        ({"learners": "etdd"}, "Did you mean ETD"),
        ({"metric": "error"}, "metric must be"),
        ({"env": "CartPole-v1"}, "must be an OffPolicy/ env"),
        ({"env": gym.wrappers.NormalizeObservation(make("Boyan"))}, "can't apply NormalizeObservation"),
    ],
)
def test_bad_requests_write_nothing(tmp_path, given, message):
    with pytest.raises(ValueError, match=message):
        sweep(**{"env": "collision"} | given, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())
