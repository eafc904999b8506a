"""What a real kernel sends for a selection, a plan and the loop's progress."""

import sys
from html.parser import HTMLParser

import nbformat
import pytest
from nbclient import NotebookClient

import cklpe

pytestmark = pytest.mark.slow

NAMES = ["<img src=x onerror=alert(1)>", "$5 or $10 & </div><script>", "bell\x07", "__proto__"]
CELLS = {
    "setup": f"import cklpe, numpy as np; names = {NAMES!r}; rng = np.random.default_rng(0)",
    "selection": "cklpe.select({'arm': names * 99, 'reward': rng.normal([3, 2, 1, 0] * 99)})",
    "plan": "cklpe.design({'policy': list('abcd'), **dict(zip(names, np.eye(4)))}, budget=400)",
    "loop": "collect = lambda schedule: rng.normal(schedule['arm'].cast(float))\n"
    "found = cklpe.find_best(np.eye(2), collect, epsilon=0.1)",
}


class Shown(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags = []
        self.texts = {}
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        if self.tags and data.strip():
            self.texts.setdefault(self.tags[-1], []).append(data.strip())


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    cells = [nbformat.v4.new_code_cell(source) for source in CELLS.values()]
    notebook = nbformat.v4.new_notebook(cells=cells)
    with pytest.MonkeyPatch.context() as patch:
        folder = str(tmp_path_factory.mktemp("jupyter"))
        for name in ("JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
            patch.setenv(name, folder)  # so that no kernel or setting of the user's is taken
        NotebookClient(notebook, kernel_name="python3", timeout=120).execute()
    return dict(zip(CELLS, (cell.outputs for cell in notebook.cells), strict=True))


def test_a_kernel_shows_the_pages_and_progress_with_users_text_as_text(outputs):
    (selection,) = (Shown(output.data["text/html"]) for output in outputs["selection"])
    assert selection.texts["h1"][0].startswith(f"{NAMES[0]} is the best of the 4 policies")
    assert "Chance alone decided each row's arm." in selection.texts["li"]
    assert selection.texts["td"][::8] == NAMES

    (plan,) = (Shown(output.data["text/html"]) for output in outputs["plan"])
    assert plan.texts["h1"] == ["400 samples, minimax design, for 4 policies on 4 arms."]
    assert any(line.startswith("This assumes the arm_means") for line in plan.texts["p"])
    assert plan.texts["text"].count("25.0%") == 4

    for shown in (selection, plan):
        assert {*NAMES[:2], "bell\\x07", "__proto__"} <= set(shown.texts["text"])  # in the chart
        assert not {"script", "img", "html", "button"} & set(shown.tags)

    assert {output.name for output in outputs["loop"]} == {"stdout"}
    assert "regret at most" in outputs["loop"][-1].text + outputs["loop"][-2].text


def test_the_output_leaves_the_notebooks_own_style_alone(page):
    found = cklpe.select({"arm": ["a", "b"] * 50, "reward": range(100)})
    page.set_content(f"<h1>theirs</h1>{found._repr_html_()}")
    sizes = page.eval_on_selector_all("h1", "all => all.map(h => getComputedStyle(h).fontSize)")
    assert sizes == ["32px", "18px"]


def test_a_chart_that_cannot_be_drawn_leaves_the_rest(monkeypatch):
    monkeypatch.setattr(sys, "executable", "false")
    shown = Shown(cklpe.design([[1, 0], [0, 1]], budget=10)._repr_html_())
    assert "svg" not in shown.tags
    assert any("could not be drawn" in line for line in shown.texts["p"])
    assert shown.texts["h1"] == ["10 samples, minimax design, for 2 policies on 2 arms."]
