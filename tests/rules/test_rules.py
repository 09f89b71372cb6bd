import numpy as np
import pytest
from numpy.testing import assert_allclose

import offpol_agents as agents
from offpol_agents import Learner, run
from offpol_gym import TabularEnv, TabularTask

from helpers import REFERENCE
from helpers.envs import make, random_tables
from helpers.learners import ONLINE, arguments

CASES = [
    pytest.param(entry, case, id=f"{entry['env'][10:-3]}-{case['learner']}-{index % 2}")
    for entry in REFERENCE
    for index, case in enumerate(entry["cases"])
]


@pytest.mark.parametrize(("entry", "case"), CASES)
def test_the_authors_weights(entry, case):
    env = getattr(agents, case["learner"])(make(entry["env"][10:-3], **entry["kwargs"]), **case["params"])
    starts = iter(entry["starts"])
    env.reset(options={"state": next(starts)})
    for action in entry["actions"]:
        if env.step(int(action))[2]:
            env.reset(options={"state": next(starts, 0)})
    assert_allclose(env.weights, case["weights"], atol=1e-9, rtol=0)


def assert_same_weights(inner, outer):
    run(outer, 1500, seed=0)
    assert abs(inner.weights).max() > 1e-3
    assert_allclose(outer.weights, inner.weights, atol=1e-12)


@pytest.mark.slow(but=["VTrace-given4-TD-0-Collision-partial"])
@pytest.mark.parametrize("correction", ["full", "partial"])
@pytest.mark.parametrize("name", ["Collision", "FourRooms"])
@pytest.mark.parametrize(
    ("general", "given", "special", "lam"),
    [
        (agents.GTD, {"lam": 1}, agents.TD, 1),
        (agents.ETDBeta, {"lam": 0.5, "beta": 0}, agents.TD, 0.5),
        (agents.ETDBeta, {"lam": 0.5, "beta": 0.9}, agents.ETD, 0.5),
        (agents.TreeBackup, {}, agents.TD, 0),
        (agents.VTrace, {}, agents.TD, 0),
        (agents.VTrace, {"lam": 0.5, "c_bar": np.inf}, agents.TD, 0.5),
        (agents.ABTD, {}, agents.TD, 0),
        (agents.GradientABTD, {}, agents.GTD, 0),
        (agents.GradientTreeBackup, {}, agents.GTD2, 0),
        (agents.TDRC, {"lam": 0.5, "regularization": 0}, agents.GTD, 0.5),
        (agents.GTD, {"lam": 0.5, "eta": 0, "weighting": "emphatic"}, agents.ETD, 0.5),
    ],
)
def test_reductions(general, given, special, lam, name, correction):
    inner = special(make(name), alpha=2**-9, lam=lam, correction=correction)
    assert_same_weights(inner, general(inner, alpha=2**-9, correction=correction, **given))


@pytest.mark.filterwarnings("ignore:.*is impossible")  # GTD2 starts off the wrong way here
def test_with_one_action_gradient_tree_backup_is_gtd2():
    inner = agents.GTD2(make("Boyan"), alpha=0.01, lam=0.8)
    assert_same_weights(inner, agents.GradientTreeBackup(inner, alpha=0.01, lam=0.8))


def test_on_policy_htd_is_td():
    tables = random_tables(3)
    inner = agents.TD(TabularEnv(TabularTask(**tables | {"targets": tables["behavior"]})), alpha=0.01, lam=0.8)
    assert_same_weights(inner, agents.HTD(inner, alpha=0.01, lam=0.8, eta=2))


@pytest.mark.parametrize(
    ("actions", "td", "alternative"),
    [
        # x→y→T. Step 1: δ = 1, ρ = 2, so w_x = 0.2. Step 2: δ = 1, and z = (γλρ, m) = (0.5, 1 or 2).
        ([0, 0], [0.3, 0.2], [0.3, 0.4]),
        # x→y→y→T. The second step has ρ = 0: it cuts TD's trace, and ends the alternative life for good.
        ([0, 1, 0], [0.2, 0.2], [0.2, 0.0]),
    ],
)
def test_the_papers_two_state_example(actions, td, alternative):
    transitions = [[[0, 1, 0], [1, 0, 0]], [[0, 0, 1], [0, 1, 0]]]
    task = TabularTask(transitions, behavior=[0.5, 0.5], targets=[1, 0], cumulants=1, discounts=0.5, start=[1, 0])
    env = agents.AltLifeTD(agents.TD(TabularEnv(task), alpha=0.1, lam=0.5), alpha=0.1, lam=0.5)
    env.reset()
    for action in actions:
        env.step(action)
    assert_allclose([env.env.weights[0], env.weights[0]], [td, alternative])


def feed(learner, steps):
    for x, x_next, cumulant, discount, pi, b in steps:
        learner.update(x, x_next, cumulants=cumulant, discounts=discount, target_probs=pi, behavior_prob=b)
    return learner.weights[0]


@pytest.mark.parametrize(
    ("learner", "given", "expected"),
    [
        # Only the last step has an error: δ = 1 with ρ = 1, so w = z. The earlier ρ are 2 and 0.5.
        # z = (0.8·0.5·2 · 0.25·0.5·0.5, 0.25·0.5·0.5, 1): each decay uses the discount into its state.
        (agents.TD, {}, [0.05, 0.0625, 1]),
        # F = 1, 2.6, 1.325, so m = 1, 1.8, 1.1625.
        (agents.ETD, {}, [0.05, 0.1125, 1.1625]),
        # F = 1, 2, 1.5, so m = 1, 1.5, 1.25.
        (agents.ETDBeta, {"beta": 0.5}, [0.05, 0.09375, 1.25]),
        (agents.AltLifeTD, {}, [0.05, 0.125, 1]),
        (agents.TreeBackup, {}, [0.0125, 0.03125, 1]),
        (agents.VTrace, {"rho_bar": 0.5}, [0.0125, 0.03125, 0.5]),
    ],
)
def test_a_discount_that_varies(learner, given, expected):
    a, b, c = np.eye(3)
    steps = [(a, b, 0, 0.8, 1, 0.5), (b, c, 0, 0.25, 0.25, 0.5), (c, a, 1, 0.1, 0.5, 0.5)]
    assert_allclose(feed(Learner(learner, alpha=1, lam=0.5, **given), steps), expected)


STEP = ([1, 0], [0, 1], 1, 0.5, 1, 0.5)  # ρ = 2, and with w = (1, 2), δ = 1


@pytest.mark.parametrize(
    ("learner", "given", "steps", "expected"),
    [
        # δz = 2(1 + 1) − 1 = 3.
        (agents.TD, {"correction": "partial"}, 1, [1.3, 2]),
        # Midpoint: w = (1.2, 2), h = (0.4, 0). There δz = 1.6, and the correction is 0.5·2·0.4 = 0.4.
        (agents.ProximalGTD, {"eta": 2}, 1, [1.16, 1.96]),
        # Midpoint: w = (1.3, 2), h = (0.6, 0). There δz = 2.7, and the correction is 0.6.
        (agents.ProximalGTD, {"eta": 2, "correction": "partial"}, 1, [1.27, 1.94]),
        # ν = 0.5. Step 2: z = 1.25, δz = 2, and the correction is 0.5(1 − 0.25)·2·1.25·0.4 = 0.375.
        (agents.GradientABTD, {"eta": 2, "zeta": 0.25, "psi_0": 1}, 2, [1.4, 1.9625]),
        # Step 1 moves only h, to (0.4, 0). Step 2: z = 1.25, and the correction is 0.5(1 − 0.25)·2·1.25·0.4 = 0.375.
        (agents.GradientTreeBackup, {"eta": 2, "lam": 0.5}, 2, [1.04, 1.9625]),
        # Step 2: z = 1.5, z_b = 1.25, δz = 2.4, and (zᵨ − z_b)·h = 0.7 goes along (1, −0.5).
        (agents.HTD, {"eta": 2, "lam": 0.5}, 2, [1.51, 1.965]),
    ],
)
def test_steps_worked_by_hand(learner, given, steps, expected):
    assert_allclose(feed(Learner(learner, alpha=0.1, initial_weights=[1, 2], **given), [STEP] * steps), expected)


@pytest.mark.slow(but=["ETD"])
@pytest.mark.parametrize("learner", ONLINE)
def test_placements_agree_on_policy_and_differ_off_it(learner):
    for name, same in (("Boyan", True), ("RandomWalk", False)):
        inner = learner(make(name), **arguments(learner))
        outer = learner(inner, **arguments(learner), correction="partial")
        run(outer, 300)
        assert np.allclose(inner.weights, outer.weights, atol=1e-9, rtol=0) == same


@pytest.mark.parametrize(("name", "psi_max"), [("Collision", 2), ("FourRooms", 4), ("HighVarianceFourRooms", 100)])
def test_abtd_reads_psi_from_the_task(name, psi_max):
    params = agents.ABTD(make(name), alpha=0.1).learner.params
    assert (params["psi_0"], params["psi_max"]) == (1, psi_max)
