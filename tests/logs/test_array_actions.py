"""Logs of Box, MultiDiscrete and MultiBinary actions: from arrays, from tables, and saved."""

import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from numpy.testing import assert_array_equal

from offpol_agents import Log, LogWarning, read_log

from helpers import DATA
from helpers.logs import assert_same, whole

FORMATS = pytest.mark.parametrize("suffix", ["parquet", "csv"])
SKEWED = Box(np.float32([-0.3, 0]), np.float32([0.1, 7]))
NORMAL = np.random.default_rng(0).normal(size=(400, 2))
SPACES = [
    SKEWED,
    Box(-1, 1, ()),
    Box(-1, 1, (1,), np.float16),
    Box(-np.inf, np.inf, (2, 3), np.float64),
    Box(0, 1, (300,)),
    MultiDiscrete([3, 4], start=[-1, 5]),
    MultiDiscrete([[2, 3], [4, 5]]),
    MultiDiscrete([3]),
    MultiBinary(3),
    MultiBinary([2, 2]),
]


def log_of(actions, space=None, **more):
    steps = np.arange(len(actions))
    return Log(steps, actions, steps / 3, steps + 1, 0 * steps, 0 * steps, action_space=space, **more)


def table_of(actions, names=None):
    flat = np.reshape(actions, (len(actions), -1))
    steps = np.arange(len(flat))
    names = names or (["action"] if flat.shape[1] == 1 else [f"action_{k}" for k in range(flat.shape[1])])
    return pd.DataFrame(
        {"obs": steps, "reward": steps / 3, "next_obs": steps + 1} | dict(zip(names, flat.T, strict=True))
    )


@pytest.fixture(params=["arrays", "csv", "folder"])
def read(request, tmp_path):
    """The same actions by each way in. In the folder, no file shows by itself what they are."""

    def from_files(actions, space=None):
        table = table_of(actions)
        if request.param == "csv":
            table.to_csv(tmp_path / "log.csv", index=False)
            return read_log(tmp_path / "log.csv", action_space=space)
        for k, rows in enumerate(np.array_split(np.arange(len(table)), 4)):
            table.iloc[rows].to_parquet(tmp_path / f"part-{k}.parquet")
        return read_log(tmp_path, action_space=space)

    return log_of if request.param == "arrays" else from_files


def sample():
    """What tests/data/log-v1-box.* hold."""
    return log_of(np.float32([[-0.3, 1 / 3], [0.01, 7], [0.1, 0]]), SKEWED, behavior_probs=[0.04, 2.5, 1e-9])


def assert_exactly(log, expected):
    assert_same(log, expected)
    assert whole(log).actions.dtype == whole(expected).actions.dtype
    for name in ("action_space", "action_shape", "discrete_actions", "continuous_actions"):
        assert getattr(log, name) == getattr(expected, name), name


@FORMATS
def test_format_1_opens(suffix):
    assert_exactly(read_log(DATA / f"log-v1-box.{suffix}"), sample())


@FORMATS
@pytest.mark.parametrize("space", SPACES, ids=lambda space: f"{type(space).__name__}{space.shape}")
def test_each_space_is_held_and_comes_back(space, suffix, tmp_path):
    space.seed(0)
    actions, box = np.array([space.sample() for _ in range(5)]), isinstance(space, Box)
    log = log_of(actions, space, behavior_probs=np.full(5, 2.5 if box else 0.1), info={"action_0": np.arange(5)})
    assert_array_equal(whole(log).actions, actions.astype(space.dtype if box else np.int64), strict=True)
    assert (log.action_shape, log.continuous_actions, log.discrete_actions) == (space.shape, box, False)
    assert (log.num_actions, log.action_names) == (None, None)
    log.save(tmp_path / f"log.{suffix}")
    assert_exactly(read_log(tmp_path / f"log.{suffix}"), log)


@FORMATS
def test_a_box_of_unknown_bounds_comes_back_and_can_be_given_them(suffix, tmp_path):
    log, path = log_of(NORMAL.astype(np.float32)), tmp_path / f"log.{suffix}"
    log.save(path)
    assert_exactly(read_log(path), log)
    assert read_log(path, action_space=Box(-9, 9, (2,))).action_space == Box(-9, 9, (2,))


def test_an_edited_action_fails_the_checksum(tmp_path):
    (path := tmp_path / "log.csv").write_text((DATA / "log-v1-box.csv").read_text().replace("0.01,7", "0.02,7"))
    with pytest.raises(ValueError, match="checksum"):
        read_log(path)
    assert whole(read_log(path, verify=False)).actions[1, 0] == np.float32(0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"action_space": Box(-9, 9, (2,))}, "was saved with Box"),
        ({"action": "action_1"}, "probabilities are of the whole action"),
        ({"actions": 3}, "for one Discrete action"),
    ],
)
def test_a_saved_log_is_not_read_as_another(arguments, message):
    with pytest.raises(ValueError, match=message):
        read_log(DATA / "log-v1-box.parquet", **arguments)


@pytest.mark.parametrize(
    "actions",
    [NORMAL, NORMAL[:12, :1], NORMAL.round(2), np.repeat(np.random.default_rng(0).random((300, 1)), 4, axis=0)],
    ids=["exact", "short", "rounded", "held for four steps"],
)
def test_clearly_continuous_actions_need_no_space(actions, read):
    log = read(actions)
    assert (log.action_space, log.continuous_actions, log.discrete_actions) == (None, True, False)
    assert_array_equal(whole(log).actions, actions, strict=True)


def test_whole_numbers_are_discrete_unless_a_box_is_given(read):
    log = read(np.arange(8.0) % 3)
    assert (log.discrete_actions, log.continuous_actions, log.action_shape) == (True, False, ())
    assert_array_equal(whole(read(np.arange(8) % 3, Box(0, 2))).actions, np.arange(8.0)[:, None] % 3, strict=True)
    assert read(np.arange(8) % 3, Discrete(5)).num_actions == 5


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        (np.append(np.arange(399), 1.5), "found 1.5.*action_space="),
        (np.arange(400) % 3 / 2, "found 0.5.*few levels"),
        (np.arange(400) % 21 / 20, "found 0.05.*few levels"),
        (NORMAL[:5, 0], "not clearly continuous"),
        (np.where(NORMAL[:, 0] < 0.5, 0, NORMAL[:, 1]), "not clearly continuous"),
        (np.arange(800).reshape(-1, 2) % 3, "only whole numbers.*MultiDiscrete"),
        (np.column_stack([NORMAL[:, 0], NORMAL[:, 1] > 0]), r"(action_1|actions\[1\])'.*only whole numbers"),
        (NORMAL.clip(-1, 1), "smallest value, -1, .*clipped.*action_space="),
        (NORMAL.clip(-9, [9, 0.7]).round(2), r"(action_1|actions\[1\])'.*largest value, 0.7, "),
        (np.append(NORMAL[:, 0].clip(-9, 1), 1 + 1e-7), "largest value.*clipped"),
        (np.concatenate([[4], NORMAL[:, 0], [4]]), "2 of 402 actions lie on its largest"),
    ],
    ids=[
        "typo",
        "3-levels",
        "21-levels",
        "few",
        "mostly-off",
        "whole",
        "mixed",
        "clipped",
        "rounded",
        "overshoot",
        "twice",
    ],
)
def test_nothing_doubtful_is_inferred(actions, message, read):
    with pytest.raises(ValueError, match=message):
        read(actions)


@pytest.mark.parametrize(
    ("space", "wrong", "message"),
    [
        (SKEWED, [0, 7.001], "found 7.001, but expected a finite number from 0 to 7"),
        (SKEWED, [0, np.nan], "found nan"),
        (Box(-np.inf, np.inf, (2,)), [0, np.inf], "found inf"),
        (MultiDiscrete([2, 3]), [0, 3], "an integer from 0 to 2"),
        (MultiBinary(2), [0, 0.5], "an integer from 0 to 1"),
    ],
)
def test_an_action_outside_its_space_is_named(space, wrong, message, read):
    place = r"(^row 3|csv, row 5|part-3.parquet, row 0), column '(action_1|actions\[1\])'"
    with pytest.raises(ValueError, match=f"{place}.*{message}"):
        read([[0, 0]] * 3 + [wrong], space)


def test_clipping_that_the_given_box_does_not_explain_is_announced(read):
    actions = NORMAL[:, :1].clip(-np.pi / 4, np.pi / 4).round(3)
    with pytest.warns(LogWarning, match="smallest value, -0.785, .*no bound of Box"):
        read(actions, Box(-np.pi / 4, np.pi / 4))
    assert len(read(actions, Box(-0.785, 0.785))) == 400


def test_what_rounding_puts_outside_is_on_the_bound(read):
    actions = [[0.1 + 2e-8, 7 + 5e-7], [-0.3 - 3e-8, -1e-7]] * 2
    assert_array_equal(whole(read(actions, SKEWED)).actions, [SKEWED.high, SKEWED.low] * 2)


@pytest.mark.parametrize(
    ("space", "probability", "message"),
    [
        (SKEWED, -0.9, "density.*logarithm"),
        (SKEWED, 0, "above 0"),
        (SKEWED, np.inf, "finite"),
        (MultiBinary(2), 1.5, "at most 1"),
    ],
)
def test_densities_may_exceed_1_and_nothing_else(space, probability, message):
    with pytest.raises(ValueError, match=f"row 0.*{message}"):
        log_of([[0, 1]], space, behavior_probs=[probability])
    with pytest.raises(ValueError, match=f"row 0.*{message}"):
        read_log(table_of([[0, 1]]).assign(behavior_prob=probability), action_space=space)


def test_an_action_may_be_flat_but_not_transposed():
    space, actions = Box(0, 20, (2, 3)), np.arange(12.0).reshape(2, 2, 3)
    assert_array_equal(whole(log_of(actions.reshape(2, 6), space)).actions, actions)
    with pytest.raises(ValueError, match=r"shape \(2, 2, 3\)"):
        log_of(actions.reshape(2, 3, 2), space)
    with pytest.raises(ValueError, match=r"shape \(3, 2\), but expected the shape \(2, 3\)"):
        read_log(table_of([0, 0]).assign(action=actions.reshape(2, 3, 2).tolist()), action_space=space)


def test_columns_of_ones_own(tmp_path):
    actions = NORMAL.clip(SKEWED.low, SKEWED.high)
    expected, path = log_of(actions, SKEWED), tmp_path / "arm.csv"
    table_of(actions[:, ::-1], ["torque_b", "torque_a"]).to_csv(path, sep=";", decimal=",")
    assert_exactly(read_log(path, action=["torque_a", "torque_b"], action_space=SKEWED), expected)
    assert_exactly(read_log(table_of(actions, ["u1", "u2"]), action="u", action_space=SKEWED), expected)
    in_one_cell = table_of(actions[:, 0]).assign(action=actions.tolist())
    in_one_cell.to_csv(path)
    for source in (in_one_cell, path):
        assert_exactly(read_log(source, action_space=SKEWED), expected)


def test_a_last_row_needs_no_action_even_if_0_is_outside_the_box():
    table = table_of([[2, 3], [2.5, 2], [np.nan, np.nan]]).drop(columns="next_obs")
    assert whole(read_log(table, action_space=Box(2, 3, (2,)))).actions.tolist() == [[2, 3], [2.5, 2]]
    with pytest.raises(ValueError, match="row 0, column 'action_0': found nothing"):
        read_log(table[::-1], action_space=Box(2, 3, (2,)))


def test_negative_numbers_in_brackets_are_not_read_as_lists():
    negatives = read_log(table_of(["(0.5)", "(1.25)"]), action_space=Box(-2, 2))
    assert whole(negatives).actions.tolist() == [[-0.5], [-1.25]]
    with pytest.raises(ValueError, match=r"row 1, column 'action'.*minus sign"):
        read_log(table_of(["[0.5]", "(1.25)"]), action_space=Box(-2, 2))
    assert whole(read_log(table_of(["(0.5,)", "(-1.25,)"]), action_space=Box(-2, 2))).actions.tolist() == [
        [0.5],
        [-1.25],
    ]


def test_numbered_columns_beside_action_stay_info():
    log = read_log(table_of(NORMAL).assign(action=1))
    assert log.discrete_actions and set(whole(log).info) == {"action_0", "action_1"}


def test_a_discrete_space_must_fit_the_words():
    table = table_of(["go", "stay", "go"])
    with pytest.warns(LogWarning, match="alphabetical"), pytest.raises(ValueError, match=r"of Discrete\(2\)"):
        read_log(table, action_space=Discrete(3))
    assert read_log(table, action_space=Discrete(2), actions=["stay", "go"]).action_names == ("stay", "go")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"action_space": Box(-9, 9, (3,))}, r"shape \(2,\), but expected the shape \(3,\)"),
        ({"action_space": Discrete(3)}, "is one column"),
        ({"actions": [0, 1]}, "is one column"),
        ({"action_space": (-1, 1)}, "the action space must be"),
        ({"action": ["action_0", "action_0"]}, "twice"),
    ],
)
def test_arguments_that_do_not_fit_the_table(arguments, message):
    with pytest.raises(ValueError, match=message):
        read_log(table_of(NORMAL), **arguments)
