import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from offpol_agents import study
from offpol_agents.cli import main
from offpol_agents.study.report import claims, figures
from offpol_agents.study.sweeps import paper
from offpol_gym import task_from_map


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    study.sweep("collision", ["td", "gtd", "etd"], lam=0, eta=[0.16, 2.56], out=folder, progress=False)
    return study.load_results(folder)


def lines(ax):
    return {line.get_label(): line for line in ax.get_lines()}


@pytest.mark.parametrize("criterion", ["final", "auc"])
def test_the_plots_show_the_tables_numbers(results, criterion):
    curves, sizes, settings = Figure().subplots(3)
    study.plot_learning_curves(results, curves, criterion=criterion)
    study.plot_step_sizes(results, sizes, criterion=criterion)
    study.plot_sensitivity(results, settings, criterion=criterion)
    gtd = results.summary.query("learner == 'GTD'")
    assert lines(curves)["GTD(0)"].get_ydata().mean() == pytest.approx(gtd["auc"][gtd[criterion].idxmin()])
    assert lines(curves)["LSETD(0)"].get_ydata()[0] == results.baselines.query("learner == 'LSETD'")["final"].item()
    assert_allclose(lines(sizes)["GTD(0)"].get_ydata()[:15], gtd.groupby("alpha")[criterion].min()[:15])
    assert lines(sizes)["ETD(0)"].get_color() == lines(curves)["ETD(0)"].get_color() == settings.lines[2].get_color()
    assert len(settings.lines[1].get_ydata()) == 38
    assert f"{(gtd['diverged'] > 0).mean():.0%}" in [text.get_text() for text in settings.texts]


@pytest.mark.parametrize(
    ("mean", "allowed", "verdict"),
    [
        (-1, (-np.inf, 0), "holds"),
        (1, (-np.inf, 0), "does not hold"),
        (0.1, (-np.inf, 0), "undecided"),
        (0, (-0.5, 0.5), "holds"),
    ],
)
def test_verdicts_follow_the_interval(mean, allowed, verdict):
    interval, found = claims.judge(mean + np.tile([-1.0, 1.0], 50), allowed)
    assert found == verdict
    assert_allclose(interval, [mean - 0.196, mean + 0.196], atol=0.021)  # a standard error of 0.1


def test_too_few_or_diverged_runs_decide_nothing():
    for samples in ([-1.0, -1.1], [-1.0] * 9 + [np.inf]):
        assert claims.judge(np.array(samples), (-np.inf, 0)) == (None, "undecided")


def test_filters_take_short_names(results):
    assert results.best(learner="gtd", env="collision")["learner"].tolist() == ["GTD"]
    with pytest.raises(ValueError, match="not rerun"):
        results.rerun(0)


def test_claims_use_fresh_seeds(results):
    finding = next(f for f in claims.findings(results) if f.claim.text == "ETD(0) ends below TD(0)")
    rerun = results.rerun(results.best(learner="ETD").index[0])
    assert results.scores(rerun.name)["seed"].tolist() == list(range(50, 100))
    assert finding.verdict == "holds" and finding.figures[0] == ("ETD(0)", pytest.approx(rerun["final"]))


def test_users_text_stays_text(tmp_path):
    name = '=1+1 <script>alert("x")</script> $\\bad$'
    study.sweep(
        task_from_map("..H..", name=name), "td", alpha=[0.1, 50], runs=2, steps=300, out=tmp_path, progress=False
    )
    page = study.write_report(tmp_path).read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert pd.read_csv(tmp_path / "summary.csv")["env"][0] == "'" + name
    assert study.load_results(tmp_path).summary["env"][0] == name


@pytest.mark.parametrize(
    "request_", [{"learners": "lstd"}, {"learners": "td", "alpha": 100}, {"learners": "td", "alpha": 0}]
)
def test_reports_with_little_to_show(tmp_path, request_):
    study.sweep("boyan", runs=1, steps=150, lam=0, out=tmp_path, progress=False, **request_)
    assert "nan" not in re.sub(r'src="data:[^"]*"', "", study.write_report(tmp_path).read_text())


def test_the_study_is_the_papers():
    sizes = {e.name: (sum(grid.size for grid in e.grids), e.runs, e.steps) for e in paper.experiments(quick=False)}
    assert sizes == {
        "collision": (2 * 1976, 50, 20_000),
        "four-rooms": (1938, 50, 50_000),
        "high-variance": (1938, 50, 50_000),
        "hybrid-eta": (38, 50, 20_000),
        "emphatic-lambda": (9 * 19, 200, 50_000),
    }


def test_every_comparison_has_a_figure(tmp_path):
    study.sweep("collision", alpha=0.01, correction=["full", "partial"], runs=1, steps=9, out=tmp_path, progress=False)
    kinds = ["corrections", "proximal", "hybrid", "beta", "bootstrapping", "placement", "placement"]
    assert [plate.name.split("-")[1] for plate in figures.plates(study.load_results(tmp_path))] == 2 * kinds


def test_the_quick_study(tmp_path, capsys):
    assert main(["study", "--quick", "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "smaller" in capsys.readouterr().out and "smaller" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]{0,9})', page))
    pictures, documents = (list(tmp_path.glob(f"figures/*.{kind}")) for kind in ("png", "pdf"))
    assert page.count("<img") == len(pictures) == len(documents) == 3 * (5 + 2) + 2 + 2
    assert page.count('class="verdict') == 38
