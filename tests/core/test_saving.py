import functools
import json
import operator
import os
import re
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from offpol_agents import ETD, GTD, LSTD, TD, TDRC, Learner, SparseVector, TileCoder, run, signals
from offpol_agents.wrappers import LEARNERS
from offpol_gym import PredictionSet, PredictionWrapper

import released
from helpers import DATA
from helpers.envs import make, play
from helpers.learners import arguments


@pytest.mark.parametrize("learner", LEARNERS)
def test_saved_loaded_and_continued_equals_never_stopped(learner, tmp_path):
    given = arguments(learner, 0.9, alpha=lambda step: 0.02 / (1 + step / 100))
    whole = learner(make("RandomWalk", features="dependent"), **given)
    info = play(whole, whole.reset(seed=0)[1], 100, np.random.default_rng(0))
    while "rho" not in info:  # stop in mid-episode, where traces matter
        info = play(whole, info, 1, np.random.default_rng(0))
    whole.save(tmp_path / "saved.npz")
    resumed = learner(whole, **given)
    resumed.load(tmp_path / "saved.npz")
    play(resumed, info, 100, np.random.default_rng(1))
    assert_array_equal(resumed.weights, whole.weights)
    assert resumed.learner.steps == whole.learner.steps


def test_loading_after_a_reset_goes_on_from_the_envs_real_state(tmp_path):
    old, new = (TD(make("Collision", features="tabular"), alpha=0.5, lam=1) for _ in range(2))
    old.reset(options={"state": 0})
    old.step(0)
    old.save(tmp_path / "saved.npz")
    new.reset(options={"state": 7})
    new.load(tmp_path / "saved.npz")
    new.step(0)
    assert new.weights.tolist() == [[0, 0, 0, 0, 0, 0, 0, 1]]  # α ρ δ = 0.5 · 2 · 1


def test_format_1_still_opens():
    """The sample is ETD(0.5) with α = 1 after two steps that pay nothing; test_rules.py works out the third."""
    learner = Learner(ETD, alpha=1, lam=0.5)
    learner.load(DATA / "learner-v1.npz")
    learner.update([0, 0, 1], [1, 0, 0], cumulants=1, discounts=0.1, target_probs=0.5, behavior_prob=0.5)
    assert_allclose(learner.weights, [[0.05, 0.1125, 1.1625]])


@pytest.fixture
def saved(tmp_path):
    env = GTD(make("Collision"), alpha=0.05)
    run(env, 300)
    env.save(tmp_path / "saved.npz")
    return tmp_path / "saved.npz"


def rewrite(path, **changes):
    with np.load(path, allow_pickle=False) as file:
        arrays = {**file, **changes}
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: rewrite(path, format_version=3), "format version 3.*upgrade"),
        (lambda path: rewrite(path, h=None), "damaged.*'h'"),
        (lambda path: rewrite(path, h=np.zeros(3)), "damaged.*'h'"),
        (lambda path: rewrite(path, h=np.array([{}])), "damaged"),
        (lambda path: np.savez(path, other=1), "not a saved learner"),
        (lambda path: TD(make("Collision"), 0.1).save(path), "saved by TD, and this learner is GTD"),
        (lambda path: GTD(make("FourRooms"), 0.1).save(path), r"shape \(8, 16\)"),
        (lambda path: GTD(make("Collision", feature_seed=1), 0.1).save(path), "other features"),
    ],
)
def test_a_bad_file_changes_nothing(saved, spoil, message):
    spoil(saved)
    inner = GTD(make("Collision"), alpha=0.02)
    env = GTD(inner, alpha=0.02)
    info = play(env, env.reset(seed=0)[1], 300, np.random.default_rng(0))
    with pytest.raises(ValueError, match=message):
        env.load(saved)
    play(env, info, 100, np.random.default_rng(1))
    assert_array_equal(env.weights, inner.weights)


def test_the_files_parameters_win_with_a_warning(saved):
    env = GTD(make("Collision"), alpha=0.5)
    with pytest.warns(UserWarning, match="alpha is 0.05 in the file and 0.5 here"):
        env.load(saved)
    assert env.learner.params["alpha"] == 0.05


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*saved\.npz"):
        GTD(make("Collision"), 0.1).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.filterwarnings("ignore::offpol_agents.DivergenceWarning")
def test_divergence_is_saved(tmp_path):
    env, other = TD(make("Collision"), 50), TD(make("Collision"), 50)
    run(env, 2000)
    env.save(tmp_path / "saved")
    other.load(tmp_path / "saved")
    assert other.diverged and other.value_error() == np.inf


def sparse_step(learner, step, reward):
    ends = SparseVector([step], 100), SparseVector([step + 1], 100)
    learner.update(*ends, cumulants=reward, discounts=0.5, target_probs=1, behavior_prob=1)


def test_format_2_still_opens():
    """The sample is TDRC(1) with α = 0.5 after steps from feature 0, which paid 1, and from feature 1, which paid 0.

    So w = (0.5, 0), z = (0.5, 1), and h₀ = 0.5 · 0.5 lies under a running scale. The third step has δ = 1.
    """
    learner = Learner(TDRC, alpha=0.5, lam=1)
    learner.load(DATA / "learner-v2.npz")
    sparse_step(learner, 2, 1)
    assert_allclose(learner.weights[0, :4], [0.5 + 0.125, 0.25, 0.5, 0])
    assert_allclose(learner.core.store.read("h")[:3, 0], [0.125 + 0.125, 0.25, 0.5])


def tiled(learner):
    env = PredictionWrapper(gym.make("MountainCar-v0"), [PredictionSet(2, [0.3, 0.3, 0.4])])
    return learner(env, **arguments(learner), features=TileCoder(env.observation_space, 2, 6))


SAMPLES = {
    "dense": lambda: GTD(make("Collision"), 0.05, 0.5),
    "sparse": lambda: tiled(TDRC),
    "least squares": lambda: tiled(LSTD),
}


def continued(make_learner, path):
    env = make_learner()
    env.load(path)
    if position := env.learner.core.problem.positions.get(0):
        numbers = {"cumulants": 1, "discounts": 0.9, "target_probs": 1, "interest": 1}
        step_signals = signals.from_probabilities(numbers, 1.0, False, len(env.weights), None)
        env.learner.core.learn(0, position.x, position.x, step_signals)
    return env.weights, env.learner.steps, env.learner.params


@pytest.mark.parametrize("name", [*SAMPLES, "version 1"])
def test_a_flipped_bit_or_a_cut_gives_the_same_numbers_or_an_error(name, tmp_path):
    path, make_learner = tmp_path / "saved.npz", SAMPLES.get(name, released.learners()["HTD-collision"])
    if name in SAMPLES:
        run(env := make_learner(), 43)
        env.save(path)
    else:
        path.write_bytes((DATA / "release-0.1" / "HTD-collision.npz").read_bytes())
    good, expected, rng = path.read_bytes(), continued(make_learner, path), np.random.default_rng(0)
    headers = [found.start() for found in re.finditer(rb"PK\x01\x02|PK\x03\x04|PK\x05\x06|\x93NUMPY", good)]
    places = np.concatenate([rng.choice(headers, 120) + rng.integers(60, size=120), rng.integers(len(good), size=40)])
    for trial, place in enumerate(places % len(good)):
        bad = bytearray(good if trial % 10 else good[:place])
        if trial % 10:
            bad[place] ^= 1 << rng.integers(8)
        path.write_bytes(bad)
        try:
            assert_equal(continued(make_learner, path), expected)
        except ValueError as error:
            assert "saved.npz" in str(error)


def paths_in(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in list(value if isinstance(value, dict) else range(len(value)))[:20]:
            yield from paths_in(value[key], (*path, key))


@pytest.mark.filterwarnings("ignore:.* in the file and")
@pytest.mark.parametrize("name", ["sparse", "least squares"])
def test_a_foreign_header_never_gives_another_kind_of_error(name, tmp_path):
    run(env := SAMPLES[name](), 43)
    env.save(path := tmp_path / "saved.npz")
    text, rng = str(np.load(path)["header"]), np.random.default_rng(0)
    for *parents, key in list(paths_in(json.loads(text)))[1:]:
        header = json.loads(text)
        functools.reduce(operator.getitem, parents, header)[key] = [None, -1, "x", [], 10**30][rng.integers(5)]
        rewrite(path, header=json.dumps(header))
        try:
            continued(SAMPLES[name], path)
        except ValueError as error:
            assert "saved.npz" in str(error)


@pytest.mark.parametrize("active_set", [[0, 0, 1], [0, 1, 10**6], [0, 1, -5], [0.5, 1, 2]])
def test_indices_in_a_file_are_checked_before_any_kernel_sees_them(active_set, tmp_path):
    path = tmp_path / "saved.npz"
    path.write_bytes((DATA / "learner-v2.npz").read_bytes())
    rewrite(path, held_0=np.concatenate([np.load(path)["held_0"][3:], active_set]))
    with pytest.raises(ValueError, match="damaged"):
        Learner(TDRC, alpha=0.5, lam=1).load(path)


@pytest.mark.parametrize("array", ["weights", "h", "features", "x_0", "header", "format_version"])
@pytest.mark.parametrize("shaped", [True, False])
def test_nothing_large_is_unpacked_from_a_file_that_does_not_fit(array, shaped, tmp_path):
    run(env := SAMPLES["dense"](), 300)
    env.save(path := tmp_path / "saved.npz")
    large = " " * 10**7 if array == "header" else np.zeros((1, 5 * 10**6))
    np.savez_compressed(path, **{**np.load(path), array: large})
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"saved\.npz"):
        (env if shaped else Learner(GTD, alpha=0.05, lam=0.5)).load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


def test_weights_of_another_tile_coder_of_the_same_size_are_refused(tmp_path):
    run(env := tiled(TD), 10)
    env.save(tmp_path / "saved.npz")
    other = TileCoder(env.observation_space, 2, 6, bounds={0: (-1, 0)})
    with pytest.raises(ValueError, match="other features"):
        TD(env.env, **arguments(TD), features=other).load(tmp_path / "saved.npz")


def test_features_in_small_units_are_still_told_apart(tmp_path):
    TD(make("Boyan", features=1e-14 * np.eye(13)), 0.1).save(tmp_path / "saved.npz")
    with pytest.raises(ValueError, match="other features"):
        TD(make("Boyan", features=1e-14 * np.eye(13)[::-1]), 0.1).load(tmp_path / "saved.npz")
