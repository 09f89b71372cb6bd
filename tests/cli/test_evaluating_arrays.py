"""`offpol evaluate` on actions that are arrays, and its flags that load other files."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from offpol_agents import LogWrapper, record
from offpol_agents.cli import main
from offpol_gym import Gaussian

from helpers.array_actions import HIGH, LOW, OneStep, clipped_value, pay

BOUNDS = "--low -0.3 1 --high 0.9 5"
OBSERVATIONS = np.float32([[-1, 0.5], [1, 0.5]])


def answers(tmp_path, words):
    assert main(["evaluate", *words.split(), "--confidence", "0.999", "--json", str(tmp_path / "out.json")]) == 0
    return json.loads((tmp_path / "out.json").read_text())["predictions"]


def assert_right(found, truths, widest):
    for entry, truth in zip(found, truths, strict=True):
        assert entry["trusted"] and entry["low"] <= truth <= entry["high"] < entry["low"] + widest, (entry, truth)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """Somebody's own file, with neither bounds nor densities."""
    actions = np.random.default_rng(0).normal([0.3, 3], [0.5, 1.6], (4000, 2)).clip(LOW, HIGH)
    columns = dict(zip(("obs_0", "obs_1"), OBSERVATIONS[np.arange(4000) % 2].T, strict=True))
    columns |= {"gas": actions[:, 0], "air": actions[:, 1], "reward": pay(actions).sum(1), "terminated": True}
    pd.DataFrame(columns).to_csv(path := tmp_path_factory.mktemp("logs") / "burner.csv", index=False)
    return path


@pytest.mark.slow
def test_gaussians_and_files(table, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from offpol_gym import Gaussian\n"
        "fixed = Gaussian([0.8, 2], 0.5)\n"
        "def follow(obs):\n    return Gaussian([0.3, 3 + obs[0]], 0.4)\n"
    )
    chosen = f"--policy gaussian:0,4:0.3,1 --policy {tmp_path}/mine.py:fixed --policy {tmp_path}/mine.py:follow"
    found = answers(tmp_path, f"--action gas air {table} {BOUNDS} {chosen} --html {tmp_path}/out.html")
    following = (clipped_value([0.3, 2], 0.4) + clipped_value([0.3, 4], 0.4)) / 2
    assert_right(found, [clipped_value([0, 4], [0.3, 1]), clipped_value([0.8, 2], 0.5), following], 0.4)
    assert (tmp_path / "out.html").read_text().count("<img") == 3 * (1 + 2)


@pytest.mark.slow
def test_saved_models_against_their_own_actions(table, tmp_path):
    def untrained(algorithm, **arguments):
        return algorithm("MlpPolicy", OneStep(), seed=0, policy_kwargs={"net_arch": [8]}, **arguments)

    noise = NormalActionNoise(np.zeros(2), np.full(2, 0.4))
    models, truths = (
        [untrained(PPO), untrained(SAC, buffer_size=1), untrained(TD3, buffer_size=1, action_noise=noise)],
        [],
    )
    models[0].policy.action_net.bias.data = torch.tensor([0.3, 3.0])
    for index, model in enumerate(models):
        model.save(tmp_path / f"{index}.zip")
        actions = model.predict(OBSERVATIONS.repeat(50_000, 0))[0]
        if isinstance(model, TD3):
            actions = np.random.default_rng(0).normal(actions, 0.4 * (HIGH - LOW) / 2).clip(LOW, HIGH)
        truths.append(pay(np.float64(actions)).sum(1).mean())
    chosen = " ".join(f"--policy {tmp_path}/{index}.zip" for index in range(3))
    assert_right(answers(tmp_path, f"{table} --action gas,air {BOUNDS} {chosen}"), truths, 0.4)


@pytest.mark.slow
def test_a_normalizer_changes_what_a_model_sees(table, tmp_path):
    """The model's mean is (0.3, 3 + what it sees first), and the normalizer turns ±1 into 0.5 and 1."""
    env = VecNormalize(DummyVecEnv([OneStep]))
    env.obs_rms.mean[0], env.obs_rms.var[0] = -3, 16
    model = PPO("MlpPolicy", env, policy_kwargs={"net_arch": [], "log_std_init": np.log(0.5)})
    model.policy.action_net.weight.data = torch.tensor([[0.0, 0.0], [1.0, 0.0]])
    model.policy.action_net.bias.data = torch.tensor([0.3, 3.0])
    model.save(tmp_path / "model.zip")
    env.save(tmp_path / "statistics.pkl")
    words = f"{table} --action gas air {BOUNDS} --policy {tmp_path}/model.zip --normalizer {tmp_path}/statistics.pkl"
    assert_right(answers(tmp_path, words), [(clipped_value([0.3, 3.5], 0.5) + clipped_value([0.3, 4], 0.5)) / 2], 0.3)


def test_files_that_do_not_fit_the_model_or_the_log(table, tmp_path, capsys):
    env = VecNormalize(DummyVecEnv([lambda: gym.make("Pendulum-v1")]))
    PPO("MlpPolicy", env).save(tmp_path / "pendulum.zip")
    env.save(tmp_path / "pendulum.pkl")
    PPO("MlpPolicy", OneStep()).save(tmp_path / "burner.zip")
    for model, normalizer, message in (
        ("burner", table, "takes a file from VecNormalize.save"),
        ("burner", tmp_path / "burner.zip", "takes a file from VecNormalize.save"),
        ("burner", tmp_path / "pendulum.pkl", "for observations of shape (3,), and the model takes (2,)"),
        ("pendulum", tmp_path / "pendulum.pkl", "fails on the log's first observation, of shape (2,)"),
        ("pendulum", "False", "fails on the log's first observation"),
    ):
        words = f"evaluate {table} --action gas air {BOUNDS} --policy {tmp_path}/{model} --normalizer {normalizer}"
        assert main(words.split()) and message in capsys.readouterr().err


@pytest.mark.slow
def test_a_mean_for_each_number_of_a_matrix(tmp_path):
    env = OneStep(spaces.Box(-1, 1, (2, 2)))
    record(env, 4000, behavior=Gaussian(0.0, 0.7)).save(tmp_path / "log.csv")
    found = answers(tmp_path, f"{tmp_path}/log.csv --policy gaussian:0,0.1,0.2,0.3:0.6")
    assert_right(found, [clipped_value([0, 0.1, 0.2, 0.3], 0.6, -1, 1)], 1.0)


def test_parts_of_an_action(tmp_path):
    first, second = np.arange(1200) % 2, np.arange(1200) % 3
    columns = {"obs": 0, "action_0": first, "action_1": second, "reward": first * second, "terminated": True}
    pd.DataFrame(columns).to_csv(tmp_path / "log.csv", index=False)
    found = answers(tmp_path, f"{tmp_path}/log.csv --choices 2 3 --policy 0.5,0.5/0,0.5,0.5 --policy 0,1/0,0,1")
    assert [entry["value"] for entry in found] == pytest.approx([0.5 * 1.5, 2])


@pytest.mark.slow
def test_a_cluster_gets_the_code_of_policies_and_features(tmp_path):
    from distributed import LocalCluster

    behavior = Gaussian(0.0, 1.0)
    env = LogWrapper(OneStep(spaces.Box(-1, 1, (1,))), tmp_path / "log", behavior=behavior, batch=500)
    record(env, 1500, behavior=behavior)
    env.close()
    (tmp_path / "mine.py").write_text(
        "from offpol_gym import Gaussian\n"
        "def policy(obs):\n    return Gaussian(0.5, 0.5)\n"
        "def features(obs):\n    return [1, *obs]\n"
    )
    words = f"{tmp_path}/log --policy {tmp_path}/mine.py:policy --features {tmp_path}/mine.py:features"
    with LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as cluster:
        [on_cluster] = answers(tmp_path, f"{words} --scheduler {cluster.scheduler_address}")
    assert_right([on_cluster], [clipped_value(0.5, 0.5, -1, 1)], 0.3)
    [local] = answers(tmp_path, words)
    assert [on_cluster[key] for key in ("value", "low", "high")] == pytest.approx(
        [local["value"], local["low"], local["high"]]
    )


def test_record_takes_a_gaussian(tmp_path, capsys):
    words = ["record", "Pendulum-v1", "--steps", "300", "--behavior", "gaussian:1:2", "--out", f"{tmp_path}/log.csv"]
    assert main(words) == 0 and "--policy gaussian:" in capsys.readouterr().out
    expected = next(record(gym.make("Pendulum-v1"), 300, behavior=Gaussian(1, 2)).pieces()).behavior_probs
    assert pd.read_csv(tmp_path / "log.csv", comment="#")["behavior_prob"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--policy gaussian:0:1", "--low and --high"),
        (f"{BOUNDS} --policy 0.5,2", "Add noise, as in gaussian:0.5,2:0.1"),
        (f"{BOUNDS} --policy gaussian:0", "gaussian:MEAN:STD"),
        (f"{BOUNDS} --policy gaussian:0:0", "add noise"),
        (f"{BOUNDS} --policy gaussian:0,1,2:1", "shape"),
        (f"{BOUNDS} --choices 2 --policy 0", "only one kind"),
        ("--low 1 2 3 --high 4 5 --policy 0", "--high takes one value"),
        ("--low 1 --high 0 --policy 0", "below --high"),
    ],
)
def test_refusals(table, words, message, capsys):
    assert main(["evaluate", str(table), "--action", "gas", "air", *words.split()]) == 2
    assert message in capsys.readouterr().err
