"""Whether the arm in Vowpal Wabbit's log is an action's place in its event, or its name."""

from cklpe.files.names import NameIndex
from cklpe.files.vowpal import VowpalTable


def arm_naming(table: VowpalTable, arms: NameIndex | None) -> str:
    """The one of the table's `namings` that has the most `arms`, which are None without policies.

    Where that leaves a choice, places serve as long as each holds one action.
    """
    needs_tags = table.lists.named and table.lists.change() is not None
    if arms is None:
        names = {role: {name for _, name in pairs} for role, pairs in table.namings.items()}
        are_ids = len(names.get("number", ())) > 1 and not names["number"] <= names["arm"]
        return "number" if are_ids else "tag" if needs_tags else "arm"
    found = arms_found(table, arms)
    if needs_tags and found["tag"] == max(found.values()) > 0:
        return "tag"
    return max(found, key=lambda role: found[role])


def arms_found(table: VowpalTable, arms: NameIndex) -> dict[str, int]:
    """How many of the `arms` each of the table's `namings` has."""
    return {
        role: len({arms.find(name) for _, name in pairs} - {None})
        for role, pairs in table.namings.items()
    }
