"""Logs with many features, or with many unused columns."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import cklpe
from benchmarks import untitled_logs as logs
from cklpe import InputError, select
from cklpe.method.estimate import matrices
from cklpe.practice.checks import columns, features, survey
from cklpe.tables import features as tables
from tests.support import assert_doubted


def noise(rng, rows, count):
    """Measurements, 0 and 1, whole numbers and names, in turn."""
    kinds = [
        lambda: rng.normal(size=rows),
        lambda: rng.integers(2, size=rows),
        lambda: rng.integers(100, size=rows),
        lambda: rng.choice(["red", "green", "blue"], rows),
    ]
    return {f"v{number}": kinds[number % 4]() for number in range(count)}


def confounded(rng, rows=400, arms=2):
    cause = rng.normal(size=rows)
    played = np.where(rng.random(rows) < logs.logistic(2 * cause), 0, rng.integers(1, arms, rows))
    return {"arm": played, "reward": rng.normal(2 * cause), "k0": cause}


def test_a_cause_is_found_among_many_idle_columns(rng):
    log = noise(rng, 400, 120) | confounded(rng) | {"last": rng.normal(size=400)}
    assert_doubted(select(log), "they differ in 'k0'.")


def test_columns_that_were_not_checked_are_a_doubt(rng, monkeypatch):
    monkeypatch.setattr(survey, "MOST_COLUMNS", 4)
    monkeypatch.setattr(columns, "MOST_COLUMNS", 4)
    log = noise(rng, 400, 4) | confounded(rng)
    assert_doubted(select(log), "has 5 unused columns", "past the first 4 were not checked")


def test_the_checks_hold_few_enough_cells(rng, monkeypatch):
    monkeypatch.setattr(survey, "_MOST_HELD_CELLS", 1000)
    seen = []
    monkeypatch.setattr(columns, "check_events", lambda _, found, *__, **___: seen.append(found))
    select(noise(rng, 400, 7) | confounded(rng))
    assert 100 <= len(seen[0]) <= 106  # each run is rounded up


@pytest.mark.slow
@pytest.mark.parametrize("propensities", [{}, {"propensity": np.full(400, 0.5)}])
def test_features_that_are_not_stored_give_the_same_result(rng, monkeypatch, propensities):
    log = confounded(rng) | noise(rng, 400, 4) | propensities | {"day": np.arange(400) % 3}
    log["v0"][:9] = log["reward"][-5:] = np.nan
    options = {"features": ["k0", "v0", "v3"], "context_column": "day"}
    options["contexts"] = {"context": [0, 1, 2], "x": [1.0, 5.0, 2.0]}
    log = pl.DataFrame(log, nan_to_null=True)
    expected = select(log, **options)
    monkeypatch.setattr(matrices, "_MOST_STORED", 0)
    assert_frame_equal(select(log, **options).policies, expected.policies)


def test_rows_without_an_arm_do_not_shift_the_estimated_propensities(rng):
    log = pl.DataFrame(confounded(rng, 1500))
    padded = pl.concat([log.clear(40), log[:700], log.clear(3), log[700:]])
    expected, found = (select(each, features=["k0"]) for each in (log, padded))
    assert_frame_equal(found.policies, expected.policies)
    assert found.doubts == []
    assert found.warnings == expected.warnings


def test_more_features_than_rows_still_narrow_the_intervals(rng):
    signal = rng.normal(size=150)
    echoes = {f"x{number}": rng.normal(signal) for number in range(200)}
    log = {"arm": rng.integers(2, size=150), "reward": rng.normal(5 * signal)} | echoes

    def width(**options):
        found = select(log, randomized=True, **options).policies
        return (found["upper"] - found["lower"]).mean()

    assert width(features=list(echoes)) < 0.8 * width()


@pytest.mark.filterwarnings("error")
def test_a_feature_may_be_too_large_to_square(rng):
    signal = rng.uniform(-1, 1, 200)
    log = {"arm": rng.integers(2, size=200), "reward": rng.normal(5 * signal)}
    usual, vast = (select(log | {"x": scale * signal}, features=["x"]) for scale in (1, 1e300))
    assert_frame_equal(vast.policies, usual.policies)


class TestLimits:
    @pytest.fixture
    def log(self, rng, monkeypatch):
        monkeypatch.setattr(tables, "_MOST_FEATURES", 3)
        return confounded(rng) | noise(rng, 400, 4)

    @pytest.mark.parametrize("propensities", [{}, {"propensity": np.full(400, 0.5)}])
    def test_the_built_in_models_refuse_too_many_features(self, log, propensities):
        with pytest.raises(InputError, match=r"of 400 rows: 4 is past.* 'v3' counts as 3"):
            select(log | propensities, features=["v0", "v3"])

    @pytest.mark.parametrize("options", [{"estimator": "ips"}, {"reward_model": np.ones((1, 2))}])
    def test_without_those_models_there_is_no_such_limit(self, log, options):
        log["propensity"] = np.full(400, 0.5)
        assert select(log, features=["v0", "v3"], **options).samples == 400

    def test_the_loop_refuses_before_any_reward_is_paid_for(self, log, rng):
        contexts = {"context": np.arange(400)} | {title: log[title] for title in ("v0", "v3")}
        policies = rng.dirichlet(np.ones(2), (3, 400))
        with pytest.raises(InputError, match="4 is past the limit of 3"):
            cklpe.find_best(policies, pytest.fail, contexts=contexts, epsilon=0.1, progress=False)

    def test_propensities_are_not_estimated_for_too_many_arms(self, rng, monkeypatch):
        monkeypatch.setattr(features, "_MOST_SLOPES", 2)
        log = confounded(rng, arms=3)
        with pytest.raises(InputError, match=r"3 arms × 1 features: 3 is past.*--randomized"):
            select(log, features=["k0"])
        assert select(log, features=["k0"], randomized=True).samples == 400
