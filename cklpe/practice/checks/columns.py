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

_LEAST_ROWS_PER_PERIOD = 20


def check_columns(sources: list[LogSource], options: LogOptions, notices: Notices) -> None:
    """Gives roles to the columns whose meaning is plain. A flag, even an empty one, is final."""
    for source in sources:
        open_matters = [
            (wanted, check)
            for is_open, wanted, check in (
                (
                    options.propensity is None and "propensity" not in source.columns,
                    may_be_propensity,
                    check_probabilities,
                ),
                (options.count is None and options.trials is None, may_be_size, check_sizes),
                (
                    options.weight is None and "weight" not in source.columns,
                    may_be_weight,
                    check_weights,
                ),
            )
            if is_open and unused(source, wanted)
        ]
        if open_matters:
            columns = {column for wanted, _ in open_matters for column in unused(source, wanted)}
            rows = survey(source, sorted(columns))
            for _, check in open_matters if len(rows) else ():
                check(source, rows, notices)
                if "propensity" in source.guessed:
                    rows = rows.with_columns(propensity=rows[source.columns["propensity"]])
        if options.count is None and options.trials is None:
            check_unnamed_sizes(source, notices)
    if options.unit is None:
        check_units(sources, notices)
    if options.unit != "":
        check_events(sources, notices, units_given=bool(options.unit))
    for source in sources:
        _find_period(source)


def _find_period(source: LogSource) -> None:
    """Without propensities, the arms' shares in each period can still show a drift."""
    if source.columns.keys() & {"propensity", "behavior", "context"}:
        return
    for column in unused(source, lambda title: title & words.PERIODS):
        cells = source.table.sample([column], HEAD_ROWS)[column]
        counted = source.columns.keys() & {"count", "trials"}
        least = 1.5 if counted else _LEAST_ROWS_PER_PERIOD
        title = words.words_of(source.table.title(column))
        is_time = title <= words.PERIODS | words.IDS | words.EVENTS | words.FILLERS | {
            "at",
            "start",
            "utc",
        }
        if is_time and as_text(cells) is not None and least * days(cells).n_unique() <= len(cells):
            source.columns["period"] = column
            return
