"""Running the checks on the logs' unused columns, before the logs are read."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from cklpe.files.names import fold
from cklpe.notices import Notices
from cklpe.practice.checks import vocabulary as words
from cklpe.practice.checks.actions import check_actions
from cklpe.practice.checks.chances import (
    check_probabilities,
    check_weights,
    without_stray_context_weights,
)
from cklpe.practice.checks.column import Column
from cklpe.practice.checks.events import check_events
from cklpe.practice.checks.sizes import check_sizes
from cklpe.practice.checks.survey import MOST_COLUMNS, Excerpt, Guess, RowMeaning, Survey
from cklpe.practice.checks.totals import rows_are_units
from cklpe.practice.checks.units import find_units
from cklpe.tables.log.roles import LogOptions, LogSource
from cklpe.tables.names import days

_LEAST_ROWS_PER_PERIOD = 20  # which leaves each of two arms the 10 that `drift` asks for


@dataclass(frozen=True)
class Checked:
    sources: list[LogSource]  # with roles for the columns whose meaning is plain
    survey: Survey | None = None  # None if the logs hold nothing that could be tested
    dealt_by: list[Column] = field(default_factory=list)  # units whose rows all got one arm


def check_columns(
    sources: list[LogSource], options: LogOptions, meaning: RowMeaning, notices: Notices
) -> Checked:
    """A flag, even an empty one, is final."""
    if options.arm == "arm":
        check_actions(sources, meaning.arms, notices)
    if not any(_has_more_to_tell(source) for source in sources):
        return Checked(sources)
    for source in sources:
        if len(source.unused) > MOST_COLUMNS:
            notices.doubt(
                f"{source.table.name} has {len(source.unused):,} unused columns, and those past "
                f"the first {MOST_COLUMNS:,} were not checked. Leave out the ones that cannot have "
                "decided the arm."
            )
    excerpts = [Excerpt.of(source, meaning, 1 / len(sources)) for source in sources]
    if options.weight is None:
        excerpts = [without_stray_context_weights(excerpt) for excerpt in excerpts]
    excerpts, survey = _with_numbers(excerpts, options, notices)
    sources = [excerpt.source for excerpt in excerpts]
    if survey is None:
        return Checked(sources)

    if options.unit != "":
        check_events(sources, survey, notices, units_given=bool(options.unit))
    dealt_by = []
    if options.unit is None:
        found = find_units(survey, notices)
        dealt_by = found.dealt_by
        if found.column:
            sources = [_with_units(source, found.column.title) for source in sources]
        elif "trials" in survey.titles and rows_are_units(survey, notices):
            sources = [replace(s, rows_as_units=n) for n, s in enumerate(sources, start=1)]
    sources = [_with_period(source, survey) for source in sources]
    titles = {role: source.title(role) for source in sources for role in source.columns}
    of_units = "trials" in titles and any(source.has_units for source in sources)
    return Checked(sources, replace(survey, titles=titles, totals_of_units=of_units), dealt_by)


def _has_more_to_tell(source: LogSource) -> bool:
    """A schedule's own columns are known, so that the loop's many batches cost nothing here."""
    if source.features or "trials" in source.columns:
        return True
    if "context" in source.columns and words.names_a_user(words.words_of(source.title("context"))):
        return True
    if "weight" in source.columns and "behavior" not in source.columns:
        return True
    return bool(source.unused)


def _with_numbers(
    excerpts: list[Excerpt], options: LogOptions, notices: Notices
) -> tuple[list[Excerpt], Survey | None]:
    """With roles for sizes, propensities and weights; and the survey of all.

    Logs with the same columns are read alike, since one may hold a single arm or day.
    """
    alike: dict[frozenset[str], list[int]] = defaultdict(list)
    for place, excerpt in enumerate(excerpts):
        source = excerpt.source
        titles = (fold(source.table.title(column)) for column in source.unused)
        alike[frozenset([*titles, *(f"role: {role}" for role in source.columns)])].append(place)
    excerpts = list(excerpts)
    survey = None
    for places in alike.values():
        survey = Survey.of([excerpts[place] for place in places])
        for check in _open_checks([excerpts[place] for place in places], options):
            if guess := survey and check(survey, notices):
                for place in places:
                    excerpts[place] = excerpts[place].with_guess(guess)
                survey = Survey.of([excerpts[place] for place in places])
    return excerpts, survey if len(alike) == 1 else Survey.of(excerpts)


def _open_checks(
    excerpts: list[Excerpt], options: LogOptions
) -> Iterator[Callable[[Survey, Notices], Guess | None]]:
    """Those that neither a flag nor the log's format has settled."""
    source = excerpts[0].source
    if options.count is None and options.trials is None:
        yield partial(check_sizes, excerpts)
    if options.propensity is None and "propensity" not in source.columns:
        yield check_probabilities
    if options.weight is None and "weight" not in source.columns:
        yield check_weights


def _with_units(source: LogSource, title: str) -> LogSource:
    column = source.unused_named(title)
    if "context" in source.columns and fold(source.title("context")) == fold(title):
        column = source.columns["context"]
    return source if column is None else source.with_guess("unit", column)


def _with_period(source: LogSource, survey: Survey) -> LogSource:
    """Without propensities, the arms' shares in each period can still show a drift.

    Dates under another title might follow from the arm, unless the log is in their order.
    """
    if source.columns.keys() & {"propensity", "behavior"}:
        return source
    least = 1.5 if source.columns.keys() & {"count", "trials"} else _LEAST_ROWS_PER_PERIOD
    for column in survey.columns:
        timed = words.names_a_period(column.words) or (column.is_time and column.is_sorted)
        few = timed and least * days(column.cells).n_unique() <= len(survey)
        if few and (place := source.unused_named(column.title)):
            return source.with_role("period", place)
    return source
