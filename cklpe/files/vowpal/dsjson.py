"""Vowpal Wabbit's DSJSON, and its plain JSON, whose events have no context `c` around them."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import polars as pl

from cklpe.errors import InputError
from cklpe.files.json_lines import open_json
from cklpe.files.table import ROW, Request, Table
from cklpe.files.text import Text, TextBlock
from cklpe.files.vowpal.actions import NUMBER, ActionLists, VowpalTable, note_skipped, unsupported
from cklpe.files.vowpal.events import FEATURE, Event, tag_of
from cklpe.notices import Notices

_EVENT_LINE = re.compile(rb'(?im)^\{.*"(?:_label_cost|_multi|_label_ca)"')
_CHECKPOINT_LINE = re.compile(rb'(?m)^\[(?!.*"_label).*\][ \t]*$')
_CHECKPOINT = "_checkpoint"
_WHOLE_LABEL = re.compile(rf'"_label"\s*:\s*(?:"\w+:{NUMBER}:{NUMBER}"|\{{[^{{}}]*"[Cc]ost")')
_NO_COLUMNS = ("a", "p", "c", "o", "VWState", "_multi", "_label", _CHECKPOINT)
_MOST_NUMBERS = 10_000  # pairs of a place and a number that are remembered


def open_json_or_events(text: Text, titles: Collection[str]) -> Table:
    """JSON as a table: if it is Vowpal Wabbit's, of the events that have a label."""
    if _EVENT_LINE.search(text.head):
        text = _CheckpointsAsObjects(text)
    lines = open_json(text, titles)
    keys = {title.lower() for title in lines.header}
    head = text.head.decode()
    if "_label_ca" in keys:
        raise unsupported(text.name, "ca")
    if {"_outcomes", "c"} <= keys or ('"_slots"' in head and '"_multi"' in head):
        raise unsupported(text.name, "slates" if '"_slot_id"' in head else "ccb")
    has_label_keys = "_label_cost" in keys and bool(keys & {"_label_action", "_labelindex", "a"})
    has_titles = any(title.lower() in keys for title in titles)
    if not has_label_keys and (has_titles or not _WHOLE_LABEL.search(head)):
        return lines
    return _as_events(lines, Event(lines.header, inner_labels=not has_label_keys), text.notices)


class _CheckpointsAsObjects(Text):
    """Azure's logs note their progress in lines that are arrays, which Vowpal Wabbit skips."""

    def __init__(self, text: Text) -> None:
        self.name = text.name
        self.notices = text.notices
        self._text = text

    def blocks(self) -> Iterator[TextBlock]:
        for block in self._text.blocks():
            if block.data.startswith(b"[") or b"\n[" in block.data:
                data = _CHECKPOINT_LINE.sub(b'{"%b": 1}' % _CHECKPOINT.encode(), block.data)
                block = block._replace(data=data)
            yield block


@dataclass
class _Survey:
    """Counts, and the lists of actions, of the events that were read so far."""

    kept: int = 0
    skipped: int = 0
    lists: ActionLists = field(default_factory=ActionLists)
    numbers: set[tuple[int, str]] = field(default_factory=set)  # played, each with its place

    def add(self, piece: pl.DataFrame, event: Event) -> None:
        piece = piece.filter(event.key(_CHECKPOINT).is_null())
        kept = piece.filter(~event.is_skipped)
        self.kept += len(kept)
        self.skipped += len(piece) - len(kept)
        events = kept.select(ROW, place=event.place, number=event.number, text=event.actions)
        if len(self.numbers) < _MOST_NUMBERS:
            self.numbers |= set(events.select("place", "number").drop_nulls().unique().rows())
        places = pl.int_ranges(1, pl.col("text").list.len() + 1)
        actions = events.drop_nulls("text").select("text", event=ROW, place=places)
        actions = actions.explode("place", "text", empty_as_null=False)
        tags = actions.select(pl.col("text").unique()).with_columns(tag=tag_of(pl.col("text")))
        actions = actions.join(tags, "text", "left", maintain_order="left")
        self.lists = self.lists.joined(ActionLists.of(actions, FEATURE))

    @property
    def places_overrule(self) -> bool:
        """Vowpal Wabbit ignores the number in a label that has a place in a list."""
        differ = any(str(place) != number for place, number in self.numbers)
        one_number = len({number for _, number in self.numbers}) == 1
        return differ and (bool(self.lists.places) or one_number)


def _as_events(lines: Table, event: Event, notices: Notices) -> Table:
    def pieces(*expressions: pl.Expr) -> Iterator[pl.DataFrame]:
        needed = {name for e in (event.is_skipped, *expressions) for name in e.meta.root_names()}
        return lines.read(Request(sorted(needed)))

    survey = _Survey()
    for piece in pieces(event.key(_CHECKPOINT), event.place, event.number, event.actions):
        survey.add(piece, event)
    form = "DSJSON" if {"a", "c"} & set(lines.header) else "JSON"
    notices.note(f"{lines.name} is in Vowpal Wabbit's {form} format. Its actions count from 1.")
    reason = "have _skipLearn, no label or a probability of 0"
    if not survey.kept:
        raise InputError(f"{lines.name}: all events {reason}. Give a log with outcomes.")
    note_skipped(lines.name, survey.skipped, reason, notices)

    roles = _roles(lines.header, event, survey)
    taken = {title.lower() for title, _ in roles.values()}
    others = [
        (title, pl.col(column))
        for column, title in zip(lines.columns, lines.header, strict=True)
        if title.lower() not in taken and title not in _NO_COLUMNS
    ]
    columns = [*roles.values(), *others]

    def read(request: Request) -> Iterator[pl.DataFrame]:
        wanted = [columns[int(column)][1].alias(column) for column in request.columns]
        return (piece.filter(~event.is_skipped).select(ROW, *wanted) for piece in pieces(*wanted))

    return VowpalTable(
        name=lines.name,
        header=[title for title, _ in columns],
        read=read,
        declared={role: str(place) for place, role in enumerate(roles)},
        typed=True,
        lists=survey.lists,
        numbers=survey.numbers,
    )


def _roles(header: list[str], event: Event, survey: _Survey) -> dict[str, tuple[str, pl.Expr]]:
    """The title and the cells of each."""
    keys = {title.lower() for title in header}
    roles = {
        "arm": ("_label_Action", event.number),
        "cost": ("_label_cost", event.cost),
        "propensity": ("_label_probability", event.probability),
    }
    if survey.places_overrule:
        roles["number"] = roles["arm"]
        roles["arm"] = ("_labelIndex + 1", pl.coalesce(event.place.cast(pl.String), event.number))
    if survey.lists.tags:
        roles["tag"] = ("_multi._tag" if "_tag" in keys else "_tag", event.tag)
    if "_labelindex" in keys:
        roles["index"] = ("_labelIndex", event.key("_labelIndex"))
    if "pdrop" in keys:
        roles["weight"] = ("1 / (1 - pdrop)", event.weight)
    if "eventid" in keys:
        roles["event"] = ("EventId", event.key("EventId"))
    return roles
