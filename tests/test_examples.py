"""The gallery runs in its quick mode, and the code in the README and the manual runs as it
stands.
"""

import re
import runpy
import sys

import matplotlib
import pytest

from tests.checks import ROOT

EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem != "__init__")
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_prints_a_table_and_saves_a_figure(script, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    figure = tmp_path / "figure.png"
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--figure", str(figure)])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)
    assert figure.read_bytes().startswith(b"\x89PNG")
    assert (ROOT / "docs" / "figures" / f"{script.stem}.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_code_of_a_page_runs(page, capsys):
    matplotlib.use("agg")
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    exec(compile("\n".join(blocks), str(page), "exec"), {"__name__": "__main__"})
    output = capsys.readouterr().out
    assert output and "nan " not in output
