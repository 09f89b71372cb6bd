import pickle
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, MultiBinary, MultiDiscrete
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from offpol_agents import (
    ABTD,
    GTD,
    LSTD,
    TD,
    AutoTD,
    BehaviorMismatchWarning,
    CoverageWarning,
    Learner,
    TreeBackup,
    VarianceWarning,
    from_rule,
    run,
)
from offpol_agents.vector import VectorLearner
from offpol_agents.wrappers import LEARNERS
from offpol_gym import Bernoulli, Gaussian, MultiCategorical, Prediction, PredictionSet, PredictionWrapper

from helpers.array_actions import OneStep, Spy, assert_mean, clipped_value, constant, one_step
from helpers.envs import pendulum, play
from helpers.learners import arguments

TARGET, WIDE = ([0.8, 1.5], [0.4, 1.0]), Gaussian([0.6, 2.0], [0.8, 2.5])
UNIT = Box(-1, 1, (2,))


def careful(obs):
    return Gaussian(-0.1 * obs[2], 0.7)


def careful_pendulum():
    cost = Prediction("cost", careful, lambda step: step.next_obs[0], discount=0.8)
    return pendulum(cost, behavior=Gaussian(0.0, 1.5), max_episode_steps=20)


@pytest.mark.slow(but=["LSTD"])
@pytest.mark.parametrize("learner", [LSTD, AutoTD])
def test_a_one_step_value_is_its_integral(learner, monkeypatch):
    spy, env = Spy(monkeypatch), learner(one_step(Gaussian(*TARGET), behavior=WIDE), features=constant)
    run(env, 5000)
    truth = clipped_value(*TARGET)
    assert_mean(spy.rho * (spy.cumulants - truth), 0, widest=0.08)
    assert env.weights.item() == pytest.approx(truth, abs=0.08)
    assert abs(spy.cumulants.mean() - truth) > 0.4  # so ignoring ρ would fail


def by_hand(learner, env, steps, rng, **params):
    """The same steps, with ρ from SciPy."""
    own, (obs, _) = Learner(learner, **params), env.reset(seed=0)
    for _ in range(steps):
        action = np.float32(np.clip(rng.normal(0, 1.5, 1), -2, 2))
        following, _, _, cut, _ = env.step(action)
        pi, b = stats.norm(-0.1 * obs[2], 0.7), stats.norm(0, 1.5)
        weigh = "pdf" if abs(action[0]) < 2 else "sf" if action[0] > 0 else "cdf"
        rho = getattr(pi, weigh)(np.float64(action)) / getattr(b, weigh)(np.float64(action))
        own.update(obs, following, cumulants=following[0], discounts=0.8, rho=rho, truncated=cut)
        obs = env.reset()[0] if cut else following
    return own


NEED_PROBABILITIES = [each for each in LEARNERS if "TreeBackup" in each.__name__ or "ABTD" in each.__name__]


@pytest.mark.slow(but=["AutoTD"])
@pytest.mark.parametrize("learner", [each for each in LEARNERS if each not in NEED_PROBABILITIES])
def test_a_wrapper_learns_what_update_does_from_the_ratios(learner):
    env = learner(careful_pendulum(), **arguments(learner))
    own = by_hand(learner, env, 50, np.random.default_rng(0), **arguments(learner))
    assert env.weights.any()
    assert_allclose(env.weights, own.weights, rtol=1e-5)


def test_rho_stands_for_the_two_probabilities_in_the_compiled_step_too():
    rng, first, second = np.random.default_rng(0), Learner(GTD, alpha=0.01, lam=0.5), Learner(GTD, alpha=0.01, lam=0.5)
    for _ in range(2500):
        step = {"obs": rng.random(3), "next_obs": rng.random(3), "cumulants": rng.random(2), "discounts": 0.5}
        pi = rng.random(2)
        first.update(**step, target_probs=pi, behavior_prob=0.5)
        second.update(**step, rho=2 * pi)
    assert_array_equal(first.weights, second.weights)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "or rho in their place"),
        ({"rho": 1, "behavior_prob": 0.5}, "or rho in their place"),
        ({"rho": 1, "target_probs": 0.5, "behavior_prob": 0.5}, "or rho in their place"),
        ({"target_probs": 0.5}, "or rho in their place"),
        ({"rho": -0.3}, "not its log"),
        ({"rho": np.inf}, "rho of prediction 0"),
        ({"rho": np.nan}, "rho of prediction 0"),
        ({"target_probs": 0.5, "behavior_prob": 2.5}, "rho="),
    ],
)
def test_bad_ratios(given, message):
    learner = Learner(TD, alpha=0.1)
    with pytest.raises(ValueError, match=message):
        learner.update([1.0], [1.0], cumulants=1, discounts=0.9, **given)
    assert learner.steps == 0


@from_rule
def Cautious(s, t, p):
    return s._replace(w=s.w + p.alpha * (t.reward if t.b > 0.1 else 0) * t.x)


@pytest.mark.parametrize("learner", [*NEED_PROBABILITIES, Cautious])
def test_densities_are_not_probabilities(learner):
    given = arguments(learner, psi_0=1.0)
    with pytest.raises(ValueError, match=r"needs each action's probability.*VTrace"):
        learner(careful_pendulum(), **given)
    with pytest.raises(ValueError, match="rho= gives only their ratio"):
        Learner(learner, **given).update([1.0], [1.0], cumulants=1, discounts=0.9, rho=1.0)


class Joint(gym.Env):
    """The next state is the action's number, whether it comes as an integer or in parts."""

    observation_space = gym.spaces.Discrete(4)

    def __init__(self, space):
        self.action_space = space

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        state = int(np.dot(action, [2, 1]) if np.ndim(action) else action)
        return state, float(state), False, False, {}


@pytest.mark.parametrize("learner", [TD, TreeBackup, ABTD])
@pytest.mark.parametrize(
    ("space", "policy"),
    [(MultiDiscrete([2, 2]), MultiCategorical([[0.2, 0.8], [0.6, 0.4]])), (MultiBinary(2), Bernoulli([0.8, 0.4]))],
)
def test_an_action_in_parts_teaches_what_the_joint_action_does(learner, space, policy):
    given = arguments(learner, alpha=0.1, psi_0=1.5)
    parts = learner(PredictionWrapper(Joint(space), Prediction("p", policy)), **given)
    whole = learner(
        PredictionWrapper(Joint(gym.spaces.Discrete(4)), Prediction("p", [0.12, 0.08, 0.48, 0.32])), **given
    )
    (_, info), _, rng = parts.reset(), whole.reset(), np.random.default_rng(0)
    for _ in range(200):
        action = info["behavior_policy"].sample(rng)
        info, _ = parts.step(action)[4], whole.step(2 * action[0] + action[1])
    assert_allclose(parts.weights, whole.weights)


@pytest.mark.parametrize(
    ("space", "policy"),
    [
        (UNIT, Gaussian(0.1, 0.2)),
        (MultiDiscrete([2, 3]), [[0.5, 0.5], [0.2, 0.3, 0.5]]),
        (MultiBinary(2), Bernoulli([0.2, 0.5])),
    ],
)
def test_the_checkers_pass(space, policy):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*different from the unwrapped|.*not having a spec")
        for env in (one_step(policy, space), TD(one_step(lambda obs: policy, space), alpha=0.1)):
            check_env(env, skip_render_check=True)
            sb3_check_env(env)


def test_a_spec_makes_the_same_learner():
    env = TD(careful_pendulum(), alpha=0.01)
    twin = gym.make(env.spec)
    for each in (env, twin):
        run(each, 50, seed=3)
    assert_array_equal(twin.get_wrapper_attr("weights"), env.weights)


@pytest.mark.parametrize(
    ("kind", "mode"), [*((SyncVectorEnv, mode) for mode in AutoresetMode), (AsyncVectorEnv, "NextStep")]
)
def test_vector_envs(kind, mode):
    envs = kind([lambda: one_step(Gaussian(*TARGET), behavior=WIDE)] * 3, autoreset_mode=mode)
    envs, rng, paid, ratios = VectorLearner(envs, LSTD, features=constant), np.random.default_rng(0), [], []
    _, infos = envs.reset(seed=0)
    for _ in range(40):
        actions = np.array([policy.sample(rng) for policy in infos["behavior_policy"]])
        _, rewards, ended, _, infos = envs.step(actions)
        if ended.all():
            paid += rewards.tolist()
            ratios += infos.get("final_info", infos)["rho"][:, 0].tolist()
        if mode is AutoresetMode.DISABLED:
            _, infos = envs.reset(options={"reset_mask": ended})
    envs.close()
    assert envs.learner.steps == len(paid) >= 60
    assert_allclose(envs.weights, np.average(paid, weights=ratios))


@pytest.mark.parametrize("behavior", [None, Gaussian(0.0, 1.5)])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_saved_run_goes_on_as_if_it_had_never_stopped(tmp_path, behavior, in_place):
    env, rng = GTD(careful_pendulum(), 0.01, 0.9, behavior=behavior), np.random.default_rng(0)
    info = play(env, env.reset(seed=0)[1], 30, rng)
    env.save(tmp_path / "saved.npz")
    inner = careful_pendulum()
    play(inner, inner.reset(seed=0)[1], 30, np.random.default_rng(0))
    twin = env if in_place else GTD(inner, 0.01, 0.9, behavior=behavior)
    never_stopped = GTD(careful_pendulum(), 0.01, 0.9)
    play(never_stopped, never_stopped.reset(seed=0)[1], 60, np.random.default_rng(0))
    twin.load(tmp_path / "saved.npz")
    play(twin, info, 30, rng)
    assert_allclose(twin.weights, never_stopped.weights, rtol=1e-12)


def test_a_learner_pickles():
    env = TD(one_step(Gaussian(*TARGET), behavior=WIDE), 0.1)
    run(env, 40)
    twin = pickle.loads(pickle.dumps(env))
    for each in (env, twin):
        run(each, 40, seed=1)
    assert_array_equal(twin.weights, env.weights)


def test_a_learners_own_behavior_replaces_the_stated_one(monkeypatch):
    spy, env = Spy(monkeypatch), LSTD(one_step(Gaussian(*TARGET)), features=constant, behavior=lambda obs: WIDE)
    run(env, 3000)
    assert_mean(spy.rho, 1, widest=0.12)
    assert env.weights.item() == pytest.approx(clipped_value(*TARGET), abs=0.1)


def test_anyones_env_may_give_a_list_of_distributions():
    class Own(OneStep):
        def reset(self, **kwargs):
            self.arrival = {"behavior_policy": Gaussian(0, 1), "target_policies": [Gaussian(1, 1)], "interest": [1.0]}
            return super().reset(**kwargs)[0], self.arrival

        def step(self, action):
            *outcome, _ = super().step(action)
            b, pi = stats.norm.pdf(action[0], [0, 1])
            info = {"behavior_prob": b, "target_probs": [pi], "rho": [pi / b], "cumulants": [1.0], "discounts": [0.0]}
            return *outcome, info

    env = TD(Own(Box(-np.inf, np.inf, (1,))), 0.1, features=constant)
    env.reset()
    env.step([0.25])
    assert_allclose(env.weights, 0.1 * np.exp(0.25 - 0.5))


class Memory:
    """Ornstein-Uhlenbeck noise, each of whose draws is distributed as the stated Gaussian."""

    last = 0.0

    def __call__(self, rng):
        self.last = 0.8 * self.last + 0.6 * rng.normal(0, 0.5, 2)
        return np.clip(self.last, -1, 1)


IMPOSTORS = {
    "uniform for Gaussian": (Gaussian(0, 0.5), lambda rng: rng.uniform(-1, 1, 2)),
    "Gaussian for uniform": (None, lambda rng: np.clip(rng.normal(0, 0.3, 2), -0.99, 0.99)),
    "clipped for uniform": (None, lambda rng: np.clip(rng.normal(0, 0.6, 2), -1, 1)),
    "shifted": (Gaussian(0, 0.5), lambda rng: np.clip(rng.normal([0, 0.1], 0.5), -1, 1)),
    "narrower": (Gaussian(0, 0.5), lambda rng: np.clip(rng.normal(0, 0.4, 2), -1, 1)),
    "ignores the state": (lambda obs: Gaussian(0.2 * obs, 0.5), lambda rng: np.clip(rng.normal(0, 0.51, 2), -1, 1)),
    "deterministic": (Gaussian(0, 0.5), lambda rng: np.zeros(2)),
    "one draw for both": (Gaussian(0, 0.5), lambda rng: np.clip(rng.normal(0, 0.5), -1, 1) * np.ones(2)),
    "has memory": (Gaussian(0, 0.5), Memory()),
}


@pytest.mark.slow(but=["has memory"])
@pytest.mark.filterwarnings("ignore::offpol_agents.VarianceWarning")
@pytest.mark.parametrize(("stated", "real"), IMPOSTORS.values(), ids=IMPOSTORS)
def test_actions_that_dont_follow_the_behavior(stated, real):
    env = TD(one_step(Gaussian(0, 0.25), UNIT, behavior=stated), 0.01, features=constant)
    with pytest.raises(BehaviorMismatchWarning, match=r'info\["behavior_policy"\].sample\(rng\)'):
        play(env, env.reset(seed=0)[1], 4000, np.random.default_rng(0), real)


def test_multi_discrete_actions_that_dont_follow_the_behavior():
    parts = [[0.1, 0.8, 0.1], [0.5, 0.5]]
    env = TD(one_step(parts, MultiDiscrete([3, 2]), behavior=parts), 0.01, features=constant)
    with pytest.raises(BehaviorMismatchWarning):
        play(env, env.reset(seed=0)[1], 500, np.random.default_rng(0), lambda rng: rng.integers([3, 2]))


@pytest.mark.slow
def test_the_spaces_own_samples_are_the_default_behavior():
    env = TD(one_step(Gaussian(0, 0.25), UNIT), 0.01, features=constant)
    env.action_space.seed(0)
    play(env, env.reset(seed=0)[1], 5000, None, lambda _: env.action_space.sample())
    assert env.weights.item() == pytest.approx(clipped_value([0, 0], 0.25, -1, 1), abs=0.3)


def test_a_wrapper_that_changes_the_actions():
    env = TD(gym.wrappers.TransformAction(careful_pendulum(), np.negative, None), 0.01)
    with pytest.raises(BehaviorMismatchWarning, match="changes the actions"):
        run(env, 5)
    with pytest.raises(ValueError, match="Put it inside PredictionWrapper"):
        TD(gym.wrappers.RescaleAction(careful_pendulum(), np.float32(-1), np.float32(1)), 0.01).reset()


def test_a_uniform_behavior_never_reaches_the_bounds():
    env = TD(one_step(Gaussian([0.5, 0.0], [0.5, 0.1]), UNIT), 0.01)  # 16% is clipped
    with pytest.raises(CoverageWarning, match="on a bound") as warning:
        run(env, 20)
    share = int(re.search(r"about (\d+)%", str(warning.value))[1])
    assert abs(share - 16) <= 4 * (16 * 84 / 512) ** 0.5  # it is estimated from 512 draws


def test_an_uncovered_prediction_is_found_among_many():
    means = np.zeros((40, 2))
    means[27] = 1
    env = TD(PredictionWrapper(OneStep(UNIT), PredictionSet(40, Gaussian(means, 0.2))), 0.001)
    with pytest.raises(CoverageWarning, match="prediction 27"):
        run(env, 50)


def test_a_choice_that_the_behavior_never_makes():
    env = TD(one_step(Bernoulli([0.5, 0.5]), MultiBinary(2), behavior=Bernoulli([0.5, 1.0])), 0.01)
    with pytest.raises(CoverageWarning, match=r"never takes about [45]\d%"):
        run(env, 20)


def shifted(dimensions):
    """The mean of ρ² is exp(dimensions / 4)."""
    env = one_step(Gaussian(0.5, 1.0), Box(-np.inf, np.inf, (dimensions,)), behavior=Gaussian(0.0, 1.0))
    return TD(env, 0.001, features=constant)


def test_many_dimensions_are_hopeless():
    run(shifted(8), 2500)  # 7.4
    with pytest.raises(VarianceWarning, match="variance"):
        run(shifted(28), 20)  # 1,097


def test_a_wide_target_on_an_unbounded_box_has_infinite_variance():
    def widened(space, std):
        return TD(one_step(Gaussian(0.0, std), space, behavior=Gaussian(0.0, 1.0)), 0.001, features=constant)

    run(widened(Box(-np.inf, np.inf, (1,)), 1.2), 200)
    run(widened(Box(-1, 1, (1,)), 3.0), 200)
    with pytest.raises(VarianceWarning, match="infinite"):
        run(widened(Box(-np.inf, np.inf, (1,)), 1.42), 1)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda rng: 2.5 * rng.exponential(), "average 2.[45]"),  # a density without its constant
        (lambda rng: np.exp(rng.normal(-32, 8)), "variance"),
    ],
)
def test_ratios_given_by_hand_are_judged_too(draw, message):
    learner, rng = Learner(TD, alpha=1e-4), np.random.default_rng(0)
    with pytest.raises(VarianceWarning, match=message):
        for _ in range(2100):
            learner.update([1.0], [1.0], cumulants=1, discounts=0.5, rho=draw(rng))
