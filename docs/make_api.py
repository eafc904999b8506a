"""Write docs/api.md from the docstrings of everything public: `python -m docs.make_api`.

Signatures are taken from the source, so the page is the same with any version of Python or NumPy.
"""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import cklpe
from cklpe import blocks

PAGE = Path(__file__).with_name("api.md")
COMMAND = "python -m docs.make_api"
MODULES = (cklpe, blocks)

Definition = ast.FunctionDef | ast.ClassDef

# The mark keeps `ruff format` from rewriting the examples, which would put the page out of date.
_INTRODUCTION = f"""# API reference

<!-- fmt:off -->

`{COMMAND}` writes this page from the docstrings, and the tests run its examples.
`Floats` and `Ints` are NumPy arrays of 64-bit numbers."""
_WIDTH = 100  # a longer signature gets a line for each parameter
_HEADING = re.compile(r"^(Args|Attributes|Returns|Raises|Examples?):$", re.MULTILINE)
_TABLES = {"Args": ("Argument", "Meaning"), "Raises": ("Raises", "When")}


def definitions(module: ModuleType) -> Iterator[tuple[str, Definition]]:
    """Each public function and class by its full name, a class followed by its public members."""
    for name in module.__all__:
        (node,) = ast.parse(inspect.getsource(getattr(module, name))).body
        yield f"{module.__name__}.{name}", node
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                if isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
                    yield f"{module.__name__}.{name}.{member.name}", member


def split_sections(docstring: str) -> tuple[str, dict[str, str]]:
    """The description, and each section's text by its heading."""
    description, *rest = _HEADING.split(docstring)
    bodies = (textwrap.dedent(body).strip() for body in rest[1::2])
    return description.strip(), dict(zip(rest[::2], bodies, strict=True))


def _entries(section: str) -> dict[str, str]:
    """The `name: meaning` entries of a section. An indented line continues the one before."""
    lines = re.sub(r"\n +", " ", section).splitlines()
    parts = (line.partition(": ") for line in lines if line)
    return {name: meaning for name, _, meaning in parts}


def _table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    return "\n".join(["| " + " | ".join(header) + " |", "|---" * len(header) + "|", *lines])


def _parameter(argument: ast.arg, default: ast.expr | None = None) -> str:
    return ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else "")


def _signature(name: str, node: Definition) -> str:
    if isinstance(node, ast.ClassDef):
        bases = ", ".join(map(ast.unparse, node.bases))
        return f"class {name}({bases})" if bases else f"class {name}"
    returns = ast.unparse(node.returns) if node.returns else "None"
    if any(ast.unparse(decorator).endswith("property") for decorator in node.decorator_list):
        return f"{name}: {returns}"
    arguments = node.args
    positional = arguments.posonlyargs + arguments.args
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    parameters = [
        _parameter(argument, default)
        for argument, default in zip(positional, defaults, strict=True)
        if argument.arg not in ("self", "cls")
    ]
    if arguments.vararg:
        parameters.append("*" + _parameter(arguments.vararg))
    elif arguments.kwonlyargs:
        parameters.append("*")
    parameters += map(_parameter, arguments.kwonlyargs, arguments.kw_defaults)
    if arguments.kwarg:
        parameters.append("**" + _parameter(arguments.kwarg))
    line = f"{name}({', '.join(parameters)}) -> {returns}"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {text}," for text in parameters), f") -> {returns}"])


def _fields(node: ast.ClassDef, meanings: dict[str, str]) -> str:
    """A table of the public fields, and of any other attribute that `meanings` describes."""
    types = {
        ast.unparse(field.target): f"`{ast.unparse(field.annotation)}`"
        for field in node.body
        if isinstance(field, ast.AnnAssign)
    }
    rows = [
        (f"`{name}`", types.get(name, ""), meanings.get(name, ""))
        for name in types | meanings
        if not name.startswith("_")
    ]
    return _table(("Attribute", "Type", "Meaning"), rows) if rows else ""


def _section(heading: str, text: str) -> str:
    if heading in _TABLES:
        rows = [(f"`{name}`", meaning) for name, meaning in _entries(text).items()]
        return _table(_TABLES[heading], rows)
    if heading == "Returns":
        return f"**Returns:** {text}"
    paragraphs = [
        f"```pycon\n{paragraph}\n```" if paragraph.startswith(">>>") else paragraph
        for paragraph in text.split("\n\n")
    ]
    return "\n\n".join([f"**{heading}:**", *paragraphs])


def describe(name: str, node: Definition, level: int) -> str:
    """One definition in Markdown, under a heading of that `level`."""
    description, sections = split_sections(ast.get_docstring(node) or "")
    signature = _signature(node.name, node)
    parts = [f"{'#' * level} `{name}`", f"```python\n{signature}\n```", description]
    if isinstance(node, ast.ClassDef):
        parts.append(_fields(node, _entries(sections.pop("Attributes", ""))))
    parts += [_section(heading, text) for heading, text in sections.items()]
    return "\n\n".join(filter(None, parts))


def page() -> str:
    parts = [_INTRODUCTION]
    for module in MODULES:
        links = [
            f"[`{name}`](#{module.__name__.replace('.', '')}{name.lower()})"
            for name in module.__all__
        ]
        parts += [f"## `{module.__name__}`", inspect.getdoc(module), ",\n".join(links)]
        for name, node in definitions(module):
            is_member = name.rpartition(".")[0] != module.__name__
            parts.append(describe(name, node, level=4 if is_member else 3))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
