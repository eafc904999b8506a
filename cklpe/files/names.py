"""Matching names across files, also after a spreadsheet has rewritten them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property

from cklpe.errors import suggest
from cklpe.files.encodings import UNCLEAR_ENCODING, is_illegible

_LONGEST_SHOWN = 80
_MOST_LISTED = 12
_DECIMAL = re.compile(r"([+-]?)(?=[.,]?\d)(\d*)(?:[.,](\d*))?")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_DATE = re.compile(
    rf"(?:\d\d?[-/](?:\d\d?|\d{{4}})(?:[-/]\d{{2,4}})?|\d{{4}}[-/]\d\d?(?:[-/]\d\d?)?"
    rf"|\d\d?\.\d\d?\.\d{{2,4}}|{_MONTH}[-/ ]?\d{{1,4}}|\d\d?[-/. ]*{_MONTH}(?:[-/ ]\d{{2,4}})?"
    r"|\d\d?:\d\d(?::\d\d)?(?: [ap]m)?)(?: 00:00(?::00)?)?"
)
_SCIENTIFIC = re.compile(r"[+-]?\d+(?:[.,]\d+)?e[+-]?\d+|\d{12,}")  # as long numbers are saved
_TOTAL = re.compile(
    r"(?:(?:grand|sub|overall|column) ?-?)?(?:totals?|totale|sum|summe|gesamt|somme|suma|итого|合计"
    r"|合計)(?: .*|:)?|.* total|all|overall|σ"
)
_MISTAKEN_CODE_PAGES = ("cp1252", "latin-1", "mac_roman", "cp1250", "cp1251", "cp850")
_AS_TEXT = "Import the arm column as text, or give the arms names that start with a word."


def quoted(cell: object) -> str:
    """A cell for a message, shortened if it is long."""
    if isinstance(cell, str) and len(cell) > _LONGEST_SHOWN:
        return f"{cell[:_LONGEST_SHOWN]!r}... ({len(cell):,} characters)"
    return repr(cell)


def listed(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    shown = ", ".join(map(quoted, names[:_MOST_LISTED]))
    return f"{shown}, ..." if len(names) > _MOST_LISTED else shown


def fold(name: str) -> str:
    """The form in which `Arm A` and `arm  a` are equal; so are `7` and `7.0`, `1.5` and `1,50`."""
    folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    number = _DECIMAL.fullmatch(folded)
    if number is None:
        return folded
    sign, whole, fraction = number.groups("")
    return f"{sign.strip('+')}{whole.lstrip('0') or 0}.{fraction.rstrip('0')}".rstrip(".")


def is_total(name: str) -> bool:
    return len(name) < _LONGEST_SHOWN and _TOTAL.fullmatch(fold(name)) is not None


def escape_formula(name: str) -> str:
    """`name` with the apostrophe that stops a spreadsheet from running it."""
    return f"'{name}" if _FORMULA.match(name) and not _NUMBER.fullmatch(name) else name


def rewritten_by_spreadsheets(names: Iterable[str]) -> list[str]:
    """The names that cannot be recognised once a spreadsheet has saved them.

    It makes dates of `1-2` and `MAR1`, rounds long numbers, and turns `1.10` into a `1.1` that may
    be another arm.
    """
    folded = {name: fold(name) for name in names}
    counts = Counter(folded.values())
    return [
        name
        for name, form in folded.items()
        if _DATE.fullmatch(form)
        or _SCIENTIFIC.fullmatch(form)
        or (_NUMBER.fullmatch(form) and counts[form] > 1 and name != form)
    ]


class NameIndex:
    """Finds a name's position: exactly if possible, else by its folded form if that is unique."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact = {name: place for place, name in enumerate(names)}
        self._exact |= {escape_formula(name): place for place, name in enumerate(names)}

    @cached_property
    def _folded(self) -> dict[str, set[int]]:
        folded = defaultdict(set)
        for name, place in self._exact.items():
            folded[fold(name)].add(place)
        return folded

    def find(self, name: str) -> int | None:
        for spelling in (name.strip(), *_before_garbling(name)):
            if spelling in self._exact:
                return self._exact[spelling]
            if places := self._folded.get(fold(spelling)):
                return next(iter(places)) if len(places) == 1 else None
        return None

    def equal_numbers(self, place: int) -> list[int]:
        """The other names that are the same number, as `1.10` is to `1.1`."""
        form = fold(self.names[place])
        return sorted(self._folded[form] - {place}) if _NUMBER.fullmatch(form) else []

    def explain_miss(self, name: str, all_given: Iterable[str]) -> str:
        """Why `name`, one of `all_given` in another file, is not an arm of the policies."""
        shown = quoted(name)
        name = name[: 2 * _LONGEST_SHOWN]
        if is_illegible(name):
            return UNCLEAR_ENCODING
        if fold(name) in self._folded:
            return f"{shown} could be several of the policies' arms. Spell it exactly as they do."
        miss = f"{shown} is not an arm of the policies."
        if is_total(name):
            return f"{miss} It looks like a totals row; remove it."
        if cause := self._rewriting(name):
            return f"{miss} {cause}"
        ours, theirs = _numbers(self.names), _numbers(all_given)
        if ours and theirs and any({n + step for n in theirs} <= ours for step in (1, -1)):
            return (
                f"the policies number their arms from {min(ours)} to {max(ours)}, but this table "
                f"has {min(theirs)} to {max(theirs)}. One seems to count from 0 and the other "
                "from 1; renumber one of them."
            )
        near = suggest(name, (known[:_LONGEST_SHOWN] for known in self.names))
        return f"{miss} {near} If no policy plays it, add it to the policies with probability 0."

    def _rewriting(self, name: str) -> str | None:
        """What a spreadsheet may have done to one of the names to arrive at `name`."""
        form = fold(name)
        at_risk = rewritten_by_spreadsheets(self.names)
        dates = [known for known in at_risk if _DATE.fullmatch(fold(known))]
        if dates and (_DATE.fullmatch(form) or re.fullmatch(r"[34]\d{4}", form)):  # or a day count
            return (
                f"A spreadsheet seems to have made a date of a name like {dates[0]!r}. {_AS_TEXT}"
            )
        long = [known for known in at_risk if _SCIENTIFIC.fullmatch(fold(known))]
        if long and (_SCIENTIFIC.fullmatch(form) or form.endswith("000")):
            return f"A spreadsheet seems to have rounded a name like {quoted(long[0])}. {_AS_TEXT}"
        if re.search("[?\ufffd]", name) and not all(known.isascii() for known in self.names):
            return "Some letters were lost when the file was saved. Save it as CSV UTF-8."
        return None


def _before_garbling(name: str) -> Iterable[str]:
    """What `name` was, if UTF-8 was opened as a code page and saved again: `cafÃ©` was `café`."""
    for code_page in () if name.isascii() else _MISTAKEN_CODE_PAGES:
        with suppress(UnicodeError):
            yield name.encode(code_page).decode().strip()


def _numbers(names: Iterable[str]) -> set[int]:
    """The numbers that the names end in, or none unless all do."""
    endings = [re.search(r"(?<![\d.])\d{1,18}$", fold(name[-_LONGEST_SHOWN:])) for name in names]
    return {int(ending[0]) for ending in endings if ending} if all(endings) else set()
