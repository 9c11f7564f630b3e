"""The manual's site: `sphinx-build -W docs site`, with the extra `docs`. index.md lists its pages."""

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

import dswitch

project = "dswitch"
release = dswitch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3  # as a repository's host makes them, so that one link works in both places
highlight_language = "text"
smartquotes_action = "D"  # dashes alone, since quotes in the text are often to be typed

default_role = "code"  # for `name` in a docstring
autodoc_typehints = "none"  # each argument's text says what it takes
napoleon_custom_sections = ["Returns"]  # as plain text: what stands before a colon there is no type

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
