"""Running the checks on a log's unused columns, before it is read."""

from cklpe.notices import Notices
from cklpe.practice.checks import vocabulary as words
from cklpe.practice.checks.chances import (
    check_probabilities,
    check_weights,
    may_be_propensity,
    may_be_weight,
)
from cklpe.practice.checks.ids import check_events, check_units
from cklpe.practice.checks.sizes import check_sizes, check_unnamed_sizes, may_be_size
from cklpe.practice.checks.survey import HEAD_ROWS, as_text, survey, unused
from cklpe.tables.log.roles import LogOptions, LogSource
from cklpe.tables.names import days

_LEAST_ROWS_PER_PERIOD = 20  # which leaves each of two arms the 10 that `drift` asks for
_TIME_WORDS = words.PERIODS | words.IDS | words.EVENTS | words.FILLERS | {"at", "start", "utc"}


def check_columns(
    sources: list[LogSource], options: LogOptions, notices: Notices
) -> list[LogSource]:
    """With roles for the columns whose meaning is plain. A flag, even an empty one, is final."""
    sources = [_check_numbers(source, options, notices) for source in sources]
    if options.unit is None:
        sources = check_units(sources, notices)
    if options.unit != "":
        check_events(sources, notices, units_given=bool(options.unit))
    return [_with_period(source) for source in sources]


def _check_numbers(source: LogSource, options: LogOptions, notices: Notices) -> LogSource:
    sizes_are_open = options.count is None and options.trials is None
    checks = {}
    if options.propensity is None and "propensity" not in source.columns:
        checks[check_probabilities] = unused(source, may_be_propensity)
    if sizes_are_open:
        checks[check_sizes] = unused(source, may_be_size)
    if options.weight is None and "weight" not in source.columns:
        checks[check_weights] = unused(source, may_be_weight)
    if any(checks.values()):
        rows = survey(source, sorted({column for columns in checks.values() for column in columns}))
        for check, columns in checks.items():
            if columns and len(rows):
                source = check(source, rows, notices)
            if "propensity" in source.guessed:
                rows = rows.with_columns(propensity=rows[source.columns["propensity"]])
    if sizes_are_open:
        check_unnamed_sizes(source, notices)
    return source


def _with_period(source: LogSource) -> LogSource:
    """Without propensities, the arms' shares in each period can still show a drift."""
    if source.columns.keys() & {"propensity", "behavior"}:
        return source
    counted = source.columns.keys() & {"count", "trials"}
    least = 1.5 if counted else _LEAST_ROWS_PER_PERIOD
    for column in unused(source, lambda title: title & words.PERIODS and title <= _TIME_WORDS):
        cells = source.table.sample([column], HEAD_ROWS)[column]
        if as_text(cells) is not None and least * days(cells).n_unique() <= len(cells):
            return source.with_role("period", column)
    return source
