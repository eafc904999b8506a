"""The flags that settle a doubt."""

import shlex


def column_flag(role: str, title: str = "") -> str:
    """The flag that gives a column a role, or says that none has it, safe to paste in a shell."""
    return f"--{role}-column{'=' if title.startswith('-') else ' '}{shlex.quote(title)}"
