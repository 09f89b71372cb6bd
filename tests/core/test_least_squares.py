import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from offpol_agents import LSTD, Learner, NoSolutionWarning, SparseVector, run
from offpol_gym import linalg

from helpers.envs import make

ON_POLICY = {"target_probs": 1.0, "behavior_prob": 1.0}


@given(st.integers(0, 1000), st.sampled_from([2, 4, 9]))
def test_no_prediction_depends_on_the_units_of_a_feature(seed, size):
    """With nine features for five states A is singular, and even unseen vectors must agree."""
    rng = np.random.default_rng(seed)
    table, units, states = rng.normal(size=(7, size)), 10 ** rng.uniform(-9, 9, size), rng.integers(5, size=60)
    predictions = []
    for features in (table, table * units):
        learner = Learner(LSTD, lam=0.5)
        for state, next_state in itertools.pairwise(states):
            learner.update(features[state], features[next_state], cumulants=state, discounts=0.7, **ON_POLICY)
        predictions.append(learner.predict(features))
    assert_allclose(*predictions, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("dense_limit", [0, 1000])
@pytest.mark.parametrize("form", [np.asarray, lambda x: x])
@pytest.mark.parametrize("pay", [1e-3, 1.0])
def test_a_loop_that_pays_at_discount_1_has_no_solution(form, dense_limit, pay, monkeypatch):
    """The first prediction pays in state 0, which leads only to itself. The second is discounted, and is fine."""
    monkeypatch.setattr(linalg, "_DENSE_LIMIT", dense_limit)
    learner, (loop, other) = Learner(LSTD), (form(SparseVector([i], 100, 1e-3)) for i in range(2))
    for _ in range(60):
        learner.update(other, None, cumulants=1, discounts=0, terminated=True, **ON_POLICY | {"interest": [1, 1]})
    learner.update(loop, loop, cumulants=pay, discounts=[1, 0.5], truncated=True, **ON_POLICY)
    with pytest.warns(NoSolutionWarning, match="no solution for prediction 0") as caught:
        assert_allclose(learner.predict(loop), [np.nan, 2 * pay])
        assert np.isinf(learner.weights[0]).all()
    learner.update(loop, None, cumulants=0, discounts=0, terminated=True, **ON_POLICY)
    assert len(caught) == 1 and learner.predict(loop)[0] == pytest.approx(pay)


def test_boyans_first_steps_have_no_solution_yet_and_are_quiet():
    for seed in range(5):
        assert np.isfinite(run(LSTD(make("Boyan")), 80, seed)).all()


def test_a_matrix_that_the_quick_svd_gives_up_on(monkeypatch):
    def gives_up(*arguments, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "lstsq", gives_up)
    assert_allclose(linalg.solve(np.ones((2, 2)), np.array([4.0, 4.0])), [2, 2])
