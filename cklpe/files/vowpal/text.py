"""Vowpal Wabbit's text: cb has a line per event, and cb_adf a line per action."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import polars as pl

from cklpe.errors import InputError
from cklpe.files.headers import header_fit
from cklpe.files.table import ROW, Request, Table
from cklpe.files.text import Text, TextBlock, cut_for_width, parse_ahead
from cklpe.files.vowpal.actions import NUMBER, ActionLists, VowpalTable, note_skipped, unsupported

_FULL_LABEL = rf"[^\s:|,;]+:{NUMBER}:{NUMBER}"
_OTHER_KIND = rf"^\s*(?:(ccb|slates)\s+(?:shared|action|slot)\b|(ca)\s+{NUMBER}:)"
_LABELLED = re.compile(rf"(?:\w+(?::{NUMBER})?\s+)*{_FULL_LABEL}(?:\s[^|]*)?\|")
_UNLABELLED = re.compile(r"[\d\s]*(?:'\S*\s*|\S*)\|")
_SHARED = re.compile(r"shared\s+(?:'\S*\s*|\S+)?\|")
# Costs without probabilities, or the label of a regression or a classification.
_SUPERVISED = re.compile(
    rf"(?:\w+:{NUMBER}\s+)+\S*\||(?:{NUMBER}[\s,]+)+\S*\|.*[^\W\d]\w*:{NUMBER}(?:\s|$)"
)
# A last word is a tag if it starts with an apostrophe, or touches the bar.
_TAG = r"(?:^|\s)'\S*\s*$|\S+$"
# Vowpal Wabbit would take these for tags too, but their writer has just left out a space.
_NO_TAG = rf"^\s*(?:shared|\d+:{NUMBER}:1|[^\s:']+:{NUMBER}:\d*[.eE][-+\deE.]+)$"
_MALFORMED = r"(?:^|\s):|:(?:\s|:|$)|:\S*:\S*:"
_LAST_IS_ZERO = r":[-+]?(?:0+\.?0*|\.0+)(?:[eE][-+]?\d+)?(?:\s|$)"
_FEATURE = r"[^\s|]+"
_CELLS_A_LINE = 64  # as much memory as parsing one takes, however short it is

_LABELS = pl.col("labels")
_IS_LABELLED = pl.col("cost").is_not_null()


def is_vowpal_text(head: bytes, titles: Collection[str]) -> bool:
    lines = [line.strip()[:1000].decode(errors="replace") for line in head.split(b"\n")]
    lines = [line for line in lines if line]
    if not lines or "|" not in lines[0]:
        return False
    if _LABELLED.match(lines[0]) or re.match(rf"shared\s+\||{_OTHER_KIND}", lines[0]):
        return True
    # A table separated by | may hold times such as 12:30:45, but its first line is a header.
    if header_fit(lines[0].split("|"), titles)[0]:
        return False
    if _SHARED.match(lines[0]) or _SUPERVISED.match(lines[0]):
        return True
    labelled = (line for line in lines if _LABELLED.match(line))
    is_time = re.compile(r"\d\d?:\d\d:\d\d").match
    return bool(_UNLABELLED.match(lines[0])) and not all(map(is_time, labelled))


def open_vowpal_text(text: Text) -> Table:
    survey = _Survey()
    for lines in _lines(text):
        survey.add(lines)
    multiline = survey.is_multiline
    if not survey.labelled:
        raise InputError(
            f"{text.name} is in Vowpal Wabbit's format, but has no label with a probability, as a "
            "bandit's log does. Log action:cost:probability for each event."
        )
    if multiline and survey.run_on_row is not None:
        raise InputError(
            f"{text.name}, row {survey.run_on_row}: a new event seems to begin here. Put a blank "
            "line between events, and give each one label."
        )
    form = "cb_adf" if multiline else "cb"
    text.notices.note(f"{text.name} is in Vowpal Wabbit's {form} format. Its actions count from 1.")
    unlabelled = (survey.groups if multiline else survey.lines) - survey.labelled
    note_skipped(text.name, unlabelled, "have no label or a probability of 0", text.notices)

    lists = survey.lists if multiline else ActionLists()
    header = ["action", "cost", "probability", *(["tag"] if lists.tags else [])]

    def read(request: Request) -> Iterator[pl.DataFrame]:
        wanted = [pl.col(header[int(column)]).alias(column) for column in request.columns]
        action = pl.col("place").cast(pl.String) if multiline else pl.col("action")
        for lines in _lines(text):
            yield lines.filter(_IS_LABELLED).with_columns(action=action).select(ROW, *wanted)

    declared = {"arm": "0", "cost": "1", "propensity": "2"}
    declared |= {"tag": "3"} if lists.tags else {}
    return VowpalTable(text.name, header, read, declared, typed=True, lists=lists)


@dataclass
class _Survey:
    """Counts of the lines that were read so far. A group of lines ends at a blank one."""

    lines: int = 0
    groups: int = 0
    labelled: int = 0
    has_shared: bool = False
    votes: int = 0  # for a group being an event
    run_on_row: int | None = None  # the first that could not be in the event of its group
    lists: ActionLists = field(default_factory=ActionLists)

    @property
    def is_multiline(self) -> bool:
        return self.has_shared or self.votes > 0

    def add(self, lines: pl.DataFrame) -> None:
        labels_again = _IS_LABELLED & (pl.col("labels_so_far") > 1)
        self.lines += len(lines)
        self.groups += int((lines["lines_so_far"] == 1).sum())
        self.labelled += lines["cost"].count()
        self.has_shared |= lines["shared"].any()
        # A group of several lines speaks for cb_adf, and each label after its first against it.
        self.votes += int((lines["place"] == 2).sum()) - 2 * lines.select(labels_again.sum()).item()
        if self.run_on_row is None:
            runs_on = labels_again | (pl.col("shared") & (pl.col("lines_so_far") > 1))
            self.run_on_row = lines.select(pl.col(ROW).filter(runs_on).first()).item()
        if self.is_multiline:
            actions = lines.filter(~pl.col("shared"))
            self.lists = self.lists.joined(ActionLists.of(actions, _FEATURE))


def _lines(text: Text) -> Iterator[pl.DataFrame]:
    """The lines that are not blank, each with its `event` and running counts within that event."""
    blank = pl.col("blank")
    counted = {
        "lines_so_far": ~blank,
        "labels_so_far": _IS_LABELLED,
        "place": ~blank & ~pl.col("shared"),
    }
    carried = dict.fromkeys(counted, 0)  # from a group that began in an earlier block

    def since_blank(name: str) -> pl.Expr:
        total = counted[name].cast(pl.Int64).cum_sum()
        return total - pl.when(blank).then(total).forward_fill().fill_null(-carried[name])

    blocks = cut_for_width(text.blocks(), _CELLS_A_LINE)
    for lines in parse_ahead(lambda block: _parse(text.name, block), blocks):
        lines = lines.with_columns(since_blank(name).alias(name) for name in counted)
        carried = {name: lines[name][-1] for name in counted}
        yield lines.with_columns(event=blank.cum_sum()).filter(~blank)


def _parse(name: str, block: TextBlock) -> pl.DataFrame:
    """Each line's `ROW`, features as `text`, and what stands before them."""
    lines = pl.Series([block.data.decode()]).str.split("\n").explode(empty_as_null=False)
    lines = lines.head(block.lines).str.splitn("|", 2).struct.rename_fields(["head", "text"])
    frame = lines.struct.unnest().with_row_index(ROW, block.row).cast({ROW: pl.Int64})
    heads = frame.select(pl.col("head").unique())  # which are mostly few
    frame = frame.join(_read_heads(heads), "head", "left", maintain_order="left")
    has_bar = pl.col("text").is_not_null()
    frame = frame.with_columns(blank=pl.col("empty") & ~has_bar)
    if frame["kind"].count():
        raise unsupported(name, frame["kind"].drop_nulls()[0])
    faulty = frame.filter(pl.col("malformed") | ~(has_bar | pl.col("blank")))
    if len(faulty):
        raise InputError(
            f"{name}, row {faulty[ROW][0]}: expected one action:cost:probability, or none, and "
            "then a |. Correct the row, and check that the file is not cut short."
        )
    return frame


def _read_heads(heads: pl.DataFrame) -> pl.DataFrame:
    """What stands before the first bar. Only an action with a probability was played."""
    head = pl.col("head")
    tag = pl.when(~head.str.contains(_NO_TAG)).then(head.str.extract(_TAG, 0))
    frame = heads.lazy().with_columns(tag=tag)
    frame = frame.with_columns(labels=head.str.strip_suffix(pl.col("tag").fill_null("")))
    frame = frame.with_columns(
        pl.col("tag").str.strip_chars().str.strip_prefix("'").replace("", None),
        shared=_LABELS.str.contains(r"^\s*shared(?:\s|$)"),
        played=_LABELS.str.replace_all(_LAST_IS_ZERO, " ").str.extract_all(r"\S+:\S+:\S+"),
    )
    label = pl.when(~pl.col("shared")).then(pl.col("played").list.first()).str.splitn(":", 3)
    return frame.select(
        "head",
        "tag",
        "shared",
        label.struct.rename_fields(["action", "cost", "probability"]).struct.unnest(),
        empty=~head.str.contains(r"\S"),
        malformed=_LABELS.str.contains(_MALFORMED) | (pl.col("played").list.len() > 1),
        kind=pl.when(head.str.contains(_OTHER_KIND)).then(head.str.extract(r"\w+", 0)),
    ).collect()
