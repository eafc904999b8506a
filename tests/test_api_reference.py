"""docs/api.md is what the docstrings say, and their examples run."""

import ast
import doctest

import pytest

from docs import make_api

DOCSTRINGS = {
    name: ast.get_docstring(node) or ""
    for module in make_api.MODULES
    for name, node in make_api.definitions(module)
}
PUBLIC = [f"{module.__name__}.{name}" for module in make_api.MODULES for name in module.__all__]
SLOW = {"cklpe.run_sweep"}  # starts Ray


def test_the_page_is_up_to_date():
    up_to_date = make_api.PAGE.read_text(encoding="utf-8") == make_api.page()
    assert up_to_date, f"docs/api.md is out of date. Run `{make_api.COMMAND}`."


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example(name):
    _, sections = make_api.split_sections(DOCSTRINGS[name])
    example = sections.get("Example") or sections.get("Examples", "")
    assert ">>>" in example, f"Give the docstring of {name} an `Example:` section with a doctest."


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] if name in SLOW else [])
        for name, docstring in DOCSTRINGS.items()
        if ">>>" in docstring
    ],
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    """Each starts in an empty folder with nothing imported, as a reader's copy of it would."""
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        DOCSTRINGS[name], globs={"__name__": "__main__"}, name=name, filename=None, lineno=0
    )
    options = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    report = []
    result = doctest.DocTestRunner(verbose=False, optionflags=options).run(
        example, out=report.append
    )
    assert not result.failed, "".join(report)


def test_a_docstring_becomes_markdown():
    source = '''
def scale(x: float, *, by: int | None = 2) -> float:
    """Multiply.

    Args:
        x: Any number: |x| may be
            large.

    Returns:
        The product.

    Example:
        >>> scale(1.5)
        3.0
    """
'''
    assert make_api.describe("a.scale", ast.parse(source).body[0], level=3).split("\n\n") == [
        "### `a.scale`",
        "```python\nscale(x: float, *, by: int | None = 2) -> float\n```",
        "Multiply.",
        "| Argument | Meaning |\n|---|---|\n| `x` | Any number: \\|x\\| may be large. |",
        "**Returns:** The product.",
        "**Example:**",
        "```pycon\n>>> scale(1.5)\n3.0\n```",
    ]


def test_a_class_lists_its_public_fields():
    source = '''
class Box:
    """A box.

    Attributes:
        size: In litres.
    """

    size: float
    label: str = ""
    _lid: bool = True
'''
    assert make_api.describe("a.Box", ast.parse(source).body[0], level=3).splitlines()[-2:] == [
        "| `size` | `float` | In litres. |",
        "| `label` | `str` |  |",
    ]
