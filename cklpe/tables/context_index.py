"""Finding contexts by name, a column at a time, among as many as millions."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl

from cklpe.errors import suggest
from cklpe.files.encodings import UNCLEAR_ENCODING, is_illegible
from cklpe.files.names import NameIndex, is_total, quoted
from cklpe.method.arrays import Ints

_SEVERAL = -2
_SUGGESTED_FROM = 5000


class _Finder:
    """Exact search in sorted hashes, which unlike a join or an Enum is prepared just once.

    It gives a key's place, -1 for a miss, and _SEVERAL for a key that is there more than once.
    """

    def __init__(self, keys: pl.Series, places: Ints) -> None:
        hashes = keys.hash().to_numpy()
        order = np.argsort(hashes)
        self._hashes = hashes[order]
        self._keys = keys.gather(order)
        self._places = places[order]
        twins = np.flatnonzero(self._hashes[1:] == self._hashes[:-1])
        self._places[twins] = _SEVERAL

    def __call__(self, cells: pl.Series) -> Ints:
        if not len(self._keys):
            return np.full(len(cells), -1)
        hashes = cells.hash().to_numpy()
        order = np.argsort(hashes)  # searching in order stays in the cache
        at = np.empty(len(cells), dtype=np.int64)
        at[order] = np.searchsorted(self._hashes, hashes[order]).clip(max=len(self._hashes) - 1)
        equal = (self._keys.gather(at) == cells).fill_null(False).to_numpy()
        return np.where(equal, self._places[at], -1)


def _folded(names: pl.Series) -> pl.Series:
    """`files.names.fold` for a column, with the apostrophe before a formula left out."""
    text = names.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s+", " ")
    text = text.str.strip_chars().str.replace(r"^'+([=+@-])", "$1")
    is_number = text.str.contains(r"^[+-]?(\d+[.,]?\d*|[.,]\d+)$").fill_null(False)
    if not is_number.any():
        return text
    number = text.str.strip_prefix("+").str.replace(",", ".", literal=True)
    number = number.str.replace(r"^(-?)0*", "${1}0").str.replace(r"\.0*$|(\.\d*?)0+$", "$1")
    return number.zip_with(is_number, text)


class ContextIndex:
    """Finds positions as `NameIndex` does: exactly, or else by a folded form that is unique."""

    def __init__(self, names: pl.Series) -> None:
        self.names = names.cast(pl.String)

    @cached_property
    def _exact(self) -> _Finder:
        return _Finder(self.names, np.arange(len(self.names)))

    @cached_property
    def _loose(self) -> _Finder:
        return _Finder(_folded(self.names), np.arange(len(self.names)))

    @cached_property
    def _by_number(self) -> tuple[int, Ints] | None:
        """A number n, and the place of each of n, n + 1, ..., with a miss at both ends.

        None unless the names are whole numbers with few gaps.
        """
        numbers = self.names.cast(pl.Int64, strict=False)
        if numbers.has_nulls() or not (numbers.cast(pl.String) == self.names).all():
            return None
        whole = numbers.to_numpy()
        low, high = int(whole.min()), int(whole.max())
        if high - low > max(8 * len(whole), 1 << 20) or max(-low, high) > 1 << 62:
            return None
        places = np.full(high - low + 3, -1)
        places[whole - low + 1] = np.arange(len(whole))
        return low - 1, places

    @cached_property
    def _accented(self) -> tuple[NameIndex, Ints]:
        places = np.flatnonzero(~_is_ascii(self.names))
        return NameIndex(self.names.gather(places).to_list()), places

    def find(self, cells: Sequence[str | None] | pl.Series) -> Ints:
        """Each cell's position among the names; -1 where it is missing or blank."""
        if not isinstance(cells, pl.Series):
            cells = pl.Series(cells, dtype=pl.String, strict=False)
        if cells.dtype.is_integer() and self._by_number is not None:
            before, places = self._by_number
            numbers = cells.cast(pl.Int64, strict=False).fill_null(before).to_numpy()
            return places.take(numbers.clip(before, before + len(places) - 1) - before)
        text = cells.cast(pl.String)
        found = self._exact(text)
        missed = np.flatnonzero(found < 0)
        if len(missed):
            rest = text.gather(missed).fill_null("")
            distinct = rest.unique()
            found[missed] = _Finder(distinct, self._find_loosely(distinct))(rest)
        return found

    def _find_loosely(self, cells: pl.Series) -> Ints:
        cells = cells.str.strip_chars()
        found = self._exact(cells)
        missed = np.flatnonzero((found < 0) & (cells != "").to_numpy())
        if len(missed):
            found[missed] = self._loose(_folded(cells.gather(missed)))
        for place in np.flatnonzero((found == -1) & ~_is_ascii(cells)):  # garbled, perhaps
            index, places = self._accented
            if (match := index.find(cells[int(place)])) is not None:
                found[place] = places[match]
        return found.clip(min=-1)

    def explain_miss(self, name: str | None) -> str:
        """Why `name` is not one of the policies' contexts."""
        name = "" if name is None else str(name).strip()
        if not name:
            return "the context is blank. Fill it in, or remove the row."
        if is_illegible(name):
            return UNCLEAR_ENCODING
        if self._loose(_folded(pl.Series([name])))[0] == _SEVERAL:
            return (
                f"{quoted(name)} could be several of the policies' contexts. Spell it as they do."
            )
        miss = f"{quoted(name)} is not a context of the policies."
        if is_total(name):
            return f"{miss} It looks like a totals row; remove it."
        if self._by_number is not None:
            before, places = self._by_number
            near = f"Theirs are numbered from {before + 1} to {before + len(places) - 2}."
        else:
            near = suggest(name[:80], self.names.head(_SUGGESTED_FROM).str.slice(0, 80))
        return f"{miss} {near} Say what each policy does there, or remove its rows."


def _is_ascii(text: pl.Series) -> np.ndarray:
    return (text.str.len_bytes() == text.str.len_chars()).to_numpy()
