import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression, Ridge

import offpol_agents as agents
from benchmarks.accuracy import trust
from benchmarks.problems import control
from offpol_agents import Learner, Log, TileCoder, evaluate, read_log, record
from offpol_agents.wrappers import LEARNERS
from offpol_gym import Prediction, PredictionSet, PredictionWrapper, task_from_toy_text

from helpers.envs import LAKE_TARGET, make, task_of
from helpers.learners import arguments


@pytest.fixture(scope="module")
def lake():
    task = task_from_toy_text("FrozenLake-v1", LAKE_TARGET)
    return task, trust.simulate(task, 100_000, 100, 0)


@pytest.mark.slow
def test_with_plenty_of_data_it_is_trusted_and_covers_without_padding():
    names = ("boyan", "collision")
    found = trust.Tally(*np.array([trust.tally(trust.PLENTY[n], 50, n == "boyan") for n in names]).T)
    assert found.trusted.min() >= 0.9 and found.covered.mean() >= 0.92 and found.width.max() < 1.3


@pytest.mark.slow(but=["lake, 300 steps"])
@pytest.mark.parametrize("name", ["lake, 300 steps", "lake, guided, 1,000", "cliff, 3,000 steps", "mdp, 400 steps"])
def test_with_too_little_it_is_seldom_trusted_and_wrong(name):
    assert trust.tally(trust.SCARCE[name], 50, True).trusted_and_wrong <= 0.1


def test_one_step_episodes_give_students_interval():
    """Student's quantile for thousands of degrees of freedom is 2.58 at 99%."""
    rewards, zeros = np.random.default_rng(0).normal(3, 2, 4000), np.zeros(4000, dtype=int)
    result = evaluate(Log(zeros, zeros, rewards, zeros, zeros + 1, zeros), Prediction("p", [1]), confidence=0.99)
    assert result.value[0] == pytest.approx(rewards.mean()) and result.reasons == [[]]
    assert (result.high - result.low)[0] / 2 == pytest.approx(2.58 * rewards.std() / 4000**0.5, rel=0.01)


@pytest.mark.slow
def test_cumulants_discounts_at_and_predict(lake):
    task, columns = lake
    log = Log(*columns[:6], info={"toll": 2.0 * columns[2]})
    tolls = PredictionSet(["a", "b"], LAKE_TARGET, lambda step: step.info["toll"], discount=[0.9, 0])
    ends = Prediction("ends", LAKE_TARGET, lambda step: step.terminated, discount=lambda step: 1)
    result = evaluate(log, [tolls, ends], at=[10, 14])
    exact = [task.true_values[0, [10, 14]].sum(), (0.4 + 0.4 + 0.1) / 3, 1]
    assert result.trusted.all() and (result.low <= exact).all() and (exact <= result.high).all()
    assert_allclose(result.predict([10, 14]).mean(0), result.value)
    assert np.isnan(result.predict(5)).all()  # a hole, from which no step is taken
    assert "never reaches" in evaluate(log, ends, at=5).reasons[0][0]


def test_interest_weighs_the_fit():
    """One feature serves two states that pay 0 and 1, so its value is their mean under the interest."""
    states, zeros = np.arange(1000) % 2, np.zeros(1000, dtype=int)
    prediction = Prediction("p", [1], interest=lambda state: 1 + 2 * state)
    result = evaluate(Log(states, zeros, states, zeros, zeros + 1, zeros), prediction, features=lambda state: [1])
    assert result.value[0] == pytest.approx(0.75) and "Use other features" in result.reasons[0][-1]


@pytest.mark.slow(but=["1"])
@pytest.mark.parametrize("probabilities", [0, 1])
def test_good_features_are_trusted_in_any_units_and_poor_ones_are_not(lake, probabilities):
    task, columns = lake
    log, prediction = Log(*columns[: 6 + probabilities]), Prediction("p", LAKE_TARGET)
    plain, scaled = (
        evaluate(log, prediction, table.__getitem__) for table in (np.eye(16), np.diag(np.logspace(-8, 8, 16)))
    )
    assert plain.trusted[0] and plain.low[0] < task.true_values[0, 0] < plain.high[0]
    assert_allclose(scaled.value, plain.value, rtol=1e-6)
    assert not evaluate(log, prediction, lambda state: [1.0], at=14).trusted[0]


def test_wrong_probabilities_and_a_missing_action_are_named(lake):
    *columns, _ = lake[1]
    wrong = np.array([0.02, 0.4, 0.4, 0.18])[columns[1]]
    assert "Check them" in evaluate(Log(*columns, wrong), Prediction("p", LAKE_TARGET), at=14).reasons[0][0]
    log = record(gym.make("FrozenLake-v1"), 3000, behavior=[0.4, 0, 0.3, 0.3])
    result = evaluate(log, Prediction("p", LAKE_TARGET))
    assert not result.trusted[0] and "action 1 in state 0, seen 0 times" in result.reasons[0][0]


def test_a_loop_that_never_ends_is_not_trusted():
    log = record(gym.make("CliffWalking-v1"), 2000)
    assert "never ends" in evaluate(log, Prediction("left", [0, 0, 0, 1], discount=1)).reasons[0][0]


def test_a_difference_cancels_the_luck_that_its_two_sides_share(lake):
    task, columns = lake
    near = [0.1, 0.39, 0.41, 0.1]
    result = evaluate(Log(*columns), [Prediction("a", LAKE_TARGET), Prediction("b", near)])
    exact = task.true_values[0, 0] - task_from_toy_text("FrozenLake-v1", near).true_values[0, 0]
    _, low, high, trusted = result.difference("a", "b")
    assert trusted and low < exact < high and high - low < (result.high - result.low)[0] / 2


def test_vectors_that_recur_are_states():
    task = task_of("Collision")
    result = evaluate(record(make("Collision"), 3000), Prediction("p", [1, 0]), at=task.features[2])
    assert result.trusted[0] and result.value[0] == pytest.approx(0.9**5)
    assert_allclose(result.predict(task.features)[:, 0], task.true_values[0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("behavior", "trusted"), [(0.3, True), (1.0, False)])
def test_mountain_car_is_right_near_the_target_and_flagged_far_from_it(behavior, trusted):
    log = record(control.env_of("pump"), 20_000, behavior=control.policy("pump", behavior))
    result = evaluate(log, Prediction("$return", control.policy("pump", 0), discount=0.99))
    assert result.trusted[0] == trusted == (result.reasons == [[]]) and ("yes" in repr(result)) == trusted
    if trusted:
        assert result.value[0] == pytest.approx(control.returns("pump", 0, 0.99, [None] * 50).mean(), rel=0.05)
    assert result.plot(Figure().subplots()).get_title("left").endswith("not trusted") != trusted


@pytest.mark.slow
def test_a_cluster_gives_the_same_answer(tmp_path):
    from distributed import Client, LocalCluster

    env = agents.LogWrapper(gym.make("CartPole-v1"), tmp_path, behavior=[0.5, 0.5], batch=700)
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(2, size=3000):
        if any(env.step(action)[2:4]):
            env.reset()
    env.close()
    log, prediction = read_log(tmp_path), Prediction("p", lambda obs: [0.6, 0.4], lambda step: step.terminated)
    local = evaluate(log, prediction)
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as cluster:
        on_cluster = evaluate(log, prediction, client=(client := Client(cluster, set_as_default=False)))
        client.close()
    assert len(log.parts()) == 5
    assert_allclose(
        [on_cluster.value, on_cluster.low, on_cluster.high], [local.value, local.low, local.high], rtol=1e-9
    )


def wide_log(width):
    return Log(np.ones((2, width)), [0, 0], [0, 0], np.ones((2, width)), [0, 0], [0, 0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"predictions": Prediction("p", [0.5, 0.5])}, "the log has action [23]"),
        (
            {"predictions": Prediction("p", lambda state: [0.3] * 4 if state == 9 else LAKE_TARGET)},
            "policy of prediction 'p'",
        ),
        (
            {"predictions": Prediction("p", LAKE_TARGET, lambda step: np.nan if step.reward else 0)},
            "cumulant of prediction",
        ),
        ({"predictions": []}, "non-empty list"),
        ({"confidence": 95}, "confidence"),
        ({"at": 0.5}, "whole numbers"),
        ({"features": lambda state: np.ones(5000)}, "the limit is 4,096"),
        ({"client": 3}, "client must be"),
        ({"log": "lake.csv"}, "read_log"),
        ({"log": wide_log(65), "estimator": "lstd"}, "at most 64"),
        ({"log": wide_log(5000)}, "at most 4,096"),
        ({"estimator": "ips"}, "must be one of 'auto', 'is'"),
        ({"estimator": "dr", "at": 0}, "only for their first states"),
        ({"horizon": 0}, "horizon"),
        ({"horizon": 2.5}, "horizon"),
        ({"horizon": "100"}, "horizon"),
        ({"model": "ridge"}, "scikit-learn regressor"),
        ({"model": Ridge}, "scikit-learn regressor"),
        ({"model": LogisticRegression()}, "classifies"),
        ({"predictions": PredictionSet(500_000, LAKE_TARGET)}, "of memory"),
    ],
)
def test_refusals(lake, given, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**{"log": Log(*lake[1]), "predictions": Prediction("p", LAKE_TARGET)} | given)


@pytest.mark.slow(but=["MountainCar-v0-ABTD"])
@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("name", ["FrozenLake-v1", "MountainCar-v0"])
def test_fit_gives_the_weights_of_having_been_there(learner, name):
    def make_env():
        return gym.make(name, max_episode_steps=9)

    env = make_env()
    policy = np.arange(1, env.action_space.n + 1) / np.arange(1, env.action_space.n + 1).sum()
    predictions = [
        Prediction("a", policy, lambda step: np.sum(step.next_obs), interest=lambda obs: 1 + abs(np.sum(obs))),
        Prediction("b", lambda obs: policy[::-1], lambda step: step.action, lambda step: 0.5 + 0.1 * step.action),
    ]
    features = TileCoder(env.observation_space, 4, 6) if name == "MountainCar-v0" else None
    given = arguments(learner, psi_0=1.0) | {"features": features}
    agents.run(online := learner(PredictionWrapper(env, predictions), **given), 120, seed=1)
    fitted = Learner(learner, **given).fit(record(make_env(), 120, seed=1), predictions)
    assert online.weights.any() and fitted.prediction_names == ("a", "b")
    assert_allclose(fitted.weights, online.weights, rtol=1e-9, atol=1e-12)


def test_fit_keeps_interleaved_episodes_apart_and_repeats():
    """Episode 0 goes 0 → 2 and pays 1. Its trace must not hold state 1, which episode 1 visits in between."""
    columns = [0, 1, 2], [0] * 3, [0, 0, 1], [2, 3, 0], [0, 0, 1], [0] * 3
    log, prediction = Log(*columns, [1] * 3, episode=[0, 1, 0]), Prediction("p", [1], discount=1)
    assert_array_equal(Learner(agents.TD, alpha=0.5, lam=1).fit(log, prediction).weights, [[0.5, 0, 0.5, 0]])
    assert Learner(agents.TD, alpha=0.5, lam=1).fit(log, prediction, passes=2).weights[0, 2] == 0.75
    with pytest.raises(ValueError, match="behavior probabilities"):
        Learner(agents.TD, alpha=0.5).fit(Log(*columns, episode=[0, 1, 0]), prediction)


def test_wide_vectors_that_recur_and_an_action_that_kernels_lack():
    states, zeros = np.eye(100)[np.arange(1000) % 2], np.zeros(1000, dtype=int)
    result = evaluate(Log(states, zeros, states[:, 1], states, zeros + 1, zeros), Prediction("p", [1]))
    assert result.trusted[0] and result.value[0] == pytest.approx(0.5)
    log = record(gym.make("CartPole-v1"), 1000, behavior=[1, 0])
    assert "action 1 near" in evaluate(log, Prediction("p", [0.5, 0.5])).reasons[0][0]
