"""Sphinx's settings, for `make docs`."""

import pglmm

project = html_title = "pglmm"
release = pglmm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_copy_source = html_show_copyright = False
myst_heading_anchors = 4
smartquotes = False  # readers copy option values such as "MCP" from the text
toc_object_entries_show_parents = "hide"

default_role = "py:obj"  # so that `glmm` in a docstring is a link
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = napoleon_use_rtype = napoleon_use_param = False
napoleon_use_ivar = True
