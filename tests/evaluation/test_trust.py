"""What `evaluate` trusts, what it doubts, and what it says."""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.accuracy import trust_public
from benchmarks.problems import held_out_tasks, public_tasks
from offpol_agents import HorizonWarning, Log, LogWarning, evaluate, read_log, record
from offpol_gym import Prediction

from helpers.known_logs import ALWAYS_1, CORRIDOR, FORWARD, clicks, corridor, one_step, right, two_loggers


@pytest.mark.slow(but=["hidden graph-20"])
@pytest.mark.parametrize(
    ("name", "runs"),
    [
        ("digits, skewed logger", 8),
        ("ICU, 1,000 patients, states, a tenth best", 12),
        ("ICU, 1,000 patients, readings, clinicians", 2),
        ("ModelFail", 20),
        ("hidden graph", 20),
    ],
)
def test_where_the_weights_suffice(name, runs):
    found = trust_public.tally(public_tasks.SUFFICIENT[name], runs)
    assert found.trusted >= 0.9 and found.trusted_and_wrong <= 0.15 and found.error <= 1.2 * found.weighted_error


@pytest.mark.slow(but=["hidden graph, slippery, 20 columns-10"])
@pytest.mark.parametrize(
    ("name", "runs"),
    [
        ("digits, a logger that never explores", 3),
        ("ICU, 1,000 patients, readings, best", 3),
        ("ModelFail, noisy readings", 3),
        ("hidden graph, slippery, 20 columns", 10),
        ("hidden graph, no probabilities", 10),
    ],
)
def test_where_they_do_not_no_estimator_is_trusted_and_wrong(name, runs):
    for seed in range(runs):
        log, prediction, truth, _ = public_tasks.STRAINED[name](seed)
        for estimator, found in evaluate(log, prediction).estimates.items():
            assert not found.trusted[0] or found.low[0] <= truth <= found.high[0], (seed, estimator)


def test_a_well_filled_table_is_preferred_and_the_others_stand_beside_it():
    result = evaluate(read_log(clicks().assign(terminated=True)), ALWAYS_1)
    right(result, 0.4, 0.02)
    assert result.estimator == ["lstd"] and "Markov" in result.assumptions[0][0]
    assert all(found.trusted[0] and abs(found.value[0] - 0.4) < 0.02 for found in result.estimates.values())
    assert result.logged.value[0] == pytest.approx(clicks().reward.mean())


@pytest.mark.parametrize("discrete", [True, False])
def test_a_logger_that_changed_along_with_the_rewards(discrete):
    """Action 1 earns 0.2 and then 0.6, so 0.4. It was mostly tried late, so its logged mean is 0.56."""
    table = two_loggers()
    result = evaluate(read_log(table.assign(obs=(table.obs > 0.5) * 1) if discrete else table), ALWAYS_1)
    right(result, 0.4, 0.025)
    assert result.estimator == ["dr"] and not result.estimates["lstd"].trusted[0]


@pytest.mark.slow
def test_a_weak_hidden_state_passes_over_the_table():
    """An unseen ace biases a table by two standard errors, too little for the Markov test to be sure of."""
    found = trust_public.tally(held_out_tasks.HELD_OUT["blackjack, the ace hidden"], 40)
    assert found.trusted == 1 and found.trusted_and_wrong <= 0.15 and found.estimators["dr"] > 20


def test_blackjack_has_the_books_value():
    """Sutton and Barto's Example 5.4 gives -0.27726 for 13 with a usable ace, against a 2."""
    task, _, target, _ = held_out_tasks.blackjack(True)
    assert np.vecdot(task.action_values(target), target)[23] == pytest.approx(-0.27726, abs=1e-4)


@pytest.mark.slow
def test_a_pole_without_its_speeds_is_not_markov():
    piece = next(record(gym.make("CartPole-v1"), 8000).pieces())
    prediction = Prediction("right", [0.2, 0.8])
    whole, blind = (
        evaluate(
            Log(piece.obs[:, kept], piece.actions, piece.rewards, piece.next_obs[:, kept], *piece[4:6]), prediction
        )
        for kept in (slice(None), [0, 2])
    )
    assert whole.estimates["lstd"].trusted[0] and "not Markov" in " ".join(blind.reasons[0])


@pytest.mark.slow(but=["0.3"])
@pytest.mark.parametrize("blur", [0, 0.3])
def test_a_time_limit_that_was_logged_as_a_termination_is_a_hidden_state(blur):
    table = corridor(limit=10).assign(reward=1.0)
    noise = blur * np.random.default_rng(0).uniform(-1, 1, len(table) + 1)
    ended = table.terminated | table.truncated
    log = Log(table.obs + noise[:-1], table.action, table.reward, table.next_obs + noise[1:], ended, 0 * ended)
    assert "not Markov" in " ".join(evaluate(log, FORWARD, estimator="lstd").reasons[0])


@pytest.mark.slow
def test_the_markov_test_seldom_rejects_a_markov_log():
    table = corridor(4000)
    results = [evaluate(read_log(rows), FORWARD) for _, rows in table.groupby(table.episode // 100)]
    assert np.mean([result.trusted[0] for result in results]) >= 0.95
    assert np.mean([result.low[0] < CORRIDOR < result.high[0] for result in results]) >= 0.85


@pytest.mark.parametrize("shift", [0, 100, -100])
def test_an_unseen_action_is_unknown_and_not_worth_0(shift):
    """One state in 200 never tries action 1. Whatever it would pay, the value is within 1/200 of 0.5 plus the shift."""
    rng, states = np.random.default_rng(0), np.arange(40_000) % 200
    actions = (states > 0) * rng.integers(2, size=40_000)
    result = evaluate(one_step(states, actions, shift + rng.integers(2, size=40_000), None), ALWAYS_1)
    right(result, shift + 0.5, 0.015)
    assert result.estimator == ["fqe"] and result.high[0] - result.low[0] < 0.04


def test_an_action_that_is_never_seen_may_be_worth_anything_that_the_rewards_allow():
    rewards = 5 + np.random.default_rng(0).integers(2, size=1000)
    result = evaluate(one_step(0 * rewards, 0 * rewards, rewards, None), ALWAYS_1)
    assert not result.trusted[0] and (result.low[0], result.high[0]) == (5, 6)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(5, 200), st.sampled_from([0.0, 0.9, 1.0]), st.sampled_from([None, 4]))
def test_no_interval_reaches_past_what_the_cumulants_allow(seed, rows, discount, horizon):
    """Only an ending pays, and it pays from 0 to 1."""
    rng = np.random.default_rng(seed)
    states, ends = rng.integers(4, size=rows + 1), rng.random(rows) < 0.3
    log = Log(
        states[:-1], rng.integers(2, size=rows), ends * rng.random(rows), states[1:], ends, 0 * ends, [0.5] * rows
    )
    result = evaluate(log, Prediction("p", [0.05, 0.95], discount=discount), horizon=horizon or np.inf)
    for found in (result, result.logged, *result.estimates.values()):
        assert 0 <= found.low[0] <= found.value[0] <= found.high[0] <= 1
    gain = result.difference("p", "logged")
    assert -1 <= gain.low <= gain.value <= gain.high <= 1


def test_a_failure_that_the_log_never_shows_is_allowed_for():
    """With no failure in 500 tries, Clopper and Pearson's interval for the success rate starts at 0.9926."""
    actions = np.arange(1000) % 2
    result = evaluate(one_step(np.linspace(0, 1, 1000), actions, actions, np.full(1000, 0.5)), ALWAYS_1)
    assert result.trusted[0] and result.high[0] == 1 and result.low[0] == pytest.approx(0.9926, abs=5e-4)


def test_wrong_probabilities_are_named():
    table = two_loggers().assign(behavior_prob=0.9)
    assert "should average 1" in evaluate(read_log(table), ALWAYS_1).reasons[0][0]


def test_rounded_probabilities_do_no_harm():
    rng = np.random.default_rng(0)
    actions = rng.integers(3, size=6000)
    log = one_step(rng.random(6000), actions, 100 + actions + rng.normal(size=6000), np.full(6000, 0.33))
    right(evaluate(log, Prediction("uniform", [1 / 3] * 3)), 101, 0.06)


def test_a_time_limit_that_changes_the_answer_is_named():
    log = read_log(corridor(limit=8))
    with pytest.warns(HorizonWarning, match="horizon=8"):
        result = evaluate(log, FORWARD)
    right(result, CORRIDOR, 0.04)
    assert "no time limit" in result.assumptions[0][-1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        undiscounted = Prediction("p", [0.1, 0.9], discount=1)
        assert "horizon=8" in evaluate(log, undiscounted).reasons[0][-1]
        right(evaluate(log, undiscounted, horizon=np.inf), 1, 1e-5)
        right(evaluate(log, FORWARD, horizon=np.inf), CORRIDOR, 0.04)


def test_a_time_limit_that_only_the_logged_policy_meets_is_not():
    """The logger dawdles, and the target reaches the end of this corridor in exactly three steps."""
    env = gym.make("FrozenLake-v1", desc=["SFFG"], is_slippery=False, max_episode_steps=6)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        right(evaluate(record(env, 6000), Prediction("right", [0, 0, 1, 0], discount=1)), 1, 1e-5)


def stock(**more):
    """Action 1 earns 0.7, and action 0 earns 0.2. The second number of the observation says if 1 is in stock."""
    rng = np.random.default_rng(0)
    in_stock = rng.random(6000) < 0.5
    actions = in_stock * rng.integers(2, size=6000)
    columns = {"obs_0": rng.random(6000), "obs_1": in_stock * 1.0, "action": actions, "terminated": True}
    rewards = (rng.random(6000) < 0.2 + 0.5 * actions) * 1.0
    return pd.DataFrame(columns | {"reward": rewards, "behavior_prob": np.where(in_stock, 0.5, 1.0)}), in_stock


@pytest.mark.slow(but=["None-text"])
@pytest.mark.parametrize("form", ["arrays", "text", "columns"])
@pytest.mark.parametrize("probabilities", [None, False])
def test_an_action_mask(form, probabilities, tmp_path):
    table, in_stock = stock()
    masks = {
        "arrays": {"action_mask": list(np.c_[in_stock | True, in_stock])},
        "text": {"Action Mask": [str([1, int(each)]) for each in in_stock]},
        "columns": {"action_mask_0": 1, "action_mask_1": in_stock},
    }
    table = table.assign(**masks[form])
    if form != "arrays":
        table.to_csv(tmp_path / "log.csv", index=False)
    log = read_log(table if form == "arrays" else tmp_path / "log.csv", behavior_prob=probabilities)
    follows = Prediction("when in stock", lambda obs: [1 - obs[1], obs[1]])
    result = evaluate(log, [follows, Prediction("seldom", [0.995, 0.005])])
    right(result, 0.45, 0.03)
    assert "unavailable, above all action 1, in 50%" in result.reasons[1][0]


@pytest.mark.slow
def test_a_mask_from_gymnasiums_step_is_about_the_next_state():
    env = gym.make("Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3")
    masks = np.array([env.unwrapped.action_mask(state) for state in range(500)])
    allowed = (masks / masks.sum(1, keepdims=True)).__getitem__
    predictions = [Prediction("allowed", allowed, discount=0.5), Prediction("any", [1 / 6] * 6, discount=0.5)]
    result = evaluate(record(env, 30_000, behavior=allowed), predictions)
    right(result, -2, 0.1)  # every allowed move pays -1, and a delivery is too far off to count
    assert "unavailable" in result.reasons[1][0]
    result = evaluate(record(env, 30_000), predictions[1])
    assert result.trusted[0] and "forbid nothing" in result.assumptions[0][-1]


@pytest.mark.parametrize("mask", [1, "open", "[1, 2]"])
def test_a_mask_that_cannot_be_read_is_a_reason(mask):
    result = evaluate(read_log(stock()[0].assign(action_mask=mask)), Prediction("p", [1, 0]))
    assert "action_mask was not checked" in result.reasons[0][0]


def test_a_warning_from_reading_is_a_reason_even_if_python_hides_it():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        log = read_log(corridor().drop(columns=["terminated", "truncated"]))
    result = evaluate(log, FORWARD, horizon=np.inf)
    assert [type(each) for each in log.warnings] == [LogWarning]
    assert "has no column 'terminated'" in result.reasons[0][0]
    assert not any(each.trusted[0] for each in (result, result.logged, *result.estimates.values()))
    data = result.to_dict()
    assert data["warnings"] == [str(log.warnings[0])] and data["predictions"][0]["reasons"] == result.reasons[0]


def test_rows_that_do_not_follow_each_other_are_a_reason():
    table = corridor().sample(frac=1, random_state=0)
    with pytest.warns(LogWarning):
        log = Log(table.obs, table.action, table.reward, table.next_obs, table.terminated, table.truncated)
    assert "not the next_obs" in evaluate(log, FORWARD, horizon=np.inf).reasons[0][0]


def test_a_warning_that_changes_no_value_is_an_assumption():
    table = clicks().assign(terminated=True, action=lambda rows: np.where(rows.action, "show", "hide"))
    with pytest.warns(LogWarning):
        result = evaluate(read_log(table), ALWAYS_1)
    right(result, 0.4, 0.02)
    assert "0 = 'hide', 1 = 'show'" in result.assumptions[0][-1]


@pytest.mark.parametrize("kind", ["a fine pattern", "many ids", "ids that never recur"])
def test_a_behavior_that_no_classifier_learns_is_not_trusted(kind):
    """The action has no effect, so every policy gets 0.5. But action 1 is mostly taken where the reward is 1."""
    rng = np.random.default_rng(0)
    if kind == "a fine pattern":
        contexts = rng.normal(size=(6000, 2))
        good = np.sin(15 * contexts).prod(1) > 0
    else:
        contexts = rng.integers(3000 if kind == "many ids" else 10**9, size=6000)
        good = contexts % 2 == 1
    actions = (rng.random(6000) < np.where(good, 0.8, 0.2)) * 1
    result = evaluate(one_step(contexts, actions, good, None), ALWAYS_1)
    assert not any(each.trusted[0] for each in (result, *result.estimates.values()))
    assert "be estimated" in result.estimates["dr"].reasons[0][0]


@pytest.mark.parametrize("shift", [1e4, -1e6])
def test_a_constant_in_the_rewards_only_shifts_the_answer(shift):
    """Each of four steps pays the action, which the target takes with probability 0.7, and the logger with 0.5."""
    rng, ends = np.random.default_rng(0), np.arange(2000) % 4 == 3
    obs, actions = rng.normal(size=(2001, 2)), rng.integers(2, size=2000)
    log = Log(obs[:-1], actions, shift + actions + 0.1 * rng.normal(size=2000), obs[1:], ends, 0 * ends, [0.5] * 2000)
    result = evaluate(log, Prediction("p", [0.3, 0.7], discount=1), confidence=0.999)
    for found, truth in ((result, 2.8), (result.logged, 2)):
        assert found.trusted[0] and found.low[0] < truth + 4 * shift < found.high[0] < found.low[0] + 0.5


def test_only_the_states_that_the_target_reaches_need_to_be_covered():
    """Action 1 leads to state 1, where the logger always takes action 0. The target never goes there, and earns 1."""
    actions = np.random.default_rng(0).integers(2, size=1000)
    episodes = [[(0, 0, 1, 0, 1, 0, 0.5)], [(0, 1, 0, 1, 0, 0, 0.5), (1, 0, 0, 0, 1, 0, 1)]]
    rows = [row for action in actions for row in episodes[action]]
    log = Log(*map(np.array, zip(*rows, strict=True)))
    right(evaluate(log, Prediction("p", np.eye(2).__getitem__), estimator="dr"), 1, 1e-6)
