"""Arms that are places in Vowpal Wabbit's lists of actions, where those places may mislead."""

from functools import reduce

from cklpe.files.names import NameIndex
from cklpe.files.vowpal import ActionLists, VowpalTable
from cklpe.notices import Notices
from cklpe.practice.checks.flags import column_flag
from cklpe.tables.log.actions import arms_found
from cklpe.tables.log.roles import LogSource

_TAKEN = "Arms were taken as places in the list of actions"


def check_actions(sources: list[LogSource], arms: NameIndex | None, notices: Notices) -> None:
    """For a user who has not named the column of arms."""
    logs = [(s, s.table) for s in sources if isinstance(s.table, VowpalTable)]
    table = next((table for source, table in logs if _goes_by_place(source)), None)
    if table is None or arms is None:
        return
    titles = {role: table.title(column) for role, column in table.declared.items()}
    keep = column_flag("arm", titles["arm"])
    if change := reduce(ActionLists.joined, (log.lists for _, log in logs)).change():
        fix = "Tag the actions, and name the policies' arms by those tags."
        if table.lists.named:
            by_tag = column_flag("arm", titles["tag"])
            fix = f"Name the policies' arms by the tags, and give {by_tag}."
        notices.doubt(
            f"{_TAKEN}, but that list changes: {change}. {fix} If the policies do mean places, "
            f"give {keep}."
        )
        return
    found = arms_found(table, arms)
    for role, pairs in table.namings.items():
        differ = any(arms.find(name) != arms.find(str(place)) for place, name in pairs)
        if differ and found[role] == found["arm"] > 0:
            notices.doubt(
                f"{_TAKEN}, but the policies' numbers fit {titles[role]!r} as well. Give "
                f"{column_flag('arm', titles[role])} if they mean that, or else {keep}."
            )


def _goes_by_place(source: LogSource) -> bool:
    """Policies that are given for each event know its list, so for them no place misleads."""
    declared = source.table.declared
    by_event = "event" in declared and source.columns.get("context") == declared["event"]
    return source.columns["arm"] == declared["arm"] and not by_event
