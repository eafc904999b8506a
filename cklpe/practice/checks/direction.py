"""Whether the reward is really a cost."""

from cklpe.files.numbers import loose_numbers
from cklpe.notices import Notices
from cklpe.practice.checks import vocabulary as words
from cklpe.tables.log.roles import LogSource

_PEEKED_ROWS = 20_000


def lower_is_better(sources: list[LogSource], notices: Notices) -> bool:
    """For a user who has not said so either way."""
    named = [source for source in sources if not source.negated]
    if not named:
        return False
    source = named[0]
    title = source.title("reward")
    column = source.columns["reward"]
    found = words.words_of(title)
    harmful = found & (words.COSTS | words.HARMS) or (
        found & words.SLOWNESS and found & words.TIMES
    )
    if not harmful or found & words.NEGATIONS or source.is_graded:
        return False
    plain = found & words.COSTS and found <= words.COSTS | words.COST_FILLERS | words.FILLERS
    if plain and column != source.table.declared.get("cost"):
        # A cost that is never positive may have been negated already.
        values = loose_numbers(source.table.sample([column], _PEEKED_ROWS)[column])
        plain = not (values < 0).any() or (values > 0).any()
    if plain:
        notices.note(
            f"{title!r} is a cost, so lower is better. If higher is better, give --maximize."
        )
        return True
    notices.doubt(
        f"Higher was taken as better, but {title!r} may be a cost. Give --minimize if lower is "
        "better, or else --maximize."
    )
    return False
