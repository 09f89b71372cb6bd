import inspect
import math
import pickle
import runpy
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from offpol_agents import ETD, Learner, from_rule, run
from offpol_agents.rules import dot
from offpol_agents.study import NumPyFallbackWarning, sweep

from helpers import ROOT
from helpers.envs import make
from helpers.learners import Branching, delta

TrueOnlineETD = runpy.run_path(str(ROOT / "examples" / "own_rule.py"))["TrueOnlineETD"]


@from_rule(floor=1e-3)
def AdaGradTD(s, t, p):
    """Works feature by feature, so it must not be run in another basis."""
    step = t.rho * np.clip(delta(s, t), -0.5, 0.5) * t.x
    h = s.h + step**2
    return s._replace(w=s.w + p.alpha * np.where(h > 0, step / np.sqrt(h + p.floor), -abs(step)), h=h)


@from_rule(shrink=0.1)
def Leaky(s, t, p):
    """Changes w outside its region and keeps a trace past γ = 0, so no step may be skipped."""
    z = p.lam * s.z + t.x
    return s._replace(w=s.w + p.alpha * (t.rho * delta(s, t) * z - p.shrink * s.w), z=z)


@from_rule
def Residual(s, t, p):
    """Moves w along x′ even when leaving its region."""
    return s._replace(w=s.w + p.alpha * t.rho * delta(s, t) * (t.x - 0.5 * t.x_next))


@from_rule
def Normalized(s, t, p):
    """Runs on a batch without complaint, but would take the norm of all rows together."""
    z = t.gamma * p.lam * s.z + t.x
    return s._replace(w=s.w + p.alpha * t.rho * delta(s, t) * z / np.linalg.norm(z), z=z)


@from_rule
def Squashed(s, t, p):
    return s._replace(w=s.w + p.alpha * t.rho * math.tanh(delta(s, t)) * t.x)


@from_rule
def Smooth(s, t, p):
    return s._replace(w=s.w + p.alpha * t.rho * np.tanh(delta(s, t)) * t.x)


def assert_agree(learner, name):
    row = sweep(name, [learner], alpha=[2**-7, 2**-6], lam=0.5, runs=2, steps=500, progress=False).iloc[1]
    envs = [make(name, **{"feature_seed": seed} if name == "Collision" else {}) for seed in range(2)]
    errors = [run(learner(env, alpha=2**-6, lam=0.5), 500, seed) for seed, env in enumerate(envs)]
    assert row["auc"] == pytest.approx(np.mean(errors), rel=1e-10)
    assert errors[0][-1] != errors[0][0]


@pytest.mark.slow(but=["AdaGradTD-FourRooms"])
@pytest.mark.parametrize("name", ["Collision", "FourRooms"])
@pytest.mark.parametrize("learner", [TrueOnlineETD, AdaGradTD, Leaky, Residual])
def test_own_rules_compile_and_agree(learner, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", NumPyFallbackWarning)
        assert_agree(learner, name)


@pytest.mark.slow(but=["Squashed-math module-Collision"])
@pytest.mark.parametrize("name", ["Collision", "FourRooms"])
@pytest.mark.parametrize(
    ("learner", "why"), [(Branching, "branches"), (Normalized, "norm"), (Squashed, "math module"), (Smooth, "tanh")]
)
def test_a_rule_that_cannot_be_compiled_runs_and_says_why(learner, why, name):
    with pytest.warns(NumPyFallbackWarning, match=f"{learner.__name__} runs on NumPy.*{why}"):
        assert_agree(learner, name)


def test_predictions_stay_apart_under_a_rule_written_for_one():
    learner = Learner(Normalized, alpha=1)
    learner.update([3, 4], [0, 0], cumulants=[1, 2], discounts=0, target_probs=1, behavior_prob=1)
    assert_allclose(learner.weights, [[0.6, 0.8], [1.2, 1.6]])


def test_a_branch_that_is_seldom_taken_still_sees_one_row():
    @from_rule
    def Clipped(s, t, p):
        step = t.reward * t.x
        if np.linalg.norm(step) > 50:
            step = 50 * step / np.linalg.norm(step)
        return s._replace(w=s.w + p.alpha * step)

    learner = Learner(Clipped, alpha=1)
    learner.update([3, 4], [0, 0], cumulants=[1, 100], discounts=0, target_probs=1, behavior_prob=1)
    assert_allclose(learner.weights, [[3, 4], [30, 40]])


def test_hidden_state_is_not_compiled_in():
    calls = []

    @from_rule
    def Counting(s, t, p):
        calls.append(1)
        return s._replace(w=s.w + p.alpha * t.x / len(calls))

    with pytest.warns(NumPyFallbackWarning, match="hidden state"):
        sweep("boyan", [Counting], alpha=1, lam=0, runs=1, steps=10, progress=False)


def test_the_example_is_etd_at_0():
    inner = ETD(make("FourRooms"), alpha=2**-8)
    run(outer := TrueOnlineETD(inner, alpha=2**-8), 1000)
    assert_allclose(outer.weights, inner.weights, atol=1e-12)


def test_the_example_is_exactly_online_monte_carlo_at_1():
    rng, learner, w = np.random.default_rng(0), Learner(TrueOnlineETD, alpha=0.1, lam=1), np.zeros(3)
    x, rewards = rng.normal(size=(7, 3)), rng.normal(size=6)
    for t in range(6):
        step = {"cumulants": rewards[t], "discounts": 0.9, "target_probs": 1, "behavior_prob": 1}
        learner.update(x[t], x[t + 1], **step, terminated=t == 5)
        w += 0.1 * (rewards[t:] @ 0.9 ** np.arange(6 - t) - w @ x[t]) * x[t]
    assert_allclose(learner.weights[0], w)


def test_an_own_learner_is_like_the_others():
    assert list(inspect.signature(Leaky.__init__).parameters)[1:5] == ["env", "alpha", "lam", "shrink"]
    env = Leaky(make("Collision"), 0.01, shrink=0.2)
    run(env, 300)
    assert_array_equal(pickle.loads(pickle.dumps(env)).weights, env.weights)
    with pytest.raises(ValueError, match="no parameter 'correction'"):
        Leaky(make("Collision"), 0.01, correction="partial")
    with pytest.raises(ValueError, match="not known"):
        env.fixed_point()


@pytest.mark.parametrize(
    ("rule", "message"),
    [(lambda s, t, p: s.w, "must return a State"), (lambda s, t, p: s._replace(w=dot(s.w, t.x)), "w must be a vector")],
)
def test_a_malformed_rule_is_refused_when_defined(rule, message):
    with pytest.raises(ValueError, match=message):
        from_rule(rule)


@from_rule(state={"mean": "vector", "square": "vector", "power": "number", "square_power": "number"})
def Adam(s, t, p):
    step = t.rho * delta(s, t) * t.x
    mean, square = 0.9 * s.mean + 0.1 * step, 0.999 * s.square + 0.001 * step**2
    power, square_power = 0.9 * s.power + 0.1, 0.999 * s.square_power + 0.001  # 1 − βᵗ
    w = s.w + p.alpha * (mean / power) / (np.sqrt(square / square_power) + 1e-8)
    return s._replace(w=w, mean=mean, square=square, power=power, square_power=square_power)


EVERY_KIND = {"start": "weights", "total": "vector", "count": "number", "path": "trace", "age": "episode number"}


def every_kind(s, t, p):
    s = s._replace(total=s.total + t.x, count=s.count + 1, path=s.path + t.x, age=s.age + 1)
    return s._replace(w=s.start + p.alpha * (s.total / s.count + 10 * s.path / s.age))


def test_adam_moves_by_its_step_size_under_a_steady_sign():
    learner = Learner(Adam, alpha=1e-6)
    for _ in range(5):
        learner.update([3, -1], None, cumulants=7, discounts=0, target_probs=1, behavior_prob=1, terminated=True)
    assert_allclose(learner.weights, [[5e-6, -5e-6]], rtol=1e-5)


@pytest.mark.parametrize("branches", [False, True])
def test_each_kind_of_declared_field_starts_lasts_and_is_saved_as_it_should(branches, tmp_path):
    def rule(s, t, p):
        return every_kind(s, t, p) if not branches or t.b > 0 else s

    learner_class, numbers = from_rule(rule, state=EVERY_KIND), {"target_probs": 1, "behavior_prob": 1}
    learner = Learner(learner_class, alpha=1, initial_weights=[100, 200])
    learner.update([1, 0], [0, 1], cumulants=0, discounts=1, truncated=True, **numbers)
    learner.update([0, 1], [0, 1], cumulants=0, discounts=1, **numbers)
    learner.save(tmp_path / "saved.npz")
    (loaded := Learner(learner_class, alpha=1)).load(tmp_path / "saved.npz")
    loaded.update([2, 2], [0, 1], cumulants=0, discounts=1, **numbers)
    assert_allclose(loaded.weights, [[100 + 1 + 10, 200 + 1 + 15]])


@pytest.mark.filterwarnings("error", "ignore::offpol_agents.ImpossiblePredictionWarning")
@pytest.mark.parametrize("name", ["Collision", "FourRooms"])
@pytest.mark.parametrize("learner", [Adam, from_rule(every_kind, state=EVERY_KIND)])
def test_declared_fields_compile_and_agree(learner, name):
    assert_agree(learner, name)


def test_declared_fields_on_numpy():
    @from_rule(state=EVERY_KIND)
    def Squashing(s, t, p):
        return every_kind(s, t._replace(x=np.tanh(t.x)), p)

    with pytest.warns(NumPyFallbackWarning):
        assert_agree(Squashing, "Collision")


def test_a_rule_with_no_step_size():
    @from_rule(alpha=None, state={"visits": "vector"})
    def Mean(s, t, p):
        visits = s.visits + t.x
        return s._replace(w=s.w + delta(s, t) * t.x / np.maximum(visits, 1), visits=visits)

    run(env := Mean(make("Boyan", features="tabular", gamma=0)), 100)
    assert env.weights.tolist() == [[-3] * 11 + [-2, 0]]


@pytest.mark.parametrize("state", [{"w": "vector"}, {"_m": "vector"}, {"a b": "number"}, {"m": "matrix"}])
def test_a_bad_declaration(state):
    with pytest.raises(ValueError, match=repr(next(iter(state)))):
        from_rule(lambda s, t, p: s, state=state)
