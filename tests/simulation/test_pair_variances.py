import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cklpe.simulation.engines.pair_variances import difference_variances
from tests.support import policy_tables


@given(policy_tables(), st.integers(0, 2**32 - 1))
def test_variances_keep_their_digits_and_their_zeros(policies, seed):
    rng = np.random.default_rng(seed)
    sampled = np.sort(rng.permutation(policies.shape[1])[1:])
    leaders = rng.integers(len(policies), size=4)
    shape = len(leaders), len(sampled)
    sums = rng.normal(size=shape) * rng.choice([0, 1e-9, 1, 1], shape)
    found = difference_variances(policies, sampled, leaders, sums, sums**2, samples=20)
    for variances, leader, own in zip(found, leaders, sums, strict=True):
        terms = np.zeros((len(policies), 20))
        terms[:, : len(own)] = (policies - policies[leader])[:, sampled] * own
        np.testing.assert_allclose(variances, 20 * terms.var(axis=1), rtol=1e-4)
