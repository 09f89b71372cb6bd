"""Sparse steps against dense ones, and compiled steps against the rule run on NumPy."""

import copy
import inspect
import pickle
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import offpol_agents as agents
from offpol_agents import GTD, LSTD, TD, TDRC, Learner, SparseVector, SpeedWarning, TileCoder, from_rule
from offpol_agents.core import stepper
from offpol_agents.rules import State, dot
from offpol_agents.vector import VectorLearner
from offpol_agents.wrappers import BASELINES
from offpol_gym import PredictionSet, linalg

from helpers import python
from helpers.envs import mountain_car
from helpers.learners import ONLINE, Branching, arguments, delta

SIZE = 300


@from_rule(shrink=0.5)
def Leaky(s, t, p):
    z = t.gamma * p.lam * t.rho_prev * s.z + t.interest * t.x
    return s._replace(w=s.w + p.alpha * (t.rho * delta(s, t) * z - t.interest * p.shrink * s.w), z=z)


@from_rule(floor=1e-3, cap=0.5)
def AdaGrad(s, t, p):
    step = np.clip(t.rho * np.tanh(delta(s, t)) * t.x, -p.cap, p.cap)
    h = s.h + step**2
    return State(s.w + p.alpha * np.where(h > 0, step / np.sqrt(h + p.floor), -abs(step)), h, *s[2:])


@from_rule
def Averaged(s, t, p):
    """At idle features w moves toward h, which stands still."""
    h = s.h + p.alpha * t.rho * (t.reward - dot(s.h, t.x)) * t.x
    return s._replace(w=s.w + 0.3 * (h - s.w), h=h)


@from_rule
def Momentum(s, t, p):
    h = 0.9 * s.h + t.rho * delta(s, t) * t.x
    return s._replace(w=s.w + p.alpha * h, h=h)


@from_rule
def Shrinking(s, t, p):
    return s._replace(w=s.w + p.alpha * t.rho * delta(s, t) * t.x / (1 + dot(s.w, s.w)))


@from_rule
def Remembering(s, t, p):
    return s._replace(w=s.w + p.alpha * t.rho * (t.reward - dot(s.z_b, t.x)) * t.x, z_b=s.w)


@pytest.fixture
def compile_at_once(monkeypatch):
    monkeypatch.setattr(stepper, "COMPILE_WORK", 0)


def transitions(seed, steps=250, count=2, size=SIZE, ending=0.01):
    """Two streams of drifting features, with repeats, cuts, endings, and predictions of very different scales."""
    rng, found = np.random.default_rng(seed), []
    indices = rng.integers(size, size=(2, 4))
    vectors = [SparseVector(row, size) for row in indices]
    for _ in range(steps):
        stream = int(rng.random() < 0.2)
        indices[stream, rng.integers(4)] = rng.integers(size)
        x, vectors[stream] = vectors[stream], SparseVector(indices[stream], size, rng.uniform(-1, 1, 4))
        numbers = {
            "cumulants": rng.normal(size=count),
            "discounts": np.linspace(0.5, 0.99, count) * (rng.random(count) > 0.02),
            "target_probs": rng.uniform(0.3, 0.7, count) * (rng.random(count) > 0.02),
            "interest": rng.random(count) * np.logspace(0, -9, count),
            "behavior_prob": 0.5,
            "terminated": rng.random() < ending,
            "truncated": rng.random() < ending,
        }
        found.append((x, vectors[stream], numbers | {"stream": stream}))
    return found


def make(learner, trace=0.8, **more):
    return Learner(learner, **arguments(learner, trace, alpha=0.03, psi_0=1.5, psi_max=2.0) | more)


def feed(learner, steps, form=lambda x: x):
    for x, x_next, numbers in steps:
        learner.update(form(x), form(x_next), **numbers)
    return learner


def assert_same(actual, expected, share=1e-6):
    sizes = abs(expected).max(1, keepdims=True)
    assert sizes.all() and (abs(actual - expected) <= share * sizes).all()


@pytest.mark.slow(but=["TD"])
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("learner", [*ONLINE, agents.AutoTD, Leaky, AdaGrad, Averaged])
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32), trace=st.sampled_from([0.8, 0.0, 1.0]))
def test_sparse_weights_equal_dense_ones(learner, seed, trace):
    steps = transitions(seed)
    assert_same(feed(make(learner, trace), steps).weights, feed(make(learner, trace), steps, np.asarray).weights)


@pytest.mark.slow(but=["35-0.8-TD"])
@pytest.mark.parametrize("learner", [*ONLINE, agents.AutoTD, LSTD])
@pytest.mark.parametrize(("count", "trace"), [(1, 0.0), (35, 0.8)])
def test_compiled_steps_equal_the_rule_on_numpy(learner, count, trace, monkeypatch):
    steps = transitions(0, 80, count, size=70)
    expected = feed(make(learner, trace), steps, np.asarray).weights
    monkeypatch.setattr(stepper, "COMPILE_WORK", 0)
    monkeypatch.setattr(stepper.Stepper, "_step_on_numpy", None)
    assert_same(feed(make(learner, trace), steps, np.asarray).weights, expected, 1e-9)
    assert_same(feed(make(learner, trace), steps).weights, expected)


@pytest.mark.parametrize(
    ("learner", "why"),
    [(Momentum, "common factor"), (Shrinking, "dot product"), (Branching, "branches"), (Remembering, "z_b is not 0")],
)
def test_a_rule_that_needs_every_feature_is_right_and_says_so_once(learner, why):
    steps = transitions(1, 60)
    with pytest.warns(SpeedWarning, match=f"every feature.*{why}") as caught:
        weights = feed(make(learner), steps).weights
    assert len(caught) == 1
    assert_array_equal(weights, feed(make(learner), steps, np.asarray).weights)


@pytest.mark.parametrize(("alpha", "shrink"), [(0.5, 1.0), (0.5, 2.0), (0.5, 3.0), (0.01, -30.0)])
def test_a_running_scale_survives_vanishing_zero_sign_changes_and_growth(alpha, shrink):
    """Feature 0 is never active, so its weight is multiplied by 1 − α·shrink on every step."""
    learner = Learner(Leaky, alpha=alpha, shrink=shrink, initial_weights=np.eye(SIZE)[0])
    steps = 80 if shrink < 0 else 700
    for step in range(steps):
        x = SparseVector([1 + step % 7], SIZE)
        learner.update(x, None, cumulants=0, discounts=0, target_probs=1, behavior_prob=1, terminated=True)
    assert learner.predict(SparseVector([0], SIZE))[0] == pytest.approx((1 - alpha * shrink) ** steps, rel=1e-9, abs=0)


def test_a_users_rule_is_called_on_every_step(compile_at_once):
    gain = [1.0]

    @from_rule
    def Tunable(s, t, p):
        return s._replace(w=s.w + gain[0] * t.x)

    learner, x = Learner(Tunable, alpha=1), SparseVector([5], SIZE)
    for gain[0] in (1.0, 2.0, 4.0):
        learner.update(x, x, cumulants=0, discounts=0, target_probs=1, behavior_prob=1)
    assert learner.predict(x) == 7


@pytest.mark.slow(but=["0-TDRC"])
@pytest.mark.parametrize("learner", [agents.HTD, TDRC, agents.AutoTD, Averaged, LSTD])
@pytest.mark.parametrize("first", [0, 30])
def test_every_form_of_vector_can_be_mixed(learner, first, compile_at_once):
    steps, mixed = transitions(2, 150), make(learner)
    forms = [lambda x: sparse.csr_array([np.asarray(x)]), np.asarray, lambda x: sparse.coo_array(np.asarray(x))]
    forms += [lambda x: x, lambda x: sparse.lil_matrix(np.asarray(x))]
    for index, (x, x_next, numbers) in enumerate(steps, first):
        mixed.update(forms[index // 30 % 5](x), forms[(index + 1) // 30 % 5](x_next), **numbers)
    assert_same(mixed.weights, feed(make(learner), steps, np.asarray).weights)


@pytest.mark.slow(but=["6000000-HTD"])
@pytest.mark.parametrize("learner", [TD, agents.HTD, TDRC, agents.AutoTD, Leaky, Averaged])
@pytest.mark.parametrize("work", [0, stepper.COMPILE_WORK])
def test_a_saved_or_copied_learner_continues_exactly(learner, work, tmp_path, monkeypatch):
    monkeypatch.setattr(stepper, "COMPILE_WORK", work)
    steps = transitions(3, 300, ending=0)
    stopped, loaded = feed(make(learner), steps[:170]), make(learner)
    stopped.save(tmp_path / "saved.npz")
    loaded.load(tmp_path / "saved.npz")
    assert_array_equal(np.load(tmp_path / "saved.npz")["weights"], stopped.weights)
    expected = feed(make(learner), steps).weights
    for twin in (loaded, copy.deepcopy(stopped), pickle.loads(pickle.dumps(stopped))):
        assert_array_equal(feed(twin, steps[170:]).weights, expected)


@pytest.mark.slow(but=["1000-0-LSETD"])
@pytest.mark.parametrize("learner", BASELINES)
@pytest.mark.parametrize(("dense_limit", "factor_limit"), [(1000, 0), (0, 1000), (0, 0)])
def test_sparse_least_squares_equals_dense(learner, dense_limit, factor_limit, monkeypatch, tmp_path):
    monkeypatch.setattr(linalg, "_DENSE_LIMIT", dense_limit)
    monkeypatch.setattr(linalg, "_DENSE_FACTOR_LIMIT", factor_limit)
    steps = [(x, y, numbers | {"interest": 1}) for x, y, numbers in transitions(4, 500, size=100, ending=0.1)]
    feed(make(learner, 0.3), steps[:400]).save(tmp_path / "saved.npz")
    loaded = make(learner, 0.3)
    loaded.load(tmp_path / "saved.npz")
    with warnings.catch_warnings(action="ignore", category=agents.ImpossiblePredictionWarning):
        assert_same(feed(loaded, steps[400:]).weights, feed(make(learner, 0.3), steps, np.asarray).weights)


def car(count=2, policy=(0.3, 0.3, 0.4)):
    horde = PredictionSet(count, policy, lambda step: step.next_obs[0], discount=np.linspace(0.8, 0.95, count))
    return mountain_car(horde, max_episode_steps=150)


@pytest.mark.slow
def test_least_squares_on_ten_thousand_tiles_has_the_least_norm(monkeypatch):
    """A deterministic target leaves features that appear only in x′, so A's two null spaces differ."""
    monkeypatch.setattr(linalg, "_DENSE_LIMIT", 0)
    env = LSTD(car(1, [0, 0, 1]), features=TileCoder(car().observation_space, 16, 25))
    tracemalloc.start()
    agents.run(env, 1500)
    weights, peak = env.weights[0], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    matrix, b = env.learner.core.sums.matrices[0], env.learner.core.store.read("h")[:, 0]
    seen = np.unique(matrix.tocoo().col)
    assert_allclose(weights[seen], np.linalg.pinv(matrix[seen][:, seen].toarray(), 1e-11) @ b[seen], atol=1e-7)
    assert np.count_nonzero(weights) <= len(seen) and peak < 8 * 10_000**2 / 10


def test_the_wrappers_and_vector_envs_take_tiles_sparsely():
    tiles = TileCoder(car().observation_space, 8, 30, size=2000)
    given = {"alpha": 0.02, "lam": 0.9}

    def copy_with_learners():
        return GTD(GTD(car(), features=lambda obs: tiles(obs), **given), features=tiles, **given)

    envs = VectorLearner(gym.vector.SyncVectorEnv([copy_with_learners]), GTD, features=tiles, **given)
    envs.reset(seed=0)
    for action in np.random.default_rng(0).integers(3, size=(400, 1)):
        envs.step(action)
    wrapper = envs.unwrapped.envs[0]
    assert wrapper.learner.core.stream(0).sparse and not wrapper.env.learner.core.stream(0).sparse
    assert_same(wrapper.weights, wrapper.env.weights)
    assert_array_equal(envs.weights, wrapper.weights)


@pytest.mark.parametrize("learner", [GTD, TDRC, Leaky])
def test_a_step_allocates_nothing_of_the_features_size(learner):
    size = 10**6
    steps = transitions(5, 600, 1, size, ending=0.05)
    fed = feed(make(learner), steps[:100])
    tracemalloc.start()
    feed(fed, steps[100:]).predict(steps[0][0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 2


def test_traces_are_dropped_and_unused_vectors_never_made():
    """γλ = 0.5 reaches 1e-8 in 27 steps. A feature may wait 24 more to be measured, and 24 to be dropped."""
    learner = Learner(TD, alpha=0.1, lam=1)
    for step in range(250):
        ends = SparseVector([step], SIZE), SparseVector([step + 1], SIZE)
        learner.update(*ends, cumulants=1, discounts=0.5, target_probs=1, behavior_prob=1)
        assert min(step, 27) <= len(learner.core.stream(0).active_set) <= 27 + 2 * 24
    assert list(learner.core.store.tables) == ["w"] and list(learner.core.stream(0).traces) == ["z"]


@pytest.mark.parametrize("work", [0, stepper.COMPILE_WORK])
@pytest.mark.parametrize("learner", [TD, Leaky])
def test_one_prediction_of_many_diverges(learner, work, monkeypatch):
    monkeypatch.setattr(stepper, "COMPILE_WORK", work)
    fed, x = Learner(learner, alpha=0.5), SparseVector([7], SIZE)
    with pytest.warns(agents.DivergenceWarning, match="prediction 33") as caught:
        for _ in range(60):
            interest = 1 + 99 * np.eye(40)[33]
            fed.update(x, x, cumulants=1, discounts=0, target_probs=1, behavior_prob=1, interest=interest)
    settled = 1 if learner is TD else 1 / 1.5
    assert len(caught) == 1 and np.isinf(fed.weights[33]).all()
    assert_allclose(fed.predict(x), np.where(interest > 1, np.nan, settled))


def test_predict_takes_sparse_vectors_and_batches_of_them():
    weights = np.random.default_rng(0).normal(size=(2, SIZE))
    learner = Learner(TD, alpha=0, initial_weights=weights)
    vectors = [x for x, _, _ in transitions(6, 5)]
    feed(learner, transitions(6, 1))
    dense = np.array(vectors)
    for batch in (vectors, tuple(vectors), sparse.csr_array(dense), sparse.coo_matrix(dense), dense):
        assert_allclose(learner.predict(batch), dense @ weights.T)
    for one in (vectors[0], sparse.csr_array(dense[:1]), sparse.csr_array(dense)[0]):
        assert_allclose(learner.predict(one), weights @ dense[0])


def row(indices, values, size=SIZE):
    """SciPy does not check the indices of a row that is built from its parts."""
    return sparse.csr_array((values, indices, [0, len(indices)]), (1, size))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda: SparseVector([SIZE], SIZE), f"index {SIZE} is out of range"),
        (lambda: SparseVector([3, -1], SIZE), "index -1 is out of range"),
        (lambda: SparseVector([1], SIZE + 1), rf"shape \({SIZE},\), got shape \({SIZE + 1},\)"),
        (lambda: SparseVector([1, 2], SIZE, [1, np.nan]), "values must be finite"),
        (lambda: SparseVector([1, 1], SIZE, 1e308), "must be finite"),
        (lambda: SparseVector([1, 2], SIZE, [1]), "one number for each of the 2"),
        (lambda: SparseVector([1.5], SIZE), "whole numbers"),
        (lambda: SparseVector([np.nan], SIZE), "whole numbers"),
        (lambda: SparseVector([[1], [2]], SIZE), "whole numbers"),
        (lambda: SparseVector(np.ones(SIZE, dtype=bool), SIZE), "flatnonzero"),
        (lambda: SparseVector([0], 0), "size must be"),
        (lambda: row([1], [np.inf]), "must be finite"),
        (lambda: row([SIZE + 5], [1.0]), "out of range"),
        (lambda: row([1], [1.0], 5), r"got shape \(5,\)"),
        (lambda: sparse.eye_array(SIZE), "one sparse row"),
    ],
)
def test_a_bad_vector_gets_a_clear_error_and_changes_nothing(bad, message):
    steps = transitions(7, 60)
    learner = feed(make(TDRC), steps[:30])
    x, x_next, numbers = steps[30]
    for attempt in (lambda: learner.update(x, bad(), **numbers), lambda: learner.update(bad(), x_next, **numbers)):
        with pytest.raises(ValueError, match=message):
            attempt()
    assert_array_equal(feed(learner, steps[30:]).weights, feed(make(TDRC), steps).weights)


def test_a_vector_keeps_its_own_read_only_copy():
    indices, values = np.array([4, 1, 4]), np.array([1.0, 2.0, 0.5])
    x = SparseVector(indices, 5, values)
    indices[:], values[:] = 99, np.nan
    assert np.asarray(x).tolist() == [0, 2, 0, 0, 1.5] and np.asarray(SparseVector([], 2)).tolist() == [0, 0]
    for each in (x, pickle.loads(pickle.dumps(x))):
        with pytest.raises(ValueError, match="read-only"):
            each.indices[0] = 99


def horde(steps, count):
    import sys
    import warnings

    from offpol_agents import GTD, Learner, SparseVector

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            learner = Learner(GTD, alpha=0.01, lam=0.9, prediction_names=range(count))
            for step in range(steps):
                x = SparseVector(range(step, step + 64), 1000)
                learner.update(x, x, cumulants=1, discounts=0.9, target_probs=1, behavior_prob=1)
    print([str(warning.message)[-17:] for warning in caught], "llvmlite" in sys.modules, "scipy" in sys.modules)


@pytest.mark.slow(but=["-horde(500, 1)-[] False False"])
@pytest.mark.parametrize(
    ("setup", "call", "expected"),
    [
        ("", "horde(500, 1)", "[] False False"),
        ("", "horde(70, 1000)", "[] True False"),
        ("sys.modules['numba'] = None", "horde(500, 1)", "[] False False"),
        ("sys.modules['numba'] = None", "horde(70, 1000)", "['pip install numba'] False False"),
    ],
)
def test_only_long_work_compiles_or_asks_for_numba(setup, call, expected):
    done = python("-c", f"import sys\n{setup}\n{inspect.getsource(horde)}\n{call}")
    assert done.stdout.strip() == expected, done.stderr
