"""The arithmetic behind every check that the importance ratios average 1, against hand-worked numbers."""

import numpy as np
import pytest

from offpol_agents.diagnostics.ratio_moments import RatioAccumulator, RatioMoments, SampleMean


def test_the_moments_of_four_ratios():
    """The sum is 6 and the sum of squares 18, so the variance is 18 / 4 - 1.5² = 2.25."""
    moments = RatioMoments.of(np.array([0.0, 1.0, 1.0, 4.0]))
    assert (moments.count, moments.mean, moments.mean_square) == (4, 1.5, 4.5)
    assert moments.effective_sample_size == 36 / 18
    assert moments.sample_mean() == (1.5, 0.75)
    assert moments.sample_mean(extra_variance=1.75) == (1.5, 1.0)


def test_ratios_that_are_all_zero_have_no_effective_samples():
    moments = RatioMoments.of(np.zeros(3))
    assert moments.effective_sample_size == 0
    assert moments.sample_mean() == (0, 0)


def test_rounding_never_makes_the_variance_negative():
    moments = RatioMoments(count=1, total=0.1, total_of_squares=0.01)
    assert moments.mean_square < moments.mean**2
    assert moments.sample_mean().standard_error == 0


@pytest.mark.parametrize(("value", "differs"), [(1, False), (1.5, False), (0.5, False), (1.51, True), (0.49, True)])
def test_the_mean_may_be_off_by_the_tolerance_plus_the_standard_errors(value, differs):
    """The limit is 0.25 + 2 × 0.125 = 0.5."""
    assert SampleMean(value, 0.125).differs_from_one(tolerance=0.25, standard_errors=2) == differs


def test_the_accumulator_caps_skips_and_resets_each_prediction_separately():
    accumulator = RatioAccumulator(num_predictions=2, cap=4)
    accumulator.add(np.array([[0, 1], [2, 3]]), counted=np.array([[True, True], [False, True]]))
    accumulator.add(np.array([[1, np.inf], [0.5, np.inf]]), counted=np.array([[True, True], [True, False]]))
    assert accumulator.moments(0) == RatioMoments(count=4, total=6, total_of_squares=18)
    assert accumulator.moments(1) == RatioMoments(count=2, total=3.5, total_of_squares=9.25)

    accumulator.reset(0)
    assert accumulator.moments(0) == RatioMoments(count=0, total=0, total_of_squares=0)
    assert accumulator.counts.tolist() == [0, 2]
