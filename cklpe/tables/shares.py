"""The contexts' shares of the traffic, and columns that look like them under another title."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import fold, is_total, quoted
from cklpe.files.numbers import loose_numbers, read_numbers, require
from cklpe.files.table import ROW, TOTALS_ROW, Request, Table, is_text, trimmed
from cklpe.method.arrays import Floats
from cklpe.notices import Notices
from cklpe.tables.context_index import ContextIndex

_EXACT = 1e-9
_ROUNDING = 0.005

# Titles that speak of a context's size. Endings are left open where languages inflect them.
_SIZE = (
    r"shares?|traffic|weights?|wt|proportions?|fractions?|frac|freq\w*|prevalence|mix|volume|size"
    r"|n|counts?|population|pop|audience|reach|users|visitors|customers|people|members|visits"
    r"|sessions|requests|impressions|views"
    r"|\w*anteile?|\w*aandeel|\w*andel|gewicht\w*|anzahl|aantal|antal|häufigkeit|nutzer|besucher"
    r"|kunden|gebruikers|part|poids|pondération|trafic|fréquence|effectifs?|utilisateurs|visiteurs"
    r"|clients|cuota|quota|pesos?|propor[cçz]\w+|participa[cç]\w+|tr[áa]f\w+o|frecuencia"
    r"|usu[aá]rios|utenti|visitantes|clientes|udział|waga|podíl|osuus|pay[ıi]?"
    r"|доля|вес|трафика?|частота|пользовател\w+|\w*(?:占比|比例|份额|权重|流量|割合|比率|シェア|人数)|비율|비중"
)
# Titles that any rate could have, and so need values that add up to the whole.
_RATE = r"p|probs?|probability|prior|pct|perc\w*|%|prozent|pour?cent\w*|porcent\w+|процент"
_FILLER = (
    r"of|the|in|per|all|total|num|number|nb|context|segment|group|user|customer|daily|weekly"
    r"|monthly|unique|active|relative|rel|expected|target|der|am|de|du|des|del|di|do|van"
)


def read_shares(
    table: Table, frame: pl.DataFrame, column: str, names: pl.Series, notices: Notices
) -> Floats:
    """From a loaded `frame` with a row for each of the contexts `names`."""
    shares = read_numbers(table, frame, [column])[:, 0]
    require(table, frame, column, shares >= 0, "a share cannot be negative.")
    total = shares.sum()
    if not 0 < total < np.inf:
        raise InputError(f"{table.name}: the shares sum to {total:g}. Fill them in or remove them.")
    if len(names) > 2 and is_total(names[-1]) and np.isclose(2 * shares[-1], total, rtol=0.01):
        raise table.error(frame[ROW][-1], column, TOTALS_ROW)
    if abs(total / 100 - 1) <= _ROUNDING:
        notices.note(f"{table.name}: the shares sum to {total:.6g}, so they were read as percent.")
    elif abs(total - 1) > _ROUNDING:
        notices.note(
            f"{table.name}: the shares sum to {total:,.10g}, not 1, so each was divided by that. "
            "This is right for counts; otherwise check for a missing context."
        )
    elif abs(total - 1) > _EXACT:
        notices.note(
            f"{table.name}: the shares sum to 1 only up to rounding (off by "
            f"{abs(total - 1):.2g}), so they were rescaled."
        )
    return shares / total


def lookalikes(columns: pl.DataFrame) -> pl.DataFrame:
    """Those that could be the shares, by their titles or by their sums. A row is a context.

    They come as floats, with null for whatever is no number.
    """
    candidates = (
        loose_numbers(cells)
        for cells in columns
        if cells.dtype.is_numeric() or (is_text(cells.dtype) and has_share_title(cells.name))
    )
    return pl.DataFrame([values for values in candidates if _could_be_shares(values)])


def lookalikes_among_rows(
    table: Table, context: str, columns: Sequence[str], contexts: pl.Series
) -> pl.DataFrame:
    """As `lookalikes`, for a table in which each of the `contexts` may have many rows.

    Such a table has other uses for its columns, so both the title and the sum must fit.
    """
    found = {}
    for column in filter(lambda column: has_share_title(table.title(column)), columns):
        pairs = _by_context(table, context, column)
        if pairs is None:
            continue
        places = ContextIndex(contexts).find(pairs[context])
        values = np.zeros(len(contexts))
        values[places[places >= 0]] = pairs[column].to_numpy()[places >= 0]
        if _could_be_shares(pl.Series(values)):
            found[table.title(column)] = values
    return pl.DataFrame(found)


def _by_context(table: Table, context: str, column: str) -> pl.DataFrame | None:
    """Each context with its number in `column`; None if one has several."""
    pairs = pl.DataFrame(schema={context: pl.String, column: pl.Float64})
    for piece in table.read(Request([context, column])):
        distinct = piece.select(context, column).unique()
        read = pl.DataFrame([trimmed(distinct[context]), loose_numbers(distinct[column])])
        pairs = pl.concat([pairs, read.drop_nulls()]).unique()
        if pairs[context].is_duplicated().any():
            return None
    return pairs


def has_share_title(title: str) -> bool:
    return _is_titled(title, _SIZE)


def are_surely_shares(cells: pl.Series) -> bool:
    """Whether the title and the values of one of the `lookalikes` both say so."""
    is_plain = _is_titled(cells.name, f"{_SIZE}|{_RATE}")
    return is_plain and not cells.has_nulls() and _adds_up(cells)


def unused_shares(title: str) -> str:
    """What the user is told of one of the `lookalikes`."""
    return (
        f"The column {quoted(title)} looks like the contexts' shares of the traffic, but was not "
        "used as that. Give the right ones in the table of contexts, in a column `share`."
    )


def _could_be_shares(values: pl.Series) -> bool:
    known = values.drop_nulls()
    if len(values) < 2 or 2 * len(known) < len(values):
        return False
    if (known < 0).any() or not 0 < known.sum() < np.inf:
        return False
    is_indicator = known.is_in([0.0, 1.0]).all()  # of one context, it would sum to 1
    return has_share_title(values.name) or (_adds_up(known) and not is_indicator)


def _adds_up(values: pl.Series) -> bool:
    return any(abs(float(values.sum()) / whole - 1) <= _ROUNDING for whole in (1, 100))


def _is_titled(title: str, telling: str) -> bool:
    """Whether it has a `telling` word, and none that makes it the share of something else."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)
    words = re.findall(r"[^\W\d_]+|%", fold(spaced))
    known = all(re.fullmatch(f"{_SIZE}|{_RATE}|{_FILLER}", word) for word in words)
    return known and any(re.fullmatch(telling, word) for word in words)
