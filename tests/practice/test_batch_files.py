"""What people do to a folder of batches: no row counts twice, and none is asked for again."""

import json
import shutil

import numpy as np
import polars as pl
import pytest

from cklpe import InputError
from cklpe.cli import main
from cklpe.notices import Kind, Notices
from cklpe.practice.batches.repeats import check_repeats
from cklpe.tables.plans.batch_folders import BatchFolder, key_names
from cklpe.tables.plans.sheets import Sheet
from tests.practice.loops import (
    IN_CONTEXTS,
    ON_ARMS,
    Counter,
    failing,
    filled,
    read,
    run,
    schedule,
    turn,
)

SIZE = 60
REWARDS = {
    "amounts": lambda rng, count: rng.normal(size=count),
    "clicks": lambda rng, count: 1.0 * (rng.random(count) < 0.4),
    "rare clicks": lambda rng, count: 1.0 * (rng.random(count) < 0.02),
}


def growing(batches):
    return [pl.concat(batches[: place + 1]) for place in range(len(batches))]


def shuffled(rows):
    return rows.sample(fraction=1, shuffle=True, seed=0)


def served(rows, count):
    """As a service would draw them."""
    return rows.sample(count, with_replacement=True, shuffle=True, seed=count)


# From three filled schedules, and a function that fills rows anew, to the three files.
ACROSS_FILES = {
    "a growing log": lambda b, fill: growing(b),
    "a service's growing log": lambda b, fill: growing([fill(served(x, 45)) for x in b]),
    "the newest first": lambda b, fill: [rows.reverse() for rows in growing(b)],
    "a growing log in any order": lambda b, fill: [shuffled(rows) for rows in growing(b)],
    "exports that overlap": lambda b, fill: [b[0], pl.concat([b[0][30:], b[1]]), b[2]],
    "copied over a later one": lambda b, fill: [b[0], b[1], b[0]],
    "copied over an earlier one": lambda b, fill: [b[1], b[1], b[2]],
}
WITHIN_A_FILE = {
    "all pasted twice": lambda b, fill: [pl.concat([b[0], b[0]]), b[1], b[2]],
    "some pasted at the end": lambda b, fill: [pl.concat([b[0], b[0][5:30]]), b[1], b[2]],
    "some pasted at the start": lambda b, fill: [pl.concat([b[0][:40], b[0]]), b[1], b[2]],
}
COLLECTED = {
    "shuffled": lambda b, fill: [shuffled(rows) for rows in b],
    "sorted": lambda b, fill: [fill(served(rows, 90)).sort("arm", "reward") for rows in b],
    "played twice": lambda b, fill: [pl.concat([rows, fill(rows)]) for rows in b],
    "further rows": lambda b, fill: [pl.concat([rows, fill(served(rows, 9))]) for rows in b],
    "an own log": lambda b, fill: [fill(served(rows, 50 + n)) for n, rows in enumerate(b)],
    "in rotation": lambda b, fill: [fill(pl.concat([x.unique("arm").sort("arm")] * 25)) for x in b],
    "late rewards": lambda b, fill: [b[0][:50], pl.concat([b[0][50:], b[1]]), b[2]],
}


@pytest.fixture(scope="module", params=[ON_ARMS, IN_CONTEXTS], ids=["on arms", "in contexts"])
def plans(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("plans")
    rng = np.random.default_rng(0)
    options = {"policies": request.param, "batch": SIZE, "budget": 3 * SIZE}
    run(lambda rows: rng.normal(size=len(rows)), out, **options)
    return BatchFolder(out).plans()


@pytest.fixture
def doubts_on(plans, tmp_path, rng):
    def check(arrange, rewards, *, bare=True):
        def fill(rows):
            return filled(rows, REWARDS[rewards](rng, len(rows)))

        sheets = []
        for number, rows in enumerate(arrange([fill(plan.schedule) for plan in plans], fill)):
            path = tmp_path / f"{number}.csv"
            rows.drop(["propensity", "behavior"] if bare else []).write_csv(path)
            sheets.append(Sheet.read(path, key_names(plans[number])))
        check_repeats(sheets, plans, notices := Notices())
        return notices.texts(Kind.DOUBT)

    return check


@pytest.mark.parametrize("rewards", REWARDS)
@pytest.mark.parametrize("slip", ACROSS_FILES)
def test_rows_of_another_batch_are_refused(slip, rewards, doubts_on):
    with pytest.raises(InputError, match="Remove the repeats"):
        doubts_on(ACROSS_FILES[slip], rewards)


@pytest.mark.parametrize("rewards", ["amounts", "clicks"])
@pytest.mark.parametrize("slip", WITHIN_A_FILE)
def test_rows_pasted_twice_are_refused(slip, rewards, doubts_on):
    with pytest.raises(InputError, match=r"rows \d+ to \d+ of \S+0.csv repeat"):
        doubts_on(WITHIN_A_FILE[slip], rewards, bare=False)


@pytest.mark.parametrize("count", [1, SIZE])
def test_rows_pasted_twice_and_sorted_are_refused(count, doubts_on):
    with pytest.raises(InputError, match=f"has {count} rows that repeat"):
        doubts_on(lambda b, _: [pl.concat([b[0], b[0][:count]]).sort("reward"), *b[1:]], "amounts")


def test_a_sorted_copy_of_clicks_shows_by_its_behavior(doubts_on):
    with pytest.raises(InputError, match="under the `behavior` of that batch"):
        doubts_on(lambda b, _: [b[0], b[0].sort("arm", "reward"), b[2]], "clicks", bare=False)


def test_a_second_half_that_may_have_been_played_again_is_doubted_until_ids_tell(doubts_on):
    def twice(batches, _):
        return [pl.concat([batches[0]] * 2).with_columns(reward=0.0), *batches[1:]]

    assert "counted again" in doubts_on(twice, "rare clicks")[0]
    assert not doubts_on(lambda *b: [rows.with_row_index("id") for rows in twice(*b)], "clicks")


@pytest.mark.parametrize("rewards", REWARDS)
@pytest.mark.parametrize("form", COLLECTED)
def test_rows_that_were_really_collected_pass(form, rewards, doubts_on):
    doubts = doubts_on(COLLECTED[form], rewards, bare=form != "late rewards")
    assert not doubts or (form, rewards) == ("played twice", "rare clicks")


def test_a_function_that_starts_its_random_numbers_anew_can_be_resumed(tmp_path):
    for _ in range(2):
        found = run(lambda rows: np.random.default_rng(0).normal(size=len(rows)), tmp_path)
        assert (found.samples, found.doubts) == (40, [])


def test_a_copied_folder_is_refused_until_it_is_played_anew(tmp_path):
    run(lambda rows: [0.0] * len(rows), tmp_path, budget=20)
    shutil.copytree(tmp_path / "batch-001", tmp_path / "batch-002")
    for resume in (turn, lambda out: run(failing(0), out)):
        with pytest.raises(InputError, match=r"batch-002.*batch-001"):
            resume(tmp_path)
    filled(read(tmp_path), [0.0] * 19 + [1.0]).write_csv(schedule(tmp_path, 2))
    assert turn(tmp_path).selection.samples == 40


@pytest.fixture
def blank(tmp_path):
    """The rows of a first batch."""
    turn(tmp_path)
    return read(tmp_path)


AMOUNTS = np.arange(20) / 3


@pytest.mark.parametrize(
    "name",
    [
        "batch-001/schedule.xlsx",
        "batch-001/schedule (1).csv",
        "batch-001/Ergebnisse.parquet",
        "batch-001 copy/schedule.csv",
        "batch-001.csv",
    ],
)
def test_rewards_in_another_file_are_read(name, blank, tmp_path):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    writer = {".xlsx": "write_excel", ".csv": "write_csv", ".parquet": "write_parquet"}[path.suffix]
    getattr(filled(blank.sort("arm"), AMOUNTS[:15]), writer)(path)
    found = turn(tmp_path)
    assert (found.selection.samples, found.schedule) == (15, path)
    assert name in found.notes[0]
    assert run(shop := Counter(), tmp_path, budget=20).samples == 20
    assert len(shop.paid) == 5
    assert read(tmp_path)["arm"].equals(blank["arm"].sort())
    assert turn(tmp_path).selection.samples == 20


def test_two_people_may_fill_in_a_half_each(blank, tmp_path):
    filled(blank, [0.0] * 5).write_csv(schedule(tmp_path))
    filled(blank.reverse(), [0.0] * 15).reverse().write_csv(tmp_path / "batch-001/anna.csv")
    for _ in range(2):
        assert turn(tmp_path).selection.samples == 20


@pytest.mark.parametrize("count", [10, 20])
@pytest.mark.parametrize("order", [1, -1])
def test_copies_that_contradict_each_other_are_refused(count, order, blank, tmp_path):
    filled(blank, AMOUNTS[:count]).write_csv(schedule(tmp_path))
    filled(blank, AMOUNTS + 1)[::order].write_csv(tmp_path / "batch-001/schedule (1).csv")
    with pytest.raises(InputError, match=r"schedule \(1\).csv.*schedule.csv"):
        turn(tmp_path)


def test_other_files_do_not_stand_in_the_way_of_a_full_schedule(blank, tmp_path):
    filled(blank, AMOUNTS.round(2)).write_csv(schedule(tmp_path))
    filled(blank, AMOUNTS).write_excel(tmp_path / "batch-001/schedule.xlsx")
    filled(blank, AMOUNTS + 1).write_csv(tmp_path / "batch-001/schedule.csv.bak")
    filled(blank, AMOUNTS + 1)[:7].write_csv(tmp_path / "batch-001/pilot.csv")
    (tmp_path / "batch-001/schedule.numbers").write_bytes(b"PK\x03\x04")
    assert turn(tmp_path).selection.samples == 20


@pytest.mark.parametrize("name", ["schedule.numbers", "scores.csv"])
def test_a_table_that_cannot_be_read_is_named_and_not_paid_for_again(name, blank, tmp_path, capsys):
    content = blank.with_columns(score=1).write_csv() if name == "scores.csv" else "PK\x03\x04"
    (tmp_path / "batch-001" / name).write_text(content)
    (tmp_path / "batch-001/.DS_Store").write_text("")
    pl.DataFrame(ON_ARMS).write_csv(policies := tmp_path / "policies.csv")
    assert main(["next", str(policies), str(tmp_path), "--epsilon", "0.1", "--json"]) == 0
    (note,) = json.loads(capsys.readouterr().out)["notes"]
    assert f"{name} was not read" in note
    with pytest.raises(InputError, match=f"{name} may hold rewards"):
        run(failing(0), tmp_path)


def test_a_remark_beside_the_schedule_does_not_stop_find_best(blank, tmp_path):
    (tmp_path / "batch-001/todo.txt").write_text("Call Anna.")
    assert "todo.txt was not read" in run(Counter(), tmp_path, budget=20).warnings[-1]


def test_a_deleted_last_batch_is_named(tmp_path):
    run(Counter(), tmp_path)
    shutil.rmtree(tmp_path / "batch-002")
    with pytest.raises(InputError, match="batch-002 was deleted"):
        run(failing(0), tmp_path)
    assert any("batch-002 was deleted" in note for note in turn(tmp_path).notes)
    assert not turn(tmp_path).notes
