"""An evaluation as text, as a data frame, as JSON and as a page."""

import json
import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from offpol_agents import Evaluation, Log, evaluate, read_log
from offpol_gym import Prediction, PredictionSet

from helpers import python

HOSTILE = "<script>alert(1)</script> $x^$"


def shop():
    """An offer raises the chance of buying from 0.2 to 0.5. The logger made one half the time, and never phoned."""
    rng = np.random.default_rng(0)
    offer = rng.integers(2, size=3000)
    columns = {"age": rng.uniform(18, 80, 3000), HOSTILE: rng.random(3000), "contact": offer, "behavior_prob": 0.5}
    return pd.DataFrame(columns | {"bought": rng.random(3000) < 0.2 + 0.3 * offer, "terminated": True})


@pytest.fixture(scope="module")
def result():
    log = read_log(shop(), obs=["age", HOSTILE], action="contact", reward="bought", actions=3)
    return evaluate(log, [Prediction("offer", [0, 1, 0]), Prediction(HOSTILE, [0, 0.5, 0.5])])


def test_the_printed_table(result):
    lines = repr(result).splitlines()
    assert lines[0] == "3,000 steps in 3,000 episodes, discount 0.9, from the episodes' first states"
    answer, against_logged, estimators = (line.split() for line in lines if line.startswith("offer  "))
    assert answer[-2:] == ["yes", "dr"] and float(answer[1]) == pytest.approx(0.5, abs=0.03)
    logged, _, _, _, gain, low, _, high = against_logged[1:]
    assert float(logged) == pytest.approx(shop().bought.mean(), abs=5e-4)
    assert float(low) < 0.15 < float(high) and gain.startswith("+")
    assert len(estimators) == 6 and "never takes" in repr(result) and "probabilities are right" in repr(result)


def test_the_data_frame(result):
    frame = result.to_frame()
    row = frame.loc["offer"]
    assert frame.index.tolist() == ["offer", HOSTILE] and frame.trusted.tolist() == [True, False]
    assert (row.episodes, row.steps, row.discount, row.estimator) == (3000, 3000, 0.9, "dr")
    assert row.logged == pytest.approx(shop().bought.mean()) and row.difference == pytest.approx(row.value - row.logged)
    assert row.difference_low < 0.15 < row.difference_high and "never takes" in frame.reasons.iloc[1]


def test_the_json_is_strict(result):
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    first, second = data["predictions"]
    assert (data["transitions"], data["episodes"], data["discount"], data["horizon"]) == (3000, 3000, 0.9, None)
    assert first["estimates"]["wis"]["value"] == pytest.approx(shop().query("contact == 1").bought.mean())
    assert first["difference_from_logged"]["trusted"] and not second["difference_from_logged"]["trusted"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + " "


def test_the_page_and_the_notebook_view(result, tmp_path):
    assert result.to_html(tmp_path / "report.html", title=HOSTILE) is None
    for text in ((tmp_path / "report.html").read_text(), result._repr_html_()):
        page = Page(text)
        assert "script" not in {tag for tag, _ in page.tags} and HOSTILE in page.text
        assert "3,000 steps in 3,000 episodes, discount 0.9" in page.text and "logged policy" in page.text
        assert "expected discounted sum of bought" in page.text
        offer, other = re.findall("<tr.*</tr>", text)[1:3]
        assert "NOT TRUSTED" in other and "NOT TRUSTED" not in offer


def test_the_chart_puts_each_value_where_its_axis_says(result):
    svg = re.search("<svg.*</svg>", result.to_html())[0]
    ticks = np.array(re.findall(r'<text x="([\d.]+)" [^>]*middle[^>]*>([\d.]+)<', svg), float)
    dots = [float(each["cx"]) for tag, each in Page(svg).tags if tag == "circle"][3:]  # after the legend's three
    slope, intercept = np.polyfit(*ticks.T, 1)
    expected = np.column_stack([result.value, result.logged.value]).ravel()
    assert slope * np.array(dots) + intercept == pytest.approx(expected, abs=1e-3)


def test_the_pictures_axes_have_the_columns_names(result):
    ax = result.plot(Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", HOSTILE)


@pytest.mark.slow
def test_the_page_needs_neither_matplotlib_nor_the_other_extras(tmp_path):
    shop().to_csv(tmp_path / "shop.csv", index=False)
    code = """import sys
sys.modules.update(dict.fromkeys(["matplotlib", "numba", "distributed", "psutil", "filelock"]))
from offpol_agents.cli import main
sys.exit(main("evaluate shop.csv --obs age --action contact --reward bought --policy 1 --html out.html".split()))"""
    done = python("-c", code, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    page = Page((tmp_path / "out.html").read_text())
    assert ("svg" in dict(page.tags)) and "age" in page.text.split() and "matplotlib" not in page.text


def test_predictions_with_their_own_discounts_and_a_name_that_is_taken():
    log = read_log(shop(), obs="age", action="contact", reward="bought")
    predictions = [Prediction("logged", [0, 1], discount=0.5), Prediction("b", [1, 0], discount=lambda step: 1)]
    result = evaluate(log, predictions)
    assert [line.split()[-1] for line in repr(result).splitlines()[2:5]] == ["discount", "0.5", "varies"]
    assert result.difference("logged", "b").value == pytest.approx(result.value[0] - result.value[1])
    assert result.to_frame().difference.tolist() == pytest.approx(result.value - shop().bought.mean())


def test_many_predictions_are_cut_short_in_print_and_whole_in_the_frame():
    table = shop().assign(age=lambda rows: rows.age // 20).iloc[:600]
    result = evaluate(read_log(table, obs="age", action="contact", reward="bought"), PredictionSet(33, [0.5, 0.5]))
    assert "and 3 more, of which 3 are trusted" in repr(result) and len(result.to_frame()) == 33


def test_a_result_survives_pickling(result):
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result) and (copy.predict([30, 0.5]) == result.predict([30, 0.5])).all()


def test_the_released_constructor_still_makes_a_result():
    result = Evaluation(["a"], np.array([[1.0], [0.5], [1.5]]), [[]], 0.95, len, [None], [None])
    assert result.trusted[0] and "0.5 to 1.5" in repr(result)


def test_zero_is_printed_as_zero():
    """The two actions pay 0.1 and -0.3, so this policy's value is 0 but for rounding."""
    actions, states = np.arange(400) % 2, np.zeros(400, int)
    log = Log(states, actions, np.array([0.1, -0.3])[actions], states, states + 1, states)
    result = evaluate(log, Prediction("p", [0.75, 0.25]), estimator="lstd")
    assert 0 < abs(result.value[0]) < 1e-12
    assert str(result).splitlines()[3].split()[1] == "0"


def test_actions_that_are_numbered_from_one_name_the_argument_that_lists_them():
    actions, states = 1 + np.arange(400) % 2, np.zeros(400, int)
    with pytest.raises(ValueError, match="actions="):
        evaluate(Log(states, actions, actions, states, states + 1, states), Prediction("p", [0.75, 0.25]))
