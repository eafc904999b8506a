"""What the user is told beside the numbers."""

import shlex
from dataclasses import dataclass, field


@dataclass
class Findings:
    notes: list[str] = field(default_factory=list)  # how the input was read
    warnings: list[str] = field(default_factory=list)  # what the data cannot support
    doubts: list[str] = field(default_factory=list)  # why the ranking may not mean what it seems to

    def doubt(self, text: str) -> None:
        if text not in self.doubts:  # several logs may raise the same one
            self.doubts.append(text)


def column_flag(role: str, title: str = "") -> str:
    """The flag that gives a column a role, or says that none has it, safe to paste in a shell."""
    return f"--{role}-column{'=' if title.startswith('-') else ' '}{shlex.quote(title)}"
