"""Vowpal Wabbit's logs: cb and cb_adf as text, and DSJSON."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice

import polars as pl

from cklpe.errors import InputError
from cklpe.files.headers import header_fit
from cklpe.files.table import ROW, Request, Table
from cklpe.files.text import Text
from cklpe.notices import Notices

_NUMBER = rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LABEL = re.compile(
    rb"(?:shared\s+)?(?:\w+\s+)*[^\s:|,;]+:%b:%b(?:\s[^|]*)?\|" % (_NUMBER, _NUMBER)
)
_NO_LABEL = re.compile(rb"(?:shared|[\d\s]*)\s*(?:'\S*\s*|\S+)?\|")
_SCHEMA = pl.Schema({ROW: pl.Int64, "0": pl.String, "1": pl.String, "2": pl.String})
_PIECE_ROWS = 2**14
_NESTED_KEYS = ("a", "p", "c", "o", "VWState")


@dataclass(slots=True)
class _Line:
    row: int
    place: int  # among the actions since the last blank line, from 1; 0 for a shared line
    first: bool  # whether it starts a group of lines
    label: list[str] = field(default_factory=list)  # action, cost and probability, if any


def is_vowpal_text(head: bytes, titles: Collection[str]) -> bool:
    lines = [line.strip()[:1000] for line in head.split(b"\n") if line.strip()]
    if not lines or not (_LABEL.match(lines[0]) or _NO_LABEL.match(lines[0])):
        return False
    if _LABEL.match(lines[0]) or re.match(rb"shared\s+\|", lines[0]):
        return True
    # A table separated by | may hold times such as 12:30:45, but its first line is a header.
    cells = lines[0].decode(errors="replace").split("|")
    opens_features = re.match(rb"[\d\s]*\|", lines[0]) and not header_fit(cells, titles)[0]
    return bool(opens_features) and any(_LABEL.match(line) for line in lines)


def open_vowpal_text(text: Text) -> Table:
    multiline, events, labelled = _survey(text)
    if not labelled:
        raise InputError(f"{text.name} has no label. Log action:cost:probability for each event.")
    numbering = (
        "cb_adf format. An arm is the place of the labelled line in its event, counting from 1"
        if multiline
        else "cb format. Arms are the actions as logged, which count from 1"
    )
    text.notices.note(f"{text.name} is in Vowpal Wabbit's {numbering}.")
    _note_skipped(text.name, events - labelled, "have no label", text.notices)

    def records() -> Iterator[tuple[int | str, ...]]:
        has_label = False  # of the event so far
        for line in _lines(text):
            has_label &= not line.first
            if multiline and ((line.label and has_label) or (line.place == 0 and not line.first)):
                raise InputError(
                    f"{text.name}, row {line.row}: a new event seems to begin here. Put a blank "
                    "line between events, and give each one label."
                )
            if line.label:
                has_label = True
                yield line.row, str(line.place) if multiline else line.label[0], *line.label[1:]

    def read(request: Request) -> Iterator[pl.DataFrame]:
        stream = records()
        while piece := list(islice(stream, _PIECE_ROWS)):
            yield pl.DataFrame(piece, schema=_SCHEMA, orient="row").select(ROW, *request.columns)

    declared = {"arm": "0", "cost": "1", "propensity": "2"}
    return Table(text.name, ["action", "cost", "probability"], read, declared, typed=True)


def _lines(text: Text) -> Iterator[_Line]:
    place = 0
    first = True
    for block in text.blocks():
        for row, line in enumerate(block.data.split(b"\n")[: block.lines], start=block.row):
            if not line or line.isspace():
                place = 0
                first = True
                continue
            before, bar, _ = line.partition(b"|")
            words = before.decode().split()
            # A tag starts with an apostrophe, or touches the bar.
            if words and (words[-1][0] == "'" or (len(words) > 1 and not before[-1:].isspace())):
                words.pop()
            labels = [word.split(":") for word in words if ":" in word]
            if not bar or len(labels) > 1 or (labels and (len(labels[0]) != 3 or "" in labels[0])):
                raise InputError(
                    f"{text.name}, row {row}: expected one action:cost:probability, or none, and "
                    "then a |. Correct the row, and check that the file is not cut short."
                )
            if words[:1] == ["shared"]:
                yield _Line(row, 0, first)
            else:
                place += 1
                yield _Line(row, place, first, labels[0] if labels else [])
            first = False


def _survey(text: Text) -> tuple[bool, int, int]:
    """Whether an event is a group of lines, the number of events, and how many have a label."""
    lines = groups = labelled = labels_in_group = 0
    shared = False
    multiline_votes = 0
    for line in _lines(text):
        lines += 1
        shared |= line.place == 0
        if line.first:
            groups += 1
            labels_in_group = 0
        # A group of several lines speaks for cb_adf, and each label after its first against it.
        if line.place == 2:
            multiline_votes += 1
        if line.label:
            labelled += 1
            labels_in_group += 1
            if labels_in_group > 1:
                multiline_votes -= 2
    multiline = shared or multiline_votes > 0
    return multiline, groups if multiline else lines, labelled


def _note_skipped(name: str, count: int, reason: str, notices: Notices) -> None:
    if count:
        notices.note(f"{name}: events that {reason} were left out: {count:,}.")


def is_dsjson(table: Table) -> bool:
    keys = {title.lower() for title in table.header}
    has_action = bool(keys & {"_label_action", "_labelindex", "a"})
    return ("_label_cost" in keys and has_action) or {"_outcomes", "c"} <= keys


def as_dsjson(lines: Table, notices: Notices) -> Table:
    """JSON Lines as DSJSON: its scalar keys, a weight for `pdrop`, and no skipped events."""
    if "_outcomes" in lines.header:
        raise InputError(
            f"{lines.name} logs several slots per event (CCB or slates), which is not supported. "
            "Give a table with one arm and reward per row."
        )
    stored = {title: str(place) for place, title in enumerate(lines.header)}
    any_case = {title.lower(): title for title in lines.header}

    def key(title: str) -> pl.Expr:
        """A key's column, or nulls. Only in keys of one letter does the case count."""
        column = stored.get(any_case.get(title.lower(), "") if len(title) > 1 else title)
        return pl.lit(None, pl.String) if column is None else pl.col(column)

    def first_of(title: str) -> pl.Expr:  # the action played comes first in `a` and `p`
        return key(title).str.extract(r"^\[\s*([^,\]\s]+)")

    from_index = (key("_labelIndex").cast(pl.Int64, strict=False) + 1).cast(pl.String)
    roles = {
        "arm": ("_label_Action", pl.coalesce(key("_label_Action"), from_index, first_of("a"))),
        "cost": ("_label_cost", key("_label_cost")),
        "propensity": ("_label_probability", pl.coalesce(key("_label_probability"), first_of("p"))),
    }
    if "pdrop" in stored:
        kept = 1 - key("pdrop").fill_null("0").cast(pl.Float64, strict=False)
        weight = pl.when(kept > 0, kept <= 1).then(1 / kept).otherwise(float("nan"))
        roles["weight"] = ("1 / (1 - pdrop)", weight)
    if "eventid" in any_case:
        roles["event"] = ("EventId", key("EventId"))
    taken = {title.lower() for title, _ in roles.values()}
    others = [t for t in stored if t.lower() not in taken and t not in _NESTED_KEYS]
    columns = [*roles.values(), *((title, pl.col(stored[title])) for title in others)]
    skip = key("_skipLearn").eq_missing("true") | key("_label_cost").is_null()

    def pieces(*expressions: pl.Expr) -> Iterator[pl.DataFrame]:
        needed = {name for e in (skip, *expressions) for name in e.meta.root_names()}
        return lines.read(Request(sorted(needed)))

    def read(request: Request) -> Iterator[pl.DataFrame]:
        wanted = [columns[int(column)][1].alias(column) for column in request.columns]
        return (piece.filter(~skip).select(ROW, *wanted) for piece in pieces(*wanted))

    notices.note(
        f"{lines.name} is in Vowpal Wabbit's DSJSON format. Arms are the numbers in "
        "_label_Action, which count from 1."
    )
    skipped = sum(len(piece.filter(skip)) for piece in pieces())
    _note_skipped(lines.name, skipped, "have _skipLearn or no label", notices)
    declared = {role: str(place) for place, role in enumerate(roles)}
    return Table(lines.name, [title for title, _ in columns], read, declared, typed=True)
