"""A sweep as one Python call.

It runs in a process of its own, which leaves the caller's signals, threads, Ray and Hydra alone.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from cklpe.errors import InputError
from cklpe.tables.sweep_results import read_results
from cklpe.terminal import BAD_INPUT, INTERRUPTED

Method = str | Callable[..., Any]
Methods = Method | Sequence[Method] | None

_CHILD = (
    "import json, pathlib, sys; from cklpe.launch import main; folder = pathlib.Path(sys.argv[1]); "
    "sys.exit(main(json.loads((folder / 'words').read_text()), folder))"
)


def _relay(command: list[str]) -> tuple[int, str]:
    """Run `command`, printing its output where a notebook shows it. Returns its last error too."""
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    env = os.environ | {"PYTHONPATH": path, "PYTHONIOENCODING": "utf-8"}
    env.pop("FORCE_COLOR", None)  # Jupyter sets it, and the progress bar would print every frame
    error = ""
    with subprocess.Popen(
        command,
        env=env,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    ) as child:
        assert child.stdout
        try:
            for line in child.stdout:
                if line.startswith("error: "):
                    error = line.removeprefix("error: ").strip()
                else:
                    print(line, end="", flush=True)
        except KeyboardInterrupt:
            try:  # a terminal interrupts the child as well; a notebook may not
                print(child.communicate(timeout=3)[0], end="")
            except subprocess.TimeoutExpired:
                child.send_signal(signal.SIGINT if os.name == "posix" else signal.SIGTERM)
                print(child.communicate()[0], end="")
            raise
    return child.returncode, error


def _summary(folder: Path, code: int) -> pl.DataFrame:
    cells = read_results(folder).cells
    failures = [f"{cell.name} failed: {cell.reason}" for cell in cells if cell.status == "failed"]
    path = folder / "summary.parquet"
    if not path.is_file():
        raise InputError(failures[0] if failures else "No budget was large enough. Raise budgets.")
    if code and not failures:
        failures = [f"The results in {folder} did not reach MLflow."]
    for text in failures:
        warnings.warn(text, RuntimeWarning, stacklevel=3)
    return pl.read_parquet(path.read_bytes())


def run_sweep(
    *overrides: str,
    config_dir: str | os.PathLike[str] | None = None,
    problem: Methods = None,
    clustering: Methods = None,
    design: Methods = None,
    estimator: Methods = None,
) -> pl.DataFrame:
    """Run what `python -m cklpe.launch -m OVERRIDES` runs, and return its summary.

    The summary has a row per cell and budget. A cell that fails gives a warning and no rows.

    Args:
        overrides: Each is `key=value`, or `key=a,b` to sweep over several values.
        config_dir: A folder of your own config files.
        problem: A name, a function of your own, or a list of those to sweep over.
        clustering: Likewise.
        design: Likewise.
        estimator: Likewise.

    Raises:
        InputError: For bad input, or a sweep with no rows at all.

    Example:
        >>> import contextlib, io
        >>> import cklpe
        >>> small = "policies=20", "arms=10", "seeds=2", "budgets=[100]", "search_limit=0"
        >>> with contextlib.redirect_stdout(io.StringIO()):  # the progress and the table
        ...     summary = cklpe.run_sweep("clusters=1,5", *small)
        >>> sorted(summary["clusters"])
        [1, 5]
    """
    from cklpe.sweep.config.live_functions import as_override

    for word in overrides:
        if not isinstance(word, str) or word.startswith("-"):
            raise InputError(f"Cannot read {word!r}. Give each override as a string 'key=value'.")
    groups = {
        "problem": problem,
        "clustering": clustering,
        "design": design,
        "estimator": estimator,
    }
    words = ["-m", *overrides]
    if config_dir:
        words.append(f"--config-dir={os.fspath(config_dir)}")
    with tempfile.TemporaryDirectory(prefix="cklpe-") as scratch:
        conf = Path(scratch, "conf")
        conf.mkdir()
        for group, methods in groups.items():
            if methods is None:
                continue
            if any(word.lstrip("+").startswith(f"{group}=") for word in overrides):
                raise InputError(f"{group} is given twice. Put all its values in {group}=[...].")
            words.append(as_override(group, methods, conf))
        # In a file, as anyone can read a process's arguments, and a URI may hold a password.
        Path(scratch, "words").write_text(json.dumps(words))
        code, error = _relay([sys.executable, "-c", _CHILD, scratch])
        if code == INTERRUPTED:
            raise KeyboardInterrupt
        if code == BAD_INPUT:
            raise InputError(error)
        receipt = Path(scratch, "output_dir")
        if not receipt.is_file():
            raise RuntimeError(error or f"The sweep ended early, with exit code {code}.")
        return _summary(Path(os.fsdecode(receipt.read_bytes())), code)
