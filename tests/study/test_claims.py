import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from offpol_agents.study.report.claims import catalog, grids, intervals, language
from offpol_agents.study.report.claims.language import Claim, LearnerSpec, Measure
from offpol_agents.study.sweeps import paper
from offpol_agents.wrappers import BASELINES, PAPER_LEARNERS

BELOW, LOOKS = (-np.inf, 1.0), [50 * look for look in paper.LOOKS]


def bell(runs):
    """A sample that is as normal as can be, with mean 0 and standard deviation 1."""
    points = stats.norm.ppf((np.arange(runs) + 0.5) / runs)
    return np.random.default_rng(0).permutation(points / points.std(ddof=1))


@pytest.mark.parametrize(
    ("mean", "allowed", "verdict"),
    [(0.9, BELOW, "holds"), (1.1, BELOW, "does not hold"), (1.01, BELOW, "undecided"), (1, (0.8, 1.2), "holds")],
)
def test_verdicts_follow_students_interval(mean, allowed, verdict):
    judgement = intervals.judge(mean + 0.1 * bell(100), np.ones(100), allowed, [100])
    assert judgement.verdict == verdict
    assert_allclose(np.array(judgement.interval) - mean, 0.01 * stats.t.ppf([0.025, 0.975], 99), rtol=0.06)


def test_each_look_pays_for_the_others_even_if_they_never_come():
    runs, (low, high), verdict = intervals.judge(0.5 + 0.1 * bell(50), np.ones(50), BELOW, LOOKS)
    assert (runs, verdict) == (50, "holds")
    assert (high - low) / 2 == pytest.approx(0.1 / 50**0.5 * stats.t.ppf(1 - 0.025 / len(LOOKS), 49), rel=0.06)


def test_the_first_look_that_decides_is_the_last():
    first = np.concatenate([1 + 0.1 * bell(50), 0.8 + 0.1 * bell(50), 5 + 0.1 * bell(100)])
    assert intervals.judge(first, np.ones(200), BELOW, LOOKS)[::2] == (100, "holds")


def test_runs_are_paired():
    shared = np.exp(bell(50))
    assert_allclose(intervals.judge(0.99 * shared, shared, BELOW, [50]).interval, 0.99)
    assert intervals.judge(shared * (1 - 1e-15), shared, BELOW, [50]).verdict == "does not hold"  # one algorithm


def test_too_few_or_diverged_runs_decide_nothing():
    for first in ([0.1, 0.2], [0.1] * 9 + [np.inf]):
        for terms in (np.asarray, intervals.squared_deviations):
            judgement = intervals.judge(np.array(first), 1.0 + np.arange(len(first)), BELOW, [len(first)], terms)
            assert judgement[1:] == (None, "undecided")


NULLS = {
    "normal": lambda rng: (rng.normal(1, 0.2, 200), rng.normal(1, 0.2, 200), np.asarray),
    "skewed against a constant": lambda rng: (rng.lognormal(-0.125, 0.5, 200), np.ones(200), np.asarray),
    "variances": lambda rng: (rng.normal(1, 0.2, 200), rng.normal(2, 0.2, 200), intervals.squared_deviations),
}


@pytest.mark.slow(but=["skewed against a constant"])
@pytest.mark.parametrize("null", NULLS)
def test_under_the_null_the_looks_together_miss_at_most_one_time_in_twenty(null):
    """The true ratio is 1, so any verdict but "undecided" is a miss. Unshared, three looks would miss over 10%."""
    rng, trials, misses = np.random.default_rng(0), 600, 0
    for _ in range(trials):
        first, second, terms = NULLS[null](rng)
        misses += intervals.judge(first, second, BELOW, LOOKS, terms).verdict != "undecided"
    assert 0 < misses <= stats.binom.ppf(0.99, trials, 0.05)


def test_the_quantities_of_a_grid():
    # Three step sizes, each with two values of β. The plots' scale ends at 1.15.
    means = np.array([0.9, 0.85, 0.11, 0.1, 0.115, np.inf])
    grid = grids.GridScores(np.tile(means[:, None], 5), np.repeat([0.25, 0.5, 1], 2), np.tile([0.2, 0.8], 3), 1.0)
    expected = {
        language.DIVERGED: 1 / 6,
        language.GOOD_SETTINGS: 3 / 6,
        language.GOOD_ALPHAS: 2,
        language.WORKING_ALPHAS: 2,
        language.MEDIAN: (0.115 + 0.85) / 2,
        language.BEST_ALPHA: -1,
        language.BEST_BETA: 0.8,
    }
    assert {quantity: grids.compute(quantity, grid, np.full((1, 5), 0.2))[0] for quantity in expected} == pytest.approx(
        expected
    )


def test_a_difference_that_one_run_makes_is_undecided():
    steady, once, always = (np.full((4, 20), 0.1) for _ in range(3))
    once[0, 0] = always[0] = np.inf
    claim = Claim(paper.ROOMS, Measure(language.DIVERGED), LearnerSpec("TD"), "<", LearnerSpec("ETD"))

    def judged(*scores):
        figures, judgement = grids.judge(
            claim, [grids.GridScores(runs, np.ones(4), np.ones(4), 1.0) for runs in scores]
        )
        return figures, judgement.verdict

    assert judged(steady, once) == ([0, 0.25], "undecided")
    assert judged(steady, always) == ([0, 0.25], "holds")
    assert judged(always, steady)[1] == judged(steady, steady)[1] == "does not hold"


def test_statements_and_their_sentences():
    pairs = language.comparisons("ETD < TD(0) GTD/partial, ETD(best) ~ TD(1), ABTD <~ VTrace", 0.9)
    made = [Claim(paper.ROOMS, Measure(language.FINAL), *pair) for pair in pairs]
    assert [(claim.text, claim.allowed) for claim in made] == [
        ("ETD(0.9) ends below TD(0)", BELOW),
        ("ETD(0.9) ends below GTD(0.9) with the partial correction", BELOW),
        ("ETD at its best λ and TD(1) end alike", (0.8, 1.2)),
        ("ABTD(0.9) ends below VTrace(0.9), or the two are alike", (-np.inf, 1.2)),
    ]


def test_every_figure_of_results_has_a_claim_about_known_learners():
    """The paper has 62 figures. The first four and the nineteenth show tasks."""
    sources = " ".join(source for _, places in catalog.citations().values() for source in places)
    assert set(map(int, re.findall(r"Fig\. (\d+)", sources))) == set(range(5, 63)) - {19}
    named = {learner.name for claim in catalog.citations() for learner in claim.learners}
    assert named <= {learner.__name__ for learner in (*PAPER_LEARNERS, *BASELINES)}
