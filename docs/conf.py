"""Sphinx's settings, for `make docs`.

The pages are plain Markdown that reads well in the repository. Three small hooks add
what only the site has: its front page, the docstrings, and typeset formulas.
"""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import agghb_optax

project = "agghb-optax"
release = agghb_optax.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
myst_fence_as_directive = ["math"]

default_role = "any"  # A `name` in a docstring is a link, and must lead somewhere.
autodoc_typehints = "none"  # Optax's aliases would be spelled out over many lines.
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_attr_annotations = False
napoleon_use_rtype = False
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_math_renderer = "mathml"

_README = Path(__file__).parents[1] / "README.md"
_PART_OF_THE_MANUAL = re.compile(r"^\| (\w+) \| (\[.*) \|$", re.MULTILINE)
_NAMES_IN_A_TABLE = re.compile(r"^\| (`.*?`) \|", re.MULTILINE)
_NAME = re.compile(r"`(.*?)`")
_PAGE_AT_THE_ROOT = re.compile(r"\[([^\]]*)\]\((?:\.\./)*([A-Z]+\.md)\)")


def _add_generated_text(app: Sphinx, page: str, source: list[str]) -> None:
    """Sphinx passes a page's text as the one entry of a list, to be replaced."""
    if page == "index":
        source[0] = _front_page()
    if page == "reference/api":
        source[0] = _with_docstrings(source[0])
    # The changelog and the guide for contributors are not part of the site.
    source[0] = _PAGE_AT_THE_ROOT.sub(r"{download}`\1 </../\2>`", source[0])


def _front_page() -> str:
    """Returns the README. Its table of pages also makes the site's navigation."""
    readme = _README.read_text("utf-8")
    relinked = readme.replace("](docs/", "](").replace("](examples/", "](../examples/")
    parts = _PART_OF_THE_MANUAL.findall(relinked)
    return "\n".join([relinked, *(_navigation(*part) for part in parts)])


def _navigation(caption: str, links: str) -> str:
    pages = "\n".join(re.findall(r"\]\((.*?)\.md\)", links))
    return f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```"


def _with_docstrings(page: str) -> str:
    """Links each name in the tables to its docstring, and adds those at the end."""
    names = _NAME.findall("".join(_NAMES_IN_A_TABLE.findall(page)))
    linked = _NAMES_IN_A_TABLE.sub(
        lambda cell: _NAME.sub(r"{any}`\1 <agghb_optax.\1>`", cell[0]), page
    )
    return "\n".join([linked, *map(_autodoc_directive, names)])


def _autodoc_directive(name: str) -> str:
    """Classes start with a capital letter."""
    directive = f".. autofunction:: agghb_optax.{name}"
    if name.rpartition(".")[2][0].isupper():
        directive = f".. autoclass:: agghb_optax.{name}()\n   :members:"
    return f"```{{eval-rst}}\n{directive}\n```"


def _skip_tuple_fields(
    app: Sphinx, kind: str, name: str, member: object, skip: bool, options: object
) -> bool:
    """A class's docstring describes its fields, so Python's stock text is left out."""
    return skip or (member.__doc__ or "").startswith("Alias for field number")


def _write_mathml(writer: HTML5Translator, formula: nodes.math_block) -> None:
    """Browsers typeset MathML themselves, so the site needs no network."""
    mathml = convert(formula.astext(), display="block")
    writer.body.append(
        f'<div style="overflow: auto hidden; padding: 0.6em 0">{mathml}</div>'
    )
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_generated_text)
    app.connect("autodoc-skip-member", _skip_tuple_fields)
    renderer = (_write_mathml, None)  # For entering a formula's node, and leaving it.
    app.add_html_math_renderer("mathml", renderer, renderer)
