"""Sphinx settings for `make docs`. The build and the pages need no network."""

import inspect
import sys
from importlib.metadata import version as installed_version
from pathlib import Path

from docutils import nodes

from mxl_gym import (
    CellsEnv,
    EfficiencyEnv,
    PowerControlEnv,
    QueueEnv,
    SumRateEnv,
    TeamEnv,
)

sys.path.insert(0, str(Path(__file__).parent))
from glossary_links import first_use_finder

project = "mxl-gym"
release = installed_version(project)
html_title = f"{project} {release}"
html_theme = "furo"
html_show_copyright = False
html_show_sourcelink = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
smartquotes = False  # docstrings quote values that people copy

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["**/.ipynb_checkpoints"]
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]  # which GitHub renders too
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "remove"  # the notice of the first compilation

autodoc_default_options = {
    "members": True,
    "exclude-members": "model_config, model_post_init, count, index",
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # docstrings give shapes and units, which say more
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_attr_annotations = False

# As in Gymnasium, these environments' docstrings are Markdown and make a page.
_ENVS = (
    PowerControlEnv,
    TeamEnv,
    QueueEnv,
    EfficiencyEnv,
    SumRateEnv,
    CellsEnv,
)


def _insert_manual(app, name, source):
    for env in _ENVS:
        manual = inspect.getdoc(env).replace("\n## ", "\n### ")
        source[0] = source[0].replace(
            f"<!-- {env.__name__}'s docstring -->", manual
        )


def _point_to_manual(app, what, name, value, options, lines):
    if any(value is env for env in _ENVS):
        lines[1:] = [
            "",
            ":doc:`/spaces` gives its spaces, rewards and arguments.",
            "",
        ]


def _link_docstring_terms(app, doctree, name):
    """The other pages have these links in their sources."""
    if name != "spaces" and not name.startswith("api/"):
        return
    find = first_use_finder()
    glossary = app.builder.get_relative_uri(name, "glossary")
    for text in list(doctree.findall(nodes.Text)):
        if isinstance(text.parent, nodes.paragraph):
            pieces, done = [], 0
            for match, anchor in find(text):
                uri = f"{glossary}#{anchor}"
                pieces.append(nodes.Text(text[done : match.start()]))
                pieces.append(nodes.reference("", match[0], refuri=uri))
                done = match.end()
            if pieces:
                text.parent.replace(text, [*pieces, nodes.Text(text[done:])])


def _skip_tuple_field(app, what, name, value, skip, options):
    """A named tuple's docstring already describes its fields."""
    is_field = (value.__doc__ or "").startswith("Alias for field number")
    return True if is_field else None


def setup(app):
    app.connect("autodoc-skip-member", _skip_tuple_field)
    app.connect("doctree-resolved", _link_docstring_terms)
    app.connect("source-read", _insert_manual)
    app.connect("autodoc-process-docstring", _point_to_manual, priority=1)
