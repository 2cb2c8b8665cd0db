"""Builds the manual. The gallery's pages come from the docstrings of the examples."""

import ast
from pathlib import Path

project = "numpyro_npimcmc"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
html_theme = "sphinx_rtd_theme"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["tables.css"]
autodoc_typehints = "none"
autodoc_preserve_defaults = True
myst_heading_anchors = 2

PAGE = """{docstring}

.. image:: ../figures/{name}.png
   :alt: The figure that this example saves

Run it with ``python examples/{name}.py``.

.. literalinclude:: ../../examples/{name}.py
   :lines: {first_line}-
"""

docs = Path(__file__).parent
(docs / "gallery").mkdir(exist_ok=True)
for script in docs.parent.glob("examples/[a-z]*.py"):
    module = ast.parse(script.read_text())
    fields = {"docstring": ast.get_docstring(module), "first_line": module.body[1].lineno}
    (docs / "gallery" / f"{script.stem}.rst").write_text(PAGE.format(name=script.stem, **fields))
