import contextlib

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse

from offpol_gym import TabularEnv, TabularTask, task_from_map, task_from_toy_text
from offpol_gym.tasks.four_rooms import MAP

from helpers.envs import task_of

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


def test_a_damaged_map_is_the_same_or_refused(tmp_path):
    """Only a cut between two rows can't be noticed: what is left is a smaller map."""
    path, good = tmp_path / "map.txt", b"..#.S\n..H..\n..#..\n"
    expected = task_from_map(good.decode()).fingerprint()
    flips = [good[:i] + bytes([good[i] ^ 1 << bit]) + good[i + 1 :] for i in range(len(good)) for bit in range(8)]
    for data in flips + [good[:size] for size in range(len(good)) if size not in (11, 12)]:
        path.write_bytes(data)
        with contextlib.suppress(ValueError):
            assert task_from_map(path).fingerprint() == expected, data


@pytest.mark.parametrize(
    ("shape", "actions", "hint"),
    [
        ((2, 3, 3), 2, "first two"),  # also a valid shape for two states, three actions and termination
        ((2, 5, 5), 2, "first two"),
        ((2, 5, 6), 2, "first two"),
        ((4, 3, 4), 4, "first two"),
        ((5, 5, 2), 2, "last two"),
    ],
)
def test_axes_in_another_order_get_a_hint(shape, actions, hint):
    policy = np.full(actions, 1 / actions)
    with pytest.raises(ValueError, match=f"swap the {hint} axes"):
        TabularTask(np.full(shape, 1 / shape[2]), behavior=policy, targets=policy, cumulants=1)


def test_tables_as_mdp_toolboxes_hold_them():
    policies = {"behavior": [0.5, 0.5], "targets": [1, 0]}
    with pytest.raises(ValueError, match=r"\(A, S, S\)"):
        TabularTask([sparse.eye_array(5)] * 2, cumulants=1, **policies)
    with pytest.raises(ValueError, match=r"cumulants.*swap its first two axes"):
        TabularTask(np.full((3, 2, 3), 1 / 3), cumulants=np.ones((2, 3)), **policies)


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: torch.tensor(table, requires_grad=True),
        lambda table: torch.tensor(table).to_sparse(),
        lambda table: sparse.coo_array(np.array(table)),
        lambda table: pd.DataFrame(table).convert_dtypes() if np.ndim(table) == 2 else np.array(table),
    ],
)
def test_tables_from_other_libraries(convert):
    tables = GOOD | {"features": [[1, 2], [0, 1]], "initial_weights": [[1, 2]], "start": [1, 0], "interest": [1, 2]}
    tables = {name: np.array(table, dtype=float).tolist() for name, table in tables.items()}
    task, plain = TabularTask(**{name: convert(table) for name, table in tables.items()}), TabularTask(**tables)
    assert task.fingerprint() == plain.fingerprint()
    assert task.value_error(convert([[1.0, 3.0]])) == plain.value_error([1, 3])


def test_a_huge_sparse_table_is_not_unpacked():
    with pytest.raises(ValueError, match="the limit is 20,000,000"):
        TabularTask(**GOOD, features=sparse.coo_array((2, 10**11)))


def test_names_and_numbers_from_other_libraries():
    task = TabularTask(
        **GOOD, name=np.bytes_(b"line"), action_names=torch.tensor([4, 7]), prediction_names=pd.Index(["a"])
    )
    assert (task.name, task.action_names, task.prediction_names) == ("line", ("4", "7"), ("a",))
    with pytest.raises(ValueError, match="list of 2 names"):
        TabularTask(**GOOD, action_names={"stay", "go"})
    expected = task_from_map("..H..", skewed_cells=[(1, 0)], gamma=0.5).fingerprint()
    for cells in (torch.tensor([[1, 0]]), pd.DataFrame({"x": [1], "y": [0]}), [torch.tensor([1, 0])]):
        assert task_from_map("..H..", skewed_cells=cells, gamma=torch.tensor(0.5)).fingerprint() == expected


def test_a_loop_that_pays_nothing_is_worth_0_at_discount_1():
    """State 0 pays 2, and stays or falls into a free loop: v = 2 + v / 2."""
    transitions = [[[0.5, 0.5, 0]], [[0, 0, 1]], [[0, 1, 0]]]
    task = TabularTask(transitions, behavior=[1], targets=[1], cumulants=[[2], [0], [0]], discounts=1)
    assert task.true_values.tolist() == [[4, 0, 0]]
    with pytest.raises(ValueError, match="never decays"):
        task.fixed_point(lam=1)
    assert not task_of("Baird", gamma=1).true_values.any()
    lake = task_from_toy_text("FrozenLake-v1", [0, 0, 0, 1], gamma=1).true_values[0]
    assert not lake[:4].any()  # going up never leaves the top row
    assert lake[14] == pytest.approx((1 + lake[13] + lake[10]) / 3)


@pytest.mark.parametrize("paid", [[[1e-30], [0]], [[1], [-1]]])
def test_a_loop_that_pays_anything_has_no_value_at_discount_1(paid):
    with pytest.raises(ValueError, match="do not exist"):
        TabularTask([[[0, 1]], [[1, 0]]], behavior=[1], targets=[1], cumulants=paid, discounts=1)
