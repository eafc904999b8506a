"""Whether an unused column decided the arm: a test of balance (Hansen and Bowers, 2008).

Outcomes that the arm causes differ by arm too, and no test can tell the two apart. So size must
count, and so does the shape of a funnel.
"""

import shlex
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import polars as pl

from cklpe.files.names import fold, listed
from cklpe.method.arrays import Floats, Ints, ratio, sum_by
from cklpe.method.estimate.propensity_model import NOTABLE_SHARE
from cklpe.method.infer.chi_square import mean_square_limit
from cklpe.notices import Notices, OtherReading
from cklpe.practice.checks.column import MOST_BINS, Column
from cklpe.practice.checks.flags import column_flag
from cklpe.practice.checks.imbalance import Balance, Imbalance
from cklpe.practice.checks.survey import Survey
from cklpe.practice.logged import Logged

_BALANCE_ALPHA = 0.002
_RELATION_ALPHA = 0.001
# Standardised differences up to this count as balanced (Rubin, 2001; Stuart, 2010).
_BALANCED = 0.25
_BALANCED_BY_PROPENSITIES = 0.5  # they vouch for the draw, so an outcome is the likelier reason
# Bins leave some of a cause's bias, and where one cause shows there may be more. So the verdict
# must withstand this many times the bias that was found.
_STRESS = 2
_LEAST_EXCEPTIONS = 10  # that chance would make to a rule; none has a chance of 1 in 22,000
_SWEEPS = 20  # of fitting the effects of the columns and the arms in turn
_MOST_COLUMNS = 10
_SAMPLES_OF_A_TABLE = 20  # per row, which makes even a value with one row common


@dataclass(frozen=True)
class _Suspect:
    """A column that goes with both the arm and the reward."""

    column: Column
    bins: Ints
    imbalance: Imbalance


def check_causes(logged: Logged, left_out: list[str], notices: Notices) -> None:
    """`left_out` are the titles of features that the estimator does not adjust for."""
    survey = logged.checked.survey
    if survey is None or survey.seen_arms < 2 or logged.randomized or logged.follows_plans:
        return
    vouched = logged.has_given_propensities
    unadjusted = set(map(fold, left_out))
    ignored = [c for c in survey.features if fold(c.title) in unadjusted]
    # A model takes a name for a number, and knows only the commonest ones of a text.
    adjusted = [] if vouched else [c for c in survey.features if fold(c.title) not in unadjusted]
    dealt_by = set(logged.checked.dealt_by)
    columns = [*ignored, *(c for c in survey.columns if c not in dealt_by)]
    columns = [column for column in columns if _could_be_a_cause(column)]
    if np.max(logged.out_of_reach) < NOTABLE_SHARE:  # or else the intervals allow for the rest
        columns += adjusted
    if survey.is_table_of_totals:
        # In a table of totals, a column is a key such as the device, or else another total.
        columns = [column for column in columns if survey.spans_arms(column.codes)]
    if not columns:
        return

    balance = Balance(survey, _BALANCE_ALPHA / len(columns))
    dependence = _dependence(logged, survey)
    unit = survey.with_role("unit")
    found = _suspects(survey, balance, [c for c in columns if c is not unit], dependence)
    if unit in columns:  # whose dependence is the very thing that is tested
        found += _suspects(survey, balance, [unit], 1.0)
    suspects = sorted(found, key=lambda s: -s.imbalance.size)[:_MOST_COLUMNS]
    if not suspects:
        return
    titles = [suspect.column.title for suspect in suspects]
    explained = _explained(survey, [suspect.bins for suspect in suspects])
    imbalances = balance.of([_binned(explained)], dependence) + [s.imbalance for s in suspects]
    limit = _BALANCED_BY_PROPENSITIES if vouched else _BALANCED
    # A feature is said to precede the arm, and so does whatever the log is sorted by.
    earlier = any(s.column in ignored or (s.column.is_sorted and not vouched) for s in suspects)
    if not earlier and max(imbalance.at_least for imbalance in imbalances) <= limit:
        unused = [suspect.column.title for suspect in suspects if suspect.column not in adjusted]
        if unused and not vouched:
            notices.note(
                f"The arms differ a little in {listed(unused)}, as other outcomes may. If that "
                "helped to decide the arm, name it with --features."
            )
        return

    # What follows from the reward differs by arm less than the reward does, and hides no more.
    of_reward = balance.of([_binned(survey.reward)], dependence)[0].size
    stress = _STRESS if max(imbalance.size for imbalance in imbalances) > 0.9 * of_reward else 1
    bias = survey.by_arm(survey.mass * (explained - explained.mean()))
    reading = OtherReading(np.minimum(-bias, -stress * bias), np.maximum(-bias, -stress * bias))
    notices.suspect(_suspicion(titles, suspects[0].column in adjusted, logged), reading)


def _suspicion(titles: list[str], is_adjusted_for: bool, logged: Logged) -> str:
    survey = logged.checked.survey
    assert survey
    differ = f"The arms got unlike rows: they differ in {listed(titles)}"
    known = dict.fromkeys([*(column.title for column in survey.features), *titles])
    fix = f"--features {shlex.join(known)}"
    if is_adjusted_for:
        differ += ", more than a model of the features can follow"
        fix = column_flag("context", titles[0])
    elif not logged.has_propensities and len(known) == len(survey.features):
        fix = "--estimator dr, which adjusts for the features"
    elif logged.has_given_propensities:
        differ += ", beyond what the propensities allow"
        fix += f" {column_flag('propensity')}, as they are then wrong"
    return (
        f"{differ}. If that helped to decide the arm, give {fix}. If chance alone decided it, and "
        "this is an effect of the arm, give --randomized."
    )


def _could_be_a_cause(column: Column) -> bool:
    """Not a constant, and not the rows' own numbers, by which a log may be sorted by arm."""
    if len(column.counts) + (not column.filled.all()) < 2:
        return False
    return column.is_time or not (column.is_sorted and column.counts.max() == 1)


def _dependence(logged: Logged, survey: Survey) -> float:
    """The design effect of the arms themselves: a unit's size, if its rows all get one arm."""
    cells = logged.cells
    if cells.unit is None or survey.totals_of_units:
        return 1.0
    shares = logged.by_arm.count / cells.count.sum()
    sizes = sum_by(cells.unit, cells.count)
    in_arms = sum_by(cells.groups("unit", "arm")[0], cells.count)
    matched = sum_by(cells.unit, cells.count * shares[cells.arm])
    squares = in_arms @ in_arms - 2 * sizes @ matched + (sizes @ sizes) * (shares @ shares)
    return max(float(ratio(squares, sizes.sum() * (1 - shares @ shares))), 1.0)


def _suspects(
    survey: Survey, balance: Balance, columns: list[Column], dependence: float
) -> list[_Suspect]:
    """Those of `columns`, each with the bins that show its imbalance best."""
    of_a_table = bool(survey.pieces.mean() >= _SAMPLES_OF_A_TABLE)
    tried = [(column, bins) for column in columns for bins in _binnings(column, of_a_table)]
    imbalances = balance.of([bins for _, bins in tried], dependence)
    best: dict[Column, _Suspect] = {}
    for (column, bins), imbalance in zip(tried, imbalances, strict=True):
        to_beat = best[column].imbalance.at_least if column in best else -np.inf
        if imbalance.size and imbalance.at_least > to_beat:
            best[column] = _Suspect(column, bins, imbalance)
    return [
        suspect
        for column, suspect in best.items()
        if _goes_with_the_reward(survey, suspect, dependence)
        and not _follows_from_the_reward(survey, column)
    ]


def _binnings(column: Column, of_a_table: bool) -> list[Ints]:
    """Numbers may be a measurement or a shop's name, so they are tried both ways."""
    if of_a_table and len(column.counts) <= MOST_BINS:
        return [column.bins, column.codes + 1]
    if column.levels.max() > 2 * column.bins.max():
        return [column.bins, column.levels]
    return [column.bins]


def _binned(values: Floats) -> Ints:
    return Column("", pl.Series(values)).bins


def _goes_with_the_reward(survey: Survey, suspect: _Suspect, dependence: float) -> bool:
    """Within the arms: by the means of its bins, or by a slope over them."""
    samples = survey.pieces
    means = ratio(survey.by_arm(samples * survey.reward), survey.by_arm(samples))
    residual = survey.reward - means[survey.arm]
    squares = residual**2 + (0.0 if survey.totals_of_units else survey.spread)
    noise = ratio(survey.by_arm(samples * squares), survey.by_arm(samples))[survey.arm]
    scores = samples * ratio(residual, np.sqrt(noise))

    cells = survey.groups(suspect.bins, survey.arm)
    freedom = float(cells.max() + 1 - survey.seen_arms)
    if freedom < 1:
        return False
    between = (sum_by(cells, scores) ** 2 / sum_by(cells, samples)).sum()
    if between > dependence * freedom * mean_square_limit(freedom, _RELATION_ALPHA / 2):
        return True
    ranks = 1.0 * suspect.column.codes
    ranks = ranks - ratio(survey.by_arm(samples * ranks), survey.by_arm(samples))[survey.arm]
    limit = NormalDist().inv_cdf(_RELATION_ALPHA / 4) ** 2
    return bool((ranks @ scores) ** 2 > limit * dependence * (samples @ ranks**2))


def _follows_from_the_reward(survey: Survey, column: Column) -> bool:
    """Whether it is a step of the same funnel, as visits and revenue are for orders; or a copy."""
    rewards = survey.logged
    if survey.is_table_of_totals:  # then it is a key
        return False
    for nothing in (column.codes < 0, column.codes == 0, column.codes == column.counts.argmax()):
        # Without a visit, there is no order.
        usual = rewards[nothing][:1]
        constant = len(usual) and (rewards[nothing] == usual).all()
        if constant and nothing.sum() * np.mean(rewards != usual) >= _LEAST_EXCEPTIONS:
            return True
    # Without an order, there is no revenue.
    without = column.codes[rewards == 0]
    if len(without) >= _LEAST_EXCEPTIONS and (without == without[0]).all():
        return True
    if column.order is None:
        return False
    in_order = np.diff(rewards[np.lexsort((rewards, column.codes))])
    reversed_order = np.diff(rewards[np.lexsort((rewards, -column.codes))])
    return bool((in_order >= 0).all() or (reversed_order >= 0).all())


def _explained(survey: Survey, binnings: list[Ints]) -> Floats:
    """(R,): the columns' part in the rewards, by backfitting their effects and the arms'.

    The columns go first, and so keep whatever the log cannot assign to either.
    """
    weights = survey.size * survey.weight
    groupings = [*binnings, survey.arm]
    totals = [sum_by(groups, weights) for groups in groupings]
    left = survey.reward - np.average(survey.reward, weights=weights)
    explained = np.zeros(len(survey))
    for _ in range(_SWEEPS):
        for groups, total in zip(groupings, totals, strict=True):
            step = ratio(sum_by(groups, weights * left), total)[groups]
            left = left - step
            explained += step if groups is not survey.arm else 0.0
    return explained
