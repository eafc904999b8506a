"""Counts and trials are whole numbers, however they are written."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cklpe import InputError, select
from cklpe.notices import Notices
from cklpe.tables.policies import read_policies
from cklpe.tables.rewards import read_rewards
from tests.files.reading import write
from tests.support import assert_doubted, assert_quiet

POLICIES = {"policy": ["a", "b"], "A": [1, 0], "B": [0, 1]}
MARKS = [".", ",", " ", "\u202f", "'", "’", "Indian"]


def grouped(number, mark):
    if mark != "Indian":
        return f"{number:,}".replace(",", mark)
    digits = str(number)
    ends = [*range(len(digits) - 3, 0, -2)][::-1]
    return ",".join(digits[a:b] for a, b in zip([0, *ends], [*ends, None], strict=True))


def values(found):
    return found.policies.sort("policy")["value"].to_list()


@pytest.fixture
def run(tmp_path):
    def run(rows, titles="reward;count", **options):
        return select(POLICIES, write(tmp_path, f"arm;{titles}\n" + rows), **options)

    return run


@pytest.mark.parametrize("mark", MARKS)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6), digits=st.integers(3, 7), named=st.booleans())
def test_thousands_marks_change_nothing(seed, mark, digits, named):
    rng = np.random.default_rng(seed)
    trials = rng.integers(10**digits // 2, 10**digits * 9, 12)
    plain = {"arm": ["A", "B"] * 6, "reward": rng.binomial(trials, 0.2), "impressions": trials}
    marked = {title: [grouped(n, mark) for n in plain[title]] for title in list(plain)[1:]}
    found = select(POLICIES, plain | marked, trials_column="impressions" if named else None)
    assert found.samples == trials.sum()
    assert found.policies.equals(select(POLICIES, plain).policies)


@pytest.mark.parametrize(
    ("rows", "samples", "mean"),
    [
        ("A;0;2.100\nA;1;1.400\nB;0;1.900\nB;1;1.410\n", 6810, 0.4),
        ("A;0;3,000\nA;1;1,000\nB;0;1,900\nB;1;1,410\n", 7310, 0.25),
        ("A;0;3.000\nA;1;1.000\nB;0;500\nB;1;2.000\n", 6500, 0.25),
        ("A;0,5;3.000\nA;1,5;1.000\nB;0,5;5.000\nB;1,5;2.000\n", 11_000, 0.75),
        ("A;0;3.000\nA;1.200;1.000\nB;0;1.900\nB;1.200;1.410\n", 7310, 300),
        ("A;0.000;30.000\nA;1.000;10.000\nB;0.000;5.000\nB;1.000;20.000\n", 65, 0.25),
        ("A;0,000;30,000\nA;1,000;10,000\nB;0,000;5,000\nB;1,000;20,000\n", 65, 0.25),
        ("A;1.125;30.000\nA;2.125;10.000\nB;1.125;5.000\nB;2.125;20.000\n", 65, 1.375),
    ],
)
@pytest.mark.parametrize("title", [None, "count"])
def test_the_table_tells_thousands_from_three_decimals(run, rows, samples, mean, title):
    found = run(rows, count_column=title)
    assert (found.samples, values(found)[0]) == (samples, pytest.approx(mean))


def test_round_trials_are_thousands_if_they_must_hold_the_successes(run):
    found = run("A;200;10.000\nB;400;10.000\n", "reward;sent")
    assert values(found) == pytest.approx([0.02, 0.04])
    assert "'10.000' was read with a thousands mark" in " ".join(found.notes)
    assert_quiet(found)


def test_round_sizes_that_nothing_explains_are_not_trusted(run):
    assert_doubted(run("A;0;30.000\nA;1;20.000\nB;0;25.000\nB;1;25.000\n"), "'30.000'")
    assert_doubted(run("A;20;100.000\nB;60;100.000\n", "reward;sent"), "'100.000'")
    clear = run("A;0;90.000\nA;1;10.000\nB;0;10.000\nB;1;90.000\n")
    assert_quiet(clear)
    assert "may have a thousands mark" in clear.warnings[0]
    with pytest.raises(InputError, match="'30,000' could have a decimal mark"):
        run("A;0;30,000\nA;1;20,000\n", count_column="count")


def totals(rng):
    sizes = rng.integers(1001, 1999, 40) + [8000, 0] * 20
    return {"arm": ["A", "B"] * 20, "reward": rng.binomial(sizes, [0.02, 0.04] * 20)}, sizes


def test_thousands_under_an_unknown_title_are_doubted_as_plain_numbers_are(rng):
    log, sizes = totals(rng)
    log["показы"] = [grouped(size, ".") for size in sizes]
    assert_doubted(select(POLICIES, log), "--trials-column")
    assert select(POLICIES, log, trials_column="показы").samples == sizes.sum()


@pytest.mark.parametrize("title", ["impressions", "Page views"])
def test_thousands_that_became_decimals_are_doubted(rng, tmp_path, title):
    log, sizes = totals(rng)
    frame = pl.DataFrame(log | {title: sizes / 1000})
    frame.write_ndjson(tmp_path / "log")
    for source in (frame, tmp_path / "log"):
        assert_doubted(select(POLICIES, source), f"{title!r} may say how many", "fractions such as")
        with pytest.raises(InputError, match="must be a whole number"):
            select(POLICIES, source, trials_column=title)


@pytest.mark.parametrize(("mark", "suffix"), [(".", "K"), (",", " Tsd.")])
def test_abbreviated_sizes_are_doubted(rng, mark, suffix):
    log, sizes = totals(rng)
    log["impressions"] = [f"{size / 1000:.1f}".replace(".", mark) + suffix for size in sizes]
    assert_doubted(select(POLICIES, log), "'impressions' may say how many")


@pytest.mark.parametrize("sizes", [(90.5, 10, 20, 80), (0.9, 0.1, 0.2, 0.8)])
def test_fractional_counts_are_neither_cut_nor_ignored(run, sizes):
    rows = "A;0;{}\nA;1;{}\nB;0;{}\nB;1;{}\n".format(*sizes)
    assert f"fractions such as {sizes[0]}" in run(rows).doubts[0]
    with pytest.raises(InputError, match=f"found {sizes[0]}, but the count must be a whole"):
        run(rows, count_column="count")


def test_a_measure_with_three_decimals_leaves_the_rewards_alone(rng):
    rewards = rng.normal([10, 11] * 200)
    log = {"arm": ["A", "B"] * 200, "reward": rewards, "height": rng.normal(170, 9, 400)}
    found = select(POLICIES, log | {c: np.char.mod("%.3f", log[c]) for c in ("reward", "height")})
    assert values(found) == pytest.approx([rewards[::2].mean(), rewards[1::2].mean()], abs=1e-3)
    assert found.warnings == []


def test_counts_of_observed_rewards(tmp_path):
    path = write(tmp_path, "arm;reward;count\nA;0;950\nA;1;1.250\nB;1;12.000\n")
    found = read_rewards(path, read_policies(POLICIES, Notices()), Notices())
    assert found.values[:, 1].tolist() == [950, 1250, 12_000]
