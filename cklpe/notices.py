"""What the user is told beside the numbers. Code goes by kind and topic, never by the text."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray


class Kind(Enum):
    """How much a notice weighs on the result."""

    NOTE = auto()  # how the input was read
    WARNING = auto()  # what the data cannot support
    SUSPICION = auto()  # a doubt if its other reading could change the verdict, else a warning
    DOUBT = auto()  # why the ranking may not mean what it seems to; no policy is then called best


class Topic(Enum):
    """What a notice is about, for the few that other code acts on."""

    GUESSED_ENCODING = auto()
    ARRAY_LAYOUT = auto()
    COLUMN_ORDER = auto()
    ONE_POLICY = auto()  # a wide table whose rows are contexts, and might be policies


@dataclass(frozen=True)
class OtherReading:
    """What would become of the results, were a log read in another way."""

    least: NDArray[np.float64]  # (K,): each arm's mean would rise by this much, or more
    most: NDArray[np.float64]  # (K,): but not by more than this
    widening: float = 1.0  # the factor on the margins of error


@dataclass(frozen=True)
class Notice:
    kind: Kind
    text: str
    topic: Topic | None = None
    other_reading: OtherReading | None = field(default=None, compare=False)


class Notices:
    """Notices in the order in which they arose. One that arises again is kept once."""

    def __init__(self, earlier: Iterable[Notice] = ()) -> None:
        self._notices = dict.fromkeys(earlier)

    def __iter__(self) -> Iterator[Notice]:
        return iter(self._notices)

    def extend(self, notices: Iterable[Notice]) -> None:
        self._notices |= dict.fromkeys(notices)

    def note(self, text: str, topic: Topic | None = None) -> None:
        self.extend([Notice(Kind.NOTE, text, topic)])

    def warn(self, text: str, topic: Topic | None = None) -> None:
        self.extend([Notice(Kind.WARNING, text, topic)])

    def suspect(self, text: str, other_reading: OtherReading) -> None:
        self.extend([Notice(Kind.SUSPICION, text, other_reading=other_reading)])

    def doubt(self, text: str) -> None:
        self.extend([Notice(Kind.DOUBT, text)])

    def texts(self, kind: Kind | None = None) -> list[str]:
        """The texts of one kind, or of all."""
        return [notice.text for notice in self if kind in (None, notice.kind)]

    def about(self, topic: Topic) -> list[str]:
        return [notice.text for notice in self if notice.topic is topic]

    def withdraw(self, topic: Topic) -> None:
        """Removes the notices on `topic`, where later input has made them needless."""
        self._notices = {notice: None for notice in self if notice.topic is not topic}
