"""The manual as a site. Build it with: sphinx-build -W docs OUT"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from longcart import __version__

project = "longcart"
version = release = __version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
templates_path = ["_templates"]
exclude_patterns = ["**/.ipynb_checkpoints"]

smartquotes = False  # The docstrings give choices such as "robust" in the quotes that one types.
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are kept with their output, and CI runs them.

default_role = "py:obj"
autodoc_typehints = "none"  # Each docstring gives the types in words.
numpydoc_show_class_members = False
autosummary_context = {"methods_of_text": dir(str)}  # A Paragraph is a str, whose methods need no pages.

html_theme = "pydata_sphinx_theme"
html_title = "longcart"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6}
html_sidebars = {"index": []}


def link_data_sources(app, path, parent, content):
    """The README links to the sources of the data in the repository, and the site has a page of them."""
    content[0] = content[0].replace("](longcart/datasets/SOURCES.md)", "](docs/datasets.md)")


def without_mathjax(app, pagename, template, context, doctree):
    """No page has TeX, so none needs to fetch a script for it."""
    context["script_files"][:] = [one for one in context["script_files"] if "mathjax" not in one.filename]


def setup(app):
    app.connect("include-read", link_data_sources)
    app.connect("html-page-context", without_mathjax, priority=900)
