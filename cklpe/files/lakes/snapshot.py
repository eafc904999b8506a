"""What a table's own log says about its files."""

from dataclasses import dataclass, field


class UnclearLogError(Exception):
    """The log does not settle which files are live. The message says why, as a clause."""


@dataclass(frozen=True)
class Snapshot:
    """The latest version of a table. Files are named by their path below its folder."""

    live: set[str]
    dead: set[str] = field(default_factory=set)  # those that the log still remembers
    amended: set[str] = field(default_factory=set)  # live, but other files may change their rows
    has_other_columns: bool = False  # than its files have, as after renaming one
