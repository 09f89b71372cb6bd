"""Programs and files of a release keep working. The expected values were recorded by running that release."""

import importlib
import json
import shutil

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec, load_env_creator
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import offpol_agents as agents
import offpol_gym
from offpol_agents import study
from offpol_agents.rules import State, Transition
from offpol_agents.study.sweeps import runner

import released
import released_evaluations
from helpers import DATA
from helpers.envs import make

FOLDER = DATA / "release-0.1"
OFFERED = json.loads((FOLDER / "offered.json").read_text())
RELEASES = {folder.name: json.loads((folder / "offered.json").read_text()) for folder in sorted(DATA.glob("release-*"))}
EVALUATIONS = json.loads((DATA / "release-76177fc" / "evaluations.json").read_text())
WEIGHTS = dict(np.load(FOLDER / "weights.npz"))
LEARNERS = released.learners()


def accepts_every_call_of(new, old):
    """The old parameters keep their places and defaults, and any new one is optional."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = by_name.pop(name, (None, None, None))
        if new_kind != kind or default not in (None, new_default) or ("POSITIONAL" in kind and new_place != place):
            return False
    return all(default is not None or kind.startswith("VAR") for _, kind, default in by_name.values())


@pytest.mark.parametrize("release", RELEASES)
def test_every_public_name_keeps_its_signature(release):
    then, now = RELEASES[release]["surface"], released.surface()
    assert not then.keys() - now.keys()
    assert not [name for name, old in then.items() if old and not accepts_every_call_of(now[name], old)]


@pytest.mark.parametrize("release", RELEASES)
def test_the_fields_that_rules_unpack_keep_their_places(release):
    for kind in (State, Transition):
        fields = RELEASES[release]["surface"][f"offpol_agents.rules:{kind.__name__}"]
        assert list(kind._fields) == [name for name, *_ in fields]


@pytest.mark.parametrize("release", RELEASES)
def test_flags_and_ids(release):
    now = released.flags()
    assert all(set(flags) <= set(now[command]) for command, flags in RELEASES[release]["flags"].items())
    assert set(RELEASES[release]["env_ids"]) <= set(offpol_gym.ALL_ENV_IDS) <= set(gym.registry)


@pytest.mark.slow(but=["table, unseen actions"])
@pytest.mark.parametrize("name", released_evaluations.CALLS)
def test_lstd_gives_the_released_numbers(name):
    then, now = EVALUATIONS["calls"][name], released_evaluations.evaluated(name, estimator="lstd")
    assert set(then["attributes"]) <= set(now["attributes"])
    if name == "table, unseen actions":
        # These intervals reached past what is possible: no step pays the first, and the second is from 1 to 1 / 0.2.
        then = then | {end: np.clip(then[end], [0, 1], [0, 5]) for end in ("low", "high")}
        # The first value has no error, so the difference's is the second's. Rounding had widened it.
        then["difference"] = [-then["value"][1], -then["high"][1], -then["low"][1], False]
    if name == "many choices":
        # Its episodes all end at step 10, which no state shows. The first is worth 6 (1 - 0.9¹⁰) = 3.9, and not 3.2.
        then = then | {"trusted": [False, False], "difference": [*then["difference"][:3], False]}
    for field in ("value", "low", "high", "trusted", "difference", "predict"):
        assert_allclose(now[field], then[field], rtol=1e-6, atol=1e-9, err_msg=field)


def test_the_commands_json_keeps_its_fields():
    then, now = EVALUATIONS["command"], released_evaluations.command_output()
    for table in ("predictions", "differences"):
        for old, new in zip(then[table], now[table], strict=True):
            for field, value in old.items():
                assert new[field] == (pytest.approx(value, rel=1e-6) if isinstance(value, float) else value), field
    assert all(now[field] == then[field] for field in then.keys() - {"predictions", "differences"})


def test_a_stored_spec_makes_the_same_learner():
    shown = gym.make(EnvSpec.from_json(OFFERED["spec"]["json"]))
    assert isinstance(shown, agents.ShowLearning) and shown.prediction == 2
    assert_array_equal(agents.run(shown, 200), agents.run(agents.GTD(make("FourRooms"), alpha=0.01, lam=0.5), 200))
    assert load_env_creator(OFFERED["spec"]["predictions"]) is offpol_gym.PredictionWrapper


def test_new_specs_name_the_released_entry_points():
    assert released.spec() == OFFERED["spec"]
    wrappers = importlib.import_module("offpol_agents.wrappers")
    for name in {name.partition("-")[0] for name in LEARNERS} - {"Positional", "Branching"}:
        assert getattr(wrappers, name) is getattr(agents, name)
        assert getattr(agents, name).wrapper_spec().entry_point == f"offpol_agents.wrappers:{name}"
    assert agents.LogWrapper.wrapper_spec().entry_point == "offpol_agents:LogWrapper"


def assert_same_weights(actual, expected):
    assert expected.any()
    assert_allclose(actual, expected, rtol=0, atol=1e-6 * abs(expected).max())


@pytest.mark.slow(but=["Positional-lake"])
@pytest.mark.filterwarnings("ignore:.*(every feature|impossible)")
@pytest.mark.parametrize("name", LEARNERS)
def test_seeded_runs_give_the_same_weights(name):
    assert_same_weights(released.seeded_weights(LEARNERS[name]), WEIGHTS[name])


@pytest.mark.parametrize("name", released.SAVED)
def test_a_file_saved_in_mid_episode_continues(name):
    def unmoved():
        """A learner that stands in the right state, and has learned something else there."""
        env = LEARNERS[name]()
        return type(env)(env.env, **env.spec.additional_wrappers[-1].kwargs | {"lam": 0.0})

    with pytest.warns(UserWarning, match="lam is 0.5 in the file"):
        weights = released.interrupted_weights(unmoved, lambda env: env.load(FOLDER / f"{name}.npz"))
    assert_same_weights(weights, WEIGHTS[f"continued {name}"])


def test_an_unfinished_folder_resumes(tmp_path):
    folder = shutil.copytree(FOLDER / "unfinished", tmp_path / "sweep")
    released.sweep(folder)
    assert_frame_equal(pd.read_csv(folder / "summary.csv"), pd.read_csv(FOLDER / "summary.csv"), rtol=1e-9)


def test_an_unfinished_study_goes_on_as_it_began(tmp_path, monkeypatch):
    """A folder takes only the request that it holds, so getting as far as the work shows that the two are equal."""

    def stop(*arguments):
        raise InterruptedError

    monkeypatch.setattr(runner, "run_groups", stop)
    folder = shutil.copytree(FOLDER / "quick-study", tmp_path / "study")
    with pytest.warns(UserWarning, match="goes on as it began"), pytest.raises(InterruptedError):
        study.run_study(folder, quick=True, progress=False)
    with pytest.raises(ValueError, match="kind"):
        study.run_study(folder, progress=False)
