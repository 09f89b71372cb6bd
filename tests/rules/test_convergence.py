import numpy as np
import pytest
from numpy.testing import assert_allclose

import offpol_agents as agents
from offpol_agents import run
from offpol_agents.study import sweep
from offpol_agents.wrappers.loop import follow_behavior
from offpol_gym import TabularTask

from helpers.envs import COLLISION_FEATURES, make
from helpers.learners import ONLINE, arguments

LEAST_SQUARES = [(agents.LSTD, "excursion"), (agents.LSETD, "emphatic"), (agents.LSAltTD, "alternative-life")]


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0, 0.9])
@pytest.mark.parametrize(("learner", "weighting"), LEAST_SQUARES)
def test_least_squares_approaches_its_fixed_point(learner, weighting, lam):
    env = learner(make("Collision", features=COLLISION_FEATURES), lam=lam)
    stepper = follow_behavior(env, 0)
    for _ in range(60_000):
        next(stepper)
    x = env.unwrapped.task.features
    assert_allclose(env.weights @ x.T, env.unwrapped.task.fixed_point(lam, weighting) @ x.T, atol=0.03)


@pytest.mark.slow
def test_lstd_finds_boyans_weights():
    env = agents.LSTD(make("Boyan"), lam=0.5)
    run(env, 10_000)
    assert_allclose(env.weights, [[-24, -16, -8, 0]], atol=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:TD. prediction .return. is impossible")  # on its way there
def test_on_baird_td_diverges_while_gtd_and_tdrc_do_not():
    td = agents.TD(make("Baird"), alpha=0.02)
    gtd = agents.GTD(td, alpha=0.005, eta=10)
    tdrc = agents.TDRC(gtd, alpha=0.01)
    task = td.unwrapped.task
    assert td.weights.tolist() == [[1, 1, 1, 1, 1, 1, 10, 1]]
    with pytest.warns(agents.DivergenceWarning, match="TD diverged"):
        run(tdrc, 15_000)
    assert td.diverged
    assert max(task.mspbe(gtd.weights), task.mspbe(tdrc.weights)) < 1e-4 * task.mspbe(task.initial_weights)


# A short corridor with one feature, on which the weightings and decays have clearly different fixed points.
CORRIDOR = TabularTask(
    np.ones((3, 2, 1)),
    next_states=[[[1], [3]], [[2], [3]], [[3], [3]]],
    behavior=[[0.6, 0.4], [0.5, 0.5], [0.4, 0.6]],
    targets=[0.9, 0.1],
    cumulants=[[-1, 0], [0, 0], [4, 0]],
    discounts=0.6,
    start=[0.6, 0.3, 0.1],
    features=[[1.0], [0.8], [1.0]],
)
VARIANTS = [(learner, {}) for learner in ONLINE] + [
    *(
        (learner, {"weighting": weighting})
        for learner in ONLINE
        if "weighting" in learner.method.defaults
        for weighting in ("emphatic", "alternative-life")
    ),
    (agents.ProximalGTD, {"correction": "partial"}),
    (agents.VTrace, {"rho_bar": 1.0}),
    (agents.VTrace, {"rho_bar": 1.0, "correction": "partial"}),
]


@pytest.mark.slow(but=["TDRC-{'weighting': 'emphatic'}"])
@pytest.mark.parametrize(("learner", "given"), VARIANTS, ids=lambda value: str(getattr(value, "__name__", value)))
def test_each_learner_approaches_its_own_fixed_point(learner, given):
    """The task's true values are replaced by the fixed point's, so the error is the distance from it."""
    given = arguments(learner, alpha=2**-13, eta=1.0, **given)
    target = agents.Learner(learner, task=CORRIDOR, **given).fixed_point()
    task = CORRIDOR.with_features(CORRIDOR.features)
    task.true_values = target @ task.features.T
    assert sweep(task, [learner], **given, runs=4, steps=1_000_000, progress=False)["final"].item() < 0.04


def test_those_fixed_points_are_far_enough_apart_to_tell():
    points = [CORRIDOR.fixed_point(0.5, weighting).item() for _, weighting in LEAST_SQUARES]
    points.append(agents.Learner(agents.TreeBackup, task=CORRIDOR, alpha=1, lam=0.5).fixed_point().item())
    assert np.diff(sorted(points)).min() > 0.08
