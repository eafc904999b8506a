"""Unused columns that say how many samples a row stands for: counts and trials."""

from dataclasses import replace
from enum import Enum, auto
from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats, ratio
from cklpe.method.infer.chi_square import mean_square_limit
from cklpe.notices import Notices, OtherReading
from cklpe.practice.checks import vocabulary as words
from cklpe.practice.checks.column import Column
from cklpe.practice.checks.flags import column_flag
from cklpe.practice.checks.survey import Excerpt, Guess, Survey
from cklpe.practice.checks.thousands import unabbreviated, with_thousands

_SIZES = words.COUNTS | words.AUDIENCES
_CLEAR = 3  # standard errors
_MANY = 20  # a median that one user's own visits or orders hardly reach
_MOST_DISTINCT = 0.75  # of the rows, for values to count as repeating
_MOST_CELLS = 20_000  # a larger table of frequencies is looked for only under a plain title
# Sizes with a coefficient of variation above this would show in any totals. Below it, rates that
# fall as traffic rises could hide them.
_WIDELY_VARYING = 0.3
# In a few rows of large numbers, good and bad days can hide the growth by chance.
_FEW_TOTALS = 100
_HIGHEST_RATING = 10


class _Growth(Enum):
    """How the rewards of an arm go with the sizes."""

    PROPORTIONAL = auto()
    UNKNOWN = auto()
    UNLIKELY = auto()  # they seem not to grow, but changing rates could hide it
    NONE = auto()


def check_sizes(excerpts: list[Excerpt], survey: Survey, notices: Notices) -> Guess | None:
    """For logs without counts or trials so far. `survey` is that of the `excerpts`."""
    reread = [with_thousands(excerpt) for excerpt in excerpts]
    if any(new is not old for new, old in zip(reread, excerpts, strict=True)):
        survey = Survey.of(reread) or survey
    candidates = [column for column in survey.columns if _could_be_sizes(column)]
    plain = [(column, role) for column in candidates if (role := _plain_role(survey, column))]
    if len(plain) == 1:
        ((column, role),) = plain
        reward = survey.titles["reward"]
        meaning = {
            "count": f"each row was read as {column.title!r} identical samples",
            "trials": f"{reward!r} was read as the number of successes in {column.title!r} trials",
        }
        notices.note(f"{survey.name}: {meaning[role]}. If not so, give {column_flag(role)}.")
        return Guess(role, column.title)
    # These are too rough for the reader, so they can only be suspected.
    rounded = (unabbreviated(column) for column in survey.columns if column.words & _SIZES)
    candidates += filter(_could_be_sizes, filter(None, rounded))
    for column in candidates:
        if reading := _other_reading(survey, column):
            notices.suspect(_suspicion(survey, column), reading)
    return None


def _could_be_sizes(column: Column) -> bool:
    if column.numbers is None or words.names_an_id(column.words):
        return False
    sizes = column.numbers[~np.isnan(column.numbers)]
    if not len(sizes) or sizes.min() < 0 or sizes.max() > 1e15:
        return False
    if len(column.fractions):
        return bool(column.words & _SIZES)
    if sizes.max() <= 1:
        return False
    numbers_the_rows = len(sizes) > 10 and np.mean(np.diff(sizes) == 1) > 0.9
    return not numbers_the_rows and column.dates is None


def _sizes(column: Column) -> Floats:
    """With 1 for a blank, and 9616 for the 9.616 that a spreadsheet or pandas may make of it."""
    assert column.numbers is not None
    sizes = np.nan_to_num(column.numbers, nan=1.0)
    fractions = column.fractions
    if not len(fractions):
        return sizes
    has_three_decimals = (fractions.round(3) == fractions) & (fractions > 1) & (fractions < 1000)
    if has_three_decimals.all() and (fractions.round(2) != fractions).any():
        return np.where(sizes % 1, np.round(1000 * sizes), sizes)
    return sizes


def _plain_role(survey: Survey, column: Column) -> str | None:
    """`count` or `trials`, if the title says so and the values agree."""
    title = column.words - words.FILLERS
    if not title or not title <= _SIZES or not column.filled.all() or len(column.fractions):
        return None
    successes = _could_be_trials(survey, column) and survey.logged.max() > 1
    if _is_frequency_table(survey, column) and not (successes and survey.logged.min() > 1):
        counts = title <= words.COUNTS | words.PEOPLE and not (successes and title & words.PEOPLE)
        return "count" if counts else None
    if not successes or not title & words.AUDIENCES or _is_an_outcome(survey, column):
        return None
    return "trials" if _growth(survey, column) in (_Growth.PROPORTIONAL, _Growth.UNKNOWN) else None


def _is_an_outcome(survey: Survey, column: Column) -> bool:
    """A user's own few visits may follow from the arm, and are then no denominator."""
    return bool(column.words & words.VISITS and np.median(_sizes(column)) < _MANY)


def _other_reading(survey: Survey, column: Column) -> OtherReading | None:
    """If the title or the values suggest sizes."""
    title = column.words - words.FILLERS
    small = len(survey) * len(survey.columns) ** 2 <= _MOST_CELLS
    if not (title & _SIZES or small or _may_be_totals_or_rates(survey.logged)):
        return None
    sizes = _sizes(column)
    many = np.median(sizes) >= _MANY
    titled = bool(title & _SIZES) and (title <= _SIZES or (many and bool(title & words.AUDIENCES)))
    as_counts = replace(survey, size=sizes)
    successes = _could_be_trials(survey, column)
    could_be_listed = (titled or small) and not (successes and survey.logged.min() > 1)
    if could_be_listed and _is_frequency_table(survey, column):
        return survey.read_as(as_counts)
    if not (titled or many) or _is_an_outcome(survey, column):
        return None
    if len(column.fractions) and not (titled and sizes.max() > 1):  # a measure, or a share
        return None
    if _holds_rates(survey, sizes):
        return survey.read_as(as_counts)

    if titled and (survey.logged.max() <= 1 or _growth(survey, column) is _Growth.NONE):
        are_means = (survey.logged % 1).any() or title <= words.COUNTS
        return survey.read_as(as_counts) if are_means else None
    if titled or _could_be_totals(survey, column, sizes):
        return survey.read_as_rates(sizes, of_successes=successes)
    return None


def _may_be_totals_or_rates(rewards: Floats) -> bool:
    """Neither signed rewards nor single clicks are."""
    return bool(rewards.min() >= 0 and (rewards * (1 - rewards)).any())


def _could_be_totals(survey: Survey, column: Column, sizes: Floats) -> bool:
    """With no title to go by, the sizes must stand out from another outcome.

    If the rewards grow with them, that takes half a standard deviation between the arms, or a
    correlation of 0.9. Otherwise the arms must hardly overlap, and the rewards be no single events.
    """
    if survey.logged.min() < 0 or survey.logged.max() <= 1:
        return False
    growth = _growth(survey, column)
    are_successes = ((survey.logged % 1 == 0) & (survey.logged <= sizes)).all()
    if growth is _Growth.NONE or (growth is not _Growth.PROPORTIONAL and not are_successes):
        return False
    means = survey.by_arm(survey.mass * sizes)
    within = np.std(sizes - means[survey.arm])
    apart = np.ptp(means[survey.arm])
    if growth is _Growth.PROPORTIONAL:
        fit = np.corrcoef(sizes - means[survey.arm], survey.residual)[0, 1]
        return bool(apart > within / 2 or abs(fit) > 0.9)
    return bool(apart > 4 * within and np.median(survey.logged) >= 5)


def _holds_rates(survey: Survey, sizes: Floats) -> bool:
    """Whether the rewards are fractions, each a whole number of successes over its size."""
    rates = survey.logged
    successes = rates * sizes
    whole = np.abs(successes - successes.round()) < 1e-6 * sizes
    fractions = rates.min() >= 0 and rates.max() <= 1 and (rates % 1 != 0).mean() > 0.5
    return bool(fractions and whole.all())


def _growth(survey: Survey, column: Column) -> _Growth:
    """By the slope of the rewards on what an arm's rate predicts from the sizes: 1, or 0."""
    sizes = _sizes(column)
    mean_size = survey.by_arm(survey.mass * sizes)[survey.arm]
    relative = ratio(sizes, mean_size) - 1
    predicted = survey.means[survey.arm] * relative
    freedom = len(survey) - survey.seen_arms - 1
    if freedom < _CLEAR or not survey.means.any():
        return _Growth.UNKNOWN
    unknown = _Growth.UNLIKELY if _too_steady(survey, mean_size, freedom) else _Growth.UNKNOWN
    if np.abs(relative).max() < 1e-9 or not predicted.any():
        return unknown
    slope = predicted @ survey.residual / (predicted @ predicted)
    left = survey.residual - slope * predicted
    margin = _CLEAR * np.sqrt(left @ left / freedom / (predicted @ predicted))
    if slope + margin < 1 and slope < 1 / 2:
        like_totals = len(survey) < _FEW_TOTALS and np.median(survey.logged) > _HIGHEST_RATING
        if relative.std() > _WIDELY_VARYING:
            return _Growth.UNLIKELY if like_totals or slope > 1 / 4 else _Growth.NONE
        return _Growth.UNKNOWN if like_totals else _Growth.UNLIKELY
    return _Growth.PROPORTIONAL if slope > margin else unknown


def _too_steady(survey: Survey, mean_size: Floats, freedom: int) -> bool:
    """Whether small rewards vary clearly less than successes would, as ratings do."""
    means = np.abs(survey.means[survey.arm])
    binomial = means * (1 - ratio(means, mean_size))
    dispersion = ratio(survey.residual**2, binomial).sum() / freedom
    least = mean_square_limit(float(freedom), NormalDist().cdf(_CLEAR))
    return bool(means.max() <= _HIGHEST_RATING and binomial.min() > 0 and dispersion < least)


def _could_be_trials(survey: Survey, column: Column) -> bool:
    rewards = survey.logged
    return bool(((rewards >= 0) & (rewards <= _sizes(column)) & (rewards % 1 == 0)).all())


def _is_frequency_table(survey: Survey, size: Column) -> bool:
    """Whether rows that agree in all else list different rewards, each of them once."""
    rewards = np.unique(survey.logged, return_inverse=True)[1]
    if rewards.max() >= _MOST_DISTINCT * len(survey):
        return False
    keys = survey.log * survey.arm_count + survey.arm
    for column in (*survey.columns, *survey.features, *survey.labels):
        # A row number tells all rows apart, and a weight may follow from the reward.
        if column is size or column.counts.max(initial=0) < 2 or column.words & words.WEIGHTS:
            continue
        keys = survey.groups(keys, column.codes + 1)
        if keys.max() >= _MOST_DISTINCT * len(survey):
            return False
    repeated = len(np.unique(keys)) <= _MOST_DISTINCT * len(survey)
    return repeated and len(np.unique(keys * len(survey) + rewards)) == len(survey)


def _suspicion(survey: Survey, column: Column) -> str:
    title = column.title
    if len(column.fractions):
        return (
            f"Each row was taken as one sample. {title!r} may say how many it stands for, but "
            f"holds fractions such as {column.fractions[0]:g}. If a thousands mark became a "
            f"decimal point, write whole numbers. Give {column_flag('weight', title)} if they are "
            f"weights, or {column_flag('count')} if a row is one sample."
        )
    as_trials = ""
    if _could_be_trials(survey, column):
        flag = column_flag("trials", title)
        as_trials = f"{flag} if the reward counts successes in that many trials, "
    return (
        f"Each row was taken as one sample, but {title!r} may say how many it stands for. Give "
        f"{as_trials}{column_flag('count', title)} if each of that many samples had exactly this "
        f"reward, or {column_flag('count')} if a row is one sample. If the reward is a mean or "
        "a sum of amounts, no flag fits: log the single samples."
    )
