"""Which cell needs the fewest samples, and by how much."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import geometric_mean

from cklpe.formatting import number
from cklpe.report.render import Figure, PageTable, figure
from cklpe.report.wording import problem_name, problem_title
from cklpe.tables.sweep_results import CellResult, SweepResults

_ASSUMPTION_FAILS = (
    " It assumes that no policy outside the best cluster is within ε of the best, which fails for "
    "some seeds."
)


def samples_needed(cell: CellResult) -> float:
    return cell.metrics["n_empirical"] or math.inf


def by_problem(
    cells: list[CellResult], samples: Callable[[CellResult], float] = samples_needed
) -> dict[str, list[CellResult]]:
    """Each problem's cells, from the fewest samples needed to the most."""
    problems: dict[str, list[CellResult]] = {cell.problem: [] for cell in cells}
    for cell in sorted(cells, key=samples):
        problems[cell.problem].append(cell)
    return problems


def _too_close(first: CellResult, second: CellResult) -> bool:
    """Whether the 95% intervals of their `n_empirical` overlap."""
    reach = first.metrics["n_empirical_high"] or math.inf
    return (second.metrics["n_empirical_low"] or math.inf) <= reach


@dataclass(frozen=True)
class Answer:
    headline: str
    lines: list[str]
    winners: PageTable | None = None


def _one_problem(cells: list[CellResult]) -> Answer:
    best = cells[0]
    needed = samples_needed(best)
    verb = "needs the fewest samples:" if len(cells) > 1 else "needs"
    lines = [
        f"On the problem {problem_name(best)}, from that many samples on, the selected policy is "
        f"within ε = {best.params['epsilon']:g} of the best in at least "
        f"{100 * (1 - best.params['delta']):g}% of runs "
        f"(95% interval: {best.interval} samples)."
    ]
    if len(cells) > 1 and math.isfinite(samples_needed(cells[1])):
        times = number(samples_needed(cells[1]) / needed)
        factor = "about" if times == "1" else f"{times} times"
        lines.append(f"Next is {cells[1].method}, with {factor} as many.")
        if _too_close(best, cells[1]):
            lines[-1] += " Their intervals overlap, so the order is not certain."
    if bound := best.metrics["n_bound"]:
        caveat = _ASSUMPTION_FAILS if best.bound_assumption_fails else ""
        lines.append(
            f"The paper's bound asks for {number(bound)}, {number(bound / needed)} times "
            f"as many.{caveat}"
        )
    unit = "" if len(cells) > 1 else " samples"
    return Answer(f"{best.method} {verb} {number(needed)}{unit}", lines)


def _winner_row(cells: list[CellResult]) -> list[str | Figure]:
    best = cells[0]
    reached = best.metrics["n_empirical"] is not None
    second = "-"
    if reached and len(cells) > 1:
        second = cells[1].method + (" (too close to call)" if _too_close(best, cells[1]) else "")
    return [
        best.problem,
        best.method if reached else "none reached δ",
        figure(best.metrics["n_empirical"]),
        best.interval,
        figure(best.metrics["n_bound"], best.bound_mark),
        second,
    ]


def answer(results: SweepResults) -> Answer:
    """What the report opens with: the method that needs the fewest samples."""
    if not results.finished:
        return Answer("No cell finished", [])
    problems = by_problem(results.finished)
    reached = [cells[0] for cells in problems.values() if cells[0].metrics["n_empirical"]]
    if not reached:
        reason = results.finished[0].reasons["n_empirical"]
        return Answer("No cell reached the failure rate δ", [f"In the first cell, {reason}."])
    if len(problems) == 1:
        return _one_problem(*problems.values())
    header = ["problem", "fewest samples", "n_empirical", "95% interval", "n_bound", "next best"]
    winners = PageTable(header, [_winner_row(cells) for cells in problems.values()])
    if len({cell.method for cell in results.finished}) == 1:
        easiest = min(reached, key=samples_needed)
        needed = number(samples_needed(easiest))
        headline = f"{problem_title(easiest)} needs the fewest samples: {needed}"
        return Answer(headline, [f"Every cell uses {easiest.method}."], winners)
    methods = [cell.method for cell in reached]
    leader = max(methods, key=methods.count)
    if 2 * methods.count(leader) <= len(problems):
        return Answer("Which method needs the fewest samples depends on the problem", [], winners)
    wins = f"{methods.count(leader)} of {len(problems)} problems"
    return Answer(f"{leader} needs the fewest samples on {wins}", [], winners)


def gains(results: SweepResults) -> dict[str, dict[str, float]]:
    """By method and problem: the baseline's fewest samples over the method's. Best method first."""

    found: dict[str, dict[str, float]] = {}
    for problem, cells in by_problem(results.finished).items():
        # The baseline gets its best cluster count, in hindsight; auto is not one count.
        baseline = [c for c in cells if results.in_baseline(c) and c.params["clusters"] != "auto"]
        best = min(map(samples_needed, baseline), default=math.inf)
        if best == math.inf:
            continue
        for cell in cells:
            # Of the baseline's own cells, only those that need no hindsight are of interest.
            if not results.in_baseline(cell) or cell.params["clusters"] in (1, "auto", "all"):
                found.setdefault(cell.method, {})[problem] = best / samples_needed(cell)
    summed = _summed_problems(results)
    return dict(sorted(found.items(), key=lambda item: -_typical(_among(item[1], summed))))


def _summed_problems(results: SweepResults) -> set[str]:
    """The problems that a method's mean gain is taken over: the user's own, if there are any."""
    own = {cell.problem for cell in results.finished if cell.params["problem"] == "files"}
    return own or {cell.problem for cell in results.finished}


def _among(ratios: dict[str, float], problems: set[str]) -> list[float]:
    return [ratio for problem, ratio in ratios.items() if problem in problems]


def _typical(ratios: list[float]) -> float:
    return geometric_mean(ratios) if ratios and min(ratios) > 0 else 0.0


def gain_table(results: SweepResults) -> PageTable | None:
    by_method = gains(results)
    if not by_method:
        return None
    problems = list(by_problem(results.finished))
    own = _summed_problems(results)
    scope = " on your problems" if own != set(problems) else ""
    rows: list[list[str | Figure]] = []
    for method, ratios in by_method.items():
        summed = _among(ratios, own)
        columns = [_typical(summed), min(summed)] if summed else [None, None]
        rows.append([method, *(figure(r, "×") for r in (*columns, *map(ratios.get, problems)))])
    return PageTable(["method", f"geometric mean{scope}", f"worst{scope}", *problems], rows)
