"""Imports point one way, and each heavy library enters in one place."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import cklpe

PACKAGE = Path(cklpe.__file__).parent
LAYERS = [
    {"errors", "formatting", "notices", "resources"},
    {"method", "terminal"},
    {"files"},
    {"simulation", "tables"},
    {"practice", "blocks"},
    {"sweep", "report"},
    {"__init__"},
    {"cli", "launch"},
    {"__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imports():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [a.name for a in node.names]
                )
                yield from (
                    (path.relative_to(PACKAGE).with_suffix(""), n.split(".")) for n in names
                )


def test_imports_point_down():
    upward = [
        (path, name)
        for path, name in imports()
        if name[0] == "cklpe"
        and (target := [*name, "__init__"][1]) != path.parts[0]
        and LEVEL[target] >= LEVEL[path.parts[0]]
    ]
    # Jupyter asks the object itself for its page.
    assert sorted((path.name, name[-1]) for path, name in upward) == [
        ("plan", "plan_page"),
        ("selection", "selection_page"),
    ]


@pytest.mark.slow
def test_ray_and_mlflow_each_enter_in_one_file():
    def importers(library):
        return {path.as_posix() for path, name in imports() if name[0] == library}

    assert importers("ray") == {"sweep/execution/ray_backend", "sweep/execution/ray_connection"}
    assert importers("mlflow") == {"sweep/tracking/tracker"}
    assert not any(
        path.startswith("method/") for path in importers("polars") | importers("pathlib")
    )


def test_the_practitioners_commands_load_no_heavy_library():
    heavy = "{'hydra', 'ray', 'mlflow', 'sklearn', 'scipy', 'pandas'}"
    code = f"import sys, cklpe, cklpe.blocks, cklpe.cli; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
