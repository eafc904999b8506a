"""What the user is told beside the numbers. Code goes by kind and topic, never by the text."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto


class Kind(Enum):
    """How much a notice weighs on the result."""

    NOTE = auto()  # how the input was read
    WARNING = auto()  # what the data cannot support
    DOUBT = auto()  # why the ranking may not mean what it seems to; no policy is then called best


class Topic(Enum):
    """What a notice is about, for the few that other code acts on."""

    GUESSED_ENCODING = auto()
    ARRAY_LAYOUT = auto()


@dataclass(frozen=True)
class Notice:
    kind: Kind
    text: str
    topic: Topic | None = None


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

    def warn(self, text: str) -> None:
        self.extend([Notice(Kind.WARNING, text)])

    def doubt(self, text: str) -> None:
        self.extend([Notice(Kind.DOUBT, text)])

    def texts(self, kind: Kind | None = None) -> list[str]:
        """The texts of one kind, or of all."""
        return [notice.text for notice in self if kind in (None, notice.kind)]

    def about(self, topic: Topic) -> list[str]:
        return [notice.text for notice in self if notice.topic is topic]
