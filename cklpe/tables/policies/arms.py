"""The policies of a plain A/B test: each arm of the log is one."""

import html
import re

import numpy as np

from cklpe.errors import InputError
from cklpe.files.encodings import UNCLEAR_ENCODING, is_illegible
from cklpe.files.names import fold, is_total, quoted
from cklpe.files.table import Table
from cklpe.method.policies import Picks
from cklpe.notices import Notices
from cklpe.tables.policies.named import Policies

_MOST_ARMS = 5000  # comparing N policies in N cells takes N² numbers
_FENCE = "```"  # ends a table that was copied from Markdown
# A terminal's colours, HTML's tags, Markdown's emphasis, and characters of no width.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-zA-Z]+>|\*\*|`|[\u200b\ufeff]")


def one_for_each_arm(logged: list[str], log: Table, notices: Notices) -> Policies:
    """`logged` are the names in the column of arms. `A` and `a` are one arm, as in any log."""
    logged = [name for name in logged if name != _FENCE]
    if is_illegible("".join(logged)):
        raise InputError(f"{log.name}: {UNCLEAR_ENCODING}")
    spellings: dict[str, str] = {}
    for name in logged:
        spellings.setdefault(fold(name), name)
    arms = sorted(spellings.values(), key=lambda name: (len(name) * name.isdigit(), name))
    if not arms:
        raise InputError(f"{log.name} names no arm. Fill in the arm of each row.")
    if len(arms) > 2 and is_total(last := logged[-1]):
        raise InputError(
            f"{log.name}: the arm {last!r} looks like a totals row. Remove that row; or if it is "
            "an arm, give a table of policies."
        )
    if len(arms) > _MOST_ARMS:
        raise InputError(
            f"{log.name} has {len(arms):,} arms, and at most {_MOST_ARMS:,} can each be a policy. "
            "Check --arm-column, or give a table of policies."
        )
    _doubt_slips(spellings, notices)
    return Policies(arms, arms, Picks(np.arange(len(arms))[:, None], len(arms)))


def _doubt_slips(spellings: dict[str, str], notices: Notices) -> None:
    """No table of policies is there to refuse a name that picked up markup, a stop or a line."""
    for form, name in spellings.items():
        first_line = re.split(r"[\n\t]", html.unescape(_MARKUP.sub("", name)))[0]
        bare = fold(first_line.strip().rstrip(".,;"))
        if bare != form and bare in spellings:
            notices.doubt(
                f"{quoted(name)} and {quoted(spellings[bare])} were taken as two arms. If they are "
                "one, spell it one way; if not, give a table of policies."
            )
            return
