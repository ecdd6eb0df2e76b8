"""Sphinx's settings for the manual's site, which `python3 scripts/manual.py` builds.

The source folder is the repository's root, so that a link such as ../cases/README.md works both here and on GitHub.
"""

import sys
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

ROOT = Path(__file__).resolve().parent.parent
sys.path[:0] = [str(ROOT), str(ROOT / "docs" / "site")]

from cosim import __version__  # noqa: E402

project, release = "cosim", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "command_line", "signatures"]

root_doc = "docs/index"
include_patterns = ["*.md", "docs/**.md", "cases/**.md"]
exclude_patterns = [
    path.name for path in ROOT.iterdir() if path.is_dir() and path.name not in ("docs", "cases")
]

myst_heading_anchors = 4
smartquotes = False  # they would turn X''d into a quotation, and --force into a dash
default_role = "code"  # docstrings put names in single backticks

autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
python_maximum_signature_line_length = 88
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"cosim {release}"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_extra_path = ["site/index.html"]
html_copy_source = html_show_copyright = html_show_sphinx = html_domain_indices = False


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
