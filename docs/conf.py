"""Sphinx settings for the site, which `make docs` builds from the root of the checkout."""

import re
from importlib import metadata
from pathlib import Path

project = "torchstiefel"
release = metadata.version(project)
html_title = f"{project} {release}"
html_theme = "furo"
html_show_copyright = html_copy_source = False

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the notebooks hold their output, and `make notebooks` runs them
default_role = "literal"  # docstrings put code between single backticks
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_default_options = {
    "members": True,
    # scikit-learn adds these to every estimator, with links into its own manual.
    "exclude-members": "set_fit_request, set_partial_fit_request, set_score_request",
}
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 100

CODE_OR_STAR = re.compile(r"(`[^`]*`)|(?<=\()\*(?=,)|(?<=, )\*(?=\w+\))")


def escape_shapes(app, what, name, obj, options, lines):
    """Keep the star of a shape such as (*, m, k) or (out, *rest) from being read as emphasis."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = CODE_OR_STAR.sub(lambda match: match[1] or r"\*", line)


def hide_tuple_fields(app, what, name, obj, skip, options):
    """A named tuple's fields are in its signature, and Python's own text for them says nothing."""
    return (getattr(obj, "__doc__", None) or "").startswith("Alias for field number") or None


def add_front_door(app, error):
    """The first page is in a folder, where a visitor would not look for it."""
    if error is None:
        redirect = f'<meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
        Path(app.outdir, "index.html").write_text(redirect, encoding="utf-8")


def setup(app):
    app.connect("build-finished", add_front_door)
    app.connect("autodoc-process-docstring", escape_shapes)
    app.connect("autodoc-skip-member", hide_tuple_fields)
