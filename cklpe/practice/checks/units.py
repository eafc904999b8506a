"""Which unused column names the units: users, questions or shops whose rows belong together."""

from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Ints
from cklpe.notices import Notices, OtherReading
from cklpe.practice.checks import vocabulary as words
from cklpe.practice.checks.column import Column
from cklpe.practice.checks.flags import column_flag
from cklpe.practice.checks.survey import Survey
from cklpe.practice.checks.together import NOTABLE_EFFECT, Grouping, Parts, Products

_UNIT_ALPHA = 0.005  # a false alarm changes the errors a little, and raises no doubt
_DEALT_ALPHA = 0.05  # where arms were dealt out by the values, that is most of the evidence
# With fewer, each of two arms would lack the 10 effective samples that an interval needs.
LEAST_UNITS = 20
_LEAST_EVEN_UNITS = 15  # the same by Kish's count, where units get all the arms
_LEAST_GRID = 5  # fewer values that were dealt out evenly are strata rather than questions
# Where even the rare values have this many rows of each arm, the log has seen all that there are.
# They are then kinds of traffic, like countries, and no sample of users.
_ROWS_OF_A_KIND = 15
_HEAP = 30  # times the rows of the usual value; lognormal users with σ = 1 reach it once in 3,000


@dataclass(frozen=True, order=True)
class _Strength:
    """Of the case for a column as the unit. Earlier fields count first."""

    nested: float  # the units' mean size, if the arms were dealt out by them
    effect_on_differences: float
    plain_title: bool
    effect_on_values: float


@dataclass(frozen=True)
class FoundUnits:
    column: Column | None  # by which errors go
    dealt_by: list[Column]  # those, used or suspected, by whose values the arms were dealt out


def find_units(survey: Survey, notices: Notices) -> FoundUnits:
    context = survey.with_role("context")
    columns = list(survey.columns)
    if context and words.names_a_user(context.words):
        columns.append(context)
    tested = ((column, _tested_codes(column)) for column in columns)
    repeated = [(column, codes) for column, codes in tested if codes is not None]
    if not repeated:
        return FoundUnits(None, [])
    parts = Parts.of(survey)
    alpha = _UNIT_ALPHA / len(repeated)
    found = []
    few = []
    dealt_by = []
    for column, codes in repeated:
        grouping = Grouping(parts, codes)
        if strength := _strength(survey, column, grouping, alpha):
            found.append((strength, column))
        elif effect := _effect_of_few(survey, column, grouping, alpha):
            few.append((column, grouping, effect))
        else:
            continue
        if grouping.is_nested:
            dealt_by.append(column)
    for column, grouping, effect in few:
        notices.suspect(
            f"Rows were taken as independent, but those that share one of the {grouping.count:,} "
            f"values of {column.title!r} belong together. Give "
            f"{column_flag('unit', column.title)} if it names a user, a shop, a question or the "
            f"like, or else {column_flag('unit')}.",
            with_few_units(survey, effect, grouping.effective_count),
        )
    best = max(found, key=lambda entry: entry[0], default=(None, None))[1]
    if best:
        notices.note(
            f"Rows that share a value of {best.title!r} belong together, so errors go by it. If "
            f"rows are independent, give {column_flag('unit')}."
        )
    return FoundUnits(best, dealt_by)


def with_few_units(survey: Survey, design_effect: float, units: float) -> OtherReading:
    """Errors by so few `units` also take Student's t in place of the normal quantile."""
    from scipy.special import stdtrit

    freedom = max(units - survey.seen_arms, 1.0)
    widening = np.sqrt(design_effect * units / freedom) * stdtrit(freedom, 0.975) / 1.96
    unchanged = np.zeros(survey.arm_count)
    return OtherReading(unchanged, unchanged, float(widening))


def _tested_codes(column: Column) -> Ints | None:
    """(R,): those of a column whose values repeat, with −1 for blanks and heaps; else None.

    A heap, such as the 0 of all who earned nothing, is no unit and would drown out the others.
    A column that is mostly blank describes some outcome, unless its title says otherwise.
    """
    counts = column.counts
    if not 2 < len(counts) < counts.sum():
        return None
    if words.names_a_user(column.words) or (counts.max() <= _HEAP and column.filled.all()):
        return column.codes
    kept = counts <= _HEAP * np.median(counts)
    if 2 * counts[kept].sum() < len(column.codes) or counts[kept].max() < 2:
        return None
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[column.codes]


def _strength(survey: Survey, column: Column, grouping: Grouping, alpha: float) -> _Strength | None:
    """None if errors should not go by this column."""
    if grouping.count < LEAST_UNITS:
        return None
    plain = words.names_a_user(column.words)
    on_differences, on_values = _effects(survey, column, grouping, alpha)
    clear = max(on_differences, on_values) > 1
    mean_size = _in_whole_log(survey, grouping.sizes.sum() / grouping.effective_count)
    nested = 0.0
    if grouping.is_nested:
        are_ids = column.order is None or grouping.is_interleaved
        correlated = are_ids and grouping.in_cells.design_effect(_DEALT_ALPHA) > 1
        many = are_ids and grouping.effective_count >= LEAST_UNITS and mean_size >= NOTABLE_EFFECT
        nested = mean_size if plain or many or correlated or on_differences > 1 else 0.0
    elif grouping.effective_count < _LEAST_EVEN_UNITS and not plain:
        return None
    elif column.is_time:  # a good day for all arms is no error: values are about the log's days
        on_values = 1.0
    elif not plain and clear and _holds_kinds(survey, column, grouping):
        return None
    if not (nested or plain or max(on_differences, on_values) > 1):
        return None
    return _Strength(nested, on_differences, plain, on_values)


def _holds_kinds(survey: Survey, column: Column, grouping: Grouping) -> bool:
    """Whether values that got several arms are kinds of traffic. Equal sizes come by design."""
    if column.words == {"context"}:
        return True
    rare = np.quantile(grouping.sizes, 0.1) if "trials" not in survey.titles else 0
    return not grouping.is_designed and bool(rare > _ROWS_OF_A_KIND * survey.seen_arms)


def _effects(
    survey: Survey, column: Column, grouping: Grouping, alpha: float
) -> tuple[float, float]:
    """The clear and notable design effects on differences and on values, or else 1."""

    def notable(effect: float, products: Products) -> float:
        effect = _in_whole_log(survey, effect)
        if effect < NOTABLE_EFFECT:
            return 1.0
        could_be_measured = column.order is not None and (column.is_time or not grouping.is_grid)
        return 1.0 if could_be_measured and products.is_smooth else effect

    on_differences = notable(grouping.effect_on_differences(alpha / 2), grouping.in_cells)
    on_values = notable(grouping.in_groups.design_effect(alpha / 2), grouping.in_groups)
    return on_differences, on_values


def _in_whole_log(survey: Survey, effect: float) -> float:
    """A design effect or a mean size at most grows so, from a sample of the rows to all."""
    return 1 + (effect - 1) / survey.share


def _effect_of_few(
    survey: Survey, column: Column, grouping: Grouping, alpha: float
) -> float | None:
    """The design effect of what look like units, but are too few or too uneven to go by."""
    are_numbered = words.names_an_id(column.words) or column.order is not None
    if words.names_a_user(column.words) and are_numbered:  # and no `new` or `returning`
        return max(grouping.effect_on_differences(0.5), 1.0)
    if grouping.is_nested and grouping.count >= 2 * survey.seen_arms:
        are_ids = column.order is None or grouping.is_interleaved
        effect = grouping.in_cells.design_effect(_DEALT_ALPHA if are_ids else alpha)
        is_measured = not are_ids and grouping.count >= LEAST_UNITS
        return effect if effect > 1 and not is_measured else None
    if _LEAST_GRID <= grouping.count < LEAST_UNITS and grouping.is_designed and not column.is_time:
        level = 2 * _DEALT_ALPHA if grouping.is_grid else alpha  # for two tests
        effect, _ = _effects(survey, column, grouping, level)
        return effect if effect > 1 else None
    return None
