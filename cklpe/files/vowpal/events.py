"""An event in Vowpal Wabbit's JSON: expressions on its keys, whose values come as text."""

from collections.abc import Sequence

import polars as pl

from cklpe.files.vowpal.actions import NUMBER

FEATURE = r"[^,{}\[\]\s][^,{}\[\]]*"  # a key and its value
_STRING = r'"(?:[^"\\]|\\.)*"'
_DEEPEST_NESTING = 8
_LABEL = r'"_label":\s*(?:"[^"]*"|\{[^{}]*\})'
_LABEL_PARTS = ("action", "cost", "probability")
# Azure's Personalizer repeats the tag as `id` in the namespace `i`.
_NAMES = (r'"_tag"', r'"i":\s*\{[^{}]*"id"', r'^\{[^{}]*"_?id"')


def _nested_object(depth: int) -> str:
    inner = f"|{_nested_object(depth - 1)}" if depth else ""
    return rf'\{{(?:[^{{}}"]|{_STRING}{inner})*\}}'


# Polars does not write nested values as valid JSON, so patterns take them apart.
_OBJECT = _nested_object(_DEEPEST_NESTING)


def tag_of(action: pl.Expr) -> pl.Expr:
    found = (action.str.extract(rf"{key}:\s*({_STRING}|\d+)") for key in _NAMES)
    unquoted = pl.coalesce(found).str.strip_prefix('"').str.strip_suffix('"')
    return unquoted.str.replace_all('\\"', '"', literal=True).replace("", None)


class Event:
    """For a table of JSON Lines with the keys `header`. What an event lacks is null."""

    def __init__(self, header: Sequence[str], *, inner_labels: bool) -> None:
        """With `inner_labels`, a listed action may hold the label itself, as `_label`."""
        self._header = header
        self._inner_labels = inner_labels

    def key(self, title: str) -> pl.Expr:
        """Only in keys of one letter does the case count."""
        places = (
            str(place)
            for place, own in enumerate(self._header)
            if own == title or (len(title) > 1 and own.lower() == title.lower())
        )
        return pl.coalesce(*places, pl.lit(None, pl.String))

    @property
    def actions(self) -> pl.Expr:
        """The list of them, each as text."""
        found = self.key("c").str.extract_all(rf'"_multi":\s*\[(?:[\s,]*{_OBJECT})*').list.first()
        return pl.coalesce(self.key("_multi"), found).str.extract_all(_OBJECT)

    @property
    def place(self) -> pl.Expr:
        """The played action's position in the event's list, from 1; null if that is not given."""
        index = self.key("_labelIndex").cast(pl.UInt32, strict=False)
        if self._inner_labels:
            labelled = self.actions.list.eval(pl.element().str.contains(_LABEL).arg_true())
            index = pl.coalesce(index, labelled.list.first())
        return index.cast(pl.Int64) + 1

    @property
    def number(self) -> pl.Expr:
        place = self.place.cast(pl.String)
        return pl.coalesce(self._label("action"), place, self._first_of("a"))

    @property
    def tag(self) -> pl.Expr:
        place = pl.coalesce(self.place, self.number.cast(pl.Int64, strict=False))
        return tag_of(self.actions.list.get(pl.when(place > 0).then(place - 1), null_on_oob=True))

    @property
    def cost(self) -> pl.Expr:
        return self._label("cost")

    @property
    def probability(self) -> pl.Expr:
        return pl.coalesce(self._label("probability"), self._first_of("p"))

    @property
    def weight(self) -> pl.Expr:
        kept = 1 - self.key("pdrop").fill_null("0").cast(pl.Float64, strict=False)
        return pl.when(kept > 0, kept <= 1).then(1 / kept).otherwise(float("nan"))

    @property
    def is_skipped(self) -> pl.Expr:
        unplayed = self.probability.cast(pl.Float64, strict=False).eq_missing(0)
        return self.key("_skipLearn").eq_missing("true") | self.cost.is_null() | unplayed

    def _label(self, part: str) -> pl.Expr:
        """The label's action, cost or probability: from its own key, or else out of `_label`."""
        label = self.key("_label")
        if self._inner_labels:
            holder = pl.coalesce(self.key("_multi"), self.key("c"))
            label = pl.coalesce(label, holder.str.extract(_LABEL, 0))
        in_object = label.str.extract(rf'(?i)"{part}":\s*"?([^\s,"}}]+)')
        group = _LABEL_PARTS.index(part) + 1
        in_text = label.str.extract(rf'([^\s:"]+):({NUMBER}):({NUMBER})', group)
        return pl.coalesce(self.key(f"_label_{part}"), in_object, in_text)

    def _first_of(self, title: str) -> pl.Expr:
        """The action that was played comes first in `a` and `p`."""
        return self.key(title).str.extract(r"^\[\s*([^,\]\s]+)")
