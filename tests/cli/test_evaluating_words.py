"""`offpol evaluate` and `offpol record`: the forms of a policy, the help, and the words of their messages."""

import json
import re
import shlex

import gymnasium as gym
import numpy as np
import pytest

from offpol_agents import Log, read_log
from offpol_agents.cli import flag_names, main
from offpol_agents.cli.parser import build_parsers

from helpers.workshop import exact, workshop

WORDS = "--obs state --observations new,used,worn,bad --action job --actions run,service"
POLICIES = """\
import numpy as np
from sklearn.tree import DecisionTreeClassifier
from offpol_gym import Batched, Columns

table = np.eye(2)[[0, 0, 1, 1]]
tree = DecisionTreeClassifier().fit([[0], [1], [2], [3]], [0, 0, 1, 1])
action = lambda state: int(state >= 2)
words = lambda state: {"new": "run", "used": "run"}.get(state, "service")
batched = Batched(lambda states: table[states])
columns = Columns("p_run", "p_service")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    workshop().to_csv("numbers.csv", index=False)
    workshop().drop(columns=["obs", "action"]).to_csv("words.csv", index=False)
    (tmp_path / "mine.py").write_text(POLICIES)


def values(log, *specs):
    words = ["evaluate", *log.split(), "--estimator", "lstd", "--json", "out.json", "--html", "out.html"]
    assert main(words + [f"--policy={spec}" for spec in specs]) == 0
    with open("out.json") as file:
        return [entry["value"] for entry in json.load(file)["predictions"]]


@pytest.mark.slow(but=["words"])
@pytest.mark.parametrize(
    ("log", "more"),
    [("numbers.csv", ["0=0.8,1=0.2"]), (f"words.csv {WORDS}", ["service=1/5,run=0.8", "columns:recommended"])],
    ids=["numbers", "words"],
)
def test_the_forms_of_a_policy(log, more):
    specs = [*more, "columns:p_run,p_service", *(f"mine.py:{name}" for name in ("table", "tree", "action", "batched"))]
    expected = [exact([1, 0]), exact([0.8, 0.2])] + [exact()] * (len(specs) - 1)
    assert values(log, "0", *specs) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["words", "columns"])
def test_a_policy_from_a_file_that_needs_the_tables_words_or_columns(name):
    assert values(f"words.csv {WORDS}", f"mine.py:{name}") == pytest.approx([exact()])


@pytest.mark.parametrize(
    ("behavior", "actions"), [("1=0.5,2=0.5", {1, 2}), ("lake.py:table", {2}), ("lake.py:up", {3})]
)
def test_the_forms_of_a_behavior(behavior, actions, tmp_path):
    (tmp_path / "lake.py").write_text("table = [[0, 0, 1, 0]] * 16\nup = lambda state: 3\n")
    assert main(["record", "FrozenLake-v1", "--steps", "40", "--behavior", behavior, "--out", "lake.csv"]) == 0
    piece = next(read_log("lake.csv").pieces())
    assert set(piece.actions) == actions and np.all(piece.behavior_probs == 1 / len(actions))


@pytest.mark.parametrize("command", ["evaluate", "record"])
def test_the_help_describes_every_flag_and_its_examples_parse(command):
    parser = build_parsers()[1][command]
    assert all(len(action.help or "") > 15 and not action.help.startswith("default") for action in parser._actions)
    examples = re.findall(rf"^  offpol {command} (.*)", parser.format_help().replace("\\\n", ""), re.MULTILINE)
    assert len([parser.parse_args(shlex.split(example)) for example in examples]) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("evaluate words.csv --policy 0", "--obs"),
        ("evaluate numbers.csv --policy 0 --reward gain", "--reward"),
        ("evaluate numbers.csv --policy 0 --confidence 1", "--confidence"),
        ("evaluate numbers.csv --policy 0 --decimal x", "--decimal"),
        ("evaluate numbers.csv --policy mine.py:words", "--actions"),
        ("evaluate numbers.csv --policy columns:p_stop,p_run", "needs the column 'p_stop'"),
        ("record FrozenLake-v1 --out log.txt", "--out"),
        ("record FrozenLake-v1 --out log.csv --steps 0", "--steps"),
        ("record FrozenLake-v1 --out log.csv --behavior 0.5,0.5", "--behavior"),
        ("record FrozenLake-v1 --out log.csv --behavior 7", "--behavior"),
        ("record FrozenLake-v1 --out log.csv --behavior columns:p", "only a log has columns"),
    ],
)
def test_an_error_names_flags(words, message, capsys):
    assert main(words.split()) == 2
    error = capsys.readouterr().err
    assert message in error and not re.search(r"\w=|read_log", error)


@pytest.mark.filterwarnings("default::offpol_agents.LogWarning")
def test_a_warning_names_flags(capsys):
    assert main(["evaluate", "words.csv", "--obs", "state", "--action", "job", "--policy", "run"]) == 0
    printed = capsys.readouterr()
    assert "--actions" in printed.err and not re.search(r"\w=", printed.err + printed.out)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "Pass terminated='is done', or else terminated=False",
            "Pass --terminated 'is done', or else --without terminated",
        ),
        ('Pass decimal="." or decimal=","', "Pass --decimal . or --decimal ,"),
        ("List them with next_obs=[...].", "List them with --next-obs."),
        ("pass actions=['shut', 'half open']", "pass --actions shut 'half open'"),
        ("""pass actions=["it's", 'a, b', ...]""", """pass --actions 'it'"'"'s' 'a, b' ..."""),
        ("pass horizon=200. Or pass horizon=inf.", "pass --horizon 200. Or pass --horizon inf."),
        ("pass verify=False", "pass --no-verify"),
        ("logs/episode=3/a.parquet, episode=4/b.parquet: found 'time=3'", None),
        ("the policy time=0.5,money=0.5", None),
    ],
)
def test_translating_a_message(message, expected):
    assert flag_names.translate(message, typed=["time=0.5,money=0.5"]) == (expected or message)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::UserWarning")
def test_the_normalizer_is_only_for_the_model_that_had_one(capsys):
    """Action 1 pays 1, and each model gives it the logit x. The observation is 2, which the normalizer makes -1."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    normalizer = VecNormalize(DummyVecEnv([lambda: gym.make("CartPole-v1")]))
    for name, env in {"scaled": normalizer, "plain": gym.make("CartPole-v1")}.items():
        model = PPO("MlpPolicy", env, n_steps=4, batch_size=4, n_epochs=1, policy_kwargs={"net_arch": []}, seed=0)
        layer = model.learn(4).policy.action_net
        layer.bias.data.zero_()
        layer.weight.data.zero_()
        layer.weight.data[1, 0] = 1
        model.save(name)
    normalizer.obs_rms.mean[:] = 3
    normalizer.obs_rms.var[:] = 1
    normalizer.save("scale.pkl")
    action = np.arange(400) % 2
    obs = np.full((400, 4), 2.0)
    Log(obs, action, action, obs, action >= 0, action < 0).save("log.parquet")
    found = values("log.parquet --normalizer scale.pkl", "scaled.zip", "plain.zip")
    assert found == pytest.approx(1 / (1 + np.exp([1, -2])), abs=1e-3)
    assert "plain.zip was trained without" in capsys.readouterr().err
