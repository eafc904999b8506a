"""Problems and cells by name. A problem is often called a plain word, such as paper or random."""

from cklpe.tables.sweep_results import CellResult, problem_kind


def problem_name(cell: CellResult) -> str:
    """The name in quotes, then the keys that tell it from others of its kind."""
    kind = problem_kind(cell.params)
    keys = cell.problem.removeprefix(kind).strip()
    return f"“{kind}” ({keys})" if keys else f"“{kind}”"


def problem_title(cell: CellResult) -> str:
    return f"Problem {problem_name(cell)}"


def short_cell_name(cell: CellResult) -> str:
    """For a legend: each key stays a word of its own."""
    kind = problem_kind(cell.params)
    return f"“{kind}”{cell.name.removeprefix(kind)}"


def cell_name(cell: CellResult) -> str:
    return f"{problem_title(cell)}, {cell.method}"
