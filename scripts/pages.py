"""Run the examples of the manual's pages, as the cells of a notebook.

A cell is a `python` block, or an `r` block that starts with `%%R`. A `text` block after it holds
its output, and an image after that is its plot. The tests compare both. Run as a script, this
writes the outputs and plots of the named pages afresh.
"""

import base64
import io
import os
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpec

import pictures

CELL = re.compile(
    r"^```(?:python\n|r\n(?=%%R))(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<image>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)
# A figure is then displayed with a record of what it plots.
_RECORD_PLOTS = f"""\
import runpy, matplotlib.figure
matplotlib.figure.Figure._repr_json_ = runpy.run_path({pictures.__file__!r})["record_figure"]
"""
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def matches_output(expected, printed):
    """Return whether two texts differ only in whitespace or by one in a final decimal digit."""
    expected_parts, printed_parts = _NUMBER.split(expected), _NUMBER.split(printed)
    same_words = [text.split() for text in expected_parts[::2]] == [
        text.split() for text in printed_parts[::2]
    ]
    return same_words and all(
        map(_is_close, map(Decimal, expected_parts[1::2]), map(Decimal, printed_parts[1::2]))
    )


def _is_close(a, b):
    # Use the smaller exponent, since trailing zeros are often dropped.
    exponent = min(a.as_tuple().exponent, b.as_tuple().exponent)
    return abs(a - b) <= (Decimal(1).scaleb(exponent) if exponent else 0)


@contextmanager
def start_kernel(directory=None):
    """A function that runs a cell in a real Jupyter kernel, and returns what it displays."""
    manager = KernelManager()
    launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    manager._kernel_spec = KernelSpec(argv=launch)
    environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"} | {"COLUMNS": "100"}
    manager.start_kernel(env=environment, cwd=directory)
    client = manager.client()
    client.start_channels()

    def run(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=120)
        if reply["content"]["status"] != "ok":
            raise RuntimeError("\n".join(reply["content"]["traceback"]))
        contents = [message["content"] for message in messages]
        return [
            message.get("data") or {"text/plain": message["text"], "stream": message["name"]}
            for message in contents
            if "data" in message or "text" in message
        ]

    try:
        client.wait_for_ready(120)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def run_page(text, directory):
    """Each cell, with the text that it prints, and its plot's PNG and record if it has an image."""
    subprocess.run(["Rscript", Path(__file__).with_name("examples.R")], cwd=directory, check=True)
    cells = list(CELL.finditer(text))
    with start_kernel(directory) as run:
        if any(cell["image"] for cell in cells):
            run(_RECORD_PLOTS)
        outputs = [(cell, run(cell["code"])) for cell in cells]
    return [(cell, _extract_text(items), _extract_plot(cell, items)) for cell, items in outputs]


def _extract_plot(cell, items):
    if not cell["image"]:
        return None
    plots = [item for item in items if "image/png" in item]
    if len(plots) != 1:
        raise RuntimeError(f"The cell above {cell['image']} draws {len(plots)} plots, and not one.")
    return io.BytesIO(base64.b64decode(plots[0]["image/png"])), plots[0]["application/json"]


def _extract_text(items):
    texts = (
        item["text/plain"] + ("" if "stream" in item else "\n")
        for item in items
        if "image/png" not in item
    )
    return "".join(f"{line.rstrip()}\n" for line in "".join(texts).splitlines())


def update_page(page):
    text = page.read_text(encoding="utf-8")
    if not CELL.search(text):
        return
    with tempfile.TemporaryDirectory() as directory:
        results = run_page(text, directory)
    for cell, printed, plot in reversed(results):
        if cell["output"] is not None:
            text = text[: cell.start("output")] + printed + text[cell.end("output") :]
        if plot:
            pictures.save(*plot, page.parent / cell["image"])
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        update_page(Path(name))
