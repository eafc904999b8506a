"""A change that carries no information changes no doubt and no guard, and moves no number far."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cklpe import InputError
from tests.laws import cases

WITHOUT_MODEL = ("ips", "snips", "pooled", "arm_means", "smoothed")
# Their values are biased by design, and turn on a fitted model or a threshold that the data choose.
BIASED = ("dm", "switch_dr", "shrunk_dr")
ESTIMATORS = (None, *WITHOUT_MODEL, "dr", "sndr", *BIASED)
# Under these, the samples land in the same folds, and the same rivals are compared.
EXACT = (
    cases.split_among_files,
    cases.with_a_noise_column,
    cases.in_other_units,
    cases.negated_with_minimize,
)


def tolerance(change, estimator):
    """As a part of the margin."""
    if change in EXACT:
        return 1e-6
    return 0.6 if estimator in BIASED else 0.25


def assert_lawful(rng, call, change):
    before, table = call.select()
    after, changed = change(rng, call).select()
    assert len(after.doubts) == len(before.doubts)
    assert after.finite_sample == before.finite_sample
    assert changed["withheld"].to_list() == table["withheld"].to_list()
    np.testing.assert_allclose(changed["unseen_mass"], table["unseen_mass"], atol=0.02)
    for columns in (("value", "lower", "upper"), ("lift", "lift_lower", "lift_upper")):
        old = table.select(columns).to_numpy()
        moves = np.abs(changed.select(columns).to_numpy() - old)
        margins = (old[:, [2]] - old[:, [1]]) / 2
        assert not (moves > tolerance(change, after.estimator) * margins).any()
    return before


@pytest.mark.parametrize("change", cases.CHANGES)
@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(cases.KINDS),
    estimator=st.sampled_from(ESTIMATORS),
    contexts=st.booleans(),
    units=st.booleans(),
    anytime=st.booleans(),
    reward_range=st.sampled_from([None, (0, 1)]),
)
@pytest.mark.slow
def test_for_every_estimator_and_guarantee(change, seed, kind, contexts, units, **options):
    # Smoothing is defined in the reward's own units.
    assume(options["estimator"] != "smoothed" or change is not cases.in_other_units)
    rng = np.random.default_rng(seed)
    call = cases.generate(rng, kind, contexts=contexts, units=units).but(**options)
    try:
        call.select()
    except InputError:  # for want of the propensities that this estimator needs
        assume(False)
    assert_lawful(rng, call, change)


def margin(found, policy):
    row = found.policies.filter(policy=policy)
    return (row["upper"] - row["lower"]).item() / 2


# Each kind of log with a sign that its guard or check is at work.
GUARDS = {
    "ramp": lambda found: any("change with 'day'" in note for note in found.notes),
    "swapped": lambda found: "on offer to" in found.verdict,
    "monotonous": lambda found: margin(found, "p0") > 0.4,
    "unseen": lambda found: found.policies["unseen_mass"].max() > 0.1,
    "heavy": lambda found: "too heavy" in found.verdict,
}


@pytest.mark.parametrize("change", cases.CHANGES)
@pytest.mark.parametrize("kind", GUARDS)
def test_where_a_guard_is_at_work(kind, change):
    rng = np.random.default_rng(0)
    call = cases.generate(rng, kind, contexts=False, units=False).but(anytime=True)
    assert GUARDS[kind](assert_lawful(rng, call, change))


@pytest.mark.parametrize("change", [cases.with_a_noise_context, cases.with_a_noise_feature])
@pytest.mark.parametrize("anytime", [False, True])
def test_where_the_default_estimator_changes_under_a_reward_range(change, anytime):
    rng = np.random.default_rng(1)
    call = cases.generate(rng, "graded", contexts=False, units=False)
    assert assert_lawful(rng, call.but(anytime=anytime, reward_range=(0, 1)), change).finite_sample


def test_files_without_propensities_are_not_taken_for_adaptive_batches():
    rng = np.random.default_rng(2)
    call = cases.generate(rng, "clicks", contexts=False, units=False).but(propensity_column="")
    assert assert_lawful(rng, call, cases.split_among_files).estimator == "arm_means"
