"""Plans and selections, for people to read."""

import shlex
from pathlib import Path

from cklpe.formatting import number, to_precision
from cklpe.practice.selection import Selection
from cklpe.tables.plans import SCHEDULE_FILE, Plan
from cklpe.terminal import print_table, say

_MOST_CLUSTERS_LISTED = 20


def show_plan(plan: Plan, *, continues: bool) -> None:
    """`continues`: the plan is a further batch, aimed with earlier data."""
    count = len(plan.behaviors)
    say(
        f"{plan.budget:,} samples, {plan.design} design, for {len(plan.policies):,} policies on "
        f"{len(plan.arms):,} arms{f' in {count:,} clusters' if count > 1 else ''}."
    )
    if 1 < count <= _MOST_CLUSTERS_LISTED:
        rows = [
            [name, f"{(plan.clusters == cluster).sum():,}", f"{plan.samples[cluster]:,}"]
            for cluster, name in enumerate(plan.behavior_names)
        ]
        print_table(["behavior", "policies", "samples"], rows)
    say(f"Largest importance weight: {number(plan.largest_weight)}")
    nearness = f"within {number(plan.epsilon)} of " if plan.epsilon > 0 else ""
    condition = (
        "if the estimates so far stay put" if continues else "however close the policies are"
    )
    say(
        f"Accuracy: the selected policy is {nearness}the best with "
        f"probability {100 * (1 - plan.delta):g}%, {condition}."
    )
    say(
        f"This assumes the arm_means estimator, rewards that depend on the arm alone with a "
        f"standard deviation of {number(plan.noise_sd)} (--noise-sd), and near-normal errors."
    )
    for note in plan.notes:
        say(f"Note: {note}")


def show_next_step(plan: Plan, policies: str, folder: Path, logs: list[str]) -> None:
    schedule = str(folder / SCHEDULE_FILE)
    command = ["cklpe", "select", policies, *logs, schedule]
    command += [] if logs else ["--plan", str(folder)]
    command += ["--estimator", "arm_means"] * (len(plan.behaviors) > 1 or bool(logs))
    say(f"Play the arms in {schedule}, fill in its reward column, then run:")
    say(f"  {shlex.join(command)}")


def selection_rows(selection: Selection) -> tuple[list[str], list[list[str]]]:
    """The header and rows of the ranking as text, with as many decimals as the intervals merit."""
    frame = selection.policies
    widths = (frame["upper"] - frame["lower"]).drop_nulls().to_list()
    precision = min(widths, default=0.0) / 2
    header = ["policy", "value", "lower", "upper", "could be best"]
    header += ["effective samples", "largest weight", "unseen mass"]
    rows = [
        [
            row["policy"],
            *(to_precision(row[key], precision) for key in ("value", "lower", "upper")),
            "yes" if row["could_be_best"] else "no",
            number(row["effective_sample_size"]),
            number(row["largest_weight"]),
            f"{row['unseen_mass']:.1%}",
        ]
        for row in frame.iter_rows(named=True)
    ]
    return header, rows


def method_line(selection: Selection) -> str:
    kind = "finite-sample" if selection.finite_sample else "large-sample"
    return (
        f"{selection.estimator} on {selection.samples:,} rows, with a {kind} "
        f"{100 * selection.confidence:g}% interval for each policy on its own."
    )


def show_selection(selection: Selection, top: int) -> None:
    header, rows = selection_rows(selection)
    say(selection.verdict)
    say()
    print_table(header, rows[:top])
    if len(rows) > top:
        say(f"... and {len(rows) - top:,} more; --top, --json and --html show them.")
    say()
    say(method_line(selection))
    for warning in selection.warnings:
        say(f"Warning: {warning}")
    for note in selection.notes:
        say(f"Note: {note}")
