"""Unused columns that say with what chance a row was kept, or its arm was played."""

import polars as pl

from cklpe.notices import Notices
from cklpe.practice.checks import vocabulary as words
from cklpe.practice.checks.flags import column_flag
from cklpe.practice.checks.survey import unused
from cklpe.tables.log.roles import LogSource

_FEW_VALUES = 20  # sampling weights come in a few classes; a body's weight does not
_CLEAR_CORRELATION = 3.5  # in standard errors


def may_be_weight(title: frozenset[str]) -> bool:
    known = words.WEIGHTS | words.SAMPLING | words.RATES | words.WEIGHT_FILLERS | words.FILLERS
    sampling_rate = title & words.SAMPLING and title & words.RATES
    return bool(
        (title & words.WEIGHTS and (title <= known or title & words.SAMPLING)) or sampling_rate
    )


def check_weights(source: LogSource, rows: pl.DataFrame, notices: Notices) -> LogSource:
    """`rows` is the survey of the log."""
    for column in unused(source, may_be_weight):
        if column not in rows or not _could_change_the_means(rows, column):
            continue
        weights = rows[column]
        title = source.table.title(column)
        found = words.words_of(title)
        named = found & words.SAMPLING and found & words.WEIGHTS
        usable = not weights.has_nulls() and (weights >= 1).all() and "weight" not in source.columns
        if usable and found & words.WEIGHTS and (named or _keeps_every_reward(rows, column)):
            source = source.with_guess("weight", column)
            notices.note(
                f"{source.table.name}: each row was taken to be kept with chance 1 / {title!r}. "
                f"If not so, give {column_flag('weight')}."
            )
        elif (weights <= 1).all():
            notices.doubt(
                f"All rows were weighted alike, but {title!r} suggests that some were more likely "
                "to be kept. If so, add a column of 1 / that chance and name it with "
                f"--weight-column. If not, give {column_flag('weight')}."
            )
        elif weights.n_unique() <= _FEW_VALUES or _goes_with_the_reward(rows, column):
            notices.doubt(
                f"All rows were weighted alike, but there is a column {title!r}. Give "
                f"{column_flag('weight', title)} if a row was kept with chance 1 / its value, or "
                f"else {column_flag('weight')}."
            )
    return source


def _could_change_the_means(rows: pl.DataFrame, column: str) -> bool:
    weights = rows[column]
    if (weights < 0).any() or weights.drop_nulls().n_unique() == 1:
        return False
    # An importance weight says again what the propensity says.
    return "propensity" not in rows or not ((weights * rows["propensity"] - 1).abs() < 0.01).all()


def _keeps_every_reward(rows: pl.DataFrame, column: str) -> bool:
    """The usual downsampling: rows with a reward weigh 1, and those without weigh more."""
    without, others = (
        rows.filter((pl.col("reward") == 0) == side)[column] for side in (True, False)
    )
    return 0 < without.n_unique() <= _FEW_VALUES and (without > 1).all() and (others == 1).all()


def _goes_with_the_reward(rows: pl.DataFrame, column: str) -> bool:
    score = (pl.corr("reward", column) * pl.len().sqrt()).abs().fill_nan(0)
    scores = rows.group_by("arm").agg(score=score)["score"]
    return bool((scores > _CLEAR_CORRELATION).any() or (rows[column] == 1).any())


def may_be_propensity(title: frozenset[str]) -> bool:
    suggestive = title & words.PROBABILITIES or (title & words.SHARES and title <= _LOGGING)
    return bool(suggestive) and not title & (words.PREDICTIONS | words.SAMPLING)


_LOGGING = words.PROBABILITIES | words.ASSIGNMENT | words.SHARES | words.FILLERS


def check_probabilities(source: LogSource, rows: pl.DataFrame, notices: Notices) -> LogSource:
    """For a log without propensities so far. `rows` is its survey."""
    suspects = []
    plain = []
    for column in unused(source, may_be_propensity):
        title = words.words_of(source.table.title(column))
        if column not in rows:
            continue
        chances = rows[column]
        valid = not chances.has_nulls() and ((chances > 0) & (chances <= 1)).all()
        # Over a log, 1 / propensity averages the number of arms.
        fits = valid and 0.5 < (1 / chances).sum() / len(rows) / rows["arm"].n_unique() < 2
        certain = title & {"propensity", "propensities", "pscore"}
        named = title & words.PROBABILITIES and title <= _LOGGING and title != {"p"}
        varies = (rows.group_by("arm").agg(pl.col(column).n_unique())[column] > 1).any()
        if named and valid and (fits or certain) and not (chances == 1).all():
            plain.append(column)
        if varies and (fits or named):
            suspects.append(column)
    if len(plain) == 1:
        source = source.with_guess("propensity", plain[0])
        notices.note(
            f"{source.table.name}: {source.title('propensity')!r} was read as the probability that "
            f"the row's arm had of being played. If not so, give {column_flag('propensity')}."
        )
        return source
    for name in map(source.table.title, suspects):
        notices.doubt(
            f"No propensities were used, but {name!r} may hold them. Give "
            f"{column_flag('propensity', name)} if it is the probability that the row's arm had "
            f"of being played, or else {column_flag('propensity')}."
        )
    return source
