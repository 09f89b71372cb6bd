import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import offpol_gym

from helpers import python
from helpers.envs import NAMES, make, play, task_of

every_env = pytest.mark.parametrize("name", NAMES)


def test_every_env_is_tested():
    assert list(offpol_gym.ENV_IDS) == [f"OffPolicy/{name}-v0" for name in NAMES]


@every_env
def test_check_env(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(name).unwrapped)


@every_env
def test_info_contract(name):
    env, rng = make(name), np.random.default_rng(0)
    task = env.unwrapped.task
    _, info = env.reset(seed=0)
    assert set(info) == {"state", "behavior_policy", "target_policies", "interest"}
    for _ in range(300):
        before, action = info, rng.choice(task.num_actions, p=info["behavior_policy"])
        obs, reward, terminated, truncated, info = env.step(action)
        assert (type(reward), type(terminated), truncated, type(info["behavior_prob"])) == (float, bool, False, float)
        assert info["behavior_prob"] == before["behavior_policy"][action]
        assert_array_equal(info["target_probs"], before["target_policies"][:, action])
        assert_allclose(info["rho"] * info["behavior_prob"], info["target_probs"])
        assert reward == info["cumulants"].sum()
        assert all(value.dtype == np.float64 for value in info.values() if isinstance(value, np.ndarray))
        if terminated:
            assert info["state"] == task.num_states
            assert not (obs.any() or info["interest"].any() or info["discounts"].any())
            assert_allclose(info["target_policies"], 1 / task.num_actions)
            _, info = env.reset()
        else:
            assert_array_equal(obs, task.features[info["state"]])


@pytest.mark.slow(but=["Collision"])
@pytest.mark.parametrize("name", ["Collision", "Baird", "Boyan", "RandomWalk"])
def test_visits_match_the_distribution_when_env_and_actions_share_a_seed(name):
    env, counts = make(name), np.zeros(task_of(name).num_states)
    _, info = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(20_000):
        counts[info["state"]] += 1
        _, _, terminated, _, info = env.step(env.action_space.sample(probability=info["behavior_policy"]))
        if terminated:
            _, info = env.reset()
    assert_allclose(counts / counts.sum(), env.unwrapped.task.behavior_distribution, atol=0.015)


@every_env
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(name, clone):
    env = make(name, render_mode="rgb_array")
    info = play(env, env.reset(seed=1)[1], 20, np.random.default_rng(0))
    env.render()
    twin = clone(env)
    assert_equal(play(env, info, 50, np.random.default_rng(1)), play(twin, info, 50, np.random.default_rng(1)))
    assert_array_equal(env.render(), twin.render())


def test_collision_features():
    tables = [task_of("Collision", feature_seed=seed).features for seed in range(30)]
    assert all(len(np.unique(x, axis=0)) == 8 and (x.sum(1) == 3).all() and x.shape == (8, 6) for x in tables)
    assert len({x.tobytes() for x in tables}) == 30
    env = make("Collision")
    assert_array_equal(*(env.reset(seed=seed, options={"state": 5})[0] for seed in (1, 2)))


def test_four_rooms_geometry():
    env = make("FourRooms").unwrapped
    task = env.task
    assert (len(env.cells), env.cells[0], env.cells[5]) == (104, (0, 0), (6, 0))
    assert task.interest.sum(1).tolist() == [26, 26, 26, 26, 31, 31, 21, 21]
    goals = [(5, 1), (1, 5), (1, 5), (5, 8), (5, 8), (8, 4), (8, 4), (5, 1)]
    for k, goal in enumerate(goals):
        for s in np.flatnonzero(task.interest[k]):
            distance = abs(np.subtract(env.cells[s], goal)).sum()  # rooms are convex
            assert task.true_values[k, s] == pytest.approx(0.9 ** (distance - 1))
    env.reset(seed=0)
    assert [env.cells[env.step(action)[4]["state"]] for action in (1, 2, 0, 3)] == [(0, 0), (0, 0), (0, 1), (1, 1)]


def test_largest_ratios():
    assert task_of("HighVarianceFourRooms").rho.max() == 50
    assert task_of("HighVarianceFourRooms", skewed_cells=[(1, 1), (1, 8), (8, 8), (8, 1)]).rho.max() == 100


def test_classic_features():
    assert_array_equal(task_of("RandomWalk", features="inverted").features[1], [0.5, 0, 0.5, 0.5, 0.5])
    assert_allclose(task_of("RandomWalk", features="dependent").features[3], [0, 0.5**0.5, 0.5**0.5])
    assert_array_equal(task_of("Baird").features[[0, 6]], [[2, 0, 0, 0, 0, 0, 0, 1], [0, 0, 0, 0, 0, 0, 1, 2]])
    assert_array_equal(task_of("Boyan").features[5], [0, 0.75, 0.25, 0])


@pytest.mark.parametrize(
    ("name", "kwargs", "message"),
    [
        ("Collision", {"features": np.ones((7, 3))}, r"features must be .* \(8, d\)"),
        ("Collision", {"features": [[1, 2], [3]]}, "features must be a rectangular"),
        ("Collision", {"features": np.full((8, 2), np.nan)}, "features must be finite"),
        ("Collision", {"features": "tiles"}, "features must be"),
        ("Collision", {"gamma": 1.5}, r"gamma must be a number in \[0, 1\]"),
        ("Collision", {"feature_seed": -1}, "feature_seed"),
        ("Collision", {"num_tilings": 2}, "no argument 'num_tilings'"),
        ("FourRooms", {"num_tilings": 0}, "num_tilings"),
        ("FourRooms", {"prediction": 8}, "prediction must be an integer from 0 to 7"),
        ("HighVarianceFourRooms", {"skewed_cells": [(5, 0)]}, "skewed_cells .* wall"),
        ("HighVarianceFourRooms", {"skewed_cells": (2, 2)}, "skewed_cells must be a list"),
    ],
)
def test_bad_arguments(name, kwargs, message):
    with pytest.raises(ValueError, match=message):
        make(name, **kwargs)


def test_bad_calls():
    env = make("Collision").unwrapped
    for options in ({"state": 8}, {"stat": 1}):
        with pytest.raises(ValueError, match="options"):
            env.reset(options=options)
    env.reset()
    for action in (-1, 2, 0.5, None):
        with pytest.raises(ValueError, match="action must be an integer from 0 to 1"):
            env.step(action)
    assert env.step(1)[2]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_imports_are_light_and_the_prefixed_id_needs_none():
    code = """
import sys, gymnasium
gymnasium.make("offpol_gym:OffPolicy/Collision-v0")
assert "offpol_agents" not in sys.modules
import offpol_agents, offpol_agents.vector
print(sorted({"pygame", "numba", "pandas", "matplotlib", "torch", "PIL"} & set(sys.modules)))
"""
    assert python("-c", code).stdout == "[]\n"
