"""Rendering of HTML templates, with every value escaped and plots embedded."""

import base64
import platform
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from pearsoncorr import __version__
from pearsoncorr.files import write_atomically

if TYPE_CHECKING:
    import jinja2
    from matplotlib.axes import Axes


def render_template(template: str, **values: Any) -> str:
    """Render `template`, which is a path relative to the package."""
    return _get_environment().get_template(template).render(**values)


def save_page(template: str, path: Path, provenance: Mapping[str, str], **values: Any) -> None:
    """Render a template that extends page.html, and write it to `path`."""
    # Pages are shared, so they show the file name without its directory.
    source = " ".join([Path(provenance.get("source", "")).name, provenance.get("name", "")])
    record = {
        "Source": source,
        "pearsoncorr": __version__,
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
    }
    page = render_template(template, record=record, **values)
    with write_atomically(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")


def render_plot_image(draw: "Callable[[Axes], Axes]") -> tuple[str, str]:
    """Draw a plot off screen, and return its title and its PNG in base64."""
    from pearsoncorr.display.plots import render_single_plot

    title, image = render_single_plot(draw)
    return title, base64.b64encode(image).decode()


@cache
def _get_environment() -> "jinja2.Environment":
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("pearsoncorr", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
