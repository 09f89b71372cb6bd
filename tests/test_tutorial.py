"""The tutorial's programs print what the page says, and what they print is right."""

import contextlib
import io
import re
import warnings
from typing import NamedTuple

import numpy as np
import pytest

from helpers import ROOT

PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
PROGRAM_AND_OUTPUT = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
WEAR_CHANCE, DISCOUNT = 0.3, 0.95


class Block(NamedTuple):
    program: str
    shown: str
    printed: str
    names: dict


def print_warning(message, category, *_):
    print(f"{category.__name__}: {message}")


@pytest.fixture(scope="module")
def blocks(tmp_path_factory):
    names, done = {"__name__": "tutorial"}, []
    with contextlib.chdir(tmp_path_factory.mktemp("tutorial")), warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = print_warning
        for program, shown in PROGRAM_AND_OUTPUT.findall(PAGE):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(program, names)
            done.append(Block(program, shown, printed.getvalue(), dict(names)))
    return done


def names_after(blocks, words):
    (block,) = [block for block in blocks if words in block.program]
    return block.names


def profits(limit):
    """The values at wear 0 to 3, from the Bellman equations of servicing at `limit`."""
    moves, pay = np.zeros((4, 4)), np.where(np.arange(4) < limit, 1.0, -1.0)
    moves[limit:, 0] = 1
    for wear in range(limit):
        moves[wear, wear : wear + 2] = 1 - WEAR_CHANCE, WEAR_CHANCE
    return np.linalg.solve(np.eye(4) - DISCOUNT * moves, pay)


NEW_MACHINE = np.array([profits(limit)[0] for limit in (1, 2, 3)])


def test_the_page_shows_what_its_programs_print(blocks):
    assert len(blocks) == PAGE.count("```python")
    assert sum(bool(block.shown) for block in blocks) == PAGE.count("```text")
    for block in blocks:
        assert block.printed.split() == block.shown.split(), f"{block.program}\nprints\n\n{block.printed}"


def test_the_first_prediction_is_the_discount_to_the_power_of_the_distance(blocks):
    env = names_after(blocks, 'features="tabular"')["env"]
    assert env.weights[0] == pytest.approx(0.9 ** np.arange(7, -1, -1), abs=0.05)


def test_bairds_eigenvalues_are_those_of_the_textbooks_matrix(blocks):
    """Sutton and Barto's figure 11.1: states are visited evenly, and the target always moves to the last."""
    features = np.block([[2 * np.eye(6), np.zeros((6, 1)), np.ones((6, 1))], [np.zeros(6), 1, 2]])
    eigenvalues = np.linalg.eigvals(features.T @ (features - 0.99 * features[6]) / 7).real
    within_the_span = np.sort(eigenvalues[abs(eigenvalues) > 1e-9])
    baird = names_after(blocks, "eigenvalues()")["baird"]
    assert np.sort(baird.eigenvalues()[0].real) == pytest.approx(within_the_span)
    assert (within_the_span < 0).sum() == 2


def test_only_td_diverges_on_bairds_task(blocks):
    curves = blocks[-1].names["curves"]
    first_error = np.sqrt((6 * 3**2 + 12**2) / 7)  # the initial weights give six states 3, and the last 12
    assert [curve[0] for curve in curves.values()] == pytest.approx([first_error] * 3)
    assert curves["TD"][-1] > 1000 * first_error
    # The book's figure 11.5 levels off near 2. Single runs of GTD spread by about 0.6.
    assert curves["GTD"][-1] == pytest.approx(2, abs=1.5)
    assert curves["AutoTD"][-1] < first_error / 10


@pytest.mark.slow
def test_the_machines_predictions_are_its_exact_values(blocks):
    env = names_after(blocks, "PredictionWrapper")["env"]
    lifetimes, learned_profits = env.predict([0, 1, 2, 3]).T
    # About 650 days of running at the highest wear leave its duration a standard error of 6%.
    assert lifetimes == pytest.approx(np.arange(4, 0, -1) / WEAR_CHANCE, rel=0.15)
    assert learned_profits == pytest.approx(profits(2), rel=0.02)


def test_the_logs_intervals_hold_the_exact_values(blocks):
    result, gain = blocks[-1].names["result"], blocks[-1].names["gain"]
    assert result.trusted.all() and (result.low < NEW_MACHINE).all() and (result.high > NEW_MACHINE).all()
    assert 0 < gain.low < NEW_MACHINE[2] - NEW_MACHINE[1] < gain.high


def test_the_careful_log_is_wrong_only_where_it_is_not_trusted(blocks):
    result = blocks[-1].names["careful_result"]
    assert (result.low < NEW_MACHINE).all() and (result.high > NEW_MACHINE).all()
    assert result.trusted.tolist() == (abs(result.value - NEW_MACHINE) < 0.5).tolist() == [True, True, False]
    assert result.value.argmax() != NEW_MACHINE.argmax()
