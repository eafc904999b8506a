"""`python -m cklpe.launch [-m] key=value ...`: run a sweep on Ray and log it to MLflow."""

import shlex
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from cklpe.report.page import write_report
from cklpe.report.vega import bundling_ahead
from cklpe.sweep.config.cells import plan_sweep
from cklpe.sweep.config.help import keys_help
from cklpe.sweep.run import run_sweep
from cklpe.terminal import Parser, exit_code_of

_PROGRAM = "python -m cklpe.launch"


def _launch(argv: Sequence[str]) -> int:
    parser = Parser(prog=_PROGRAM, add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*", metavar="key=value")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over key=a,b,c")
    parser.add_argument("--config-dir", type=Path, help="a folder with more config groups")
    parser.add_argument("--cfg", choices=["job"], help="print each cell's config and stop")
    parser.add_argument("-h", "--help", action="store_true", help="show this text")
    args = parser.parse_intermixed_args(argv)
    if args.help:
        print(parser.format_help() + keys_help())
        return 0
    sweep = plan_sweep(args.overrides, multirun=args.multirun, config_dir=args.config_dir)
    if args.cfg:
        print("---\n".join(cell.config_yaml for cell in sweep.cells), end="")
        return 0
    command = f"{_PROGRAM} {shlex.join(argv)}".strip()
    with bundling_ahead() as vega:
        return run_sweep(sweep, command, partial(write_report, vega=vega))


def main(argv: Sequence[str] | None = None) -> int:
    return exit_code_of(lambda: _launch(sys.argv[1:] if argv is None else argv))


if __name__ == "__main__":
    sys.exit(main())
