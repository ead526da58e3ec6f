"""The site: the repository's Markdown as it is, with the README as its first page."""

import re
import shutil

import nemo_reco

project, release = "nemo-reco", nemo_reco.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "data/README.md", "docs/*.md", "docs/tutorials/*.md"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]  # which can take several names
html_theme, html_title = "furo", f"{project} {release}"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = False


def add_sidebar(_, name, source):
    """The README's list of pages gives the order, so that it is written only once."""
    if name == root_doc:
        for caption, table in re.findall(
            r"^\| ([\w ]+) \|.*\n\|---.*\n((?:\| \[.*\n)+)", source[0], re.M
        ):
            pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\.md\)", table, re.M))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def skip_internals(_, what, name, member, skip, options):
    """And a named tuple's fields, which its docstring describes."""
    is_internal = re.search("nemo-reco's own use|^Alias for field", member.__doc__ or "")
    return True if is_internal or name == "model_config" else None


def add_index(app, _):
    shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_sidebar)
    app.connect("autodoc-skip-member", skip_internals)
    app.connect("build-finished", add_index)
