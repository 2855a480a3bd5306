"""Sphinx's settings; build.py gathers the pages."""

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "pymsmgam"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = [".cache"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
add_module_names = napoleon_use_rtype = False
napoleon_use_ivar = True
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"


def setup(app):
    """Formulas become MathML, which browsers typeset with no script and no network."""

    def visitor(display):
        def visit(translator, node):
            formula = convert(node.astext(), display=display)
            translator.body.append(f"<p>{formula}</p>" if display == "block" else formula)
            raise nodes.SkipNode

        return visit, None

    app.add_html_math_renderer("mathml", visitor("inline"), visitor("block"))
