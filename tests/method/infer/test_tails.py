from statistics import NormalDist

import numpy as np
import pytest

from cklpe.method.infer.tails import LargestValues, is_heavy


def largest_of(arms, values, counts):
    largest = LargestValues(3)
    largest.add(np.array(arms, dtype=int), np.array(values, dtype=float), np.array(counts))
    return largest


def test_each_arms_values_are_repeated_by_count_and_sorted_downward():
    largest = largest_of(arms=[0, 2, 0, 0], values=[1, -5, 3, 9], counts=[2, 1, 1, 0])
    assert [largest.of(arm).tolist() for arm in range(3)] == [[3, 1, 1], [], [-5]]


def test_only_101_values_are_kept():
    largest = largest_of(arms=[0, 0, 0], values=[1, 2, 3], counts=[1, 1e12, 1])
    assert largest.of(0).tolist() == [3] + [2] * 100


def test_joining_pools_the_values_and_leaves_the_parts_alone():
    first = largest_of(arms=[0, 1], values=[1, 4], counts=[1, 1])
    second = largest_of(arms=[0], values=[2], counts=[2])
    whole = LargestValues.joined([first, second, largest_of([], [], [])])
    assert [whole.of(arm).tolist() for arm in range(3)] == [[2, 2, 1], [4], []]
    assert first.of(0).tolist() == [1]


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("order", ["random", "rising", "falling"])
def test_chunks_and_logs_do_not_change_the_result(order, counted):
    rng = np.random.default_rng(0)
    size = 20_000
    arms = rng.integers(3, size=size)
    values = (rng.normal(size=size) + arms / 4).round(2)
    values = {"random": values, "rising": np.sort(values), "falling": -np.sort(-values)}[order]
    counts = rng.integers(1, 4, size) if counted else np.broadcast_to(1, size)
    parts = [LargestValues(3), LargestValues(3)]
    for start in range(0, size, 250):
        rows = slice(start, start + 250)
        parts[start // 15_000].add(arms[rows], values[rows], counts[rows])
    whole = LargestValues.joined(parts)
    for arm in range(3):
        expected = np.sort(np.repeat(values, counts * (arms == arm)))[::-1][:101]
        np.testing.assert_array_equal(whole.of(arm), expected)


def upper_quantiles(samples):
    """The chances of exceeding each of the 101 largest values of an ideal sample."""
    return (np.arange(min(samples, 101)) + 0.5) / samples


@pytest.mark.parametrize(
    ("sigma", "samples", "heavy"),
    [
        (1, 200, False),
        (2, 200, True),
        (2, 7, False),  # too few to show a tail
        (1.5, 2000, True),  # the squared skewness is 1,120, which asks for 5,600 samples
        (1.5, 10_000, False),
    ],
)
def test_lognormal_tails(sigma, samples, heavy):
    normal = np.array([-NormalDist().inv_cdf(chance) for chance in upper_quantiles(samples)])
    assert is_heavy(np.exp(sigma * normal), 0.0, samples, 0.01) == heavy
    assert is_heavy(7 + 3 * np.exp(sigma * normal), 7.0, samples, 0.01) == heavy


def test_a_power_law_is_heavy_and_an_exponential_or_a_constant_is_not():
    assert is_heavy(1 / upper_quantiles(10**6), 0.0, 10**6, 0.01)
    assert not is_heavy(-np.log(upper_quantiles(200)), 0.0, 200, 0.01)
    assert not is_heavy(np.ones(101), 1.0, 200, 0.01)
