"""Plans and selections, for people to read."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cklpe.formatting import number, to_precision
from cklpe.practice.selection import Selection
from cklpe.practice.words.plans import cluster_table, plan_claims, plan_headline
from cklpe.tables.plans.plan import POLICY_TEXT_FILE, SCHEDULE_FILE, Plan, collection_of
from cklpe.terminal import print_table, say

if TYPE_CHECKING:
    from cklpe.practice.next import Step


def show_plan(plan: Plan, *, continues: bool) -> None:
    """`continues`: the plan is a further batch, aimed with earlier data."""
    say(plan_headline(plan))
    header, rows = cluster_table(plan)
    if rows:
        print_table(header, rows)
    for line in plan_claims(plan, continues=continues):
        say(line)
    if not continues:
        say(
            "That is the worst case. `cklpe next` collects in batches until the data are enough, "
            "which usually takes far fewer samples."
        )
    for note in plan.notes:
        say(f"Note: {note}")


def show_next_step(
    plan: Plan, policies: str, folder: Path, logs: list[str], options: dict[str, Any]
) -> None:
    schedule = str(folder / SCHEDULE_FILE)
    serves = collection_of(plan).arriving
    command = ["cklpe", "select", policies, *logs, "LOG" if serves else schedule]
    command += ["--contexts", options["contexts"]] if "contexts" in options else []
    command += [] if logs else ["--plan", str(folder)]
    if (len(plan.behaviors) > 1 or logs) and not plan.in_contexts:
        command += ["--estimator", "arm_means"]
    if "minimize" in options:
        command.append("--minimize" if options["minimize"] else "--maximize")
    if "blank_reward" in options:
        command += ["--blank-reward", options["blank_reward"]]
    if named := [f"--{key.replace('_', '-')}" for key in options if key.endswith("_column")]:
        say(f"Give the schedule the columns of your logs, and select the same {', '.join(named)}.")
    if serves:
        say(
            f"Draw each request's arm from {folder / POLICY_TEXT_FILE}, and log its context, "
            "arm, reward and propensity."
        )
        say(f"If you can call up any context yourself, fill in {schedule} instead. Then run:")
    else:
        say(f"Play the arms in {schedule}, fill in its reward column, then run:")
    say(f"  {shlex.join(command)}")


def selection_columns(selection: Selection) -> dict[str, str]:
    """The columns of `selection.policies` that are shown, with their titles."""
    keys = ["policy", "value", "lower", "upper"]
    if selection.baseline is not None:
        keys += ["lift", "lift_lower", "lift_upper"]
    keys += ["could_be_best", "effective_sample_size", "largest_weight", "unseen_mass"]
    titles = {key: key.replace("_", " ") for key in keys}
    return titles | {"effective_sample_size": "effective samples"}


def selection_rows(selection: Selection) -> list[list[str]]:
    """The ranking as text, with as many decimals as the intervals merit."""
    frame = selection.policies
    widths = (frame["upper"] - frame["lower"]).drop_nulls().to_list()
    precision = min(widths, default=0.0) / 2

    def text(key: str, value: Any) -> str:
        if key in ("effective_sample_size", "largest_weight"):
            return number(value)
        if key == "could_be_best":
            return "yes" if value else "no"
        if key == "policy":
            return value
        return f"{value:.1%}" if key == "unseen_mass" else to_precision(value, precision)

    rows = frame.select(list(selection_columns(selection))).iter_rows(named=True)
    return [[text(key, value) for key, value in row.items()] for row in rows]


def method_line(selection: Selection) -> str:
    kind = "finite-sample" if selection.finite_sample else "large-sample"
    looks = ", however often you look" if selection.anytime else ""
    lift = f" Lift is the value minus that of {selection.baseline}." if selection.baseline else ""
    return (
        f"{selection.estimator} on {selection.samples:,} samples, with a {kind} "
        f"{100 * selection.confidence:g}% interval for each policy on its own{looks}.{lift}"
    )


def show_selection(selection: Selection, top: int) -> None:
    header = list(selection_columns(selection).values())
    rows = selection_rows(selection)
    say(selection.verdict)
    if selection.assumptions:
        say("This assumes:")
    for line in selection.assumptions:
        say(f"- {line}")
    say()
    print_table(header, rows[:top])
    if len(rows) > top:
        say(f"... and {len(rows) - top:,} more; --top, --json and --html show them.")
    say()
    say(method_line(selection))
    for warning in selection.warnings[len(selection.doubts) :]:  # the verdict has the doubts
        say(f"Warning: {warning}")
    for note in selection.notes:
        say(f"Note: {note}")


def show_step(step: "Step", top: int) -> None:
    selection = step.selection
    if step.plan and step.schedule:
        if selection:
            share = selection.samples / (selection.samples + (selection.samples_to_go or 0))
            say(selection.verdict)
            say(f"[{'#' * int(30 * share):.<30}] {selection.samples:,} samples so far")
        for note in step.notes:
            say(f"Note: {note}")
        _show_task(step.plan, step.schedule, step.blanks)
    elif selection:
        if selection.samples_to_go:
            say("The budget is spent.")
        show_selection(selection, top)


def _show_task(plan: Plan, schedule: Path, blanks: int) -> None:
    if 0 < blanks < plan.budget:
        say(f"{schedule} still has {blanks:,} blank rewards. Fill them in, then run this again.")
        say("To go on without them, add --blank-reward skip; if they mean 0, --blank-reward zero.")
    elif collection_of(plan).arriving:
        say(
            f"Serve about {plan.budget:,} requests by {schedule.with_name(POLICY_TEXT_FILE)}, and "
            f"save their context, arm and reward over {schedule}."
        )
        say("If you can call up any context yourself, just fill in that file. Then run this again.")
    else:
        say(
            f"Play the {plan.budget:,} rows of {schedule}, fill in the rewards, and run this again."
        )
