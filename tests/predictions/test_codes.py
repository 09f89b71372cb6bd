"""A log's words reach a function as integers, which may be compared with the words too."""

import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from offpol_agents import TD, Learner, read_log
from offpol_gym import Batched, Prediction

from helpers.workshop import AT_TWO, STATES, exact, in_words, value, workshop

TABLE = workshop()


def matched(state):
    match state:
        case "worn" | "bad":
            return True
    return False


NEEDS_SERVICE = {
    "equal": lambda state: state == "worn" or state == "bad",
    "not equal": lambda state: state != "new" and state != "used",
    "tuple": lambda state: state in ("worn", "bad"),
    "set": lambda state: state in {"worn", "bad"},
    "dict": lambda state: {"new": 0, "used": 0, "worn": 1, "bad": 1}[state],
    "dict with a default": lambda state: {"worn": 1, "bad": 1}.get(state, 0),
    "cached set": functools.cache(lambda state: state in {"worn", "bad"}),
    "match": matched,
    "isin": lambda state: np.isin(state, ["worn", "bad"]),
    "in an array": lambda state: state in np.array(["worn", "bad"]),
    "order of numbers": lambda state: state >= 2,
    "set of numbers": lambda state: state in {2, 3},
    "dict of numbers": lambda state: {np.int64(2): 1, 3: 1}.get(state, 0),
    "cached set of numbers": functools.cache(lambda state: state in {2, 3}),
    "index": lambda state: AT_TWO[state, 1],
    "series": lambda state: pd.Series([0, 0, 1, 1]).loc[state],
    "arithmetic": lambda state: np.clip(np.float32(0.5) * state, 0, 1) == 1,
    "comparison with an array": lambda state: (np.arange(4) == state)[2:].any(),
    "stacked": lambda state: np.hstack([state, 0]).sum() > 1,
    "text": lambda state: str(state) in "23" and json.dumps(state) in "23" and isinstance(state, int),
    "pickled": lambda state: pickle.loads(pickle.dumps(state)) in ("worn", 3),
}


@pytest.mark.parametrize("name", NEEDS_SERVICE)
def test_a_policy_that_compares_an_observation(name):
    assert value(in_words(TABLE), lambda state: [0, 1] if NEEDS_SERVICE[name](state) else [1, 0]) == pytest.approx(
        exact()
    )


@pytest.mark.parametrize(
    "needs_service",
    [
        lambda states: (states == "worn") | (states == "bad"),
        lambda states: np.isin(states, ["worn", "bad"]),
        lambda states: np.asarray(states) == np.array(["worn", "bad"])[:, None],
        lambda states: pd.Series(states).isin(["worn", "bad"]),
        lambda states: [state in {"worn", "bad"} for state in states],
        lambda states: AT_TWO[states, 1] * (states != "new") * np.isin(states, ["worn", "bad"]),
        lambda states: AT_TWO[states, 1] * [state in {"worn", "bad"} for state in states],
    ],
)
def test_a_batched_policy_that_compares_observations(needs_service):
    policy = Batched(lambda states: 1 * np.atleast_2d(needs_service(states)).any(0))
    assert value(in_words(TABLE), policy) == pytest.approx(exact())


@pytest.mark.parametrize(
    "is_serviced",
    [
        lambda step: step.action == "service",
        lambda step: step.action == 1,
        lambda step: step.action in {"service"},
        lambda step: step.next_obs == "new",
        lambda step: (step.obs, step.action) in {("worn", "service")},
        lambda step: (step.obs, step.action) in {("worn", 1)},
        lambda step: step.obs in {2} and step.action in {"service"},
    ],
)
def test_a_cumulant_that_compares_words(is_serviced):
    found = value(in_words(TABLE), cumulant=lambda step: 1 + 5 * is_serviced(step))
    assert found == pytest.approx(exact(cumulants=[1, 6]))


@pytest.mark.parametrize("keys", [{"worn", "bad"}, {2, 3}])
def test_a_cache_that_is_shared_between_functions_and_evaluations(keys):
    is_worn = functools.cache(lambda state: state in keys)
    for _ in range(2):
        found = value(in_words(TABLE), lambda state: int(is_worn(state)), cumulant=lambda step: is_worn(step.obs))
        assert found == pytest.approx(exact(cumulants=[0, 1]))


def test_a_discount_that_compares_words():
    """Two runs pay 1 each, and the service that ends the sum costs 1."""
    assert value(in_words(TABLE), discount=lambda step: step.action not in {"service"}) == pytest.approx(1)


def test_an_action_that_is_named_by_a_number():
    log = read_log(TABLE.assign(action=10 + 15 * TABLE.action), actions=[10, 25])
    for cumulant in (lambda step: 1 + 5 * (step.action == 25), lambda step: {10: 1, 25: 6}[step.action]):
        assert value(log, cumulant=cumulant) == pytest.approx(exact(cumulants=[1, 6]))


def test_features_interest_and_lambda_that_compare_words():
    def fitted(keys):
        def features(state):
            return [float(state in {key}) for key in keys]

        learner = Learner(TD, alpha=0.1, features=features, lam=lambda state: 0.9 * (state in {keys[1]}))
        return learner.fit(in_words(TABLE), Prediction("p", "run", interest=lambda state: 1 + (state in {keys[0]})))

    assert_array_equal(fitted(STATES).predict([0, 1, 2, 3]), fitted(range(4)).weights.T)
    assert value(in_words(TABLE), "run", lambda state: [state == word for word in STATES]) == pytest.approx(
        exact([1, 0])
    )


def test_lookups_by_both_word_and_number_are_refused():
    with pytest.raises(ValueError, match="only words or only numbers"):
        value(in_words(TABLE), cumulant=lambda step: (step.obs in {"worn"}) + (step.obs in {2}))
