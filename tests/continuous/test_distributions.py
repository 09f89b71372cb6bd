import doctest
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, MultiBinary, MultiDiscrete
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from offpol_gym import Bernoulli, Gaussian, MultiCategorical, Prediction, PredictionSet, PredictionWrapper
from offpol_gym.distributions import Actions, bind_policy, categorical, continuous, uniform
from offpol_gym.distributions.continuous import NoisyUniform, Squashed

from helpers.array_actions import BOX, HIGH, LOW, OneStep, assert_mean, one_step

LINE = Actions(Box(-1.0, 3.0, (1,), np.float64))
ONE = np.ones(1)


def step(env, action):
    env.reset(seed=0)
    return env.step(action)[4]


class Beta:
    """A user's own distribution, on BOX."""

    def __init__(self, a, b):
        self.a, self.b = a, b

    def log_prob(self, action):
        return stats.beta.logpdf(action, self.a, self.b, LOW, HIGH - LOW).sum()

    def sample(self, rng):
        return LOW + (HIGH - LOW) * rng.beta(self.a, self.b, 2)


@pytest.mark.parametrize("module", [continuous, categorical])
def test_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


@pytest.mark.parametrize("action", [[0.1, 2.0], [LOW[0], 2.0], [0.1, HIGH[1]], HIGH, [LOW[0], HIGH[1]], [0.9, 1.0]])
def test_a_ratio_compares_densities_inside_and_masses_on_a_bound(action):
    def weight(mean, std):
        normal, a = stats.norm(mean, std), np.float32(action)
        return np.where(a <= LOW, normal.cdf(LOW), np.where(a >= HIGH, normal.sf(HIGH), normal.pdf(action))).prod()

    info = step(one_step(Gaussian([0.5, 4.0], [0.3, 1.5]), behavior=Gaussian([0.0, 3.0], 2.0)), action)
    pi, b = weight([0.5, 4.0], [0.3, 1.5]), weight([0.0, 3.0], 2.0)
    assert_allclose([info["target_probs"][0], info["behavior_prob"], info["rho"][0]], [pi, b, pi / b], rtol=1e-6)


@given(st.sampled_from([Gaussian.of, Squashed, NoisyUniform]), st.floats(-2, 2), st.floats(0.2, 6))
def test_the_density_and_the_masses_are_those_of_the_draws(kind, mean, std):
    policy = kind(LINE, mean * ONE, std * ONE)

    def between(a, b):
        # Substituting a tanh, since a squashed density is sharply peaked beside the bounds.
        def integrand(u):
            return np.exp(policy.log_prob([1 + 2 * np.tanh(u)])) * 2 / np.cosh(u) ** 2

        return integrate.quad(integrand, a, b)[0]

    edge = np.arctanh(1 - 1.00001e-5)
    shares = [np.exp(policy.log_prob([-1])), between(-edge, 0), between(0, edge), np.exp(policy.log_prob([3]))]
    assert sum(shares) == pytest.approx(1, abs=1e-4)
    draws = policy.draw(np.random.default_rng(0), 40_000)[:, 0]
    counted = [draws == -1, (draws > -1) & (draws < 1), (draws >= 1) & (draws < 3), draws == 3]
    assert_allclose(np.mean(counted, 1), shares, atol=0.011)  # 4.4 standard errors at most


BEHAVIORS = {
    "uniform": (None, Gaussian([0.3, 3.0], [0.12, 0.4])),
    "clipped": (Gaussian([0.6, 2.0], [0.8, 2.5]), Gaussian([0.8, 1.5], [0.4, 1.0])),
    "own": (Beta(1.5, 1.2), Beta(3, 2)),
    "own under clipped": (Gaussian([0.3, 3.0], [0.6, 2.0]), Beta(2, 2)),
}


@pytest.mark.slow(but=["own under clipped"])
@pytest.mark.parametrize(("behavior", "target"), BEHAVIORS.values(), ids=BEHAVIORS)
def test_the_mean_ratio_is_one(behavior, target):
    env, rng, ratios = one_step(target, behavior=behavior), np.random.default_rng(0), []
    for _ in range(3000 if behavior else 8000):  # the narrow target has the widest ratios
        action = env.reset()[1]["behavior_policy"].sample(rng)
        assert BOX.contains(action)
        ratios.append(env.step(action)[4]["rho"][0])
    assert_mean(ratios, 1, widest=0.15)


def test_ratios_survive_densities_that_overflow():
    space = Box(-1, 1, (20, 50))
    info = step(one_step(Gaussian(0.0, 0.01001), space, behavior=Gaussian(0.0, 0.01)), np.zeros((20, 50), np.float32))
    assert_allclose(info["rho"], 1.001**-1000)


def test_a_far_tail_has_its_tiny_mass():
    env = one_step(Gaussian(0.0, 0.0201), Box(-1, 1, (1,)), behavior=Gaussian(0.0, 0.02))
    assert_allclose(np.log(step(env, [1.0])["rho"]), stats.norm.logsf(1 / 0.0201) - stats.norm.logsf(50))


def test_a_half_bounded_box():
    env = one_step(Gaussian(1.0, 1.0), Box(0, np.inf, (1,)), behavior=Gaussian(0.0, 1.0))
    assert_allclose(step(env, [0.0])["rho"], stats.norm.cdf(-1) / 0.5)
    assert_allclose(step(env, [1e-6])["rho"], np.exp(1e-6 - 0.5))


@pytest.mark.parametrize(
    "policy",
    [
        Gaussian([[0.1, 2.0], [0.2, 3.0], [0.3, 4.0]], [0.5, 1.0]),
        lambda obs: Gaussian([[0.1, 2.0], [0.2, 3.0], [0.3, 4.0]], [[0.5, 1.0]] * 3),
        [Gaussian([0.1 * k, 1.0 + k], [0.5, 1.0]) for k in (1, 2, 3)],
    ],
)
def test_a_set_has_k_in_front(policy):
    env = PredictionWrapper(OneStep(), [Prediction("first", Gaussian(0.0, 1.0)), PredictionSet(3, policy)])
    targets = env.reset(seed=0)[1]["target_policies"]
    assert len(targets) == 4 and targets[-1].mean == pytest.approx([0.3, 4.0]) and targets[1].std.tolist() == [0.5, 1]
    means = np.array([[0.1, 2.0], [0.2, 3.0], [0.3, 4.0]])
    expected = stats.norm.pdf([0.5, 2.5], means, [0.5, 1.0]).prod(1) * 1.2 * 4
    assert_allclose(env.step([0.5, 2.5])[4]["rho"][1:], expected, rtol=1e-6)


def test_a_set_of_one_number_actions_takes_a_vector():
    env = PredictionWrapper(OneStep(Box(-9, 9, (1,))), PredictionSet(2, Gaussian([0.0, 1.0], 1.0)))
    assert_allclose(step(env, [0.0])["target_probs"], stats.norm.pdf([0, 1]))


PARTS = [[0.5, 0.5], [0.2, 0.0, 0.8]]


@pytest.mark.parametrize("policy", [MultiCategorical(PARTS), PARTS, lambda obs: PARTS])
def test_multi_discrete(policy):
    space = MultiDiscrete([2, 3], start=[5, -1])
    env, rng = one_step(policy, space), np.random.default_rng(0)
    assert_allclose([step(env, action)["rho"][0] for action in ([5, -1], [6, 0], [6, 1])], [0.6, 0, 2.4])
    target = env.reset()[1]["target_policies"][0]
    draws = np.array([target.sample(rng) for _ in range(2000)])
    assert all(map(space.contains, draws)) and set(draws[:, 1]) == {-1, 1}
    assert_mean(draws[:, 1] == 1, 0.8, widest=0.04)
    assert space.contains(space.sample(probability=target.probabilities))


@pytest.mark.parametrize("policy", [Bernoulli([[0.1, 0.7], [1.0, 0.5]]), lambda obs: np.array([[0.1, 0.7], [1, 0.5]])])
def test_multi_binary(policy):
    info = step(one_step(policy, MultiBinary((2, 2))), [[0, 1], [1, 0]])
    assert_allclose([info["behavior_prob"], *info["target_probs"]], [1 / 16, 0.9 * 0.7 * 0.5])


def test_what_info_holds_can_be_sent_and_compared_but_not_changed():
    mean = np.array([0.5, 2.0])
    env = one_step(Gaussian(mean, 1.0), behavior=lambda obs: Beta(2, 2))
    mean += 1
    _, info = env.reset(seed=0)
    sent = pickle.loads(pickle.dumps(info))
    assert sent["behavior_policy"] == info["behavior_policy"] != bind_policy("other", Beta(2, 3), Actions(BOX))
    assert sent["target_policies"] == info["target_policies"] and sent["behavior_policy"].a == 2
    assert_array_equal(info["target_policies"][0].mean, [0.5, 2.0])
    with pytest.raises(ValueError, match="read-only"):
        info["target_policies"][0].mean[0] = 0


def test_a_gaussian_by_itself_is_not_clipped():
    policy = Gaussian([0.0, 100.0], 1.0)
    assert policy.sample(np.random.default_rng(0))[1] > 90
    assert policy.log_prob([1.0, 100.0]) == pytest.approx(stats.norm.logpdf([1, 0]).sum())


def test_a_cumulant_sees_the_action():
    env = PredictionWrapper(OneStep(), Prediction("effort", Gaussian(0.5, 1.0), lambda step: step.action @ step.action))
    assert_allclose(step(env, [0.5, 2.0])["cumulants"], 4.25)


def test_uniform_draws_never_round_onto_a_bound():
    actions = Actions(Box(1000, 1001, (50,)))
    draws = uniform(actions).draw(np.random.default_rng(0), 2000).astype(np.float32)
    assert not actions.on_bound(draws).any()


class Clips(Beta):
    def sample(self, rng):
        return np.clip(rng.normal(size=2), LOW, HIGH)


class Unsummed(Beta):
    def log_prob(self, action):
        return np.zeros(2)


class Escapes(Beta):
    def sample(self, rng):
        return HIGH + 1


def drawn(behavior):
    policy, rng = one_step(Gaussian(0, 1), behavior=behavior).reset()[1]["behavior_policy"], np.random.default_rng(0)
    return [policy.sample(rng) for _ in range(10)]


REFUSALS = [
    (lambda: Gaussian(0.5, 0.0), "deterministic.*add noise"),
    (lambda: Gaussian(0.5, [0.1, -2.3]), "not its log"),
    (lambda: Gaussian(np.nan, 1.0), "mean must be finite"),
    (lambda: Prediction("p", np.array([0.3, 2.0])), "deterministic.*add noise"),
    (lambda: one_step(lambda obs: np.array([0.3, 2.0])).reset(), "prediction 'pay'.*deterministic.*add noise"),
    (lambda: one_step(Gaussian(0, 1), behavior=lambda obs: 0.5).reset(), "behavior must be.*deterministic"),
    (lambda: one_step(Gaussian(0, 1), Box(-np.inf, np.inf, (2,))), "unbounded.*behavior=offpol_gym.Gaussian"),
    (lambda: one_step(Gaussian(0, 1), Box(0, np.finfo(np.float32).max, (2,))), "unbounded"),
    (lambda: one_step(Gaussian([0, 0, 0], 1)), r"mean in the policy of prediction 'pay'.*shape \(2,\)"),
    (lambda: PredictionWrapper(OneStep(), PredictionSet(3, Gaussian([0, 0, 0], 1))), r"\(2,\) or \(3, 2\)"),
    (lambda: PredictionWrapper(OneStep(), PredictionSet(3, [Gaussian(0, 1)] * 2)), "a list of 3"),
    (lambda: step(one_step(Gaussian(0, 1)), [1.0, 2.0]), "must lie in.*Clip it"),
    (lambda: step(one_step(Gaussian(0, 1)), [np.nan, 2.0]), "must lie in"),
    (lambda: step(one_step(Gaussian(0, 1)), [0.5]), r"shape \(2,\)"),
    (lambda: step(one_step(PARTS, MultiDiscrete([2, 3])), [0.5, 1]), "must lie in"),
    (lambda: one_step(PARTS, MultiDiscrete([3, 2])), r"have \[2, 3\] choices"),
    (lambda: one_step(Gaussian(0, 1), MultiBinary(2)), "does not fit"),
    (lambda: one_step(Bernoulli([0.5, 0.5])), "does not fit"),
    (lambda: one_step(Gaussian(0, 1), gym.spaces.Discrete(2)), "a probability for each action"),
    (lambda: one_step(Gaussian(0, 1), Box(0, 5, (2,), int)), "Box of floats"),
    (lambda: one_step(Gaussian(0, 1), gym.spaces.Tuple([BOX])), "TransformAction"),
    (lambda: one_step(Gaussian(0, 1), Box(LOW, np.float32([1, 1]))), "low == high"),
    (lambda: one_step(bind_policy("", Gaussian(0, 1), Actions(Box(-1, 1, (2,))))), "is clipped to"),
    (lambda: one_step(torch.distributions.Normal(0, 1)), "PyTorch.*Gaussian"),
    (lambda: step(one_step(Unsummed(1, 1)), [0.5, 2.0]), "summed over the whole action"),
    (lambda: drawn(Clips(1, 1)), "clipped = True"),
    (lambda: drawn(Escapes(1, 1)), "a draw of behavior must lie in"),
    (lambda: Gaussian(0, 1).sample(0), "numpy.random.Generator"),
]


@pytest.mark.parametrize(("attempt", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        attempt()
