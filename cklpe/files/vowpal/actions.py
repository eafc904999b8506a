"""What both formats share: the events' lists of actions, and what is left out or refused."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import quoted
from cklpe.files.table import Table
from cklpe.notices import Notices

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# Limits on time and memory. A list that changes shows it well within them.
_MOST_PLACES = 1000
_MOST_NAMES = 200  # for one place
_TAG = pl.col("tag")


class _Place(NamedTuple):
    """The actions that were listed at one place."""

    tags: list[str]
    texts: list[str]  # their features; two tell that those vary
    lasting: frozenset[str]  # the features that all of them had

    def joined(self, other: "_Place") -> "_Place":
        tags = list(dict.fromkeys(self.tags + other.tags))[:_MOST_NAMES]
        texts = list(dict.fromkeys(self.texts + other.texts))[:2]
        return _Place(tags, texts, self.lasting & other.lasting)


@dataclass(frozen=True)
class ActionLists:
    """As much of the events' lists as tells whether a place, from 1, always holds one action."""

    places: Mapping[int, _Place] = field(default_factory=dict)
    named: bool = False  # whether tags recur, as the names of actions do and those of lines do not

    @classmethod
    def of(cls, actions: pl.DataFrame, feature: str) -> "ActionLists":
        """`actions` has `event`, `place`, `tag` and `text`, in which `feature` matches each one."""
        actions = actions.filter(pl.col("place") <= _MOST_PLACES)
        if actions["tag"].count():
            of_the_event = (_TAG.n_unique().over("event") == 1) & (pl.len().over("event") > 1)
            actions = actions.with_columns(pl.when(~of_the_event).then(_TAG))
        tags = actions["tag"].drop_nulls()
        named = tags.n_unique() < len(tags)
        distinct = actions.select("place", "text").unique(maintain_order=True)
        lasting = _lasting_features(distinct, feature)
        found = actions.group_by("place").agg(
            _TAG.drop_nulls().unique(maintain_order=True).head(_MOST_NAMES),
            pl.col("text").unique(maintain_order=True).head(2),
        )
        places = {
            place: _Place(own_tags, texts, frozenset(lasting.get(place, ())))
            for place, own_tags, texts in found.rows()
        }
        return cls(places, named)

    def joined(self, other: "ActionLists") -> "ActionLists":
        places = dict(self.places)
        for number, place in other.places.items():
            places[number] = places[number].joined(place) if number in places else place
        return ActionLists(places, self.named or other.named)

    @property
    def tags(self) -> set[tuple[int, str]]:
        """Each with a place that it had."""
        return {(number, tag) for number, place in self.places.items() for tag in place.tags}

    def change(self) -> str | None:
        """Words for the first place that holds several actions, if any does.

        Without names, features may change with the user or the time. An action is then known by
        those that it always has, unless another place always has them too.
        """
        for number, place in sorted(self.places.items()):
            if self.named and place.tags:
                if len(place.tags) > 1:
                    return _holding(number, place.tags)
            elif len(place.texts) > 1:
                others = (other.lasting for other in self.places.values() if other is not place)
                if any(place.lasting <= lasting for lasting in others):
                    return _holding(number, place.texts)
        return None


def _lasting_features(distinct: pl.DataFrame, feature: str) -> dict[int, list[str]]:
    """For each `place`, the features that are in every `text`."""
    features = pl.col("text").str.extract_all(feature)
    # They are all among those of its first text, so no others need to be counted.
    firsts = distinct.group_by("place").agg(features.first().explode(empty_as_null=False))
    rows = distinct.lazy().with_row_index().with_columns(features, texts=pl.len().over("place"))
    rows = rows.explode("text", empty_as_null=False)
    rows = rows.join(firsts.lazy().explode("text", empty_as_null=False), ["place", "text"], "semi")
    counts = rows.group_by("place", "text", "texts").agg(pl.col("index").n_unique())
    lasting = counts.filter(pl.col("index") == pl.col("texts")).group_by("place").agg("text")
    return dict(lasting.collect().rows())


def _holding(place: int, actions: list[str]) -> str:
    one, other = (quoted(action.strip()) for action in actions[:2])
    return f"action {place} is {one} in one event and {other} in another"


@dataclass(frozen=True)
class VowpalTable(Table):
    """A log whose declared `arm` is the place of the action that was played, or else its number.

    It may also declare that action's `tag`, its `index` from 0, and a `number` that is no place.
    """

    lists: ActionLists = field(default_factory=ActionLists)
    numbers: set[tuple[int, str]] = field(default_factory=set)  # each with a place that it had

    @property
    def arm_columns(self) -> list[str]:
        roles = ("arm", "tag", "index", "number")
        return [self.declared[role] for role in roles if role in self.declared]

    @property
    def namings(self) -> dict[str, set[tuple[int, str]]]:
        """By role, the names that policies may have for the arms, each with a place that it had."""
        places = {*self.lists.places, *(place for place, _ in self.numbers)}
        as_names = {(place, str(place)) for place in places}
        found = {"arm": as_names, "tag": self.lists.tags, "number": self.numbers}
        return {role: pairs for role, pairs in found.items() if role in self.declared}


def note_skipped(name: str, count: int, reason: str, notices: Notices) -> None:
    if count:
        notices.note(f"{name}: events that {reason} were left out: {count:,}.")


def unsupported(name: str, kind: str) -> InputError:
    """`kind` is the word that starts such a label in the text format."""
    what = {
        "ccb": "conditional contextual bandits (CCB), with several slots per event",
        "slates": "slates, with several slots per event",
        "ca": "continuous actions",
    }
    return InputError(
        f"{name} is Vowpal Wabbit's log of {what[kind]}, which is not supported. Give a table "
        "with one of a fixed set of arms, and its reward, in each row."
    )
