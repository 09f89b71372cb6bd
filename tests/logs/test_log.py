import doctest

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import offpol_agents as agents
from offpol_agents import Log, LogWarning, record
from offpol_agents.logs import log as log_module
from offpol_agents.sources import recording

from helpers import python
from helpers.envs import make
from helpers.logs import assert_same, whole

GOOD = {
    "obs": [0, 1, 0, 2],
    "actions": [0, 1, 1, 0],
    "rewards": [0.0, 1.0, 0.0, 2.0],
    "next_obs": [1, 3, 2, 1],
    "terminated": [False, True, False, False],
    "truncated": [False] * 4,
    "behavior_probs": [0.5] * 4,
}


@pytest.mark.parametrize("module", [log_module, recording])
def test_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_episodes_come_from_the_flags():
    log = Log(**GOOD)
    piece = whole(log)
    assert piece.first.tolist() == [True, False, True, False] and piece.episode.tolist() == [0, 0, 1, 1]
    assert piece.truncated.tolist() == [False, False, False, True]
    assert (log.discrete, log.observation_shape, log.num_actions, log.first_action) == (True, (), None, 0)
    assert [len(piece.obs) for piece in log.pieces(3)] == [3, 1]


def test_a_log_keeps_what_it_checked():
    rewards = np.zeros(4)
    log = Log(**GOOD | {"rewards": rewards})
    rewards[0] = np.nan
    assert not whole(log).rewards.any() and not whole(log).rewards.flags.writeable


def test_columns_of_other_kinds():
    other = {name: pd.Series(column, dtype=object, index=[9, 3, 5, 1]) for name, column in GOOD.items()}
    assert_same(Log(**other), Log(**GOOD))
    assert_same(Log(**GOOD | {"actions": [[0.0], [1.0], [1.0], [0.0]], "terminated": [0, 1, 0, 0]}), Log(**GOOD))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rewards": [0, 1, np.nan, 0]}, "row 2, column 'rewards': found nan"),
        ({"rewards": [0, 1, None, 0]}, "row 2, column 'rewards': found nothing"),
        ({"rewards": np.ma.masked_array([0, 1, 2, 3], [0, 0, 1, 0])}, "row 2, column 'rewards'"),
        ({"rewards": [0, 1]}, "rewards has 2 rows and obs has 4"),
        ({"actions": [0, 0.5, 1, 1]}, "row 1, column 'actions'.*continuous"),
        ({"actions": np.zeros((4, 2))}, "continuous"),
        ({"actions": [0, -1, 1, 1]}, "row 1, column 'actions'"),
        ({"action_space": gym.spaces.Discrete(2, start=1)}, "row 0, column 'actions'.*from 1 to 2"),
        ({"action_space": gym.spaces.Box(0, 1, dtype=int)}, "a Box of floats"),
        ({"observation_space": gym.spaces.Discrete(3)}, "row 1, column 'next_obs'"),
        ({"behavior_probs": np.log([0.5] * 4)}, "row 0, column 'behavior_probs'.*logarithm"),
        ({"terminated": ["False"] * 4}, "row 0, column 'terminated'"),
        ({"terminated": [0, 2, 0, 0]}, "row 1, column 'terminated'"),
        ({"obs": [{"a": 1}] * 4}, "row 0, column 'obs'"),
        ({"obs": [[1], [1, 2], [1], [1]]}, "obs must be an array"),
        ({"episode": ["a", None, "a", "a"]}, "row 1, column 'episode'"),
        ({"actions": ["a", "b", "c", "a"], "action_names": ["a", "b"]}, "row 2, column 'actions': found 'c'"),
        ({"action_names": {"a", "b"}}, "must be a list"),
    ],
)
def test_what_is_wrong_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        Log(**GOOD | change)


def test_a_break_in_an_episode_is_announced_and_not_bridged():
    with pytest.warns(LogWarning, match="row 3, column 'obs'"):
        piece = whole(Log(**GOOD | {"obs": [0, 1, 0, 5]}))
    assert piece.truncated[2] and piece.first[3]


def test_words_are_never_numbered_in_silence():
    words = GOOD | {"actions": ["stay", "go", "go", "stay"]}
    assert_same(Log(**words, action_names=["stay", "go"]), Log(**GOOD))
    with pytest.warns(LogWarning, match="0 = 'go', 1 = 'stay'"):
        assert Log(**words).action_names == ("go", "stay")


def test_record_takes_the_steps_that_run_takes():
    shown = agents.TD(make("FourRooms"), alpha=0.1)
    agents.run(shown, 300, seed=4)
    piece = whole(record(make("FourRooms"), 300, seed=4))
    assert piece.info["state"][-1] == shown.unwrapped.moment().state
    assert set(piece.info) == {"state", "cumulants", "discounts"}


def test_record_gives_the_probabilities_that_it_drew_with():
    piece = whole(record(gym.make("CartPole-v1"), 2000, behavior=lambda obs: [0.8, 0.2] if obs[2] < 0 else [0.3, 0.7]))
    left = np.where(piece.obs[:, 2] < 0, 0.8, 0.3)
    assert_allclose(piece.behavior_probs, np.where(piece.actions == 0, left, 1 - left))
    assert abs((piece.actions == 0).mean() - left.mean()) < 4 * 0.5 / 2000**0.5
    assert piece.obs.dtype == np.float32


def test_tuples_become_vectors_and_actions_keep_their_start():
    shifted = gym.wrappers.TransformAction(gym.make("Blackjack-v1"), lambda a: a - 5, gym.spaces.Discrete(2, start=5))
    log = record(shifted, 50)
    assert (log.discrete, log.observation_shape, log.first_action, log.num_actions) == (False, (3,), 5, 2)
    assert_array_equal(np.unique(whole(log).actions), [5, 6])


def test_record_refuses_what_a_log_cannot_hold():
    with pytest.raises(ValueError, match="TransformAction"):
        record(gym.wrappers.TransformAction(gym.make("CartPole-v1"), int, gym.spaces.Text(1)), 5)
    with pytest.raises(ValueError, match="FlattenObservation"):
        record(gym.wrappers.TimeAwareObservation(gym.make("CartPole-v1"), flatten=False), 5)


def test_the_core_install_is_enough_for_arrays():
    code = """
import sys, gymnasium as gym, offpol_agents
assert len(offpol_agents.record(gym.make("CartPole-v1"), 9)) == 9
print([name for name in ("pandas", "pyarrow", "scipy", "sklearn", "torch", "minari") if name in sys.modules])
sys.modules["pyarrow"] = None
offpol_agents.read_log(offpol_agents.__file__)
"""
    done = python("-c", code)
    assert done.stdout.strip() == "[]" and "this needs offpol-gym[logs]" in done.stderr


@pytest.mark.parametrize("states", [[0, 1, 2, 0, 1, 2], list("abcabc")])
def test_without_next_obs_the_next_row_gives_it(states):
    """The first episode terminates. The second is cut short, so its last row is only an observation."""
    names = {"observation_names": list("abc")} if "a" in states else {}
    log = Log(states, [0] * 6, range(6), None, [0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 0, 1], **names)
    [piece] = log.pieces()
    assert piece.rewards.tolist() == [0, 1, 2, 3, 4]
    assert piece.next_obs.tolist() == [1, 2, 2, 1, 2]
    assert piece.truncated.tolist() == [False, False, False, False, True]


def test_without_next_obs_one_row_that_goes_on_is_no_transition():
    with pytest.raises(ValueError, match="next_obs is None"):
        Log([0], [0], [1], None, [False], [False])
