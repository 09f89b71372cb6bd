import doctest
import re
import subprocess
import sys
import zipfile

import pytest

from offpol_agents.core import learner
from offpol_agents.features import sparse
from offpol_agents.wrappers import custom_rules, log_learners, loop
from offpol_gym.predictions import prediction
from offpol_gym.tabular import task

from helpers import ROOT, python


def like_the_books_figures(td, book, gtd, expected_td, expected_tdc, expected_etd, *spreads):
    """TD diverges, TDC stalls at a value error near 2, and expected ETD reaches 0."""
    book_mean, book_deviation, gtd_mean, gtd_deviation = spreads
    stalls = max(abs(error - 2) for error in (book, expected_tdc, book_mean)) < 0.2 and max(gtd, gtd_mean) < 10
    return min(td, expected_td) > 100 and stalls and expected_etd < 0.01 and gtd_deviation > 10 * book_deviation


# What each example's printed figures must satisfy.
CHECKS = {
    "baird_figures": like_the_books_figures,
    "cartpole_ppo": lambda mean, spread, td, lstd: td < mean / 3 and lstd < spread,
    "evaluate_dqn": lambda estimate, exact: exact > 0.1 and abs(estimate - exact) < 0.03,
    "first_steps": lambda td, td_limit, etd, etd_limit: abs(td - td_limit) < 0.05 and abs(etd - etd_limit) < 0.05,
    "horde": lambda *errors: all(
        error < 0.75 * spread for error, spread in zip(errors[::2], errors[1::2], strict=True)
    ),
    "icu_sepsis": lambda low, high, truth, wide_low, wide_high, best, logged, clinicians: (
        low < truth < high < low + 0.08 and wide_low <= best <= wide_high and abs(logged - clinicians) < 0.03
    ),
    "own_loop": lambda *values: max(abs(a - b) for a, b in zip(values[:5], values[5:], strict=True)) < 0.05,
    "own_rule": lambda wrapper, *table: wrapper < 0.15 and abs(table[1] - table[4]) < 0.02,
    "own_task": lambda *errors: all(after < before for before, after in zip(errors[::2], errors[1::2], strict=True)),
    "pendulum_sac": lambda mean, spread, lstd, lstd_error, auto, auto_error: (
        max(abs(lstd - mean), abs(auto - mean)) < mean / 20 and max(lstd_error, auto_error) < spread / 4
    ),
    "record_learning": lambda error: error < 0.5,
    "sweep_and_plot": lambda etd, gtd, td: etd < min(gtd, td) / 2,
    "sweep_mountain_car": lambda before, *after: len(after) == 4 and max(after) < before / 2,
    "vector_four_rooms": lambda before, after: after < before / 3,
}


@pytest.mark.slow(but=["own_loop"])
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path):
    done = python(path, cwd=tmp_path)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert CHECKS[path.stem](*map(float, re.findall(r"\d+\.\d*", done.stdout))), done.stdout


@pytest.mark.slow(but=["offpol_gym.tabular.task"])
@pytest.mark.parametrize("module", [log_learners, custom_rules, learner, loop, sparse, prediction, task])
def test_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.slow(but=["0"])
@pytest.mark.parametrize("index", range(len(code_blocks("README.md"))))
def test_each_example_in_the_readme_runs_alone(index, tmp_path):
    done = python("-c", code_blocks("README.md")[index], cwd=tmp_path)
    assert done.returncode == 0 and done.stdout and "Warning" not in done.stderr, done.stderr


@pytest.mark.slow(but=["docs/continuous.md"])
@pytest.mark.parametrize("page", ["docs/continuous.md", "docs/evaluation.md"])
def test_a_pages_code(page, tmp_path):
    blocks = code_blocks(page)
    done = python("-c", "\n".join(blocks), cwd=tmp_path)
    assert blocks and done.returncode == 0 and "Warning" not in done.stderr, done.stderr


def test_links_in_the_docs():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)


def test_the_wheel_works_from_another_folder(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"offpol_gym/py.typed", "offpol_agents/py.typed"} <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")
    code = "import offpol_agents.cli as c; print(c.__file__); c.main(['run', 'collision', 'etd', '--steps', '9'])"
    out = python("-c", code, cwd=tmp_path / "site").stdout
    assert out.startswith(str(tmp_path)) and "exact fixed point" in out
