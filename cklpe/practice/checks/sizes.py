"""Unused columns that say how many samples a row stands for: counts and exposures."""

import polars as pl

from cklpe.files.numbers import loose_numbers
from cklpe.notices import Notices
from cklpe.practice.checks import vocabulary as words
from cklpe.practice.checks.flags import column_flag
from cklpe.practice.checks.survey import HEAD_ROWS, as_text, unused
from cklpe.tables.log.roles import LogSource

_SIZES = words.COUNTS | words.EXPOSURES | words.PEOPLE | words.VISITS
_MOST_ROWS_OF_TOTALS = 2000
_MANY_VISITS = 20  # a median that one user's visits hardly reach


def may_be_size(title: frozenset[str]) -> bool:
    return bool(title & _SIZES) and not title & (words.IDS - {"number"})


def check_sizes(source: LogSource, rows: pl.DataFrame, notices: Notices) -> LogSource:
    """`rows` is the survey of the log."""
    readings = {
        column: reading
        for column in unused(source, may_be_size)
        if column in rows and (reading := _reading(source, rows, column))
    }
    plain = [(column, role) for column, role in readings.items() if role != "unclear"]
    if len(plain) == 1:
        ((column, role),) = plain
        source = source.with_guess(role, column)
        reward = source.title("reward")
        title = source.title(role)
        meaning = {
            "count": f"each row was read as {title!r} identical samples",
            "trials": f"{reward!r} was read as the number of successes in {title!r} trials",
        }
        notices.note(f"{source.table.name}: {meaning[role]}. If not so, give {column_flag(role)}.")
        return source
    for column in readings:
        _doubt(source, column, notices, trials=_could_be_trials(rows["reward"], rows[column]))
    return source


def check_unnamed_sizes(source: LogSource, notices: Notices) -> None:
    """A short log may be totals under any title. That misleads if the arms differ in size."""
    columns = unused(source, lambda title: not may_be_size(title) and not title & words.IDS)
    if not columns or source.columns.keys() & {"count", "trials"}:
        return
    arm = source.columns["arm"]
    reward = source.columns["reward"]
    head = source.table.sample([arm, reward], _MOST_ROWS_OF_TOTALS + 1)
    rewards = loose_numbers(head[reward])
    if len(head) > _MOST_ROWS_OF_TOTALS or (rewards % 1 != 0).any() or not (rewards > 1).any():
        return
    for cells in source.table.sample(columns, len(head)).select(columns):
        sizes = loose_numbers(cells)
        rows = pl.DataFrame(
            {"arm": as_text(head[arm]), "reward": rewards, "size": sizes}
        ).drop_nulls()
        size = pl.col("size")
        if rows.is_empty() or not (
            _could_be_trials(rows["reward"], rows["size"]) and (rows["size"] % 1 == 0).all()
        ):
            continue
        arms = rows.group_by("arm").agg(low=size.min(), high=size.max(), mean=size.mean())
        apart = arms.select(
            (pl.col("low").max() > pl.col("high").min())
            & (pl.col("mean").max() > 1.05 * pl.col("mean").min())
        )
        if apart.item() and (rows["size"] >= _MANY_VISITS).all():
            _doubt(source, cells.name, notices, trials=True)


def _doubt(source: LogSource, column: str, notices: Notices, *, trials: bool) -> None:
    title = source.table.title(column)
    as_trials = (
        f"{column_flag('trials', title)} if the reward counts successes in that many trials, "
        if trials
        else ""
    )
    notices.doubt(
        f"Each row was taken as one sample, but {title!r} may say how many it stands for. Give "
        f"{as_trials}{column_flag('count', title)} if each of that many samples had exactly this "
        f"reward, or {column_flag('count')} if a row is one sample. If the reward is a mean or "
        "a sum of amounts, no flag fits: log the single samples."
    )


def _reading(source: LogSource, rows: pl.DataFrame, column: str) -> str | None:
    """`count`, `trials`, `unclear`, or None for a column that is no size."""
    sizes = rows[column]
    rewards = rows["reward"]
    if (sizes < 0).any() or (sizes % 1 != 0).any() or not (sizes > 1).any():
        return None
    if len(sizes) > 10 and (sizes.diff() == 1).all():  # numbers the rows
        return None
    title = words.words_of(source.table.title(column)) - words.FILLERS
    only_size = title <= _SIZES
    complete = not sizes.has_nulls()
    successes = _could_be_trials(rewards, sizes) and (rewards > 1).any()
    if _is_frequency_table(source, column) and not (successes and not (rewards <= 1).any()):
        counts = title <= words.COUNTS | words.PEOPLE and not (successes and title & words.PEOPLE)
        return "count" if counts and complete else "unclear"
    large = 2 * (sizes >= _MANY_VISITS).sum() > len(sizes)
    audience = title & (words.EXPOSURES | words.PEOPLE) or (title & words.VISITS and large)
    if audience and only_size and successes and complete:
        return "trials"
    return "unclear" if (audience and (only_size or large)) or title <= words.COUNTS else None


def _could_be_trials(rewards: pl.Series, sizes: pl.Series) -> bool:
    return bool(((rewards >= 0) & (rewards <= sizes) & (rewards % 1 == 0)).all())


def _is_frequency_table(source: LogSource, size: str) -> bool:
    """Whether rows that agree in all else list different rewards, each of them once."""
    reward = source.columns["reward"]
    columns = [str(place) for place in range(len(source.table.header))]
    head = source.table.sample(columns, HEAD_ROWS)
    texts = [as_text(head[column]) for column in columns if column not in (size, reward)]
    rewards = loose_numbers(head[reward]).alias("reward")
    # Left out: a column such as a row number, in which no two rows agree, and a weight, which may
    # follow from the reward.
    keys = [
        cells
        for cells in texts
        if cells is not None
        and not cells.is_unique().all()
        and not words.words_of(source.table.title(cells.name)) & words.WEIGHTS
    ]
    if not keys:
        return False
    table = pl.DataFrame([*keys, rewards]).drop_nulls("reward")
    repeated = max(table["reward"].n_unique(), table.drop("reward").n_unique()) <= 0.75 * len(table)
    return repeated and table.n_unique() == len(table)
