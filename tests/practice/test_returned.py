"""Whatever `collect` returns, each reward lands on its own context and arm, or on none."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe import InputError
from cklpe.notices import Notices
from cklpe.practice.batches.receipt import Receipt
from cklpe.practice.batches.returned import Aligner
from tests.practice.loops import IN_CONTEXTS, failing, read, run, schedule

NAMES = {"context": ["web", "app"], "arm": ["0", "1", "2"]}
TABLE = pd.DataFrame(
    [(c, a, 10.0 * i + int(a)) for i, c in enumerate(NAMES["context"]) for a in NAMES["arm"]],
    columns=["context", "arm", "reward"],
)


def played(rows):
    """As a pandas frame, in order."""
    return rows.to_pandas().drop(columns="reward").merge(TABLE, how="left")


def shuffled(rows):
    return played(rows).sample(frac=1, random_state=0)


def receive(collect, *, contexts=True, rows=None, aligner=None):
    """The rewards that were entered, and the right ones."""
    if rows is None:
        rng = np.random.default_rng(0)
        rows = pl.DataFrame({title: rng.choice(names, 24) for title, names in NAMES.items()})
    rows = rows.with_columns(reward=pl.lit(None, pl.Float64))
    if not contexts:
        rows = rows.with_columns(context=pl.lit("web"))
    receipt = Receipt(rows, NAMES if contexts else {"arm": NAMES["arm"]})
    receipt.ask(collect, aligner or Aligner(Notices()), None)
    return receipt.rewards.tolist(), played(rows)["reward"].tolist()


def looked_up(rows, index):
    return TABLE.set_index(index).loc[rows.to_pandas().set_index(index).index, "reward"]


FORMS = {
    "a shuffled Series": lambda rows: shuffled(rows)["reward"],
    "a Series by groups": lambda rows: played(rows).groupby("arm")["reward"].apply(lambda x: x),
    "a look-up": lambda rows: looked_up(rows, ["context", "arm"]),
    "a sorted look-up": lambda rows: looked_up(rows, ["context", "arm"]).sort_index(),
    "a Series by arm, in order": lambda rows: played(rows).set_index("arm")["reward"],
    "a foreign index": lambda rows: played(rows)["reward"].set_axis(np.arange(24) * 7 % 31),
    "an index from 1": lambda rows: played(rows)["reward"].set_axis(range(1, 25)),
    "an index of dates": lambda r: played(r)["reward"].set_axis(pd.date_range("2026", periods=24)),
    "a frame without its index": lambda rows: shuffled(rows).reset_index(drop=True),
    "a frame with only its index": lambda rows: shuffled(rows)[["reward"]],
    "a former index": lambda rows: shuffled(rows)["reward"].reset_index(),
    "a merge": lambda rows: TABLE.merge(rows.to_pandas().drop(columns="reward")),
    "numbers for names": lambda rows: shuffled(rows).astype({"arm": float}),
    "other titles": lambda r: pl.from_pandas(shuffled(r)).rename({"arm": "v", "reward": "Reward"}),
    "a lazy frame": lambda rows: pl.from_pandas(shuffled(rows)).lazy(),
    "an Arrow stream": lambda rows: pa.table(shuffled(rows)).to_reader(),
    "an Arrow table with an index": lambda rows: pa.table(shuffled(rows)[["reward"]]),
    "an Arrow column": lambda rows: pa.table(played(rows))["reward"],
    "a polars column": lambda rows: pl.from_pandas(played(rows))["reward"],
    "a dict of lists": lambda rows: shuffled(rows).to_dict("list"),
    "a dict of Series": lambda rows: {"arm": played(rows)["arm"], **shuffled(rows)[["reward"]]},
    "records": lambda rows: shuffled(rows).to_dict("records"),
}


@pytest.mark.parametrize("contexts", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_rewards_land_on_their_rows(form, contexts):
    entered, right = receive(FORMS[form], contexts=contexts)
    assert entered == right


@pytest.mark.parametrize(
    ("collect", "message"),
    [
        (lambda rows: played(rows).set_index("arm")["reward"].sort_index(), "without `context`"),
        (lambda rows: pl.from_pandas(shuffled(rows)).drop("context"), "without `context`"),
        (lambda rows: shuffled(rows)["reward"].rename(lambda row: row + 1), "could stand for"),
        (lambda rows: shuffled(rows)["reward"][1:], "23 rewards for 24 rows"),
        (lambda rows: pd.concat([played(rows)] * 2), "than the schedule asks for"),
        (lambda rows: rows.to_pandas().merge(TABLE, on=list(NAMES)), "'reward_x', 'reward_y'"),
        (lambda rows: {"arm": rows["arm"], "reward": shuffled(rows)["reward"]}, "mixes lists"),
        (lambda rows: set(range(24)), "returned a set"),
    ],
)
def test_what_cannot_be_matched_is_refused(collect, message):
    with pytest.raises(InputError, match=message):
        receive(collect)


@given(st.lists(st.sampled_from(NAMES["arm"]), min_size=1, max_size=6), st.booleans())
def test_a_sort_and_a_look_up_by_position_are_never_taken_for_each_other(arms, sort):
    def collect(rows):
        by_position = TABLE["reward"].iloc[[int(arm) for arm in arms]]
        return played(rows).sort_values("arm")["reward"] if sort else by_position

    try:
        entered, right = receive(
            collect,
            contexts=False,
            rows=pl.DataFrame({"arm": arms}).with_columns(context=pl.lit("web")),
        )
    except InputError:
        assert len(set(arms)) == len(arms) or sort
    else:
        assert entered == right


def test_a_look_up_that_happens_to_number_the_rows_is_read_as_those_before_it():
    aligner = Aligner(notices := Notices())
    for arms in ("0120", "201"):
        entered, right = receive(
            lambda rows: TABLE["reward"].iloc[rows["arm"].cast(int).to_list()],
            contexts=False,
            rows=pl.DataFrame({"arm": list(arms), "context": "web"}),
            aligner=aligner,
        )
        assert entered == right
    assert "taken in their order" in notices.texts()[0]


def test_draws_from_a_pool_are_read_even_if_one_batch_empties_it():
    pool = pd.Series(np.arange(20.0))
    assert run(lambda rows: pool.sample(len(rows), random_state=0), None, budget=27).samples == 27


def test_a_resumed_half_batch_is_numbered_from_0(tmp_path):
    def collect(rows):
        frame = rows.to_pandas().sort_values(["arm", "context"])
        return 10.0 * (frame["arm"] == "B") + (frame["context"] == "app")

    with pytest.raises(ConnectionError):
        run(failing(7), tmp_path, policies=IN_CONTEXTS)
    run(collect, tmp_path, policies=IN_CONTEXTS, budget=20)
    rest = read(tmp_path)[7:]
    assert (
        rest["reward"]
        == np.where(rest["arm"] == "B", 10, 0) + (rest["context"] == "app").to_numpy()
    ).all()


def test_a_frame_that_lacks_rows_keeps_the_others(tmp_path):
    with pytest.raises(InputError, match="17 rewards for 20 rows"):
        run(lambda rows: rows.with_columns(reward=1.5).reverse()[3:], tmp_path)
    assert read(tmp_path)["reward"].count() == 17


def test_a_refused_frame_is_kept_whole(tmp_path):
    frame = pd.DataFrame({"score": np.arange(2000) + 0.25})
    with pytest.raises(InputError, match="`reward` is needed") as raised:
        run(lambda rows: frame, tmp_path)
    assert raised.value.stray_rewards is frame
    assert pd.read_csv(schedule(tmp_path).with_name("returned.txt"), index_col=0).equals(frame)
