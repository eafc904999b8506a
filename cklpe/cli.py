"""The `cklpe` command: design, select, next, report, ui. Heavy modules load only where needed."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cklpe
from cklpe.errors import InputError
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.design.clustering import CLUSTERINGS
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.practice.arguments import DESIGN_NAMES, whole_number
from cklpe.practice.reading import BLANK_REWARDS
from cklpe.practice.selection import FORMAT_VERSION
from cklpe.practice.words import display
from cklpe.terminal import Parser, complain, exit_code_of, say


def count(text: str) -> int | float:
    """A number that may be written 1e6 or 1_000. Its name appears in argparse's errors."""
    value = float(text)
    return int(value) if value.is_integer() else value


def count_or_auto(text: str) -> int | float | str:
    return text if text == "auto" else count(text)


def _design(policies: str, out: Path | None = None, force: bool = False, **options: Any) -> None:
    if out is None and "budget" in options:
        raise InputError("Give --out, the folder for the plan.")
    plan = cklpe.design(policies, **options)
    if out:
        plan.save(out, overwrite=force)
    logs = options.get("log", [])
    display.show_plan(plan, continues=bool(logs))
    if out:
        display.show_next_step(plan, policies, out, logs, options)
    else:
        say("Add --out FOLDER to write the plan.")


def _select(as_json: bool = False, html: Path | None = None, top: int = 20, **options: Any) -> None:
    top = whole_number("--top", top, 1)
    if html and html.suffix.lower() not in (".html", ".htm"):
        # Or `--html log.csv`, one slip away, would replace the data.
        raise InputError(f"--html {html} does not end in .html. Give the page's file name.")
    if "policy_columns" in options or not options.get("log"):  # no file holds policies
        options["log"] = [options.pop("policies"), *options.get("log", [])]
    selection = cklpe.select(**options)
    if as_json:
        print(json.dumps(selection.to_dict(), indent=1, allow_nan=False), flush=True)
        for warning in selection.warnings:
            complain(f"Warning: {warning}")
    else:
        display.show_selection(selection, top)
    if html:  # last, so that a failure here loses no result
        from cklpe.report.selection_page import write_selection_page

        write_selection_page(html, selection)
        (complain if as_json else say)(f"Page: {html}")


def _next(
    policies: str, folder: Path, contexts: str | None = None, as_json: bool = False, **options: Any
) -> None:
    from cklpe.practice.batches.rounds import LoopOptions
    from cklpe.practice.next import step

    found = step(policies, folder, LoopOptions(**options), contexts)
    if not as_json:
        return display.show_step(found, 20)
    standing = (
        found.selection.to_dict()
        if found.selection
        else {"done": False, "format_version": FORMAT_VERSION, "notes": found.notes}
    )
    schedule = {"schedule": found.schedule and str(found.schedule)}
    return print(json.dumps(standing | schedule, indent=1, allow_nan=False))


def _report(output_dir: Path | None = None, export: str | None = None) -> None:
    from cklpe.report.page import export_charts, write_report
    from cklpe.tables.sweep_results import last_sweep, read_results

    folder = output_dir or last_sweep()
    if folder is None:
        raise InputError("No sweep was run from this folder. Give the output_dir of one.")
    results = read_results(folder)
    say(f"Report: {write_report(folder, results)}")
    for path in export_charts(folder, results, export) if export else []:
        say(f"Chart:  {path}")


def _ui(output_dir: Path | None = None, port: int | None = None) -> None:
    from cklpe.sweep.tracking.ui import serve
    from cklpe.tables.sweep_results import last_sweep

    serve(output_dir or last_sweep(), port)


def _add_design(add: Any) -> None:
    add("--budget", type=count, metavar="N", help="samples to collect")
    add("--out", type=Path, metavar="PLAN", help="folder for the plan")
    add("--epsilon", type=float, help="regret that does not matter; decides the budget if none")
    add("--delta", type=float, help="accepted chance of a larger regret (0.05)")
    add("--noise-sd", type=float, help="a reward's standard deviation, for the accuracy (1)")
    add(
        "--design",
        choices=DESIGN_NAMES,
        help="minimax; with contexts, disagreement; with --log, adaptive",
    )
    add("--choose-contexts", action="store_true", help="schedule which contexts to try, too")
    add("--clusters", type=count_or_auto, metavar="M", help="behavior policies, or auto (1)")
    add("--clustering", choices=list(CLUSTERINGS), help="hellinger_kmeans")
    add("--allocation", choices=list(ALLOCATIONS), help="of samples to clusters (equal)")
    add("--uniform-share", type=float, help="λ of the safe design")
    add("--log", action="extend", nargs="+", help="all data so far; plans the next batch")
    add(
        "--plan", action="append", help="with contexts, a plan that --log followed; may be repeated"
    )
    add("--seed", type=int, help="of the clustering and the schedule (0)")
    add("--force", action="store_true", help="replace a plan; a filled schedule is set aside")


def _add_select(add: Any) -> None:
    logs = add("log", nargs="+", metavar="LOG", help="table of arm, reward[, propensity], or -")
    logs.required = False  # if no file holds policies. nargs="*" would refuse one after an option.
    add("--randomized", action="store_true", help="chance alone decided the arm")
    add("--plan", action="append", help="folder of the plan that was followed; may be repeated")
    add(
        "--estimator",
        choices=tuple(ESTIMATORS),
        help="arm_means; snips if propensities vary; dr with contexts",
    )
    add("--threshold", type=float, help="τ of switch_dr, λ of shrunk_dr (chosen on the data)")
    add(
        "--policy-columns",
        nargs="+",
        metavar="C",
        help="in place of POLICIES: each one's probability of the logged arm",
    )
    add("--confidence", type=float, help="of the intervals and the regret bound (0.95)")
    add("--reward-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="finite-sample mode")
    add("--anytime", action="store_true", help="statements that hold however often you look")
    add("--epsilon", type=float, help="regret that does not matter; says if you are done")
    add("--json", action="store_true", dest="as_json", help="print JSON")
    add("--html", type=Path, metavar="FILE", help="write a page with the intervals drawn")
    add("--top", type=int, metavar="N", help="rows of the table (20)")
    add("--baseline", metavar="POLICY", help="also give each policy's lift over this one")


def _add_next(add: Any) -> None:
    add("policies", metavar="POLICIES", help="table of policies")
    add("folder", type=Path, metavar="FOLDER", help="holds the batches")
    add("--epsilon", type=float, required=True, help="regret that does not matter")
    add("--delta", type=float, help="accepted chance of a larger regret (0.05)")
    add("--batch", type=count, metavar="N", help="samples per batch (they grow with the data)")
    add("--budget", type=count, metavar="N", help="the most samples in all")
    add("--minimize", action="store_true", help="lower is better; remembered")
    add("--maximize", action="store_false", dest="minimize", help="undo --minimize")
    add("--contexts", metavar="FILE", help="table of context[, share] and features")
    add("--choose-contexts", action="store_true", help="pick the contexts too; remembered")
    add(
        "--reward-range",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="for a proved guarantee",
    )
    add("--blank-reward", choices=BLANK_REWARDS, help="go on although the last batch has blanks")
    add("--seed", type=int, help="of the schedules (0)")
    add("--json", action="store_true", dest="as_json", help="print JSON")


def _add_row_meanings(add: Any) -> None:
    add("--arm-column", metavar="C", help="the log's arms (arm)")
    add("--reward-column", metavar="C", help="the log's rewards (reward)")
    add("--propensity-column", metavar="C", help="the log's propensities; '' for none")
    add("--context-column", metavar="C", help="the log's contexts (context)")
    add("--contexts", metavar="FILE", help="table of context[, share] and features")
    add("--features", nargs="+", metavar="C", help="columns of the log, known before the arm")
    add("--minimize", action="store_true", help="lower is better, as with costs")
    add(
        "--maximize",
        action="store_false",
        dest="minimize",
        help="higher is better, whatever the reward's title",
    )
    for role, meaning in (
        ("count", "a row stands for that many identical samples"),
        ("trials", "the reward is the number of successes in that many trials"),
        ("weight", "a row was kept with chance 1 / weight"),
        ("unit", "rows that share it, such as a user's, are not independent"),
    ):
        add(f"--{role}-column", metavar="C", help=f"{meaning}; '' for none")
    add("--blank-reward", choices=BLANK_REWARDS, help="leave such rows out, or count them as 0")


def _parser() -> Parser:
    parser = Parser(prog="cklpe", epilog="For simulations, see python -m cklpe.launch --help.")
    commands = parser.add_subparsers(metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> Any:
        # Defaults stay with the functions, where the Python API has them too.
        options: dict[str, Any] = {"argument_default": argparse.SUPPRESS, "allow_abbrev": False}
        subparser = commands.add_parser(name, help=summary, description=summary, **options)
        subparser.set_defaults(run=run)
        return subparser.add_argument

    for add, add_own in (
        (command("design", _design, "plan what data to collect"), _add_design),
        (
            command("select", _select, "rank the policies on a log; given a log alone, its arms"),
            _add_select,
        ),
    ):
        add("policies", metavar="POLICIES", help="table of policies, wide or long, or .npy")
        add_own(add)
        _add_row_meanings(add)

    _add_next(command("next", _next, "give the verdict, or write the next batch to collect"))
    report = command("report", _report, "rebuild a sweep's HTML report")
    ui = command("ui", _ui, "open a sweep's runs in the MLflow UI")
    for add in (report, ui):
        add("output_dir", nargs="?", type=Path, default=None, help="default: the last sweep")
    report("--export", choices=["svg", "png"], help="also write each chart to charts/")
    ui("--port", type=int, help="default: 5000, or any that is free")
    return parser


def _run(argv: Sequence[str]) -> int:
    parser = _parser()
    options = vars(parser.parse_args(argv))
    run = options.pop("run", parser.print_help)
    run(**options)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return exit_code_of(lambda: _run(sys.argv[1:] if argv is None else argv))
