"""The keys' help text, taken from the comments in conf/."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import yaml

from cklpe.resources import resource_folder
from cklpe.sweep.config.schema import GROUPS

_KEY_LINE = re.compile(r"( *)(\w+):(?: (.*?)  # (.*))?")


def _line(indent: int, left: str, right: str) -> str:
    return f"{' ' * indent}{left:<{34 - indent}}  {right}"


def _documented_keys(path: Path, prefix: str, indent: int) -> Iterator[str]:
    section = ""
    for line in path.read_text(encoding="utf-8").splitlines():
        if found := _KEY_LINE.fullmatch(line):
            nested, key, value, comment = found.groups()
            section = section if nested else f"{key}."
            if comment:
                setting = f"{prefix}{section if nested else ''}{key}={value.replace(' ', '')}"
                yield _line(indent, setting, comment)


def keys_help(config_dirs: Sequence[Path]) -> str:
    conf = resource_folder("conf")
    defaults = yaml.safe_load((conf / "config.yaml").read_bytes())["defaults"]
    lines = ["", "keys, with their defaults:", *_documented_keys(conf / "config.yaml", "", 2)]
    for group in GROUPS:
        default = next(entry[group] for entry in defaults if group in entry)
        lines += ["", f"{group}= (default {default})"]
        for path in sorted(conf.glob(f"{group}/*.yaml"), key=lambda p: (p.stem != default, p)):
            summary = path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
            lines += [_line(2, path.stem, summary), *_documented_keys(path, f"{group}.", 4)]
    lines += ["", "+experiment= (ready studies; they need no -m)"]
    for path in sorted(conf.glob("experiment/*.yaml")):
        lines.append(_line(2, path.stem, yaml.safe_load(path.read_bytes())["study"]["description"]))
    for folder in config_dirs:
        files = (path.relative_to(folder) for path in sorted(folder.glob("[!.]*/**/*.yaml")))
        lines += ["", f"in {folder}:", *(f"  {f.parent.as_posix()}={f.stem}" for f in files)]
    return "\n".join([*lines, "", "example: python -m cklpe.launch -m clusters=1,10,100"])
