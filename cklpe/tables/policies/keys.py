"""A column of names as whole numbers, and which spellings are one name."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from cklpe.files.names import fold, is_total, quoted
from cklpe.files.table import trimmed
from cklpe.method.arrays import row_slices

BLANK = -1


@dataclass(frozen=True)
class Keys:
    """A column of names, at four bytes a row."""

    names: pl.Series  # distinct and trimmed
    codes: np.ndarray  # (rows,): each row's position among them, or BLANK
    spellings: list[list[str]] = field(default_factory=list)  # of each word that `merged` joined

    @classmethod
    def of(cls, categories: pl.Series, codes: np.ndarray) -> "Keys":
        """From each row's position in `categories`, or BLANK. `codes` are overwritten.

        The names are in order of appearance.
        """
        is_seen = np.zeros(len(categories) + 1, dtype=bool)  # the extra one is for BLANK
        is_seen[BLANK] = True
        firsts = []
        for part in row_slices(len(codes), 1):
            unseen = codes[part][~is_seen[codes[part]]]
            firsts.append(pl.Series(unseen).unique(maintain_order=True).to_numpy())
            is_seen[firsts[-1]] = True
        order = np.concatenate(firsts)
        distinct = categories.gather(order).alias("")
        names = trimmed(distinct)
        places = np.arange(len(names))
        if not names.equals(distinct):  # some may now be blank, or the same
            kept = names.unique(maintain_order=True).drop_nulls()
            places = names.replace_strict(kept, places[: len(kept)], default=BLANK).to_numpy()
            names = kept
        lookup = np.full(len(is_seen), BLANK, dtype=np.int32)
        lookup[order] = places
        for part in row_slices(len(codes), 1):
            codes[part] = lookup[codes[part]]
        return cls(names, codes)

    def __len__(self) -> int:
        return len(self.names)

    def shown(self, row: int) -> str:
        """A row's name, for a message."""
        return quoted(self.names[int(self.codes[row])])

    def merged(self) -> "Keys":
        """With one name for `7` and `7.0`, or for `a` and `A`: the spelling that comes first."""
        groups: dict[str, list[str]] = defaultdict(list)
        for name in self.names:
            groups[_merge_key(name)].append(name)
        if len(groups) == len(self):
            return self
        words = [group for form, group in groups.items() if not form.lstrip("-").isdigit()]
        return self._regrouped(list(groups.values()), [group for group in words if len(group) > 1])

    def totals(self) -> np.ndarray:
        """The rows whose name is one such as `Total` or `Sum`."""
        named = [code for code, name in enumerate(self.names) if is_total(name)]
        return np.flatnonzero(np.isin(self.codes, named))

    def sorted_if_numbers(self) -> "Keys":
        names = in_numeric_order(self.names.to_list())
        return self._regrouped([[name] for name in names], self.spellings)

    def _regrouped(self, groups: list[list[str]], spellings: list[list[str]]) -> "Keys":
        """With one name for each of `groups`, in their order."""
        places = {name: place for place, group in enumerate(groups) for name in group}
        recoded = np.array([*(places[name] for name in self.names), BLANK], dtype=np.int32)
        return Keys(pl.Series([group[0] for group in groups]), recoded[self.codes], spellings)


def _merge_key(name: str) -> str:
    """Equal for `7` and `7.0`, and for `Café` and `CAFÉ`.

    It differs for `1.1` and `1.10`, which may be versions, and for ids such as `aB3x` and `Ab3X`,
    whose case no typist would choose.
    """
    form = fold(name)
    if form.lstrip("-").replace(".", "", 1).isdigit():
        return name if "." in form else form
    typed = all(word.islower() or word.isupper() or word.istitle() for word in name.split())
    is_id = not typed and any(map(str.isdigit, name)) and " " not in name
    return name if is_id else form


def in_numeric_order(arms: list[str]) -> list[str]:
    """`arms` by value if all are whole numbers, as arrays have them; else in the given order."""
    whole = all(arm.removeprefix("-").isdecimal() and len(arm) < 20 for arm in arms)
    return sorted(arms, key=int) if whole else arms


def numbered(count: int) -> pl.Series:
    """The names 0, 1, ..., for what has none."""
    return pl.int_range(count, eager=True).cast(pl.String)


def first_repeat(codes: np.ndarray) -> int | None:
    """The first row whose code an earlier row has."""
    ordered = np.sort(codes)  # quicker than hashing, in the usual case that there is none
    if not (ordered[1:] == ordered[:-1]).any():
        return None
    return int((~pl.Series(codes).is_first_distinct()).arg_true()[0])
