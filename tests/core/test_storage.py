import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from offpol_agents import ETD, GTD, TD, Learner, run
from offpol_agents.wrappers import LEARNERS

from helpers import DATA, arguments, make, play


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
