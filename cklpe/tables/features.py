"""Columns that describe a context, as typed columns and as a matrix for a regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import polars as pl

from cklpe.files.limits import refuse_past
from cklpe.files.names import listed, quoted
from cklpe.files.spellings import readings
from cklpe.files.table import is_text, trimmed
from cklpe.method.arrays import Floats, Ints
from cklpe.method.estimate.matrices import Term, matrix_of, stored
from cklpe.notices import Notices

# Limits, which count a text once for each of its indicators. They allow about five minutes of one
# core: a fold's Gram matrix takes rows × features², and factorising it the cube of the fewer.
_MOST_FEATURES = 6000
_MOST_FEATURES_OF_FEW_ROWS = 10_000  # of no more rows than `_MOST_FEATURES`
_MOST_ENTRIES = 300_000_000  # rows × features
_MOST_STORED_ENTRIES = 100_000_000  # where they are held as one array, of 0.8 GB

_MOST_LEVELS = 30
_SAMPLED_CELLS = 5
_LARGEST_NUMBER = 1e100  # whose squares can still be added up


def typed(frame: pl.DataFrame) -> pl.DataFrame:
    """Text columns as floats where all cells are numbers, and as booleans if `true` or `false`."""
    columns = [_plainly_typed(cells) for cells in frame if is_text(cells.dtype)]
    odd = {cells.name: _odd_cells(cells) for cells in columns if cells.dtype == pl.String}
    if not odd:
        return frame.with_columns(columns)
    # Reading spellings takes 10 ms however few they are, so the columns' samples are read at once.
    sampled = pl.Series(list(chain(*odd.values())))
    read = _readings(sampled)
    blanks = set(sampled.filter(read["blank"]))
    names = set(sampled.filter(read["point"].is_null() & read["comma"].is_null())) - blanks
    return frame.with_columns(
        _spelled(cells, set(odd[cells.name]), blanks, names) if cells.name in odd else cells
        for cells in columns
    )


def _plainly_typed(cells: pl.Series) -> pl.Series:
    """Floats if every cell is a number as a program writes it, or else trimmed text."""
    text = cells.cast(pl.String)
    plain = text.cast(pl.Float64, strict=False)
    if plain.null_count() > text.null_count():
        text = trimmed(text)
        plain = text.cast(pl.Float64, strict=False)
    return plain if plain.null_count() == text.null_count() else text


def _odd_cells(text: pl.Series) -> list[str]:
    """The first few distinct cells that are no plain numbers."""
    odd = text.filter(text.cast(pl.Float64, strict=False).is_null()).drop_nulls()
    return odd.unique(maintain_order=True).head(_SAMPLED_CELLS).to_list()


def _spelled(text: pl.Series, odd: set[str], blanks: set[str], names: set[str]) -> pl.Series:
    """Booleans, or the numbers in cells such as `1,5`, `20%` and `NA`, if all cells are such.

    `odd` are its `_odd_cells`. Those that spell a blank are in `blanks`, and those that spell no
    number either are in `names`.
    """
    if {cell.lower() for cell in odd} <= {"true", "false"}:
        lower = text.str.to_lowercase()
        return lower == "true" if lower.is_in(["true", "false"]).all() else text
    if odd & names:
        return text
    if odd <= blanks and len(odd) < _SAMPLED_CELLS:
        candidates = [text.cast(pl.Float64, strict=False)]
    else:
        read = _readings(text)
        marks = read["point"], read["comma"]
        candidates = [mark for mark in marks if (mark.is_not_null() | read["blank"]).all()]
    return candidates[0].alias(text.name) if candidates and candidates[0].count() else text


def _readings(text: pl.Series) -> pl.DataFrame:
    """`readings` in which no word is a number: neither `yes`, nor the `F` of a column of sexes."""
    is_word = text.str.contains(r"^\p{L}+$") & ~text.str.contains("(?i)^(nan|inf)$")
    return readings(text).with_columns(pl.when(~is_word).then(pl.col("point", "comma")))


@dataclass(frozen=True)
class Encoded:
    """One feature, as columns of finite numbers that take no memory of their own."""

    title: str
    terms: list[Term]


def encoded(frame: pl.DataFrame, notices: Notices) -> list[Encoded]:
    """The features that tell rows apart."""
    features = []
    ids = []
    nested = []
    for cells in frame:
        if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary):
            nested.append(cells.name)
        elif not is_text(cells.dtype):
            features.append(_from_numbers(cells))
        elif cells.n_unique() > max(_MOST_LEVELS, len(cells) / 2):
            ids.append(cells.name)
        else:
            features.append(_from_levels(cells.cast(pl.String)))
    if ids:
        notices.note(
            "The reward model leaves out text features that differ in most rows, as ids do: "
            f"{listed(ids)}."
        )
    if nested:
        notices.warn(
            f"The built-in models leave out features that hold lists or objects: {listed(nested)}. "
            "For those, give numbers, dates or text, with a column for each element."
        )
    return [feature for feature in features if feature.terms]


def _from_numbers(cells: pl.Series) -> Encoded:
    """Up to two terms: the numbers, with blanks set to their mean; and which rows are blank."""
    physical = cells.to_physical() if cells.dtype.is_temporal() else cells
    numbers = physical.cast(pl.Float64).to_numpy()
    known = numbers[np.isfinite(numbers)]
    if np.abs(known).max(initial=0) > _LARGEST_NUMBER:  # other units change no prediction
        numbers = numbers / np.abs(known).max()
        known = numbers[np.isfinite(numbers)]
    varies = len(known) and known.min() < known.max()
    if len(known) in (0, len(numbers)):
        return Encoded(cells.name, [numbers.take] if varies else [])
    mean = known.mean()

    def blank(rows: Ints) -> np.ndarray:
        return ~np.isfinite(numbers.take(rows))

    def filled(rows: Ints) -> np.ndarray:
        return np.where(blank(rows), mean, numbers.take(rows))

    return Encoded(cells.name, [filled, blank] if varies else [blank])


def _from_levels(cells: pl.Series) -> Encoded:
    """An indicator for each frequent level, of which a blank is one."""
    counts = cells.alias("level").value_counts().sort("count", "level", descending=[True, False])
    if len(counts) < 2:
        return Encoded(cells.name, [])
    levels = counts["level"].head(_MOST_LEVELS)
    places = range(len(levels))
    codes = cells.replace_strict(levels, places, default=-1, return_dtype=pl.Int8).to_numpy()

    def indicator(place: int) -> Term:
        return lambda rows: codes.take(rows) == place

    return Encoded(cells.name, [indicator(place) for place in places])


def terms_of(features: Sequence[Encoded]) -> list[Term]:
    return [term for feature in features for term in feature.terms]


def feature_matrix(frame: pl.DataFrame, notices: Notices) -> Floats | None:
    """(rows, D) finite numbers; None if no column tells rows apart."""
    features = encoded(frame, notices)
    if not features:
        return None
    _refuse_many_entries(_MOST_STORED_ENTRIES, features, len(frame))
    return stored(matrix_of(terms_of(features), len(frame)), np.arange(len(frame)))


def refuse_too_many(features: Sequence[Encoded], rows: int) -> None:
    """Refuses more features than the built-in reward and propensity models can take."""
    refuse_past(
        _MOST_FEATURES if rows > _MOST_FEATURES else _MOST_FEATURES_OF_FEW_ROWS,
        len(terms_of(features)),
        f"The features of {rows:,} rows",
        f"Give fewer, or their leading principal components.{_why_more(features)}",
    )
    _refuse_many_entries(_MOST_ENTRIES, features, rows)


def _refuse_many_entries(limit: int, features: Sequence[Encoded], rows: int) -> None:
    width = len(terms_of(features))
    fix = f"Give fewer features, or a random sample of the rows.{_why_more(features)}"
    refuse_past(limit, rows * width, f"{rows:,} rows × {width:,} features", fix)


def _why_more(features: Sequence[Encoded]) -> str:
    """Says why the features count as more than were given, if they do."""
    widest = max(features, key=lambda feature: len(feature.terms), default=None)
    if widest is None or len(widest.terms) == 1:
        return ""
    return (
        f" A text counts once for each of its {_MOST_LEVELS} commonest values, and numbers with "
        f"blanks count twice: {quoted(widest.title)} counts as {len(widest.terms)}."
    )
