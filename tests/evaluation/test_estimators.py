"""Each estimator against its textbook formula, and against exact values."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from benchmarks.accuracy.trust_actions import COVERED, WIDE, cliff
from benchmarks.problems.action_tasks import Normal, damping, linear_quadratic, one_step
from offpol_agents import Log, evaluate, read_log, record
from offpol_gym import Prediction, PredictionSet

from helpers.evaluations import assert_right
from helpers.known_logs import ALWAYS_1, CORRIDOR, corridor, forward_chain
from helpers.known_logs import one_step as bandit

ESTIMATORS = ["is", "wis", "dr", "lstd", "fqe"]
SURE = 0.999  # so that one seeded log is all but certain to be covered
NEAR = Prediction("near", [0.4, 0.6], discount=0.9)


def random_episodes(seed, count=25):
    """Each is a list of steps: the state, the action, the reward and the behavior's probability."""
    rng = np.random.default_rng(seed)
    return [
        [(rng.integers(3), rng.integers(2), rng.normal(), rng.uniform(0.2, 0.8)) for _ in range(rng.integers(1, 7))]
        for _ in range(count)
    ]


def interleaved_log(episodes, seed):
    labels = np.random.default_rng(seed).permutation(np.repeat(np.arange(len(episodes)), list(map(len, episodes))))
    left, rows = [list(episode) for episode in episodes], []
    for label in labels:
        state, action, reward, probability = left[label].pop(0)
        rows.append(
            (state, action, reward, left[label][0][0] if left[label] else 0, not left[label], False, probability)
        )
    return Log(*map(np.array, zip(*rows, strict=True)), episode=labels)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.7, 1.0]), st.sampled_from([None, 1, 3]))
def test_importance_sampling_is_the_textbooks(seed, discount, horizon):
    """Precup, Sutton and Singh (2000). A shorter episode is padded with rewards of 0 and ratios of 1."""
    episodes, policy = random_episodes(seed), np.array([[0.3, 0.7], [1.0, 0.0], [0.5, 0.5]])
    ratios, rewards = np.ones((len(episodes), 6)), np.zeros((len(episodes), 6))
    for i, episode in enumerate(episodes):
        for t, (state, action, reward, probability) in enumerate(episode):
            ratios[i, t], rewards[i, t] = policy[state, action] / probability, discount**t * reward
    weights, rewards = ratios.cumprod(1)[:, :horizon], rewards[:, :horizon]
    prediction = Prediction("p", policy.__getitem__, cumulant=lambda step: step.reward, discount=discount)
    result = evaluate(interleaved_log(episodes, seed), prediction, horizon=horizon)
    assert result.estimates["is"].value[0] == pytest.approx((weights * rewards).sum(1).mean())
    assert result.estimates["wis"].value[0] == pytest.approx(((weights * rewards).sum(0) / weights.sum(0)).sum())
    assert result.logged.value[0] == pytest.approx(rewards.sum(1).mean())


def corridor_value(right, horizon=1000, discount=0.9):
    up = right * 0.8 + (1 - right) * 0.2
    moves = up * np.eye(6, k=1) + (1 - up) * np.eye(6, k=-1)
    moves[0, 0] = 1 - up
    values = np.zeros(6)
    for _ in range(horizon):
        values = up * np.eye(6)[5] + discount * moves @ values
    return values[0]


def corridor_log(blur=0.0, probabilities=True, **options):
    table = corridor(**options)
    noise = blur * np.random.default_rng(1).uniform(-1, 1, len(table) + 1)
    obs, next_obs = (table.obs + noise[:-1], table.next_obs + noise[1:]) if blur else (table.obs, table.next_obs)
    behavior = np.full(len(table), 0.5) if probabilities else None
    return Log(obs, table.action, table.reward, next_obs, table.terminated, table.truncated, behavior)


def test_the_corridors_values_are_its_linear_solution():
    assert corridor_value(0.9) == pytest.approx(CORRIDOR) and forward_chain()[1][5] == pytest.approx(0.74)


@pytest.mark.slow(but=["states-True"])
@pytest.mark.parametrize("probabilities", [True, False])
@pytest.mark.parametrize("blur", [0, 0.3], ids=["states", "readings"])
def test_all_estimators_on_a_sequential_log(blur, probabilities):
    log = corridor_log(blur, probabilities, episodes=800)
    result = evaluate(log, NEAR, confidence=SURE, estimator="fqe")
    assert list(result.estimates) == ESTIMATORS and result.estimator == ["fqe"]
    for name in ESTIMATORS:
        assert_right(result.estimates[name], corridor_value(0.6), 0.12)
    assert_right(result.logged, corridor_value(0.5), 0.04)
    gain = result.difference("near", "logged")
    assert gain.trusted and gain.low < corridor_value(0.6) - corridor_value(0.5) < gain.high
    assert result.difference("logged", 0)[:3] == pytest.approx((-gain.value, -gain.high, -gain.low))


@pytest.mark.slow(but=["12-states"])
@pytest.mark.parametrize("blur", [0, 0.3], ids=["states", "readings"])
@pytest.mark.parametrize("horizon", [8, 12])
def test_all_estimators_with_a_horizon(blur, horizon):
    log = corridor_log(blur, episodes=2500, limit=12)
    prediction = Prediction("near", [0.4, 0.6], discount=1)
    result = evaluate(log, prediction, confidence=SURE, estimator="fqe", horizon=horizon)
    for name in ESTIMATORS:
        assert_right(result.estimates[name], corridor_value(0.6, horizon, 1), 0.2)
    assert_right(result.logged, corridor_value(0.5, horizon, 1), 0.06)


def test_a_table_answers_for_a_horizon_beyond_the_episodes_and_the_weights_do_not():
    result = evaluate(corridor_log(limit=12), Prediction("p", [0.4, 0.6], discount=1), confidence=SURE, horizon=30)
    assert result.estimator == ["lstd"]
    assert_right(result, corridor_value(0.6, 30, 1), 0.2)
    assert_right(result.logged, corridor_value(0.5, 30, 1), 0.2)
    assert "cut short" in result.estimates["dr"].reasons[0][0]


def test_a_horizon_in_a_deterministic_task_is_exact():
    """On the cliff's top row, going up pays -1 on each step."""
    log = record(gym.make("CliffWalking-v1", max_episode_steps=50), 5000)
    result = evaluate(log, PredictionSet(2, [1, 0, 0, 0], discount=[1, 0.5]), horizon=40, at=24)
    assert_allclose(result.value, [-40, -2 * (1 - 0.5**40)])
    assert_allclose(result.predict(24), result.value)


@pytest.mark.slow
def test_the_intervals_of_a_horizon_have_their_stated_coverage():
    """The influences are summed over stages of the horizon, so this compares them with the spread of 60 estimates."""
    table, prediction = corridor(6000, 20), Prediction("p", [0.3, 0.7], discount=1)
    results = [
        evaluate(read_log(rows.drop(columns="step")), prediction, estimator="lstd", horizon=20)
        for _, rows in table.groupby(table.episode // 100)
    ]
    values, widths = np.array([(each.value[0], each.high[0] - each.low[0]) for each in results]).T
    assert values.mean() == pytest.approx(corridor_value(0.7, 20, 1), abs=0.02)
    assert 0.85 < widths.mean() / (2 * 1.96 * values.std()) < 1.3


@pytest.mark.parametrize("probabilities", [True, False])
def test_all_estimators_with_continuous_actions(probabilities):
    task, target = one_step(cliff), Normal(0.3, 0.4)
    result = evaluate(task.log(WIDE, 4000, 0, probabilities), task.prediction(target), confidence=SURE)
    for name in ESTIMATORS:
        assert_right(result.estimates[name], task.value(target), 0.3)


@pytest.mark.slow
def test_all_estimators_with_many_choices():
    setting = COVERED["8 switches"]
    task = setting.task._replace(length=3)
    target = setting.target._replace(chances=lambda states: 0.5 + (setting.target.chances(states) - 0.5) / 3)
    rng, states, truth = np.random.default_rng(0), np.zeros(400_000, int), 0.0
    for step in range(3):
        states, rewards = task.step(states, target.act(states, 8, None, rng)[0], rng)
        truth += task.discount**step * rewards.mean()
    result = evaluate(task.log(setting.behavior, 6000, 0), task.prediction(target), confidence=SURE, horizon=3)
    for name in ("is", "wis", "dr", "lstd"):
        assert_right(result.estimates[name], truth, 0.4)


@pytest.mark.slow
def test_a_quadratic_model_with_continuous_actions_and_states():
    task, target = linear_quadratic(discount=0.7, length=30), damping(0.5, 0.7)
    model = make_pipeline(PolynomialFeatures(2), LinearRegression())
    log = task.log(damping(0.4, 0.8), 15_000, 0)
    result = evaluate(log, task.prediction(target), confidence=SURE, estimator="fqe", model=model)
    for name in ("dr", "fqe"):
        assert_right(result.estimates[name], task.value(target), 2.5)


def linear_bandit(rows=3000, logger=lambda contexts: np.full(len(contexts), 0.5), probabilities=True):
    """Action 0 pays -3x, and action 1 pays 1 + 3x. Since x averages 0, always taking action 1 is worth 1."""
    rng = np.random.default_rng(0)
    contexts = rng.normal(size=(rows, 3))
    chances = logger(contexts)
    actions = (rng.random(rows) < chances) * 1
    rewards = np.where(actions, 1 + 3 * contexts[:, 0], -3 * contexts[:, 0]) + 0.1 * rng.normal(size=rows)
    return bandit(contexts, actions, rewards, np.where(actions, chances, 1 - chances) if probabilities else None)


@pytest.mark.slow(but=["DummyRegressor"])
@pytest.mark.parametrize(
    "model",
    [Ridge(), RandomForestRegressor(10), KNeighborsRegressor(1), DummyRegressor(strategy="constant", constant=50.0)],
    ids=lambda model: type(model).__name__,
)
def test_any_regressor_serves_doubly_robust(model):
    """One that memorises its rows, or is plainly wrong, can't bias it or make it worse than the weights alone."""
    log = linear_bandit()
    result, again = (evaluate(log, ALWAYS_1, confidence=SURE, model=model) for _ in range(2))
    weighted = result.estimates["wis"]
    assert result.estimator == ["dr"] and type(model).__name__ in result.assumptions[0][-1]
    assert_right(result, 1, 1.05 * (weighted.high - weighted.low)[0])
    assert result.value == again.value and not hasattr(model, "n_features_in_")


def test_fitted_q_evaluation_is_trusted_only_with_a_model_that_fits():
    log = linear_bandit(logger=lambda contexts: np.where(contexts[:, 0] > 0, 0.8, 0.2))
    right = evaluate(log, ALWAYS_1, confidence=SURE, estimator="fqe", model=Ridge())
    assert_right(right, 1, 0.5)
    assert_allclose(right.predict([[1, 0, 0], [-1, 5, 5]])[:, 0], [4, -2], atol=0.1)
    wrong = evaluate(log, ALWAYS_1, estimator="fqe", model=DummyRegressor())
    assert wrong.value[0] > 2 and "does not fit" in wrong.reasons[0][0]


def test_features_serve_doubly_robust():
    """They fit exactly, so only the contexts' own spread of 3 is left. The weights alone have √2 times as much."""
    result = evaluate(linear_bandit(), ALWAYS_1, features=lambda obs: [1, *obs])
    assert result.estimator == ["dr"] and "given features" in result.assumptions[0][-1]
    assert (result.high - result.low)[0] / 2 == pytest.approx(1.96 * 3 / 3000**0.5, rel=0.08)


@pytest.mark.slow(but=["a band"])
@pytest.mark.parametrize(
    "logger",
    [
        lambda contexts: 1 / (1 + np.exp(-contexts[:, 0])),
        lambda contexts: np.where(abs(contexts[:, 0] - 1) < 1, 0.8, 0.2),
    ],
    ids=["logistic", "a band"],
)
def test_missing_probabilities_are_estimated(logger):
    """Action 1 is taken where it pays most, so its logged mean is above 2."""
    log = linear_bandit(8000, logger, probabilities=False)
    piece = next(log.pieces())
    result = evaluate(log, ALWAYS_1, confidence=SURE)
    assert piece.rewards[piece.actions == 1].mean() > 2
    assert result.estimator == ["dr"] and "estimated" in result.assumptions[0][0]
    assert_right(result, 1, 0.7)
    assert_right(result.estimates["wis"], 1, 1.2)


@pytest.mark.slow
def test_hundreds_of_columns_and_images():
    rng = np.random.default_rng(0)
    images, actions = rng.integers(256, size=(1500, 14, 14), dtype=np.uint8), rng.integers(2, size=1500)
    log = bandit(images, actions, actions == (images[:, 0, 0] > 127), np.full(1500, 0.5))
    result = evaluate(log, Prediction("p", lambda image: np.eye(2)[int(image[0, 0] > 63)]), confidence=SURE)
    assert_right(result, 0.75, 0.2)
    assert "lstd" not in result.estimates and result.predict(images[:3]).shape == (3, 1)


def test_more_states_than_a_table_holds():
    rng = np.random.default_rng(0)
    users, actions = rng.integers(10**9, size=25_000), rng.integers(2, size=25_000)
    log = bandit(users, actions, rng.random(25_000) < 0.1 + 0.2 * actions, np.full(25_000, 0.5))
    assert_right(evaluate(log, ALWAYS_1, confidence=SURE), 0.3, 0.04)
    with pytest.raises(ValueError, match="too many states"):
        evaluate(log, ALWAYS_1, estimator="lstd")


@pytest.mark.parametrize("rows", [1, 2, 7])
@pytest.mark.parametrize("name", ["FrozenLake-v1", "CartPole-v1", "Blackjack-v1", "Pendulum-v1"])
@pytest.mark.parametrize("probabilities", [True, False])
def test_a_tiny_log_is_never_trusted(name, rows, probabilities):
    env = gym.make(name)
    piece = next(record(env, rows).pieces())
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    log = Log(*piece[:6], piece.behavior_probs if probabilities else None, **spaces)
    policy = Normal(0.0, 1.0).policy() if name == "Pendulum-v1" else np.full(env.action_space.n, 1 / env.action_space.n)
    result = evaluate(log, Prediction("p", policy), horizon=np.inf)
    assert not any(each.trusted[0] for each in (result, *result.estimates.values()))
    assert "not trusted" in repr(result) and "NOT TRUSTED" in result._repr_html_()


def test_doubly_robust_says_when_its_model_values_what_was_cut_short():
    log = record(gym.make("FrozenLake-v1", max_episode_steps=8), 4000)
    steps = Prediction("steps", [0.25] * 4, cumulant=1, discount=0.9)
    endless, limited = (evaluate(log, steps, estimator="dr", horizon=horizon) for horizon in (np.inf, 8))
    assert "cut short" in " ".join(endless.assumptions[0]) and "only lowers" not in " ".join(endless.assumptions[0])
    assert "only lowers the variance" in " ".join(limited.assumptions[0])
