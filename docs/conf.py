"""The documentation site, which `make docs` builds. Building and reading it need no network."""

import re
from typing import Any

from sphinx.application import Sphinx

import jaxsk

project, release = "jaxsk", jaxsk.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"  # a name in backticks links to its entry, if it has one
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # each argument's entry gives its unit and its forms instead
napoleon_use_ivar = True
napoleon_use_param = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"jaxsk {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]


def _without_annotations(*event: Any) -> None:
    """Napoleon adds each attribute's annotation, which for an array is a long jaxtyping name."""
    lines = event[-1]
    lines[:] = [line for line in lines if not line.startswith(":vartype ")]


def _with_named_defaults(*event: Any) -> tuple[str | None, str | None]:
    """Show a function that is a default by its name."""
    signature, returned = event[-2:]
    return signature and re.sub(r"<function (\w+)>", r"\1", signature), returned


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _without_annotations, priority=600)
    app.connect("autodoc-process-signature", _with_named_defaults)
