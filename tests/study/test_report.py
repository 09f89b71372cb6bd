import re

import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import offpol_agents as agents
from offpol_agents import study
from offpol_agents.cli import main
from offpol_agents.study.report import claims, figures, verdicts
from offpol_agents.study.report.claims import catalog, language
from offpol_agents.study.sweeps import paper, runner
from offpol_agents.study.sweeps.grid import Experiment
from offpol_agents.study.sweeps.tabular_source import TabularSource
from offpol_gym import task_from_map

from helpers.envs import make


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


def test_filters_take_short_names(results):
    assert results.best(learner="gtd", env="collision")["learner"].tolist() == ["GTD"]
    with pytest.raises(ValueError, match="not rerun"):
        results.rerun(0)


def test_claims_use_fresh_seeds(results):
    finding = next(f for f in claims.findings(results) if f.claim.text == "ETD(0) ends below TD(0)")
    rerun = results.rerun(results.best(learner="ETD").index[0])
    assert results.scores(rerun.name)["seed"].tolist() == list(range(50, 100))
    assert finding.verdict == "holds" and finding.values[0] == ("ETD(0)", pytest.approx(rerun["final"]))


def test_a_collision_whose_retreat_ends_the_episode_is_not_taken_for_the_papers(tmp_path):
    judged, pages = {}, {}
    for retreat in ("terminate", "continue"):
        request = {"alpha": 0.01, "eta": 1, "lam": 0, "runs": 5, "steps": 50, "env_args": {"retreat": retreat}}
        study.sweep("collision", ["etd", "altlifetd", "gtd", "htd"], out=tmp_path / retreat, progress=False, **request)
        results = study.load_results(tmp_path / retreat)
        judged[retreat] = {learner.name for finding in claims.findings(results) for learner in finding.claim.learners}
        pages[retreat] = verdicts.claims_section(results)
        assert all(finding.claim.measure.quantity in language.OF_BEST_SETTING for finding in claims.findings(results))
    assert judged == {"terminate": {"ETD", "GTD"}, "continue": {"ETD", "GTD", "AltLifeTD", "HTD"}}
    assert "a retreat ends" in pages["terminate"] and "a retreat ends" not in pages["continue"]
    assert next(figures.figure_specs(results)).title.startswith("Collision (retreat continues):")
    with pytest.raises(ValueError, match=r"different request.*retreat"):
        study.sweep("collision", ["etd", "altlifetd", "gtd", "htd"], out=tmp_path / "terminate", **request)


@pytest.mark.slow
def test_users_text_stays_text(tmp_path):
    name = '=1+1 <script>alert("x")</script> $\\bad$'
    study.sweep(
        task_from_map("..H..", name=name), "td", alpha=[0.1, 50], runs=2, steps=300, out=tmp_path, progress=False
    )
    page = study.write_report(tmp_path).read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert pd.read_csv(tmp_path / "summary.csv")["env"][0] == "'" + name
    assert study.load_results(tmp_path).summary["env"][0] == name


@pytest.mark.slow(but=["request_0"])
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
        "emphatic-collision": (3 * 19, 50, 20_000),
        "emphatic-four-rooms": (3 * 19, 50, 50_000),
        "emphatic-lambda": (9 * 19, 200, 50_000),
        "alpha-h-collision": (4 * 8 * 19, 50, 20_000),
        "alpha-h-four-rooms": (4 * 8 * 19, 50, 50_000),
        "alpha-h-high-variance": (4 * 8 * 19, 50, 50_000),
    }
    for experiment in paper.experiments(quick=False):
        if experiment.source.name == paper.COLLISION:  # only a collision ends an episode, whatever the features
            assert (experiment.source.task_of(3).next_states[:, 1] == [0, 1, 2, 3]).all()


def test_the_second_step_size_read_as_alpha_h(tmp_path):
    source = TabularSource("collision", {"retreat": "continue"}, "value_error")
    experiment = Experiment(
        "h", source, paper.alpha_h_grids(source, [0.01, 0.04])[2:3], 2, 300, extra_lstd_lambdas=(0.9,)
    )
    runner.run_experiments("study", [experiment], tmp_path, 1, None, False)
    results = study.load_results(tmp_path)
    [row] = results.summary.query("alpha == 2**-5 and alpha_h == 0.04").index
    env = make("Collision", retreat="continue", feature_seed=1)
    errors = agents.run(agents.ProximalGTD(env, alpha=2**-5, eta=1.28), 300, seed=1)
    assert results.scores(row)["auc"][1] == pytest.approx(errors.mean())

    drawn = lines(study.plot_learning_curves(results, Figure().subplots()))
    assert list(drawn) == ["ProximalGTD(0)", "LSTD(0)", "LSTD(0.9)"]
    solved = [agents.LSTD(make("Collision", retreat="continue", feature_seed=seed), lam=0.9) for seed in range(2)]
    for seed, learner in enumerate(solved):
        agents.run(learner, 300, seed=seed)
    expected = sum(learner.unwrapped.task.value_error(learner.weights) for learner in solved) / 2
    assert drawn["LSTD(0.9)"].get_ydata()[0] == pytest.approx(expected)


@pytest.mark.slow
def test_every_comparison_has_a_figure(tmp_path):
    study.sweep("collision", alpha=0.01, correction=["full", "partial"], runs=1, steps=9, out=tmp_path, progress=False)
    kinds = ["corrections", "proximal", "hybrid", "beta", "bootstrapping", "placement", "placement"]
    assert [spec.name.split("-")[1] for spec in figures.figure_specs(study.load_results(tmp_path))] == 2 * kinds


@pytest.mark.slow
def test_the_quick_study(tmp_path, capsys):
    assert main(["study", "--quick", "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "smaller" in capsys.readouterr().out and "smaller" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]{0,9})', page))
    pictures, documents = (list(tmp_path.glob(f"figures/*.{kind}")) for kind in ("png", "pdf"))
    assert page.count("<img") == len(pictures) == len(documents) == 3 * (5 + 2) + 2 + 7
    assert "a retreat ends" not in page and "Two readings" in page

    results = study.load_results(tmp_path)
    found = claims.findings(results)
    assert [finding.claim for finding in found] == list(catalog.citations())
    found += [finding.other_reading for finding in found if finding.other_reading]
    assert page.count('class="verdict') == len(catalog.citations()) + 2 * (len(found) - len(catalog.citations()))
    on_runs = [f for f in found if f.claim.measure.quantity in language.OF_BEST_SETTING and f.interval]
    on_runs = [f for f in on_runs if f.claim.experiment != "emphatic-lambda"]  # which has more runs
    assert {f.runs for f in on_runs if f.verdict == "undecided"} == {40}
    assert {f.runs for f in on_runs if f.verdict != "undecided"} == {10, 20, 40}
