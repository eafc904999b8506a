"""`study.instances`: a folder of folders, each a problem of a study."""

import json
from pathlib import Path
from typing import Any

from cklpe.errors import InputError
from cklpe.sweep.config.overrides import ParameterGrid


def _epsilons(path: Path) -> dict[str, Any]:
    """Each instance's ε, since what counts as a tie depends on the scale of its rewards."""
    if not path.is_file():
        return {}
    try:
        entries = json.loads(path.read_bytes()).items()
    except (ValueError, AttributeError, OSError):
        raise InputError(f'Cannot read {path}. Write {{"NAME": {{"epsilon": 0.01}}}}.') from None
    return {name: e["epsilon"] for name, e in entries if isinstance(e, dict) and "epsilon" in e}


def instance_grids(folder: Path) -> list[ParameterGrid]:
    """For each subfolder with a problem's files, the overrides that select them."""
    grids: list[ParameterGrid] = []
    epsilons = _epsilons(folder / "reference.json")
    for instance in sorted(folder.iterdir()) if folder.is_dir() else []:
        kinds = "policies", "rewards", "contexts"
        files = {kind: sorted(instance.glob(f"{kind}.*")) for kind in kinds}
        policies, rewards, contexts = map(len, files.values())
        if not policies and not rewards:
            continue
        if policies != 1 or rewards != 1 or contexts > 1:
            raise InputError(
                f"{instance} needs exactly one policies.* and one rewards.* file, and at most one "
                "contexts.*."
            )
        grid: ParameterGrid = {"problem": ["files"], "problem.label": [instance.name]}
        grid |= {f"problem.{kind}": [str(paths[0])] for kind, paths in files.items() if paths}
        if instance.name in epsilons:
            grid["epsilon"] = [epsilons[instance.name]]
        grids.append(grid)
    if not grids:
        raise InputError(
            f"study.instances={folder} has no instances. Give a folder whose subfolders each "
            "hold policies.* and rewards.*."
        )
    return grids
