"""How Sphinx builds the manual's site. The pages stay plain Markdown, with no directives."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer

project = html_title = "parsim"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # It would turn the two hyphens of a flag into a dash.
html_theme = "furo"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = False
html_math_renderer = "mathml"


def add_contents(app, page, source):
    """Makes the site's navigation from the sections of the first page, and their links."""
    for section in source[0].split("\n## ")[1:] if page == "index" else ():
        pages = "\n".join(re.findall(r"(?m)^\| \[.*?\]\((\S+)\.md\)", section))
        caption = section.partition("\n")[0]
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def write_mathml(writer, node):
    """Typesets an equation as MathML, which browsers draw with no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_contents)
