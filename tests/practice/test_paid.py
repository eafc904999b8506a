"""Nothing that `collect` gave is lost: not by a kill, a full disk or a person's edit."""

import errno
import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from cklpe import InputError, select
from cklpe.tables.plans.batch_folders import BatchFolder
from cklpe.tables.plans.journal import Entries, Journal
from tests.practice.loops import Counter, failing, filled, read, run, schedule, turn

CHILD = """
import sys, time
from pathlib import Path
from tests.practice.loops import Counter, run

def wait():
    print("paid", flush=True)
    time.sleep(60)

run(Counter(27, wait), Path(sys.argv[1]))
"""


def killed(out, how):
    """A folder whose run was killed while it waited for its 28th reward."""
    words = [sys.executable, "-c", CHILD, out]
    with subprocess.Popen(words, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as child:
        assert child.stdout.readline() == b"paid\n"
        child.send_signal(how)
    assert child.returncode == -how
    return out


@pytest.fixture(scope="module")
def killed_once(tmp_path_factory):
    return killed(tmp_path_factory.mktemp("killed"), signal.SIGKILL)


@pytest.fixture
def out(killed_once, tmp_path):
    return shutil.copytree(killed_once, tmp_path / "out")


@pytest.fixture(autouse=True)
def rescue_folder(tmp_path, monkeypatch):
    (tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))


def journal(out):
    return schedule(out, 2).with_name("journal.jsonl")


def stored(out):
    return pl.concat([read(out, 1), read(out, 2)])["reward"].to_list()


def words_of(error):
    return " ".join([str(error), *getattr(error, "__notes__", [])])


@pytest.mark.slow
class TestAfterAKill:
    def test_find_best_asks_only_for_the_rest(self, out):
        assert run(shop := Counter(start=27), out).samples == 40
        assert len(shop.paid) == 13
        assert stored(out) == (np.arange(40) + 0.5).tolist()
        assert not journal(out).exists()

    def test_next_sees_the_rewards_after_sigterm(self, tmp_path):
        found = turn(killed(tmp_path / "out", signal.SIGTERM))
        assert (found.selection.samples, found.blanks) == (27, 13)

    def test_select_does_not_overlook_the_journal(self, out):
        with pytest.raises(InputError, match="still in the journal"):
            select(log=schedule(out, 2))
        journal(out).rename(schedule(out, 1).with_name(journal(out).name))
        found = select(log=schedule(out, 1))
        assert any("still in the journal" in warning for warning in found.warnings)

    def test_a_torn_last_line_is_left_out(self, out):
        journal(out).write_bytes(journal(out).read_bytes().rstrip()[:-3])
        assert turn(out).selection.samples == 26

    @pytest.mark.parametrize("step", [1, -1])
    def test_a_journal_that_was_entered_already_adds_nothing(self, out, step):
        content = journal(out).read_bytes()
        turn(out)
        read(out, 2)[::step].write_csv(schedule(out, 2))
        journal(out).write_bytes(content)
        assert turn(out).selection.samples == 27

    def test_a_person_may_fill_in_other_rows(self, out):
        filled(read(out, 2).reverse(), [-1.0, -2.0]).reverse().write_csv(schedule(out, 2))
        assert turn(out).selection.samples == 29
        assert stored(out)[26:28] + stored(out)[-2:] == [26.5, None, -2, -1]

    def test_a_person_may_sort_the_rows(self, out):
        played = filled(read(out, 2), np.arange(20, 27) + 0.5).drop_nulls("reward")
        read(out, 2).sort("arm").write_csv(schedule(out, 2))
        turn(out)
        assert read(out, 2)["arm"].is_sorted()
        assert read(out, 2).drop_nulls("reward").sort("reward").equals(played)

    def test_other_rewards_for_the_same_rows_are_refused_and_both_stay(self, out):
        filled(read(out, 2), [-1.0, -2.0]).write_csv(schedule(out, 2))
        for _ in range(2):
            with pytest.raises(InputError, match=r"collected-\w+\.csv"):
                turn(out)
        (aside,) = out.glob("*/collected-*.csv")
        assert pl.read_csv(aside)["reward"].count() == 7
        assert stored(out)[20:23] == [-1, -2, None]

    @pytest.mark.parametrize(
        ("old", "new", "message"),
        [
            ('"format_version": 1', '"format_version": 2', "newer cklpe"),
            ('"plan": "', '"plan": "other', "another batch"),
            ("[[3]", "[[3", "is damaged"),
        ],
    )
    def test_a_journal_that_does_not_fit_is_refused_and_stays(self, out, old, new, message):
        journal(out).write_text(journal(out).read_text().replace(old, new))
        with pytest.raises(InputError, match=message):
            turn(out)
        assert journal(out).exists()


def test_a_journal_needs_no_more_room_than_it_took(tmp_path):
    path = tmp_path / "journal"
    written = Journal(path, "plan", pl.DataFrame({"arm": ["a"] * 3}), np.array([1, np.nan, np.nan]))
    size = path.stat().st_size
    for row in (1, 2):
        written.add([row], [-1.2345678901234567e-100])
    assert path.stat().st_size == size
    assert Entries.read(path, "plan").added[1:].tolist() == [-1.2345678901234567e-100] * 2


@pytest.mark.parametrize("error", [KeyboardInterrupt(), SystemExit(3), KeyError("mine")])
def test_the_users_exception_comes_through_with_the_rewards(error, tmp_path):
    with pytest.raises(type(error)) as raised:
        run(failing(27, error), tmp_path)
    assert raised.value is error
    assert error.paid_rewards["reward"].to_list() == stored(tmp_path)[:27]
    assert error.paid_rewards.columns == read(tmp_path).columns
    assert "are kept" in words_of(error)


def test_an_exhausted_iterator_in_collect_is_no_runtime_error():
    with pytest.raises(StopIteration):
        run(lambda rows: next(iter([])), None)


def test_an_interrupt_in_the_middle_of_a_write_loses_nothing(tmp_path, monkeypatch):
    add = Journal.add

    def interrupted(self, rows, rewards):
        if rewards == [24.5]:
            raise KeyboardInterrupt
        add(self, rows, rewards)

    monkeypatch.setattr(Journal, "add", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(Counter(), tmp_path)
    assert stored(tmp_path)[23:26] == [23.5, 24.5, None]


@pytest.mark.parametrize("count", [19, 23])
def test_a_generator_of_the_wrong_length_puts_no_value_on_a_row(count, tmp_path):
    values = (np.arange(count) + 0.5).tolist()
    with pytest.raises(InputError, match=f"{count} rewards for 20 rows") as raised:
        run(lambda rows: iter(values), tmp_path)
    assert raised.value.stray_rewards == values
    assert np.loadtxt(schedule(tmp_path).with_name("returned.txt")).tolist() == values
    assert turn(tmp_path).blanks == 20


def test_a_bad_value_is_on_disk_before_the_next_is_asked_for(tmp_path):
    def collect(rows):
        yield "timeout"
        assert schedule(tmp_path).with_name("returned.txt").read_text() == "timeout\n"
        yield from range(19)

    with pytest.raises(InputError, match="'timeout' for row 0"):
        run(collect, tmp_path)
    assert turn(tmp_path).blanks == 1


@contextmanager
def size_limit():
    """Gives a function after which no file can be written to."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("whole", [False, True])
def test_rewards_that_cannot_be_written_are_on_the_exception(whole, tmp_path):
    with size_limit() as fill_up:
        shop = Counter(25, fill_up)
        with pytest.raises(InputError, match="Cannot write") as raised:
            run((lambda rows: list(shop(rows))) if whole else shop, tmp_path)
    assert len(shop.paid) == (40 if whole else 26)
    assert raised.value.paid_rewards["reward"].to_list() == shop.paid
    assert "kept" not in words_of(raised.value)
    assert not list((tmp_path / "temp").iterdir())


def test_a_rescue_that_fails_does_not_hide_the_users_exception():
    with size_limit() as fill_up:
        shop = Counter(25, lambda: [fill_up(), 1 / 0])
        with pytest.raises(ZeroDivisionError) as raised:
            run(shop, None)
    assert raised.value.paid_rewards["reward"].to_list() == shop.paid
    assert "kept" not in words_of(raised.value)


def test_a_folder_that_cannot_be_written_shows_before_paying(tmp_path):
    turn(tmp_path)
    shop = Counter()
    with size_limit() as fill_up:
        fill_up()
        with pytest.raises(InputError, match="Cannot write"):
            run(shop, tmp_path)
    assert shop.asked == []


def test_the_rewards_of_a_deleted_folder_go_to_another(tmp_path):
    shop = Counter(25, lambda: shutil.rmtree(tmp_path / "out"))
    with pytest.raises(InputError) as raised:
        run(shop, tmp_path / "out")
    assert "kept" not in words_of(raised.value)
    other = Path(re.search("out='(.*)'", words_of(raised.value))[1])
    assert stored(other)[:27] == [*shop.paid, None]
    assert run(Counter(), other).samples == 40


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    words = ["mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(words, capture_output=True).returncode:
        pytest.skip("a tmpfs cannot be mounted here")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_disk_that_fills_up_meanwhile_loses_nothing(small_disk):
    def fill_up():
        with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
            (small_disk / "ballast").write_bytes(b"x" * 2**20)

    out = small_disk / "out"
    with pytest.raises(InputError, match="Free some space") as raised:
        run(shop := Counter(25, fill_up), out)
    assert raised.value.paid_rewards["reward"].to_list() == shop.paid
    assert "kept" not in words_of(raised.value)
    (small_disk / "ballast").unlink()
    assert run(failing(0), out).samples == 40


def test_a_half_filled_schedule_keeps_its_columns_and_its_order(tmp_path):
    turn(tmp_path)
    mine = filled(read(tmp_path).sort("arm"), [7.25, 8.25])
    mine = mine.with_columns(zip=pl.lit("02139"), remark=pl.lit('said "no", twice'))
    mine.write_csv(schedule(tmp_path), separator=";", decimal_comma=True)
    original = schedule(tmp_path).read_bytes()
    run(shop := Counter(), tmp_path, budget=20)
    assert shop.asked[0]["arm"].to_list() == [arm.lstrip("'") for arm in mine["arm"][2:]]
    after = pl.read_csv(schedule(tmp_path), schema_overrides={"zip": pl.String})
    assert after.equals(filled(mine, [7.25, 8.25, *shop.paid]))
    assert (tmp_path / "batch-001/replaced-1/schedule.csv").read_bytes() == original


def test_a_half_batch_goes_on_from_its_file_though_its_plan_would_draw_other_rows(tmp_path):
    policies = np.random.default_rng(0).dirichlet(np.ones(3), size=(3, 4))
    with pytest.raises(ConnectionError):
        run(failing(5), tmp_path, policies=policies)
    plan = schedule(tmp_path).with_name("plan.json")
    plan.write_text(json.dumps(json.loads(plan.read_text()) | {"seed": 1}))
    rest = read(tmp_path)[5:]
    assert not BatchFolder(tmp_path).plans()[0].schedule[5:].equals(rest)
    run(shop := Counter(), tmp_path, policies=policies, budget=20)
    assert shop.asked[0]["context", "arm"].cast(pl.Int64).equals(rest["context", "arm"])
    np.testing.assert_allclose(shop.asked[0]["propensity"], rest["propensity"])
