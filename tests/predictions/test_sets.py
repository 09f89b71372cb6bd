import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_equal

from offpol_gym import Prediction, PredictionSet

from helpers.envs import lake

POLICIES = np.array([[0.1, 0.2, 0.3, 0.4], [1, 0, 0, 0], [0.25] * 4])
GAINS = np.array([1.0, -2.0, 0.5])


def short_lake(*predictions, **options):
    return lake(*predictions, max_episode_steps=6, **options)


def infos(env):
    found = [env.reset(seed=0)[1]]
    for action in np.random.default_rng(0).integers(4, size=60):
        *_, terminated, truncated, info = env.step(action)
        found += [info, env.reset()[1]] if terminated or truncated else [info]
    return found


@pytest.mark.parametrize(
    ("together", "apart"),
    [
        (
            {"policy": POLICIES, "cumulant": GAINS, "discount": [0, 0.5, 1], "interest": [0, 1, 2]},
            lambda k: {"policy": POLICIES[k], "cumulant": GAINS[k], "discount": k / 2, "interest": k},
        ),
        (
            {"policy": lambda obs: np.roll(POLICIES, obs, 1), "cumulant": lambda step: GAINS * step.next_obs},
            lambda k: {"policy": lambda obs: np.roll(POLICIES[k], obs), "cumulant": lambda s: GAINS[k] * s.next_obs},
        ),
        (
            {"policy": lambda obs: POLICIES[0], "discount": lambda step: step.action > 1, "interest": lambda obs: obs},
            lambda k: {"policy": POLICIES[0], "discount": lambda step: step.action > 1, "interest": lambda obs: obs},
        ),
    ],
)
def test_a_set_says_what_its_predictions_would_one_by_one(together, apart):
    first, last = Prediction("first", POLICIES[1]), Prediction("last", POLICIES[0], cumulant=7)
    singles = [Prediction(name, **apart(k)) for k, name in enumerate("abc")]
    env = short_lake(first, PredictionSet(["a", "b", "c"], **together), last)
    assert env.prediction_names == ("first", "a", "b", "c", "last")
    assert_equal(infos(env), infos(short_lake(first, *singles, last)))


@pytest.mark.filterwarnings("error", "ignore:.*is different from the unwrapped")
def test_counted_sets_are_named_by_their_places():
    horde = PredictionSet(2, POLICIES[0])
    env = short_lake(horde, Prediction("p", POLICIES[0]), horde)
    assert env.prediction_names == ("prediction 0", "prediction 1", "p", "prediction 3", "prediction 4")
    check_env(env, skip_render_check=True)
    assert_equal(infos(pickle.loads(pickle.dumps(env))), infos(gym.make(env.spec)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"names": 0}, "names"),
        ({"names": "abc"}, "names"),
        ({"names": []}, "at least one"),
        ({"names": ["a", "b", "a"]}, "'a' is repeated"),
        ({"policy": POLICIES[:2]}, r"policy of the set.*\(3, actions\)"),
        ({"policy": lambda obs: POLICIES.T}, r"shape \(4,\) or \(3, 4\)"),
        ({"policy": [0.5, 0.5]}, "one probability for each action"),
        ({"policy": lambda obs: POLICIES * [[1], [0.9], [1]]}, "policy of prediction 'b'.*sum to 1"),
        ({"policy": lambda obs: POLICIES * [[1], [1], [np.nan]]}, "policy of prediction 'c'"),
        ({"cumulant": lambda step: [1, 2]}, "one number or 3"),
        ({"cumulant": lambda step: [1, np.nan, 2]}, "cumulant of prediction 'b'"),
        ({"cumulant": lambda step: None}, "cumulant of the set"),
        ({"discount": [0, 0.5, 1.5]}, "discount of prediction 'c'"),
        ({"interest": lambda obs: [-1, 0, 0]}, "interest of prediction 'a'"),
    ],
)
def test_errors_name_the_prediction(given, message):
    with pytest.raises(ValueError, match=message):
        infos(short_lake(PredictionSet(**{"names": ["a", "b", "c"], "policy": POLICIES} | given)))


def test_a_member_that_the_behavior_does_not_cover():
    with pytest.raises(ValueError, match="does not cover the policy of prediction 'b'"):
        short_lake(PredictionSet(["a", "b"], [[0, 1, 0, 0], [1, 0, 0, 0]]), behavior=[0, 1, 0, 0])
