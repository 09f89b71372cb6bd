import shutil

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import offpol_agents as agents
from offpol_agents.study import load_results
from offpol_agents.study.sweeps import grid, runner
from offpol_agents.study.sweeps.tabular_source import TabularSource

from helpers import DATA
from helpers.envs import make

STEPS, BEST, LSTD = 20, 1, 2  # the rows are α = 0.01, α = 0.1 and the least-squares line


def wanted(results):
    """Both rows after the first look, and only the learner's after the second."""
    return {BEST, LSTD} if results.added.empty else {BEST}


def run_experiments(folder, schedule=runner.Schedule((1, 2, 4), wanted), threads=1):  # noqa: B008
    source = TabularSource("randomwalk", {}, "value_error")
    grids = grid.learner_grids("TD", source, {"alpha": [0.01, 0.1], "lam": 0})
    experiment = grid.make_experiment("walk", source, grids, 3, STEPS)
    return runner.run_experiments("study", [experiment], folder, threads, None, False, schedule)


def assert_follows_the_schedule(added):
    """Seeds 0 to 2 chose the setting, and 3 to 5 were the first look."""
    assert added.query("source == @LSTD")["seed"].tolist() == [6, 7, 8]
    assert added.query("source == @BEST")["seed"].tolist() == list(range(6, 15))
    for run in added.query("source == @BEST").itertuples():
        errors = agents.run(agents.TD(make("RandomWalk"), alpha=0.1), STEPS, seed=run.seed)
        assert (run.auc, run.final) == pytest.approx((errors.mean(), errors[-1]))
    learner = agents.LSTD(make("RandomWalk"))
    agents.run(learner, STEPS, seed=8)
    error = learner.unwrapped.task.value_error(learner.weights)
    assert added.query("source == @LSTD and seed == 8")["final"].item() == pytest.approx(error)


def test_added_runs_are_the_wrappers_on_unused_seeds(tmp_path):
    run_experiments(tmp_path, threads=2)
    assert_follows_the_schedule(load_results(tmp_path).added)


def test_format_1_still_opens():
    assert_follows_the_schedule(load_results(DATA / "study-added-v1").added)


def test_with_nothing_undecided_nothing_is_added(tmp_path):
    run_experiments(tmp_path, runner.Schedule((1, 2, 4), lambda results: set()))
    assert load_results(tmp_path).added.empty


def interrupt_after_the_second_look(folder):
    def interrupted(results):
        if not results.added.empty:
            raise KeyboardInterrupt
        return wanted(results)

    with pytest.raises(KeyboardInterrupt):
        run_experiments(folder, runner.Schedule((1, 2, 4), interrupted))


def test_resuming_computes_only_what_is_missing(tmp_path, monkeypatch):
    interrupt_after_the_second_look(tmp_path)
    with pytest.raises(ValueError, match="not finished"):
        load_results(tmp_path)
    written, write = [], runner.Store.write_part
    monkeypatch.setattr(runner.Store, "write_part", lambda self, name, s: written.append(name) or write(self, name, s))
    assert_follows_the_schedule(run_experiments(tmp_path).added)
    assert len(written) == 1 and written[0].startswith("added-9-")
    monkeypatch.setattr(runner, "run_groups", None)
    assert_frame_equal(run_experiments(tmp_path).added, load_results(tmp_path).added)


def test_one_rows_parts_are_not_taken_for_anothers(tmp_path):
    interrupt_after_the_second_look(tmp_path)
    added = run_experiments(tmp_path, runner.Schedule((1, 2, 4), lambda results: {0})).added
    assert added["auc"][0] == pytest.approx(agents.run(agents.TD(make("RandomWalk"), 0.01), STEPS, seed=6).mean())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: {"runs": file["runs"][:-1]}, "damaged"),
        (lambda file: {"runs": file["runs"] - [0, 6, 0, 0, 0]}, "damaged"),  # the seeds that chose the setting
        (lambda file: {"runs": file["runs"] + [7, 0, 0, 0, 0]}, "damaged"),
        (lambda file: {"stamp": '"0"'}, "another study"),
        (lambda file: {"format_version": 2}, "format version 2"),
    ],
)
def test_a_bad_file_is_refused_and_then_computed_again(tmp_path, change, message):
    folder = shutil.copytree(DATA / "study-added-v1", tmp_path / "study")
    file = dict(np.load(folder / "added.npz"))
    np.savez(folder / "added.npz", **file | change(file))
    with pytest.raises(ValueError, match=message):
        load_results(folder)
    with pytest.warns(UserWarning, match="computed again"):
        assert_follows_the_schedule(run_experiments(folder).added)


def test_a_folder_with_no_looks_is_another_request_but_opens(tmp_path):
    run_experiments(tmp_path, schedule=None)
    with pytest.raises(ValueError, match="another version's study"):
        run_experiments(tmp_path)
    assert load_results(tmp_path).added.empty
