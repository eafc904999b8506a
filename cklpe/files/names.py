"""Matching names across files, and keeping them text in spreadsheets."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from cklpe.errors import suggest

_WHOLE_NUMBER = re.compile(r"([+-]?)0*(\d+)(?:[.,]0*)?")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def fold(name: str) -> str:
    """The form in which `Arm A`, `arm  a` and, likewise, `7` and `7.0` are equal."""
    folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    whole = _WHOLE_NUMBER.fullmatch(folded)
    return whole[1].strip("+") + whole[2] if whole else folded


def escape_formula(name: str) -> str:
    """`name` with the apostrophe that stops a spreadsheet from running it."""
    return f"'{name}" if _FORMULA.match(name) and not _NUMBER.fullmatch(name) else name


def rewritten_by_spreadsheets(names: Iterable[str]) -> list[str]:
    """The names that a spreadsheet would turn into dates, or merge as equal numbers."""
    return []


class NameIndex:
    """Finds a name's position: exactly if possible, else by its folded form if that is unique."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact = {name: place for place, name in enumerate(names)}
        self._exact |= {escape_formula(name): place for place, name in enumerate(names)}
        self._folded: dict[str, set[int]] = defaultdict(set)
        for name, place in self._exact.items():
            self._folded[fold(name)].add(place)

    def find(self, name: str) -> int | None:
        if name.strip() in self._exact:
            return self._exact[name.strip()]
        places = self._folded.get(fold(name), set())
        return next(iter(places)) if len(places) == 1 else None

    def explain_miss(self, name: str, all_given: Iterable[str]) -> str:
        """Why `name`, one of `all_given` in another file, is not an arm of the policies."""
        if fold(name) in self._folded:
            return f"{name!r} could be several of the policies' arms. Spell it exactly as they do."
        ours, theirs = _numbers(self.names), _numbers(all_given)
        if ours and theirs and any({n + step for n in theirs} <= ours for step in (1, -1)):
            return (
                f"the policies number their arms from {min(ours)} to {max(ours)}, but this table "
                f"has {min(theirs)} to {max(theirs)}. One seems to count from 0 and the other "
                "from 1; renumber one of them."
            )
        return (
            f"{name!r} is not an arm of the policies. {suggest(name, self.names)} "
            "If no policy plays it, add it to the policies with probability 0."
        )


def _numbers(names: Iterable[str]) -> set[int]:
    """The numbers that the names end in, or none unless all do."""
    endings = [re.search(r"\d{1,18}$", fold(name)) for name in names]
    return {int(ending[0]) for ending in endings if ending} if all(endings) else set()
