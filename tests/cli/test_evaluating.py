import json

import gymnasium as gym
import pytest
from stable_baselines3 import A2C, DQN, PPO

from offpol_agents.cli import main
from offpol_agents.sb3 import policy_of
from offpol_gym import task_from_toy_text


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "lake.csv"
    assert main(["record", "FrozenLake-v1", "--steps", "40000", "--out", str(path)]) == 0
    return path


def exact(policy):
    return task_from_toy_text("FrozenLake-v1", policy, gamma=0.95).true_values[0, 0]


@pytest.mark.slow
def test_every_form_of_policy_and_their_differences(lake, tmp_path, capsys):
    (tmp_path / "mine.py").write_text("def down(state):\n    return [0, 1, 0, 0]\n")
    truths = {"0.1,0.4,0.4,0.1": exact([0.1, 0.4, 0.4, 0.1]), "2": exact([0, 0, 1, 0])}
    truths[f"{tmp_path}/mine.py:down"] = exact([0, 1, 0, 0])
    for algorithm in (PPO, A2C, DQN):
        model = algorithm("MlpPolicy", gym.make("FrozenLake-v1"), seed=0)
        model.save(path := tmp_path / f"<b>{algorithm.__name__}.zip")
        truths[str(path)] = exact(policy_of(model)(range(16)))
    outputs = ["--json", str(tmp_path / "out.json"), "--html", str(tmp_path / "out.html")]
    words = ["evaluate", str(lake), "--discount", "0.95", "--confidence", "0.999", *outputs]
    assert main(words + [f"--policy={spec}" for spec in truths]) == 0
    data, page = json.loads((tmp_path / "out.json").read_text()), (tmp_path / "out.html").read_text()
    values = dict(zip((entry["name"] for entry in data["predictions"]), truths.values(), strict=True))
    assert all(entry["low"] <= values[entry["name"]] <= entry["high"] for entry in data["predictions"])
    assert len(data["differences"]) == 15
    assert all(d["low"] <= values[d["first"]] - values[d["second"]] <= d["high"] for d in data["differences"])
    assert "always 2" in capsys.readouterr().out and page.count("<img") == 6 and "<b>PPO" not in page


def test_a_table_with_its_own_columns_and_words(tmp_path, capsys):
    rows = "".join(f"{i};low;{'open' if i % 2 else 'shut'};{i % 2},5;yes\n" for i in range(400))
    (tmp_path / "plant.csv").write_text("batch;level;valve;yield;done\n" + rows)
    flags = "--obs level --action valve --reward yield --episode batch --terminated done --observations low"
    words = ["evaluate", str(tmp_path / "plant.csv"), *flags.split(), "--actions", "shut,open"]
    assert main([*words, "--policy", "open", "--policy", "shut", "--json", str(tmp_path / "out.json")]) == 0
    data = json.loads((tmp_path / "out.json").read_text())
    assert [entry["value"] for entry in data["predictions"] + data["differences"]] == pytest.approx([1.5, 0.5, 1])
    assert main([*words, "--policy", "half"]) == 2
    assert "The actions are shut, open" in capsys.readouterr().err


@pytest.mark.slow(but=["0.5,0.5-4,"])
@pytest.mark.parametrize(("policy", "message"), [("7", "from 0 to 3"), ("0.5,0.6,0,0", "sum to 1"), ("0.5,0.5", "4,")])
def test_a_bad_policy(lake, policy, message, capsys):
    assert main(["evaluate", str(lake), "--policy", policy]) == 2
    assert message in capsys.readouterr().err


def evaluated(tmp_path, *words):
    assert main(["evaluate", *map(str, words), "--json", str(tmp_path / "out.json")]) == 0
    return json.loads((tmp_path / "out.json").read_text())


def test_an_estimator_a_model_and_a_horizon(tmp_path, capsys):
    """Every step pays 1, and no episode ends before it is cut short at five steps."""
    rows = "".join(f"{step // 5},{step % 5},{step % 2},1,{step % 5 + 1},0.5,0\n" for step in range(2000))
    (tmp_path / "log.csv").write_text("episode,obs,action,reward,next_obs,behavior_prob,terminated\n" + rows)
    (tmp_path / "mine.py").write_text("import sklearn.tree\ntree = sklearn.tree.DecisionTreeRegressor()\n")
    words = [tmp_path / "log.csv", "--policy", "0.5,0.5", "--discount", "0.5", "--horizon", "3", "--estimator", "fqe"]
    for model in ("DecisionTreeRegressor", f"{tmp_path}/mine.py:tree"):
        data = evaluated(tmp_path, *words, "--model", model)
        [found] = data["predictions"]
        assert (found["estimator"], data["horizon"], data["episodes"]) == ("fqe", 3, 400)
        assert found["value"] == found["logged"]["value"] == 1.75 and "DecisionTreeRegressor" in found["assumptions"][1]
    assert "2,000 steps in 400 episodes, discount 0.5, horizon 3" in capsys.readouterr().out


@pytest.mark.filterwarnings("default::offpol_agents.LogWarning")
def test_a_mask_and_a_warning_reach_the_json(tmp_path, capsys):
    rows = "".join(f"{step // 2},0,{step % 2},1,0,1,{step % 2},see note\n" for step in range(400))
    (tmp_path / "log.csv").write_text("episode,obs,action,reward,next_obs,action_mask_0,action_mask_1,remark\n" + rows)
    words = [tmp_path / "log.csv", "--policy", "1", "--horizon", "inf"]
    data = evaluated(tmp_path, *words)
    warning, mask = data["predictions"][0]["reasons"][:2]
    assert data["warnings"][0] in warning and "unavailable" in mask and "'terminated'" in capsys.readouterr().err
    data = evaluated(tmp_path, *words, "--without", "action-mask", "--without", "terminated")
    assert data["predictions"][0]["trusted"] and not data["warnings"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--model Ridg", "Ridge"), ("--model StackingRegressor", "FILE.py:NAME"), ("--horizon 0", "--horizon")],
)
def test_bad_flags(lake, flags, message, capsys):
    assert main(["evaluate", str(lake), "--policy", "1", *flags.split()]) == 2
    assert message in capsys.readouterr().err
