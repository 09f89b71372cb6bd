"""A user's names neither collide with ours nor stop being text."""

import csv
import io

import pytest
from matplotlib.figure import Figure

import offpol_agents as agents
from offpol_agents import study
from offpol_agents.rules import dot
from offpol_agents.study.report import claims, figures, labels, page
from offpol_gym import TabularTask, task_from_map
from offpol_gym.tasks.four_rooms import MAP

from helpers.envs import make

SMALL = {"alpha": [0.01, 0.02], "lam": 0, "runs": 2, "steps": 50, "progress": False}


def rule(name, /, **defaults):
    def function(s, t, p):
        return s._replace(
            w=s.w + p.alpha * t.rho * (t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)) * t.x
        )

    function.__name__ = name
    return agents.from_rule(function, **defaults)


@pytest.fixture
def swept(tmp_path_factory):
    def results(env, learners, **more):
        results.folder = tmp_path_factory.mktemp("sweep")
        study.sweep(env, learners, out=results.folder, **SMALL | more)
        return study.load_results(results.folder)

    return results


def legend(results, **where):
    ax = study.plot_learning_curves(results, Figure().subplots(), **where)
    ax.figure.savefig(io.BytesIO(), format="png", dpi=20)
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_parameters_named_like_columns_attributes_and_arguments(swept):
    names = ["role", "source", "source_", "name", "index", "table", "criterion", "ax", "legend", "where", "psi_max"]
    results = swept("boyan", rule("Mine", **dict.fromkeys(names, 0.5)), **dict.fromkeys(names, 0.25))
    assert (results.summary[names] == 0.25).all(axis=None) and (results.fresh[names] == 0.25).all(axis=None)
    best = results.best(table=0.25, where=dict.fromkeys(names, 0.25))
    assert results.rerun(best.index[0])["source__"] == best.index[0]
    assert all(f"{name} = 0.25" in labels.setting(best.iloc[0]) for name in names)
    assert results.best(where={"criterion": 0.5}).empty
    with pytest.raises(ValueError, match="where="):
        legend(results, legend=0.25)


def test_a_rule_with_both_trace_parameters_has_a_label_for_each(swept):
    results = swept("boyan", rule("Mine", zeta=0.5))
    assert legend(results)[:2] == ["Mine(0) ζ = 0", "Mine(0) ζ = 0.9"]


def test_filters_keep_similar_names_apart(swept):
    results = swept("boyan", ["TD", rule("td"), rule("T_D")])
    for wanted, name in (("TD", "TD"), ("td", "td"), ("T_D", "T_D"), (agents.TD, "TD")):
        assert results.best(learner=wanted)["learner"].tolist() == [name]
    with pytest.raises(ValueError, match="could be"):
        results.best(learner="t-d")


def test_legends_show_every_name_as_it_is(swept):
    results = swept("boyan", [rule("_draft"), rule("$\\bad$\n")])
    assert legend(results) == ["_draft(0)", r"\$\bad\$\n(0)", "LSTD(0)"]


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("line 3\r=1+1", "line 3\r=1+1"),
        ('a "b",\r\nc', 'a "b",\r\nc'),
        (" =1+1", "' =1+1"),
        ("\x1b[2J\0\udc80", r"\x1b[2J\x00\udc80"),
    ],
    ids=range(4),
)
def test_a_name_stays_in_its_cell_and_on_the_page(swept, monkeypatch, name, cell):
    task = TabularTask([[[1.0]]], behavior=[1.0], targets=[1.0], cumulants=1, name=name)
    results = swept(task, rule(name.partition("\0")[0]))  # a class's name can hold no more
    with open(swept.folder / "summary.csv", newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    assert [row[:2] for row in rows] == [[cell, cell.partition(r"\x00")[0]]] * 2
    assert results.summary["env"][0] == name.replace("\udc80", r"\udc80")
    monkeypatch.setattr(page, "write_figures", lambda *_: [])
    assert not set(study.write_report(swept.folder).read_bytes()) & set(b"\0\r\x1b")


@pytest.mark.parametrize(
    ("env", "title"),
    [
        (lambda: make("FourRooms"), "Four Rooms"),
        (lambda: make("FourRooms", gamma=0.5), "Four Rooms (altered)"),
        (lambda: make("FourRooms", max_episode_steps=9), "Four Rooms (altered)"),
        (lambda: task_from_map(MAP.replace("H", "S", 1), name="OffPolicy/FourRooms-v0"), "Four Rooms (altered)"),
    ],
)
def test_the_papers_claims_and_titles_are_for_its_own_tasks(swept, env, title):
    results = swept(env(), ["TD", "ETD"])
    assert bool(claims.findings(results)) == (title == "Four Rooms")
    assert next(figures.figure_specs(results)).title.startswith(f"{title}:")


@pytest.mark.parametrize(("name", "label"), [("ETD", "ETD(0) own rule"), ("etd", "etd(0)")])
def test_the_papers_claims_and_comparisons_are_for_its_own_learners(swept, name, label):
    results = swept("collision", ["TD", "GTD", rule(name, correction="full")], eta=1)
    assert not [finding for finding in claims.findings(results) if "ETD" in finding.claim.text]
    assert [spec.name for spec in figures.figure_specs(results)] == ["sweep-all-lambda0"]
    assert label in legend(results)
