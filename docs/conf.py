"""The site. Its source is the whole checkout, so that links work both there and in a browser."""

import inspect
import re

import pearsoncorr

project = "pearsoncorr"
release = pearsoncorr.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]

root_doc = "README"
include_patterns = ["*.md", "docs", "docs/**"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
default_role = "py:obj"

autosummary_generate = False
autodoc_default_options = {"members": True, "exclude-members": "of"}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False


def add_contents(app, name, source):
    """The README's table of pages is also the sidebar."""
    if name == root_doc:
        for part, links in re.findall(r"^\| (.+?) \| (\[.+) \|$", source[0], re.MULTILINE):
            pages = re.findall(r"\[(.+?)\]\((.+?)\)", links)
            entries = "".join(f"{title} <{path}>\n" for title, path in pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{entries}```\n"


def add_reference(app, name, source):
    """Every public name goes on the API page, in a summary table and then in full."""
    if name != "docs/reference/api":
        return
    sections = {"Functions": [], "Classes": [], "Errors and warnings": []}
    for public in pearsoncorr.__all__:
        value = getattr(pearsoncorr, public)
        if inspect.isfunction(value):
            title, directive = "Functions", f"autofunction:: pearsoncorr.{public}"
        elif issubclass(value, Exception):
            title = "Errors and warnings"
            directive = f"autoexception:: pearsoncorr.{public}\n   :show-inheritance:"
        else:
            title, directive = "Classes", f"autoclass:: pearsoncorr.{public}"
        sections[title].append(f".. {directive}\n")
    names = sorted(
        pearsoncorr.__all__,
        key=lambda public: (public.endswith(("Error", "Warning")), public[0].isupper()),
    )
    source[0] += "\n.. autosummary::\n   :nosignatures:\n\n"
    source[0] += "".join(f"   ~pearsoncorr.{public}\n" for public in names)
    for title, entries in sections.items():
        source[0] += "\n".join([f"\n{title}\n{'-' * len(title)}\n", *entries])


def hide_constructor(app, what, name, value, options, signature, returns):
    """Users make no instances themselves, except of a class that documents its parameters."""
    if what == "class" and "Parameters\n" not in value.__doc__:
        return "", None
    return None


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("source-read", add_reference)
    app.connect("autodoc-process-signature", hide_constructor, priority=0)
