"""Readable names for cells, made of the keys that tell them apart."""

from typing import Any

from cklpe.sweep.config.schema import GROUPS
from cklpe.tables.sweep_results import problem_kind

_PROBLEM_KEYS = ("problem", "policies", "arms", "epsilon", "delta")
_EFFORT_KEYS = ("seeds", "repeats", "budgets", "search_limit", "stopping.runs", "stopping.limit")

Params = dict[str, Any]


def _varying(cells: list[Params], keys: list[str]) -> list[str]:
    """Those of `keys` whose values differ between `cells`."""

    def varies(key: str) -> bool:
        having = [cell for cell in cells if key in cell]
        group, _, option = key.partition(".")
        if option == "_target_":  # said only where the name does not tell
            return len({(c[group], c[key]) for c in having}) > len({c[group] for c in having})
        return option != "_code_" and len({str(cell[key]) for cell in having}) > 1

    return list(filter(varies, keys))


def _word(key: str, value: Any) -> str:
    if key == "choose_contexts":
        return key
    if key == "stopping":
        return f"{key}={value}"
    short = key.removeprefix("design.").removeprefix("estimator.")
    return str(value) if key in GROUPS else f"{short}={value}"


def _words(cell: Params, keys: list[str]) -> list[str]:
    return [_word(key, cell[key]) for key in keys if cell.get(key) is not None]


def label_cells(cells: list[Params]) -> list[tuple[str, str]]:
    """Each cell's (problem, method). Cells with the same problem can be compared."""
    keys = list(dict.fromkeys(key for cell in cells for key in cell))
    about_problem = [key for key in keys if key.split(".")[0] in _PROBLEM_KEYS]
    about_method = [key for key in keys if key not in (*about_problem, *_EFFORT_KEYS, "clusters")]

    kinds: dict[str, list[Params]] = {}
    for cell in cells:
        kinds.setdefault(problem_kind(cell), []).append(cell)
    problem_keys = {kind: _varying(members, about_problem) for kind, members in kinds.items()}
    method_keys = _varying(cells, about_method)

    labels = []
    for cell in cells:
        kind = problem_kind(cell)
        problem = " ".join([kind, *_words(cell, problem_keys[kind])])
        # One cluster needs no clustering, and equal allocation goes without saying.
        implied = {
            "clustering": cell["clusters"] in (1, "all"),
            "allocation": cell["allocation"] == "equal",
            "stopping": cell.get("stopping") == "none",
            "choose_contexts": not cell["choose_contexts"],
        }
        told = [key for key in method_keys if not implied.get(key)]
        labels.append((problem, " ".join(_words(cell, [*told, "clusters"]))))

    # Keys that were left out come back where cells would otherwise share a name.
    for extra in ("clustering", *_EFFORT_KEYS):
        values: dict[tuple[str, str], set[str]] = {}
        for label, cell in zip(labels, cells, strict=True):
            values.setdefault(label, set()).add(str(cell.get(extra)))
        for place, (problem, method) in enumerate(labels):
            if len(values[problem, method]) > 1:
                labels[place] = problem, f"{method} {_words(cells[place], [extra])[0]}"
    return labels
