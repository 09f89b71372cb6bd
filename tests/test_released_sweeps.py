"""Sweeps that a release stored still resume. The expected values were recorded by running that release."""

import json
import shutil
import sys

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from offpol_agents import study

import released_sweeps
from helpers import DATA

FOLDER = DATA / "release-76177fc"
RECORDED = json.loads((FOLDER / "requests.json").read_text())


@pytest.mark.parametrize("name", RECORDED["rules"])
def test_a_rule_keeps_its_hash(name):
    assert released_sweeps.rule_request(name, by_rollouts=False) == RECORDED["rules"][name]
    assert released_sweeps.rule_request(name, by_rollouts=True) == RECORDED["rules_by_rollouts"][name]


@pytest.mark.filterwarnings("ignore::offpol_agents.study.NumPyFallbackWarning")
@pytest.mark.parametrize("name", RECORDED["sources"])
def test_an_env_keeps_its_identity(name):
    if name in released_sweeps.SOURCES_WITH_CODE and list(sys.version_info[:2]) != RECORDED["python"]:
        pytest.skip("it holds the bytecode of another version of Python")
    assert released_sweeps.source_request(name) == RECORDED["sources"][name]


def test_an_unfinished_rollout_sweep_resumes(tmp_path):
    folder = shutil.copytree(FOLDER / "unfinished-rollouts", tmp_path / "sweep")
    released_sweeps.rollout_sweep(folder)
    expected = pd.read_csv(FOLDER / "finished-rollouts" / "summary.csv")
    assert_frame_equal(pd.read_csv(folder / "summary.csv"), expected, rtol=1e-9)


def test_a_finished_rollout_sweep_opens_and_equals_a_new_one(tmp_path):
    folder = shutil.copytree(FOLDER / "finished-rollouts", tmp_path / "sweep")
    assert_frame_equal(study.load_results(folder).summary, released_sweeps.rollout_sweep(None), rtol=1e-9)
