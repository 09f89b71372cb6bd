import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from offpol_gym import TabularEnv, TabularTask, task_from_map, task_from_toy_text
from offpol_gym.tasks.four_rooms import MAP

from helpers import task_of

SWAP = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # action 0 stays, and action 1 changes state
GOOD = {"transitions": SWAP, "behavior": [0.5, 0.5], "targets": [0, 1], "cumulants": [[0, 1], [0, 0]]}


def test_from_arrays():
    task = TabularTask(**GOOD, discounts=0.5)
    assert_allclose(task.true_values, [[4 / 3, 2 / 3]])  # v0 = 1 + v1 / 2 and v1 = v0 / 2
    env = TabularEnv(task, features=[[1.0], [2.0]])
    env.reset(options={"state": 0})
    obs, reward, *_ = env.step(1)
    assert (obs.tolist(), reward) == ([2.0], 1.0)
    with pytest.raises(ValueError, match="read-only"):
        task.behavior[0, 0] = 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"transitions": [[[1, 0], [0, 1]], [[0, 0.7], [1, 0]]]},
            "transitions must sum to 1.*0.7 at state 1, action 0",
        ),
        ({"transitions": [[[1, 0], [-1, 2]], [[0, 1], [1, 0]]]}, "probabilities.*state 0, action 1"),
        ({"transitions": [[1, 0], [0, 1]]}, "transitions must have shape"),
        ({"behavior": [[0.5, 0.5], [0.5, 0.4]]}, "behavior must sum to 1.*state 1"),
        ({"behavior": [[0.5, 0.5], [1, 0]]}, "does not cover.*state 1, action 1"),
        ({"targets": [[0, 1], [0, 0]]}, "targets must sum to 1.*state 1"),
        ({"targets": [[0, 1], [0, 0]], "interest": [1, 0]}, "discounts must be 0.*state 0, action 1"),
        ({"discounts": 1}, "do not exist: from state 0, action 1"),
        ({"discounts": [[0.9, 0.9], [1.2, 0.9]]}, r"discounts must be in \[0, 1\].*state 1, action 0"),
        ({"cumulants": [[0, np.nan], [0, 0]]}, "cumulants must be finite.*state 0, action 1"),
        ({"cumulants": [1, 2, 3]}, "cumulants must have shape"),
        ({"interest": 0}, "nothing to learn"),
        ({"start": [0.5, 0.2]}, "start must sum to 1"),
        ({"behavior": [1, 0], "targets": [1, 0]}, "no single long-run distribution"),
        ({"transitions": np.broadcast_to(0.0, (10**5, 4, 10**5))}, "100,000 states; the limit is 2,000"),
    ],
)
def test_bad_tables(change, message):
    with pytest.raises(ValueError, match=message):
        TabularTask(**GOOD | change)


def test_an_absorbing_state_is_not_termination():
    with pytest.warns(UserWarning, match="leaves state 1.*termination"):
        TabularTask([[[0, 1]], [[0, 1]]], behavior=[1], targets=[1], cumulants=[[1], [0]], start=[1, 0])


def test_rare_states_keep_their_relative_accuracy():
    transitions = np.zeros((60, 1, 61))
    transitions[np.arange(60), 0, np.arange(1, 61)] = 0.25
    transitions[:, 0, 60] += 0.75
    task = TabularTask(transitions, behavior=[1], targets=[1], cumulants=1, start=np.eye(60)[0])
    assert_allclose(task.behavior_distribution, 0.75 * 0.25 ** np.arange(60), rtol=1e-10)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_map_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    text = f"\n \n{MAP}\t\n\n".replace("\n", newline)
    (tmp_path / "map.txt").write_bytes(text.encode(encoding))
    expected = task_of("FourRooms").fingerprint()
    assert task_from_map(tmp_path / "map.txt").fingerprint() == task_from_map("\ufeff" + text).fingerprint() == expected


def test_a_small_map():
    task = task_from_map("..H.S", gamma=0.5)
    assert_allclose(task.true_values, [[0.5, 1, 0, 0, 0], [0, 0, 0, 1, 0.5]])
    assert task.start.tolist() == [0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n..H..\n..#.\n", "line 3 of the map has 4 cells"),
        ("..H..\n\n..#..", "line 2 of the map has 0 cells"),
        ("..H..\n.x#..", "line 2, column 2 of the map is 'x'"),
        ("rooms.txt", "pass a pathlib.Path"),
        ("...\n...", "0 pairs of a room and a hallway"),
        (".H.#.", "no path"),
        (" \n", "empty"),
        ("\n".join(["." * 80] * 80), "6,400 states; the limit is 2,000"),
        ("." * 101, "the limit is 100 by 100"),
    ],
    ids=range(9),
)
def test_bad_maps(text, message):
    with pytest.raises(ValueError, match=message):
        task_from_map(text)


@pytest.mark.parametrize("env_id", ["FrozenLake-v1", "CliffWalking-v1"])
def test_toy_text_matches_policy_evaluation(env_id):
    table, policy = gym.make(env_id).unwrapped.P, [0.1, 0.4, 0.3, 0.2]
    v = np.zeros(len(table))
    for _ in range(250):
        v = [
            sum(policy[a] * p * (r + 0.9 * v[n] * (not end)) for a in range(4) for p, n, r, end in table[s][a])
            for s in range(len(table))
        ]
    assert_allclose(task_from_toy_text(env_id, policy).true_values[0], v, atol=1e-7)


def test_toy_text_needs_a_table():
    with pytest.raises(ValueError, match="transition table"):
        task_from_toy_text("CartPole-v1", [0.5, 0.5])
