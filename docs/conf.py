"""Sphinx settings. The build needs no network."""

import re
from importlib.metadata import version as installed_version

project = "nsf"
author = copyright = "The nsf developers"
version = release = installed_version("nsf")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["_build", "**.ipynb_checkpoints"]
default_role = "literal"
maximum_signature_line_length = 88
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
templates_path = ["_templates"]
napoleon_custom_sections = ["Returns"]  # prose, not a type and a description
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
nb_execution_mode = "off"
nb_merge_streams = True
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "sphinx_book_theme"
html_title = "nsf"


def _name_array_like(app, what, name, obj, options, signature, returns):
    return signature and re.sub(r"[~\w.]*Buffer \|.*?\[complex \| bytes \| str\]", "ArrayLike", signature), returns


def setup(app):
    """Show NumPy's `ArrayLike` by its name, not as the long union that it stands for."""
    app.connect("autodoc-process-signature", _name_array_like)
