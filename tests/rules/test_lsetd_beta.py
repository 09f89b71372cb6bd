import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from offpol_agents import LSETD, LSTD, ETDBeta, Learner, cli, run
from offpol_agents.study import load_results, sweep

from helpers import DATA
from helpers.envs import make


@pytest.mark.parametrize(("beta", "special"), [(0, LSTD), (0.9, LSETD)])
def test_beta_runs_from_lstd_to_lsetd(beta, special):
    """The rooms' discount is 0.9."""
    inner = special(make("FourRooms"), lam=0.5)
    outer = LSETD(inner, lam=0.5, beta=beta)
    run(outer, 300)
    assert_allclose(outer.weights, inner.weights, atol=1e-8)
    assert_allclose(outer.fixed_point(), inner.fixed_point(), atol=1e-8)


def test_two_steps_worked_by_hand():
    """ρ = 2, so F = 1 and 1 + 2β = 1.5. Then A = 2(1 − 0.5) + 3 and b = 2 + 3·4."""
    learner, ratio = Learner(LSETD, beta=0.25), {"target_probs": 1, "behavior_prob": 0.5}
    learner.update([1], [1], cumulants=1, discounts=0.5, **ratio)
    learner.update([1], None, cumulants=4, discounts=0.5, terminated=True, **ratio)
    assert learner.weights.item() == pytest.approx(14 / 4)


def test_its_fixed_point_is_etdbetas():
    point = LSETD(make("Collision"), beta=0.4).fixed_point()
    assert_allclose(point, ETDBeta(make("Collision"), alpha=0.1, beta=0.4).fixed_point())
    assert not np.allclose(point, LSETD(make("Collision")).fixed_point(), atol=1e-3)


@pytest.mark.parametrize(("saved", "own"), [(None, 0.5), (0.5, None)])
def test_a_file_brings_its_beta_or_the_lack_of_one(saved, own, tmp_path):
    first, second = (LSETD(make("Collision"), beta=beta) for beta in (saved, own))
    run(first, 100)
    first.save(tmp_path / "saved.npz")
    with pytest.warns(UserWarning, match=f"beta is {saved} in the file and {own} here"):
        second.load(tmp_path / "saved.npz")
    assert second.learner.params == {"lam": 0, "beta": saved}
    for env in (first, second):
        run(env, 100, seed=1)
    assert_allclose(second.weights, first.weights)


@pytest.mark.slow
def test_sweeps_take_beta_only_when_it_is_given():
    for beta in (None, 0.3):
        env = LSETD(make("RandomWalk"), beta=beta)
        run(env, 2500)
        table = sweep("RandomWalk", LSETD, lam=0, beta=beta, runs=1, steps=2500, progress=False)
        assert table["final"].item() == pytest.approx(env.value_error(), abs=1e-9)


def test_a_folder_from_before_it_had_beta_is_taken_up(tmp_path):
    folder = shutil.copytree(DATA / "sweep-v1-lsetd", tmp_path / "sweep")
    stored = load_results(folder).summary
    (folder / "results.npz").unlink()
    request = {"alpha": 0.01, "lam": 0, "runs": 2, "steps": 200, "out": folder, "progress": False}
    assert_allclose(sweep("collision", [ETDBeta, LSETD], beta=0.5, **request)["final"], stored["final"])
    with pytest.raises(ValueError, match="different request"):
        sweep("collision", [ETDBeta, LSETD], beta=0.6, **request)


def test_the_command_line(capsys):
    for flags, title in (([], "LSETD (lam 0)"), (["--beta", "0.5"], "LSETD (lam 0, beta 0.5)")):
        cli.main(["run", "collision", "lsetd", "--steps", "100", *flags])
        assert title in capsys.readouterr().out
