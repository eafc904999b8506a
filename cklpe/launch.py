"""`python -m cklpe.launch [-m] key=value ...`: run a sweep on Ray and log it to MLflow."""

import argparse
import gc
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from cklpe.errors import InputError
from cklpe.report.page import write_report
from cklpe.report.vega import bundling_ahead
from cklpe.sweep.config.cells import plan_sweep
from cklpe.sweep.config.help import keys_help
from cklpe.sweep.run import execute_sweep
from cklpe.tables.sweep_results import SweepResults
from cklpe.terminal import Parser, exit_code_of

_PROGRAM = "python -m cklpe.launch"
_AS_EXPERIMENT = "Put your values in FOLDER/experiment/NAME.yaml, and add +experiment=NAME."
# New objects between two searches for garbage. At Python's 700 to 2,000, the searches take a sixth
# of the time that Ray and MLflow need to load.
_OBJECTS_PER_COLLECTION = 100_000
# Hydra's other flags, with what serves in their place.
_REFUSED = {
    ("--config-name", "-cn"): _AS_EXPERIMENT,
    ("--config-path", "-cp"): "Use --config-dir, which adds your folder to the built-in one.",
    ("--info", "-i"): "--cfg job prints each cell's config, and --help the groups.",
    ("--package", "-p"): "--cfg job prints each cell's whole config.",
    ("--hydra-help",): "Use --help.",
    ("--shell-completion", "-sc"): "--help lists the keys.",
    ("--experimental-rerun",): "To resume, run the same command with its output_dir.",
    ("--run", "-r"): "Leave it out: a command without -m is a single run.",
}


def _parser() -> Parser:
    parser = Parser(prog=_PROGRAM, add_help=False, allow_abbrev=False)
    add = parser.add_argument
    add("overrides", nargs="*", metavar="key=value")
    add("-m", "--multirun", action="store_true", help="sweep over key=a,b,c")
    add("--config-dir", "-cd", type=Path, action="append", default=[], help="more config groups")
    add("--cfg", "-c", choices=["job"], help="print each cell's config and stop")
    add("--resolve", action="store_true", help=argparse.SUPPRESS)  # --cfg always resolves
    add("-h", "--help", action="store_true", help="show this text")
    return parser


def _launch(argv: Sequence[str], exchange: Path | None) -> int:
    for word in argv:
        flag = word.partition("=")[0]
        for names, instead in _REFUSED.items():
            if flag in names:
                raise InputError(f"Hydra's {flag} has no effect here. {instead}")
    parser = _parser()
    args = parser.parse_intermixed_args(argv)
    if args.help:
        print(parser.format_help() + keys_help(args.config_dir))
        return 0
    folders = [*([exchange / "conf"] if exchange else []), *args.config_dir]
    sweep = plan_sweep(args.overrides, multirun=args.multirun, config_dirs=folders)
    if args.cfg:
        print("---\n".join(cell.config_yaml for cell in sweep.cells), end="")
        return 0
    command = f"{_PROGRAM} {shlex.join(argv)}".strip()
    with bundling_ahead() as vega:

        def report(folder: Path, results: SweepResults) -> Path:
            if exchange:
                (exchange / "output_dir").write_bytes(bytes(folder.resolve()))
            return write_report(folder, results, vega=vega)

        return execute_sweep(sweep, command, report)


def main(argv: Sequence[str] | None = None, exchange: Path | None = None) -> int:
    """`cklpe.run_sweep` leaves its functions in `exchange`, and learns the output folder there."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    return exit_code_of(lambda: _launch(sys.argv[1:] if argv is None else argv, exchange))


if __name__ == "__main__":
    sys.exit(main())
