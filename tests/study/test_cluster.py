import os
import shutil
import signal
import threading
import time
from pathlib import Path

import gymnasium as gym
import pytest

import offpol_agents
import offpol_gym
from offpol_agents import SparseVector, from_rule
from offpol_agents.cli import main
from offpol_agents.study import RolloutError, sweep
from offpol_agents.study.sweeps import workers
from offpol_gym import Prediction, PredictionWrapper

from helpers import python


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_summary(client, tmp_path):
    request = {"env": "fourrooms", "learners": ["td", "gtd"], "runs": 30, "progress": False}
    victim, killed = next(iter(client.run(os.getpid).values())), []

    def kill_in_mid_sweep():
        while not list(tmp_path.glob("cluster/parts/*.npz")) and not (tmp_path / "here").exists():
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        killed.append(not (tmp_path / "cluster" / "summary.csv").exists())

    threading.Thread(target=kill_in_mid_sweep, daemon=True).start()
    sweep(**request, client=client, out=tmp_path / "cluster")
    sweep(**request, out=tmp_path / "here")
    assert killed == [True]
    assert (tmp_path / "cluster" / "summary.csv").read_bytes() == (tmp_path / "here" / "summary.csv").read_bytes()


@pytest.mark.slow
def test_workers_need_none_of_the_users_files(client, tmp_path):
    (tmp_path / "my_helper.py").write_text("import numpy as np\ndef squash(v):\n    return np.tanh(v)\n")
    (tmp_path / "rule.py").write_text("""
import my_helper, offpol_agents
@offpol_agents.from_rule
def Slow(s, t, p):
    return s._replace(w=s.w + p.alpha * my_helper.squash(t.reward) * t.x)
@offpol_agents.from_rule
def Fast(s, t, p):
    return s._replace(w=s.w + p.alpha * t.reward * t.x)
""")
    (tmp_path / "map.txt").write_text("..H..")
    flags = [
        "sweep",
        "map.txt",
        "--learners",
        "rule.py:Slow",
        "rule.py:Fast",
        "--lam",
        "0",
        "--runs",
        "2",
        "--steps",
        "100",
        "--out",
    ]
    for more in (["here"], ["there", "--scheduler", client.scheduler.address]):
        done = python("-m", "offpol_agents.cli", *flags, *more, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "there" / "summary.csv").read_bytes() == (tmp_path / "here" / "summary.csv").read_bytes()


def test_a_worker_with_other_code_is_refused(client, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("offpol_agents.study.sweeps.workers._installed_code_hash", lambda: "other")
    status = main(
        ["sweep", "boyan", "--learners", "td", "--scheduler", client.scheduler.address, "--out", str(tmp_path)]
    )
    assert status == 2 and "another version" in capsys.readouterr().err


@pytest.mark.slow
def test_an_edit_in_a_subfolder_counts_as_other_code(tmp_path, monkeypatch):
    code_hash = workers._installed_code_hash.__wrapped__  # without its cache
    hashes = [code_hash()]
    for package in (offpol_gym, offpol_agents):
        shutil.copytree(Path(package.__file__).parent, tmp_path / package.__name__, ignore=lambda *_: ["__pycache__"])
    monkeypatch.setattr(offpol_gym, "__file__", str(tmp_path / "offpol_gym/__init__.py"))
    monkeypatch.setattr(workers, "_AGENTS_FOLDER", tmp_path / "offpol_agents")
    assert code_hash() == hashes[0]
    for file in ("offpol_gym/conformance/env_copier.py", "offpol_agents/study/sweeps/rollouts/monte_carlo.py"):
        (tmp_path / file).write_bytes((tmp_path / file).read_bytes() + b"edited = True\n")
        hashes.append(code_hash())
    assert len(set(hashes)) == 3


@pytest.mark.slow
def test_workers_replay_recorded_runs_without_the_env(client, tmp_path):
    lock = threading.Lock()  # which can't be sent anywhere

    def features(obs):
        with lock:
            return SparseVector([obs, 500], 1000)

    @from_rule
    def Plain(s, t, p):
        return s._replace(w=s.w + p.alpha * t.reward * t.x)

    env = PredictionWrapper(gym.make("FrozenLake-v1"), Prediction("steps", [0, 0.5, 0.5, 0], cumulant=1))
    request = {"features": features, "alpha": [0.1, 0.01], "lam": 0.5, "runs": 2, "steps": 200, "progress": False}
    for name, where in (("here", None), ("there", client)):
        sweep(env, ["TD", Plain], **request, metric=RolloutError(10, 2), client=where, out=tmp_path / name)
    for name in ("summary.csv", "fresh.csv", "baselines.csv"):
        assert (tmp_path / "there" / name).read_bytes() == (tmp_path / "here" / name).read_bytes()
