"""Exact solutions don't depend on the units of a feature or of a cumulant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from offpol_gym import TabularTask

from helpers.envs import NAMES, random_tables, task_of


def factors(seed, count):
    return 10.0 ** np.random.default_rng(seed).permutation(np.linspace(-8, 8, count))


def assert_same_solutions(task, scaled, units, gain=1.0):
    w = np.random.default_rng(0).normal(size=task.initial_weights.shape)
    assert_allclose(scaled.best_weights() * units / gain, task.best_weights(), atol=1e-8)
    for options in ((0, "excursion"), (0.5, "emphatic")):
        assert_allclose(scaled.fixed_point(*options) * units / gain, task.fixed_point(*options), atol=1e-8)
        assert scaled.root_mspbe(gain * w / units, *options) / gain == pytest.approx(task.root_mspbe(w, *options))
        assert list(map(len, scaled.eigenvalues(*options))) == list(map(len, task.eigenvalues(*options)))


@pytest.mark.parametrize("name", NAMES)
def test_built_in_tasks(name):
    task = task_of(name)
    units = factors(0, task.features.shape[1])
    scaled = task.with_features(task.features * units)
    assert_same_solutions(task, scaled, units)
    assert scaled.is_stable(weighting="emphatic")  # A is positive definite, in any units


@pytest.mark.parametrize("seed", range(12))
def test_random_tasks(seed):
    tables, gain = random_tables(seed), 1e12 if seed % 2 else 1e-12
    units = factors(seed, tables["features"].shape[1])
    scaled = TabularTask(**tables | {"features": tables["features"] * units, "cumulants": tables["cumulants"] * gain})
    assert_same_solutions(TabularTask(**tables), scaled, units, gain)
    assert scaled.is_stable(weighting="emphatic")


def test_small_eigenvalues_are_accurate():
    """Boyan's chain with one-hot features has a triangular A, whose diagonal is d(s) times the squared unit."""
    units = factors(1, 13)
    task = task_of("Boyan", features=np.diag(units))
    assert_allclose(task.eigenvalues()[0], np.sort(task.behavior_distribution * units**2), rtol=1e-9)


@pytest.mark.parametrize("states", [13, 100])
def test_an_on_policy_ring_is_stable_in_any_units(states):
    """A = U(I - γP)U / S is positive definite, and its determinant is (1 - γ^S) det(U)² / S^S."""
    units, ring = factors(2, states), np.roll(np.eye(states), 1, axis=1)[:, None]
    task = TabularTask(ring, behavior=[1], targets=[1], cumulants=1, discounts=0.99, features=np.diag(units))
    expected = np.log(1 - 0.99**states) + 2 * np.log(units).sum() - states * np.log(states)
    assert task.is_stable() and np.log(task.eigenvalues()[0]).sum() == pytest.approx(expected, abs=1e-8)


def test_a_large_repeated_feature_does_not_hide_a_small_one():
    """At discount 0, A = C. In the repeat's direction it is [[2a², √2 ab], [√2 ab, 2b²]] / 2, of determinant a²b²/2."""
    a, b = 1e8, 1e-8
    uniform = np.full((2, 1, 2), 0.5)
    task = TabularTask(uniform, behavior=[1], targets=[1], cumulants=1, discounts=0, features=[[a, b, a], [0, b, 0]])
    assert_allclose(task.eigenvalues()[0], [b**2 / 2, a**2], rtol=1e-9)


def test_stability_is_that_of_td_on_the_features_as_given():
    """With its shared feature made tiny, Baird's task is all but tabular, and TD really does converge."""
    task = task_of("Baird")
    for unit in (1e-8, 1e8):
        assert not task.with_features(task.features * unit).is_stable()
    assert task.with_features(task.features * ([1] * 7 + [1e-8])).is_stable()


@pytest.mark.parametrize("unit", [1e-8, 0.3, 1, 7, 1e8])
@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_no_fixed_point(unit, gain):
    """With features 1 and 2 and a target that goes to the second, 2A = (1 - 2γ) + 2(2 - 2γ), which is 0 at γ = 5/6."""

    def task(gamma):
        moves, features = [[[1, 0], [0, 1]]] * 2, [[unit], [2 * unit]]
        return TabularTask(
            moves, behavior=[0.5, 0.5], targets=[0, 1], cumulants=gain, discounts=gamma, features=features
        )

    with pytest.raises(ValueError, match="no solution"):
        task(5 / 6).fixed_point()
    assert not task(5 / 6).is_stable() and task(5 / 6).eigenvalues()[0] == 0
    assert task(0.8).is_stable() and not task(0.9).is_stable()
    assert task(0.8).fixed_point().item() * unit / gain == pytest.approx(3 / (5 - 6 * 0.8))
