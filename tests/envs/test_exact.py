import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from offpol_gym import TabularTask

from helpers.envs import COLLISION_FEATURES, random_tables, task_of

WEIGHTINGS = ["excursion", "emphatic", "alternative-life"]


# The figures come from an independent implementation: w = 0, then TD and ETD at λ = 0 and 0.9.
@pytest.mark.parametrize(
    ("name", "kwargs", "expected"),
    [
        ("Collision", {"features": COLLISION_FEATURES}, [0.689078, 0.090272, 0.040965, 0.049264, 0.041224]),
        ("FourRooms", {}, [0.722944, 0.207904, 0.060634, 0.065233, 0.059824]),
        ("HighVarianceFourRooms", {}, [0.709065, 0.222971, 0.059249, 0.063747, 0.058243]),
        ("FourRooms", {"num_tilings": 3}, [0.722944, 0.226787, 0.076998, 0.081055, 0.075651]),
    ],
)
def test_fixed_point_errors(name, kwargs, expected):
    task = task_of(name, **kwargs)
    points = [task.fixed_point(lam=lam, weighting=weighting) for weighting in WEIGHTINGS[:2] for lam in (0, 0.9)]
    assert_allclose([task.value_error(w) for w in [0 * points[0], *points]], expected, atol=5e-7, rtol=0)


def test_collision():
    task = task_of("Collision", features=COLLISION_FEATURES)
    assert_allclose(task.behavior_distribution, np.array([2, 4, 6, 8, 8, 4, 2, 1]) / 35)
    assert_allclose(task.true_values, [0.9 ** np.arange(7, -1, -1)])
    errors = [task.value_error(task.fixed_point(lam, "alternative-life")) for lam in (0, 0.9)]
    assert_allclose(errors, [0.044870, 0.042026], atol=5e-7, rtol=0)


def test_classic_values():
    assert_allclose(task_of("RandomWalk").true_values, [np.array([-179, 145, 361, 505, 601]) / 665])
    assert_allclose(task_of("Boyan").fixed_point(), [[-24, -16, -8, 0]], atol=1e-10)
    assert_allclose(task_of("Baird").behavior_distribution, np.full(7, 1 / 7))


def test_baird_is_unstable_unless_emphatic():
    task = task_of("Baird")
    assert not task.is_stable(lam=0, weighting="excursion")
    assert task.is_stable(lam=0, weighting="emphatic")
    x = task.features
    by_hand = np.linalg.eigvals(x.T @ (x - 0.99 * x[6]) / 7)
    assert_allclose(task.eigenvalues()[0], np.sort_complex(by_hand[abs(by_hand) > 1e-12]), atol=1e-12)


def test_dependent_features_do_not_make_a_task_unstable():
    assert task_of("FourRooms").is_stable(weighting="emphatic")


def test_alternative_life_needs_episodes():
    with pytest.raises(ValueError, match="continuing"):
        task_of("FourRooms").fixed_point(weighting="alternative-life")


@given(st.integers(0, 10**6), st.booleans())
def test_true_values_satisfy_the_bellman_equation(seed, episodic):
    tables = random_tables(seed, episodic)
    task = TabularTask(**tables)
    following = np.pad(task.true_values, ((0, 0), (0, int(episodic))))[:, None, None]
    backup = tables["cumulants"] + tables["discounts"] * following
    assert_allclose(np.einsum("ksa,san,ksan->ks", tables["targets"], tables["transitions"], backup), task.true_values)


@given(st.integers(0, 10**6), st.floats(0, 1), st.sampled_from(WEIGHTINGS))
def test_mspbe_and_neu_vanish_at_the_fixed_point(seed, lam, weighting):
    task = TabularTask(**random_tables(seed))
    w = task.fixed_point(lam=lam, weighting=weighting)
    assert task.mspbe(w, lam=lam, weighting=weighting) < 1e-18
    assert task.neu(w, lam=lam, weighting=weighting) < 1e-18
    assert task.value_error(task.best_weights()) <= task.value_error(w) + 1e-12


@given(st.integers(0, 10**6))
def test_mspbe_and_neu_match_their_definitions(seed):
    tables = random_tables(seed, episodic=False)
    task, x, p = TabularTask(**tables), tables["features"], tables["transitions"]
    d = np.linalg.matrix_power(np.einsum("sa,san->sn", tables["behavior"], p), 4096)[0]
    w = np.random.default_rng(seed).normal(size=task.initial_weights.shape)
    v = w @ x.T
    delta = tables["cumulants"] + tables["discounts"] * v[:, None, None] - v[:, :, None, None]
    updates = np.einsum("s,ks,ksa,san,ksan,sj->kj", d, tables["interest"], tables["targets"], p, delta, x)
    inverses = [np.linalg.pinv(x.T * (d * interest) @ x, 1e-11) for interest in tables["interest"]]
    assert task.neu(w) == pytest.approx(np.mean((updates**2).sum(1)))
    assert task.mspbe(w) == pytest.approx(np.mean([u @ c @ u for u, c in zip(updates, inverses, strict=True)]))


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_the_emphatic_weighting_is_always_stable(seed, lam):
    assert TabularTask(**random_tables(seed)).is_stable(lam, "emphatic")


def test_errors_of_lost_weights_are_infinite():
    task = task_of("Collision")
    for bad in (np.nan, np.inf, 1e300):
        assert task.value_error(np.full(6, bad)) == task.mspbe(np.full(6, bad)) == np.inf
    with pytest.raises(ValueError, match=r"w must have shape \(1, 6\)"):
        task.value_error(np.zeros(5))


def test_a_retreat_that_continues_changes_only_the_episodes():
    ends, goes_on = (task_of("Collision", features=COLLISION_FEATURES, retreat=r) for r in ("terminate", "continue"))
    assert_allclose(goes_on.behavior_distribution, np.array([2, 4, 6, 8, 8, 4, 2, 1]) / 35)
    assert_allclose(goes_on.true_values, [0.9 ** np.arange(7, -1, -1)])
    for weighting in WEIGHTINGS:
        assert_allclose(goes_on.fixed_point(0.9, weighting), ends.fixed_point(0.9, weighting))
    # One pass in 16 reaches the wall, so only that share of passes begins an episode.
    shrunk = goes_on.eigenvalues(0, "alternative-life")[0]
    assert_allclose(16 * shrunk, ends.eigenvalues(0, "alternative-life")[0])
    with pytest.raises(ValueError, match="retreat"):
        task_of("Collision", retreat="stop")
