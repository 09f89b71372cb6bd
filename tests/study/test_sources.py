"""A sweep is about the problem that it was given, in whatever units."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from pandas.testing import assert_frame_equal
from stable_baselines3.common.monitor import Monitor

import offpol_agents as agents
from offpol_agents.rules import dot
from offpol_agents.study import load_results, sweep
from offpol_gym import Prediction, PredictionWrapper, TabularEnv, TabularTask, linalg

from helpers.envs import make, random_tables, task_of

SMALL = {"alpha": 0.05, "lam": 0, "runs": 1, "steps": 300, "progress": False}


def auc(env, **more):
    return sweep(env, "td", **SMALL, **more)["auc"].item()


def replayed(env):
    return pytest.approx(agents.run(agents.TD(env, alpha=0.05), 300, seed=0).mean(), rel=1e-10)


class Passes(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


class Halves(gym.Wrapper):
    def step(self, action):
        *result, info = self.env.step(action)
        return *result, info | {"discounts": info["discounts"] / 2}


class StartsLate(TabularEnv):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"state": 3})


class OwnLimit(gym.Wrapper):
    age = 0

    def step(self, action):
        self.age += 1
        obs, reward, terminated, _, info = self.env.step(action)
        return obs, reward, terminated, self.age == 700, info


@pytest.mark.slow
def test_harmless_wrappers_are_accepted():
    env = Passes(Monitor(wrappers.RecordEpisodeStatistics(make("Collision", max_episode_steps=4))))
    assert auc(env) == replayed(make("Collision", max_episode_steps=4))
    assert env.get_wrapper_attr("total_steps") == 0


@pytest.mark.slow(but=["StickyAction-<lambda>"])
@pytest.mark.parametrize(
    ("name", "env"),
    [
        ("TransformReward", lambda: wrappers.TransformReward(make("Collision"), lambda reward: 2 * reward)),
        ("StickyAction", lambda: wrappers.StickyAction(make("Collision"), 0.1)),
        ("Halves", lambda: Halves(make("Collision"))),
        ("StartsLate", lambda: StartsLate("Collision")),
        ("OwnLimit", lambda: OwnLimit(make("Baird"))),
        ("GTD", lambda: agents.GTD(make("Collision"), alpha=0.1)),
    ],
)
def test_other_layers_are_named(name, env):
    with pytest.raises(ValueError, match=f"can't apply {name}"):
        auc(Passes(env()))


def test_an_inner_task_does_not_score_other_predictions():
    env = Passes(PredictionWrapper(make("Collision"), [Prediction("p", [0, 1])]))
    with pytest.raises(ValueError, match="has no task"):
        sweep(env, "TD", metric="value_error")


@pytest.mark.parametrize(("inner", "outer"), [(3, 7), (7, 3)])
def test_the_shortest_time_limit_counts(inner, outer):
    expected = replayed(make("Boyan", max_episode_steps=3))
    assert auc(wrappers.TimeLimit(make("Boyan", max_episode_steps=inner), outer)) == expected
    assert auc(make("Boyan", max_episode_steps=inner), env_args={"max_episode_steps": outer}) == expected


def register(monkeypatch, name, entry_point="offpol_gym.env:TabularEnv", **options):
    monkeypatch.setitem(gym.registry, name, gym.envs.registration.EnvSpec(name, entry_point, **options))


def test_a_registered_id_means_what_it_does_to_gym_make(monkeypatch):
    """This one is also a short name of one of ours."""
    register(monkeypatch, "Collision-v0", kwargs={"task": "Boyan", "render_mode": "ansi"}, max_episode_steps=3)
    assert auc("Collision-v0") == replayed(gym.make("Collision-v0"))
    assert auc("Collision-v0", env_args={"max_episode_steps": 5}) == replayed(make("Boyan", max_episode_steps=5))
    register(monkeypatch, "Mine-v0", lambda task: TabularEnv(task, gamma=0.5), kwargs={"task": "Collision"})
    assert auc("Mine-v0") == replayed(make("Collision", gamma=0.5))
    register(monkeypatch, "Mine-v0", lambda: TabularEnv("Boyan"))
    assert auc("Mine-v0", env_args={"features": "tabular"}) == replayed(make("Boyan", features="tabular"))
    with pytest.raises(ValueError, match="gamma"):
        auc("Mine-v0", env_args={"gamma": 0.5})
    register(monkeypatch, "Mine-v0", lambda: Halves(TabularEnv("Boyan")))
    with pytest.raises(ValueError, match="Halves"):
        auc("Mine-v0")


def test_a_subclass_that_changes_a_learner_is_not_run_as_its_parent_in_silence():
    class Cautious(agents.TD):
        def __init__(self, env, alpha):
            super().__init__(env, alpha / 10)

    with pytest.warns(agents.WrapperWarning, match=r"Cautious\.__init__"):
        sweep("boyan", Cautious, **SMALL)


def test_arguments_from_other_libraries(tmp_path):
    given = {"features": torch.eye(13, requires_grad=True), "gamma": torch.tensor(0.5), "max_episode_steps": np.int8(5)}
    table = sweep("boyan", "td", env_args=given, out=tmp_path, **SMALL | {"alpha": torch.tensor([0.5, 0.25])})
    plain = {"features": np.eye(13).tolist(), "gamma": 0.5, "max_episode_steps": 5}
    assert_frame_equal(table, sweep("boyan", "td", env_args=plain, out=tmp_path, **SMALL | {"alpha": [0.5, 0.25]}))
    assert len(load_results(tmp_path).best(alpha=torch.tensor([0.5]), learner=table["learner"])) == 1


def least_squares_by_hand(task, steps):
    """LSTD(0) on run 0's steps."""
    env, size = TabularEnv(task), task.features.shape[1]
    matrices, sums = np.zeros((task.num_predictions, size, size)), np.zeros((task.num_predictions, size))
    (x, info), rng = env.reset(seed=0), np.random.default_rng(0)
    units = np.zeros(size)
    for _ in range(steps):
        interest = info["interest"]
        x_next, _, terminated, _, info = env.step(rng.choice(task.num_actions, p=info["behavior_policy"]))
        units = np.max([units, abs(x), abs(x_next)], axis=0)
        z = np.outer(info["rho"] * interest, x)
        matrices += z[:, :, None] * (x - np.outer(info["discounts"], x_next))[:, None]
        sums += z * info["cumulants"][:, None]
        x, info = env.reset() if terminated else (x_next, info)
    return task.value_error([linalg.solve(*system, units) for system in zip(matrices, sums, strict=True)])


@pytest.mark.parametrize(("steps", "gain"), [(1, 1), (2, 1), (3, 1e15), (300, 1e15), (300, 1e-15)])
def test_least_squares_does_not_depend_on_units(steps, gain):
    """A few steps leave the system underdetermined, so the choice among its solutions counts too."""
    tables = random_tables(0) | {"features": np.vander(np.linspace(0.1, 1, 6), 4)}
    units = np.array([1e8, 1e-8, 1, 1e3])
    scaled = TabularTask(**tables | {"features": tables["features"] * units, "cumulants": tables["cumulants"] * gain})
    row = sweep(scaled, "lstd", lam=0, runs=1, steps=steps, progress=False)
    assert row["final"].item() / gain == pytest.approx(least_squares_by_hand(TabularTask(**tables), steps), rel=1e-7)


def test_least_squares_with_no_solution_is_infinite():
    """Until the episode first ends, A = 0 and b > 0."""
    task = TabularTask([[[1 - 1e-6, 1e-6]]], behavior=[1], targets=[1], cumulants=0.1, discounts=1, features=[[0.3]])
    row = sweep(task, "lstd", lam=0, runs=1, steps=100, progress=False).iloc[0]
    assert (row["final"], row["diverged"]) == (np.inf, 1)


@agents.from_rule
def Normalized(s, t, p):
    delta = t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)
    return s._replace(w=s.w + p.alpha * t.rho * delta / dot(t.x, t.x) * t.x)


@pytest.mark.filterwarnings("error::offpol_agents.study.NumPyFallbackWarning")
@pytest.mark.parametrize("metric", ["value_error", "root_mspbe"])
def test_a_rule_that_ignores_the_units_of_one_hot_features_does_so_in_a_sweep(metric):
    def score(units):
        task = task_of("RandomWalk", features=np.diag(units))
        return sweep(task, Normalized, metric=metric, **SMALL)["auc"].item()

    assert score([1e-8, 1e8, 1, 1e4, 1e-4]) == pytest.approx(score([1.0] * 5), rel=1e-9)


def test_large_initial_weights_do_not_hide_small_features():
    def score(unit):
        tables = random_tables(0) | {"features": unit * np.vander(np.linspace(0.1, 1, 6), 4)}
        task = TabularTask(**tables, initial_weights=np.ones(4) / unit)
        return sweep(task, "td", **SMALL | {"alpha": 0.05 / unit**2})["auc"].item()

    assert score(1e-8) == pytest.approx(score(1), rel=1e-9)
