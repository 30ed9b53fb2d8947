"""The manual's pictures. Each file records what was plotted, so a test can tell if it is stale.

Pixels would differ with the fonts and with Matplotlib's version. The record has each plot's words,
its limits, and every point as a fraction of its axes.
"""

import json

import numpy as np
from PIL import Image, PngImagePlugin

_KEY = "Plotted"
_DECIMALS = 3
_TOLERANCE = 2 * 10**-_DECIMALS


def record_figure(figure):
    return [
        {
            "words": _collect_labels(ax),
            "limits": [ax.get_xlim(), ax.get_ylim()],
            "shapes": _collect_shapes(ax),
        }
        for ax in figure.axes
    ]


def _collect_labels(ax):
    from matplotlib.ticker import FixedLocator

    texts = [*ax.texts, *(ax.get_legend().texts if ax.get_legend() else ())]
    for axis in (ax.xaxis, ax.yaxis):
        texts.append(axis.label)
        if isinstance(
            axis.get_major_locator(), FixedLocator
        ):  # Other ticks follow the font's size.
            texts += axis.get_ticklabels()
    return [ax.get_title("left"), ax.get_title(), *(text.get_text() for text in texts)]


def _collect_shapes(ax):
    paths = [(artist, artist.get_path()) for artist in (*ax.lines, *ax.patches)]
    paths += [(artist, path) for artist in ax.collections for path in artist.get_paths()]
    points = [
        (artist.get_transform() - ax.transAxes).transform(path.vertices) for artist, path in paths
    ]
    return [xy[np.isfinite(xy).all(axis=1)].round(_DECIMALS).tolist() for xy in points]


def save(image, record, path):
    """Write a PNG with its record. A palette makes the file several times smaller."""
    info = PngImagePlugin.PngInfo()
    info.add_text(_KEY, json.dumps(record, separators=(",", ":")), zip=True)
    small = Image.open(image).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    small.save(path, pnginfo=info)


def is_current(path, record):
    """Whether the file was made from the same plots, to within rounding."""
    with Image.open(path) as image:
        stored = json.loads(image.info.get(_KEY, "[]"))
    return len(stored) == len(record) and all(map(_is_same_plot, stored, record))


def _is_same_plot(old, new):
    sizes = [list(map(len, record["shapes"])) for record in (old, new)]
    if old["words"] != new["words"] or sizes[0] != sizes[1]:
        return False
    spans = np.ptp(new["limits"], axis=1, keepdims=True)
    differences = [np.subtract(old["limits"], new["limits"]) / spans]
    differences += map(np.subtract, old["shapes"], new["shapes"])
    return all((np.abs(difference) <= _TOLERANCE).all() for difference in differences)
